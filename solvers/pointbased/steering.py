"""Improving a controller by small steps, where wiring a new one loses too much.

When a life lasts thousands of periods, a wrong edge is taken thousands of times, and a controller
that is wired for the policy's beliefs is worth far less than they promise. But each node has a
belief of its own: the states that the controller is really in when it is there. Moving a small
share of each edge to the node that is best for that belief is a step along the gradient of the
controller's value (conservative policy iteration; Kakade and Langford, 2002).
"""

from collections.abc import Callable

import numpy as np

from plant.arrays import Floats
from solvers.core.backup import Plans, distinct_rows
from solvers.core.blocks import Beliefs, Blocks, Nodes
from solvers.core.shelves import best_nodes, stock_of
from solvers.pointbased.controller import Controller, controller_of, merged, one_plan_each
from solvers.pointbased.evaluation import occupancy
from solvers.pointbased.pointwise import ANY_ACTION, plans_at

_ELSEWHERE = 0.03
"""The weight of starting at any of the sampled beliefs, beside that of starting at the start."""


def visits_of(
    blocks: Blocks,
    controller: Controller,
    nodes: Nodes,
    beliefs: Beliefs,
    guess: Floats,
    check: Callable[[], None],
) -> Floats:
    """(K, W) the discounted visits to each node in each state."""
    origins = blocks.start + beliefs.weighing(_ELSEWHERE)
    owners = best_nodes(stock_of(blocks, nodes), origins)[0]
    inflow = np.zeros_like(nodes.vectors)
    np.add.at(inflow, owners, origins.points * origins.weights[:, None])
    return occupancy(blocks, controller, inflow, guess, check)


def centres_of(nodes: Nodes, visits: Floats) -> Beliefs:
    totals = visits.sum(axis=1)
    return Beliefs(visits / np.maximum(totals, 1e-300)[:, None], nodes.blocks, totals)


def grown(
    blocks: Blocks,
    controller: Controller,
    nodes: Nodes,
    beliefs: Beliefs,
    count: int,
    slack: float,
    check: Callable[[], None],
) -> Controller:
    """With up to so many more nodes, for the beliefs at which a backup gains most."""
    stock, free = stock_of(blocks, nodes), np.full(len(beliefs.points), ANY_ACTION)
    plans, values, _ = plans_at(blocks, stock, beliefs, free, check, slack)
    gains = beliefs.weights * (values - best_nodes(stock, beliefs)[1])
    firsts, sets = distinct_rows(np.column_stack([beliefs.blocks, plans.actions, plans.successors]))
    chosen = firsts[np.argsort(-np.bincount(sets, gains), kind="stable")[:count]]
    # The old nodes get any plan at all here, and then their own edges back.
    old, homes = len(nodes.actions), np.append(nodes.blocks, beliefs.blocks[chosen])
    idle = Plans(nodes.actions, np.zeros((old, plans.successors.shape[1]), np.int64))
    wider = one_plan_each(blocks, idle + plans[chosen], homes, controller.known)
    first = wider.starts[old]
    edges = (
        np.append(controller.starts, controller.starts[-1] - first + wider.starts[old + 1 :]),
        np.append(controller.targets, wider.targets[first:]),
        np.vstack([controller.chances, wider.chances[first:]]),
    )
    return controller_of(blocks, wider.actions, homes, controller.known, edges)


def steered(
    blocks: Blocks,
    controller: Controller,
    nodes: Nodes,
    visits: Floats,
    step: float,
    slack: float,
    check: Callable[[], None],
) -> Controller:
    """With the share `step` of every visited node's edges moved to where they are worth most."""
    stock, centres = stock_of(blocks, nodes), centres_of(nodes, visits)
    plans = plans_at(blocks, stock, centres, nodes.actions, check, slack)[0]
    best = one_plan_each(blocks, plans, nodes.blocks, stock.known)
    old, new = controller.sources(), best.sources()
    steps = np.where(centres.weights > 0, step, 0)
    shares = np.append(1 - steps[old], steps[new])
    kept = shares > 0
    edges = merged(
        len(steps),
        np.append(old, new)[kept],
        np.append(controller.targets, best.targets)[kept],
        (np.vstack([controller.chances, best.chances]) * shares[:, None])[kept],
    )
    return controller_of(blocks, nodes.actions, nodes.blocks, stock.known, edges)
