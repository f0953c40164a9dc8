"""Recorded lives replayed through the agent's own belief code, and the account of the outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbsm.features.backtest.rules import NEVER, Tariff
from learning.lives import Life
from plant.arrays import Bools, Floats, Ints
from plant.belief import advance
from plant.model import KEEP, REPLACE, Model
from plant.monitors import Memory
from policies.alpha import Policy, barred_by_trips, best_actions

RESAMPLES = 2000
CONFIDENCE = 0.95
FORESIGHT = "perfect_foresight"
POMDP = "pomdp"

Interval = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Replay:
    """A life's (T, S) beliefs after each period, the first monitor's (T,) values and its trips."""

    belief: Floats
    monitor: Floats
    tripped: Bools


@dataclass(frozen=True)
class Score:
    """One policy over all held-out lives. Intervals come from resampling whole machines.

    cost_rate       the total cost over the total periods run
    excess_percent  how far that is above perfect foresight
    life_given_up_percent  the share of the periods that perfect foresight runs, and it does not
    pomdp_saving_percent   how much less the POMDP policy costs than this one
    """

    cost_rate: float
    cost_rate_interval: Interval
    excess_percent: float
    excess_interval: Interval
    failures: int
    replacements: int
    life_given_up_percent: float
    pomdp_saving_percent: float
    pomdp_saving_interval: Interval


def replay(model: Model, lives: Sequence[Life], sensors: Sequence[str]) -> list[Replay]:
    """Follow whole lives, side by side, as the agent would. `sensors` names their columns."""
    columns = {sensor.name: sensors.index(sensor.name) for sensor in model.instruments.sensors}
    feeds = [life.periods(columns) for life in lives]
    identity, first = np.eye(len(model.states)), model.instruments.monitors[0].name
    starts = {"new": identity[0], "unknown": model.initial_belief, "failed": identity[-1]}
    belief = np.array([starts[life.origin] for life in lives])
    memory: list[Memory] = [{} for _ in lives]
    replays = [
        Replay(np.empty((n, len(identity))), np.empty(n), np.empty(n, np.bool_))
        for n in map(len, lives)
    ]
    for period in range(max(map(len, lives))):
        alive = [n for n, life in enumerate(lives) if period < len(life)]
        periods = [next(feeds[n]) for n in alive]
        for row, known in enumerate(periods):
            if known.done not in model.action_names:  # a repair too rare to have been learnt
                mends = period == 0 and lives[alive[row]].origin == "failed"
                periods[row] = replace(known, done=REPLACE if mends else KEEP)
        outcome = advance(model, belief[alive], [memory[n] for n in alive], periods)
        belief[alive] = outcome.belief
        for row, n in enumerate(alive):
            memory[n], measured = outcome.memory[row], outcome.measured[row].get(first)
            replays[n].belief[period] = outcome.belief[row]
            replays[n].tripped[period] = bool(outcome.tripped[row])
            replays[n].monitor[period] = np.nan if measured is None else measured.value
    return replays


def first_replacement(policy: Policy, life: Replay) -> int:
    """The number of periods after which the policy first advises replace, or NEVER."""
    barred = barred_by_trips(policy.model, life.tripped)
    advised = best_actions(policy.action_values(life.belief), barred) == policy.model.action_index(
        REPLACE
    )
    return int(advised.argmax()) + 1 if advised.any() else NEVER


def score(
    lives: Sequence[Life], tariff: Tariff, stops: Mapping[str, Ints], seed: int
) -> dict[str, Score]:
    """Score each policy's stops; POMDP and FORESIGHT are among them. All share the resamples."""
    _, machine = np.unique([life.machine for life in lives], return_inverse=True)
    count = int(machine.max()) + 1
    draws = np.random.default_rng(seed).multinomial(count, np.full(count, 1 / count), RESAMPLES)
    weights = np.vstack([np.ones(count), draws])  # the first row is the history as it is
    settled = {name: tariff.settle(stop) for name, stop in stops.items()}
    rates = {
        name: (weights @ np.bincount(machine, cost)) / (weights @ np.bincount(machine, periods))
        for name, (cost, periods) in settled.items()
    }
    scores = {}
    for name, rate in rates.items():
        early = tariff.in_time(stops[name])
        with np.errstate(all="ignore"):  # a resample may hold no machine that cost anything
            excess = 100 * (rate / rates[FORESIGHT] - 1)
            saving = 100 * (1 - rates[POMDP] / rate)
        given_up = 100 * (1 - settled[name][1].sum() / settled[FORESIGHT][1].sum())
        scores[name] = Score(
            cost_rate=float(rate[0]),
            cost_rate_interval=_interval(rate),
            excess_percent=float(excess[0]),
            excess_interval=_interval(excess),
            failures=int(np.count_nonzero(tariff.doomed & ~early)),
            replacements=int(early.sum()),
            life_given_up_percent=max(float(given_up), 0.0),
            pomdp_saving_percent=float(saving[0]),
            pomdp_saving_interval=_interval(saving),
        )
    return scores


def _interval(values: Floats) -> Interval:
    resampled = values[1:][np.isfinite(values[1:])]
    low, high = np.quantile(resampled, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])
    return float(low), float(high)
