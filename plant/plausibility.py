"""Warnings about a model that is valid, but probably not what its author meant."""

import json
import math
from collections.abc import Iterator

import numpy as np

from plant.arrays import Bools, Floats
from plant.errors import action_suggestion
from plant.formats.times import YEAR, format_duration, parse_duration
from plant.model import KEEP, Model, ordering_of
from plant.schema.model import STANDARD_ACTIONS
from plant.usual import VIBRATION

_UNINFORMATIVE = 0.02
"""A monitor tells nothing if no level's chance differs between states by more than this."""
_USUAL_INTEREST = 0.1
_HUGE = 1e6
"""A cost that is so many times any period's best profit or loss is meant as a ban."""


def warnings_for(model: Model) -> list[str]:
    return [
        *_discount(model),
        *_wear(model),
        *_money(model),
        *_resale(model),
        *_limits(model),
        *_monitors(model),
        *_lead_times(model),
        *_sensors(model),
    ]


def _sensors(model: Model) -> Iterator[str]:
    for sensor in model.instruments.sensors:
        if sensor.unit.casefold() in VIBRATION and any(each.sign < 0 for each in sensor.limits):
            yield f"{sensor.name}: is taken to fall with trouble; are its alarm and trip swapped?"
        if sensor.healthy and any(each.beyond(sensor.healthy.normal) for each in sensor.limits):
            yield f"{sensor.name}: its normal level is past a limit, so no machine can seem healthy"


def _lead_times(model: Model) -> Iterator[str]:
    reliability = (model.file.datasheet or {}).get("reliability")
    quickest = min((a.lead_time for a in model.actions if a.name != KEEP), default=0)
    if reliability and 2 * quickest > parse_duration(reliability["pf_interval"]):
        yield (
            "actions: every lead time is over half the P-F interval, so many defects will be "
            "found too late to act on; consider keeping spares"
        )
    if reliability and 10 * model.period > parse_duration(reliability["pf_interval"]):
        yield "period: is over a tenth of the P-F interval, so orders come late; shorten it"


def mean_life(model: Model) -> float:
    """Periods from the first state to the worst when left to run; infinite if it may never."""
    keep = model.actions[model.keep].transition
    before = np.flatnonzero(_reached(keep[:-1, :-1], np.arange(len(keep) - 1) == 0))
    if not _reached(keep.T, np.arange(len(keep)) == len(keep) - 1)[before].all():
        return math.inf
    staying = np.eye(len(before)) - keep[np.ix_(before, before)]
    return float(np.linalg.lstsq(staying, np.ones(len(before)))[0][0])


def _reached(transition: Floats, start: Bools) -> Bools:
    while not np.array_equal(start, further := start | (transition[start] > 0).any(axis=0)):
        start = further
    return start


def _discount(model: Model) -> Iterator[str]:
    if model.discount == 1:
        yield "discount: is 1, so the model can be solved only with --horizon"
        return
    years = model.period / YEAR
    growth = -math.log(model.discount) / years  # the logarithm of one plus the yearly interest
    sight = 1 / (1 - model.discount)
    usual = (1 + _USUAL_INTEREST) ** -years
    digits = max(2, 2 - math.floor(math.log10(max(1 - usual, 1e-15))))
    unsuited = f"discount: {model.discount} for a period of {format_duration(model.period)}"
    remedy = f"{_USUAL_INTEREST:.0%} interest a year would be {usual:.{digits}f}"
    if growth > math.log(2) and sight < 10 * mean_life(model):
        yield (
            f"{unsuited} looks only about {sight:,.0f} periods ahead, "
            f"so repairs will seem less worthwhile than they are; {remedy}"
        )
    elif growth < 0.001:
        yield f"{unsuited} is next to no interest at all; {remedy}"


def _wear(model: Model) -> Iterator[str]:
    order = np.arange(len(model.states))
    keep = model.actions[model.keep].transition
    fails = model.failure is not None and mean_life(model) < math.inf  # though upsets may pass
    if np.tril(keep, -1).sum() > np.triu(keep, 1).sum() and not fails:
        yield (
            "actions.keep.transition: the machine mends itself more than it wears; list the "
            "states from best to worst, with a row for the state now and a column for the next"
        )
    anything = np.sum([action.transition for action in model.actions], axis=0)
    reached = _reached(anything, model.initial_belief > 0)
    if not reached.all():
        yield f"states: {model.states[int(np.argmin(reached))]!r} can never be reached"
    for action in model.actions:
        hint = action_suggestion(action.name, set(STANDARD_ACTIONS) - set(model.action_names))
        if action.name not in STANDARD_ACTIONS and hint.startswith("did"):
            yield f"actions.{action.name}: is taken as an action of your own; {hint}"
        gain = (keep - action.transition) @ order
        if action.name != KEEP and gain.max() <= 0 and not action.reveals_state:
            yield f"actions.{action.name}: leaves the machine no better than keep, in any state"
    if len(model.actions) == 1:
        yield "actions: keep is the only one, so there is nothing to decide"


