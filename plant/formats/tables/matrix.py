"""A matrix of probabilities in a file of its own, with or without labels around it."""

import math
from collections.abc import Sequence
from pathlib import Path

from plant.errors import InputError, shorten
from plant.formats.files import MEGABYTE
from plant.formats.tables.cells import Dialect, read_cells
from plant.formats.tables.numbers import (
    Ambiguous,
    decimal_marks,
    is_number,
    parse_numbers,
    split_unit,
)

LARGEST_FILE = 16 * MEGABYTE
_TOTALS = ("sum", "total", "totals", "summe", "check")


def read_matrix(path: Path, states: Sequence[str] = (), square: bool = False) -> list[list[float]]:
    """The numbers of a matrix, row by row. An empty cell among numbers is 0, and 5% is 0.05.

    Rows that are labelled with the `states` are put in their order, as are columns if `square`.
    """
    rows = [
        (line, [cell.strip() for cell in cells])
        for line, cells in read_cells(path, Dialect(), LARGEST_FILE).all_rows()
    ]
    header: list[str] = []
    while rows and _is_heading(rows[0][1], [cells for _, cells in rows[1:]]):
        header = rows.pop(0)[1]
    rows = [row for row in rows if _first(row[1]).casefold() not in _TOTALS]
    if not rows:
        raise InputError(f"{path}: has no rows of numbers; give one for each state")
    width = max(len(cells) for _, cells in rows)
    grid = [cells + [""] * (width - len(cells)) for _, cells in rows]
    header = ([""] * (width - len(header)) + header)[:width]
    kept = [c for c in range(width) if any(row[c] for row in grid) or header[c]]
    kept = [c for c in kept if header[c].casefold() not in _TOTALS]
    labels: list[str] = []
    cornered = not header[0] and all(header[1:])
    while kept and _is_label([row[kept[0]] for row in grid], cornered and kept[0] == 0):
        column = kept.pop(0)
        labels = [row[column] for row in grid]
    while (
        kept
        and not any(_is_entry(row[kept[-1]]) for row in grid)
        and all(row[kept[-1]] for row in grid)
    ):
        column = kept.pop()  # remarks, or labels on the right
        labels = labels or [row[column] for row in grid]
    marks = decimal_marks(row[c] for row in grid for c in kept)
    matrix = [
        [_entry(row[c], marks, f"{path}, line {line}, column {c + 1}") for c in kept]
        for (line, _), row in zip(rows, grid, strict=True)
    ]
    if square and (order := _order([header[c] for c in kept], states)):
        matrix = [[row[c] for c in order] for row in matrix]
    return [matrix[r] for r in _order(labels, states) or range(len(matrix))]


def _first(cells: Sequence[str]) -> str:
    return next(cell for cell in cells if cell)


def _is_entry(cell: str) -> bool:
    text, unit = split_unit(cell)
    return is_number(text) and unit in ("", "%")


def _counts_up(cells: Sequence[str]) -> bool:
    return any(list(cells) == [str(n + start) for n in range(len(cells))] for start in (0, 1))


def _is_heading(cells: list[str], below: list[list[str]]) -> bool:
    """Words, or the numbers of the columns. Two columns need a corner, as 0, 1 is a sound row."""
    entries = [cell for cell in cells if _is_entry(cell)]
    if len(entries) < 2:
        words = sum(bool(cell) for cell in cells) - len(entries)
        later = any(not any(map(_is_entry, row)) for row in below[:10] if sum(map(bool, row)) > 1)
        return not entries or words > 1 or later
    numbered = bool(below) and _counts_up([row[0] for row in below]) and not _is_entry(cells[0])
    return _counts_up(entries) and (entries[-1] != "1" or not cells[0] or numbered)


def _is_label(cells: Sequence[str], under_corner: bool) -> bool:
    numbered = _counts_up(cells) and (under_corner or cells[-1] not in ("0", "1"))
    return numbered or (any(cells) and not any(map(_is_entry, cells)))


def _entry(cell: str, marks: set[str], place: str) -> float:
    if not cell:
        return 0.0
    try:
        numbers = parse_numbers([cell], marks)
    except Ambiguous as error:
        raise InputError(f"{place}: {shorten(cell)} {error}; write it with a point") from None
    if math.isnan(value := float(numbers.values[0])) or numbers.unit not in ("", "%"):
        raise InputError(f"{place}: {shorten(cell)} is not a number; write a probability")
    return value / 100 if numbers.unit else value


def _order(labels: Sequence[str], states: Sequence[str]) -> list[int]:
    folded, wanted = ([name.casefold() for name in names] for names in (labels, states))
    return [folded.index(state) for state in wanted] if sorted(folded) == sorted(wanted) else []
