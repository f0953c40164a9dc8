"""A machine's rows put in time order: repeats, stray times, stacked lives and several sources."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from learning.history.remarks import Remarks
from plant.arrays import Floats, Ints

_STRAY_GAP = 100
"""A few rows that stand out of order, this many steps from all others, have a wrong time."""


class Rows(NamedTuple):
    """(R,) times, and (len(columns), R) values of these columns of the history."""

    times: Ints
    values: Floats
    columns: tuple[int, ...]

    def take(self, rows: Ints | slice) -> "Rows":
        return Rows(self.times[rows], self.values[:, rows], self.columns)


def joined(parts: Sequence[Rows]) -> Rows:
    """Rows of the same columns, one after another."""
    if len(parts) == 1:
        return parts[0]
    times = np.concatenate([part.times for part in parts])
    return Rows(times, np.concatenate([part.values for part in parts], axis=1), parts[0].columns)


def lives_in(rows: Rows) -> list[Rows]:
    """Rows in the order of the file, parted wherever their counter starts again."""
    times = rows.times
    falls = np.flatnonzero(np.diff(times) < 0) + 1
    if not len(falls) or 4 * len(falls) > len(times):
        return [rows]
    before, lowest = times[falls - 1], times.min()
    lasting = times[np.minimum(falls + 1, len(times) - 1)] <= before
    # A few rows with a wrong time are followed by one that carries on from before them.
    after = times[np.minimum(falls[:, None] + np.arange(1, 4), len(times) - 1)]
    step = np.median(np.abs(np.diff(times)))
    leaps = np.diff(after, prepend=times[falls, None]) > 100 * step
    lasting &= ~(leaps & (after > before[:, None])).any(axis=1)
    restarts = falls[lasting & (times[falls] - lowest <= (before - lowest) // 4)]
    lives: list[Rows] = []
    for start, end in pairwise([0, *restarts.tolist(), len(times)]):
        life = rows.take(slice(start, end))
        if lives and _repeats(lives[-1], life):  # an export that was appended again
            lives[-1] = joined([lives[-1], life])
        else:
            lives.append(life)
    spans = sorted((life.times.min(), life.times.max()) for life in lives)
    return lives if any(a[1] > b[0] for a, b in pairwise(spans)) else [rows]


def _repeats(first: Rows, second: Rows) -> bool:
    _, here, there = np.intersect1d(first.times, second.times, return_indices=True)
    same = np.array_equal(first.values[:, here], second.values[:, there], equal_nan=True)
    return same and len(here) > 1


def in_order(rows: Rows, remarks: Remarks) -> Rows:
    """Sorted, and without the rows that are repeated or that stray."""
    typed = np.diff(rows.times)
    if (typed > 0).all():
        return rows
    order = np.argsort(rows.times, kind="stable")
    tied = np.diff(rows.times[order]) == 0
    if tied.any():
        among = np.flatnonzero(np.concatenate([tied, [False]]) | np.concatenate([[False], tied]))
        some = rows.take(order[among])
        plain = np.where(np.isnan(some.values), np.nan, some.values)  # NaNs differ in their bits
        keys = np.ascontiguousarray(np.vstack([some.times, plain.view(np.int64)]).T)
        firsts = np.unique(keys.view(f"V{keys.shape[1] * 8}").ravel(), return_index=True)[1]
        order = np.delete(order, np.delete(among, firsts))
        remarks.add(f"dropped {len(rows.times) - len(order)} repeated row(s)")
    steps = np.diff(rows.times[order])
    few = min(3, len(order) // 100)
    if few and steps.any() and np.mean(typed >= 0) > 0.99:
        far = steps > _STRAY_GAP * np.median(steps[steps > 0])
        head = max((n + 1 for n in range(few) if far[n] and order[n] > few), default=0)
        last = len(rows.times) - 1 - few
        tail = max((n + 1 for n in range(few) if far[-1 - n] and order[-1 - n] < last), default=0)
        order = order[head : len(order) - tail]
        remarks.add(
            f"dropped {head + tail} row(s) whose time is far from those of the rows around them"
        )
    return rows.take(order)


def comes_round(typed: Ints, ordered: Ints) -> bool:
    """Times that run through twice, with other readings, belong to two machines or two lives."""
    shared = np.mean(np.diff(ordered) == 0) if len(ordered) > 20 else 0
    return bool(shared > 0.2 and np.mean(np.diff(typed) == 0) < shared / 2)


def all_times(parts: Sequence[Rows]) -> Ints:
    if all(np.array_equal(part.times, parts[0].times) for part in parts[1:]):
        times = parts[0].times
    else:
        times = np.sort(np.concatenate([part.times for part in parts]), kind="stable")
    return np.compress(np.concatenate([[True], np.diff(times) > 0]), times)


def side_by_side(parts: Sequence[Rows], width: int) -> tuple[Ints, Floats]:
    """Sorted rows of different columns as (R,) times and (R, width) values.

    Readings of one time share a row, unless a sensor has several.
    """
    columns = [column for part in parts for column in part.columns]
    aligned = all(np.array_equal(part.times, parts[0].times) for part in parts[1:])
    if aligned and len(set(columns)) == len(columns):
        values = np.full((len(parts[0].times), width), np.nan)
        for part in parts:
            values[:, part.columns] = part.values.T
        return parts[0].times, values
    times, placed = all_times(parts), []
    depth = np.ones(len(times), dtype=np.int64)
    for column in set(columns):
        own = []
        for part in (part for part in parts if column in part.columns):
            readings = part.values[part.columns.index(column)]
            heard = ~np.isnan(readings)
            own.append(Rows(part.times[heard], readings[None, heard], (column,)))
        rows = in_order(joined(own), Remarks()) if len(own) > 1 else own[0]
        at = np.searchsorted(times, rows.times)
        rank = np.arange(len(at)) - np.searchsorted(rows.times, rows.times)
        np.maximum.at(depth, at, rank + 1)
        placed.append((column, at, rank, rows.values[0]))
    values, starts = np.full((depth.sum(), width), np.nan), depth.cumsum() - depth
    for column, at, rank, readings in placed:
        values[starts[at] + rank, column] = readings
    return np.repeat(times, depth), values
