"""From a file's bytes to rows of text cells: the encoding, the separator and workbooks."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, date, time, tzinfo
from itertools import islice, repeat
from pathlib import Path
from typing import Any, Literal

from plant.errors import InputError, index_of
from plant.formats.files import MEGABYTE, decode, read_bytes, unpacked
from plant.formats.tables.numbers import is_number

LARGEST_FILE = 256 * MEGABYTE
MOST_CELLS = 40_000_000
MOST_COLUMNS = 5000
_SAMPLE, _HEAD = 200, 1000
_UNPACKING = 4
"""A workbook may unpack to this many times the limit on a file."""

WORKBOOK, PARQUET = b"PK\x03\x04", b"PAR1"
_NO_TEXT = (b"\xd0\xcf\x11\xe0", b"\x1f\x8b", PARQUET, b"%PDF", b"SQLite format")
NOT_UTF8 = (
    "the encoding is not all UTF-8, and the rest was read as Windows-1252; "
    "if names look wrong, give --encoding"
)

_WORD = re.compile(
    r'"([^"]*)"|(\d+[-/.]\w+[-/.]\d+ \d+:\S+(?: [AP]M)?|I/O Timeout|No Data|\S+)', re.IGNORECASE
)

Row = tuple[int, list[str]]
"""The line on which a row starts, and its cells."""


@dataclass(frozen=True)
class Dialect:
    """What a file may leave open. Each is found from the file unless it is given here."""

    encoding: str | None = None
    sheet: str | None = None
    decimal: Literal["point", "comma"] | None = None
    dates: Literal["dmy", "mdy", "ymd"] | None = None
    zone: tzinfo = UTC


@dataclass(frozen=True)
class Cells:
    """The rows that hold anything. With `spaced`, an empty cell cannot be told from no cell.

    `rest` has the columns of further rows, one to a line, that follow the last of `rows`.
    `sheet` is the title of a workbook's sheet, if it has several.
    """

    rows: list[Row]
    notes: list[str]
    spaced: bool = False
    rest: Sequence[list[str]] = ()
    sheet: str = ""

    def all_rows(self) -> list[Row]:
        return self.rows + list(
            enumerate(map(list, zip(*self.rest, strict=True)), self.rows[-1][0] + 1)
        )


def read_cells(path: Path, dialect: Dialect, limit: int = LARGEST_FILE) -> Cells:
    """The cells of a text file, or of a workbook's first sheet with data."""
    cells = next(sheets_of(path, whole_content(path, limit), dialect, limit))
    if cells.sheet:
        cells.notes.append(f"read the sheet {cells.sheet!r}; --sheet chooses another")
    return cells


def whole_content(path: Path, limit: int) -> bytes:
    data = read_bytes(path, limit)
    if data.startswith(b"\x1f\x8b") and path.is_file():
        with unpacked(path) as (content, _):
            data = content.read(limit + 1)
        if len(data) > limit:
            raise InputError(f"{path}: unpacks to more than the limit of {limit // MEGABYTE} MB")
    return data


def sheets_of(
    path: Path, data: bytes, dialect: Dialect, limit: int = LARGEST_FILE
) -> Iterator[Cells]:
    """The cells of each sheet with data. A text file has one."""
    if data.startswith(WORKBOOK):
        yield from _workbook(path, data, dialect.sheet, limit)
        return
    check_text(path, data)
    notes, rest = list[str](), list[list[str]]()
    text = without_wrapping(_text(path, data, dialect.encoding, notes))
    if (separator := separator_of(text)) is not None:
        text, rest = _in_bulk(text, separator)
    yield Cells(_some(path, text_rows(path, text, separator)), notes, separator is None, rest)


def check_text(path: Path, start: bytes) -> None:
    if start.startswith(_NO_TEXT):
        raise InputError(f"{path}: is neither text nor an xlsx workbook; save it as xlsx or CSV")


def text_rows(path: Path, text: str, separator: str | None, line: int = 1) -> list[Row]:
    """The rows of a text that starts on this line of its file."""
    spaced = separator is None
    source = _spaced_rows(text, line) if spaced else _csv_rows(path, text, separator or "", line)
    return _filled(path, source)


def _filled(path: Path, source: Iterable[Row]) -> list[Row]:
    rows, count = [], 0
    for row in source:
        count += len(row[1]) + 1
        if count > MOST_CELLS or len(row[1]) > MOST_COLUMNS:
            raise InputError(
                f"{path}, line {row[0]}: past the limit of {MOST_CELLS:,} cells or "
                f"{MOST_COLUMNS} columns; export fewer columns or longer intervals"
            )
        if any(map(str.strip, row[1])):
            rows.append(row)
    return rows


