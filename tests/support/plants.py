"""Models with every feature that a simulator must cope with, and policies solved once a run."""

from functools import cache

from cbsm.features.solve import solve
from plant.modelfile import parse_model
from tests.support.cases import SMALL, load_case

FAILING = {
    "states": ["new", "worn", "cracked", "failed"],
    "period": "1h",
    "discount": 0.95,
    "failure": {"cost": 30},
    "actions": {
        "keep": {
            "transition": [
                [0.8, 0.15, 0.03, 0.02],
                [0, 0.7, 0.25, 0.05],
                [0, 0, 0.6, 0.4],
                [0, 0, 0, 1],
            ]
        },
        "regular": {
            "cost": 2,
            "transition": [
                [0.9, 0.08, 0, 0.02],
                [0.8, 0.15, 0, 0.05],
                [0.1, 0.1, 0.5, 0.3],
                [0, 0, 0, 1],
            ],
        },
        "replace": {"cost": 10},
    },
    "monitors": {
        "health": {
            "inputs": {"a": {"normal": 2.0}, "b": {"normal": 50.0, "scale": -0.5}},
            "compare": "ratio",
            "baseline": 3,
            "smoothing": 0.5,
            "thresholds": [1.2, 1.8],
            "likelihood": [[0.8, 0.15, 0.05], [0.2, 0.6, 0.2], [0.05, 0.15, 0.8], [0, 0, 1]],
        },
        "pressure": {
            "unit": "bar",
            "aggregate": "min",
            "thresholds": [4.0],
            "likelihood": [[0.1, 0.9], [0.4, 0.6], [0.8, 0.2], [1, 0]],
        },
    },
}
"""A failure that announces itself, a derived monitor, and a monitor that falls with wear."""


def load_plant(name=SMALL):
    return parse_model(FAILING) if name == "failing" else load_case(name)


def changed(model, **keys):
    return parse_model(model.document() | keys)


@cache
def solved(name=SMALL, horizon=None):
    return solve(load_plant(name), horizon=horizon, solver="auto" if horizon else "perseus")
