"""A Markov chain over belief points, in compressed rows: its values and its occupancy."""

from dataclasses import dataclass

import numpy as np

from plant.arrays import Floats, Ints
from solvers.core.native import kernel
from solvers.pointbased.interpolation import Indices


@dataclass(frozen=True, eq=False)
class Chain:
    """Point i moves to targets[k] with chances[k], for k from starts[i] to starts[i + 1] - 1.

    The chances are discounted. Sweeps are fastest if points mostly move to earlier ones in `order`.
    """

    starts: Ints
    targets: Indices
    chances: Floats
    order: Ints

    def sweeps(self, x: Floats, b: Floats, count: int) -> Floats:
        return _sweeps(x, b, count, self.starts, self.targets, self.chances, self.order)

    def reversed(self) -> "Chain":
        """The transpose, whose fixed point is the time spent at each point."""
        return Chain(*_transpose(self.starts, self.targets, self.chances), self.order[::-1].copy())


@kernel("F1 F1 int I1 N1 F1 I1")
def _sweeps(
    start: Floats,
    constant: Floats,
    count: int,
    starts: Ints,
    targets: Indices,
    chances: Floats,
    order: Ints,
) -> Floats:
    result = start.copy()
    x = result if count else start
    for _ in range(max(count, 1)):
        for i in order:
            ahead, staying = constant[i], 0.0
            # Unsigned indices spare the check for negative ones.
            for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                ahead += chances[k] * x[np.uint32(targets[k])]
                staying += chances[k] if targets[k] == i else 0.0
            result[i] = (ahead - staying * x[i]) / (1 - staying) if count else ahead
    return result


@kernel("I1 N1 F1")
def _transpose(starts: Ints, targets: Indices, chances: Floats) -> tuple[Ints, Indices, Floats]:
    size = len(starts) - 1
    ends = np.zeros(size + 2, np.int64)
    for target in targets:
        ends[target + 2] += 1
    for i in range(size):
        ends[i + 2] += ends[i + 1]
    sources, moved = np.empty(len(targets), np.int32), np.empty(len(targets))
    for i in range(size):
        for k in range(starts[i], starts[i + 1]):
            place = ends[targets[k] + 1]
            sources[place], moved[place] = i, chances[k]
            ends[targets[k] + 1] += 1
    return ends[: size + 1], sources, moved


@kernel("F2 I1 I1 N2 F2 F2")
def merge_rows(
    direct: Floats, firsts: Ints, counts: Ints, indices: Indices, weights: Floats, rests: Floats
) -> tuple[Ints, Indices, Floats]:
    """A Chain's arrays, from each point's chances (N, S) of corners and its rows of mixtures."""
    size, states = direct.shape
    room = (size + counts.sum()) * states
    starts, targets, chances = (
        np.zeros(size + 1, np.int64),
        np.empty(room, np.int32),
        np.empty(room),
    )
    place, corners = np.full(size, -1), np.empty(states)
    filled = 0
    for point in range(size):
        for s in range(states):
            corners[s] = direct[point, s]
        for row in range(firsts[point], firsts[point] + counts[point]):
            for k in range(states):
                corners[k] += rests[row, k]
                target = indices[row, k]
                if weights[row, k] > 0:
                    if place[target] < starts[point]:
                        place[target], targets[filled], chances[filled] = filled, target, 0
                        filled += 1
                    chances[place[target]] += weights[row, k]
        for s in range(states):
            if corners[s] > 0:
                targets[filled], chances[filled] = s, corners[s]
                filled += 1
        starts[point + 1] = filled
    return starts, targets[:filled], chances[:filled]


@kernel("I1 N2 F2 F1")
def mix(rows: Ints, indices: Indices, weights: Floats, values: Floats) -> Floats:
    """For each row, the weighted sum of its points' values."""
    sums = np.empty(len(rows))
    for r in range(len(rows)):
        row, total = rows[r], 0.0
        for k in range(indices.shape[1]):
            total += weights[row, k] * values[np.uint32(indices[row, k])]
        sums[r] = total
    return sums
