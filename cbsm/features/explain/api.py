"""A policy's advice at one belief, with what lies behind it and how far it can be trusted."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from cbsm.display.wording import currency_of
from cbsm.features.explain.acting import Acting, acting
from cbsm.features.solve import gap_share
from plant.arrays import Floats
from plant.errors import InputError
from plant.model import KEEP, Model
from policies.advice import Advice, advise, format_money, gain_words, has_only_costs
from policies.alpha import Policy, best_actions
from policies.solution import BlockStage
from solvers.core.run import Stop

_ASSUMED = (
    " This belief leaves open a part of the state that was known in the one solved for. The figures"
    " take that part to be known from the next period on, so they may be too high; to prove them,"
    " solve again with this --belief."
)
_CUT_SHORT: dict[str, str] = {
    Stop.TIME_LIMIT: ", until time ran out",
    Stop.SIZE_LIMIT: ", until it reached its memory limit",
    Stop.INTERRUPTED: ", until it was interrupted",
}


@dataclass(frozen=True)
class Explanation:
    """`this_period` holds, by action, the expected `profit` of the coming period and its parts.
    `failure` includes `neglect`, which nobody pays: the charge for leaving a machine failed.
    The last period also has the discounted `resale`. An action that is not allowed has None.

    `when_certain` is the advice by state, were that state known. `always` says why, if it is
    the same in every state. `quality` says how close to the optimum the policy is proved to be.
    `acting` has the readings at which work is ordered, if the model has sensors.
    """

    policy: Policy
    advice: Advice
    periods_left: int | None
    this_period: dict[str, dict[str, float] | None]
    when_certain: dict[str, str]
    always: str | None
    quality: str
    acting: Acting | None

    def fields(self) -> dict[str, Any]:
        """What `cbsm explain --json` prints."""
        return self.advice.fields() | {
            "policy": self.policy.id,
            "periods_left": self.periods_left,
            "this_period": self.this_period,
            "when_certain": self.when_certain,
            "orders_at": self.acting and self.acting.fields(),
            "always": self.always,
            "quality": self.quality,
            "solved": asdict(self.policy.solution.provenance),
        }


def explain(
    policy: Policy,
    belief: Sequence[float] | None = None,
    periods_left: int | None = None,
    healthy: Mapping[str, float] | None = None,
) -> Explanation:
    """Explain the advice at `belief`, which defaults to the model's initial one.

    `healthy` has, by sensor, what a machine reads while it is sound.
    """
    pomdp = policy.pomdp
    has_sensors = isinstance(policy.source, Model) and bool(policy.source.instruments.sensors)
    if healthy and not has_sensors:
        raise InputError("--healthy: this policy's model has no sensors")
    if periods_left is not None and policy.horizon is None:
        raise InputError("--periods-left: this policy has no last period; solve with --horizon")
    if periods_left is not None and not 1 <= periods_left <= (policy.horizon or 0):
        raise InputError(f"--periods-left: should be 1 to {policy.horizon}, the policy's horizon")
    left = periods_left or policy.horizon
    point = pomdp.belief(belief)
    corners = _when_certain(policy, left)
    certain = best_actions(corners)
    advice = advise(policy, point[None], left)[0]
    uniform = {pomdp.actions[index] for index in certain} == {advice.action}
    return Explanation(
        policy=policy,
        advice=advice,
        periods_left=left,
        this_period=_this_period(policy, point, advice, left),
        when_certain={s: pomdp.actions[a] for s, a in zip(pomdp.states, certain, strict=True)},
        always=_why_always(policy, int(certain[0]), corners, left) if uniform else None,
        quality=_quality(policy) + _ASSUMED * _leaves_open(policy, point, left),
        acting=acting(policy, healthy, left) if has_sensors else None,
    )


def _when_certain(policy: Policy, periods_left: int | None) -> Floats:
    """(S, A) the actions' values in each state, some states at a time since they may be many."""
    states = len(policy.pomdp.states)
    some = (np.eye(min(100, states - low), states, low) for low in range(0, states, 100))
    return np.vstack([policy.action_values(beliefs, periods_left) for beliefs in some])


