"""Choosing one option for each job, for the most worth within each stop's slots."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from plant.arrays import Bools, Floats

_WHOLE = 1e-6
_SMALL, _NODES = 200, 200
"""With more whole options than the first, only the jobs that the linear program splits are
searched. The second bounds that search, and not a time, so that a slow computer plans the same."""


class Option(NamedTuple):
    """`load` has the slots taken, by stop. An option that is not `firm` may be taken in part."""

    worth: float
    load: Mapping[int, float]
    firm: bool


class Assignment(NamedTuple):
    """`chosen` has each job's option, by its place. No choice loses less than `least_loss`.

    A loss is against every job having its best option.
    """

    chosen: list[int]
    loss: float = 0.0
    least_loss: float = 0.0


class OverbookedError(Exception):
    """The options leave no choice within the slots."""


def assign(jobs: Sequence[Sequence[Option]], slots: Sequence[int]) -> Assignment:
    bests = [job.index(max(job, key=lambda option: option.worth)) for job in jobs]
    room = list(map(float, slots))
    for job, best in zip(jobs, bests, strict=True):
        for stop, load in job[best].load.items():
            room[stop] -= load
    if min(room, default=0) >= 0:
        return Assignment(bests)
    program = _Program(jobs, slots)
    shares, least = program.solve(np.zeros_like(program.firm), np.zeros(len(program.firm)))
    loss = least
    if (program.firm & (shares > _WHOLE) & (shares < 1 - _WHOLE)).any():
        whole = program.firm & (shares >= 1 - _WHOLE)
        settled = whole.astype(np.float64)
        try:
            shares, loss = program.solve(program.firm, settled * bool(program.firm.sum() > _SMALL))
        except OverbookedError:  # the search found nothing in time: the split jobs wait
            loads = np.array([bool(option.load) for job in jobs for option in job])
            allowed = ~(program.firm & loads) | whole
            shares, loss = program.solve(np.zeros_like(whole), settled, allowed)
    chosen = [
        int(part.argmax())
        for part in np.split(shares + program.firm * (shares > 0.5), program.starts[1:])
    ]
    return Assignment(chosen, loss, least)


class _Program:
    def __init__(self, jobs: Sequence[Sequence[Option]], slots: Sequence[int]) -> None:
        from scipy.optimize import LinearConstraint
        from scipy.sparse import csc_array

        options = [(number, option) for number, job in enumerate(jobs) for option in job]
        self.starts = np.cumsum([0, *map(len, jobs)])[:-1]
        self.firm: Bools = np.array([option.firm for _, option in options])
        worth = np.array([option.worth for _, option in options])
        losses = np.maximum.reduceat(worth, self.starts).repeat(list(map(len, jobs))) - worth
        self._unit = float(np.median(losses[losses > 0]) if losses.any() else 0) / 100 or 1.0
        self._losses = losses / self._unit
        cells = [(len(slots) + number, column, 1.0) for column, (number, _) in enumerate(options)]
        cells += [
            (stop, column, load)
            for column, (_, option) in enumerate(options)
            for stop, load in option.load.items()
        ]
        rows, columns, loads = np.array(cells).T
        places = (rows.astype(np.int32), columns.astype(np.int32))
        matrix = csc_array((loads, places), shape=(len(slots) + len(jobs), len(options)))
        ones = [1] * len(jobs)
        self._limits = LinearConstraint(matrix, [0] * len(slots) + ones, [*slots, *ones])

    def solve(self, whole: Bools, least: Floats, most: Bools | bool = True) -> tuple[Floats, float]:
        from scipy.optimize import Bounds, milp

        result = milp(
            self._losses,
            integrality=whole.astype(np.int64),
            bounds=Bounds(least, 1.0 * most),
            constraints=self._limits,
            options={"node_limit": _NODES, "presolve": bool(whole.any())},
        )
        if result.x is None:
            raise OverbookedError
        return result.x, float(result.fun) * self._unit
