"""A table's columns, found among title rows, units and totals, and read by name or number."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from pathlib import Path

import numpy as np

from plant.arrays import Bools, Ints
from plant.errors import InputError, shorten, suggestion
from plant.formats.documents import fold_key
from plant.formats.tables.cells import Cells, Dialect, Row
from plant.formats.tables.dates import is_time, parse_dates
from plant.formats.tables.numbers import (
    Ambiguous,
    Numbers,
    decimal_marks,
    is_missing,
    is_number,
    parse_numbers,
    split_unit,
)

_SAMPLE = 120
_MARK_SAMPLE = 500
TOTAL = re.compile(r"(grand |sub)?(totals?|totale|sum|summe|gesamt|average|mean)\s*:?", re.I)
WHICH_MARK = "give --decimal point or --decimal comma"
_NAME_AND_UNIT = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*[^\d()\[\]][^()\[\]]*)[)\]]")


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of text. Without a header they are named column_1, column_2 and so on.

    `lines` is each row's line in the file, and `notes` says what was passed over. `sheet` is the
    title of a workbook's sheet, if it has several.
    """

    path: Path
    dialect: Dialect
    names: tuple[str, ...]
    units: tuple[str, ...]
    columns: tuple[Sequence[str], ...]
    lines: Sequence[int]
    notes: tuple[str, ...]
    sheet: str = ""

    def parts(self) -> Iterator["Table"]:
        """The whole table from its start, if this is one part of a large one."""
        yield self

    def find(self, wanted: str, flag: str) -> int:
        """A column by its name in any letter case, or by its number, counted from 1."""
        for name in (tidy(wanted), _name_and_unit(wanted)[0]):
            if (found := self.named([name])) is not None:
                return found
        if re.fullmatch(r"[0-9]{1,6}", wanted.strip()) and 1 <= int(wanted) <= len(self.names):
            return int(wanted) - 1
        raise InputError(
            f"{self.path}: has no column {shorten(wanted)} for {flag}; give its name or its number "
            f"from 1 to {len(self.names)}: {suggestion(wanted, self.names)}"
        )

    def named(self, names: Iterable[str]) -> int | None:
        """The column of the first of these names that the table has."""
        folded, bare = self._keys
        for name in names:
            if (found := folded.get(fold_key(name), bare.get(bare_name(name)))) is not None:
                return found
        return None

    @cached_property
    def _keys(self) -> tuple[dict[str, int], dict[str, int]]:
        last_first = list(enumerate(self.names))[::-1]
        bare = {bare_name(name): column for column, name in last_first if bare_name(name)}
        return {fold_key(name): column for column, name in last_first}, bare

    def fault(self, row: int, column: int, message: str) -> InputError:
        place = f"{self.path}, line {self.lines[row]}, column {self.names[column]}"
        return InputError(f"{place}: {shorten(self.columns[column][row].strip())} {message}")

    def coded(self, column: int) -> tuple[list[str], Ints]:
        """A column's distinct cells, and for each row which of them it has."""
        cells = self.columns[column]
        codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
        return list(codes), np.fromiter(map(codes.__getitem__, cells), np.int64, len(cells))

    def labels(self, column: int) -> tuple[list[str], Ints]:
        """A column's distinct names, and each row's. A spreadsheet's 7.0 is 7."""
        cells, codes = self.coded(column)
        known: dict[str, int] = {}
        names = (re.sub(r"^(\d+)[.,]0$", r"\1", tidy(cell)) for cell in cells)
        merged = np.array([known.setdefault(name, len(known)) for name in names], dtype=np.int64)
        return list(known), merged[codes]

    def texts(self, column: int) -> list[str]:
        """A column of names."""
        names, codes = self.labels(column)
        return list(map(names.__getitem__, codes.tolist()))

    def numbers(self, column: int) -> Numbers:
        try:
            return parse_numbers(self.columns[column], self.marks)
        except Ambiguous as error:
            raise self.fault(error.row, column, f"{error}; {WHICH_MARK}") from None

    def dates(self, column: int, clock: int | None = None) -> tuple[Ints, Bools]:
        """Each row's instant and whether it has one. Times of day may be in a `clock` column."""
        cells = self.columns[column]
        if clock is not None:
            days = (day.strip().removesuffix("T00:00:00") for day in cells)
            cells = [f"{d} {t.strip()}" for d, t in zip(days, self.columns[clock], strict=True)]
        try:
            return known_times(parse_dates(cells, self.dialect.dates, self.dialect.zone))
        except Ambiguous as error:
            raise self.fault(error.row, column, str(error)) from None

    @cached_property
    def marks(self) -> set[str]:
        if self.dialect.decimal:
            return {self.dialect.decimal}
        stride = len(self.lines) // _MARK_SAMPLE + 1
        return decimal_marks({cell for cells in self.columns for cell in cells[::stride]})


