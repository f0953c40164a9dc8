"""Lives laid end to end as flat arrays: one step for each period in which the state can move."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from learning.fit.screening import period_values
from learning.lives import Life
from plant.arrays import Bools, Floats, Ints
from plant.model import KEEP
from plant.monitors import Sensor

FOLDS = 4
ORIGINS = ("new", "unknown", "failed")
NOTHING, FAILED = 0, 1
"""What was seen at a step; a higher number is one of `Steps.reported`."""


@dataclass(frozen=True, eq=False)
class Steps:
    """R steps of N lives. A spell is a run of steps up to the next action or the life's end.

    values   (R, sensors)  NaN where a sensor was silent or its readings are no evidence
    action   (R,)          an index into `actions`, whose first is keep
    seen     (R,)          NOTHING, FAILED, or 2 + an index into `reported`, the states reported
    bounds   (N + 1,)      where each life starts
    origin   (N,)          an index into ORIGINS
    open     (N,)          the life was still going when the history ended
    """

    sensors: tuple[Sensor, ...]
    actions: tuple[str, ...]
    reported: tuple[str, ...]
    values: Floats
    action: Ints
    seen: Ints
    bounds: Ints
    origin: Ints
    open: Bools

    def __len__(self) -> int:
        return len(self.action)

    def select(self, lives: Bools) -> "Steps":
        lengths = np.diff(self.bounds)
        rows = np.repeat(lives, lengths)
        bounds = np.concatenate([[0], lengths[lives].cumsum()])
        return replace(
            self,
            values=self.values[rows],
            action=self.action[rows],
            seen=self.seen[rows],
            bounds=bounds,
            origin=self.origin[lives],
            open=self.open[lives],
        )

    @cached_property
    def failures(self) -> int:
        return int(np.count_nonzero(self.seen == FAILED))

    @cached_property
    def mean_life(self) -> float:
        """Steps for each life that ended."""
        return len(self) / max(int(np.count_nonzero(~self.open)), 1)

    @cached_property
    def failed(self) -> Bools:
        """(N,) the lives that ended in failure."""
        failed: Bools = self.seen[self.bounds[1:] - 1] == FAILED
        return failed

    @cached_property
    def life(self) -> Ints:
        """(R,) the life that each step belongs to."""
        return np.repeat(np.arange(len(self.origin)), np.diff(self.bounds))

    @cached_property
    def life_age(self) -> Ints:
        """(R,) the steps since the life began."""
        return np.arange(len(self)) - self.bounds[self.life]

    def side_by_side(self) -> Iterator[Ints]:
        """The first step of every life, then the second, and so on. The longest lives come first,
        so those that go on are always the first of those before."""
        lengths = np.diff(self.bounds)
        order = np.argsort(-lengths, kind="stable")
        alive = np.searchsorted(-lengths[order], -np.arange(lengths.max()))
        return (self.bounds[order[:count]] + age for age, count in enumerate(alive.tolist()))

    @cached_property
    def spells(self) -> Ints:
        """(spells + 1,) where each spell starts."""
        return np.union1d(self.bounds, np.flatnonzero(self.action))

    @cached_property
    def age(self) -> Ints:
        """(R,) the steps since the spell began."""
        return np.arange(len(self)) - np.repeat(self.spells[:-1], np.diff(self.spells))

    @cached_property
    def left(self) -> Ints:
        """(R,) the steps until the spell's last."""
        return np.repeat(self.spells[1:] - 1, np.diff(self.spells)) - np.arange(len(self))

    @cached_property
    def failing(self) -> Bools:
        """(R,) the spell ends in failure, so that `left` is the remaining life."""
        return np.repeat(self.seen[self.spells[1:] - 1] == FAILED, np.diff(self.spells))


def assign_folds(machines: Sequence[str], failed: Sequence[bool]) -> Ints:
    """Each life's fold. A machine's lives stay together where enough machines have failed."""
    groups: Sequence[object] = machines
    eventful = {
        name for name, fails in zip(machines, failed, strict=True) if fails or not any(failed)
    }
    if len(eventful) < FOLDS:
        groups = range(len(machines))
    troubled = {group for group, fails in zip(groups, failed, strict=True) if fails}
    order = sorted(dict.fromkeys(groups), key=lambda group: group not in troubled)
    fold = {group: rank % FOLDS for rank, group in enumerate(order)}
    return np.array([fold[group] for group in groups])


def lay_out(
    lives: Sequence[Life], sensors: Mapping[int, Sensor], unheard: Callable[[str], bool]
) -> Steps:
    """`sensors` are by column. Readings are no evidence during an action that is `unheard`."""
    actions = [KEEP, *sorted({action for life in lives for action in life.done.values()})]
    reported = sorted({state for life in lives for state in life.seen.values()})
    values, done, seen = [], [], []
    for life in lives:
        table = np.empty((len(life), len(sensors)))
        for index, (column, sensor) in enumerate(sensors.items()):
            table[:, index] = period_values(life, column, sensor)
        action, report = np.zeros((2, len(life)), dtype=np.int64)
        for period, name in life.done.items():
            action[period] = actions.index(name)
            if unheard(name):
                table[period] = np.nan
        for period, name in life.seen.items():
            report[period] = 2 + reported.index(name)
        if life.failed:
            report[-1] = FAILED
        table[life.stopped | (report == FAILED)] = np.nan
        moves = ~life.stopped | (action > 0)
        moves[0] |= not moves.any()
        values.append(table[moves])
        done.append(action[moves])
        seen.append(report[moves])
    return Steps(
        sensors=tuple(sensors.values()),
        actions=tuple(actions),
        reported=tuple(reported),
        values=np.concatenate(values),
        action=np.concatenate(done),
        seen=np.concatenate(seen),
        bounds=np.cumsum([0, *map(len, done)]),
        origin=np.array([ORIGINS.index(life.origin) for life in lives]),
        open=np.array([life.ending == "open" for life in lives]),
    )
