"""Part of a large table, held by Polars.

Polars reads the plain cells. Every other distinct cell goes to the parsers that read small tables,
so that size makes no difference to what a cell means. Columns go by position, never by name.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC
from functools import cached_property
from typing import overload

import numpy as np
import polars as pl

from plant.arrays import Bools, Ints
from plant.formats.tables.columns import WHICH_MARK, Table, known_times
from plant.formats.tables.dates import is_open, orders_of, parse_dates
from plant.formats.tables.numbers import Ambiguous, Numbers, decimal_marks, parse_numbers
from plant.formats.times import MINUTE, SECOND

_SAMPLE = 60
_YEAR_FIRST = r"^\s*(?:[0-9]{4}|$)"
_ENDS_IN_AN_HOUR = r"[\sTt_,]\d{1,2}$"
_PAST_THE_HOUR = r"^([0-5][0-9])(?::([0-5][0-9])(?:[.,]([0-9]{1,6})[0-9]*)?)?([^:0-9].*)?$"


class Column(Sequence[str]):
    """A column's cells, which become Python's strings only when they are asked for."""

    def __init__(self, series: pl.Series) -> None:
        self.series = series

    @cached_property
    def text(self) -> pl.Series:
        return _as_text(self.series)

    def __len__(self) -> int:
        return len(self.series)

    def __iter__(self) -> Iterator[str]:
        return iter(self.text.to_list())

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return _as_text(self.series[index]).to_list()
        return str(self.text[int(index)])


@dataclass
class Whole:
    """What the parts of one table share: a way to read them again, and what they have shown."""

    parts: Callable[[], Iterator[Table]] | None = None
    marks: set[str] = field(default_factory=set)
    orders: dict[int, str | None] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Frame(Table):
    columns: tuple[Column, ...]
    whole: Whole = field(default_factory=Whole)

    def parts(self) -> Iterator[Table]:
        return iter([self]) if self.whole.parts is None else self.whole.parts()

    def coded(self, column: int) -> tuple[list[str], Ints]:
        cells, codes = _coded(self.columns[column].series)
        return _as_text(cells).to_list(), codes

    @cached_property
    def marks(self) -> set[str]:
        if self.dialect.decimal:
            return {self.dialect.decimal}
        if not self.whole.marks:
            texts = [cells for cells in self.columns if cells.series.dtype == pl.String]
            stride = len(self.lines) // _SAMPLE + 1
            self.whole.marks = decimal_marks({cell for each in texts for cell in each[::stride]})
        return self.whole.marks

    def numbers(self, column: int) -> Numbers:
        cells = self.columns[column]
        if cells.series.dtype.is_numeric():
            values = cells.series.cast(pl.Float64).to_numpy(writable=True)
            values[np.isinf(values)] = np.nan
            return Numbers(values, Counter())
        text, sample = cells.text, cells[:: len(cells) // _SAMPLE + 1]
        marks = decimal_marks(sample) or self.marks
        plain = text.str.strip_chars() if any(cell != cell.strip() for cell in sample) else text
        if "comma" in marks:  # a point, or a comma that could part thousands, needs a closer look
            unsure = r"\." if len(marks) == 1 else r"[.,][0-9]{3}$"
            plain = plain.str.replace(unsure, "?").str.replace(",", ".", literal=True)
        values = plain.cast(pl.Float64, strict=False).to_numpy(writable=True)
        odd = np.flatnonzero(~np.isfinite(values))
        if not len(odd):
            return Numbers(values, Counter())
        distinct, codes = _coded(text.gather(odd))
        others = distinct.to_list()
        try:
            read = parse_numbers([*others, *sample], self.marks)
        except Ambiguous as error:
            row = _row_of(text, [*others, *sample][error.row])
            raise self.fault(row, column, f"{error}; {WHICH_MARK}") from None
        values[odd] = read.values[codes]
        words = Counter[str]()
        for cell, value, count in zip(others, read.values, np.bincount(codes), strict=False):
            if np.isnan(value) and cell.strip():
                words[cell.strip()] += int(count)
        return Numbers(values, words, read.unit)

    def dates(self, column: int, clock: int | None = None) -> tuple[Ints, Bools]:
        series = self.columns[column].series
        if (
            isinstance(series.dtype, pl.Datetime)
            and clock is None
            and (series.dtype.time_zone or self.dialect.zone is UTC)
        ):
            return series.dt.epoch("us").fill_null(0).to_numpy(), series.is_not_null().to_numpy()
        hours, codes, within = self.by_the_hour(column, clock)
        try:
            order = self.dialect.dates or self._order(column, clock, hours)
            starts, known = known_times(parse_dates(hours, order, self.dialect.zone))
        except Ambiguous as error:
            raise self.fault(int(np.argmax(codes == error.row)), column, str(error)) from None
        return starts[codes] + within, known[codes]

    def by_the_hour(self, column: int, clock: int | None) -> tuple[list[str], Ints, Ints]:
        """The distinct cells without their minutes and seconds, each row's, and what it lost.

        A year has few enough hours for each to be parsed in full, with its zone's offset.
        """
        text = self.columns[column].text
        if clock is not None:
            day = text.str.strip_chars().str.replace("[T ]00:00:00(\\.0+)?$", "")
            text = day + " " + self.columns[clock].text.str.strip_chars()
        halves = text.str.splitn(":", 2).struct.unnest()
        heads, head = _coded(halves.to_series(0))
        tails, tail = _coded(halves.to_series(1).fill_null(""))
        minute, second, fraction, suffix = tails.str.extract_groups(_PAST_THE_HOUR).struct.unnest()
        if not (
            (
                heads.str.contains(_ENDS_IN_AN_HOUR).to_numpy()[head]
                & minute.is_not_null().to_numpy()[tail]
            )
            | (tails == "").to_numpy()[tail]
        ).all():
            cells, codes = _coded(text)
            return cells.to_list(), codes, np.zeros(len(codes), np.int64)
        within = sum(
            part.cast(pl.Int64).fill_null(0).to_numpy() * size
            for part, size in (
                (minute, MINUTE),
                (second, SECOND),
                (fraction.str.pad_end(6, "0"), 1),
            )
        )
        endings, ending = _coded(
            (minute.str.replace("..", ":00") + suffix.fill_null("")).fill_null("")
        )
        pairs, codes = _coded(pl.Series(head * len(endings) + ending[tail]))
        cells = heads.gather(pairs // len(endings)) + endings.gather(pairs % len(endings))
        return cells.to_list(), codes, np.asarray(within)[tail]

    def _order(self, column: int, clock: int | None, hours: list[str]) -> str | None:
        """The order of day and month, for which a later part may be the first to have a 13th."""
        if column not in self.whole.orders and not pl.Series(hours).str.contains(_YEAR_FIRST).all():
            possible = orders_of(hours)
            if len(possible) > 1 and any(map(is_open, hours)):
                for part in (part for part in self.parts() if isinstance(part, Frame)):
                    possible &= orders_of(part.by_the_hour(column, clock)[0])
                    if len(possible) < 2:
                        break
            elif len(possible) > 1:
                return None
            self.whole.orders[column] = possible.pop() if len(possible) == 1 else None
        return self.whole.orders.get(column)


def _as_text(series: pl.Series) -> pl.Series:
    return series.cast(pl.String).fill_null("")


def _coded(series: pl.Series) -> tuple[pl.Series, Ints]:
    """The distinct cells as they first come, and each row's."""
    runs = series.rle_id().to_numpy()  # sorted files have long runs, which spare the hashing
    starts = np.flatnonzero(np.diff(runs, prepend=-1))
    firsts = series.gather(starts)
    distinct = firsts.unique(maintain_order=True)
    codes = firsts.replace_strict(distinct, pl.Series(np.arange(len(distinct)))).to_numpy()
    return distinct, codes[runs]


def _row_of(text: pl.Series, cell: str) -> int:
    return int((text == cell).arg_true()[0])
