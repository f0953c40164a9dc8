"""Invented histories with a known truth behind them, simulated without the product's simulators."""

import csv
from datetime import date, timedelta

import numpy as np

from learning.history import History, Series
from learning.lives import Cutting, cut
from plant.belief import Period, advance
from plant.formats.times import DAY
from policies.alpha import best_actions

FIRST_DAY = date(2024, 1, 1)
COSTS = {"replace": 1.0, "failure": 10.0}


def write_rows(path, rows):
    with path.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
    return path


def fan_life(random, mean=80):
    """(T, 3) vibration, temperature and an unrelated pressure, up to the day of failure."""
    days = int(random.gamma(6, mean / 7)) + mean // 7
    wear = np.exp((np.arange(1, days + 1) - days) / (0.1 * mean))
    vibration = random.lognormal(0.8, 0.15) * np.exp(1.1 * wear + random.normal(0, 0.07, days))
    temperature = random.normal(55, 2) + 14 * wear + random.normal(0, 1.5, days)
    return np.column_stack([vibration, temperature, random.normal(3, 0.1, days)]).round(2)


def history_of(tables, sensors=("vibration", "temperature", "pressure")):
    """One machine for each (T, sensors) table, with a row a day."""
    machines = [
        Series(f"m{n}", np.arange(len(rows)) * DAY, np.array(rows), np.full(len(rows), np.nan))
        for n, rows in enumerate(tables)
    ]
    return History("fans.csv", tuple(sensors), ("",) * len(sensors), "date", tuple(machines))


def failed_fans(count, seed=0, mean=80):
    random = np.random.default_rng(seed)
    tables = [fan_life(random, mean) for _ in range(count)]
    return cut(history_of(tables), cutting=Cutting(ends="failure"))


def write_fan_plant(readings, log, machines=8, days=365, seed=0):
    """Fans met in mid-life. Each runs to failure or to 110 days, and is replaced the next day."""
    random = np.random.default_rng(seed)
    rows = [("machine", "date", "vibration (mm/s)", "temperature (degC)", "pressure (bar)")]
    events = [("machine", "date", "action")]
    for name in (f"fan-{number + 1}" for number in range(machines)):
        day = -int(random.integers(30))
        while day < days:
            life = fan_life(random)
            for offset, values in enumerate(life[:110].tolist()):
                if 0 <= day + offset < days:
                    rows.append((name, FIRST_DAY + timedelta(day + offset), *values))
            day += min(len(life), 110)
            if 0 < day < days:
                events += [(name, FIRST_DAY + timedelta(day - 1), "failure")] * (len(life) <= 110)
                events.append((name, FIRST_DAY + timedelta(day), "replace"))
            day += 1
    return write_rows(readings, rows), write_rows(log, events)


class World:
    """Machines that follow a model. A reading is uniform between its level's thresholds."""

    def __init__(self, model, machines, seed):
        self.model, self._random = model, np.random.default_rng(seed)
        self.state = self._draw(np.tile(model.initial_belief, (machines, 1)))

    def _draw(self, rows):
        below = rows.cumsum(axis=1)[:, :-1] < self._random.random((len(rows), 1))
        return below.sum(axis=1)

    def step(self, done):
        """Each machine's profit and its Period, for (N,) action indices."""
        model, readings = self.model, {}
        profit = model.rewards.profit[done, self.state]
        self.state = self._draw(model.pomdp.transition[done, self.state])
        for monitor, factor in zip(
            model.instruments.monitors, model.instruments.factors, strict=True
        ):
            level, inner = self._draw(factor.table[self.state]), monitor.thresholds
            edges = np.array([0.7 * inner[0], *inner, 1.3 * inner[-1]])
            share = self._random.uniform(0.001, 0.999, len(level))
            readings[monitor.name] = (
                (edges[level] + share * np.diff(edges)[level]).round(4).tolist()
            )
        periods = []
        for n, action in enumerate(model.actions[index] for index in done):
            state = model.states[self.state[n]] if action.reveals_state else None
            heard = {} if state else {name: [values[n]] for name, values in readings.items()}
            periods.append(Period(heard, action.name, state))
        return profit, periods


def write_maintained_plant(model, readings, log, machines=60, days=250, seed=0):
    """A crew that picks among the four actions by chance, and more often after a high reading."""
    world, random = World(model, machines, seed), np.random.default_rng(seed + 1)
    monitors = model.instruments.monitors
    rows, events = [("machine", "date", *(m.name for m in monitors))], []
    alarmed = np.zeros(machines, dtype=bool)
    for day in (FIRST_DAY + timedelta(offset) for offset in range(days)):
        acts = random.random(machines) < np.where(alarmed, 0.4, 0.08)
        _, periods = world.step(acts * random.integers(1, 4, machines))
        for n, period in enumerate(periods):
            values = [period.readings.get(monitor.name, [""])[0] for monitor in monitors]
            alarmed[n] = values[0] != "" and values[0] >= monitors[0].thresholds[-1]
            rows.append((f"m{n}", day, *values))
            if period.done != "keep":
                events.append((f"m{n}", day, period.done, period.state))
    header = ("machine", "date", "action", "state")
    return write_rows(readings, rows), write_rows(log, [header, *events])


def earnings(truth, policy, machines=300, periods=100, seed=7):
    """(machines,) a policy's discounted profit in the true world, whatever its own model says."""
    world, model = World(truth, machines, seed), policy.model
    belief, memory = np.tile(model.initial_belief, (machines, 1)), [{}] * machines
    total = np.zeros(machines)
    for period in range(periods):
        profit, seen = world.step(best_actions(policy.action_values(belief)))
        total += truth.discount**period * profit
        outcome = advance(model, belief, memory, seen)
        belief, memory = outcome.belief, outcome.memory
    return total


def economics_only(model):
    """A model's document with its costs as they are, and wrong guesses for all that is learnt."""
    document, size = model.document(), len(model.states)
    for name, action in document["actions"].items():
        if "transition" in action:
            guess = np.triu(np.ones((size, size))) if name == "keep" else np.ones((size, size))
            action["transition"] = (guess / guess.sum(axis=1, keepdims=True)).tolist()
    for monitor in document["monitors"].values():
        monitor["thresholds"] = [0.75 * monitor["thresholds"][0]]
        monitor["likelihood"] = [[0.5, 0.5]] * size
    return document
