"""Parquet files, whose columns come with their types."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from plant.errors import InputError
from plant.formats.tables.cells import MOST_CELLS, MOST_COLUMNS, Dialect
from plant.formats.tables.columns import Table, column_names, no_rows
from plant.formats.tables.dataframes import Column, Frame, Whole
from plant.formats.times import SECOND

PART_CELLS = 4_000_000
MOST_ROWS = 2_000_000_000


def parquet_table(path: Path, dialect: Dialect) -> Table:
    """The whole file at once."""
    with _scanned(path) as (scan, rows, width):
        if rows * width > MOST_CELLS:
            raise InputError(f"{path}: is past the limit of {MOST_CELLS:,} cells")
        return _frame(path, dialect, scan.collect(), 0, Whole())


def parquet_parts(
    path: Path, dialect: Dialect, progress: Callable[[float], None] = lambda share: None
) -> Iterator[Table]:
    whole = Whole(lambda: parquet_parts(path, dialect))
    with _scanned(path) as (scan, rows, width):
        size = max(PART_CELLS // width, 1)
        for first in range(0, rows, size):
            yield _frame(path, dialect, scan.slice(first, size).collect(), first, whole)
            progress(min(first + size, rows) / rows)


@contextmanager
def _scanned(path: Path) -> Iterator[tuple[pl.LazyFrame, int, int]]:
    """Polars gets a whole local path, so that it takes no name for a pattern or a URL."""
    try:
        scan = pl.scan_parquet(path.resolve(), glob=False, hive_partitioning=False)
        rows, width = scan.select(pl.len()).collect().item(), len(scan.collect_schema())
        if not rows or not width:
            raise no_rows(path)
        if width > MOST_COLUMNS or rows > MOST_ROWS:
            raise InputError(
                f"{path}: is past the limit of {MOST_COLUMNS} columns or {MOST_ROWS:,} rows"
            )
        yield scan, rows, width
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise InputError(f"{path}: is not a sound Parquet file ({cause}); write it again") from None


def _frame(path: Path, dialect: Dialect, data: pl.DataFrame, first: int, whole: Whole) -> Frame:
    numbered = [c for c in data if c.name.startswith("__index_level_") and c.dtype.is_integer()]
    columns = [c for c in data if all(c.name != index.name for index in numbered)] or list(data)
    below = ["s" if column.dtype == pl.Duration else "" for column in columns]
    names, units = column_names([column.name for column in columns], below, len(columns))
    cells = tuple(Column(_plain(column).alias("cell")) for column in columns)
    lines = range(first + 1, first + 1 + len(data))
    return Frame(path, dialect, names, units, cells, lines, (), whole=whole)


def _plain(column: pl.Series) -> pl.Series:
    """As numbers, instants or text."""
    if column.dtype == pl.Duration:
        return column.dt.total_microseconds() / SECOND
    if column.dtype.is_nested():
        return pl.repeat("a list", len(column), eager=True)
    if column.dtype.is_numeric() or column.dtype == pl.Datetime:
        return column
    return column.cast(pl.String, strict=False).fill_null("")
