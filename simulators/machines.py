"""Machines with hidden states. Every simulation, offline or live, takes its periods from here.

1. The crew acts on the advice, or does not. Work with a lead time is ordered, and done after it.
   Work that finds the machine in a state in which it is barred is left undone.
2. The period earns the profit of the action done, in the state that the machine started it in.
3. The state moves by that action.
4. The monitors read the new state. A crew that opens the machine sees it, and a failure shows.
"""

from functools import reduce
from typing import Protocol

import numpy as np

from plant.arrays import Floats, Ints
from plant.belief import UNSEEN
from plant.model import Model
from plant.monitors import SILENT
from plant.pomdp import Pomdp
from plant.transitions import Transitions
from policies.rules import Record
from simulators.draws import Categorical, Draws, Purpose, SparseCategorical
from simulators.gauges import gauges_for
from simulators.scenario import Scenario


class Fleet(Protocol):
    states: Ints

    def step(self, advice: Ints) -> Record:
        """Run one period under the (N,) actions advised."""


class _HiddenStates:
    def __init__(self, start: Floats, moves: Transitions, draws: Draws) -> None:
        self.period = 0
        self.states = Categorical(start[None]).draw(
            np.zeros(draws.count, dtype=np.int64), draws.uniform(0, Purpose.START)
        )
        self._draws = draws
        self._size = len(start)
        rows = moves.rows
        self._wear = Categorical(rows) if isinstance(rows, np.ndarray) else SparseCategorical(rows)

    def _uniform(self, purpose: Purpose, index: int = 0) -> Floats:
        return self._draws.uniform(self.period, purpose, index)

    def _move(self, done: Ints) -> None:
        self.states = self._wear.draw(done * self._size + self.states, self._uniform(Purpose.WEAR))


class Machines(_HiddenStates):
    """`model` is the true one, with the scenario's wear in it.

    With `gauged`, `values` holds each monitor's value in the last period: (N, monitors), or NaN.
    With `at_once`, lead times are not waited for.
    """

    def __init__(
        self,
        model: Model,
        scenario: Scenario,
        draws: Draws,
        gauged: bool = False,
        at_once: bool = False,
    ) -> None:
        super().__init__(model.initial_belief, model.pomdp.moves, draws)
        instruments = model.instruments
        self.gauges = gauges_for(instruments)
        self.values = np.full((draws.count, len(self.gauges)), np.nan)
        self._model, self._scenario, self._gauged = model, scenario, gauged
        self._drift = scenario.drift_rates(model)
        listed = [instruments.combinations(batch) for batch in instruments.batches()]
        self._batches = [(each, Categorical(instruments.likelihood(each).T)) for each in listed]
        self._barred = model.barred.ravel() if model.barred.any() else None
        self._waited = np.zeros(draws.count, dtype=np.int64)
        self._leads = None if at_once or not any(model.leads) else np.array(model.leads)
        self._ordered, self._due = (
            np.full(draws.count, model.keep),
            np.zeros(draws.count, dtype=np.int64),
        )
        self._unread = np.array([not model.reads_during(name) for name in model.action_names])
        # By action and new state: what is seen, and whether the monitors have anything to read.
        states = np.arange(len(model.states))
        opened = np.array([[action.reveals_state] for action in model.actions])
        stopped = np.array([[not action.produces] for action in model.actions])
        failed = states == model.failure
        self._seen = np.where(opened | failed, states, UNSEEN).ravel()
        self._down = ((opened & stopped) | failed).ravel()

    def step(self, advice: Ints) -> Record:
        done, keep = self._after_lead_time(self._crew(advice)), self._model.keep
        if self._barred is not None:
            done = np.where(self._barred.take(done * self._size + self.states), keep, done)
        self._move(done)
        outcome = done * self._size + self.states
        levels = self._read()
        self._disturb(levels)
        levels[np.flatnonzero(self._down.take(outcome))] = SILENT
        if self._gauged:
            self.values[levels == SILENT] = np.nan
        if (instruments := self._model.instruments).averages:
            speaks = self._uniform(Purpose.WINDOW) * instruments.window < 1
            levels[~speaks | self._unread[done]] = SILENT
        self.period += 1
        return Record(done, levels, self._seen.take(outcome), self.states)

    def _read(self) -> Ints:
        """(N, monitors) every real monitor's level. Each is silent in all batches but its own."""
        drawn = (
            listed.take(chances.draw(self.states, self._uniform(Purpose.LEVEL, index)), axis=0)
            for index, (listed, chances) in enumerate(self._batches)
        )
        return reduce(np.maximum, drawn)

    def _crew(self, advice: Ints) -> Ints:
        scenario, keep = self._scenario, self._model.keep
        done = advice
        if scenario.crew_delay:
            self._waited = np.where(advice == keep, 0, self._waited + 1)
            done = np.where(self._waited > scenario.crew_delay, done, keep)
        if scenario.crew_ignores:
            done = np.where(self._uniform(Purpose.CREW) < scenario.crew_ignores, keep, done)
        if scenario.crew_delay:
            self._waited[done != keep] = 0
        return done

    def _after_lead_time(self, wanted: Ints) -> Ints:
        """An order stands until it is done. A failed machine gets no work that cannot mend it."""
        model = self._model
        if self._leads is None:
            return wanted
        new = self._ordered == model.keep
        self._ordered = np.where(new, wanted, self._ordered)
        self._due = np.where(new, self.period + self._leads[wanted], self._due)
        done = np.where(self._due <= self.period, self._ordered, model.keep)
        self._ordered[self._due <= self.period] = model.keep
        if (failure := model.failure) is not None:
            in_vain = model.pomdp.transition[done, failure, failure] == 1
            done[in_vain & (self.states == failure) & ~new] = model.keep
        return done

    def _disturb(self, levels: Ints) -> None:
        """Apply drift and dropouts in place."""
        for index, (gauge, rate) in enumerate(zip(self.gauges, self._drift, strict=True)):
            if self._gauged or rate:
                uniform = self._uniform(Purpose.VALUE, index)
                self.values[:, index] = gauge.values(levels[:, index], uniform, rate * self.period)
                levels[:, index] = gauge.levels(self.values[:, index])
            # A machine's first period is by definition one in which it was heard.
            if self._scenario.dropout and self.period:
                lost = self._uniform(Purpose.DROPOUT, index) < self._scenario.dropout
                levels[lost, index] = SILENT


class Episodes(_HiddenStates):
    """Runs of a bare POMDP. Its observation stands as the level of a single monitor."""

    def __init__(self, pomdp: Pomdp, draws: Draws) -> None:
        super().__init__(pomdp.start, pomdp.moves, draws)
        self._observe = Categorical(pomdp.observation.reshape(-1, len(pomdp.observations)))

    def step(self, advice: Ints) -> Record:
        self._move(advice)
        drawn = self._observe.draw(advice * self._size + self.states, self._uniform(Purpose.LEVEL))
        self.period += 1
        return Record(advice, drawn[:, None], np.full(len(advice), UNSEEN), self.states)
