"""A table's columns, found among title rows, units and totals, and read by name or number."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from pathlib import Path

from plant.errors import InputError, shorten, suggestion
from plant.formats.documents import fold_key
from plant.formats.tables.cells import Dialect, Row, read_cells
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
_TOTAL = re.compile(r"(grand |sub)?(totals?|totale|sum|summe|gesamt|average|mean)\s*:?", re.I)
_NAME_AND_UNIT = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*[^\d()\[\]][^()\[\]]*)[)\]]")


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of text. Without a header they are named column_1, column_2 and so on.

    `lines` is each row's line in the file, and `notes` says what was passed over.
    """

    path: Path
    dialect: Dialect
    names: tuple[str, ...]
    units: tuple[str, ...]
    columns: tuple[Sequence[str], ...]
    lines: Sequence[int]
    notes: tuple[str, ...]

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
        folded = [fold_key(name) for name in self.names]
        return next((folded.index(fold_key(n)) for n in names if fold_key(n) in folded), None)

    def fault(self, row: int, column: int, message: str) -> InputError:
        place = f"{self.path}, line {self.lines[row]}, column {self.names[column]}"
        return InputError(f"{place}: {shorten(self.columns[column][row].strip())} {message}")

    def texts(self, column: int) -> list[str]:
        """A column of names. A spreadsheet's 7.0 is 7."""
        cells = self.columns[column]
        known = {cell: re.sub(r"^(\d+)[.,]0$", r"\1", tidy(cell)) for cell in set(cells)}
        return list(map(known.__getitem__, cells))

    def numbers(self, column: int) -> Numbers:
        try:
            return parse_numbers(self.columns[column], self._marks)
        except Ambiguous as error:
            remedy = "give --decimal point or --decimal comma"
            raise self.fault(error.row, column, f"{error}; {remedy}") from None

    def dates(self, column: int, clock: int | None = None) -> list[int | None]:
        """A column of dates, with their times of day in the `clock` column if there is one."""
        cells = self.columns[column]
        if clock is not None:
            days = (day.strip().removesuffix("T00:00:00") for day in cells)
            cells = [f"{d} {t.strip()}" for d, t in zip(days, self.columns[clock], strict=True)]
        try:
            return parse_dates(cells, self.dialect.dates, self.dialect.zone)
        except Ambiguous as error:
            raise self.fault(error.row, column, str(error)) from None

    @cached_property
    def _marks(self) -> set[str]:
        if self.dialect.decimal:
            return {self.dialect.decimal}
        stride = len(self.lines) // _MARK_SAMPLE + 1
        return decimal_marks({cell for cells in self.columns for cell in cells[::stride]})


def tidy(name: str) -> str:
    """A name on one line, with single plain spaces and its accents composed."""
    name = name.replace("\uff08", "(").replace("\uff09", ")")  # as East Asian keyboards type them
    words = unicodedata.normalize("NFC", re.sub(r"\x1b\[[\d;]*m", "", name)).split()
    return "".join(filter(str.isprintable, " ".join(words)))


def read_table(path: Path, dialect: Dialect | None = None) -> Table:
    """Read the one table of a file."""
    dialect = dialect or Dialect()
    cells = read_cells(path, dialect)
    header, units, start = _layout([row for _, row in cells.rows[:_SAMPLE]])
    body, rest = cells.rows[start:], cells.rest
    width = len(header) or Counter(len(row) for _, row in body[:_SAMPLE]).most_common(1)[0][0]
    if rest and not (body and len(rest) == width and _are_data(rest, header)):
        body, rest = cells.all_rows()[start:], ()
    rows = [row for row in body if not _is_aside(row[1], header, width)]
    if not rows:
        raise InputError(f"{path}: has no rows with a time or a number; export it again")
    if not header and not cells.spaced:
        width = max(len(row) for _, row in rows)
    _check_widths(path, rows, width, cells.spaced)
    notes = cells.notes
    if len(rows) < len(body):
        first = next(line for line, row in body if _is_aside(row, header, width))
        notes.append(
            f"passed over {len(body) - len(rows)} row(s) of totals, remarks or repeated headers, "
            f"the first on line {first}"
        )
    columns = list[Sequence[str]](zip_longest(*(row for _, row in rows), fillvalue=""))[:width]
    columns += [("",) * len(rows)] * (width - len(columns))
    names, units = _names(header, units, width)
    lines = [line for line, _ in rows]
    if rest:
        lines += range(cells.rows[-1][0] + 1, cells.rows[-1][0] + 1 + len(rest[0]))
        more = [*rest, *[[""] * len(rest[0])] * (width - len(rest))]
        columns = [[*first, *later] for first, later in zip(columns, more, strict=True)]
    return Table(path, dialect, names, tuple(units), tuple(columns), lines, tuple(notes))


def _are_data(columns: Sequence[list[str]], header: list[str]) -> bool:
    """Whether these rows' first cells show that none is a total, a remark or a header."""
    firsts = set(columns[0])
    if header and header[0] in firsts:
        return False
    return all(
        cell[:1].isdigit() or (cell.strip() and not _TOTAL.fullmatch(cell.strip()))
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
        distinct = len({rows[index][column].strip() for column in found | other})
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


def _is_aside(row: list[str], header: list[str], width: int) -> bool:
    """Whether a row among the data is a repeated header, a total or a remark."""
    first = row[0].strip() or next(cell.strip() for cell in row if cell.strip())
    if first[0].isdigit() and row != header:
        return False
    alone = width > 2 and not any(map(str.strip, row[1:]))
    return alone or row == header or _TOTAL.fullmatch(first) is not None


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


def _names(header: list[str], below: list[str], width: int) -> tuple[tuple[str, ...], list[str]]:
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
    return tuple(names.values()), units
