"""Choosing one option for each job, for the most worth within each stop's slots."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from plant.arrays import Bools, Floats

_WHOLE = 1e-6
_FEW, _MANY = 30, 300
"""Up to the first number of options, all firm, every choice is searched. Past the second, a job
that the linear program does not split stays where that put it."""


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
    low, high = np.zeros(len(program.firm)), np.ones(len(program.firm))
    shares, least = program.solve(low, high)
    loss = least
    if len(shares) <= _FEW and program.firm.all() and program.split(shares).any():
        shares, loss = program.solve(low, high, whole=True)
    if program.firm.sum() > _MANY:
        low[program.firm & (shares >= 1 - _WHOLE)] = 1
    # The likeliest of the split options is taken whole if it fits, and else ruled out.
    while (split := program.split(shares)).any():
        low[option := (shares * split).argmax()] = 1
        try:
            shares, loss = program.solve(low, high)
        except OverbookedError:
            low[option] = high[option] = 0
            shares, loss = program.solve(low, high)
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

    def split(self, shares: Floats) -> Bools:
        return self.firm & (shares > _WHOLE) & (shares < 1 - _WHOLE)

    def solve(self, low: Floats, high: Floats, whole: bool = False) -> tuple[Floats, float]:
        """Each option's share, between those bounds, and the loss."""
        from scipy.optimize import Bounds, milp

        result = milp(
            self._losses,
            integrality=np.full(len(low), int(whole)),
            bounds=Bounds(low, high),
            constraints=self._limits,
            options={"presolve": bool(low.sum() > _FEW)},
        )
        if result.x is None:
            raise OverbookedError
        return result.x, float(result.fun) * self._unit
