"""From paths to tables: folders, a small file at once, and a large one part by part."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from plant.errors import InputError
from plant.formats.files import MEGABYTE, unpacked
from plant.formats.tables.cells import (
    LARGEST_FILE,
    PARQUET,
    WORKBOOK,
    Cells,
    Dialect,
    read_cells,
    sheets_of,
)
from plant.formats.tables.columns import Table, bare_name, table_of

LARGE_FILE = 32 * MEGABYTE
"""More text than this is read in parts, by Polars."""
MOST_FILES = 100_000
_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".parquet", ".pq", ".gz")


def table_files(paths: Iterable[Path], but: Iterable[Path] = ()) -> list[Path]:
    """These files, and the tables in and below these folders `but` for some. Each comes once."""
    others, files = {os.path.realpath(path) for path in but}, dict[str, Path]()
    for path in paths:
        found = [path]
        if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises where access is denied)
            found = [file for file in _tables_in(path) if os.path.realpath(file) not in others]
            if not found:
                raise InputError(
                    f"{path}: holds no tables, whose names end in {' '.join(_SUFFIXES)}"
                )
        for file in found:
            files.setdefault(os.path.realpath(file), file)
    return list(files.values())


def stem_of(path: Path) -> str:
    """A file's name without .csv or .csv.gz."""
    return Path(path.stem).stem if path.suffix.casefold() == ".gz" else path.stem


def read_table(path: Path, dialect: Dialect | None = None) -> Table:
    """Read the one table of a file, all at once."""
    dialect = dialect or Dialect()
    if _is_parquet(path):
        from plant.formats.tables.parquet import parquet_table  # loads polars

        return parquet_table(path, dialect)
    return table_of(path, dialect, read_cells(path, dialect))


def read_parts(
    path: Path,
    dialect: Dialect,
    progress: Callable[[float], None] = lambda share: None,
    in_bulk: bool = False,
) -> Iterator[Table]:
    """A file of any size as tables: a workbook's sheets that are alike, or a large file's parts.

    `in_bulk` has a small file read as a large one is, which pays if there are very many.
    """
    if _is_parquet(path):
        from plant.formats.tables.parquet import parquet_parts  # loads polars

        yield from parquet_parts(path, dialect, progress)
        return
    with unpacked(path) as (content, file):
        data = content.read(LARGE_FILE + MEGABYTE)
        if data.startswith(WORKBOOK):
            data += content.read(LARGEST_FILE + 1 - len(data))
            if len(data) > LARGEST_FILE:
                raise InputError(
                    f"{path}: a workbook may have {LARGEST_FILE // MEGABYTE} MB; use CSV"
                )
        elif len(data) > LARGE_FILE or (in_bulk and len(data) > LARGE_FILE // 256):
            from plant.formats.tables.stream import text_parts  # loads polars

            for part in text_parts(path, dialect, data, content):
                yield part
                if file.seekable():
                    progress(file.tell() / max(os.fstat(file.fileno()).st_size, 1))
            return
    yield from _alike(path, dialect, sheets_of(path, data, dialect))


def _alike(path: Path, dialect: Dialect, sheets: Iterator[Cells]) -> Iterator[Table]:
    """The first sheet, and those that have its columns."""
    first, others = table_of(path, dialect, next(sheets)), []
    tables = [first]
    for cells in sheets:
        try:
            table = table_of(path, dialect, cells)
        except InputError:
            table = None
        if table is not None and _same_columns(first, table):
            tables.append(table)
        else:
            others.append(cells.sheet)
    if len(tables) > 1:
        unlike = f", but not {', '.join(map(repr, others[:5]))}" * bool(others)
        note = f"read {len(tables)} sheets with the same columns{unlike}; --sheet chooses one"
        tables[0] = replace(first, notes=(*first.notes, note))
    elif first.sheet:
        note = f"read the sheet {first.sheet!r}; --sheet chooses another"
        tables[0] = replace(first, notes=(*first.notes, note), sheet="")
    yield from tables


def _same_columns(first: Table, second: Table) -> bool:
    """Whether one's names are among the other's, apart from the title of their own sheet."""
    fewer, more = sorted(
        ({bare_name(n).replace(bare_name(t.sheet), "") for n in t.names} for t in (first, second)),
        key=len,
    )
    same = set(map(bare_name, first.names)) == set(map(bare_name, second.names))
    return same or (fewer <= more and 2 * len(fewer) > len(more))


def _is_parquet(path: Path) -> bool:
    if not os.path.isfile(path):  # noqa: PTH113 (a pipe must be left unread)
        return False
    with unpacked(path) as (_, file):
        return file.read(len(PARQUET)) == PARQUET


def _tables_in(folder: Path) -> list[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror})")

    found: list[Path] = []
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not name.startswith((".", "__MACOSX"))]
        found += [
            Path(parent, name)
            for name in names
            if name.casefold().endswith(_SUFFIXES)
            and not name.casefold().startswith((".", "~$", "readme", "license", "licence"))
        ]
        if len(found) > MOST_FILES:
            raise InputError(f"{folder}: holds over {MOST_FILES:,} tables; name a folder within it")
    return sorted(found)
