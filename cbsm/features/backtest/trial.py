"""One fold of a backtest: all rules are fitted without some machines, and then tried on those."""

from dataclasses import dataclass, replace

import numpy as np

from cbsm.features.backtest.account import FORESIGHT, POMDP, first_replacement, replay
from cbsm.features.backtest.rules import AgeRule, ThresholdRule, best_age, best_limits
from cbsm.features.backtest.tariff import NEVER, Tariff
from cbsm.features.solve import solve
from learning.fit.calibration import outcomes
from learning.fit.screening import screen
from learning.fit.settings import Settings
from learning.lives import Life, Lives
from learning.revision import revise
from plant.arrays import Bools, Floats, Ints
from plant.model import FAILURE, KEEP, REPLACE, Model
from plant.modelfile import parse_model
from plant.schema.model import FORMAT
from policies.alpha import Policy
from policies.forecast import INTERVAL, life_quantiles

THRESHOLD, CAUTIOUS, AGE, TO_FAILURE = "threshold", "cautious_limit", "age", "run_to_failure"


@dataclass(frozen=True, eq=False)
class Fold:
    """What was fitted without the `held_out` machines, and the cost rate that the model expects."""

    held_out: tuple[str, ...]
    model: Model
    basis: str
    age: AgeRule
    threshold: ThresholdRule | None
    cautious: ThresholdRule | None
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
class Trial:
    """`traces` are by the number of their life. `forecasts` of failure come with their outcomes."""

    fold: Fold
    traces: dict[int, Trace]
    forecasts: list[tuple[Floats, Bools]]


def try_fold(lives: Lives, settings: Settings, horizon: int, held_out: tuple[str, ...]) -> Trial:
    """`lives.costs` has what a replacement and a failure cost."""
    out, lead = set(held_out), settings.lead(lives)
    tested = {number: life for number, life in enumerate(lives.lives) if life.machine in out}
    rest = replace(lives, lives=tuple(life for life in lives.lives if life.machine not in out))
    fold, policy = _train(rest, settings, held_out, lead)
    keep, shares = fold.model.actions[fold.model.keep].transition, (1 - INTERVAL) / 2
    traces, forecasts = {}, []
    replays = replay(fold.model, list(tested.values()), lives.sensors)
    for (number, life), seen in zip(tested.items(), replays, strict=True):
        stops = {
            POMDP: first_replacement(policy, seen),
            THRESHOLD: fold.threshold.stop(life) if fold.threshold else NEVER,
            CAUTIOUS: fold.cautious.stop(life) if fold.cautious else NEVER,
            AGE: fold.age.stop(life),
            TO_FAILURE: NEVER,
            FORESIGHT: len(life) - 1 - lead if life.failed else NEVER,
        }
        remaining = life_quantiles(fold.model, seen.belief, [shares, 0.5, 1 - shares])
        traces[number] = Trace(life, fold, stops, seen.monitor, remaining)
        forecasts.append(outcomes(keep, seen.belief, *periods_left(life), horizon))
    return Trial(fold, traces, forecasts)


def base_stops(lives: Lives, settings: Settings) -> Ints:
    """When the base model, as it stands, would have ordered each life replaced."""
    assert settings.base is not None
    policy = _replacing(settings.base, lives, settings)
    replays = replay(settings.base, lives.lives, lives.sensors)
    return np.array([first_replacement(policy, seen) for seen in replays])


def expected_cost_rate(policy: Policy) -> float:
    """The long-run cost per period of a policy that keeps or replaces, from its value.

    Near a discount of 1, the cost of a new machine's future is rate / (1 - discount), less the
    half replacement by which it is younger than the average one.
    """
    model = policy.model
    value = policy.action_values(np.eye(len(model.states))[:1]).max()
    half = model.rewards.maintenance[model.action_index(REPLACE), 0] / 2
    return float((half - value) * (1 - model.discount))


def periods_left(life: Life) -> tuple[Ints, Bools]:
    """For each period: those run until the next repair or the end, and whether it then failed."""
    ends = np.array([*(period - 1 for period in sorted(life.done)), len(life) - 1])
    end = ends[np.searchsorted(ends, np.arange(len(life)))]
    run = np.cumsum(~life.stopped)
    return run[end] - run, (end == len(life) - 1) & life.failed


def _train(
    lives: Lives, settings: Settings, held_out: tuple[str, ...], lead: int
) -> tuple[Fold, Policy]:
    from learning.fit.pipeline import fit

    if settings.base is not None and settings.base.file.datasheet is not None:
        model, basis = revise(settings.base, lives, settings).model, "sensors"
    else:
        model, basis = (fitted := fit(lives, settings)).model, fitted.basis
    policy = _replacing(model, lives, settings)
    sensors, usable = screen(lives, settings.aggregate, [])
    tariff = Tariff(usable, lives.costs[REPLACE], lives.costs[FAILURE], lead)
    rules = best_age(usable, tariff), *best_limits(usable, tariff, sensors)
    return Fold(held_out, model, basis, *rules, expected_cost_rate(policy)), policy


def _replacing(model: Model, lives: Lives, settings: Settings) -> Policy:
    """The model's policy if, like every rule, it can only replace and pays only the two costs.

    History cannot say what a repair would have done at another time.
    """
    document, costs = model.document(), lives.costs
    for key in ("production", "emissions", "datasheet"):
        document.pop(key, None)
    kept = {KEEP: "transition", REPLACE: "lead_time"}
    actions = {
        name: {k: v for k, v in document["actions"][name].items() if k == key}
        for name, key in kept.items()
    }
    actions[REPLACE]["cost"] = costs[REPLACE]
    settings.set_lead_time(actions, lives)
    failure = document["failure"] | {"cost": costs[FAILURE] - costs[REPLACE]}
    return solve(parse_model(document | {"format": FORMAT, "actions": actions, "failure": failure}))
