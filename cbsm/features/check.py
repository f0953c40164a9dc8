"""What a datasheet's numbers imply, for their author to compare with experience."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cbsm.features.solve import solve
from plant.belief import Period, advance
from plant.datasheet.wear import usual_rise
from plant.formats.times import DAY, YEAR, format_duration, parse_duration, rough_duration
from plant.model import Model
from plant.modelfile import parse_model
from plant.monitors import Memory, Sensor
from plant.plausibility import mean_life
from plant.transitions import discounted_sum
from policies.advice import format_money
from policies.alpha import Policy, best_actions


@dataclass(frozen=True)
class Acting:
    """What a usual defect that shows in one sensor of a normal machine leads to.

    `reading` is that sensor's when `action` is ordered, `warning_days` before the failure.
    """

    sensor: str
    unit: str
    normal: float
    reading: float | None
    action: str | None
    warning_days: float | None


@dataclass(frozen=True)
class Implications:
    """A year's profits are for one machine, and negative where the model has only costs."""

    profit_a_year: float
    profit_a_year_run_to_failure: float
    acting: list[Acting]


def implications(model: Model) -> Implications:
    """Solves the model, which takes some seconds."""
    policy = solve(model)
    pomdp, profit = model.pomdp, model.rewards.profit
    choice = np.full(len(model.states), model.keep)
    choice[-1] = np.where(pomdp.transition[:, -1, -1] < 1, profit[:, -1], -np.inf).argmax()
    ordering, states = policy.ordering, np.arange(len(choice))
    moves = ordering.transition[choice, states][:, states]
    unmaintained = discounted_sum(moves, ordering.discount, ordering.reward[choice, states])
    yearly = (1 - model.discount) * YEAR / model.period
    return Implications(
        yearly * policy.solution.provenance.value,
        yearly * float(unmaintained @ model.initial_belief),
        list(_acting(policy)),
    )


def _acting(policy: Policy) -> Iterator[Acting]:
    """Followed a window at a time, which gives the same evidence as any shorter period."""
    sheet = policy.model.file.datasheet or {}
    model = parse_model(sheet | {"period": policy.model.file.window})
    windows = parse_duration(sheet["reliability"]["pf_interval"]) / model.period
    sensors = [sensor for sensor in model.instruments.sensors if sensor.healthy]
    learning = max((sensor.healthy.learn for sensor in sensors if sensor.healthy), default=0)
    beliefs = np.tile(model.initial_belief, (len(sensors), 1))
    memory: Sequence[Memory] = [{}] * len(sensors)
    found: dict[int, tuple[float, str, float]] = {}
    for window in range(-learning - 1, math.ceil(windows)) if sensors else ():
        rise = usual_rise(max(window + 0.5, 0) / windows)
        periods = [Period(_readings(model, sensor, rise)) for sensor in sensors]
        outcome = advance(model, beliefs, memory, periods)
        beliefs, memory = outcome.belief, outcome.memory
        for index, action in enumerate(best_actions(policy.action_values(beliefs)).tolist()):
            if action != model.keep and window >= 0:
                reading = periods[index].readings[sensors[index].name][0]
                warning = (windows - window - 1) * model.period / DAY
                found.setdefault(index, (reading, model.action_names[action], warning))
        if len(found) == len(sensors):
            break
    for index, sensor in enumerate(sensors):
        assert sensor.healthy is not None
        yield Acting(
            sensor.name, sensor.unit, sensor.healthy.normal, *found.get(index, (None,) * 3)
        )


def _readings(model: Model, risen: Sensor, rise: float) -> dict[str, list[float]]:
    """Normal readings, but for one that has gone that share of the way to its trip limit."""
    readings = {}
    inputs = next(iter(model.file.monitors.values())).inputs or {}
    for sensor in model.instruments.sensors:
        if (own := sensor.healthy) is None:
            readings[sensor.name] = [1.0]
            continue
        change = rise * (inputs[sensor.name].scale + own.sign * own.wander) * (sensor is risen)
        readings[sensor.name] = [
            own.normal * math.exp(change) if own.proportional else own.normal + change
        ]
    return readings


def life_days(model: Model) -> float:
    return mean_life(model) * model.period / DAY


def sentences(model: Model, found: Implications) -> Iterator[str]:
    currency, sheet = model.file.currency, model.file.datasheet or {}
    pf = rough_duration(parse_duration(sheet["reliability"]["pf_interval"]))
    life = rough_duration(mean_life(model) * model.period)
    yield (
        f"Left to run, a new machine fails after {life} on average, "
        f"and has a defect for the last {pf}."
    )
    costs = max(found.profit_a_year, found.profit_a_year_run_to_failure) < 0
    with_it, without = (
        format_money(-amount if costs else amount, currency)
        for amount in (found.profit_a_year, found.profit_a_year_run_to_failure)
    )
    yield (
        f"A machine {'costs' if costs else 'earns'} about {with_it} a year with this advice, "
        f"and {without} if it is run to failure."
    )
    if found.acting:
        window = format_duration(model.period * model.instruments.window)
        yield (
            f"Readings are averaged over {window}. "
            "As a typical defect grows, and shows in one sensor:"
        )
    for each in found.acting:
        normal = f"from a healthy {each.normal:.3g} {each.unit}".rstrip()
        if each.reading is None or each.warning_days is None:
            yield f"  {each.sensor}, {normal}: no work is ordered before the failure."
        else:
            reading = f"{each.reading:.3g} {each.unit}".rstrip()
            yield (
                f"  {each.sensor}, {normal}: {each.action} is ordered at {reading}, "
                f"{rough_duration(max(each.warning_days, 0) * DAY)} before the failure."
            )
