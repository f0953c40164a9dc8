"""Making the merged and the informed table as fine as a proof needs, where it needs it.

A rough policy shows which beliefs the monitors are read at, and what each reading is worth there.
That steers the merging and the splitting, and tells beforehand how far apart the two tables will
leave the bounds. It is only a guide: the bounds hold whatever it says.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from plant.arrays import Floats, Ints
from plant.merging import Slopes, fold, information, merge, worth
from plant.model import Model
from plant.pomdp import Pomdp
from policies.solution import AnyStage
from solvers.core.backup import best_vectors
from solvers.monitors.splitting import split

_BELIEFS, _STEERING = 200, 40
"""Tables are judged at many beliefs, and steered by a few."""
_CURIOSITY = 0.2
"""The weight of information as such, since a rough policy sees no worth in much that has some."""
_FINE = 3000
"""Columns times states of the merged table that the others are judged against."""
_LONGEST_WALK = 300
_LEAST, _CLOSER, _SLOWER = 64, 0.7, 1.4
"""The first informed table's columns. Its error falls, and its time rises, with these powers."""
_MOST_NUMBERS = 8192
"""Columns times states of the informed table. The upper bound keeps that for each of its points."""


class Table(NamedTuple):
    """(Z, working states) columns, and about how far they move the value from the true one."""

    columns: Floats
    error: float


class Tables:
    """`rough` are vectors in money for `pomdp`, which is the model's with any merged table.

    `periods` is what a reward of 1 in each of its steps is worth.
    """

    def __init__(
        self,
        model: Model,
        pomdp: Pomdp,
        rough: AnyStage,
        periods: float,
        random: np.random.Generator,
        check: Callable[[], None],
    ) -> None:
        self._random, self._check, size = random, check, model.working
        beliefs, actions = self._met(pomdp, rough, periods)
        read = np.array([model.reads_during(name) for name in model.action_names])[actions]
        ahead = pomdp.transition[actions[read], :, :size]
        predicted = np.einsum("ns,nst->nt", beliefs[read], ahead)
        self._beliefs = np.vstack([predicted[predicted.any(axis=1)], np.full(size, 1 / size)])
        self._weight = periods / _BELIEFS
        # A prohibitive cost is cut down to size, so that it does not drown all other stakes.
        regrets = (rough.vectors - rough.vectors.max(axis=0))[:, :size]
        self._vectors = np.maximum(regrets, -10 * periods * np.abs(pomdp.reward.max(axis=0)).max())
        self._information = information(np.sqrt(self._beliefs.mean(axis=0)))
        self._factors = sorted(model.factors, key=lambda f: -worth(f, self._information).sum())
        self._fine = fold(self._factors, min(max(_FINE // size, 128), 512), self._merge)
        self._true = self._value(self._fine)

    def merged(self, size: int) -> Table:
        columns = merge(self._fine, size, self._slopes(self._fine, ()))
        return Table(columns, max(self._true - self._value(columns), 0))

    def informed(self, allowance: float, most: int, left: Callable[[], float]) -> Iterator[Table]:
        """Ever closer tables, until one is within the allowance.

        They are folded with no more than `most` columns, nor more than the seconds `left` allow.
        """
        size = _LEAST
        while True:
            began, fine = time.perf_counter(), fold(self._factors, size, self._split)
            least, width = max(self._value(fine) - self._true, 0), _LEAST
            while True:
                columns = self._split(fine, width, ())
                error, width = max(self._value(columns) - self._true, 0), 2 * width
                if error <= max(allowance, 1.15 * least) or width * fine.shape[1] > _MOST_NUMBERS:
                    break
            yield Table(columns, error)
            if error <= allowance or least <= error / 4:
                return
            needed = 1.3 * (error / allowance) ** (1 / _CLOSER)
            affordable = (0.6 * max(left(), 0) / (time.perf_counter() - began)) ** (1 / _SLOWER)
            if (growth := min(max(needed, 1.5), affordable, most / size, 8)) < 1.5:
                return
            size = int(size * growth)

    def _met(self, pomdp: Pomdp, rough: AnyStage, periods: float) -> tuple[Floats, Ints]:
        """Beliefs that the policy meets in discounted time, and its actions there.

        Walks set out from any state, so that short ones also meet the end of a long life.
        """
        random, states = self._random, len(pomdp.states)
        beliefs, walkers = np.eye(states)[np.arange(_BELIEFS) % states], np.arange(_BELIEFS)
        for _ in range(min(int(3 * periods), _LONGEST_WALK)):
            self._check()
            actions = rough.actions[best_vectors(rough.vectors, beliefs)[0]]
            for action in np.unique(actions).tolist():
                some, table = walkers[actions == action], pomdp.observation[action]
                beliefs[some] = _heard(beliefs[some] @ pomdp.transition[action], table.T, random)
            ended = (beliefs[:, -1] == 1) & (pomdp.transition[:, -1, -1].min() == 1)
            beliefs[ended | (random.random(_BELIEFS) * periods < 1)] = pomdp.start
        return beliefs, rough.actions[best_vectors(rough.vectors, beliefs)[0]]

    def _merge(self, columns: Floats, size: int, rest: Sequence[Floats]) -> Floats:
        self._check()
        return merge(columns, size, self._information)

    def _split(self, columns: Floats, size: int, rest: Sequence[Floats]) -> Floats:
        if len(columns) <= size:
            return columns
        return split(columns, size, self._slopes(columns, rest), self._random, self._check)

    def _value(self, columns: Floats) -> float:
        """What the rough policy earns from reading these columns, less a constant."""
        total = 0.0
        for belief in self._beliefs:
            self._check()
            total += best_vectors(self._vectors, columns * belief)[1].sum()
        return total * self._weight

    def _slopes(self, columns: Floats, rest: Sequence[Floats]) -> Slopes:
        """The worth of columns at beliefs that have also heard the `rest` of the monitors."""
        random = self._random
        beliefs = self._beliefs[random.integers(len(self._beliefs), size=_STEERING)]
        for factor in rest:
            beliefs = _heard(beliefs, factor, random)
        some = merge(columns, 48, self._information)
        choices = [
            belief * self._vectors[np.unique(best_vectors(self._vectors, some * belief)[0])]
            for belief in beliefs
        ]

        def earned(columns: Floats) -> Floats:
            total = np.zeros_like(columns)
            for vectors in choices:
                total += vectors[best_vectors(vectors, columns)[0]]
            return total

        def at_stake(slopes: Slopes) -> float:
            """What seeing the state would add to these columns."""
            states = columns.shape[1]
            return float(worth(np.eye(states), slopes).sum() - worth(some, slopes).sum())

        money, bits = at_stake(earned), at_stake(self._information)
        price = _CURIOSITY * money / bits if min(money, bits) > 0 else 1.0
        return lambda columns: earned(columns) + price * self._information(columns)


def _heard(beliefs: Floats, columns: Floats, random: np.random.Generator) -> Floats:
    """Each of (N, S) beliefs after one of (Z, S) columns, which is drawn by its chance."""
    chances = (beliefs @ columns.T).cumsum(axis=1)
    drawn = (chances <= random.random((len(beliefs), 1)) * chances[:, -1:]).sum(axis=1)
    joint = beliefs * columns[drawn]
    after: Floats = joint / joint.sum(axis=1, keepdims=True)
    return after