def _some(path: Path, rows: list[Row]) -> list[Row]:
    if not rows:
        raise InputError(f"{path}: is empty; export it again")
    return rows


def _in_bulk(text: str, separator: str) -> tuple[str, list[list[str]]]:
    """The head of a long file, and the columns of the rest if that needs no closer reading."""
    lines = [] if '"' in text else text.rstrip("\n").split("\n")
    head, rest = lines[:_HEAD], lines[_HEAD:]
    widths = {count + 1 for count in set(map(str.count, rest, repeat(separator)))}
    if len(widths) != 1 or not head[-1].replace(separator, "").strip():
        return text, []
    width, joined = widths.pop(), separator.join(rest)
    padded = separator + " " in joined or separator * (width - 1) in joined
    if padded or width > MOST_COLUMNS or (width + 1) * len(lines) > MOST_CELLS:
        return text, []
    cells = joined.split(separator)
    return "\n".join(head), [cells[column::width] for column in range(width)]


def _text(path: Path, data: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except (LookupError, UnicodeError) as error:
            raise InputError(f"{path}: cannot be read as {encoding} ({error})") from None
    text = decode(data)
    if b"\0" not in data[:4096] and data.decode(errors="ignore").encode() != data:
        notes.append(NOT_UTF8)
    return text


def without_wrapping(text: str) -> str:
    """Without zero bytes, a spreadsheet's sep= line and Markdown's fences."""
    text = text.replace("\0", "")
    if text[:4].casefold() == "sep=" or text[:5].casefold() == '"sep=':
        return text[text.find("\n") :]  # the separator shows in the rows as well
    return re.sub(r"(?m)^```.*$", "", text) if "```" in text else text


def separator_of(text: str) -> str | None:
    """The usual separator that most lines hold outside quotes; None stands for spaces."""
    head = re.sub(r'"[^"]*"', "x", text[: 4 * MEGABYTE])
    lines = [line for line in head.split("\n", _SAMPLE)[:_SAMPLE] if line.strip()]
    lines = lines[len(lines) // 3 :]  # a title may stand above
    held = {mark: [line for line in lines if mark in line] for mark in "\t;|,"}
    most = max(map(len, held.values()))
    if 2 * most < max(len(lines), 1):
        return None
    # Commas come last, since a file with another separator may have decimal commas on every line.
    separator = next(mark for mark, holders in held.items() if len(holders) >= 0.7 * most)
    decimal_commas = separator == "," and all(
        len(words) > 1 and all(is_number(w) and w.count(",") == 1 for w in words if "," in w)
        for words in map(str.split, held[","])
    )
    return None if decimal_commas else separator


def _csv_rows(path: Path, text: str, separator: str, first: int) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            if reader.line_num + first - 1 > line and any(
                cell.count(separator) > 1 and cell.count("\n") > 1 for cell in cells
            ):
                raise csv.Error("a cell runs on over several rows")
            yield line, cells
            line = reader.line_num + first
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}; look for an unclosed quote") from None


def _spaced_rows(text: str, first: int) -> Iterator[Row]:
    plain = not re.search(r'[":/]|No Data', text)
    for line, content in enumerate(text.split("\n"), first):
        content = content.removeprefix("# ")  # numpy and gnuplot write their header so
        yield line, content.split() if plain else [a or b for a, b in _WORD.findall(content)]


def _workbook(path: Path, data: bytes, sheet: str | None, limit: int) -> Iterator[Cells]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _UNPACKING * limit:
                raise InputError(f"unpacks to over {_UNPACKING * limit // MEGABYTE} MB; use CSV")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = book.worksheets
        if sheet is not None:
            sheets = [sheets[index_of(sheet, [each.title for each in sheets], "sheet")]]
        sheets = [each for each in sheets if sheet or each.sheet_state == "visible"]
        for chosen in list(filter(_has_data, sheets)) or sheets[:1]:
            rows = _some(path, _filled(path, _sheet_rows(chosen)))
            yield Cells(rows, [], sheet=chosen.title if len(sheets) > 1 else "")
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # openpyxl lets the errors of zip, XML and its own parts through
        raise InputError(f"{path}: is not a sound xlsx workbook ({error}); save it again") from None


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers state them wrong
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_workbook_cell(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        yield line, cells


def _has_data(sheet: Any) -> bool:
    """Whether a sheet starts like a table, and not like a page of notes."""
    rows = (cells for _, cells in islice(_sheet_rows(sheet), _SAMPLE) if len(cells) > 1)
    return sum(any(cell[:1].isdigit() for cell in cells) for cells in rows) > 1


def _workbook_cell(value: object) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", repr(value)):
        return f"{value!r}0"  # so that its point cannot be taken for a thousands separator
    return "" if value is None else str(value)
