"""The upper bound's graph of belief points, and the steps that change it.

A *row* is one link of one action at one point. Its next belief, the *target*, is not stored, but
the mixture of points that stands for it is. An action is *opened* when it is given its rows; until
then it counts as revealing the state.
"""

import math
from typing import NamedTuple

import numpy as np

from plant.arrays import Floats, Ints
from solvers.core.blocks import Dynamics, dot, hear, predict
from solvers.core.native import Indices, Singles, integer, part, passage, record, small_part
from solvers.core.shelves import Shelves
from solvers.pointbased.interpolation import Simplex, best_mixture

POINTS, ROWS, MEMBERS, FULL = range(4)
"""What `Graph.sizes` counts. FULL is set once room has run out."""


@record("I1 F2 I1 I1 N2 N1 N1 N1 N1 N1 N1 F1 N1")
class Graph(NamedTuple):
    """The corners come first among the `points` (N, W). `keys` and `twins` find equal points.

    Action a at point p has the rows from first_row[p, a] on, or -1. Row r belongs to owners[r],
    which is p A + a. Its mixture is counts[r] `members` and `weights` from places[r] on, where
    there is room for rooms[r]. It was fitted when there were fitted[r] points.
    """

    sizes: Ints
    points: Floats
    blocks: Ints
    keys: Ints
    first_row: Indices
    owners: Indices
    places: Indices
    counts: Indices
    rooms: Indices
    fitted: Indices
    members: Indices
    weights: Floats
    twins: Indices


@record("F2 F1 F1 Shelves S2 I1 F1 F1 float float Simplex F1 F1")
class Outlook(NamedTuple):
    """The values that the graph is changed by.

    revealing  (A, S) each action's value if it revealed a state that is worth `corners` (S,)
    savings    (N,) how far each point's value lies below that of its corners
    shelves    the points that may join mixtures; point p is columns[p], and saves offers[0, that]
    trim       (S,) a new point is rid of smaller chances; no mixture minds those below `faint`
    tolerance  the gain in a period that is not worth pursuing
    unlikely   a row with less chance gets no mixture until it is shown to matter
    """

    revealing: Floats
    corners: Floats
    savings: Floats
    shelves: Shelves
    offers: Singles
    columns: Ints
    trim: Floats
    faint: Floats
    tolerance: float
    unlikely: float
    simplex: Simplex
    predicted: Floats
    target: Floats


@small_part
def mixed(g: Graph, row: int, values: Floats) -> float:
    """The weighted sum of the values of a row's points."""
    total, place = 0.0, np.uint32(g.places[row])
    for k in range(place, place + np.uint32(g.counts[row])):
        total += g.weights[k] * values[np.uint32(g.members[k])]
    return total


@small_part
def action_value(
    d: Dynamics, g: Graph, revealing: Floats, savings: Floats, point: int, action: int
) -> float:
    block, first = g.blocks[point], g.first_row[point, action]
    value = dot(g.points[point], revealing[action, d.bounds[block] : d.bounds[block + 1]])
    if first >= 0:
        pair = block * len(revealing) + action
        for row in range(first, first + d.first_link[pair + 1] - d.first_link[pair]):
            value -= d.discount * mixed(g, row, savings)
    return value


@part
def aim(d: Dynamics, g: Graph, view: Outlook, row: int, owner: int) -> tuple[int, float]:
    """Put the row's target in `view.target`, and return its block and chance.

    `owner` is that of the row which was last aimed at, if `view.predicted` is still its, or -1.
    """
    point, action = divmod(g.owners[row], len(d.reward))
    if g.owners[row] != owner:
        predict(d, g.blocks[point], g.points[point], action, view.predicted)
    link = d.first_link[g.blocks[point] * len(d.reward) + action] + row - g.first_row[point, action]
    return d.into[link], hear(d, link, view.predicted, view.target)


@part
def _store(g: Graph, row: int, members: Ints, weights: Floats, count: int) -> None:
    if count > g.rooms[row]:
        room = count + g.rooms[row] // 2  # most rows are fitted only once
        if g.sizes[MEMBERS] + room > len(g.members):
            g.sizes[FULL] = 1
            return
        g.places[row], g.rooms[row] = g.sizes[MEMBERS], room
        g.sizes[MEMBERS] += room
    g.counts[row] = count
    for k in range(count):
        g.members[g.places[row] + k], g.weights[g.places[row] + k] = members[k], weights[k]