def tidy(name: str) -> str:
    """A name on one line, with single plain spaces and its accents composed."""
    name = name.replace("\uff08", "(").replace("\uff09", ")")  # as East Asian keyboards type them
    words = unicodedata.normalize("NFC", re.sub(r"\x1b\[[\d;]*m", "", name)).split()
    return "".join(filter(str.isprintable, " ".join(words)))


def bare_name(name: str) -> str:
    """Letters and digits alone, so that SerialNumber, serial_number and Serial-Number agree."""
    return re.sub(r"[\s_.:#/()-]+", "", name.casefold())


def known_times(times: Sequence[int | None]) -> tuple[Ints, Bools]:
    known = np.array([time is not None for time in times], dtype=np.bool_)
    return np.array([time or 0 for time in times], dtype=np.int64), known


@dataclass(frozen=True)
class Layout:
    """What the top of a table shows. Its data start at row `start`, counted from 0."""

    header: list[str]
    names: tuple[str, ...]
    units: tuple[str, ...]
    start: int
    spaced: bool = False


def layout_of(rows: Sequence[Row], spaced: bool) -> Layout:
    top = [row for _, row in rows[:_SAMPLE]]
    header, below, start = _layout(top)
    body = [row for _, row in rows[start:]]
    width = len(header) or Counter([len(row) for row in body[:_SAMPLE]] or [0]).most_common(1)[0][0]
    if not header and not spaced:
        width = max((len(row) for row in body if not is_aside(row, header, width)), default=width)
    above = top[top.index(header) - 1] if header and top.index(header) else []
    return Layout(header, *column_names(_grouped(header, above), below, width), start, spaced)


def table_of(path: Path, dialect: Dialect, cells: Cells) -> Table:
    """The one table among a file's cells."""
    layout = layout_of(cells.rows, cells.spaced)
    body, rest, width = cells.rows[layout.start :], cells.rest, len(layout.names)
    if rest and not (body and len(rest) == width and _are_data(rest, layout.header)):
        layout = layout_of(rows := cells.all_rows(), cells.spaced)
        body, rest = rows[layout.start :], ()
    columns, lines, notes = columns_of(path, layout, body)
    if not lines:
        raise no_rows(path)
    if rest:
        lines += range(cells.rows[-1][0] + 1, cells.rows[-1][0] + 1 + len(rest[0]))
        columns = [[*first, *later] for first, later in zip(columns, rest, strict=True)]
    told = (*cells.notes, *notes)
    return Table(
        path, dialect, layout.names, layout.units, tuple(columns), lines, told, cells.sheet
    )


def columns_of(
    path: Path, layout: Layout, body: Sequence[Row]
) -> tuple[list[Sequence[str]], list[int], list[str]]:
    """The columns and lines of the rows that are data, and a note about the others."""
    width = len(layout.names)
    rows = [row for row in body if not is_aside(row[1], layout.header, width)]
    _check_widths(path, rows, width, layout.spaced)
    columns = list[Sequence[str]](zip_longest(*(row for _, row in rows), fillvalue=""))[:width]
    columns += [("",) * len(rows)] * (width - len(columns))
    lines = [line for line, _ in rows]
    aside = sorted({line for line, _ in body} - set(lines)) if len(rows) < len(body) else []
    return columns, lines, passed_over(aside)


def passed_over(lines: Sequence[int]) -> list[str]:
    what = f"passed over {len(lines)} row(s) of totals, remarks or repeated headers"
    return [f"{what}, the first on line {line}" for line in lines[:1]]


def no_rows(path: Path) -> InputError:
    return InputError(f"{path}: has no rows with a time or a number; export it again")


def _grouped(header: list[str], above: list[str]) -> list[str]:
    """Names that repeat are told apart by the groups above them, such as their machines."""
    counts = Counter(cell.strip() for cell in header)
    named, group = [], ""
    for cell, over in zip(header, [*above, *[""] * len(header)], strict=False):
        group = over.strip() or group
        named.append(
            f"{group} {cell}" if group and cell.strip() and counts[cell.strip()] > 1 else cell
        )
    filled = [name for name in named if name.strip()]
    return named if len(set(filled)) == len(filled) else header


