"""What a file's T and R statements set, gathered without a whole table where that is too large.

A later statement overrides an earlier one. Indices are for action, state, next state and
observation; those that a statement leaves out at the end are the axes of its values.
"""

import math
from array import array
from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from plant.arrays import Floats, Ints
from plant.formats.cassandra.statements import Statement
from plant.transitions import Matrix, Transitions, entries_of, sparse

MOST_NUMBERS = 25_000_000
"""In a table that is held whole, or among the entries of one that is not."""

Index = int | slice
Where = tuple[Index, ...]
Tally = Callable[[Statement, int], None]
"""Is told how many entries a statement is about to set, and may refuse."""
EVERY = slice(None)
_STEP = 50
"""Handling a statement for one action takes about as long as setting so many entries."""


class Whole:
    """An (A, S, N) table of probabilities."""

    def __init__(self, shape: tuple[int, int, int], tally: Tally) -> None:
        self._table, self._tally = np.zeros(shape), tally

    def enter(self, statement: Statement, where: Where, values: Matrix) -> None:
        self._tally(statement, self._table[where].size)
        self._table[where] = values if isinstance(values, np.ndarray) else values.toarray()

    def rows(self) -> Matrix:
        return self._table.reshape(-1, self._table.shape[2])


class Listed:
    """The same as a list of entries, by their place in the flattened table."""

    def __init__(self, shape: tuple[int, int, int], tally: Tally) -> None:
        self._shape, self._tally = shape, tally
        self._places, self._values = array("q"), array("d")
        self._rows = np.arange(shape[0] * shape[1]).reshape(shape[:2])
        # How long the list was when each row was last set whole, which voids its earlier entries.
        self._cleared = np.zeros(shape[:2], np.int64)

    def enter(self, statement: Statement, where: Where, values: Matrix) -> None:
        (action, state, target), width = (*where, EVERY, EVERY)[:3], self._shape[2]
        rows = self._rows[action, state]
        self._tally(statement, rows.size)
        if isinstance(target, int):
            places, chances = np.array([target]), np.ravel(np.asarray(values))
        else:
            self._cleared[action, state] = len(self._places)
            if isinstance(values, np.ndarray) and values.ndim < 2:
                values = np.broadcast_to(values, (1, width))
            else:
                rows = self._rows[action, 0]
            sources, targets, chances = entries_of(values)
            places = sources * width + targets
        if len(self._places) + rows.size * len(places) > MOST_NUMBERS:
            raise statement.fault(
                f"the statements so far give more than {MOST_NUMBERS:,} transitions, which is the "
                "limit; with so many states, each can lead to only a few others"
            )
        self._places.frombytes(np.add.outer(rows * width, places).astype(np.int64).tobytes())
        self._values.frombytes(chances.tobytes() * rows.size)

    def rows(self) -> Matrix:
        places, width = np.array(self._places, np.int64), self._shape[2]
        valid = np.flatnonzero(np.arange(len(places)) >= self._cleared.ravel()[places // width])
        places, lasts = np.unique(places[valid[::-1]], return_index=True)
        values = np.array(self._values)[valid[::-1][lasts]]
        return sparse((self._rows.size, width), *np.divmod(places, width), values)


class _Reward(NamedTuple):
    statement: Statement
    where: Where
    values: Floats


class Rewards:
    """From the first reward that depends on the next state or the observation, statements wait
    until it is known which transitions are possible."""

    def __init__(self, actions: int, states: int, tally: Tally) -> None:
        self._table, self._tally = np.zeros((actions, states)), tally
        self._waiting: list[list[_Reward]] = []

    def enter(self, statement: Statement, where: Where, values: Floats) -> None:
        if not self._waiting and where[2:] == (EVERY, EVERY) and not values.ndim:
            self._tally(statement, self._table[where[:2]].size)
            self._table[where[:2]] = values
            return
        self._waiting = self._waiting or [[] for _ in self._table]
        lists = [self._waiting[where[0]]] if isinstance(where[0], int) else self._waiting
        self._tally(statement, _STEP * len(lists))
        for waiting in lists:
            waiting.append(_Reward(statement, where, values))

    def expected(self, moves: Transitions, observation: Floats) -> Floats:
        """(A, S)."""
        for action, waiting in enumerate(self._waiting):
            if waiting:
                self._average(self._table[action], waiting, moves[action], observation[action])
        return self._table

    def _average(self, means: Floats, waiting: list[_Reward], moves: Matrix, seen: Floats) -> None:
        sources, targets, chances = entries_of(moves)
        heeding = next((each.statement for each in waiting if each.where[3:] != (EVERY,)), None)
        shape = len(sources), seen.shape[1] if heeding else 1
        if heeding and math.prod(shape) > MOST_NUMBERS:
            raise heeding.fault(
                f"rewards that depend on the observation make {math.prod(shape):,} numbers here, "
                f"and the limit is {MOST_NUMBERS:,}; give their averages, with *"
            )
        table = np.broadcast_to(means[sources, None], shape).copy()
        firsts = np.searchsorted(sources, np.arange(len(means) + 1)).tolist()
        by_target = np.argsort(targets, kind="stable")
        arrivals = np.searchsorted(targets[by_target], np.arange(len(means) + 1))
        for statement, where, values in waiting:
            state, target, heard = (*where, EVERY, EVERY)[1:4]
            chosen: Ints | slice = EVERY
            if isinstance(state, int):
                low, high = firsts[state], firsts[state + 1]
                if isinstance(target, int):  # a state's targets are in order
                    low = bisect_left(targets, target, low, high)
                    high = low + bool(low < high and targets[low] == target)
                chosen = slice(low, high)
            elif isinstance(target, int):
                chosen = by_target[arrivals[target] : arrivals[target + 1]]
            reached = targets[chosen]
            self._tally(statement, len(reached) * (shape[1] if heard == EVERY else 1))
            table[chosen, heard] = values[reached] if values.ndim == 2 else values
        amounts = np.einsum("ez,ez->e", table, seen[targets]) if heeding else table[:, 0]
        means[:] = np.bincount(sources, chances * amounts, len(means))
