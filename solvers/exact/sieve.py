"""Pruning a cross sum, in compiled code, with as few of benders.py's programs as can be.

No program is solved for a sum that is best at a corner or at a seed belief. Nor is one for a sum
that lies under the mixture of kept vectors that has just dismissed a neighbour.
"""

import numpy as np

from plant.arrays import Floats, Ints
from solvers.core.native import kernel, part
from solvers.core.simd import WIDTH, if_greater, load, maximum, splat, store
from solvers.exact.benders import (
    ABSENT,
    BELIEF,
    BLOCK,
    CUTS,
    EDGES,
    FEASIBLE,
    FLOOR,
    MIXTURE,
    SHADE,
    TIGHT,
    VECTOR,
    best_column,
    margin,
)
from solvers.exact.pruning import ROUNDING

_SWEEP = 64
"""The next sums that are tried against the mixture that has dismissed one."""
_NUDGE = 0.6
"""The share of epsilon that is given up at a witness for a vector that does better elsewhere."""


@part
def _best_sum(
    sides: tuple[Floats, Floats], height: int, width: int, work: Floats, index: Ints, tight: int
) -> tuple[int, int, float]:
    """The best sum at the belief, and its value. Near ties go to the better all-rounder."""
    lefts, rights = sides
    index[TIGHT, tight], work[BELIEF, tight] = len(lefts) - 1, 1
    i = best_column(lefts, height, work, index, tight + 1)[0] if height > 1 else 0
    j, worth = best_column(rights, width, work, index, tight + 1)[0], 0.0
    for t in range(tight):
        worth += work[BELIEF, t] * (lefts[index[TIGHT, t], i] + rights[index[TIGHT, t], j])
    return i, j, worth


@part
def _point(seeds: Floats, seed: int, work: Floats, index: Ints) -> int:
    """Take up a seed belief, or a corner if `seed` is negative. Returns how many states it has."""
    states, tight = seeds.shape[1], 0
    if seed < 0:
        index[TIGHT, 0], work[BELIEF, 0] = seed + states, 1
        return 1
    for s in range(states):
        index[TIGHT, tight], work[BELIEF, tight] = s, seeds[seed, s]
        tight += seeds[seed, s] > 0
    return tight


@part
def _transpose(vectors: Floats, ordinary: float, nudge: float, table: Floats) -> None:
    """Fill `table` (S + 1, K or more). Its last row, 0 to `nudge`, favours the all-rounders."""
    count, states = vectors.shape
    for s in range(states):
        top = ABSENT
        for k in range(count):
            table[s, k] = vectors[k, s] - ROUNDING * max(abs(vectors[k, s]) - ordinary, 0.0)
            top = max(top, table[s, k])
        for k in range(count):
            table[states, k] = (table[states, k] if s else 0.0) + 1 / (1 + top - table[s, k])
    low, high = np.inf, 0.0
    for k in range(count):
        low, high = min(low, table[states, k]), max(high, table[states, k])
    for k in range(count):
        table[states, k] = nudge * (table[states, k] - low) / (high - low + 1e-300)


@part
def _sweep(sides: tuple[Floats, Floats], i: int, j: int, work: Floats, bounds: Floats) -> None:
    """Lower the bounds of the sums after (i, j) to what MIXTURE proves of them."""
    lefts, rights = sides
    for k in range(j - j % WIDTH, min(bounds.shape[1], j + _SWEEP), WIDTH):
        most, known = splat(ABSENT), load(bounds, 0, k)
        for s in range(len(lefts) - 1):
            most = maximum(splat(lefts[s, i] - work[MIXTURE, s]) + load(rights, s, k), most)
        store(bounds, 0, k, if_greater(known, most, most, known))


