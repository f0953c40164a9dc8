"""What is left where the sensors say nothing: failure by age alone, or by chance.

Lives are taken as Weibull, unfinished ones included. Unless they show that the risk grows with age,
it is constant, and then no planned work can pay.
"""

from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from learning.fit.em import Chain
from learning.fit.index import with_trees
from learning.fit.steps import FAILED, Steps
from learning.fit.thresholds import rounded
from learning.fit.wear import wear_chain
from plant.arrays import Floats
from plant.forest import LEAF
from plant.trends import VIEWS

SURE = 2.71
"""Twice the gain in log-likelihood that chance gives a constant risk one time in twenty."""


def weibull_shape(steps: Steps) -> float:
    """1 for a constant risk, and more if it grows with the age since a life's first row."""
    ages = np.diff(steps.bounds) / np.diff(steps.bounds).max()
    count, logs = steps.failures, float(np.log(ages[steps.failed]).sum())

    def misfit(shape: float) -> float:  # with the scale that suits this shape best
        return float(count * np.log(np.sum(ages**shape) / shape) - (shape - 1) * logs)

    # A few lives that happen to be alike must not promise that all will be.
    best = minimize_scalar(misfit, bounds=(1, 1 + count), method="bounded")
    return float(best.x) if 2 * (misfit(1) - best.fun) > SURE else 1.0


def age_model(
    steps: Steps, table: dict[str, Any], shape: float, states: int
) -> tuple[dict[str, Any], Floats, Chain]:
    """An index that is the share of the longest life, with its (R,) values and its chain."""
    oldest = int(np.diff(steps.bounds).max())
    count = 1 if shape == 1 else min(states, oldest)
    ages = np.arange(1, count) * oldest // count + 0.5
    values = rounded((np.arange(count) + (count > 1) / 2) / count, 3)
    edges = rounded(np.arange(1, count) / count, 3)
    band = np.searchsorted(ages, steps.life_age + 1)
    risk = (steps.life_age + 2.0) ** (shape - 1) * (steps.seen != FAILED)
    failures = steps.failures * np.bincount(band, risk, count) / max(risk.sum(), 1e-12)
    thresholds = edges if count > 1 else np.array([0.5])
    chain = wear_chain(steps, values[band], values[band], edges, thresholds, failures, 0)
    # The tree is a ladder on the last feature, which is the logarithm of the age.
    forest = {
        key: value
        for key, value in table["forest"].items()
        if key not in ("loads", "confirm", "blends")
    }
    splits = [VIEWS * len(table["inputs"]) + 1, LEAF] * (count - 1) + [LEAF]
    rungs = np.column_stack([np.log(ages).round(6), values[:-1]]).ravel().tolist()
    inputs = {name: keys | {"weight": 1.0} for name, keys in table["inputs"].items()}
    table = table | {"forest": forest, "inputs": inputs, "thresholds": thresholds.tolist()}
    return with_trees(table, [(splits, [*rungs, float(values[-1])])]), values[band], chain