def _are_data(columns: Sequence[list[str]], header: list[str]) -> bool:
    """Whether these rows' first cells show that none is a total, a remark or a header."""
    firsts = set(columns[0])
    if header and header[0] in firsts:
        return False
    return all(
        cell[:1].isdigit() or (cell.strip() and not TOTAL.fullmatch(cell.strip()))
        for cell in firsts
    )


def _layout(rows: Sequence[list[str]]) -> tuple[list[str], list[str], int]:
    """The header, the row of units below it, and the index of the first row of data."""
    values = [{c for c, cell in enumerate(row) if _is_value(cell)} for row in rows]
    words = [
        {c for c, cell in enumerate(row) if c not in found and not is_missing(cell)}
        for row, found in zip(rows, values, strict=True)
    ]
    tail = len(rows) // 2
    said = Counter(column for found in words[tail:] for column in found)
    counted = Counter(column for found in values[tail:] for column in found)
    valued = {column for column, count in counted.items() if count >= said[column]}
    if not valued:
        return rows[0], [], len(rows)
    steady = max(sorted(valued), key=counted.__getitem__)  # the time, as a rule
    usual = min(len(found | other) for found, other in zip(values[-3:], words[-3:], strict=True))
    best, full = None, 0
    for index, (found, other) in enumerate(zip(values, words, strict=True)):
        named = _grouped(rows[index], rows[index - 1]) if index and not found else rows[index]
        distinct = len({named[column].strip() for column in found | other})
        worded = steady in other or (steady not in found and bool(other & valued))
        if worded and len(other) > 1 and (best is None or distinct > best[1]):
            best = (index, distinct)
        full += steady in found and len(found | other) >= max(usual, 3)
        if full == 2 or (best is not None and steady in found and best[1] >= usual):
            break
    first = 0 if best is None else best[0] + 1
    start = next((i for i in range(first, len(rows)) if values[i] & valued), len(rows))
    if best is None or 2 * best[1] <= usual:
        return [], [], start
    header = rows[best[0]]
    return header, rows[first] if first < start and rows[first] != header else [], start


def _is_value(cell: str) -> bool:
    return is_number(split_unit(cell)[0]) or is_time(cell)


def is_aside(row: list[str], header: list[str], width: int) -> bool:
    """Whether a row among the data is a repeated header, a total or a remark."""
    first = row[0].strip() or next(cell.strip() for cell in row if cell.strip())
    if first[0].isdigit() and row != header:
        return False
    alone = width > 2 and not any(map(str.strip, row[1:]))
    return alone or row == header or TOTAL.fullmatch(first) is not None


def _check_widths(path: Path, rows: Sequence[Row], width: int, spaced: bool) -> None:
    for line, row in rows:
        if len(row) != width and (spaced or any(map(str.strip, row[width:]))):
            remedy = (
                "with spaces between cells, write NaN for an empty one and quote names with spaces"
                if spaced
                else "quote any cell that holds the separator, such as a decimal comma"
            )
            raise InputError(f"{path}, line {line}: has {len(row)} cells, not {width}; {remedy}")


def _name_and_unit(cell: str) -> tuple[str, str]:
    name = tidy(cell)
    match = _NAME_AND_UNIT.fullmatch(name) if len(name) < 200 else None
    return (match[1], match[2].strip()) if match else (name, "")


def column_names(
    header: list[str], below: list[str], width: int
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Distinct names, each parted from a unit in brackets unless that tells two apart."""
    cells, below = (header + [""] * width)[:width], (below + [""] * width)[:width]
    split = [_name_and_unit(cell) for cell in cells]
    stems = Counter(fold_key(name) for name, _ in split)
    names: dict[str, str] = {}
    for number, (cell, (stem, _)) in enumerate(zip(cells, split, strict=True), 1):
        name = (stem if stems[fold_key(stem)] == 1 else tidy(cell)) or f"column_{number}"
        while fold_key(name) in names:
            name += f"_{number}"
        names[fold_key(name)] = name
    units = [
        unit or tidy(cell).strip("[]()-") for (_, unit), cell in zip(split, below, strict=True)
    ]
    return tuple(names.values()), tuple(units)
