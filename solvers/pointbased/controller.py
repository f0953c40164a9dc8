"""Turning plans into a finite-state controller, whose exact value is a proved lower bound.

Each vector of a controller is at most a backup of the others, so V <= H V at every belief. Acting
by one step of lookahead on such a *closed* set earns at least H V, wherever the belief goes.
Vectors from point backups alone lack that guarantee, once those they were built on are dropped.
"""

from typing import NamedTuple

import numpy as np

from plant.arrays import Bools, Floats, Ints
from solvers.core.backup import Plans
from solvers.core.blocks import Blocks, Dynamics
from solvers.core.native import kernel, record


@record("I1 I1 I1 I1 I1 F2 I1 I1 B1")
class Controller(NamedTuple):
    """K nodes, each with an action and a block. Node i has edges starts[i] to starts[i + 1] - 1.

    Edge e leads to node targets[e], with the chance chances[e] (W,) given the next state. A state
    that is revealed leads to the node `known` (S,).

    The rest follows from that. Among the values of all nodes in all their states, node i's begin at
    places[i]. In `order`, nodes mostly follow those that they lead to. `reveals` is by action.
    """

    actions: Ints
    blocks: Ints
    known: Ints
    starts: Ints
    targets: Ints
    chances: Floats
    places: Ints
    order: Ints
    reveals: Bools

    def sources(self) -> Ints:
        return np.repeat(np.arange(len(self.actions)), np.diff(self.starts))

    def reached_from(self, nodes: Ints) -> Ints:
        """These nodes, and all that their edges can lead to."""
        return _last_first(self.starts, self.targets, np.ascontiguousarray(nodes))


def controller_of(
    blocks: Blocks, actions: Ints, homes: Ints, known: Ints, edges: tuple[Ints, Ints, Floats]
) -> Controller:
    """`edges` are its starts, targets and chances."""
    places = np.append(0, np.diff(blocks.dynamics.bounds)[homes].cumsum())
    order = _last_first(*edges[:2], np.argsort(homes, kind="stable"))
    reveals = blocks.dynamics.revealed.any(axis=1)
    return Controller(actions, homes, known, *edges, places, order, np.asarray(reveals))


def joined_plans(
    blocks: Blocks, plans: Plans, homes: Ints, known: Ints, nodes: Ints, shares: Floats
) -> Controller:
    """A controller whose node k, in block homes[k], draws its next node from the plans with
    nodes[i] == k.

    Those plans have one action. `shares` (N, Z) is each plan's weight on each link, and must be
    positive.
    """
    order = np.argsort(nodes, kind="stable")
    firsts = np.searchsorted(nodes[order], np.arange(len(homes) + 1))
    actions = plans.actions[order[firsts[:-1]]]
    pairs, width = homes * blocks.problem.actions + actions, blocks.inside.shape[1]
    edges = _edges(blocks.dynamics, pairs, firsts, plans.successors[order], shares[order], width)
    return controller_of(blocks, actions, homes, known, edges)


def one_plan_each(blocks: Blocks, plans: Plans, homes: Ints, known: Ints) -> Controller:
    shares = np.ones(plans.successors.shape)
    return joined_plans(blocks, plans, homes, known, np.arange(len(homes)), shares)


def merged(count: int, sources: Ints, targets: Ints, chances: Floats) -> tuple[Ints, Ints, Floats]:
    """The edges of so many nodes, from a list in which a pair of nodes may come several times."""
    pairs = sources * count + targets
    order = np.argsort(pairs, kind="stable")
    pairs, firsts = np.unique(pairs[order], return_index=True)
    starts = np.searchsorted(pairs, count * np.arange(count + 1))
    return starts, pairs % count, np.add.reduceat(chances[order], firsts) if len(pairs) else chances


@kernel("I1 I1 I1")
def _last_first(starts: Ints, targets: Ints, roots: Ints) -> Ints:
    """The nodes that the roots lead to, in the order that a depth-first search leaves them."""
    following, path = np.full(len(starts), -1), np.empty(len(starts), np.int64)
    order, count = np.empty(len(starts), np.int64), 0
    for root in roots:
        depth = 0
        if following[root] < 0:
            path[0], following[root], depth = root, starts[root], 1
        while depth:
            node = path[depth - 1]
            if following[node] == starts[node + 1]:
                order[count], count, depth = node, count + 1, depth - 1
                continue
            target = targets[following[node]]
            following[node] += 1
            if following[target] < 0:
                path[depth], following[target], depth = target, starts[target], depth + 1
    return order[:count]


@kernel("Dynamics I1 I1 I2 F2 int")
def _edges(
    d: Dynamics, pairs: Ints, firsts: Ints, successors: Ints, shares: Floats, width: int
) -> tuple[Ints, Ints, Floats]:
    """One edge for each pair of nodes that any link joins."""
    nodes = len(pairs)
    starts, targets = np.zeros(nodes + 1, np.int64), np.empty(successors.size, np.int64)
    place, filled = np.full(nodes, -1), 0
    for node in range(nodes):
        for plan in range(firsts[node], firsts[node + 1]):
            for z in range(d.first_link[pairs[node] + 1] - d.first_link[pairs[node]]):
                target = successors[plan, z]
                if place[target] < starts[node]:
                    place[target], targets[filled] = filled, target
                    filled += 1
        starts[node + 1] = filled
    chances = np.zeros((filled, width))
    for node in range(nodes):
        for edge in range(starts[node], starts[node + 1]):
            place[targets[edge]] = edge
        for link in range(d.first_link[pairs[node]], d.first_link[pairs[node] + 1]):
            z, into, total = link - d.first_link[pairs[node]], d.into[link], 0.0
            likelihood = d.likelihood[d.branches[link], d.bounds[into] : d.bounds[into + 1]]
            for plan in range(firsts[node], firsts[node + 1]):
                total += shares[plan, z]
            for plan in range(firsts[node], firsts[node + 1]):
                row, share = chances[place[successors[plan, z]]], shares[plan, z] / total
                for i in range(len(likelihood)):
                    row[i] += share * likelihood[i]
    return starts, targets[:filled], chances
