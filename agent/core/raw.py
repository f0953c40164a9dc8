"""A sensor's raw readings of one period: a few single ones, and blocks that are already summed.

Sums keep their rounding error beside them, so the total is the same however the readings happened
to fall into blocks.
"""

import hashlib
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from math import fsum
from typing import NamedTuple

import numpy as np

from plant.arrays import Floats, Ints

BLOCK = 4096
"""So many of a sensor's readings in one period are summed and packed as a block."""


class Tally(NamedTuple):
    """All that an aggregate needs of some readings. `latest` is the value at the time `last`."""

    size: int
    first: int
    last: int
    latest: float
    low: float
    high: float
    total: Sequence[float]
    squares: Sequence[float]


class Block(NamedTuple):
    """`unpack` gives its times and values, in time order. A thinned block has lost the values."""

    tally: Tally
    digest: str
    unpack: Callable[[], tuple[Ints, Floats | None]]


class Raw(NamedTuple):
    """The single readings are sorted by time, and then by value."""

    times: Sequence[int]
    values: Sequence[float]
    blocks: Sequence[Block] = ()

    @property
    def size(self) -> int:
        return len(self.times) + sum(block.tally.size for block in self.blocks)

    def as_blocks(self) -> list[Block]:
        """All readings as blocks, by the time of their first."""
        blocks = list(self.blocks)
        if self.times:
            singles = np.array(self.times, dtype=np.int64), np.array(self.values, dtype=np.float64)
            blocks.append(Block(tally_of(self.times, self.values), "", lambda: singles))
        return sorted(blocks, key=lambda block: block.tally.first)


def tally_of(times: Sequence[int], values: Sequence[float]) -> Tally:
    sums = _exact_sum(values), _exact_sum([value * value for value in values])
    return Tally(len(times), times[0], times[-1], values[-1], min(values), max(values), *sums)


def combined(tallies: Sequence[Tally]) -> Tally:
    return Tally(
        sum(tally.size for tally in tallies),
        min(tally.first for tally in tallies),
        *max((tally.last, tally.latest) for tally in tallies),
        min(tally.low for tally in tallies),
        max(tally.high for tally in tallies),
        _exact_sum([part for tally in tallies for part in tally.total]),
        _exact_sum([part for tally in tallies for part in tally.squares]),
    )


def in_time_order(blocks: Iterable[Block]) -> Iterator[tuple[Ints, Floats]]:
    """The readings of `as_blocks` in pieces. A thinned block's mean stands for its values."""
    times, values = np.empty(0, dtype=np.int64), np.empty(0)
    for block in blocks:
        ready = int(np.searchsorted(times, block.tally.first))
        if ready:
            yield times[:ready], values[:ready]
        more_times, more = block.unpack()
        if more is None:
            more = np.full(len(more_times), block.tally.total[0] / block.tally.size)
        times = np.concatenate([times[ready:], more_times])
        values = np.concatenate([values[ready:], more])
        order = np.lexsort((values, times))
        times, values = times[order], values[order]
    if len(times):
        yield times, values


def packed(times: Sequence[int], values: Sequence[float]) -> bytes:
    return struct.pack(f"<{len(times)}q{len(values)}d", *times, *values)


def block_digest(times: Sequence[int], values: Sequence[float]) -> str:
    return hashlib.sha256(packed(times, values)).hexdigest()[:32]


def fingerprint(raw: Mapping[str, Raw]) -> str:
    """Of a machine's period. It covers each block's sums too, which outlive its values."""
    digest = hashlib.sha256()
    for sensor in sorted(raw):
        times, values, blocks = raw[sensor]
        digest.update(f"{sensor}\0{len(times)}\0".encode() + packed(times, values))
        for name, (size, first, last, *numbers, total, squares) in sorted(
            (block.digest, block.tally) for block in blocks
        ):
            digest.update(name.encode() + packed((size, first, last), [*numbers, *total, *squares]))
    return digest.hexdigest()[:32]


def _exact_sum(values: Sequence[float]) -> list[float]:
    total = fsum(values)
    return [total, fsum(chain(values, [-total]))]
