"""A policy: a model, its solution, and the advice that follows from them."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from plant.arrays import Bools, Floats, Ints
from plant.errors import InputError
from plant.model import Model, ordering_of, padded, pomdp_of
from plant.pomdp import Pomdp
from policies.lookahead import Lookahead
from policies.solution import Solution

TIE = 1e-10
"""Values this close, relative to their size, are equal; the action listed first then wins."""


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
            arrays = []
        else:
            pomdp = self.source
            names = [pomdp.states, pomdp.actions, pomdp.discount, pomdp.costs]
            arrays = [pomdp.transition, pomdp.observation, pomdp.reward, pomdp.start]
        digest.update(json.dumps([names, self.horizon], sort_keys=True).encode())
        for array in arrays:
            digest.update((array + 0.0).astype("<f8").tobytes())
        for stage in self.solution.stages:
            table = np.column_stack([stage.actions, stage.vectors]) + 0.0  # no negative zeros
            digest.update(b"stage" + table.astype("<f8").tobytes())
        return digest.hexdigest()[:16]

    def as_solved(self) -> "Policy":
        """The same policy for the bare POMDP that was solved, as another solver would have it."""
        ordering = self.ordering
        stages = tuple(
            replace(s, vectors=padded(s.vectors, ordering)) for s in self.solution.stages
        )
        return Policy(ordering, replace(self.solution, stages=stages))

    def action_values(self, beliefs: Floats, periods_left: int | None = None) -> Floats:
        """(N, S) beliefs to (N, A): the expected profit of each action, then of the policy.

        `periods_left` counts this decision. It matters only with a finite horizon, is held
        between 1 and that horizon, and defaults to all of it.
        """
        stage = 0
        if self.horizon is not None:
            left = self.horizon if periods_left is None else min(max(periods_left, 1), self.horizon)
            stage = left - 2
        if stage not in self._lookaheads:
            nothing = np.zeros((1, len(self.pomdp.states)))
            future = self.solution.stages[stage].vectors if stage >= 0 else nothing
            self._lookaheads[stage] = Lookahead(self.ordering, padded(future, self.ordering))
        return self._lookaheads[stage].values(padded(beliefs, self.ordering))


def barred_by_trips(model: Model, tripped: Bools) -> Bools:
    """(N, A): a machine past a trip limit is never told to keep running, if it has any choice."""
    keeps = np.arange(len(model.actions)) == model.keep
    barred: Bools = tripped[:, None] & keeps & (len(model.actions) > 1)
    return barred


def key_order(document: Mapping[str, Any]) -> dict[str, list[str]]:
    """The names in a model's tables whose order matters, since JSON tools may sort them."""
    return {key: list(document.get(key, ())) for key in ("actions", "monitors", "conditions")}


def best_actions(values: Floats, barred: Bools | None = None) -> Ints:
    """(N, A) action values to the (N,) actions advised, of those that are not `barred` (N, A)."""
    slack = TIE * np.abs(values).max(axis=1, keepdims=True)
    if barred is not None:
        values = np.where(barred, -np.inf, values)
    best: Ints = np.argmax(values >= values.max(axis=1, keepdims=True) - slack, axis=1)
    return best
