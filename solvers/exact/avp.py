"""Accelerated vector pruning: incremental pruning with a decomposed LP (the paper's Section 3.3).

Besides the LP of benders.py, two things spare it work. The beliefs that were witnesses in the stage
before give most of the vectors to keep, with no LP at all. Parts of an action's vectors are dropped
wherever another action is sure to win.

Pruning may lose up to epsilon at any belief, those that the policy meets included, and the losses
of all stages add up. With a horizon, exact backups at such beliefs then win most of that back.
"""

from collections.abc import Hashable
from typing import cast

import numpy as np

from plant.arrays import Floats
from policies.solution import Stage
from solvers.core.blocks import Nodes, blocks_of
from solvers.core.induction import value_of
from solvers.core.problem import Problem
from solvers.core.run import Result, Run, Stop, StoppedError, TooManyVectorsError
from solvers.core.sampling import distinct, following
from solvers.exact import pruning as exact
from solvers.exact.pruning import Pruned, ordinary_size, with_backups
from solvers.exact.sieve import sift

_EFFORT_BETWEEN_CHECKS = 200_000_000
_MOST_NUMBERS = 10_000_000
"""In the vectors that one pruning keeps."""
_SAMPLE = 100
_SAMPLE_NUMBERS = 10_000
"""The beliefs at which losses are won back, and the numbers in them all."""


def solve(problem: Problem, run: Run, most_sums: float = np.inf) -> Result:
    """Raises TooManyVectorsError at a cross sum of more than `most_sums` vectors."""
    result = exact.solve(problem, run, BendersPruner(problem, run, most_sums))
    if run.reason is Stop.HORIZON and result.upper is not None:
        with run.stoppable():
            _win_back(problem, run, cast(list[Stage], result.stages), result.upper)
    return result


def _win_back(problem: Problem, run: Run, stages: list[Stage], upper: float) -> None:
    """Add vectors to the stages, which stay backups of one another wherever this is stopped."""
    value = value_of(problem, stages)
    wanted = run.wanted_gap(value)
    if upper - value <= wanted:
        return
    count = max(1, min(_SAMPLE, _SAMPLE_NUMBERS // problem.states))
    policy = Nodes(stages[-1].vectors, stages[-1].actions, np.zeros_like(stages[-1].actions))
    met = distinct(following(blocks_of(problem), run.random, count, policy))
    beliefs, future = np.vstack([problem.start, met.points]), problem.terminal[None]
    for number, stage in enumerate(stages):
        run.check()
        stages[number] = with_backups(problem, stage, future, beliefs, wanted / problem.periods)
        future = stages[number].vectors


class BendersPruner:
    def __init__(self, problem: Problem, run: Run, most_sums: float = np.inf) -> None:
        self._run, self._ordinary, self._most_sums = run, ordinary_size(problem), most_sums
        self._seeds: dict[Hashable, Floats] = {}

    def prune(
        self, place: Hashable, left: Floats, right: Floats, rivals: Floats, epsilon: float
    ) -> Pruned:
        if len(left) * len(right) > self._most_sums:
            raise TooManyVectorsError
        kept = self._sift(left, right, rivals, self._seeds.get(place, left[:0]), epsilon)
        self._seeds[place] = kept.witnesses
        return kept

    def excess(self, vectors: Floats, others: Floats) -> float:
        return self._sift(np.zeros_like(vectors[:1]), vectors, others, others[:0], -1).loss

    def _sift(
        self, left: Floats, right: Floats, rivals: Floats, seeds: Floats, epsilon: float
    ) -> Pruned:
        """With a negative epsilon it keeps no sum, and the loss may be negative."""
        room, states = len(seeds) * 3 // 2 + 24, left.shape[1]
        pairs, witnesses = np.empty((room, 2), np.int64), np.empty((room, states))
        position, loss = (-states - len(seeds), 0.0) if epsilon >= 0 else (0, -np.inf)
        count, settings = 0, (epsilon, self._ordinary, _EFFORT_BETWEEN_CHECKS)
        while position < len(left) * len(right):
            self._run.check()
            if count == len(pairs):
                if witnesses.size > _MOST_NUMBERS:
                    raise StoppedError(Stop.SIZE_LIMIT)
                pairs, witnesses = np.vstack([pairs, pairs]), np.vstack([witnesses, witnesses])
            count, position, lost = sift(
                left, right, rivals, seeds, pairs, witnesses, count, position, *settings
            )
            loss = max(loss, lost)
        return Pruned(pairs[:count], witnesses[:count], loss)
