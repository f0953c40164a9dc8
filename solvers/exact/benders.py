"""The witness LP by Benders decomposition (Walraven and Spaan, 2017; the paper's Fig. 3).

How far can a vector w rise above a set U?

    maximise d   subject to   (w - u) . b >= d for every u in U,  b a belief.

The master problem holds only a few of the constraints. Its best belief names the most violated
one, which is added, until none is left. The master is kept in its dual form,

    minimise m   subject to   sum_u p_u u + m >= w in every state,  p a distribution,

so that adding a constraint is one pivot on a basis of S + 1 columns. Every master's m bounds d from
above, and most vectors are dismissed after a pivot or two, as soon as m <= epsilon.
"""

import numpy as np

from plant.arrays import Floats, Ints
from solvers.core.native import kernel, part

MOST_COLUMNS = (1 << 16) - 1
_CUTS = 32
"""Constraints of recent master problems, which are searched before all the others are."""
_PIVOT = 1e-11
_OPTIMAL = 1e-13


@part
def _best_column(table: Floats, count: int, belief: Floats, scores: Floats, bits: Ints) -> int:
    """Which of the first `count` columns of `table` (S, K) is best at the belief.

    Every score is left in `scores`. `bits` is the same memory, seen as integers.
    """
    for k in range(count):
        scores[k] = belief[0] * table[0, k]
    for s in range(1, len(table) - 1, 2):
        one, other = belief[s], belief[s + 1]
        for k in range(count):
            scores[k] += one * table[s, k] + other * table[s + 1, k]
    last = len(table) - 1
    share = belief[last] if last % 2 else 0.0
    if share != 0:
        for k in range(count):
            scores[k] += share * table[last, k]
    # As integers that carry their own index, floats are compared many at a time.
    best = -(2**63 - 1)
    for k in range(count):
        ordered = bits[k] ^ ((bits[k] >> 63) & (2**63 - 1))
        best = max(best, (ordered & ~MOST_COLUMNS) | k)
    return best & MOST_COLUMNS


@part
def _margin(
    vector: Floats,
    table: Floats,
    count: int,
    first: int,
    enough: float,
    belief: Floats,
    scratch: Floats,
    basis: Ints,
    scores: Floats,
    bits: Ints,
    cuts: Floats,
    named: Ints,
) -> float:
    """A proved upper bound on d for the columns of `table`; d itself, unless at most `enough`.

    The search begins with column `first`. If the bound exceeds `enough`, `belief` attains it.
    `scratch` is (S + 4, S + 1) and `basis` (S + 1,). `cuts` (S, C) holds copies of the columns
    named[:C], and named[C] is the newest of them.
    """
    states = len(vector)
    # Rows 0 to S of scratch are the basis inverse, and these are the other three.
    amounts, column, direction = states + 1, states + 2, states + 3
    # m stays basic in row `top`. Row S starts with a weight, and the rest with surpluses (-1).
    top = 0
    for s in range(states):
        scratch[column, s] = vector[s] - table[s, first]
        if scratch[column, s] > scratch[column, top]:
            top = s
    if scratch[column, top] <= enough:
        return float(scratch[column, top])
    for i in range(states + 1):
        for j in range(states + 1):
            scratch[i, j] = 0
    for s in range(states):
        scratch[s, top], basis[s] = 1, -1
        scratch[s, states] = scratch[amounts, s] = scratch[column, top]
        if s != top:
            scratch[s, s] = -1
            scratch[s, states] = scratch[amounts, s] = scratch[column, top] - scratch[column, s]
    scratch[states, states], scratch[amounts, states], basis[states] = 1, 1, first

    for _ in range(50 + 10 * states):
        least = 0
        for s in range(states):
            belief[s] = scratch[top, s]
            if belief[s] < belief[least]:
                least = s
        entering = -1
        for s in range(states + 1):
            scratch[column, s] = 0
        if belief[least] < -_PIVOT:
            scratch[column, least] = -1
        else:
            worth = 0.0
            for s in range(states):
                worth += belief[s] * vector[s]
            if count > 4 * _CUTS:
                cut = _best_column(cuts, _CUTS, belief, scores, bits)
                if worth - scores[cut] <= enough:
                    entering = named[cut]
            if entering < 0:
                entering = _best_column(table, count, belief, scores, bits)
                cut = named[_CUTS] = (named[_CUTS] + 1) % _CUTS
                named[cut] = entering
                for s in range(states):
                    cuts[s, cut] = table[s, entering]
            ahead = 0.0
            for s in range(states):
                scratch[column, s] = table[s, entering] - vector[s]
                ahead -= belief[s] * scratch[column, s]
            if ahead >= scratch[amounts, top] - _OPTIMAL:
                break
            scratch[column, states] = 1
        row, step = -1, np.inf
        for i in range(states + 1):
            entry = 0.0
            for j in range(states + 1):
                entry += scratch[i, j] * scratch[column, j]
            scratch[direction, i] = entry
            if i != top and entry > _PIVOT and scratch[amounts, i] < step * entry:
                row, step = i, scratch[amounts, i] / entry
        if row < 0:
            break
        scale = 1 / scratch[direction, row]
        for j in range(states + 1):
            scratch[row, j] *= scale
        for i in range(states + 1):
            if i != row:
                factor = scratch[direction, i]
                for j in range(states + 1):
                    scratch[i, j] -= factor * scratch[row, j]
            scratch[amounts, i] = scratch[i, states]
        basis[row] = entering
        if scratch[amounts, top] <= enough:
            break

    # The bound is worked out afresh from the weights, so rounding in the pivots cannot spoil it.
    total, bound = 0.0, -np.inf
    for s in range(states):
        scratch[column, s] = 0
    for i in range(states + 1):
        if basis[i] >= 0 and scratch[amounts, i] > 0:
            total += scratch[amounts, i]
            for s in range(states):
                scratch[column, s] += scratch[amounts, i] * (vector[s] - table[s, basis[i]])
    for s in range(states):
        bound = max(bound, scratch[column, s])
    return bound / total if total > 0 else np.inf


