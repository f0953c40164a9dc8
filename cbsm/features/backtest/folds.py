"""Each machine replayed under a policy, and simple rules, that were fitted without it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbsm.features.backtest.account import FORESIGHT, POMDP, Score, first_replacement, replay, score
from cbsm.features.backtest.rules import (
    NEVER,
    AgeRule,
    Tariff,
    ThresholdRule,
    best_age,
    best_threshold,
)
from cbsm.features.solve import solve
from learning.fit.calibration import Calibration, calibrate, horizon_for, outcomes
from learning.fit.screening import screen
from learning.fit.settings import Settings
from learning.lives import Life, Lives
from plant.arrays import Bools, Floats, Ints
from plant.errors import InputError
from plant.model import FAILURE, KEEP, REPLACE, Model
from plant.modelfile import parse_model
from policies.alpha import Policy
from policies.forecast import INTERVAL, life_quantiles

POLICIES = (POMDP, "threshold", "age", "run_to_failure", FORESIGHT)
GAP = 0.2
"""In replacements, of which a value counts about ten. The policy is far closer than its proof."""


@dataclass(frozen=True, eq=False)
class Fold:
    """What was fitted without the `held_out` machines, and the cost rate that the model expects."""

    held_out: tuple[str, ...]
    model: Model
    age: AgeRule
    threshold: ThresholdRule | None
    forecast: float


@dataclass(frozen=True, eq=False)
class Trace:
    """A held-out life of T periods, followed to its end whatever the policies did.

    stops      the periods after which each policy ordered its replacement, or NEVER
    monitor    (T,) the value of the model's first monitor
    remaining  (T, 3) the forecast of remaining life: its 5%, 50% and 95% points
    """

    life: Life
    fold: Fold
    stops: dict[str, int]
    monitor: Floats
    remaining: Floats

    def warning(self, policy: str) -> int | None:
        """The periods from the order to the failure: 0 without an order, None without a failure."""
        return max(len(self.life) - self.stops[policy], 0) if self.life.failed else None


@dataclass(frozen=True, eq=False)
class Validation:
    """`policies` has a score for each of POLICIES.

    lead                the periods from an order to its work
    forecast_cost_rate  what the fitted models expected of their own policies
    coverage            the share of periods whose remaining life lay in its 90% interval
    """

    lives: Lives
    settings: Settings
    lead: int
    folds: tuple[Fold, ...]
    traces: tuple[Trace, ...]
    policies: dict[str, Score]
    forecast_cost_rate: float
    calibration: Calibration
    coverage: float
    notes: tuple[str, ...]


def cross_validate(
    lives: Lives,
    settings: Settings,
    *,
    folds: int = 5,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Validation:
    """Compare the fitted policy with simple rules, by cross-validation over machines.

    Screening, selection, fitting, solving and the tuning of the rules all see the other machines
    only. `seed` deals the machines into folds and draws the resamples.
    """
    costs = dict(lives.costs) | dict(settings.costs)
    _check(lives, settings, costs, folds)
    lead = settings.lead(lives)
    horizon = horizon_for(float(np.mean([len(life) for life in lives.lives if life.failed])))
    made, traces, forecasts = [], [], []
    for number, held_out in enumerate(groups := _deal(lives, folds, seed)):
        if progress:
            progress(number / len(groups))
        tested = [life for life in lives.lives if life.machine in held_out]
        rest = tuple(life for life in lives.lives if life.machine not in held_out)
        fold, policy = _train(replace(lives, lives=rest, costs=costs), settings, held_out)
        made.append(fold)
        for life, seen in zip(tested, replay(fold.model, tested, lives.sensors), strict=True):
            stops = {
                POMDP: first_replacement(policy, seen),
                "threshold": fold.threshold.stop(life) if fold.threshold else NEVER,
                "age": fold.age.stop(life),
                "run_to_failure": NEVER,
                FORESIGHT: len(life) - 1 - lead if life.failed else NEVER,
            }
            shares = [(1 - INTERVAL) / 2, 0.5, (1 + INTERVAL) / 2]
            remaining = life_quantiles(fold.model, seen.belief, shares)
            traces.append(Trace(life, fold, stops, seen.monitor, remaining))
            keep = fold.model.actions[fold.model.keep].transition
            forecasts.append(outcomes(keep, seen.belief, *_periods_left(life), horizon))
    order = {life: index for index, life in enumerate(lives.lives)}
    traces.sort(key=lambda trace: order[trace.life])
    tariff = Tariff(lives.lives, costs[REPLACE], costs[FAILURE], lead)
    chosen = {name: np.array([trace.stops[name] for trace in traces]) for name in POLICIES}
    return Validation(
        lives=lives,
        settings=replace(settings, costs=costs),
        lead=lead,
        folds=tuple(made),
        traces=tuple(traces),
        policies=score(lives.lives, tariff, chosen, seed),
        forecast_cost_rate=float(np.mean([trace.fold.forecast for trace in traces])),
        calibration=calibrate(forecasts, horizon),
        coverage=_coverage(traces),
        notes=(*lives.notes, *_caveats(lives, settings)),
    )


def expected_cost_rate(policy: Policy) -> float:
    """The long-run cost per period of a policy that keeps or replaces, from its value.

    Near a discount of 1, the cost of a new machine's future is rate / (1 - discount), less the
    half replacement by which it is younger than the average one.
    """
    model = policy.model
    value = policy.action_values(np.eye(len(model.states))[:1]).max()
    half = model.rewards.maintenance[model.action_index(REPLACE), 0] / 2
    return float((half - value) * (1 - model.discount))


def _check(lives: Lives, settings: Settings, costs: dict[str, float], folds: int) -> None:
    if settings.base is not None:
        raise InputError(
            "a backtest counts replacements and failures only, and takes no base model"
        )
    if folds < 2:
        raise InputError(f"--folds: is {folds}; give at least 2")
    if missing := [f"--{name}-cost" for name in (REPLACE, FAILURE) if name not in costs]:
        raise InputError(f"what does it cost? Give {' and '.join(missing)}")
    failed = len({life.machine for life in lives.lives if life.failed})
    if failed - -(-failed // folds) < 1 or sum(life.failed for life in lives.lives) < 3:
        raise InputError(
            f"{lives.source}: {failed} machine(s) failed, too few to test on some and fit on the "
            "rest; check --unit, and give --ends failure or a --log that lists the failures"
        )


def _deal(lives: Lives, folds: int, seed: int) -> list[tuple[str, ...]]:
    """The machines of each fold, those that failed spread evenly."""
    failed = {life.machine for life in lives.lives if life.failed}
    names = lives.machines
    shuffled = [names[index] for index in np.random.default_rng(seed).permutation(len(names))]
    shuffled.sort(key=lambda name: name not in failed)
    return [tuple(shuffled[fold::folds]) for fold in range(min(folds, len(names)))]


def _train(lives: Lives, settings: Settings, held_out: tuple[str, ...]) -> tuple[Fold, Policy]:
    from learning.fit.pipeline import fit

    model = fit(lives, settings).model
    # History cannot say what a repair would have done at another time, so only replace is advised.
    document = model.document()
    document["actions"] = {name: document["actions"][name] for name in (KEEP, REPLACE)}
    policy = solve(parse_model(document), gap=GAP * lives.costs[REPLACE])
    sensors, usable = screen(lives, settings.aggregate, [])
    tariff = Tariff(usable, lives.costs[REPLACE], lives.costs[FAILURE], settings.lead(lives))
    rules = best_age(usable, tariff), best_threshold(usable, tariff, sensors)
    return Fold(held_out, model, *rules, expected_cost_rate(policy)), policy


def _periods_left(life: Life) -> tuple[Ints, Bools]:
    """For each period: those run until the next repair or the end, and whether it then failed."""
    ends = np.array([*(period - 1 for period in sorted(life.done)), len(life) - 1])
    end = ends[np.searchsorted(ends, np.arange(len(life)))]
    run = np.cumsum(~life.stopped)
    return run[end] - run, (end == len(life) - 1) & life.failed


def _coverage(traces: Sequence[Trace]) -> float:
    inside = []
    for trace in traces:
        left, doomed = _periods_left(trace.life)
        low, _, high = trace.remaining.T
        inside.append(((low <= left) & (left <= high))[doomed & (left > 0)])
    return float(np.concatenate(inside).mean())


def _caveats(lives: Lives, settings: Settings) -> list[str]:
    notes: list[str] = []
    screen(lives, settings.aggregate, notes)  # for the account only; each fold screened its own
    if any(life.done for life in lives.lives):
        notes.append("repairs are replayed as they were done, and their cost is left out for all")
    if cut_short := sum(not life.failed for life in lives.lives):
        notes.append(
            f"{cut_short} of {len(lives.lives)} lives did not end in failure; no policy can run "
            "them for longer than the plant did, so the gain from waiting longer is not counted"
        )
    if unknown := sum(life.origin == "unknown" for life in lives.lives):
        notes.append(f"{unknown} lives began before the history, and are aged from their first row")
    return notes
