"""What a user tells the fit. Importing this loads neither numba nor scipy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from plant.errors import InputError
from plant.formats.documents import LARGEST_NUMBER
from plant.model import FAILURE, REPLACE, Model
from plant.schema.monitors import Aggregate

MOST_STATES = 100
MOST_LEVELS = 64


@dataclass(frozen=True)
class Settings:
    """`states` (the working ones) and `levels` are chosen by validation unless given.

    costs  by action, and of a "failure" all told, its replacement included
    base   a model whose economics and emissions are kept
    """

    costs: Mapping[str, float] = field(default_factory=dict)
    base: Model | None = None
    states: int | None = None
    levels: int | None = None
    aggregate: Aggregate = "mean"
    currency: str = ""

    def __post_init__(self) -> None:
        for name, cost in self.costs.items():
            if not (math.isfinite(cost) and 0 < cost <= LARGEST_NUMBER):
                raise InputError(f"--{name}-cost: is {cost:g}; give an amount above 0")
        if self.costs.get(FAILURE, math.inf) <= self.costs.get(REPLACE, 0):
            raise InputError(
                "--failure-cost: must be above --replace-cost, since it is all that a failure "
                "costs, the replacement included"
            )
        for flag, count, most in (
            ("states", self.states, MOST_STATES),
            ("levels", self.levels, MOST_LEVELS),
        ):
            if count is not None and not 2 <= count <= most:
                raise InputError(f"--{flag}: is {count}; give a number from 2 to {most}")
