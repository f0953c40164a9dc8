"""What a controller's nodes are worth in each state, and how often each is met there."""

from collections.abc import Callable

import numpy as np

from plant.arrays import Floats
from solvers.core.blocks import Blocks, Dynamics, expect, predict
from solvers.core.native import kernel
from solvers.core.problem import PROHIBITIVE
from solvers.pointbased.controller import Controller
from solvers.pointbased.linear import Sweeps, fixed_point, step_work

_MOST_STATES, _LARGEST_INVERSES = 120, 30_000_000
"""For `_state_sweeps`: the states that it steps through, and the numbers in its inverses."""


def occupancy(
    blocks: Blocks, controller: Controller, inflow: Floats, guess: Floats, check: Callable[[], None]
) -> Floats:
    """(K, W) roughly the discounted visits to each node in each state, from `inflow` (K, W) on."""
    inside, room = blocks.inside[controller.blocks], np.empty(len(blocks.homes))

    def sweeps(x: Floats, b: Floats, count: int) -> Floats:
        result, arriving = x.copy(), b.copy()
        blocks.spend(step_work(len(x)) + (count + 1) * _sweep_work(blocks.dynamics, controller))
        _spread(blocks.dynamics, controller, result, arriving, count, room, room.copy())
        return result if count else arriving

    roughly = 0.01 * inflow.sum() / len(inflow)
    visits = np.zeros(inside.shape)
    visits[inside] = fixed_point(sweeps, inflow[inside], guess[inside], roughly, check, 700)[0]
    return np.maximum(visits, inflow)


def sweep(d: Dynamics, c: Controller, values: Floats, reward: Floats) -> Floats:
    """The nodes' values one period earlier. Both arguments are laid out as `c.places` says."""
    result = np.empty_like(values)
    _gather(d, c, values, reward, result, 1, np.empty(d.reward.shape[1]))
    return result


def _sweep_work(d: Dynamics, c: Controller) -> float:
    return float(
        c.chances.size / 3
        + 8 * len(c.targets)
        + c.places[-1] * (2 + len(d.targets) / d.reward.size / 2)
    )


def _sweeps(d: Dynamics, c: Controller, x: Floats, b: Floats, count: int) -> Floats:
    """Gauss-Seidel sweeps over the nodes, as `solvers.pointbased.linear.Sweeps` describes."""
    result = x.copy()
    d.work[0] += step_work(len(x)) + max(count, 1) * _sweep_work(d, c)
    _gather(d, c, result if count else x, b, result, max(count, 1), np.empty(d.reward.shape[1]))
    return result


def evaluate(
    blocks: Blocks,
    controller: Controller,
    guess: Floats,
    accuracy: float,
    check: Callable[[], None],
) -> Floats:
    """(K, W) the value of each node in each of its states, from below and to about `accuracy`."""
    inside, dynamics = blocks.inside[controller.blocks], blocks.dynamics
    reward = blocks.cut(dynamics.reward)[controller.actions, controller.blocks][inside]
    huge, start = np.where(reward < -PROHIBITIVE, reward, 0), guess[inside]
    start = np.maximum(start, (reward - huge).min() / (1 - dynamics.discount))
    vectors = np.zeros(inside.shape)
    vectors[inside] = _from_below(blocks, controller, reward - huge, start, accuracy, check)
    if huge.any():
        # Where no such cost can follow, they add exactly nothing.
        exposed, before = (huge < 0).astype(float), 0.0
        while before < (before := exposed.sum()):
            check()
            exposed = np.sign(_sweeps(dynamics, controller, exposed, exposed, 1))
        costs = _from_below(blocks, controller, huge, huge, -1e-9 * huge.min(), check)
        vectors[inside] += np.where(exposed, np.minimum(costs, 0), 0)
    return vectors


def _from_below(
    blocks: Blocks,
    controller: Controller,
    reward: Floats,
    guess: Floats,
    accuracy: float,
    check: Callable[[], None],
) -> Floats:
    def sweeps(x: Floats, b: Floats, count: int) -> Floats:
        return _sweeps(blocks.dynamics, controller, x, b, count)

    nodes, discount = len(controller.actions), blocks.dynamics.discount
    tolerance = accuracy * (1 - discount)
    # Sweep until that has cost about as much as inverting a matrix for each state would.
    states = len(blocks.homes)
    fits = blocks.count == 1 and states <= _MOST_STATES and states * nodes**2 <= _LARGEST_INVERSES
    patience = nodes**2 * (50 + nodes / 4) / (len(controller.targets) + 8 * nodes)
    patience = max(patience, 60) if fits else np.inf
    x, solved = fixed_point(sweeps, reward, guess, tolerance, check, patience)
    if fits and not solved:
        by_state = _state_sweeps(blocks, controller, sweeps, check)
        x, _ = fixed_point(by_state, reward, x, tolerance, check, patience=200)
    # However inexact the solve, this shift leaves every vector at or below its own backup.
    level = float(np.median(x))
    residual = sweeps(x - level, reward, 0) - (x - level) - (1 - discount) * level
    return x + float(residual.min()) / (1 - discount)


