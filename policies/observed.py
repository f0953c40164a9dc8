"""The best that can be done when the state is always known: a Markov decision process."""

from dataclasses import dataclass

import numpy as np

from plant.arrays import Floats, Ints
from plant.pomdp import Pomdp
from plant.transitions import discounted_sum
from policies.alpha import TIE, best_actions
from policies.rules import Record


@dataclass(frozen=True, eq=False)
class StateValues:
    """`tables[k]` is (S, A): each action's value with k + 1 decisions left, or else for ever.

    It is -inf where the action is barred.
    """

    tables: list[Floats]

    def at(self, periods_left: int | None) -> Floats:
        return self.tables[-1 if periods_left is None else min(periods_left, len(self.tables)) - 1]

    def best(self, periods_left: int | None) -> Ints:
        """(S,) the best action in each state."""
        return best_actions(self.at(periods_left))


def solve_observed(pomdp: Pomdp, horizon: int | None) -> StateValues:
    """Backward induction for a finite horizon, and policy iteration for an infinite one."""

    reward = pomdp.reward if pomdp.barred is None else np.where(pomdp.barred, -np.inf, pomdp.reward)

    def backup(values: Floats) -> Floats:
        table: Floats = (reward + pomdp.discount * pomdp.moves.ahead(values)).T
        return table

    tables = [reward.T if horizon is None or pomdp.terminal is None else backup(pomdp.terminal)]
    if horizon is not None:
        while len(tables) < horizon:
            tables.append(backup(tables[-1].max(axis=1)))
        return StateValues(tables)
    states, actions = np.arange(len(pomdp.states)), tables[0].argmax(axis=1)
    while True:
        moves = pomdp.moves.under(actions)
        table = backup(discounted_sum(moves, pomdp.discount, pomdp.reward[actions, states]))
        better = table.max(axis=1) > table[states, actions] + TIE * np.abs(table.max(axis=1)).max()
        if not better.any():
            return StateValues([table])
        actions = np.where(better, table.argmax(axis=1), actions)


@dataclass(frozen=True, eq=False)
class Ceiling:
    """Sees the true state, which no real rule can."""

    values: StateValues
    description: str = "sees the true state, and the crew acts at once; nothing can earn more"

    def begin(self, states: Ints) -> Ints:
        return states

    def advise(self, memory: Ints, periods_left: int | None) -> Ints:
        return self.values.best(periods_left).take(memory)

    def learn(self, memory: Ints, record: Record) -> Ints:
        return record.states
