"""Ways of deciding what to do with a fleet, period after period, behind one interface."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from plant.arrays import Floats, Ints
from plant.belief import condition, update
from plant.model import Model, pomdp_of
from plant.pomdp import Pomdp
from policies.alpha import Policy, best_actions
from policies.cells import CellAdvice

MemoryT = TypeVar("MemoryT")


class Record(NamedTuple):
    """One period of N machines.

    done    (N,)           the action done
    levels  (N, monitors)  or SILENT
    seen    (N,)           the state that was seen at the end, or UNSEEN
    states  (N,)           the true state at the end, which only the ceiling may look at
    """

    done: Ints
    levels: Ints
    seen: Ints
    states: Ints


class Rule(Protocol[MemoryT]):
    """A rule keeps nothing about a fleet itself: that is in the memory that it hands back."""

    @property
    def description(self) -> str: ...

    def begin(self, states: Ints) -> MemoryT: ...

    def advise(self, memory: MemoryT, periods_left: int | None) -> Ints: ...

    def learn(self, memory: MemoryT, record: Record) -> MemoryT: ...


@dataclass(frozen=True, eq=False)
class BeliefRule:
    """Tracks (N, S) beliefs as the agent does, and leaves the choice to `choose`."""

    description: str
    source: Model | Pomdp
    choose: Callable[[Floats, int | None], Ints]

    def begin(self, states: Ints) -> Floats:
        pomdp = pomdp_of(self.source)
        return np.tile(pomdp.start, (len(states), 1))

    def advise(self, memory: Floats, periods_left: int | None) -> Ints:
        return self.choose(memory, periods_left)

    def learn(self, memory: Floats, record: Record) -> Floats:
        if isinstance(self.source, Model):
            return update(self.source, memory, record.done, record.levels, record.seen).belief
        predicted = np.empty_like(memory)
        for action, transition in enumerate(self.source.transition):
            rows = record.done == action
            predicted[rows] = memory[rows] @ transition
        likelihood = self.source.observation[record.done, :, record.levels[:, 0]]
        return condition(predicted, likelihood).belief


def follow(policy: Policy) -> BeliefRule:
    """The policy's own advice."""
    remembered = CellAdvice(policy.action_values, len(policy.pomdp.states))

    def choose(beliefs: Floats, periods_left: int | None) -> Ints:
        if policy.horizon is None:
            return remembered(beliefs)
        return best_actions(policy.action_values(beliefs, periods_left))

    return BeliefRule("follows the solved policy", policy.source, choose)