def _money(model: Model) -> Iterator[str]:
    profit, file = model.unmonitored.pomdp.reward, model.file
    running = profit[model.keep]
    sells = model.rewards.revenue.any()
    if np.ptp(running) == 0:
        yield (
            f"keep {'earns' if sells else 'costs'} the same in every state, so no repair can pay; "
            "give the worse states less demand, more defects, or a cost under actions.keep"
        )
    elif running[-1] > running[0] and not sells:
        yield (
            f"keep costs less in {model.states[-1]!r} than in {model.states[0]!r}; "
            "give the costs from the best state to the worst"
        )
    elif running[-1] > running[0]:
        yield (
            f"keep earns more in {model.states[-1]!r} than in {model.states[0]!r}; the price "
            "is unit_cost * (1 + markup), so lower the markup where the unit cost rises"
        )
    if (
        file.production.demand is not None
        and not (model.rewards.revenue > model.rewards.production).any()
    ):
        yield "production: sales earn nothing; give both unit_cost and markup"
    for index, name in enumerate(model.action_names):
        if (model.rewards.maintenance[index] < 0).any():
            yield f"actions.{name}.salvage: is more than its cost in some state"
        elif name != KEEP and (profit[index] >= running).all():
            yield f"actions.{name}: costs no more than keep in any state; give it a cost"
    for kind, tons in (("ghg", model.rewards.ghg), ("waste", model.rewards.waste)):
        if getattr(file.emissions, kind).penalty and not tons.any():
            yield f"emissions.{kind}: has a penalty, but nothing emits; add per_unit or per_period"


def _resale(model: Model) -> Iterator[str]:
    """States may be faults of different kinds, so only those that wear leads to are compared."""
    if (resale := model.file.resale) is None:
        return
    if (pair := (model.file.datasheet or {}).get("resale")) is not None:
        if pair[1] > pair[0]:
            yield "resale: a failing machine is worth more than a sound one; swap the two"
        return
    wears = np.triu(model.actions[model.keep].transition > 0)
    gain = np.where(wears, np.subtract.outer(resale, resale).T, 0)
    if gain.max() > 0:
        better, worse = (model.states[s] for s in np.unravel_index(gain.argmax(), gain.shape))
        yield (
            f"resale: a machine is worth more in {worse!r} than in {better!r}, so wear would pay; "
            "give the values from the best state to the worst, and a cost of disposal as negative"
        )


def _limits(model: Model) -> Iterator[str]:
    usual, limited = np.abs(model.rewards.profit.max(axis=0)).max(), ordering_of(model.unmonitored)
    for index, name in enumerate(model.action_names):
        huge = model.rewards.maintenance[index] > _HUGE * (usual or math.inf)
        if huge.any() and not huge.all() and name != KEEP:
            states = json.dumps([model.states[s] for s in np.flatnonzero(huge)], ensure_ascii=False)
            yield (
                f"actions.{name}.cost: is huge; if the work cannot be done there, give it a usual "
                f"cost and add not_in = {states}"
            )
        if limited.barred is not None and _never_ruled_out(model, limited.barred[index]):
            yield (
                f"actions.{name}.not_in: no reading can rule those states out, so {name} is not "
                "advised for a machine that has run a while; if the crew would do other work "
                'on finding one, name it, such as instead = "replace"'
            )


def _never_ruled_out(model: Model, barred: Bools) -> bool:
    """Whether a running machine may come into a hidden, barred state that gives every level."""
    hidden = np.flatnonzero(barred[: model.working])
    reached = _reached(model.actions[model.keep].transition, model.initial_belief > 0)[hidden]
    shown = [(table[table.any(axis=1)][:, hidden] > 0).all(axis=0) for table in model.factors]
    return bool(np.all([reached, *shown], axis=0).any())


def _monitors(model: Model) -> Iterator[str]:
    monitors = model.instruments.monitors
    if not monitors:
        yield "monitors: there are none, so the advice will go by age and reports alone"
    for factor in model.instruments.factors:
        alone = len(factor.monitors) == 1
        key = f"monitors.{monitors[factor.monitors[0]].name}" if alone else "joint"
        table = factor.table.reshape(len(model.states), -1)
        if np.ptp(table, axis=0).max() <= _UNINFORMATIVE:
            yield f"{key}.likelihood: is much the same in every state, so it tells nothing"
        if alone and not table.any(axis=0).all():
            column = int(np.argmin(table.any(axis=0))) + 1
            yield f"{key}.likelihood: column {column} is all zero, so such readings are not used"
