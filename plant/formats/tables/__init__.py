"""Tables as people save them: CSV, TSV, whitespace-separated text, xlsx, gzip and Parquet."""

from plant.formats.tables.cells import Dialect
from plant.formats.tables.columns import Table
from plant.formats.tables.matrix import read_matrix
from plant.formats.tables.reading import read_parts, read_table, table_files
from plant.formats.tables.writing import write_csv

__all__ = [
    "Dialect",
    "Table",
    "read_matrix",
    "read_parts",
    "read_table",
    "table_files",
    "write_csv",
]
