"""The witness LP by Benders decomposition (Walraven and Spaan, 2017; the paper's Fig. 3).

How far can a vector w rise above a set U?

    maximise d   subject to   (w - u) . b >= d for every u in U,  b a belief.

The master problem holds only a few of the constraints. Its best belief names the most violated
one, which is added, until none is left. The master is kept in its dual form,

    minimise m   subject to   sum_u p_u u + m - slack = w in every state,  p a distribution,

so that adding a constraint is one pivot. Every master's m bounds d from above, and most vectors are
dismissed after a pivot or two, as soon as m <= epsilon.

A master with k constraints has k *tight* states, whose slack is 0, and its belief is 0 in all the
others. Only its vertex and the k edges that leave it are stored, each as a row of S slacks, then m,
then a slot for each weight. A pivot therefore takes k S steps, not S S, and finding the most
violated constraint reads k numbers of each vector.
"""

import numpy as np

from plant.arrays import Floats, Ints
from solvers.core.native import part
from solvers.core.simd import WIDTH, if_greater, largest, load, maximum, ramp, splat, store

BLOCK = 4 * WIDTH
CUTS = BLOCK
"""Constraints of recent master problems, which are searched before all the others are."""
ABSENT = -1e300
FEASIBLE = 1e-12
_OPTIMAL = 1e-13
_FAR = 1e3
"""A first bound above this would leave its rounding error in every later vertex."""
VECTOR, SHADE, MIXTURE, FLOOR, _WEIGHTS, BELIEF, _VERTEX, _STEP, EDGES = range(9)
"""Rows of the work matrix. The edges take one each from EDGES on."""
TIGHT, _MEMBERS, _NAMED = range(3)
"""Rows of the index matrix: the belief's states, the vector in each slot, and that of each cut."""


@part
def best_column(
    table: Floats, count: int, work: Floats, index: Ints, tight: int
) -> tuple[int, float]:
    """The best of the first `count` columns of `table` (S, K) at the belief, and its value."""
    best, owners, columns, step = splat(ABSENT), splat(0.0), ramp(), splat(WIDTH)
    for k in range(0, count, BLOCK):
        a = b = c = d = splat(0.0)
        for t in range(tight):
            share, s = splat(work[BELIEF, t]), index[TIGHT, t]
            a, b = a + share * load(table, s, k), b + share * load(table, s, k + WIDTH)
            c = c + share * load(table, s, k + 2 * WIDTH)
            d = d + share * load(table, s, k + 3 * WIDTH)
        later = columns + step + step
        first, one = maximum(b, a), if_greater(b, a, columns + step, columns)
        second, other = maximum(d, c), if_greater(d, c, later + step, later)
        first, one = maximum(second, first), if_greater(second, first, other, one)
        best, owners = maximum(first, best), if_greater(first, best, one, owners)
        columns = later + step + step
    most = largest(best)
    return min(int(largest(if_greater(splat(most), best, splat(0.0), owners))), count - 1), most


@part
def _nearest(rows: Floats, count: int, m: int, work: Floats) -> int:
    """The vector that alone proves the lowest bound."""
    nearest, least = 0, np.inf
    for k in range(count):
        most = -np.inf
        for s in range(m):
            most = max(most, work[VECTOR, s] - rows[k, s])
        if most < least:
            nearest, least = k, most
    return nearest


@part
def _begin(rows: Floats, first: int, m: int, work: Floats, index: Ints) -> None:
    """The vertex that has all its weight on vector `first`, and its one edge."""
    zero, best, owners = splat(0.0), splat(ABSENT), splat(0.0)
    for k in range(0, m, WIDTH):
        place, ahead = ramp() + splat(k), load(work, VECTOR, k) - load(rows, first, k)
        ahead = if_greater(splat(m), place, ahead, best)
        best, owners = maximum(ahead, best), if_greater(ahead, best, place, owners)
    level = largest(best)
    index[TIGHT, 0] = int(largest(if_greater(splat(level), best, zero, owners)))
    index[_MEMBERS, 0], work[_WEIGHTS, 0] = first, max(1.0, level)
    for k in range(0, rows.shape[1], WIDTH):
        place, ahead = ramp() + splat(k), load(work, VECTOR, k) - load(rows, first, k)
        ones = store(work, EDGES, k, if_greater(splat(m + 1), place, splat(1.0), zero))
        weight = if_greater(splat(m + 2), place, splat(max(1.0, level)), zero)
        store(work, _VERTEX, k, if_greater(ones, zero, splat(level) - ahead, weight))


@part
def _aim(
    rows: Floats, slot: int, m: int, length: int, work: Floats, index: Ints, tight: int
) -> None:
    """Make _STEP the way in which the slot's vector gains weight, and tight states stay tight."""
    entering, zero, size = index[_MEMBERS, slot], splat(0.0), splat(1.0)
    # A weight is counted in units of its vector's size, so that 1e-18 of one is not lost.
    for k in range(0, m, WIDTH):
        size = maximum(load(work, VECTOR, k) - load(rows, entering, k), size)
    work[_WEIGHTS, slot] = largest(size)
    size, own = splat(work[_WEIGHTS, slot]), splat(m + 1 + slot)
    for k in range(0, length, WIDTH):
        place = ramp() + splat(k)
        step = if_greater(place, own, zero, if_greater(own, place, zero, size))
        if k < m:
            step = step + (load(rows, entering, k) - load(work, VECTOR, k))
        step = step - load(work, _VERTEX, k)
        for t in range(tight):
            slack = rows[entering, index[TIGHT, t]] - work[VECTOR, index[TIGHT, t]]
            step = step - splat(slack) * load(work, EDGES + t, k)
        store(work, _STEP, k, step)


