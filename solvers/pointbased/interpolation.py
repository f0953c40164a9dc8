"""The best way to write a belief as a mixture of known points, by linear programming.

The optimal value is convex, so at b = sum_i w_i b_i it is at most sum_i w_i v_i. The corners of the
simplex take up whatever the other points leave. With each point's *saving*
c_i = b_i . v_corners - v_i, the tightest bound solves

    maximise c . w   subject to   sum_i w_i b_i <= b,  w >= 0.

The simplex method runs on a shortlist of promising points, which is drawn up again from all of
them a few times. Its tableau holds only the columns outside the basis, and only the states that b
gives a chance. Every feasible w gives a valid bound, so it may stop whenever it likes. Rows are
divided by b, and columns by their largest entry, so that tiny probabilities do no harm.
"""

from typing import NamedTuple

import numpy as np

from plant.arrays import Floats, Ints
from solvers.core.native import Singles, integer, part, passage, record
from solvers.core.shelves import STRIDE, Shelves
from solvers.core.simd import SINGLES, if_greater, load, maximum, single_ramp, singles, store

_PIVOT = 1e-7
"""The smallest entry to pivot on."""
_MARGIN = 1e-10
"""Each row gives up a different multiple of this share, so that no two tie in a ratio test."""
_SHORTLIST = SINGLES
_PASSES = 2


@record("F2 F1 F1 I1 I1 F1 F1 I1 F1 F1 I1 S1 S2 S2 I1 F1")
class Simplex(NamedTuple):
    """Room to work in. A variable is named by its point, or by -1 - i for the slack of row i.

    tableau, gains  the columns outside the basis, and their reduced gains
    amounts         the values of the variables in the basis
    inside, outside the names of those in the basis, and of the others
    stretch_in, stretch_out  the weight that a unit of each stands for
    support, share  the states that have a row, and the belief in them
    members, weights  the mixture that is started from, and then the one that was found
    """

    tableau: Floats
    gains: Floats
    amounts: Floats
    inside: Ints
    outside: Ints
    stretch_in: Floats
    stretch_out: Floats
    support: Ints
    share: Floats
    column: Floats
    used: Ints
    factors: Singles
    reach: Singles
    chosen: Singles
    members: Ints
    weights: Floats


def simplex_for(width: int, candidates: int) -> Simplex:
    """For beliefs over at most `width` states, and so many points in a block."""
    room = 2 * width + _SHORTLIST
    return Simplex(
        tableau=np.empty((room, width)),
        gains=np.empty(room),
        amounts=np.empty(width),
        inside=np.empty(width, np.int64),
        outside=np.empty(room, np.int64),
        stretch_in=np.empty(width),
        stretch_out=np.empty(room),
        support=np.empty(width, np.int64),
        share=np.empty(width),
        column=np.empty(width),
        used=np.empty(room, np.int64),
        factors=np.empty(room, np.float32),
        reach=np.empty((1, candidates + STRIDE), np.float32),
        chosen=np.empty((1, _SHORTLIST), np.float32),
        members=np.empty(width, np.int64),
        weights=np.empty(width),
    )


@part
def _offer(lp: Simplex, size: int, count: int, name: int, point: Floats, saving: float) -> int:
    """Add a point's column to the `count` that the tableau has. Returns how many it then has."""
    largest, covered = 0.0, 0
    for i in range(size):
        if lp.inside[i] == name:
            return count
        lp.column[i] = point[lp.support[i]] / lp.share[i]
        largest, covered = max(largest, lp.column[i]), covered + (lp.column[i] > 0)
    for i in range(len(point)):
        covered -= point[i] > 0
    if covered or not largest:  # the point gives a chance to a state that the belief does not
        return count
    new, gain = lp.tableau[count, :size], saving / largest
    for i in range(size):
        new[i] = lp.column[-1 - lp.inside[i]] / largest if lp.inside[i] < 0 else 0.0
    for j in range(count):
        entry = lp.column[-1 - lp.outside[j]] / largest if lp.outside[j] < 0 else 0.0
        if entry > 0:
            gain += entry * lp.gains[j]
            old = lp.tableau[j]
            for i in range(len(new)):
                new[i] += entry * old[i]
    lp.outside[count], lp.gains[count], lp.stretch_out[count] = name, gain, 1 / largest
    return count + 1


@part
def _optimise(lp: Simplex, size: int, count: int, tolerance: float) -> int:
    """Pivot until no column gains, and keep only the slacks' columns. Returns how many are left."""
    amounts = lp.amounts[:size]
    for _ in range(4 * count + 8):
        entering, best = -1, tolerance
        for j in range(count):
            if lp.gains[j] > best:
                entering, best = j, lp.gains[j]
        if entering < 0:
            break
        direction, row, step = lp.tableau[entering, :size], -1, np.inf
        for i in range(size):
            if direction[i] > _PIVOT and amounts[i] < step * direction[i]:
                row, step = i, amounts[i] / direction[i]
        if row < 0:
            break
        inverse, step = 1 / direction[row], max(step, 0.0)
        for j in range(count):
            other, factor = lp.tableau[j], lp.tableau[j, row] * inverse
            if j != entering and factor != 0:
                for i in range(len(direction)):
                    other[i] -= factor * direction[i]
                other[row] = factor
                lp.gains[j] -= factor * best
        for i in range(len(direction)):
            amounts[i] -= step * direction[i]
            direction[i] *= -inverse
        amounts[row], direction[row], lp.gains[entering] = step, inverse, -best * inverse
        lp.inside[row], lp.outside[entering] = lp.outside[entering], lp.inside[row]
        lp.stretch_in[row], lp.stretch_out[entering] = lp.stretch_out[entering], lp.stretch_in[row]
    kept = 0
    for j in range(count):
        if lp.outside[j] < 0:
            lp.outside[kept], lp.gains[kept] = lp.outside[j], lp.gains[j]
            for i in range(size if kept < j else 0):
                lp.tableau[kept, i] = lp.tableau[j, i]
            kept += 1
    return kept


