"""Lines of fields, as loggers and serial gateways send them."""

import csv
import re
from collections.abc import Collection, Sequence
from typing import Any

from agent.devices.values import PointAmongCommas, is_number
from agent.events import UnusableError
from plant.errors import shorten
from plant.formats.units import is_unit

_SEPARATORS = "\t;|,"
"""In the order in which they are looked for. A comma beside another one marks decimals."""
_PAIR = re.compile(r"([^\W\d][\w .-]{0,99}?)\s*[=:]\s*(.*)")
_REMARK = re.compile(r"# |sep=.$")
_DECIMAL_COMMA = re.compile(r"[-+]?(?![1-9]\d{0,2},\d{3}(?!\d))[\d.]+,\d+(?![\d,.:]).*")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}(?![\d.eE]).*")
_MOST_HEADINGS = 10
_FRAMING = "\x02\x03\0 "


def parse_rows(
    text: str,
    separator: str | None,
    columns: Sequence[str] | None,
    as_lists: bool,
    unitless: Collection[str] = (),
) -> list[Any]:
    """For each line a list, or else an object, named by `columns`, a header or NAME=VALUE.

    A row of units above the numbers applies to the columns in `unitless`.
    """
    lines = [line for each in text.split("\n") if (line := each.strip(_FRAMING)).strip()]
    lines = [f"{line}\n" for line in lines if not _REMARK.match(line)]
    separator = separator or _separator(lines)
    try:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows = [row for fields in reader if any(row := [field.strip() for field in fields])]
    except csv.Error as error:
        raise UnusableError("malformed", f"not delimited text: {error}") from None
    if not rows:
        raise UnusableError("empty", "the payload has no fields")
    if as_lists:
        positions = [f"[{index}]" for index in range(max(map(len, rows)))]
        return _mark_points(_with_units(rows, positions, unitless))
    if columns is None:  # a title has one field
        rows = rows[next((n for n, row in enumerate(rows) if any(row[1:])), 0) :]
    if columns is None and any(map(_PAIR.fullmatch, rows[0])):
        pairs = [{m[1]: m[2] for m in map(_PAIR.fullmatch, row) if m} for row in rows]
        fields = _mark_points([list(each.values()) for each in pairs])
        return [dict(zip(each, row, strict=True)) for each, row in zip(pairs, fields, strict=True)]
    if columns is None and len(rows) == 1:
        if len(rows[0]) == 1:
            return rows[0]
        detail = f"{shorten(rows[0])} has no names; set columns, or give positions such as [2]"
        raise UnusableError("malformed", detail)
    header = [name.casefold() for name in columns or rows[0]]
    body = [row for row in rows if [field.casefold() for field in row] != header]
    body = _mark_points(_with_units(body, header, unitless))
    return [_named(columns or rows[0], row) for row in body]


def _with_units(
    rows: list[list[str]], names: Sequence[str], unitless: Collection[str]
) -> list[list[str]]:
    """A row of units gives way to each unit behind the numbers of its column."""
    for at, row in enumerate(rows[:_MOST_HEADINGS]):
        words = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", field) for field in row[: len(names)]]
        if any(word[:1].isdigit() or is_number(word) for word in words if word[:2] != "1/"):
            break
        if at + 1 < len(rows) and _is_units_row(words, names, unitless):
            units = {
                index: word
                for index, word in enumerate(words)
                if names[index] in unitless and word.strip("-")
            }
            for below in rows[at + 1 :]:
                for index, unit in units.items():
                    if index < len(below) and below[index][-1:].isdigit():
                        below[index] += f" {unit.removeprefix('1/')}" + "^-1" * (unit[:2] == "1/")
            return rows[:at] + rows[at + 1 :]
    return rows


def _is_units_row(words: Sequence[str], names: Sequence[str], unitless: Collection[str]) -> bool:
    """One unit above a value will do, or two elsewhere, since a word may be a unit by chance."""
    found = [name for name, word in zip(names, words[:100], strict=False) if is_unit(word)]
    return len(found) > 1 or any(name in unitless for name in found)


def _mark_points(rows: list[list[str]]) -> list[list[str]]:
    if not any("," in field and _DECIMAL_COMMA.fullmatch(field) for row in rows for field in row):
        return rows
    return [[PointAmongCommas(f) if _THOUSANDS.fullmatch(f) else f for f in row] for row in rows]


def _separator(lines: Sequence[str]) -> str:
    unquoted = re.sub(r'"[^"]*"', "", "".join(lines[:20]))
    counts = {each: sum(each in line for line in unquoted.split("\n")) for each in _SEPARATORS}
    most = max(counts.values())
    found = next((each for each, count in counts.items() if count and 2 * count > most), " ")
    if found == "," and re.search(r"\d,\d+ +-?\d+,\d", unquoted):
        detail = f"the commas in {shorten(lines[0])} may mark decimals or fields; set separator"
        raise UnusableError("malformed", detail)
    return found


def _named(columns: Sequence[str], row: Sequence[str]) -> dict[str, str] | UnusableError:
    """With a field too many or too few, the others may stand under the wrong names."""
    if len(row) < len(columns) or any(row[len(columns) :]):
        detail = f"{shorten(row)} has {len(row)} fields for {len(columns)} columns"
        return UnusableError("malformed", detail)
    return dict(zip(columns, row, strict=False))