@part
def _pivot(work: Floats, tight: int, length: int) -> int:
    """Move the vertex along _STEP until a variable is 0, and return which, or -1 if none falls."""
    zero = best = owners = splat(0.0)
    for k in range(0, length, WIDTH):
        room = maximum(load(work, _VERTEX, k), zero) + load(work, FLOOR, k)
        rate = (zero - load(work, _STEP, k)) / room
        best, owners = maximum(rate, best), if_greater(rate, best, ramp() + splat(k), owners)
    most = largest(best)
    if most <= 0:
        return -1
    leaving = int(largest(if_greater(splat(most), best, zero, owners)))
    entry, amount = splat(work[_STEP, leaving]), splat(work[_VERTEX, leaving])
    for k in range(0, length, WIDTH):
        step = store(work, EDGES + tight, k, load(work, _STEP, k) / entry)
        store(work, _VERTEX, k, load(work, _VERTEX, k) - amount * step)
    for edge in range(EDGES, EDGES + tight):
        amount = splat(work[edge, leaving])
        for k in range(0, length, WIDTH):
            store(work, edge, k, load(work, edge, k) - amount * load(work, EDGES + tight, k))
    return leaving


@part
def _proof(rows: Floats, slots: int, m: int, work: Floats, index: Ints) -> float:
    """Mix the vectors afresh by the vertex's weights, so rounded pivots cannot spoil the bound.

    The mixture's own rounding is allowed SHADE in each state. It is left in MIXTURE, and its
    heaviest member in the first slot.
    """
    total, heaviest = 0.0, 0
    for slot in range(slots):
        weight = work[_VERTEX, m + 1 + slot] / work[_WEIGHTS, slot]
        work[_WEIGHTS, slot] = weight if weight > 0 and index[_MEMBERS, slot] >= 0 else 0.0
        total += work[_WEIGHTS, slot]
        heaviest = slot if work[_WEIGHTS, slot] > work[_WEIGHTS, heaviest] else heaviest
    best = splat(ABSENT)
    for k in range(0, m, WIDTH):
        mixture = splat(0.0)
        for slot in range(slots):
            member = load(rows, max(index[_MEMBERS, slot], 0), k)
            mixture = mixture + splat(work[_WEIGHTS, slot]) * member
        ahead = load(work, VECTOR, k) - store(work, MIXTURE, k, mixture / splat(total))
        best = maximum(if_greater(splat(m - k), ramp(), ahead - load(work, SHADE, k), best), best)
    index[_MEMBERS, 0] = max(index[_MEMBERS, heaviest], 0)
    return largest(best) if 1e-9 < total < 1e9 else np.inf


@part
def margin(
    sets: tuple[Floats, Floats, Floats],
    count: int,
    low: float,
    high: float,
    work: Floats,
    index: Ints,
) -> tuple[float, int, int]:
    """A proved upper bound on d for VECTOR, the size of the last belief, and the pivots made.

    The search ends early if the bound falls to `low`, or at a belief where d passes `high`.
    `sets` holds U as rows, U as columns, and the cuts as columns.
    """
    rows, table, cuts = sets
    m, length = len(table), rows.shape[1]
    many = count > 2 * max(CUTS, m)  # or copying a cut would cost more than it saves
    _begin(rows, index[_MEMBERS, 0], m, work, index)
    if work[_VERTEX, m] > _FAR:
        _begin(rows, _nearest(rows, count, m, work), m, work, index)
    tight = slots = pivots = int(np.int64(1))  # a literal 1 would compile the parts twice
    while pivots < 100 + 20 * min(m, count) and work[_VERTEX, m] > low:
        least, worth = 0, 0.0
        for t in range(tight):
            share = work[BELIEF, t] = work[EDGES + t, m]
            worth += share * work[VECTOR, index[TIGHT, t]]
            least = t if share < work[BELIEF, least] else least
        if work[BELIEF, least] < 0:  # that state's slack enters
            tight -= 1
            index[TIGHT, least] = index[TIGHT, tight]
            for k in range(0, length, WIDTH):
                store(work, _STEP, k, load(work, EDGES + least, k))
                store(work, EDGES + least, k, load(work, EDGES + tight, k))
        else:
            cut, value = (
                best_column(cuts, cuts.shape[1], work, index, tight) if many else (0, -np.inf)
            )
            entering = index[_NAMED, cut]
            if worth - value > low:
                entering, value = best_column(table, count, work, index, tight)
                if worth - value > min(high, work[_VERTEX, m] - _OPTIMAL * (1 + abs(worth))):
                    break
                cut = index[_NAMED, CUTS] = (index[_NAMED, CUTS] + 1) % CUTS
                for s in range(m if many else 0):
                    index[_NAMED, cut], cuts[s, cut] = entering, rows[entering, s]
            slot = 0
            while slot < slots and index[_MEMBERS, slot] >= 0:
                slot += 1
            index[_MEMBERS, slot], slots = entering, max(slots, slot + 1)
            if m + slots >= length:
                for row in range(_VERTEX, EDGES + tight):
                    store(work, row, length, splat(0.0))
                length += WIDTH
            _aim(rows, slot, m, length, work, index, tight)
        leaving, pivots = _pivot(work, tight, length), pivots + 1
        if 0 <= leaving < m and tight < min(m, count):
            index[TIGHT, tight], tight = leaving, tight + 1
        elif leaving > m:
            index[_MEMBERS, leaving - m - 1] = -1
        else:
            break
    return _proof(rows, slots, m, work, index), tight, pivots
