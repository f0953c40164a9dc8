"""Recorded lives replayed through the agent's own belief code, and the account of the outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbsm.features.backtest.tariff import NEVER, Tariff
from learning.lives import Life
from plant.arrays import Bools, Floats, Ints
from plant.belief import advance
from plant.model import KEEP, REPLACE, Model
from plant.monitors import Memory
from policies.alpha import Policy, barred_by_trips, best_actions

RESAMPLES = 2000
CONFIDENCE = 0.95
FORESIGHT = "perfect_foresight"
POMDP, BASE = "pomdp", "base"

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

    With several deals of the machines into folds, each figure is their mean.

    cost_rate       the total cost over the total periods run
    excess_percent  how far that is above perfect foresight
    life_given_up_percent  the share of the periods that perfect foresight runs, and it does not
    pomdp_saving_percent   how much less the POMDP policy costs than this one
    """

    cost_rate: float
    cost_rate_interval: Interval
    excess_percent: float
    excess_interval: Interval
    failures: float
    replacements: float
    life_given_up_percent: float
    pomdp_saving_percent: float
    pomdp_saving_interval: Interval
    excess_by_deal: tuple[float, ...] = ()


def replay(model: Model, lives: Sequence[Life], sensors: Sequence[str]) -> list[Replay]:
    """Follow whole lives, side by side, as the agent would. `sensors` names their columns."""
    known, wanted = [name.casefold() for name in sensors], model.instruments.sensors
    columns = {s.name: known.index(s.name.casefold()) for s in wanted if s.name.casefold() in known}
    feeds = [life.periods(columns) for life in lives]
    identity = np.eye(len(model.states))
    first = next((monitor.name for monitor in model.instruments.monitors), "")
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
        for row, told in enumerate(periods):
            if told.done not in model.action_names:  # a repair too rare to have been learnt
                mends = period == 0 and lives[alive[row]].origin == "failed"
                periods[row] = replace(told, done=REPLACE if mends else KEEP)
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
    """Score each policy's (deals, lives) stops; POMDP and FORESIGHT are among them.

    All share the resamples.
    """
    _, machine = np.unique([life.machine for life in lives], return_inverse=True)
    count = int(machine.max()) + 1
    draws = np.random.default_rng(seed).multinomial(count, np.full(count, 1 / count), RESAMPLES)
    weights = np.vstack([np.ones(count), draws])  # the first row is the history as it is

    def totals(by_life: Floats | Ints) -> Floats:
        return np.array([weights @ np.bincount(machine, deal) for deal in by_life])

    settled = {name: tariff.settle(stop) for name, stop in stops.items()}
    by_deal = {name: totals(cost) / totals(periods) for name, (cost, periods) in settled.items()}
    rates = {name: each.mean(axis=0) for name, each in by_deal.items()}
    scores = {}
    for name, rate in rates.items():
        early = tariff.in_time(stops[name])
        with np.errstate(all="ignore"):  # a resample may hold no machine that cost anything
            excess = 100 * (rate / rates[FORESIGHT] - 1)
            saving = 100 * (1 - rates[POMDP] / rate)
        given_up = 100 * (1 - tariff.ran(stops[name]).sum() / tariff.ran(stops[FORESIGHT]).sum())
        scores[name] = Score(
            cost_rate=float(rate[0]),
            cost_rate_interval=_interval(rate),
            excess_percent=float(excess[0]),
            excess_interval=_interval(excess),
            failures=_mean_count(tariff.failing & ~early),
            replacements=_mean_count(early),
            life_given_up_percent=max(float(given_up), 0.0),
            pomdp_saving_percent=float(saving[0]),
            pomdp_saving_interval=_interval(saving),
            excess_by_deal=tuple((100 * (by_deal[name][:, 0] / rates[FORESIGHT][0] - 1)).tolist()),
        )
    return scores


def _mean_count(marks: Bools) -> float:
    """Of (deals, lives). It is an int wherever it is whole, as it always is for one deal."""
    whole, rest = divmod(int(marks.sum()), len(marks))
    return whole + rest / len(marks) if rest else whole


def _interval(values: Floats) -> Interval:
    resampled = values[1:][np.isfinite(values[1:])]
    low, high = np.quantile(resampled, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])
    return float(low), float(high)