def _state_sweeps(
    blocks: Blocks, controller: Controller, plain: Sweeps, check: Callable[[], None]
) -> Sweeps:
    """Sweeps from the last state to the first that solve for all of a state's nodes at once.

    One of them follows a machine through a whole life of slow wear, however many periods that is.
    """
    problem, actions, known = blocks.problem, controller.actions, controller.known
    nodes, states = len(actions), problem.states
    sources, targets, chances = controller.sources(), controller.targets, controller.chances
    moves, revealed = problem.discount * problem.moves.table, problem.revealed[actions]
    staying = moves.diagonal(axis1=1, axis2=2)[actions]
    leaving, everyone = moves * (1 - np.eye(states)), np.arange(nodes)
    inverses = []
    blocks.spend(states * nodes**2 * (30 + nodes / 10))
    for s in range(states):
        check()
        system = np.eye(nodes)
        system[sources, targets] -= staying[sources, s] * chances[:, s]
        system[:, known[s]] -= staying[:, s] * revealed[:, s]
        inverses.append(np.linalg.inv(system))

    def ahead_of(s: int, values: Floats) -> Floats:
        heard = np.bincount(sources, chances[:, s] * values[targets], nodes)
        ahead: Floats = heard + revealed[:, s] * values[known[s]]
        return ahead

    def sweeps(start: Floats, b: Floats, count: int) -> Floats:
        if not count:
            return plain(start, b, 0)
        blocks.spend(count * states * (30_000 + nodes**2 / 2 + 10 * len(targets)))
        x, constant = start.reshape(nodes, states).T.copy(), b.reshape(nodes, states).T
        ahead = np.array([ahead_of(s, x[s]) for s in range(states)])
        for s in list(range(states))[::-1] * count:
            x[s] = inverses[s] @ (constant[s] + (leaving[:, s] @ ahead)[actions, everyone])
            ahead[s] = ahead_of(s, x[s])
        return x.T.ravel()

    return sweeps


@kernel("Dynamics Controller F1 F1 F1 int F1", allocates=False)
def _gather(
    d: Dynamics, c: Controller, x: Floats, b: Floats, result: Floats, count: int, ahead: Floats
) -> None:
    """result = b + beta P x, node by node and so many times. `result` may be `x`."""
    actions, states = d.reward.shape
    for turn in range(count * len(c.order)):
        node = c.order[turn % len(c.order)]
        action, block = c.actions[node], c.blocks[node]
        pair = block * actions + action
        for k in range(d.first_reached[pair], d.first_reached[pair + 1]):
            low, high = d.bounds[d.reached[k]], d.bounds[d.reached[k] + 1]
            ahead[low:high] = 0.0
            for s in range(low, high if c.reveals[action] else low):
                ahead[s] = d.revealed[action, s] * x[c.places[c.known[s]] + s - low]
        for edge in range(np.uint64(c.starts[node]), np.uint64(c.starts[node + 1])):
            target = np.uint64(c.targets[edge])
            head, place = np.uint64(d.bounds[c.blocks[target]]), np.uint64(c.places[target])
            for j in range(np.uint64(c.places[target + np.uint64(1)]) - place):
                ahead[head + j] += c.chances[edge, j] * x[place + j]
        own, given = result[c.places[node] : c.places[node + 1]], b[c.places[node] :]
        first = action * states + d.bounds[block]
        for i in range(len(own)):
            own[i] = given[i] + d.discount * expect(d, first + i, ahead)


@kernel("Dynamics Controller F1 F1 int F1 F1", allocates=False)
def _spread(
    d: Dynamics, c: Controller, x: Floats, arriving: Floats, count: int, moved: Floats, more: Floats
) -> None:
    """Add beta P' x to `arriving`. Then, so many times, let each node's x be what arrives there."""
    for turn in range((count + 1) * len(c.order)):
        node = c.order[-1 - turn % len(c.order)]
        action, place = c.actions[node], c.places[node]
        for i in range(c.places[node + 1] - place):
            more[i] = x[place + i]
            if turn >= len(c.order):
                more[i], x[place + i] = arriving[place + i] - x[place + i], arriving[place + i]
        pair = predict(d, c.blocks[node], more, action, moved)
        for k in range(d.first_reached[pair], d.first_reached[pair + 1]):
            low, high = d.bounds[d.reached[k]], d.bounds[d.reached[k] + 1]
            for s in range(low, high if c.reveals[action] else low):
                there = c.places[c.known[s]] + s - low
                arriving[there] += d.discount * d.revealed[action, s] * moved[s]
        for edge in range(c.starts[node], c.starts[node + 1]):
            target = c.targets[edge]
            total = arriving[c.places[target] : c.places[target + 1]]
            source, chances = moved[d.bounds[c.blocks[target]] :], c.chances[edge]
            for j in range(len(total)):
                total[j] += d.discount * chances[j] * source[j]
