"""Ways of deciding what to do with a fleet, period after period, behind one interface."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from plant.arrays import Floats, Ints
from plant.belief import condition, update
from plant.leadtime import sum_of_powers
from plant.model import Model, pomdp_of
from plant.pomdp import Pomdp
from policies.alpha import TIE, Policy, best_actions
from policies.cells import CellAdvice

MemoryT = TypeVar("MemoryT")

CALM_TO_WITHDRAW = 5
"""An order is withdrawn once the evidence has been against it so many times in a row."""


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
        for action, transition in enumerate(self.source.moves):
            rows = record.done == action
            predicted[rows] = memory[rows] @ transition
        likelihood = self.source.observation[record.done, :, record.levels[:, 0]]
        return condition(predicted, likelihood).belief


def waiting_for_work(model: Model, discount: float, delay: int = 0) -> tuple[Floats, Floats]:
    """From calling for each action until it is done, after its lead time and a further `delay`:
    the (A, S) profit and the (A, S, S) state, both discounted."""
    earned, moved, pomdp = [], [], model.pomdp
    for action, lead in enumerate(model.leads):
        wait = (lead + delay) * (action != model.keep)
        running, reached = sum_of_powers(discount * pomdp.transition[model.keep], wait)
        profit = model.rewards.profit
        neglect = model.rewards.neglect[action]  # of choosing it for a machine that has failed
        earned.append(running @ profit[model.keep] + reached @ profit[action] - neglect)
        moved.append(discount * reached @ pomdp.transition[action])
    return np.array(earned), np.array(moved)


def follow(policy: Policy) -> BeliefRule:
    """The policy's own advice."""
    remembered = CellAdvice(policy.action_values, len(policy.pomdp.states))
    usual, margins = _sure_margins(policy)

    def choose(beliefs: Floats, periods_left: int | None) -> Ints:
        if policy.horizon is not None:
            return best_actions(policy.action_values(beliefs, periods_left))
        if remembered.has_cells:
            return remembered(beliefs)
        advice, unsure = np.full(len(beliefs), usual), (beliefs @ margins.T <= 0).any(axis=1)
        if unsure.any():
            advice[unsure] = remembered(beliefs[unsure])
        return advice

    return BeliefRule("follows the solved policy", policy.source, choose)


def _sure_margins(policy: Policy) -> tuple[int, Floats]:
    """The advice at the start, and for each other action the (S,) least by which that is better.

    It earns at least what one vector promises, and no action more than if the state then showed.
    """
    pomdp, size = policy.ordering.priced(), len(policy.pomdp.states)
    stage = policy.over_ordering(policy.stage(-1))
    usual = int(policy.action_values(policy.pomdp.start[None]).argmax())
    least, most = (
        pomdp.reward + pomdp.discount * pomdp.moves.ahead(future)
        for future in (stage.best_at(pomdp.start), stage.corners)
    )
    margins = least[usual] - np.delete(most, usual, axis=0) - 10 * TIE * np.abs(most.max(0)).max()
    return usual, margins[:, :size]
