"""Columns of 64-bit numbers, each stored as its difference from a prediction.

A float stands as its bits. A rule, which is stored with its column, says how it is predicted:

    ["plain"]                  not at all
    ["step"]                   by the value before it
    ["decimal", places]        likewise, as whole multiples of 10 ** -places
    ["copy", column, lag]      by an earlier column, in the same row (0) or the row before (1)
    ["sum", columns, weights]  by a weighted sum of earlier columns, added from left to right

How well a rule is chosen changes only the size: the differences make up for any error.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plant.arrays import Ints

Rule = list[Any]
Rows = NDArray[np.intp]

_SAMPLE, _MOST_PLACES = 200, 6
_ROWS_A_WEIGHT = 4
"""Weights are fitted only to so many more rows than there are weights, which take room too."""
_BYTES = np.arange(8)


def choose(table: Ints, column: int, rows: Rows, is_float: bool, basis: Sequence[int]) -> Rule:
    """The rule that leaves least. `table` is (columns, rows); sums are over those in `basis`."""
    values = table[column, rows]
    rules: list[Rule] = [["plain"], ["step"]]
    if (values == values[0]).all():
        return ["step"]
    sample = rows[np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLE)).astype(int)]
    for lag in (0, 1) if column else ():
        bits = _bits(table[:column, sample - lag] - table[column, sample])
        rules.append(["copy", int(bits.sum(axis=1).argmin()), lag])
    if is_float:
        rules += _decimal(values)
        rules += _sum(table, column, rows, [each for each in basis if each < column])
    return min(rules, key=lambda rule: _bits(differences(table, column, rows, rule)).sum())


def differences(table: Ints, column: int, rows: Rows, rule: Rule) -> Ints:
    values: Ints = table[column, rows]
    if rule[0] == "decimal":
        values = _scaled(values, rule[1])
    if rule[0] in ("step", "decimal"):
        return np.diff(values, prepend=0)
    return values - _predicted(table, rows, rule)


def restored(table: Ints, rows: Rows, rule: Rule, stored: Ints) -> Ints:
    """The inverse of `differences`, once the earlier columns are in the table."""
    if rule[0] == "decimal":
        return _unscaled(stored.cumsum(), rule[1])
    return stored.cumsum() if rule[0] == "step" else stored + _predicted(table, rows, rule)


def split(numbers: Ints) -> tuple[bytes, bytes]:
    """Each number's length and highest byte, which compress, and its lower bytes, which do not."""
    folded = ((numbers << 1) ^ (numbers >> 63)).astype("<i8")  # small of either sign is short
    digits = folded.view(np.uint8).reshape(-1, 8)
    lengths = ((digits != 0) * (_BYTES + 1)).max(axis=1).astype(np.uint8)
    highest, lower = _places(lengths)
    return lengths.tobytes() + digits[highest].tobytes(), digits[lower].tobytes()


def joined(high: bytes, low: bytes, counts: Sequence[int]) -> Iterator[Ints]:
    """The inverse of `split`, for columns of so many numbers that were stored end to end."""
    first, second = np.frombuffer(high, np.uint8), np.frombuffer(low, np.uint8)
    for count in counts:
        lengths, first = first[:count], first[count:]
        digits = np.zeros((count, 8), np.uint8)
        highest, lower = _places(lengths)
        some, more = np.count_nonzero(lengths), np.count_nonzero(lower)
        digits[highest], first = first[:some], first[some:]
        digits[lower], second = second[:more], second[more:]
        folded = digits.view("<u8").ravel()
        yield (folded >> 1).astype(np.int64) ^ -(folded & 1).astype(np.int64)


def _places(lengths: NDArray[np.uint8]) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    top = lengths.astype(np.int8)[:, None] - 1
    return top == _BYTES, top > _BYTES


def _predicted(table: Ints, rows: Rows, rule: Rule) -> Ints:
    if rule[0] == "copy":
        copied: Ints = table[rule[1], rows - rule[2]]
        return copied
    total = np.zeros(len(rows))
    if rule[0] == "sum":
        with np.errstate(all="ignore"):
            for column, weight in zip(rule[1], rule[2], strict=True):
                total = total + table[column, rows].view(np.float64) * float.fromhex(weight)
        total[~np.isfinite(total)] = 0  # processors differ in the bits of a NaN
    return total.view(np.int64)


def _bits(numbers: Ints) -> Ints:
    exponents: Ints = np.frexp(numbers.astype(np.float64))[1].astype(np.int64)
    return exponents


def _scaled(values: Ints, places: int) -> Ints:
    whole: Ints = np.rint(values.view(np.float64) * 10**places).astype(np.int64)
    return whole


def _unscaled(whole: Ints, places: int) -> Ints:
    values: Ints = (whole.astype(np.float64) / 10**places).view(np.int64)
    return values


def _decimal(values: Ints) -> list[Rule]:
    if np.abs(values.view(np.float64)).max() < 1e9:
        for places in range(_MOST_PLACES + 1):
            if (_unscaled(_scaled(values, places), places) == values).all():
                return [["decimal", places]]
    return []


def _sum(table: Ints, column: int, rows: Rows, basis: Sequence[int]) -> list[Rule]:
    """Least squares of the relative error, which is what the difference of two floats' bits is."""
    if not basis or len(rows) < _ROWS_A_WEIGHT * len(basis):
        return []
    rows = rows[:: max(len(rows) // (10 * _SAMPLE), 1)]
    with np.errstate(all="ignore"):
        terms = (
            table[np.ix_(np.array(basis), rows)].view(np.float64)
            / table[column, rows].view(np.float64)
        ).T
        terms = terms[np.isfinite(terms).all(axis=1)]
        if not len(terms):
            return []
        scale = np.abs(terms).max(axis=0).clip(min=1e-300)
        weights = np.zeros(len(basis))
        try:
            for _ in range(2):  # the second round fits what rounding left of the first
                weights += np.linalg.lstsq(terms / scale, 1 - terms @ weights)[0] / scale
        except np.linalg.LinAlgError:
            return []
    return [["sum", list(basis), [weight.hex() for weight in weights.tolist()]]]
