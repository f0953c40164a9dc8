"""The best way to write a belief as a mixture of known points, by linear programming.

The optimal value is convex, so at b = sum_i w_i b_i it is at most sum_i w_i v_i. The first S points
are the corners of the simplex and take up whatever the others leave. With each point's *saving*
c_i = b_i . v_corners - v_i, the tightest bound solves

    maximise c . w   subject to   sum_i w_i b_i <= b,  w >= 0.

The revised simplex method runs on a shortlist of promising points, which is drawn up again from
all of them a few times. Every feasible w gives a valid bound, so it may stop whenever it likes.
Rows are divided by b, and columns by their largest entry, so that tiny probabilities do no harm.
"""

import numpy as np
from numpy.typing import NDArray

from plant.arrays import Floats, Ints
from solvers.core.native import kernel, part

Indices = NDArray[np.int32]
Singles = NDArray[np.float32]

_PIVOT = 1e-7
"""The smallest entry to pivot on."""
_MARGIN = 1e-10
"""Each row gives up a different multiple of this share, so that no two tie in a ratio test."""


@part
def _pivot(inverse: Floats, amounts: Floats, column: Floats, row: int, size: int) -> None:
    """Bring a column, already multiplied by the inverse, into the basis at `row`.

    `inverse` is stored transposed.
    """
    pivot = column[row]
    step = amounts[row] / pivot
    for i in range(size):
        amounts[i] -= step * column[i]
    amounts[row] = step
    for j in range(size):
        factor = inverse[j, row] / pivot
        if factor != 0:
            for i in range(size):
                inverse[j, i] -= factor * column[i]
            inverse[j, row] = factor


@part
def _multiply(inverse: Floats, vector: Floats, product: Floats, size: int) -> None:
    for i in range(size):
        product[i] = 0
    for j in range(size):
        entry = vector[j]
        for i in range(size):
            product[i] += inverse[j, i] * entry


@kernel("F2 F1 F1 I1 F2 F1 int int float")
def _optimise(
    inverse: Floats,
    amounts: Floats,
    duals: Floats,
    basis: Ints,
    columns: Floats,
    gains: Floats,
    count: int,
    size: int,
    tolerance: float,
) -> None:
    """Primal simplex over the first `count` columns, of which the first `size` are the slacks."""
    direction = np.empty(size)
    for _ in range(8 * size + 16):
        entering, best = -1, tolerance
        for i in range(size):
            if -duals[i] > best:
                entering, best = i, -duals[i]
        for k in range(size, count):
            reduced = gains[k]
            for i in range(size):
                reduced -= duals[i] * columns[k, i]
            if reduced > best:
                entering, best = k, reduced
        if entering < 0:
            return
        _multiply(inverse, columns[entering], direction, size)
        row, step = -1, np.inf
        for i in range(size):
            if direction[i] > _PIVOT and amounts[i] < step * direction[i]:
                row, step = i, amounts[i] / direction[i]
        if row < 0:
            return
        amounts[row] = max(amounts[row], 0.0)
        _pivot(inverse, amounts, direction, row, size)
        for i in range(size):
            duals[i] += best * inverse[i, row]
        basis[row] = entering


@kernel("S1 I1 float")
def _shortlist(scores: Singles, chosen: Ints, tolerance: float) -> int:
    """Put the best of each of len(chosen) interleaved groups in `chosen`, if above tolerance."""
    groups = len(chosen)
    best, where = np.full(groups, tolerance, np.float32), np.full(groups, -1, np.int32)
    for low in range(0, len(scores), groups):
        chunk = scores[low : low + groups]
        for g in range(len(chunk)):
            better = chunk[g] > best[g]
            where[g] = low + g if better else where[g]
            best[g] = chunk[g] if better else best[g]
    found = 0
    for g in range(groups):
        if where[g] >= 0:
            chosen[found] = where[g]
            found += 1
    return found


@part
def _store(target: Floats, points: Floats, used: Floats, index: Indices, weight: Floats) -> None:
    """Make a mixture exact: shrink it until it fits under the target, then fill up with corners.

    The S entries of `index` and `weight` hold the points; `used` is left holding the corners.
    """
    states = len(target)
    for s in range(states):
        used[s] = 0
    for k in range(states):
        if weight[k] > 0:
            for s in range(states):
                used[s] += weight[k] * points[index[k], s]
    shrink = 1.0
    for s in range(states):
        if used[s] * shrink > target[s]:
            shrink = target[s] / used[s]
    for s in range(states):
        weight[s] *= shrink
        used[s] = max(target[s] - shrink * used[s], 0.0)


