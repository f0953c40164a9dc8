"""What a solver hands back: alpha vectors, and how they were obtained."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from plant.arrays import Bools, Floats, Ints, frozen, require_room

_AT_ONCE = 1 << 18
"""Numbers held at once, so that a large fleet stays within the processor's cache."""
PADDING = -1
"""In the place of a state, where a block is narrower than the widest."""


@dataclass(frozen=True, eq=False)
class Stage:
    """A value function V(b) = max_k vectors[k] . b, with vectors (K, S) and their actions (K,)."""

    vectors: Floats
    actions: Ints

    @classmethod
    def at_end(cls, terminal: Floats) -> "Stage":
        """After the last decision, when each state is worth `terminal` (S,)."""
        return cls(terminal[None], np.zeros(1, np.int64))

    @property
    def corners(self) -> Floats:
        """(S,) the value of being sure of each state."""
        return np.asarray(self.vectors.max(axis=0))

    def after(self, predicted: Floats, branches: Floats) -> Floats:
        """(N,) the expected value of (N, S) beliefs once one of the (Z, S) branches is heard."""
        return _after(self.vectors, predicted, branches)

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

    def after(self, predicted: Floats, branches: Floats) -> Floats:
        """Were a belief to straddle blocks then, it is valued as if its block were shown too."""
        values = np.zeros(len(predicted))
        for block in self.spanned(np.asarray(predicted.any(axis=0))):
            states, _, rows = self.parts[block]
            inside, heard = predicted[:, states], branches[:, states]
            there, heard = np.flatnonzero(inside.any(axis=1)), heard[heard.any(axis=1)]
            values[there] += _after(rows, inside[there], heard)
        return values

    def spanned(self, states: Bools) -> Ints:
        """The blocks of the states that are marked among all (S,)."""
        return np.flatnonzero((states[self.members] & (self.members != PADDING)).any(axis=1))

    def best_at(self, belief: Floats) -> Floats:
        """Of the block that the belief gives most chance."""
        masses = np.where(self.members != PADDING, belief[self.members], 0).sum(axis=1)
        states, own, rows = self.parts[masses.argmax()]
        return np.asarray(self._whole(own[[(rows @ belief[states]).argmax()]])[0])

    def scaled(self, factor: float) -> "BlockStage":
        return replace(self, rows=frozen(self.rows * factor), elsewhere=self.elsewhere * factor)

    def _whole(self, numbers: Ints) -> Floats:
        vectors = np.full((len(numbers), len(self.corners)), self.elsewhere)
        members = self.members[self.blocks[numbers]]
        inside = members != PADDING
        vectors[np.nonzero(inside)[0], members[inside]] = self.rows[numbers][inside]
        return vectors


def _after(vectors: Floats, predicted: Floats, branches: Floats) -> Floats:
    values = np.zeros(len(predicted))
    step = max(1, _AT_ONCE // (max(len(branches), 1) * max(vectors.shape)))
    for low in range(0, len(predicted), step):
        joint = predicted[low : low + step, None, :] * branches
        best = (vectors @ joint.reshape(-1, joint.shape[2]).T).max(axis=0)
        values[low : low + step] = best.reshape(joint.shape[:2]).sum(axis=1)
    return values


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
