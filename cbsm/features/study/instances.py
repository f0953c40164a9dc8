"""Seeded plants with three states, and any number of observations and actions.

The paper publishes no parameter values. These keep its states, its initial belief and its limits
of 25 tons, and like its plant they emit more than those limits allow.
"""

from typing import Any

import numpy as np

from plant.arrays import Floats
from plant.model import Model
from plant.modelfile import parse_model
from plant.schema.model import STANDARD_ACTIONS

LIMIT = 25.0
_ACTIONS = ("keep", "replace", "regular", "overhaul", "inspect", "adjust", "rebuild", "refurbish")
"""A plant with A actions has the first A of these."""


def instance(seed: int, number: int, observations: int, actions: int) -> Model:
    """Plant `number` of a seed. It has two monitors, or one if `observations` is prime."""
    random = np.random.default_rng([seed, number])

    def about(*typical: float) -> list[float]:
        """All within 20% of typical, by one factor, so that their order stays."""
        scaled: list[float] = (np.array(typical) * random.uniform(0.8, 1.2)).tolist()
        return scaled

    wears, cracks, breaks = about(0.1) + about(0.01) + about(0.12)
    keep = np.array([[1 - wears - cracks, wears, cracks], [0, 1 - breaks, breaks], [0, 0, 1]])

    def repair(medium: float, broken: float) -> list[list[float]]:
        """Mends a medium or a broken machine by about these chances; then it wears as usual."""
        up, back = about(medium) + about(broken)
        mended = np.array([[1, 0, 0], [up, 1 - up, 0], [back / 3, 2 * back / 3, 1 - back]])
        rows: list[list[float]] = (mended @ keep).tolist()
        return rows

    stopped = {"produces": False, "observes": "state"}
    catalogue: dict[str, dict[str, Any]] = {
        "keep": {"transition": keep.tolist()},
        "replace": {
            "cost": about(16_000)[0],
            "salvage": about(5000, 2000, 500),
            "part_waste": about(40, 45, 50),
        },
        "regular": {
            "cost": about(1100, 1400, 1700),
            "material_waste": about(1, 2, 3),
            "transition": repair(0.75, 0.01),
        },
        "overhaul": {
            "cost": about(1000, 2000, 8000),
            "part_waste": about(25, 28, 32),
            "material_waste": about(2, 3, 5),
            "transition": repair(0.8, 0.75),
        },
        "inspect": {"cost": about(600)[0], "observes": "state"},
        "adjust": {"cost": about(450, 550, 650), "transition": repair(0.35, 0)},
        "rebuild": {"cost": about(2500, 3000, 4000), "transition": repair(0.8, 0.3)},
        "refurbish": stopped
        | {"cost": about(3000, 4000, 9000), "part_waste": 35, "transition": repair(0.82, 0.82)},
    }
    names = [name for name in (*STANDARD_ACTIONS, *_ACTIONS) if name in _ACTIONS[:actions]]
    first = max(size for size in range(1, int(observations**0.5) + 1) if observations % size == 0)
    levels = {"temperature": observations // first, "vibration": first}
    return parse_model(
        {
            "name": f"plant {number} of seed {seed}",
            "states": ["healthy", "medium", "broken"],
            "period": "1d",
            "discount": 0.95,
            "initial_belief": [0.8, 0.15, 0.05],
            "production": {
                "demand": about(1000, 850, 450),
                "unit_cost": about(10, 11.5, 13),
                "markup": about(0.7, 0.5, 0.3),
                "defect_rate": about(0.01, 0.05, 0.2),
                "recall_cost": about(15, 20, 25),
            },
            "emissions": {
                "ghg": {"per_period": about(33, 48, 60), "penalty": 20, "limit": LIMIT},
                "waste": {"per_period": about(36, 50, 62), "penalty": 20, "limit": LIMIT},
            },
            "actions": {name: catalogue[name] for name in names},
            "monitors": {
                name: {
                    "thresholds": list(range(1, count)),
                    "likelihood": _likelihood(count, about(0.28)[0]).tolist(),
                }
                for name, count in levels.items()
                if count > 1
            },
        }
    )


def _likelihood(levels: int, blur: float) -> Floats:
    """Levels and states both run from 0 to 1, and a state favours the levels near it."""
    distance = (np.arange(levels) + 0.5) / levels - np.array([[0.0], [0.5], [1.0]])
    weights: Floats = np.exp(-0.5 * (distance / blur) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    return weights
