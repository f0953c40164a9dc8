"""Numbers as people and historians write them."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from plant.arrays import Floats

_POINT = re.compile(
    r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"
)
_COMMA = re.compile(r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?|,\d+)(?:e[+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?\d{1,3}(?:[ '\u2019]\d{3})+(?:[.,]\d*)?")
_WITH_UNIT = re.compile(r"(.*\d) ?([%\u00b0a-z\u03bc][^\d]{0,10}\d?)")
_MISSING = frozenset(
    [
        "",
        "-",
        "--",
        "---",
        "?",
        "na",
        "n/a",
        "nan",
        "null",
        "none",
        "nil",
        "bad",
        "bad input",
        "bad data",
        "bad quality",
        "i/o timeout",
        "timeout",
        "no data",
        "no sample",
        "no result",
        "comm fail",
        "calc failed",
        "scan off",
        "shutdown",
        "pt created",
        "configure",
        "intf shut",
        "not connect",
        "over range",
        "under range",
        "out of serv",
        "error",
        "failed",
        "invalid",
        "missing",
        "inf",
        "-inf",
        "infinity",
        "-infinity",
    ]
)


class Ambiguous(ValueError):  # noqa: N818
    """The cell at `row` reads two ways, and nothing else tells which is meant."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


class Numbers(NamedTuple):
    """`values` is NaN where a cell has no number, and `words` counts what stood there instead."""

    values: Floats
    words: Counter[str]
    unit: str = ""


def _plain(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).strip().casefold().removeprefix("'")
    text = text.replace("\u2212", "-").replace("\u2013", "-")
    text = text.strip("$\u20ac\u00a3\u00a5\u20b9 ")  # currency signs
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    return re.sub(r"[ '\u2019]", "", text) if _GROUPED.fullmatch(text) else text


def _both_ways(text: str) -> tuple[float | None, float | None]:
    """A plain cell's value with a decimal point, and with a decimal comma."""
    if len(text) > 400:
        return None, None
    point = float(text.replace(",", "")) if _POINT.fullmatch(text) else None
    comma = float(text.replace(".", "").replace(",", ".")) if _COMMA.fullmatch(text) else None
    return point, comma


def is_number(cell: str) -> bool:
    return _both_ways(_plain(cell)) != (None, None)


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, a spreadsheet's error, or a historian's word for no reading."""
    text = cell.strip().casefold()
    return text in _MISSING or (text.startswith("#") and text.endswith(("!", "?", "n/a")))


def split_unit(cell: str) -> tuple[str, str]:
    """Part a number from a unit that was typed after it, as in "61.5 °C" or "5%"."""
    plain = _plain(cell)
    match = _WITH_UNIT.fullmatch(plain) if len(plain) < 60 and not is_number(plain) else None
    return (match[1], match[2]) if match and is_number(match[1]) else (plain, "")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks, "point" and "comma", that some cell can only be using for its decimals."""
    marks = set()
    for cell in cells:
        if "." in cell or "," in cell:
            point, comma = _both_ways(split_unit(cell)[0])
            if (point is None) != (comma is None):
                marks.add("comma" if point is None else "point")
    return marks


def parse_numbers(cells: Sequence[str], marks: set[str]) -> Numbers:
    """Read a column. `marks` are the decimal marks that the table as a whole is known to use."""
    if "comma" not in marks and (quick := _quickly(cells)) is not None:
        return quick
    parts = {cell: split_unit(cell) for cell in dict.fromkeys(cells)}
    readings = {cell: _both_ways(text) for cell, (text, _) in parts.items()}
    units = Counter(parts[cell][1] for cell, ways in readings.items() if ways != (None, None))
    unit = units.most_common(1)[0][0] if units else ""
    marks = decimal_marks(parts) or marks
    known = {}
    for cell, (point, comma) in readings.items():
        if point is not None and comma is not None and point != comma:
            if len(marks) == 2 or (not marks and "," in cell):
                raise Ambiguous(cells.index(cell), f"could be {point:g} or {comma:g}")
            point = comma if "comma" in marks else point
        value = comma if point is None else point
        fits = value is not None and math.isfinite(value) and parts[cell][1] in (unit, "")
        known[cell] = value if fits else math.nan
    values = np.array([known[cell] for cell in cells], dtype=np.float64)
    return Numbers(values, _words(cells, values), unit)


def _quickly(cells: Sequence[str]) -> Numbers | None:
    """The common case: every cell is a plain number or missing."""
    try:
        values = np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        try:
            values = np.array(["nan" if is_missing(c) else c for c in cells], dtype=np.float64)
        except ValueError:
            return None
    if "_" in "".join(cells):  # Python reads 1_2 as 12
        return None
    values[np.isinf(values)] = np.nan
    return Numbers(values, _words(cells, values))


def _words(cells: Sequence[str], values: Floats) -> Counter[str]:
    words = Counter(cells[row].strip() for row in np.flatnonzero(np.isnan(values)).tolist())
    del words[""]
    return words
