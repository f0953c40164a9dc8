"""Where the upper bound's graph should grow.

The gap at the start is the sum, over the rows that the best actions use, of how often each is used
times its *loss*: what its mixture gives away. The loss is measured on the lower bound's vectors,
which are much nearer to the optimal value in shape than the graph's values are.

The graph grows in breadth, at the rows that add most to the gap, and in depth, by *trials*. A trial
follows the actions that the upper bound hopes most of, and observations in proportion to the gap
that they lead to. It adds points as it goes and backs them up on its return, so that the next trial
may try other actions. Thus it finds beliefs that the policy would never visit.
"""

from typing import NamedTuple

import numpy as np

from plant.arrays import Floats, Ints
from solvers.core.blocks import Dynamics, dot, predict
from solvers.core.native import integer, kernel, part, passage, record
from solvers.core.shelves import Stock, value_at
from solvers.pointbased.graph import (
    FULL,
    POINTS,
    Graph,
    Outlook,
    add_point,
    aim,
    mixed,
    refit,
    settle,
)

SETTLE, MEASURE, REFIT, ADD, TRY = range(5)
"""What `change` can do."""
_WORK_BETWEEN_CHECKS = 30_000_000
_STALE = 0.9
"""A trial refits a mixture that was made when there were fewer than this share of the points."""
_EAGERNESS = 3
"""A trial adds a point with so many times the share of the row's gap that is its own loss."""
_SHALLOW, _MOST_ADDED = 0.3, 15
"""A trial turns back where this share of the first gap is left, or when it has added so many."""


@record("Stock F1 F1 F1 F1 F1 F1 I1")
class Guide(NamedTuple):
    """The lower bound, as the search sees it.

    gaps          (S,) the upper bound less the lower, at each corner
    savings       (N,) how far the lower bound at each point lies below that at its corners
    row_savings   the same at each row's target, or NaN until it is needed
    row_gaps      the gaps at the corners of each row's target
    losses        those of the rows that were measured
    """

    stock: Stock
    gaps: Floats
    savings: Floats
    row_savings: Floats
    row_gaps: Floats
    losses: Floats
    odds: Floats
    path: Ints


@part
def _measure(d: Dynamics, g: Graph, view: Outlook, guide: Guide, row: int, owner: int) -> int:
    """See that the guide knows the row. Returns the owner that `aim` should be given next."""
    if not np.isnan(guide.row_savings[row]):
        return owner
    block, chance = aim(d, g, view, row, owner)
    low, high, stock = d.bounds[block], d.bounds[block + 1], guide.stock
    guide.row_savings[row] = guide.row_gaps[row] = 0.0
    if chance > 0:
        lower = value_at(stock, block, view.target)[1]
        guide.row_savings[row] = dot(view.target, stock.corners[low:high]) - lower
        guide.row_gaps[row] = dot(view.target, guide.gaps[low:high])
    return int(g.owners[row])


@part
def _extend(
    d: Dynamics, g: Graph, view: Outlook, guide: Guide, row: int, block: int, chance: float
) -> int:
    point = add_point(g, view, row, block, chance)
    if point >= 0:
        belief, stock = g.points[point], guide.stock
        corners = stock.corners[d.bounds[block] : d.bounds[block + 1]]
        guide.savings[point] = dot(belief, corners) - value_at(stock, block, belief)[1]
    return point


@part
def _gap(d: Dynamics, g: Graph, view: Outlook, guide: Guide, point: int) -> float:
    block = g.blocks[point]
    at_corners = dot(g.points[point], guide.gaps[d.bounds[block] : d.bounds[block + 1]])
    return float(at_corners - view.savings[point] + guide.savings[point])


@part
def _draw(odds: Floats) -> int:
    """A place, drawn in proportion to the odds that are positive; -1 if none is."""
    total = 0.0
    for each in odds:
        total += max(each, 0.0)
    total *= np.random.random()
    for k in range(len(odds)):
        total -= max(odds[k], 0.0)
        if total < 0:
            return k
    return -1


