"""What a policy advises at a belief, and why, in a sentence."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from plant.arrays import Floats
from plant.limits import EXTREME, TRIP
from plant.model import Model
from plant.pomdp import Pomdp
from policies.alpha import TIE, Policy, barred_by_trips, best_actions
from policies.forecast import Forecast, forecasts


@dataclass(frozen=True)
class Advice:
    """`belief` is by state name and `conditions` by condition name.

    `values` is each action's expected discounted profit, or None if it is not allowed at this
    belief. A bare POMDP has no `forecast`.
    """

    action: str
    belief: dict[str, float]
    values: dict[str, float | None]
    reason: str
    conditions: dict[str, float]
    forecast: Forecast | None

    @property
    def allowed(self) -> dict[str, float]:
        """The values of the actions that are allowed. The advice and keep always are."""
        return {action: value for action, value in self.values.items() if value is not None}

    def fields(self) -> dict[str, Any]:
        """The advice as plain JSON, as it stands in a recommendation and in `explain --json`."""
        return dict(vars(self))


def advise(
    policy: Policy,
    beliefs: Floats,
    periods_left: int | None = None,
    tripped: Sequence[Sequence[str]] = (),
) -> list[Advice]:
    """The advice for each of (N, S) beliefs. `tripped` has each one's sensors past a trip limit."""
    states, actions = policy.pomdp.states, policy.pomdp.actions
    model = policy.source if isinstance(policy.source, Model) else None
    currency, costs = model.file.currency if model else "", has_only_costs(policy.source)
    names = tuple(model.conditions) if model else states
    # Unlike BLAS, einsum gives a machine the same bits whichever others share its batch.
    shares = np.einsum("ns,sc->nc", beliefs, model.membership).clip(max=1) if model else beliefs
    ahead = forecasts(model, beliefs) if model else [None] * len(beliefs)
    table = policy.action_values(beliefs, periods_left)
    tripped = tripped or [()] * len(beliefs)
    barred = None
    if model is not None and any(tripped):
        barred = barred_by_trips(model, np.array(list(map(bool, tripped))))
    advice = []
    for row, share, worth, best, forecast, sensors in zip(
        beliefs.tolist(),
        shares.tolist(),
        table.tolist(),
        best_actions(table, barred).tolist(),
        ahead,
        tripped,
        strict=True,
    ):
        conditions = dict(zip(names, share, strict=True))
        belief = dict(zip(states, row, strict=True))
        allowed = {a: value for a, value in zip(actions, worth, strict=True) if value > -math.inf}
        reason = _reason(actions[best], conditions, allowed, currency, costs, len(actions))
        if sensors and model is not None:
            reason = (
                f"{limits_passed(model, sensors, TRIP)}, so it must not run on unchecked. {reason}"
            )
        values = {action: allowed.get(action) for action in actions}
        advice.append(Advice(actions[best], belief, values, reason, conditions, forecast))
    return advice


def has_only_costs(source: Model | Pomdp) -> bool:
    """A machine that sells nothing earns nothing, even if it has a salvage or a credit."""
    if isinstance(source, Model):
        return not source.rewards.revenue.any()
    return source.costs or not (source.reward > 0).any()


def gain_words(gain: float, costs: bool) -> tuple[str, str]:
    """The verb and the direction for a difference in profit, such as "cost" and "less"."""
    return "cost" if costs else "earn", "more" if (gain > 0) != costs else "less"


def format_money(amount: float, currency: str = "") -> str:
    """Whole units for large amounts, and three significant digits for small ones."""
    decimals = max(0, 2 - math.floor(math.log10(abs(amount)))) if amount else 0
    text = f"{amount:,.{decimals}f}" if decimals <= 6 else f"{amount:.3g}"
    return f"{text} {currency}" if currency else text


def limits_passed(model: Model, sensors: Sequence[str], kind: str) -> str:
    """Such as "Its vibration has passed the trip limit of 7.1 mm/s"."""
    parts = []
    for sensor in (sensor for sensor in model.instruments.sensors if sensor.name in sensors):
        for limit in (limit for limit in sensor.limits if limit.kind == kind):
            level = f"{limit.level:.5g} {sensor.unit}".rstrip()
            passed = f"the {kind} limit of {level}"
            if kind == EXTREME:
                passed = f"{level}, far beyond anything that the model knows"
            parts.append(f"{sensor.name} has passed {passed}")
    return f"Its {' and its '.join(parts)}"


def _reason(
    action: str,
    belief: Mapping[str, float],
    values: Mapping[str, float],
    currency: str,
    costs: bool,
    count: int,
) -> str:
    """`values` has those of the `count` actions that are allowed."""
    condition = ""
    for state in sorted(belief, key=belief.__getitem__, reverse=True)[:2]:
        if (share := belief[state]) >= 0.005:
            condition += f"{' and' if condition else ''} {round(100 * share)}% {state}"
    condition = f"With the machine{condition or ' in no likely state'}"
    if count == 1:
        return f"{condition}, {action} is the model's only action."
    if len(values) == 1:
        return f"{condition}, {action} is the only action that is allowed."
    first, second, *_ = sorted(values, key=values.__getitem__, reverse=True)
    rival = second if first == action else first
    margin = values[action] - values[rival]
    if margin < -TIE * abs(values[rival]):
        return f"{condition}, {action} is the best of the other actions."
    verb, way = gain_words(margin, costs)
    if margin <= 0:
        return f"{condition}, {action} and {rival} are expected to {verb} the same."
    return (
        f"{condition}, {action} is expected to {verb} {format_money(margin, currency)} "
        f"{way}{' overall' * costs} than {rival}, the next best."
    )