@kernel("I1 F2 N2 F2 F2 F2 F1 I1 S2 int float")
def refit(
    rows: Ints,
    targets: Floats,
    indices: Indices,
    weights: Floats,
    rests: Floats,
    points: Floats,
    savings: Floats,
    candidates: Ints,
    table: Singles,
    passes: int,
    tolerance: float,
) -> None:
    """Improve the mixtures of these rows, starting from the ones they have.

    targets[row] = sum_k weights[row, k] * points[indices[row, k]] + rests[row], all (R, S).
    `table` (S, C) holds the candidates among the points, in single precision, for shortlisting.
    Gains below `tolerance` for each unit of the target's mass are not pursued.
    """
    states, total = table.shape
    groups = 16 * (1 + states // 12)
    room = 2 * states + passes * groups
    columns, gains, stretch = np.zeros((room, states)), np.zeros(room), np.empty(room)
    named, chosen = np.empty(room, np.int64), np.empty(groups, np.int64)
    inverse, amounts, duals = np.empty((states, states)), np.empty(states), np.empty(states)
    basis, support = np.empty(states, np.int64), np.empty(states, np.int64)
    reach, scores = np.empty(total, np.float32), np.empty(total, np.float32)
    offers = np.empty(total, np.float32)
    for c in range(total):
        offers[c] = savings[candidates[c]]
    for s in range(states):
        columns[s, s] = 1
    index, weight, rest = np.empty(states, np.int32), np.empty(states), np.empty(states)
    share = np.empty(states)

    for row in rows:
        target = targets[row]
        mass, size = target.sum(), 0
        if mass <= 0:
            continue
        # 1 / reach is the most of the belief that each candidate could take alone.
        reach[:] = 1
        for s in range(states):
            share[s] = max(target[s] / mass, 1e-30)
            factor = np.float32(1 / share[s])
            for c in range(total):
                ratio = table[s, c] * factor
                reach[c] = ratio if ratio > reach[c] else reach[c]
            if share[s] > 1e-30:
                support[size] = s
                size += 1
        for i in range(size):
            inverse[i, :size] = 0
            inverse[i, i] = 1
            amounts[i] = 1 - _MARGIN * (1 + (i * 0.618034) % 1)
            duals[i], basis[i], gains[i] = 0, i, 0
            columns[i, :size] = 0
            columns[i, i] = 1

        count = size
        for attempt in range(passes + 1):
            found = 0
            if attempt == 0:
                for k in range(states):
                    if weights[row, k] > 0:
                        named[count + found] = indices[row, k]
                        found += 1
            else:
                for c in range(total):
                    scores[c] = offers[c]
                for i in range(size):
                    s = support[i]
                    price = np.float32(duals[i] / share[s])
                    if price != 0:
                        for c in range(total):
                            scores[c] -= price * table[s, c]
                for c in range(total):
                    scores[c] /= reach[c]
                found = _shortlist(scores, chosen, tolerance)
                if not found:
                    break
                for k in range(found):
                    named[count + k] = candidates[chosen[k]]
            for k in range(count, count + found):
                largest = 1e-300
                for i in range(size):
                    columns[k, i] = points[named[k], support[i]] / share[support[i]]
                    largest = max(largest, columns[k, i])
                for i in range(size):
                    columns[k, i] /= largest
                stretch[k], gains[k] = mass / largest, savings[named[k]] / largest
            count += found
            _optimise(inverse, amounts, duals, basis, columns, gains, count, size, tolerance)

        index[:], weight[:] = 0, 0
        for i in range(size):
            if basis[i] >= size and amounts[i] > 0:
                index[i], weight[i] = named[basis[i]], amounts[i] * stretch[basis[i]]
        _store(target, points, rest, index, weight)
        change = 0.0
        for k in range(states):
            change += weight[k] * savings[index[k]] - weights[row, k] * savings[indices[row, k]]
        if change > 0:
            for k in range(states):
                indices[row, k], weights[row, k], rests[row, k] = index[k], weight[k], rest[k]