def _leaves_open(policy: Policy, belief: Floats, periods_left: int | None) -> bool:
    """Whether a next belief can straddle the blocks that the policy keeps apart."""
    future, pomdp = policy.future(periods_left), policy.pomdp
    return isinstance(future, BlockStage) and any(
        len(future.spanned(possible)) > 1
        for moves, table in zip(pomdp.moves, pomdp.observation, strict=True)
        for possible in table.T * (belief @ moves) > 0
    )


def _this_period(
    policy: Policy, belief: Floats, advice: Advice, periods_left: int | None
) -> dict[str, dict[str, float] | None]:
    parts = {"profit": policy.pomdp.reward}
    if periods_left == 1 and policy.pomdp.terminal is not None:
        parts["resale"] = policy.pomdp.discount * policy.pomdp.moves.ahead(policy.terminal)
    if isinstance(policy.source, Model):
        rewards = policy.source.rewards
        parts |= {"revenue": rewards.revenue, **rewards.costs, "neglect": rewards.neglect}
        if "failure" in parts:
            parts["failure"] = rewards.failure + rewards.neglect
        parts |= {"ghg_tons": rewards.ghg, "waste_tons": rewards.waste}
    return {
        action: {name: float(table[index] @ belief) for name, table in parts.items()}
        if action in advice.allowed
        else None
        for index, action in enumerate(policy.pomdp.actions)
    }


def _why_always(policy: Policy, action: int, values: Floats, periods_left: int | None) -> str:
    """Find the state where another action comes closest, and split its loss into now and later."""
    pomdp, currency = policy.pomdp, currency_of(policy.source)
    name, costs = pomdp.actions[action], has_only_costs(policy.source)
    if len(pomdp.actions) == 1:
        return f"The advice is {name} in every state, because the model has no other action."
    opening = f"The advice is {name} in every state"
    if name == KEEP and np.ptp(pomdp.reward[action]) == 0:
        alike = "costs no more than" if costs else "earns as much as"
        return (
            f"{opening}, because a worn machine {alike} a new one in this model. "
            "Give the worse states a cost, a lower demand or more defects."
        )
    shortfall = values[:, [action]] - values
    shortfall[:, action] = np.inf
    if not len(open_to_others := np.flatnonzero(np.isfinite(shortfall).any(axis=1))):
        return f"{opening}, because no other action is allowed in any."
    if name == KEEP:  # maintenance has most to offer in the worst state
        shortfall[: open_to_others[-1]] = np.inf
    state, rival = np.unravel_index(shortfall.argmin(), shortfall.shape)
    now = float(pomdp.reward[rival, state] - pomdp.reward[action, state])
    later = float(-shortfall[state, rival] - now)

    def change(amount: float) -> str:
        return f"{format_money(abs(amount), currency)} {gain_words(amount, costs)[1]}"

    reach = min(periods_left or np.inf, 1 / (1 - pomdp.discount) if pomdp.discount < 1 else np.inf)
    return (
        f"{opening}. In state {pomdp.states[state]} the next best is {pomdp.actions[rival]}, "
        f"which {gain_words(now, costs)[0]}s {change(now)} in this period and {change(later)} "
        f"afterwards. The policy looks about {reach:,.0f} periods ahead. "
        "Check the actions' costs and the discount."
    )


def _quality(policy: Policy) -> str:
    solved, currency = policy.solution.provenance, currency_of(policy.source)
    lower, upper = solved.lower_bound, solved.upper_bound
    how = f"Solved by the {solved.solver!r} method{_CUT_SHORT.get(solved.stop_reason, '')}."
    where = "the belief that it was solved for"
    if np.allclose(solved.belief, policy.pomdp.start):
        where = "a machine with no readings yet"
    if lower is None:
        return f"{how} Nothing is proved about its distance from the best possible policy."
    least = format_money(lower, currency)
    earns = f"{how} For {where}, its expected profit is proved to be at least {least}"
    if upper is None:
        return f"{earns}. To prove how much more is possible, solve with --solver auto."
    gap = max(upper - lower, 0.0)
    if gap <= 1e-12 * abs(upper):
        return f"{earns}, and no policy can do better."
    part = gap_share(policy)
    share = f" ({100 * part:.2g}% of the cost that decisions can influence)" if part else ""
    return f"{earns}, and no policy can beat that by over {format_money(gap, currency)}{share}."
