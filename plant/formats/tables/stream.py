"""A large text file as parts of one table, so that it is never in memory at once."""

import codecs
import io
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np
import polars as pl

from plant.errors import InputError
from plant.formats.files import MEGABYTE, STRAY_BYTES, encoding_of, unpacked
from plant.formats.tables.cells import (
    NOT_UTF8,
    Dialect,
    check_text,
    separator_of,
    text_rows,
    without_wrapping,
)
from plant.formats.tables.columns import (
    TOTAL,
    Layout,
    Table,
    columns_of,
    is_aside,
    layout_of,
    no_rows,
    passed_over,
)
from plant.formats.tables.dataframes import Column, Frame, Whole

PART = 16 * MEGABYTE
LARGEST_STREAM = 100 * 1024 * MEGABYTE
_LONGEST_LINE = MEGABYTE
_HEAD = 300

_Part = tuple[pl.DataFrame, list[int] | range, list[str]]
"""Cells, the line of each row, and notes."""


def text_parts(path: Path, dialect: Dialect, start: bytes, rest: BinaryIO) -> Iterator[Table]:
    """`start` is what has been read of the file already."""
    check_text(path, start)
    notes: list[str] = []
    texts = _texts(path, dialect.encoding, start, rest, notes)
    first = without_wrapping(next(texts, "").lstrip("\ufeff"))
    separator, lines = separator_of(first), first.split("\n", _HEAD)
    top = text_rows(path, "\n".join(lines[:_HEAD]), separator)
    if not top or (layout := layout_of(top, separator is None)).start >= len(top):
        raise no_rows(path)
    line = top[layout.start][0]
    whole = Whole((lambda: _again(path, dialect)) if path.is_file() else None)
    for text in chain([first.split("\n", line - 1)[-1]], texts):
        count = text.count("\n")
        part = _quickly(text, count, layout, separator, line) if separator else None
        cells, numbers, told = part or _closely(path, text, layout, separator, line)
        notes += told
        line += count
        if len(cells):
            columns = tuple(map(Column, cells))
            names, units = layout.names, layout.units
            yield Frame(path, dialect, names, units, columns, numbers, tuple(notes), whole=whole)
            notes.clear()


def _again(path: Path, dialect: Dialect) -> Iterator[Table]:
    with unpacked(path) as (content, _):
        yield from text_parts(path, dialect, content.read(PART), content)


def _texts(
    path: Path, encoding: str | None, start: bytes, rest: BinaryIO, notes: list[str]
) -> Iterator[str]:
    """Decoded stretches of whole rows."""
    name = encoding or encoding_of(start)
    held, size = "", 0
    blocks = (start[at : at + PART] for at in range(0, len(start), PART))
    try:
        "a".encode(name)  # refuses codecs that are not for text
        decoder = codecs.getincrementaldecoder(name)()
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        for block in chain(blocks, iter(lambda: rest.read(PART), b"")):
            if (size := size + len(block)) > LARGEST_STREAM:
                raise InputError(f"{path}: is past the limit of {LARGEST_STREAM >> 30} GB")
            state = decoder.getstate()
            try:
                text = decoder.decode(block)
            except UnicodeError:
                if encoding:
                    raise
                decoder.setstate(state)
                decoder.errors = STRAY_BYTES
                text = decoder.decode(block)
                notes.append(NOT_UTF8)
            text = held + newlines.decode(text).replace("\0", "")
            end = _end_of_rows(text)
            held = text[end:]
            if len(held) > _LONGEST_LINE:
                raise InputError(f"{path}: has a line of over 1 MB, so it is no table")
            if end:
                yield text[:end]
    except (LookupError, UnicodeError) as error:
        raise InputError(f"{path}: cannot be read as {name} ({error})") from None
    if held := held.rstrip("\x1a"):
        yield held + "\n"


def _end_of_rows(text: str) -> int:
    """After the last line break that is not within quotes, or else after the last."""
    last = end = text.rfind("\n") + 1
    quotes = text.count('"', 0, end) if '"' in text else 0
    for _ in range(20):
        if quotes % 2 == 0:
            return end
        earlier = text.rfind("\n", 0, max(end - 1, 0)) + 1
        quotes, end = quotes - text.count('"', earlier, end), earlier
    return last


def _quickly(text: str, count: int, layout: Layout, separator: str, line: int) -> _Part | None:
    """None if the text is anything but one row to a line, with no more cells than the header."""
    width = len(layout.names)
    if count * width > 2 * len(text) or (' "' in text and f'{separator} "' in text):
        return None
    ruler = separator.join(f"c{column}" for column in range(width + 1))
    try:
        cells = pl.read_csv(f"{ruler}\n{text}".encode(), separator=separator, infer_schema=False)
    except pl.exceptions.PolarsError:
        return None
    if len(cells) != count or (cells.to_series(width).str.strip_chars() != "").any():
        return None
    cells = cells[:, :width].fill_null("").rechunk()
    firsts = cells.to_series(0)
    distinct = firsts.unique().to_frame("cell")
    bare = pl.col("cell").str.strip_chars()
    odd = (bare == "") | bare.str.contains(f"(?i)^(?:{TOTAL.pattern})$")
    odd |= bare == (layout.header or [""])[0].strip()
    suspect = firsts.is_in(distinct.filter(odd).to_series().to_list())
    if width > 2:
        suspect |= (cells.to_series(1).str.strip_chars() == "") & (cells.to_series(2) == "")
    kept, aside = np.ones(count, dtype=np.bool_), []
    for index, row in zip(suspect.arg_true(), cells.filter(suspect).iter_rows(), strict=True):
        if not any(map(str.strip, row)):
            kept[index] = False
        elif is_aside([cell.lstrip(" ") for cell in row], layout.header, width):
            kept[index] = False
            aside.append(line + index)
    if kept.all():
        return cells, range(line, line + count), []
    return cells.filter(kept), (np.flatnonzero(kept) + line).tolist(), passed_over(aside)


def _closely(path: Path, text: str, layout: Layout, separator: str | None, line: int) -> _Part:
    """As a small file is read, which is slower, and can say what is wrong."""
    columns, lines, notes = columns_of(path, layout, text_rows(path, text, separator, line))
    cells = [pl.Series(f"c{n}", column, pl.String) for n, column in enumerate(columns)]
    return pl.DataFrame(cells), lines, notes
