"""A policy: a model, its solution, and the advice that follows from them."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from plant.arrays import Bools, Floats, Ints
from plant.errors import InputError
from plant.model import Model, ordering_of, padded, pomdp_of
from plant.pomdp import Pomdp
from plant.transitions import discounted_sum, entries_of
from policies.lookahead import Lookahead
from policies.solution import AnyStage, BlockStage, Solution, Stage

_PIECE = 1 << 16
TIE = 1e-10
"""Values this close, relative to the best, are equal; the action listed first then wins."""


@dataclass(frozen=True, eq=False)
class Policy:
    """`source` is what was solved, with the discount that was used."""

    source: Model | Pomdp
    solution: Solution
    _lookaheads: dict[int, Lookahead] = field(default_factory=dict, init=False, repr=False)

    @property
    def pomdp(self) -> Pomdp:
        return pomdp_of(self.source)

    @property
    def ordering(self) -> Pomdp:
        """The POMDP that was solved, in which work waits for its lead time."""
        return ordering_of(self.source)

    @property
    def model(self) -> Model:
        """The plant's model, which a policy for a bare POMDP lacks."""
        if isinstance(self.source, Pomdp):
            raise InputError(
                "this policy was solved from a .pomdp file, which has no monitors or period; "
                "solve a model file instead"
            )
        return self.source

    @property
    def horizon(self) -> int | None:
        return self.solution.horizon

    @cached_property
    def id(self) -> str:
        """A fingerprint of all that the advice depends on."""
        digest = hashlib.sha256()
        if isinstance(self.source, Model):
            document = self.source.document()
            names: object = [document, key_order(document)]
            arrays: list[Floats | Ints | Bools | None] = [self.source.merged]
        else:
            pomdp = self.source
            names = [pomdp.states, pomdp.actions, pomdp.discount, pomdp.costs]
            arrays = (
                [*entries_of(pomdp.moves.rows)] if pomdp.moves.is_sparse else [pomdp.transition]
            )
            arrays += [pomdp.observation, pomdp.reward, pomdp.start, pomdp.terminal, pomdp.barred]
        digest.update(json.dumps([names, self.horizon], sort_keys=True).encode())
        for array in (array for array in arrays if array is not None):
            _feed(digest.update, array)
        for stage in self.solution.stages:
            digest.update(b"stage")
            if isinstance(stage, BlockStage):
                _feed(digest.update, np.column_stack([stage.actions, stage.blocks, stage.rows]))
                _feed(digest.update, np.append(stage.members, stage.elsewhere))
            else:
                _feed(digest.update, np.column_stack([stage.actions, stage.vectors]))
        return digest.hexdigest()[:16]

    def as_solved(self) -> "Policy":
        """The same policy for the bare POMDP that was solved, as another solver would have it."""
        stages = tuple(map(self.over_ordering, self.solution.stages))
        return Policy(self.ordering, replace(self.solution, stages=stages))

    def over_ordering(self, stage: AnyStage) -> AnyStage:
        """The stage, over all the states of the POMDP that was solved."""
        if self.ordering is self.pomdp:
            return stage
        return Stage(padded(stage.vectors, self.ordering), stage.actions)

    def action_values(self, beliefs: Floats, periods_left: int | None = None) -> Floats:
        """(N, S) beliefs to (N, A): the expected profit of each action, then of the policy.

        An action that is not allowed at a belief has the value -inf.
        `periods_left` counts this decision. It matters only with a finite horizon, is held
        between 1 and that horizon, and defaults to all of it.
        """
        left = self._left(periods_left)
        if left not in self._lookaheads:
            self._lookaheads[left] = Lookahead(self.ordering, self.future(left))
        return self._lookaheads[left].values(padded(beliefs, self.ordering))

    def future(self, periods_left: int | None) -> AnyStage:
        """What a decision looks ahead to, over the states of the POMDP that was solved."""
        index = 0 if self.horizon is None else self._left(periods_left) - 2
        return self.over_ordering(self.stage(index) if index >= 0 else Stage.at_end(self.terminal))

    def _left(self, periods_left: int | None) -> int:
        longest = self.horizon or 1
        return longest if periods_left is None else min(max(periods_left, 1), longest)

    @property
    def terminal(self) -> Floats:
        """(S,) what each state is worth after the last period. Without a horizon there is none."""
        worth = self.pomdp.terminal if self.horizon is not None else None
        return np.zeros(len(self.pomdp.states)) if worth is None else worth

    def stage(self, index: int) -> AnyStage:
        """A stage of the solution, with a plan that keeps to the limits on actions at any belief.

        A solver's own plans may all be barred at some belief that it never met. The one that is
        added, last, does for ever an action that is never barred.
        """
        stage = self.solution.stages[index]
        if self.ordering.barred is None:
            return stage
        free, values = self._unbarred
        vector = values[index]
        vectors = np.vstack([stage.vectors, vector[: stage.vectors.shape[1]]])
        return Stage(vectors, np.append(stage.actions, free))

    @cached_property
    def _unbarred(self) -> tuple[int, list[Floats]]:
        """An action that is never barred, and for each stage the worth of doing nothing else."""
        pomdp, source = self.ordering, self.source
        assert pomdp.barred is not None
        free = source.keep if isinstance(source, Model) else int(pomdp.barred.any(1).argmin())
        moves, reward = pomdp.moves[free], pomdp.reward[free]
        if self.horizon is None:
            return free, [discounted_sum(moves, pomdp.discount, reward)]
        values = [self.terminal]
        for _ in range(self.horizon):
            values.append(reward + pomdp.discount * (moves @ values[-1]))
        return free, values[1:]


def _feed(update: Callable[[bytes], None], array: Floats | Ints | Bools) -> None:
    """An array's bytes without negative zeros, in pieces so that it is never copied whole."""
    numbers = array.ravel()
    for low in range(0, len(numbers), _PIECE):
        update((numbers[low : low + _PIECE] + 0.0).astype("<f8").tobytes())


def barred_by_trips(model: Model, tripped: Bools) -> Bools:
    """(N, A): a machine past a trip limit is never told to keep running, if it has any choice."""
    keeps = np.arange(len(model.actions)) == model.keep
    barred: Bools = tripped[:, None] & keeps & (len(model.actions) > 1)
    return barred


def key_order(document: Mapping[str, Any]) -> dict[str, list[str]]:
    """The names in a model's tables whose order matters, since JSON tools may sort them."""
    return {key: list(document.get(key, ())) for key in ("actions", "monitors", "conditions")}


def best_actions(values: Floats, barred: Bools | None = None) -> Ints:
    """(N, A) action values to the (N,) actions advised.

    Those that are `barred` (N, A) are passed over, unless no other is allowed.
    """
    if barred is not None:
        others = np.where(barred, -np.inf, values)
        values = np.where(np.isfinite(others).any(axis=1, keepdims=True), others, values)
    most = values.max(axis=1, keepdims=True)
    best: Ints = np.argmax(values >= most - TIE * np.abs(most), axis=1)
    return best
