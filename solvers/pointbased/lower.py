"""A lower bound for an endless horizon that only ever rises: point-based policy iteration.

*Working* vectors are the best found at a sample of beliefs, and guide the search. What is proved,
and handed out, is a controller with one node for each of them. There are two ways to wire it:

- Each node takes the best plan at the centre of the beliefs that it serves. This is the sharper.
- Each node draws among the plans of those beliefs. Where beliefs drift slowly, a centre never
  leaves its own node, whereas this controller moves on as often as the beliefs do.
"""

import numpy as np

from plant.arrays import Floats
from policies.solution import Stage
from solvers.core.backup import (
    Plans,
    backup,
    best_plans,
    best_vectors,
    joined,
    plans_for,
    slacks_for,
    sufficient,
    value_at_start,
)
from solvers.core.problem import Problem
from solvers.core.run import Run
from solvers.core.sampling import different, following, wandering
from solvers.pointbased.controller import Controller, evaluate, join

_OFF_PATH = 0.03
"""The weight of all the beliefs that the policy would not meet by itself."""


class LowerBound:
    """`value` is what `policy()` is proved to earn from the start belief."""

    def __init__(self, problem: Problem, run: Run) -> None:
        """Begin with the controller that does one action for ever, for each action."""
        self._problem, self._run = problem, run
        vectors = problem.blind_values()
        self.working = Stage(vectors, np.arange(problem.actions))
        loops = np.repeat(self.working.actions[:, None], problem.widest, axis=1)
        blind = self._join_one_each(Plans(self.working.actions, loops), vectors)
        self._best = self._latest = (blind, vectors)
        self.value = value_at_start(problem, vectors)
        self._beliefs = problem.landmarks
        self._wirings = [self._wire_at_random, self._wire_by_centres]

    def begin(self) -> None:
        """Imitate the policy that would be best if the state were seen from the next period on."""
        problem, blind = self._problem, self.working
        guide = Stage(problem.values_if_seen(), blind.actions)
        beliefs, weights = self.sample(200, guide)
        accuracy = 1e-4 * max(abs(value_at_start(problem, guide.vectors)), 1e-3)
        controller, guess = self._wire_at_random(guide, beliefs, weights)
        self.working = joined([self._prove(controller, guess, accuracy), blind])

    def sample(self, count: int, policy: Stage | None = None) -> tuple[Floats, Floats]:
        """Beliefs on and off the policy's path, and how much each matters, out of 1."""
        problem, random, policy = self._problem, self._run.random, policy or self._rough()
        met = following(problem, random, count, policy)
        firsts, sets = different(met)
        others = np.vstack(
            [problem.landmarks, wandering(problem, random, 100 + count // 4, policy)]
        )
        weights = np.append(
            np.bincount(sets) / count, np.full(len(others), _OFF_PATH / len(others))
        )
        return np.vstack([met[firsts], others]), weights / weights.sum()

    def improve(self, beliefs: Floats, weights: Floats, accuracy: float) -> None:
        """Back up every belief, and evaluate the plans. About `accuracy` of value may be let go."""
        problem, self._beliefs = self._problem, beliefs
        slacks = slacks_for(problem, weights, accuracy)
        backed_up = backup(problem, self.working.vectors, beliefs)
        self._run.check()
        working = sufficient(joined([backed_up, self.working]), beliefs, slacks)
        hoped = max(value_at_start(problem, working.vectors), self.value)
        proved, values = [], []
        for wire in self._wirings:
            self._run.check()
            proved.append(self._prove(*wire(working, beliefs, weights), accuracy / 10))
            values.append(value_at_start(problem, proved[-1].vectors))
            if values[-1] >= hoped - accuracy / 10:
                break
        if values[-1] > values[0]:
            self._wirings.reverse()
        self.working = sufficient(joined([*proved, working]), beliefs, slacks)

    def policy(self) -> Stage:
        """A closed set of vectors that earns `value`, without those that no belief needs.

        The controller that is best from the start may be older than the last, and worse elsewhere.
        Closed sets can be joined, so the last one then adds its nodes.
        """
        problem = self._problem
        beliefs = np.vstack([self._beliefs, problem.successors(problem.start[None])[0]])
        parts, enough = [], np.full(len(beliefs), -np.inf)
        for controller, vectors in (self._best, self._latest):
            owners, values = best_vectors(vectors, beliefs)
            nodes = controller.reached_from(owners[values > enough])
            parts.append(Stage(vectors[nodes], controller.actions[nodes]))
            enough = values + self._run.wanted_gap(self.value)
        return joined(parts)

    def _rough(self) -> Stage:
        """A few of the working vectors, which choose nearly the same actions much faster."""
        few = self._beliefs[:: 1 + len(self._beliefs) // 200]
        slack = 0.003 * abs(self.value) / self._problem.periods
        return sufficient(self.working, few, np.full(len(few), slack))

    def _prove(self, controller: Controller, guess: Floats, accuracy: float) -> Stage:
        vectors = evaluate(self._problem, controller, guess, accuracy, self._run.check)
        value, self._latest = value_at_start(self._problem, vectors), (controller, vectors)
        if value >= self.value:
            self._best, self.value = self._latest, value
        return Stage(vectors, controller.actions)

    def _wire_by_centres(
        self, stage: Stage, beliefs: Floats, weights: Floats
    ) -> tuple[Controller, Floats]:
        used, nodes = np.unique(best_vectors(stage.vectors, beliefs)[0], return_inverse=True)
        vectors = stage.vectors[used]
        centres = np.zeros_like(vectors)
        np.add.at(centres, nodes, beliefs * weights[:, None])
        plans, _ = best_plans(self._problem, vectors, centres / centres.sum(axis=1)[:, None])
        return self._join_one_each(plans, vectors), vectors

    def _wire_at_random(
        self, stage: Stage, beliefs: Floats, weights: Floats
    ) -> tuple[Controller, Floats]:
        problem = self._problem
        used, nodes = np.unique(best_vectors(stage.vectors, beliefs)[0], return_inverse=True)
        vectors = stage.vectors[used]
        plans = plans_for(problem, vectors, beliefs, stage.actions[used][nodes])
        shares = np.full(plans.successors.shape, 1e-100)
        for action in range(problem.actions):
            rows, branches = plans.actions == action, problem.branches(action)
            chances = beliefs[rows] @ (problem.transition[action] @ branches.T)
            shares[rows, : len(branches)] += weights[rows, None] * chances
        return join(problem, plans, nodes, shares, vectors.argmax(axis=0)), vectors

    def _join_one_each(self, plans: Plans, vectors: Floats) -> Controller:
        nodes, shares = np.arange(len(vectors)), np.ones(plans.successors.shape)
        return join(self._problem, plans, nodes, shares, vectors.argmax(axis=0))
