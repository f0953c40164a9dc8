"""Random numbers that depend only on the seed, the machine, the period and their purpose.

A machine therefore meets the same luck under every policy, in a fleet of any size, offline
or live. Philox is a counter-based generator: any part of its stream can be read directly.
"""

from enum import IntEnum

import numpy as np

from plant.arrays import Floats, Ints
from plant.transitions import Matrix, entries_of

_PER_COUNT = 4
"""Philox gives this many numbers for each value of its counter."""


class Purpose(IntEnum):
    START = 0
    WEAR = 1
    CREW = 2
    LEVEL = 3
    VALUE = 4
    DROPOUT = 5
    JITTER = 6
    WINDOW = 7


class Draws:
    """The luck of `count` machines, numbered from `first`."""

    def __init__(self, seed: int, first: int, count: int) -> None:
        self.count = count
        self._block, self._skipped = divmod(first, _PER_COUNT)
        self._bits = np.random.Philox(seed)
        self._state = self._bits.state
        self._generator = np.random.Generator(self._bits)

    def uniform(self, period: int, purpose: Purpose, index: int = 0) -> Floats:
        """One number in [0, 1) for each machine. `index` tells apart several for one purpose."""
        self._state["state"]["counter"][:] = (self._block, period, purpose, index)
        self._bits.state = self._state
        return self._generator.random(self._skipped + self.count)[self._skipped :]


class Categorical:
    """Draws an outcome from a row of (rows, outcomes) probabilities, by its cumulative sum.

    A larger uniform number never gives an earlier outcome, so bad luck is bad under any row.
    """

    def __init__(self, probabilities: Floats) -> None:
        outcomes = probabilities.shape[1]
        self._width = 1 << (outcomes - 1).bit_length()
        edges = np.ones((len(probabilities), self._width))
        cumulative = probabilities.cumsum(axis=1)
        edges[:, :outcomes] = cumulative / cumulative[:, -1:]
        self._edges = edges.ravel()

    def draw(self, rows: Ints, uniform: Floats) -> Ints:
        """A binary search of every machine's row at once."""
        place: Ints = rows * self._width
        step = self._width // 2
        while step:
            place += step * (self._edges[step - 1 :].take(place) <= uniform)
            step //= 2
        place &= self._width - 1
        return place


class SparseCategorical:
    """The same from the nonzero entries alone. Row r's cumulative sum runs from r to r + 1."""

    def __init__(self, probabilities: Matrix) -> None:
        rows, self._outcomes, chances = entries_of(probabilities)
        self._ends = np.searchsorted(rows, np.arange(probabilities.shape[0]), side="right")
        total = chances.cumsum()
        before = np.append(0, total[self._ends[:-1] - 1])
        self._edges = rows + (total - before[rows]) / (total[self._ends - 1] - before)[rows]

    def draw(self, rows: Ints, uniform: Floats) -> Ints:
        places = np.searchsorted(self._edges, rows + uniform, side="right")
        return self._outcomes[np.minimum(places, self._ends[rows] - 1)]
