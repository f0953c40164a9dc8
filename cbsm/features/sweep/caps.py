"""The most profitable policy found that keeps emissions under a cap, and the penalty behind it.

Each capped emission's penalty is raised in steps until the cap is met, and the last step is then
halved repeatedly. Policies are compared by their profit at the model's own penalties.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbsm.features.sweep.evaluation import EMITTED, Account, Plan, Solving, plan_for
from cbsm.features.sweep.variants import varied
from plant.errors import InputError
from plant.model import Model

_STEPS = tuple(3.0**power for power in range(-4, 7))
"""Rises to try, as multiples of the penalty that makes emissions weigh as much as profit."""
_HALVINGS = 9
_ROUNDS = 3
"""With two caps, meeting one may break or loosen the other, so they take turns."""
FLAGS = {"ghg": "--co2-cap", "waste": "--waste-cap"}


@dataclass(frozen=True, eq=False)
class Capped:
    """`caps` are tons a period. If they are not `met`, `best` is the policy that came closest.

    `best` and `uncapped` are both accounted at the model's own penalties.
    """

    caps: Mapping[str, float]
    met: bool
    best: Account
    uncapped: Account

    @property
    def penalties(self) -> dict[str, float]:
        """The penalty factors under which `best` is the most profitable policy."""
        return _penalties(self.best.plan.policy.model)

    @property
    def cost_per_period(self) -> float:
        return self.uncapped.per_period("profit") - self.best.per_period("profit")

    def fields(self) -> dict[str, Any]:
        return {
            "caps": dict(self.caps),
            "met": self.met,
            "penalties": self.penalties,
            "cost_per_period": self.cost_per_period,
            **self.best.fields(),
        }


def check_caps(model: Model, caps: Mapping[str, float]) -> None:
    for key, cap in caps.items():
        if key not in EMITTED:
            raise InputError(f"caps: {key!r} is not an emission; choose from ghg, waste")
        if not 0 <= cap < np.inf:
            raise InputError(f"{FLAGS[key]}: is {cap:g}; give tons a period, 0 or more")
        if not getattr(model.rewards, key).any():
            raise InputError(f"{FLAGS[key]}: the model emits none; add [emissions.{key}] to it")


def search_work(caps: Mapping[str, float]) -> int:
    """The most solves that `meet_caps` takes."""
    return (len(_STEPS) + _HALVINGS + 1) * len(caps) * (_ROUNDS if len(caps) > 1 else 1)


def meet_caps(
    model: Model,
    known: Sequence[Plan],
    caps: Mapping[str, float],
    solving: Solving,
    done: Callable[[], None],
) -> Capped:
    """`known` are plans under various penalties, the model's own first. Each solve calls `done`."""
    floor = _penalties(model)
    tried = {tuple(_penalties(p.policy.model).values()): Account(model, p) for p in known[::-1]}

    def account(penalties: dict[str, float]) -> Account:
        if (point := tuple(penalties.values())) not in tried:
            priced = model
            for key, penalty in penalties.items():
                priced = varied(priced, [f"emissions.{key}.penalty"], penalty)
            tried[point] = Account(model, plan_for(priced, solving))
            done()
        return tried[point]

    def least_penalty(key: str, others: dict[str, float]) -> float:
        def meets(penalty: float) -> bool:
            return account(others | {key: penalty}).per_period(key) <= caps[key]

        low = floor[key]
        if meets(low):
            return low
        parity = float(np.ptp(model.pomdp.reward) / getattr(model.rewards, key).max()) or 1.0
        for high in (_rounded(floor[key] + step * parity) for step in _STEPS):
            if meets(high):
                for _ in range(_HALVINGS):
                    middle = _rounded((low + high) / 2)
                    low, high = (low, middle) if meets(middle) else (middle, high)
                return high
            low = high
        return others[key]

    penalties = dict(floor)
    for key in list(caps) * (_ROUNDS if len(caps) > 1 else 1):
        penalties[key] = least_penalty(key, penalties)

    def overshoot(each: Account) -> float:
        return sum(max(each.per_period(key) - cap, 0) / (cap or 1) for key, cap in caps.items())

    own = tried[tuple(floor.values())]
    best = min(tried.values(), key=lambda each: (overshoot(each), -each.totals["profit"]))
    return Capped(caps, overshoot(best) == 0, best if overshoot(own) else own, own)


def _penalties(model: Model) -> dict[str, float]:
    return {key: getattr(model.file.emissions, key).penalty for key in EMITTED}


def _rounded(penalty: float) -> float:
    """A penalty that is reported can be typed into the model just as it was tried."""
    return float(f"{penalty:.4g}")
