"""CSV that is safe to open in a spreadsheet."""

import csv
import math
from collections.abc import Iterable, Sequence
from typing import TextIO

# The full-width signs start a formula too, in East Asian spreadsheets.
_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")


def write_csv(stream: TextIO, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write rows as they come, to a stream opened with newline="".

    Text that a spreadsheet would run as a formula gets an apostrophe before it. Numbers stay
    numbers, and None and NaN become empty cells.
    """
    # With CRLF, as in RFC 4180, the writer quotes text that holds either character.
    writer = csv.writer(stream)
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, str):
        risky = value.startswith(("\t", "\r", "\n")) or value.lstrip().startswith(_FORMULA_STARTS)
        return f"'{value}" if risky else value
    return None if isinstance(value, float) and math.isnan(value) else value
