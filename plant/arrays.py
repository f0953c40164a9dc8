"""Array types, and the one rule for probabilities that people have rounded."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from plant.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

EXACT = 1e-12
"""A sum this close to 1 is left as it is, so that normalising twice changes nothing."""
MOST_ROUNDING = 0.03
"""However coarsely a row was rounded, its sum is no further than this from 1."""
MOST_WHOLE = 64_000_000
"""Numbers in a table that is held in parts, if it is to be written out whole."""


def require_room(numbers: int, what: str) -> None:
    if numbers > MOST_WHOLE:
        raise InputError(
            f"this needs {what} as one whole table, which would hold {numbers:,} numbers, and the "
            f"limit is {MOST_WHOLE:,}; a model so large can be solved, explained and simulated"
        )


def frozen(values: object) -> Floats:
    """A read-only, C-ordered copy."""
    array = np.array(values, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array


def distribution(values: Sequence[float] | Floats) -> Floats:
    """Check probabilities and scale them to sum to 1.

    A sum may be off by what rounding explains: half a unit in the last decimal typed (at least
    the second) for each entry. So 0.33 three times passes, and 0.333, 0.333, 0.324 does not.
    """
    row = np.asarray(values, dtype=np.float64)
    total = float(row.sum())
    outside = np.flatnonzero(~((row >= 0) & (row <= 1 + EXACT)))
    if outside.size:
        percent = abs(total - 100) <= 100 * MOST_ROUNDING and row.min() >= 0
        remedy = "; write percentages as fractions (0.95 for 95%)" if percent else ""
        raise InputError(
            f"entry {outside[0] + 1} is {row[outside[0]]:g}, "
            f"but a probability lies between 0 and 1{remedy}"
        )
    if abs(total - 1) <= EXACT:
        return row
    decimals = next((d for d in range(2, 6) if np.abs(row.round(d) - row).max() < EXACT), 6)
    if abs(total - 1) > min(MOST_ROUNDING, row.size * 0.5 * 10.0**-decimals) + EXACT:
        raise InputError(f"sums to {total:.8g}; probabilities must sum to 1")
    return row / total
