"""A history, and what a user may say about the tables that hold it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from plant.arrays import Bools, Floats, Ints
from plant.formats.tables import Dialect
from plant.formats.tables.timecolumn import Scale
from plant.formats.times import SECOND

_STEP_SAMPLE = 20_000


@dataclass(frozen=True)
class Columns:
    """Which column is which, by name or by number from 1. What is None is found by its name.

    unit       the machine; without one, the name of the file, the sheet or the tag tells
    sensors    default: every other column of numbers; "6-26" is a range of columns
    tag, value in a long table, the sensor's name and its reading
    running    0, false or off while the machine stands still
    time_unit  the length of one step of a time that is a counter, in microseconds
    failed     1, true or yes when the machine has failed
    fails_at   limits that end a life, such as "dp>=600"
    names      how a tag or a column's name holds the machine, such as "{machine}.{sensor}"
    """

    unit: str | None = None
    time: str | None = None
    sensors: tuple[str, ...] = ()
    tag: str | None = None
    value: str | None = None
    running: str | None = None
    time_unit: int | None = None
    dialect: Dialect = field(default_factory=Dialect)
    failed: str | None = None
    fails_at: tuple[str, ...] = ()
    names: str | None = None


class Stacked(NamedTuple):
    """One of several lives of a machine, whose counter starts again with each. From 1."""

    machine: str
    life: int
    lives: int


@dataclass(frozen=True, eq=False)
class Series:
    """One machine's R rows. `times` (R,) never fall; `values` (R, sensors) is NaN where missing.

    `running` (R,) is 1, 0 or NaN for unknown. `failed` (R,) is true from a failure until the
    machine is sound again, if the history says so.
    """

    machine: str
    times: Ints
    values: Floats
    running: Floats
    failed: Bools | None = None
    stacked: Stacked | None = None

    @property
    def failures(self) -> list[int]:
        """The time of each row that is the first of a failure."""
        if self.failed is None:
            return []
        onsets = self.failed & ~np.concatenate([[False], self.failed[:-1]])
        return list(map(int, self.times[onsets]))


class Extent(NamedTuple):
    """`span` is from a machine's first row to its last."""

    machine: str
    rows: int
    span: int
    failures: int
    stacked: Stacked | None


@dataclass(frozen=True, eq=False)
class History:
    """Sensors are named as they would be in MQTT topics. `notes` says what was left out.

    `tick` is what one step of the time column counts for, if that is a counter. If it is `large`,
    its machines lie on disk, and each is loaded whenever it is asked for.
    """

    source: str
    sensors: tuple[str, ...]
    units: tuple[str, ...]
    scale: Scale
    machines: Sequence[Series]
    notes: tuple[str, ...] = ()
    tick: int | None = None
    large: bool = False

    @cached_property
    def extents(self) -> list[Extent]:
        return [
            Extent(m.machine, len(m.times), int(np.ptp(m.times)), len(m.failures), m.stacked)
            for m in self.machines
        ]

    @cached_property
    def step(self) -> int:
        """The usual time from one reading of a sensor to its next."""
        steps: list[list[Ints]] = [[] for _ in self.sensors]
        for series in self.machines:
            for column, found in zip(series.values.T, steps, strict=True):
                gaps = np.diff(series.times[~np.isnan(column)])
                stride = len(gaps) // _STEP_SAMPLE + 1 if self.large else 1
                found.append(gaps[gaps > 0][::stride].copy())
        medians = sorted(
            int(np.quantile(gaps, 0.5, method="lower"))
            for gaps in map(np.concatenate, steps)
            if len(gaps)
        )
        return medians[(len(medians) - 1) // 2] if medians else SECOND


def natural_order(name: str) -> list[str]:
    """A sort key that puts pump 2 before pump 10."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", name)]
