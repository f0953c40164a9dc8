"""Stages for a finite horizon: planned at beliefs, or from a controller for no end.

One sweep gives what a controller's nodes are worth with one more period left, so its stages are
exact backups of each other, and cost next to nothing. They stand in for those that there is no time
to plan.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from plant.arrays import Ints
from policies.solution import AnyStage
from solvers.core.backup import slacks_for
from solvers.core.blocks import Beliefs, Blocks, Nodes
from solvers.core.induction import MOST_NUMBERS
from solvers.core.problem import Problem
from solvers.core.run import Run
from solvers.pointbased.controller import Controller
from solvers.pointbased.evaluation import sweep
from solvers.pointbased.pointwise import preceding, sufficient


def planned(
    blocks: Blocks, problem: Problem, run: Run, beliefs: Beliefs, accuracy: float
) -> Iterator[Nodes]:
    """Each period's nodes, from the last period back. The beliefs must lie in every block.

    It uses as many weighty ones as the policy has room for, and lets about `accuracy` go in all.
    """
    blocks, horizon = blocks.discounting(problem.discount), problem.horizon or 0
    room = min(MOST_NUMBERS // (horizon * blocks.inside.shape[1]), len(beliefs.points))
    beliefs = beliefs[np.argsort(-beliefs.weights, kind="stable")]
    one_of_each = np.unique(beliefs.blocks, return_index=True)[1]
    beliefs = beliefs[np.union1d(np.arange(room), one_of_each)]
    slacks, every = slacks_for(problem, beliefs.weights, accuracy), np.arange(blocks.count)
    nodes = Nodes(blocks.cut(blocks.ordered(problem.terminal)), 0 * every, every)
    for _ in range(horizon):
        nodes = preceding(blocks, nodes, beliefs, slacks / 2, run.check)
        nodes = sufficient(blocks, nodes, beliefs, slacks)
        yield nodes


def stages_of(blocks: Blocks, problem: Problem, periods: Iterable[Nodes]) -> list[AnyStage]:
    stages, least = [], min(problem.terminal.min(), 0)
    for nodes in periods:
        least = min(problem.least_reward + problem.discount * least, least)
        stages.append(blocks.stage(nodes, least))
    return stages


@dataclass(frozen=True, eq=False)
class Unrolled:
    """Only the nodes `kept` enter the stages. They lead to no others."""

    blocks: Blocks
    controller: Controller
    kept: Ints

    def fits(self, problem: Problem) -> bool:
        width: int = self.blocks.inside.shape[1]
        return len(self.kept) * width * (problem.horizon or 1) <= MOST_NUMBERS

    def beside(self, problem: Problem, ending: list[Nodes]) -> Iterator[Nodes]:
        """Nodes for every period of the horizon. Any that were planned for its end join them."""
        blocks, controller, kept = self.blocks, self.controller, self.kept
        dynamics = blocks.discounting(problem.discount).dynamics
        inside = blocks.inside[controller.blocks]
        reward = blocks.cut(dynamics.reward)[controller.actions, controller.blocks][inside]
        values = blocks.cut(blocks.ordered(problem.terminal))[controller.blocks][inside]
        table = np.zeros(inside.shape)
        for left in range(problem.horizon or 0):
            table[inside] = values = sweep(dynamics, controller, values, reward)
            nodes = Nodes(table[kept], controller.actions[kept], controller.blocks[kept])
            yield ending[left] + nodes if left < len(ending) else nodes
