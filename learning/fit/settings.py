"""What a user tells the fit. Importing this loads neither numba nor scipy."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from learning.lives import Lives
from plant.errors import InputError
from plant.formats.documents import LARGEST_NUMBER
from plant.formats.times import DAY, duration, format_duration
from plant.model import FAILURE, KEEP, REPLACE, Model
from plant.schema.readings import Aggregate

MOST_STATES = 100
MOST_LEVELS = 64


@dataclass(frozen=True)
class Settings:
    """`states` counts the working ones, and `levels` is for each monitor.

    costs      by action, and of a "failure" all told, its replacement included
    base       a model whose economics and emissions are kept
    lead_time  of every action: a duration, or a number of periods
    own_index  a base's health index is learnt again, however many failures it rests on
    """

    costs: Mapping[str, float] = field(default_factory=dict)
    base: Model | None = None
    states: int | None = None
    levels: int | None = None
    aggregate: Aggregate = "mean"
    currency: str = ""
    lead_time: str | None = None
    own_index: bool = False

    def base_costs(self) -> dict[str, float]:
        """The costs given, with the base model's for a replacement and a failure that were not."""
        base, costs = self.base, dict(self.costs)
        if base is not None and REPLACE in base.action_names:
            paid = base.rewards.maintenance[base.action_index(REPLACE)]
            costs.setdefault(REPLACE, max(float(paid[-1 - (base.failure is not None)]), 1e-9))
        if base is not None and base.file.failure is not None and REPLACE in costs:
            costs.setdefault(FAILURE, costs[REPLACE] + base.file.failure.cost)
        return costs

    def lead(self, lives: Lives) -> int:
        """The lead time of a replacement in whole periods; by default the base model's."""
        if (text := self.lead_time) is None:
            base = self.base
            return (
                base.leads[base.action_index(REPLACE)]
                if base and REPLACE in base.action_names
                else 0
            )
        if re.fullmatch(r"\s*[0-9]{1,12}([.,][0-9]+)?\s*", text):
            periods = math.ceil(float(text.replace(",", ".")))
        elif lives.timed:
            periods = -(-(duration(text, "--lead-time") or 0) // lives.period)
        else:
            duration(text, "--lead-time")
            raise InputError(
                "--lead-time: the history's time has no unit; give a number of periods, "
                "or --time-unit"
            )
        if periods >= (longest := max(map(len, lives.lives), default=math.inf)):
            raise InputError(
                f"--lead-time: is {periods:,} periods, but the longest life has {longest:,}"
            )
        return periods

    def set_lead_time(self, actions: Mapping[str, dict[str, Any]], lives: Lives) -> None:
        """Write the lead time that was given into the tables of a model's actions."""
        if self.lead_time is not None:
            period = self.base.period if self.base else lives.period if lives.timed else DAY
            length = self.lead(lives) * period
            for table in (table for name, table in actions.items() if name != KEEP):
                table.pop("lead_time", None)
                table |= {"lead_time": format_duration(length)} if length else {}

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
