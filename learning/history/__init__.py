"""Historians' exports, in any of their shapes, as each machine's readings in time order."""

from learning.history.reading import Sources, read_history
from learning.history.series import Columns, History, Series

__all__ = ["Columns", "History", "Series", "Sources", "read_history"]