@part
def _admit(
    left: Floats,
    right: Floats,
    belief: Floats,
    table: Floats,
    pairs: Ints,
    witnesses: Floats,
    count: int,
    epsilon: float,
    scores: Floats,
    bits: Ints,
) -> int:
    """Keep the best sum at the belief if it gains over epsilon there. Returns the new count."""
    i = _best_column(left, left.shape[1], belief, scores, bits)
    worth = scores[i]
    j = _best_column(right, right.shape[1], belief, scores, bits)
    worth += scores[j]
    if count and worth <= scores[_best_column(table, count, belief, scores, bits)] + epsilon:
        return count
    for s in range(len(belief)):
        table[s, count], witnesses[count, s] = left[s, i] + right[s, j], belief[s]
    pairs[count, 0], pairs[count, 1] = i, j
    return count + 1


@kernel("F2 F2 F2 F2 I2 F2 int int int float bool")
def sift(
    left: Floats,
    right: Floats,
    seeds: Floats,
    table: Floats,
    pairs: Ints,
    witnesses: Floats,
    count: int,
    position: int,
    stop: int,
    epsilon: float,
    admitting: bool,
) -> tuple[int, int, float]:
    """Test the sums of columns of `left` and `right`, numbered `position` to `stop` - 1.

    `table` holds `count` vectors as columns. The best sum at each seed belief joins them first.
    Then each sum is dismissed, or shows a belief whose best sum joins them, if `admitting`.
    Returns the count, the position (short of `stop` if the table is full), and the largest d of
    any sum that was dismissed.
    """
    (states, width), room = right.shape, table.shape[1]
    scratch, basis = np.empty((states + 4, states + 1)), np.zeros(states + 1, np.int64)
    vector, belief = np.empty(states), np.empty(states)
    scores = np.empty(max(room, _CUTS, width, left.shape[1]))
    bits = scores.view(np.int64)
    for seed in seeds:
        if count < room:
            count = _admit(left, right, seed, table, pairs, witnesses, count, epsilon, scores, bits)
    loss = -np.inf
    cuts, named = np.full((states, _CUTS), -1e30), np.zeros(_CUTS + 1, np.int64)
    while position < stop and count < room:
        i, j = divmod(position, width)
        for s in range(states):
            vector[s] = left[s, i] + right[s, j]
        first, before = max(int(basis[states]), 0), count
        enough = epsilon if admitting else max(loss, epsilon)
        bound = _margin(
            vector, table, count, first, enough, belief, scratch, basis, scores, bits, cuts, named
        )
        if admitting and bound > epsilon:
            half = epsilon / 2
            count = _admit(left, right, belief, table, pairs, witnesses, count, half, scores, bits)
        if count == before:
            loss, position = max(loss, bound), position + 1
    return count, position, loss