@kernel("int int int float")
def _matrix(height: int, width: int, multiple: int, fill: float) -> Floats:
    """Padded to a multiple of columns, each row starting on a line of the processor's cache."""
    width += -width % multiple
    memory = np.empty(height * width + WIDTH)
    for k in range(len(memory)):
        memory[k] = fill
    start = -(np.int64(memory.ctypes.data) // 8) % WIDTH
    return memory[start : start + height * width].reshape(height, width)


@kernel("F2 F2 F2 F2 I2 F2 int int float float int")
def sift(
    left: Floats,
    right: Floats,
    rivals: Floats,
    seeds: Floats,
    pairs: Ints,
    witnesses: Floats,
    kept: int,
    position: int,
    epsilon: float,
    ordinary: float,
    effort: int,
) -> tuple[int, int, float]:
    """Test the sums left[i] + right[j], from number `position` on, against rivals and kept sums.

    `pairs` names the `kept` sums. Each sum is dismissed, or shows a belief whose best sum joins
    them. With a negative epsilon all are dismissed. Positions below 0 stand for the corners and
    then the seed beliefs, whose best sums are offered first. Sums are `shaded` beyond `ordinary`.

    Returns how many are kept, the position, and the largest d of any sum that was dismissed. The
    position is short of the end if `pairs` is full, or after about `effort` multiplications.
    """
    (height, states), width = left.shape, len(right)
    count, room, keeping = len(rivals) + kept, len(rivals) + len(pairs), epsilon >= 0
    lefts = _matrix(states + 1, height, BLOCK, ABSENT)
    rights = _matrix(states + 1, width, BLOCK, ABSENT)
    _transpose(left, ordinary, _NUDGE * epsilon, lefts)
    _transpose(right, ordinary, _NUDGE * epsilon, rights)
    rows, table = _matrix(room, states + 2, WIDTH, 0), _matrix(states, room, BLOCK, ABSENT)
    sides, sets = (lefts, rights), (rows, table, _matrix(states, CUTS, CUTS, ABSENT))
    most = min(states, room) + 2
    work = _matrix(EDGES + most, states + most + 2, WIDTH, 0)
    bounds, index = _matrix(1, width, WIDTH, 0), np.zeros((3, states + CUTS), np.int64)
    for k in range(work.shape[1]):
        work[FLOOR, k] = np.inf if k == states else FEASIBLE  # m may fall below 0
    for k in range(count):
        own = k - len(rivals)
        for s in range(states):
            entry = rivals[k, s] if own < 0 else left[pairs[own, 0], s] + right[pairs[own, 1], s]
            rows[k, s] = table[s, k] = entry

    seed, row, loss = len(seeds) + min(position, 0), -1, -np.inf
    i, j = max(position, 0) // width, max(position, 0) % width
    while i < height and count < room and effort > 0:
        seeding = seed < len(seeds)
        if seeding:
            tight = _point(seeds, seed, work, index)
            seed, effort = seed + 1, effort - tight * (height + width + count)
        else:
            if row != i:
                row, effort = i, effort - WIDTH * count
                for k in range(width):
                    bounds[0, k] = np.inf
                for k in range(count - len(rivals)):
                    if pairs[k, 0] == i:
                        bounds[0, pairs[k, 1]] = 0
            low, high = (epsilon, epsilon) if keeping else (loss, np.inf)
            bound = bounds[0, j]
            if bound > low:
                for s in range(states):
                    entry = left[i, s] + right[j, s]
                    shade = work[SHADE, s] = ROUNDING * max(abs(entry) - ordinary, 0.0)
                    work[VECTOR, s] = entry - shade
                bound, tight, pivots = margin(sets, count, low, high, work, index)
                effort -= (pivots * (tight + 1) + _SWEEP // WIDTH) * (count + states)
                if bound <= low:
                    _sweep(sides, i, j, work, bounds)
            if bound <= high:
                loss = max(loss, bound)
                i, j = (i, j + 1) if j + 1 < width else (i + 1, 0)
                continue
        one, other, worth = _best_sum(sides, height, width, work, index, tight)
        gain = worth - best_column(table, count, work, index, tight)[1] if count else np.inf
        if seeding and gain <= epsilon:
            continue
        if not (seeding or gain > epsilon / 4):
            one, other = i, j  # a sum that cannot be dismissed is kept, so no more is lost
        own = count - len(rivals)
        pairs[own, 0], pairs[own, 1] = one, other
        for s in range(states):
            rows[count, s] = table[s, count] = left[one, s] + right[other, s]
            witnesses[own, s] = 0
        for t in range(tight):
            witnesses[own, index[TIGHT, t]] = work[BELIEF, t]
        if one == row:
            bounds[0, other] = 0
        count += 1
    return count - len(rivals), i * width + j + seed - len(seeds), loss
