"""Lines of fields, as loggers and serial gateways send them."""

import csv
import re
from collections.abc import Sequence
from typing import Any

from agent.events import UnusableError
from plant.errors import shorten

_SEPARATORS = "\t;|,"
"""In the order in which they are looked for. A comma beside another one marks decimals."""
_PAIR = re.compile(r"([^\W\d][\w .-]{0,99}?)\s*[=:]\s*(.*)")
_REMARK = re.compile(r"# |sep=.$")
_FRAMING = "\x02\x03\0 "


def parse_rows(
    text: str, separator: str | None, columns: Sequence[str] | None, as_lists: bool
) -> list[Any]:
    """For each line a list, or else an object, named by `columns`, a header or NAME=VALUE."""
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
        return rows
    if columns is None:  # a title has one field
        rows = rows[next((n for n, row in enumerate(rows) if any(row[1:])), 0) :]
    if columns is None and any(map(_PAIR.fullmatch, rows[0])):
        return [{m[1]: m[2] for m in map(_PAIR.fullmatch, row) if m} for row in rows]
    if columns is None and len(rows) == 1:
        if len(rows[0]) == 1:
            return rows[0]
        detail = f"{shorten(rows[0])} has no names; set columns, or give positions such as [2]"
        raise UnusableError("malformed", detail)
    header = [name.casefold() for name in columns or rows[0]]
    return [
        _named(columns or rows[0], row)
        for row in rows
        if [field.casefold() for field in row] != header
    ]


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
