"""Finding the best of many vectors at a belief, which is where a point-based solver's time goes.

The vectors of one block stand side by side in single precision, less each state's best value, so
that their differences keep their digits. That only chooses: values come from the vectors.
"""

from typing import NamedTuple

import numpy as np

from plant.arrays import Floats, Ints
from solvers.core.blocks import Beliefs, Blocks, Nodes, dot
from solvers.core.native import Singles, integer, kernel, part, record, small_part
from solvers.core.simd import SINGLES, if_greater, largest, load, maximum, single_ramp, singles

STRIDE = 2 * SINGLES
"""Columns are read so many at a time, so a table has as many to spare."""
_LOWEST = -1e30
"""Single precision ends near here, and any prohibitive cost is as bad as another."""


@record("I1 F1 S2 I1 I1 I1")
class Shelves(NamedTuple):
    """Block b's rows are the columns firsts[b] to ends[b] - 1 of `table` (W, C), with room up to
    firsts[b + 1]. `names` (C,) has each one's number. `bounds` and `work` are the Dynamics'."""

    bounds: Ints
    work: Floats
    table: Singles
    names: Ints
    firsts: Ints
    ends: Ints


@record("Shelves F2 I1 I1 I1 F1 F1 F1 I1 I1 S1 I1 F1")
class Stock(NamedTuple):
    """The first size[0] of `vectors`, `actions` and `blocks` are nodes; the rest is room for more.

    By state: `level` was taken off the table, `spread` is how far vectors lie below it, and
    `corners` is the best value, that of the node `known`. The rest is room to work in.
    """

    shelves: Shelves
    vectors: Floats
    actions: Ints
    blocks: Ints
    size: Ints
    level: Floats
    spread: Floats
    corners: Floats
    known: Ints
    used: Ints
    factors: Singles
    places: Ints
    weights: Floats


def empty_shelves(blocks: Blocks, rooms: Ints) -> Shelves:
    firsts = np.append(0, rooms.cumsum())
    table = np.zeros((blocks.inside.shape[1], firsts[-1] + STRIDE), np.float32)
    names = np.empty(firsts[-1], np.int64)
    return Shelves(
        blocks.dynamics.bounds, blocks.dynamics.work, table, names, firsts, firsts[:-1].copy()
    )


def stock_of(blocks: Blocks, nodes: Nodes, more: Ints | None = None) -> Stock:
    """With room for one more node in each of the blocks `more`. Every block needs a node."""
    homes = nodes.blocks if more is None else np.append(nodes.blocks, more)
    rooms = np.bincount(homes, minlength=blocks.count)
    count, states, width = len(nodes.actions), len(blocks.homes), blocks.inside.shape[1]
    vectors, actions = np.empty((len(homes), width)), np.empty(len(homes), np.int64)
    vectors[:count], actions[:count] = nodes.vectors, nodes.actions
    stock = Stock(
        empty_shelves(blocks, rooms),
        vectors,
        actions,
        homes.copy(),
        np.zeros(1, np.int64),
        np.full(states, -np.inf),
        np.zeros(states),
        np.full(states, -np.inf),
        np.zeros(states, np.int64),
        np.empty(width, np.int64),
        np.empty(width, np.float32),
        np.empty(width + 1, np.int64),
        np.empty(width + 1),
    )
    _fill(stock, count)
    blocks.spend(200_000 + 5 * count * width)
    return stock


def nodes_in(stock: Stock) -> Nodes:
    return Nodes(stock.vectors, stock.actions, stock.blocks)[: stock.size[0]]


def best_nodes(stock: Stock, beliefs: Beliefs) -> tuple[Ints, Floats]:
    """The best node at each belief, and its value."""
    nodes, values = np.empty(len(beliefs.points), np.int64), np.empty(len(beliefs.points))
    _best_nodes(stock, beliefs.points, beliefs.blocks, nodes, values)
    return nodes, values


