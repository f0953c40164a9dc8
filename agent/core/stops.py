"""When a machine ran within a period, from its running signal."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from agent.core.raw import Raw, in_time_order
from plant.arrays import Bools, Ints

Signal = Sequence[Any]
"""The latest running signal: its time, then 1 for running or 0 for stopped, or DOUBTED."""
UNKNOWN_AGE = 0
"""The time of a retained signal that has none of its own, so that every other is newer."""
DOUBTED = 0.5
"""Stands for a stop that a retained signal, which may or may not be newer, has denied."""


class Stops(NamedTuple):
    """The machine was in `states[k]` from `times[k]` on, and in the first one before that."""

    times: list[int]
    states: list[int]
    signal: Signal

    @property
    def is_doubtful(self) -> bool:
        return bool(self.signal[0] == UNKNOWN_AGE or self.signal[1] == DOUBTED)

    def inverted(self) -> "Stops":
        return self._replace(states=[1 - state for state in self.states])

    def runs_at(self, time: int) -> bool:
        return bool(self.states[self._index(time)])

    def running(self, times: Ints) -> Bools:
        indices = np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)
        running: Bools = np.array(self.states, dtype=np.bool_)[indices]
        return running

    def between(self, first: int, last: int) -> set[int]:
        """The states that it was in."""
        index = self._index(first)
        return set(self.states[index : min(self._index(last), index + 1) + 1])

    def _index(self, time: int) -> int:
        return max(bisect_right(self.times, time) - 1, 0)


def stops_of(raw: Raw | None, signal: Signal | None) -> Stops | None:
    """`signal` is from the period before. None stands for a machine that never gave one."""
    if raw is None and signal is None:
        return None
    since, state = signal = signal or (UNKNOWN_AGE, 1)
    times, states = [since], [int(state)]
    pieces = [] if raw is None else [(raw.times, raw.values)]
    for some, values in (
        ((t.tolist(), v.tolist()) for t, v in in_time_order(raw.as_blocks()))
        if raw is not None and raw.blocks
        else pieces
    ):
        for time, value in zip(some, values, strict=True):
            if time >= since:
                signal = (time, value if value == DOUBTED else int(value))
                if int(value) != states[-1]:
                    times.append(time)
                    states.append(int(value))
    return Stops(times, states, list(signal))
