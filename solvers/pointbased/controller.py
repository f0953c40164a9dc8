"""Turning plans into a finite-state controller, whose exact value is a proved lower bound.

Each vector of a controller is at most a backup of the others, so V <= H V at every belief. Acting
by one step of lookahead on such a *closed* set earns at least H V, wherever the belief goes.
Vectors from point backups alone lack that guarantee, once those they were built on are dropped.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from plant.arrays import Floats, Ints
from solvers.core.backup import Plans
from solvers.core.native import kernel
from solvers.core.problem import Problem
from solvers.pointbased.linear import Sweeps, fixed_point

_LARGEST_BLOCKS = 30_000_000
"""Numbers in the inverses that `_state_sweeps` holds."""


@dataclass(frozen=True, eq=False)
class Controller:
    """K nodes, each with an action. Node i has the edges from starts[i] to starts[i + 1] - 1.

    Edge e leads to node targets[e], with the chance chances[e] (S,) given the next state.
    """

    actions: Ints
    starts: Ints
    targets: Ints
    chances: Floats

    @property
    def sources(self) -> Ints:
        return np.repeat(np.arange(len(self.actions)), np.diff(self.starts))

    def reached_from(self, nodes: Ints) -> Ints:
        """These nodes and all that they can lead to."""
        sources, kept = self.sources, np.isin(np.arange(len(self.actions)), nodes)
        while not kept[following := self.targets[kept[sources]]].all():
            kept[following] = True
        return np.flatnonzero(kept)


def join(problem: Problem, plans: Plans, nodes: Ints, shares: Floats, known: Ints) -> Controller:
    """A controller whose node k draws its next node from the plans with nodes[i] == k.

    Those plans have one action. `shares` (N, Z) is each plan's weight on each branch, and must be
    positive. `known` (S,) is the node that follows each revealed state.
    """
    order = np.argsort(nodes, kind="stable")
    bounds = np.searchsorted(nodes[order], np.arange(nodes.max() + 2))
    actions = plans.actions[order[bounds[:-1]]]
    model = (problem.likelihood, problem.first, problem.revealed)
    edges = _edges(actions, bounds, plans.successors[order], shares[order], known, *model)
    return Controller(actions, *edges)


def evaluate(
    problem: Problem,
    controller: Controller,
    guess: Floats,
    accuracy: float,
    check: Callable[[], None],
) -> Floats:
    """(K, S) the value of each node in each state, from below and to about `accuracy`."""
    (nodes, states), discount = guess.shape, problem.discount
    graph = (controller.actions, controller.starts, controller.targets, controller.chances)

    def sweeps(x: Floats, b: Floats, count: int) -> Floats:
        x, b = x.reshape(guess.shape), b.reshape(guess.shape)
        return _sweeps(x, b, count, *graph, *problem.backward, discount).ravel()

    reward, tolerance = problem.reward[controller.actions].ravel(), accuracy * (1 - discount)
    # Sweep until that has cost about as much as inverting a matrix for each state would.
    fits = states * nodes**2 <= _LARGEST_BLOCKS
    patience = nodes**2 * (50 + nodes / 4) / (len(controller.targets) + 8 * nodes)
    patience = max(patience, 60) if fits else np.inf
    x, solved = fixed_point(sweeps, reward, guess.ravel(), tolerance, check, patience)
    if fits and not solved:
        by_state = _state_sweeps(problem, controller, sweeps, check)
        x, _ = fixed_point(by_state, reward, x, tolerance, check, patience=200)
    # However inexact the solve, this shift leaves every vector at or below its own backup.
    level = float(x.mean())
    residual = sweeps(x - level, reward, 0) - (x - level) - (1 - discount) * level
    return (x + float(residual.min()) / (1 - discount)).reshape(guess.shape)


def _state_sweeps(
    problem: Problem, controller: Controller, plain: Sweeps, check: Callable[[], None]
) -> Sweeps:
    """Sweeps from the last state to the first that solve for all of a state's nodes at once.

    One of them follows a machine through a whole life of slow wear, however many periods that is.
    """
    nodes, states = len(controller.actions), problem.states
    sources, targets, chances = controller.sources, controller.targets, controller.chances
    moves = problem.discount * problem.transition
    staying = moves.diagonal(axis1=1, axis2=2)[controller.actions]
    leaving, everyone = moves * (1 - np.eye(states)), np.arange(nodes)
    inverses = []
    for s in range(states):
        check()
        system = np.eye(nodes)
        system[sources, targets] -= staying[sources, s] * chances[:, s]
        inverses.append(np.linalg.inv(system))

    def sweeps(start: Floats, b: Floats, count: int) -> Floats:
        if not count:
            return plain(start, b, 0)
        x, constant = start.reshape(nodes, states).T.copy(), b.reshape(nodes, states).T
        ahead = np.add.reduceat(chances.T * x[:, targets], controller.starts[:-1], axis=1)
        for s in list(range(states))[::-1] * count:
            x[s] = inverses[s] @ (
                constant[s] + (leaving[:, s] @ ahead)[controller.actions, everyone]
            )
            ahead[s] = np.bincount(sources, chances[:, s] * x[s, targets], nodes)
        return x.T.ravel()

    return sweeps


@kernel("I1 I1 I2 F2 I1 F2 I1 F2")
def _edges(
    actions: Ints,
    bounds: Ints,
    successors: Ints,
    shares: Floats,
    known: Ints,
    likelihood: Floats,
    first: Ints,
    revealed: Floats,
) -> tuple[Ints, Ints, Floats]:
    """One edge for each pair of nodes that any branch or revealed state joins."""
    nodes, states = len(actions), len(known)
    room = min(nodes * nodes, successors.size + nodes * states)
    starts, targets = np.zeros(nodes + 1, np.int64), np.empty(room, np.int64)
    place, filled = np.full(nodes, -1), 0
    for node in range(nodes):
        action = actions[node]
        width = first[action + 1] - first[action]
        for plan in range(bounds[node], bounds[node + 1]):
            for z in range(width + states * (plan == bounds[node])):
                target = successors[plan, z] if z < width else known[z - width]
                if place[target] < starts[node] and (z < width or revealed[action, z - width] > 0):
                    place[target], targets[filled] = filled, target
                    filled += 1
        starts[node + 1] = filled
    chances = np.zeros((filled, states))
    for node in range(nodes):
        action = actions[node]
        for edge in range(starts[node], starts[node + 1]):
            place[targets[edge]] = edge
        for s in range(states):
            if revealed[action, s] > 0:
                chances[place[known[s]], s] += revealed[action, s]
        for z in range(first[action + 1] - first[action]):
            total = 0.0
            for plan in range(bounds[node], bounds[node + 1]):
                total += shares[plan, z]
            for plan in range(bounds[node], bounds[node + 1]):
                edge, share = place[successors[plan, z]], shares[plan, z] / total
                for s in range(states):
                    chances[edge, s] += share * likelihood[first[action] + z, s]
    return starts, targets[:filled], chances


@kernel("F2 F2 int I1 I1 I1 F2 F3 I3 float")
def _sweeps(
    start: Floats,
    constant: Floats,
    count: int,
    actions: Ints,
    starts: Ints,
    targets: Ints,
    chances: Floats,
    backward: Floats,
    spans: Ints,
    discount: float,
) -> Floats:
    """Gauss-Seidel sweeps over the nodes, as `solvers.pointbased.linear.Sweeps` describes."""
    states = start.shape[1]
    result = start.copy()
    x = result if count else start
    ahead, total = np.zeros(backward.shape[1]), np.empty(states)
    for _ in range(max(count, 1)):
        for node in range(len(start)):
            for s in range(states):
                ahead[s], total[s] = 0, 0
            for edge in range(starts[node], starts[node + 1]):
                target = targets[edge]
                for s in range(states):
                    ahead[s] += chances[edge, s] * x[target, s]
            table = backward[actions[node]]
            for group in range(spans.shape[1]):
                j = 4 * group
                a, b, c, d = ahead[j], ahead[j + 1], ahead[j + 2], ahead[j + 3]
                low, high = spans[actions[node], group, 0], spans[actions[node], group, 1]
                for i in range(np.uint64(low), np.uint64(high)):
                    total[i] += (
                        a * table[j, i]
                        + b * table[j + 1, i]
                        + c * table[j + 2, i]
                        + d * table[j + 3, i]
                    )
            for s in range(states):
                result[node, s] = constant[node, s] + discount * total[s]
    return result