@part
def _reach(lp: Simplex, table: Singles, first: int, total: int, size: int, states: int) -> None:
    """Put in `lp.reach` the most of the belief that each candidate could take alone.

    That is 0 for one with a chance outside the belief's support, and beyond the last.
    """
    for i in range(size):
        lp.factors[i] = 1 / lp.share[i]
    zero, one, whole = singles(0), singles(1), singles(1 - 2e-6 if size < states else 0)
    for low in range(0, total + SINGLES, SINGLES):
        inside, most = zero, one
        for i in range(np.uint64(size if low < total else 0)):
            chances = load(table, lp.support[i], first + low)
            inside, most = inside + chances, maximum(chances * singles(lp.factors[i]), most)
        reach = if_greater(inside, whole, one / most, zero)
        store(lp.reach, 0, low, if_greater(singles(total - low), single_ramp(), reach, zero))


@part
def _shortlist(
    lp: Simplex, table: Singles, offers: Singles, first: int, total: int, count: int, least: float
) -> None:
    """Put in `lp.chosen` the best candidate of each lane, or -1 if it gains too little."""
    for j in range(count):
        row = -1 - lp.outside[j]
        lp.used[j], lp.factors[j] = lp.support[row], lp.gains[j] / lp.share[row]
    best, chosen, lanes = singles(max(least, 1e-30)), singles(-1), single_ramp()
    for low in range(0, total, STRIDE):
        one, two = load(offers, 0, first + low), load(offers, 0, first + low + SINGLES)
        for j in range(np.uint64(count)):
            one = one + singles(lp.factors[j]) * load(table, lp.used[j], first + low)
            two = two + singles(lp.factors[j]) * load(table, lp.used[j], first + low + SINGLES)
        for gains in (one * load(lp.reach, 0, low), two * load(lp.reach, 0, low + SINGLES)):
            chosen = if_greater(gains, best, lanes, chosen)
            best, lanes = maximum(gains, best), lanes + singles(SINGLES)
    store(lp.chosen, 0, 0, chosen)


@part
def _exact(lp: Simplex, size: int, target: Floats, mass: float, points: Floats) -> int:
    """Read the mixture off the basis, and shrink it until it fits under the target."""
    count, used = 0, lp.column[: len(target)]
    used[:] = 0.0
    for i in range(size):
        if lp.inside[i] >= 0 and lp.amounts[i] > 0:
            weight, point = lp.amounts[i] * lp.stretch_in[i] * mass, points[lp.inside[i]]
            lp.members[count], lp.weights[count] = lp.inside[i], weight
            count += 1
            for s in range(len(used)):
                used[s] += weight * point[s]
    shrink = 1.0
    for s in range(len(used)):
        if used[s] * shrink > target[s]:
            shrink = target[s] / used[s]
    for k in range(count):
        lp.weights[k] *= shrink
    return count


@passage
def best_mixture(
    lp: Simplex,
    target: Floats,
    faint: Floats,
    known: int,
    points: Floats,
    savings: Floats,
    shelves: Shelves,
    offers: Singles,
    block: int,
    tolerance: float,
) -> int:
    """Find a mixture for `target`, starting from the first `known` of `lp.members`.

    The candidates are on the block's shelves, and `offers` has their savings in that order. A share
    below `faint` is left to its corner, and a gain below `tolerance` for each unit of the target's
    mass is not pursued. Returns how many of `lp.members` and `lp.weights` hold the result.
    """
    mass, size, first = target.sum(), integer(0), shelves.firsts[block]
    for s in range(len(target)):
        if target[s] > max(faint[s], 1e-30) * mass:
            lp.support[size], lp.share[size], lp.inside[size] = s, target[s] / mass, -1 - size
            lp.amounts[size] = 1 - _MARGIN * (1 + (size * 0.618034) % 1)
            size += 1
    if size < 2:
        return 0
    total = shelves.ends[block] - first
    _reach(lp, shelves.table, first, total, size, len(target))
    count = integer(0)
    for attempt in range(_PASSES + 1):
        before = count
        if attempt:
            _shortlist(lp, shelves.table, offers, first, total, count, tolerance)
        for k in range(_SHORTLIST if attempt else known):
            if not attempt or lp.chosen[0, k] >= 0:
                name = shelves.names[first + int(lp.chosen[0, k])] if attempt else lp.members[k]
                count = _offer(lp, size, count, name, points[name, : len(target)], savings[name])
        if attempt and count == before:
            break
        count = _optimise(lp, size, count, tolerance)
        shelves.work[0] += 300 + (size + count) * (total / 16 + 12 * (count + 4))
    return _exact(lp, size, target, mass, points)