@part
def refit(g: Graph, view: Outlook, row: int, block: int) -> None:
    """Look for a better mixture for the row that was aimed at."""
    lp, shelves, known = view.simplex, view.shelves, g.counts[row]
    low, high = shelves.bounds[block], shelves.bounds[block + 1]
    for k in range(known):
        lp.members[k] = g.members[g.places[row] + k]
    target, faint = view.target[: high - low], view.faint[low:high]
    count = best_mixture(
        lp,
        target,
        faint,
        known,
        g.points,
        view.savings,
        shelves,
        view.offers,
        block,
        view.tolerance,
    )
    g.fitted[row] = g.sizes[POINTS]
    saved = 0.0
    for k in range(count):
        saved += lp.weights[k] * view.savings[lp.members[k]]
    if saved > mixed(g, row, view.savings):
        _store(g, row, lp.members, lp.weights, count)


@part
def offer(g: Graph, view: Outlook, point: int) -> None:
    """Let mixtures have the point at its present saving, if there is room on its shelf."""
    shelves, block = view.shelves, g.blocks[point]
    if view.columns[point] < 0:
        column = shelves.ends[block]
        is_corner = point < len(view.corners)
        if (
            is_corner
            or view.savings[point] <= view.tolerance
            or column == shelves.firsts[block + 1]
        ):
            return
        for i in range(shelves.bounds[block + 1] - shelves.bounds[block]):
            shelves.table[i, column] = g.points[point, i]
        shelves.names[column], view.columns[point] = point, column
        shelves.ends[block] += 1
    view.offers[0, view.columns[point]] = view.savings[point]


@part
def settle(d: Dynamics, g: Graph, view: Outlook, point: int) -> int:
    """Back up a point, opening its best action until that is one with rows. Returns the action."""
    actions, block = len(d.reward), g.blocks[point]
    while True:
        best, most = 0, -np.inf
        for action in range(actions):
            value = action_value(d, g, view.revealing, view.savings, point, action)
            if value > most:
                best, most = action, value
        pair, first = block * actions + best, g.sizes[ROWS]
        links = d.first_link[pair + 1] - d.first_link[pair]
        if g.first_row[point, best] >= 0 or not links:
            break
        if first + links > len(g.owners):
            g.sizes[FULL] = 1
            break
        g.first_row[point, best], owner = first, integer(-1)
        g.sizes[ROWS] += links
        for row in range(first, first + links):
            g.owners[row] = point * actions + best
            into, chance = aim(d, g, view, row, owner)
            owner = g.owners[row]
            if chance > view.unlikely:
                refit(g, view, row, into)
    corners = view.corners[d.bounds[block] : d.bounds[block + 1]]
    view.savings[point] = dot(g.points[point], corners) - most
    offer(g, view, point)
    d.work[0] += 300 + actions * (len(corners) + 30 * links)
    return best


@passage
def add_point(g: Graph, view: Outlook, row: int, block: int, chance: float) -> int:
    """Make the target of the row that was aimed at a point, which then stands for it.

    Returns the point, which may be an old one, or -1 if it is a corner or there is no room.
    """
    new, low = g.sizes[POINTS], view.shelves.bounds[block]
    if new == len(g.points):
        g.sizes[FULL] = 1
        return -1
    # A point without its tiniest probabilities can be a part of many more beliefs.
    belief, kept, size = g.points[new, : view.shelves.bounds[block + 1] - low], 0.0, 0
    g.points[new] = 0.0
    for i in range(len(belief)):
        if view.target[i] > view.trim[low + i] * chance:
            belief[i], kept, size = view.target[i], kept + view.target[i], size + 1
    if size < 2:
        return -1
    key = block
    for i in range(len(belief)):
        belief[i] /= kept
        key = key * 1_000_003 + (int(math.log(belief[i]) * 1e8 - 0.5) if belief[i] else 0)
    slot = (key ^ key >> 29) % len(g.twins)
    while g.twins[slot] and g.keys[g.twins[slot]] != key:
        slot = (slot + 1) % len(g.twins)
    if not g.twins[slot]:
        g.twins[slot], g.keys[new], g.blocks[new] = new, key, block
        g.first_row[new] = -1
        view.columns[new], view.savings[new] = -1, mixed(g, row, view.savings) / chance
        g.sizes[POINTS] += 1
    lp, twin = view.simplex, g.twins[slot]
    if g.blocks[twin] != block:
        return -1
    lp.members[0], lp.weights[0] = twin, chance
    for i in range(len(belief)):
        if g.points[twin, i] * lp.weights[0] > view.target[i]:
            lp.weights[0] = view.target[i] / g.points[twin, i]
    _store(g, row, lp.members, lp.weights, integer(1))
    return int(twin)
