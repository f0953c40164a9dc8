"""What a solver hands back: alpha vectors, and how they were obtained."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from plant.arrays import Floats, Ints, frozen, require_room

PADDING = -1
"""In the place of a state, where a block is narrower than the widest."""


@dataclass(frozen=True, eq=False)
class Stage:
    """A value function V(b) = max_k vectors[k] . b, with vectors (K, S) and their actions (K,)."""

    vectors: Floats
    actions: Ints

    @property
    def corners(self) -> Floats:
        """(S,) the value of being sure of each state."""
        return np.asarray(self.vectors.max(axis=0))

    def values(self, beliefs: Floats) -> Floats:
        """(N, S) beliefs, which need not sum to 1, to their (N,) values."""
        return np.asarray((self.vectors @ beliefs.T).max(axis=0))

    def best_at(self, belief: Floats) -> Floats:
        """(S,) the vector that is best at a belief."""
        return np.asarray(self.vectors[(self.vectors @ belief).argmax()])

    def scaled(self, factor: float) -> "Stage":
        return Stage(frozen(self.vectors * factor), self.actions)


@dataclass(frozen=True, eq=False)
class BlockStage:
    """The same, where each vector is for one block of states and is `elsewhere` in all others.

    `members` (B, W) lists each block's states, and every state is in one. Vector k has the values
    rows[k] (W,) in those of block blocks[k]. Every block has a vector, and no value is below
    `elsewhere`.
    """

    rows: Floats
    actions: Ints
    blocks: Ints
    members: Ints
    elsewhere: float

    @cached_property
    def vectors(self) -> Floats:
        """(K, S). Raises InputError if that is too large to hold."""
        require_room(len(self.rows) * len(self.corners), "the policy's vectors")
        vectors = self._whole(np.arange(len(self.rows)))
        vectors.flags.writeable = False
        return vectors

    @cached_property
    def corners(self) -> Floats:
        corners = np.empty(self.members.max() + 1)
        for states, _, rows in self.parts:
            corners[states] = rows.max(axis=0)
        return corners

    @cached_property
    def parts(self) -> list[tuple[Ints, Ints, Floats]]:
        """For each block: its states, the numbers of its vectors, and their values there."""
        order = np.argsort(self.blocks, kind="stable")
        numbers = np.split(order, np.searchsorted(self.blocks[order], range(1, len(self.members))))
        sizes = np.count_nonzero(self.members != PADDING, axis=1)
        return [
            (states[:size], own, self.rows[own, :size])
            for states, own, size in zip(self.members, numbers, sizes, strict=True)
        ]

    def values(self, beliefs: Floats) -> Floats:
        return self._best(beliefs)[1]

    def best_at(self, belief: Floats) -> Floats:
        return np.asarray(self._whole(self._best(belief[None])[0])[0])

    def scaled(self, factor: float) -> "BlockStage":
        return replace(self, rows=frozen(self.rows * factor), elsewhere=self.elsewhere * factor)

    def _best(self, beliefs: Floats) -> tuple[Ints, Floats]:
        """Only the vectors of those blocks that a belief gives a chance can be best at it."""
        states = self.members[self.members != PADDING]
        firsts = np.append(0, np.count_nonzero(self.members[:-1] != PADDING, axis=1).cumsum())
        masses = np.add.reduceat(beliefs.take(states, axis=1), firsts, axis=1)
        total = masses.sum(axis=1)
        best, values = np.zeros(len(beliefs), np.int64), np.where(total > 0, -np.inf, 0)
        for block in np.flatnonzero(masses.any(axis=0)):
            (members, own, rows), there = self.parts[block], np.flatnonzero(masses[:, block])
            scores = beliefs[np.ix_(there, members)] @ rows.T
            worth = scores.max(axis=1) + self.elsewhere * (total[there] - masses[there, block])
            better = worth > values[there]
            values[there[better]] = worth[better]
            best[there[better]] = own[scores.argmax(axis=1)[better]]
        return best, values

    def _whole(self, numbers: Ints) -> Floats:
        vectors = np.full((len(numbers), len(self.corners)), self.elsewhere)
        members = self.members[self.blocks[numbers]]
        inside = members != PADDING
        vectors[np.nonzero(inside)[0], members[inside]] = self.rows[numbers][inside]
        return vectors


AnyStage = Stage | BlockStage


@dataclass(frozen=True)
class Provenance:
    """The bounds are on the optimum at `belief`, as rewards; None where nothing is proved."""

    solver: str
    belief: tuple[float, ...]
    value: float
    lower_bound: float | None
    upper_bound: float | None
    seconds: float
    stop_reason: str
    settings: dict[str, float | int | str | None] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Solution:
    """With a finite `horizon`, stages[k] is the value with k + 1 decisions left.

    With an infinite one, `horizon` is None and there is a single stage.
    """

    stages: tuple[AnyStage, ...]
    horizon: int | None
    provenance: Provenance

    def over(self, states: int) -> "Solution":
        """Without any further states, which were only a means of solving."""
        if states == len(self.provenance.belief):
            return self
        stages = tuple(Stage(frozen(s.vectors[:, :states]), s.actions) for s in self.stages)
        belief = self.provenance.belief[:states]
        return Solution(stages, self.horizon, replace(self.provenance, belief=belief))