@passage
def _step(d: Dynamics, g: Graph, view: Outlook, guide: Guide, point: int, action: int) -> int:
    """The point that a trial goes to next, which may be a new one; -1 if there is none."""
    pair = predict(d, g.blocks[point], g.points[point], action, view.predicted)
    first, owner, odds = g.first_row[point, action], point * len(d.reward) + action, guide.odds
    links = d.first_link[pair + 1] - d.first_link[pair] if first >= 0 else 0
    for z in range(links):
        _measure(d, g, view, guide, first + z, owner)
        at_corners = guide.row_gaps[first + z] + guide.row_savings[first + z]
        odds[z] = at_corners - mixed(g, first + z, view.savings)
    states = len(guide.gaps)
    odds[links : links + states] = 0.0
    for k in range(d.first_reached[pair], d.first_reached[pair + 1]):
        for s in range(d.bounds[d.reached[k]], d.bounds[d.reached[k] + 1]):
            odds[links + s] = view.predicted[s] * d.revealed[action, s] * guide.gaps[s]
    d.work[0] += 3 * states + 1000
    z = _draw(odds[: links + states])
    if z < 0 or z >= links:
        return max(z - links, -1)
    row, gap = first + z, odds[z]
    block, chance = aim(d, g, view, row, owner)
    if g.fitted[row] < _STALE * g.sizes[POINTS]:
        refit(g, view, row, block)
    count, low, high = g.counts[row], d.bounds[block], d.bounds[block + 1]
    loss = guide.row_savings[row] - mixed(g, row, guide.savings)
    if np.random.random() * gap < _EAGERNESS * loss:
        new = _extend(d, g, view, guide, row, block, chance)
        if new >= 0:
            return new
        count = g.counts[row]
    # Otherwise the gap lies at the points of the mixture, or at the corners that fill it up.
    rest = view.target[: high - low]
    for k in range(count):
        member, weight = g.members[g.places[row] + k], g.weights[g.places[row] + k]
        odds[k] = weight * _gap(d, g, view, guide, integer(member))
        for i in range(len(rest)):
            rest[i] -= weight * g.points[member, i]
    for i in range(len(rest)):
        odds[count + i] = rest[i] * guide.gaps[low + i]
    k = _draw(odds[: count + len(rest)])
    return int(-1 if k < 0 else g.members[g.places[row] + k] if k < count else low + k - count)


@passage
def _trial(d: Dynamics, g: Graph, view: Outlook, guide: Guide, point: int) -> None:
    depth, enough = 0, _SHALLOW * _gap(d, g, view, guide, point)
    known = g.sizes[POINTS]
    while point >= 0:
        guide.path[depth], action = point, settle(d, g, view, point)
        depth += 1
        is_spent = depth == len(guide.path) or g.sizes[POINTS] >= known + _MOST_ADDED
        if is_spent or _gap(d, g, view, guide, point) <= enough:
            break
        enough /= d.discount
        point = _step(d, g, view, guide, point, action)
    for back in range(depth - 1, -1, -1):
        settle(d, g, view, guide.path[back])


@kernel("Dynamics Graph Outlook Guide int I1", allocates=False)
def change(d: Dynamics, g: Graph, view: Outlook, guide: Guide, how: int, items: Ints) -> int:
    """SETTLE these points; MEASURE or REFIT these rows, or ADD their targets; or TRY from a point
    with a seed. It is one kernel because each would compile all of its parts again.

    Returns how many items were done before it was time to check the clock.
    """
    owner, until = integer(-1), d.work[0] + _WORK_BETWEEN_CHECKS
    if how == TRY:
        np.random.seed(items[1])
        _trial(d, g, view, guide, items[0])
        return 2
    for k in range(len(items)):
        if d.work[0] > until or g.sizes[FULL]:
            return k
        if how == SETTLE:
            settle(d, g, view, items[k])
            continue
        if how == MEASURE:
            row = items[k]
            owner = _measure(d, g, view, guide, row, owner)
            guide.losses[row] = guide.row_savings[row] - mixed(g, row, guide.savings)
            continue
        block, chance = aim(d, g, view, items[k], owner)
        owner = g.owners[items[k]]
        if how == REFIT:
            refit(g, view, items[k], block)
        else:
            _extend(d, g, view, guide, items[k], block, chance)
    return len(items)