@part
def shelve(stock: Stock, node: int) -> None:
    """Let searches find this node."""
    shelves, block = stock.shelves, stock.blocks[node]
    column, low = shelves.ends[block], shelves.bounds[block]
    for i in range(shelves.bounds[block + 1] - low):
        value = stock.vectors[node, i]
        shelves.table[i, column] = max(value - stock.level[low + i], _LOWEST)
        stock.spread[low + i] = max(stock.spread[low + i], abs(value - stock.level[low + i]))
        if value > stock.corners[low + i]:
            stock.corners[low + i], stock.known[low + i] = value, node
    shelves.names[column] = node
    shelves.ends[block] += 1


@kernel("Stock int", allocates=False)
def _fill(stock: Stock, count: int) -> None:
    bounds = stock.shelves.bounds
    for node in range(count):
        level = stock.level[bounds[stock.blocks[node]] : bounds[stock.blocks[node] + 1]]
        for i in range(len(level)):
            level[i] = max(level[i], stock.vectors[node, i])
    for node in range(count):
        shelve(stock, node)
    stock.size[0] = count


@small_part
def _highest(
    table: Singles, first: int, size: int, used: Ints, factors: Singles, count: int
) -> int:
    """Of so many columns from `first` on, that whose `used` rows, times their factors, add up to
    most; of equals, the last."""
    none, end, lanes = singles(-np.inf), singles(size), single_ramp()
    best, place = none, singles(0)
    for column in range(first, first + size, STRIDE):
        one = two = singles(0)
        for j in range(np.uint64(count)):
            one = one + singles(factors[j]) * load(table, used[j], column)
            two = two + singles(factors[j]) * load(table, used[j], column + SINGLES)
        for scores in (one, two):
            valid = if_greater(end, lanes, scores, none)
            place = if_greater(best, valid, place, lanes)
            best, lanes = maximum(valid, best), lanes + singles(SINGLES)
    return min(int(largest(if_greater(singles(largest(best)), best, none, place))), size - 1)


@small_part
def best_node(
    stock: Stock, block: int, places: Ints, weights: Floats, negligible: float, usual: int
) -> tuple[int, float]:
    """The best of the block's nodes at a belief, and how far its value lies below the corners'.

    The belief has these weights at these places, and is 0 elsewhere. States that cannot sway the
    choice by more than `negligible` are left out. If that is all of them, the answer is the node
    `usual`, or any if that is -1.
    """
    shelves, count, mass = stock.shelves, integer(0), 0.0
    low, first = shelves.bounds[block], shelves.firsts[block]
    spread, corners = stock.spread[low:], stock.corners[low:]
    for j in range(len(places)):
        mass = max(mass, weights[j])
    scale, size = 1 / max(mass, 1e-300), shelves.ends[block] - first
    for j in range(len(places)):
        if weights[j] * spread[np.uint64(places[j])] > negligible:
            stock.used[np.uint64(count)] = places[j]
            stock.factors[np.uint64(count)] = weights[j] * scale
            count += 1
    node = usual if usual >= 0 else shelves.names[first]
    if count:
        node = shelves.names[
            first + _highest(shelves.table, first, size, stock.used, stock.factors, count)
        ]
    vector, saving = stock.vectors[node], 0.0
    for j in range(len(places)):
        saving += weights[j] * (corners[np.uint64(places[j])] - vector[np.uint64(places[j])])
    shelves.work[0] += 50 + 3 * len(places) + (count + 2) * (size if count else 0) / 16
    return node, saving


@part
def value_at(stock: Stock, block: int, belief: Floats) -> tuple[int, float]:
    """The best of the block's nodes at a belief, which need not sum to 1, and its value there."""
    size, count = stock.shelves.bounds[block + 1] - stock.shelves.bounds[block], 0
    for i in range(size):
        stock.places[count], stock.weights[count] = i, belief[i]
        count += belief[i] > 0
    places, negligible = stock.places[:count], 1e-12 * belief[:size].sum()
    node = best_node(stock, block, places, stock.weights, negligible, integer(-1))[0]
    stock.shelves.work[0] += 2 * size
    return node, dot(belief, stock.vectors[node, :size])


@kernel("Stock F2 I1 I1 F1", allocates=False)
def _best_nodes(stock: Stock, points: Floats, blocks: Ints, nodes: Ints, values: Floats) -> None:
    for n in range(len(points)):
        nodes[n], values[n] = value_at(stock, blocks[n], points[n])
