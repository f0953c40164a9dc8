"""Backups at one belief after another, over blocks (Eq. 31, at points).

A *plan* is an action and, for each of its links, the node to go on with. Each new vector serves the
next backup at once, so one pass from the last belief of a path to its first carries a distant
reward all the way back.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from plant.arrays import Bools, Floats, Ints
from solvers.core.backup import Plans
from solvers.core.blocks import Beliefs, Blocks, Dynamics, Nodes, dot, expect, predict
from solvers.core.native import kernel, passage, record
from solvers.core.shelves import Stock, best_node, best_nodes, nodes_in, shelve, stock_of, value_at

ANY_ACTION = -1
_WORK_BETWEEN_CHECKS = 30_000_000


@record("F1 F1 I1 I2 I1 I2 F2")
class _Desk(NamedTuple):
    """Room to work in. `usual` has a node for each link, for beliefs that hardly ever take it.

    `spans` (B, 2) has each block's range of `places`: the states where `predicted` matters.
    `successors` and `chances` (A, Z) are those of the last plan tried with each action.
    """

    predicted: Floats
    joint: Floats
    places: Ints
    spans: Ints
    usual: Ints
    successors: Ints
    chances: Floats


def backed_up(
    blocks: Blocks, nodes: Nodes, beliefs: Beliefs, slacks: Floats, check: Callable[[], None]
) -> tuple[Nodes, Ints]:
    """The nodes, and a new one for each belief at which a backup gains more than its slack.

    Also returns the nodes (N, Z) that each new one goes on with.
    """
    stock, free = stock_of(blocks, nodes, beliefs.blocks), np.full(len(slacks), ANY_ACTION)
    plans = _planned(blocks, stock, stock, beliefs, free, slacks, check)[0]
    return nodes_in(stock), plans.successors[plans.actions != ANY_ACTION]


def preceding(
    blocks: Blocks,
    future: Nodes,
    beliefs: Beliefs,
    slacks: Floats,
    check: Callable[[], None],
    enough: Floats | None = None,
) -> Nodes:
    """Nodes for one period earlier, which come within its slack of a backup at every belief.

    A belief is passed over if the nodes made before it are already worth `enough` (N,) there.
    """
    made, free = stock_of(blocks, future, beliefs.blocks), np.full(len(slacks), ANY_ACTION)
    made.size[0], made.shelves.ends[:] = 0, made.shelves.firsts[:-1]
    _planned(blocks, stock_of(blocks, future), made, beliefs, free, slacks, check, enough)
    return nodes_in(made)


def plans_at(
    blocks: Blocks,
    stock: Stock,
    beliefs: Beliefs,
    actions: Ints,
    check: Callable[[], None],
    slack: float = 0,
) -> tuple[Plans, Floats, Floats]:
    """At each belief, the best plan that begins with the given action, or with ANY_ACTION.

    Returns the plans, their values (N,) and the chances of their links (N, Z). With a slack it
    overlooks states that matter less than that, so the values may be as much too high.
    """
    slacks = np.full(len(actions), float(slack))
    return _planned(blocks, stock, stock, beliefs, actions.copy(), slacks, check)


def sufficient(blocks: Blocks, nodes: Nodes, beliefs: Beliefs, slacks: Floats) -> Nodes:
    """Few of the nodes that come within its slack of the best at every belief."""
    return nodes[needed(blocks, nodes, beliefs, slacks)]


def needed(blocks: Blocks, nodes: Nodes, beliefs: Beliefs, slacks: Floats) -> Ints:
    """The numbers of those nodes."""
    stock = stock_of(blocks, nodes)
    owners, values = best_nodes(stock, beliefs)
    order = np.argsort(slacks, kind="stable")
    kept = np.zeros(len(nodes.actions), np.bool_)
    _keep_needed(stock, beliefs.points, order, owners, values - slacks, kept)
    return np.flatnonzero(kept)


def _planned(
    blocks: Blocks,
    stock: Stock,
    made: Stock,
    beliefs: Beliefs,
    actions: Ints,
    slacks: Floats,
    check: Callable[[], None],
    enough: Floats | None = None,
) -> tuple[Plans, Floats, Floats]:
    count, width, links = len(actions), blocks.inside.shape[1], blocks.widths.max()
    tried = np.zeros((blocks.problem.actions, links))
    usual = np.full(len(blocks.dynamics.into), -1)
    states, spans = len(blocks.homes), np.empty((blocks.count, 2), np.int64)
    rooms = np.empty(states), np.empty(width), np.empty(states + 1, np.int64), spans
    desk = _Desk(*rooms, usual, tried.astype(np.int64), tried)
    values = np.full(count, np.inf) if enough is None else enough.copy()
    chances = np.zeros((count, links))
    successors = np.zeros(chances.shape, np.int64)
    tables: tuple[Any, ...] = (
        beliefs.points,
        beliefs.blocks,
        slacks,
        actions,
        values,
        successors,
        chances,
    )
    done = 0
    while done < count:
        check()
        done += _plans(blocks.dynamics, stock, made, desk, *(table[done:] for table in tables))
    return Plans(actions, successors), values, chances


@passage
def _plan(
    d: Dynamics,
    stock: Stock,
    desk: _Desk,
    block: int,
    belief: Floats,
    action: int,
    enough: float,
    slack: float,
) -> float:
    """The value of the best plan with this action, or any lower one if it is not over `enough`."""
    pair, count = predict(d, block, belief, action, desk.predicted), 0
    value = dot(belief, d.reward[action, d.bounds[block] : d.bounds[block + 1]])
    # No plan is worth more than if the next state were revealed; each link takes something off.
    for k in range(d.first_reached[pair], d.first_reached[pair + 1]):
        low, high = d.bounds[d.reached[k]], d.bounds[d.reached[k] + 1]
        value += d.discount * dot(desk.predicted[low:high], stock.corners[low:high])
        desk.spans[d.reached[k], 0] = count
        for s in range(low, high):
            desk.places[count] = s - low
            count += desk.predicted[s] * stock.spread[s] > slack / (high - low) / 4
        desk.spans[d.reached[k], 1] = count
        d.work[0] += high - low
    first, links = d.first_link[pair], d.first_link[pair + 1] - d.first_link[pair]
    for link in range(first, first + links):
        if value <= enough:
            break
        into, chance = d.into[link], 0.0
        prior, likelihood = (
            desk.predicted[d.bounds[into] :],
            d.likelihood[d.branches[link], d.bounds[into] :],
        )
        if desk.usual[link] < 0:
            desk.usual[link] = value_at(stock, into, likelihood)[0]
        places = desk.places[desk.spans[into, 0] : desk.spans[into, 1]]
        for j in range(len(places)):
            desk.joint[j] = prior[np.uint64(places[j])] * likelihood[np.uint64(places[j])]
        for j in range(len(places)):
            chance += desk.joint[j]
        negligible = slack / links / (1 + len(places))
        node, saving = best_node(stock, into, places, desk.joint, negligible, desk.usual[link])
        desk.successors[action, link - first], desk.chances[action, link - first] = node, chance
        value -= d.discount * saving
    return value


@passage
def _add_node(d: Dynamics, stock: Stock, made: Stock, desk: _Desk, block: int, action: int) -> None:
    """Work out the vector of the plan that was last tried with this action, and shelve it."""
    (actions, states), ahead, node = d.reward.shape, desk.predicted, made.size[0]
    pair = block * actions + action
    for k in range(d.first_reached[pair], d.first_reached[pair + 1]):
        for s in range(d.bounds[d.reached[k]], d.bounds[d.reached[k] + 1]):
            ahead[s] = d.revealed[action, s] * stock.corners[s]
    for link in range(d.first_link[pair], d.first_link[pair + 1]):
        low, high = d.bounds[d.into[link]], d.bounds[d.into[link] + 1]
        vector = stock.vectors[desk.successors[action, link - d.first_link[pair]]]
        total, likelihood = ahead[low:high], d.likelihood[d.branches[link], low:high]
        for i in range(len(total)):
            total[i] += likelihood[i] * vector[i]
    made.vectors[node] = 0.0
    for s in range(d.bounds[block], d.bounds[block + 1]):
        later = expect(d, action * states + s, ahead)
        made.vectors[node, s - d.bounds[block]] = d.reward[action, s] + d.discount * later
    made.actions[node], made.blocks[node] = action, block
    shelve(made, node)
    made.size[0] += 1
    d.work[0] += (20 + (d.first_link[pair + 1] - d.first_link[pair]) / 2) * stock.vectors.shape[1]


@kernel("Dynamics Stock Stock _Desk F2 I1 F1 I1 F1 I2 F2", allocates=False)
def _plans(
    d: Dynamics,
    stock: Stock,
    made: Stock,
    desk: _Desk,
    points: Floats,
    blocks: Ints,
    slacks: Floats,
    actions: Ints,
    values: Floats,
    successors: Ints,
    chances: Floats,
) -> int:
    """If `made` has room, a plan that gains more than the slack over its nodes becomes one.
    A belief at which those are already worth its entry in `values` gets no plan.

    Returns how many beliefs were done before it was time to check the clock.
    """
    until, has_room = d.work[0] + _WORK_BETWEEN_CHECKS, made.size[0] < len(made.actions)
    for n in range(len(points)):
        if d.work[0] > until:
            return n
        block, first, turns, best, most = blocks[n], actions[n], 1, -1, -np.inf
        if first == ANY_ACTION:
            first, turns = 0, len(d.reward)
            if made.shelves.ends[block] > made.shelves.firsts[block]:
                node, value = value_at(made, block, points[n])
                first, most = made.actions[node], value + slacks[n] if has_room else most
                turns = turns if value < values[n] else 0
        for turn in range(turns):
            action = (first + turn) % len(d.reward)
            value = _plan(d, stock, desk, block, points[n], action, most, slacks[n])
            if value > most:
                best, most = action, value
        if best < 0:
            continue
        actions[n], values[n], pair = best, most, block * len(d.reward) + best
        for z in range(d.first_link[pair + 1] - d.first_link[pair]):
            successors[n, z], chances[n, z] = desk.successors[best, z], desk.chances[best, z]
        if has_room:
            _add_node(d, stock, made, desk, block, best)
    return len(points)


@kernel("Stock F2 I1 I1 F1 B1", allocates=False)
def _keep_needed(
    stock: Stock, points: Floats, order: Ints, owners: Ints, enough: Floats, kept: Bools
) -> None:
    """Empty the shelves, and put back the owner of each belief that is not yet served."""
    shelves = stock.shelves
    for block in range(len(shelves.ends)):
        shelves.ends[block] = shelves.firsts[block]
    for n in order:
        block = stock.blocks[owners[n]]
        if kept[owners[n]]:
            continue
        is_empty = shelves.ends[block] == shelves.firsts[block]
        if is_empty or value_at(stock, block, points[n])[1] < enough[n]:
            shelve(stock, owners[n])
            kept[owners[n]] = True
