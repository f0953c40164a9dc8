"""Tables as people save them: CSV, TSV, whitespace-separated text and xlsx."""

from plant.formats.tables.cells import Dialect
from plant.formats.tables.columns import Table, read_table
from plant.formats.tables.matrix import read_matrix
from plant.formats.tables.writing import write_csv

__all__ = ["Dialect", "Table", "read_matrix", "read_table", "write_csv"]
