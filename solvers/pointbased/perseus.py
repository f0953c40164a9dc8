"""Perseus (Spaan and Vlassis, 2005), with a warm start, new samples and policy iteration added.

A stage backs up randomly chosen beliefs until no belief of the sample is worse off than before.
One backup usually serves many beliefs, so stages are cheap and the vectors few.

Every few stages all beliefs are backed up, and the plans are evaluated as a controller. That proves
the lower bound, and skips the thousands of stages that a discount near 1 would otherwise need.
The solver has converged when a stage raises the sample's average value by less than epsilon. It
proves no upper bound.
"""

import numpy as np

from solvers.core.blocks import Beliefs, Blocks, Nodes, blocks_of
from solvers.core.problem import Problem
from solvers.core.run import Result, Run, Stop
from solvers.core.shelves import best_nodes, stock_of
from solvers.pointbased.lower import LowerBound
from solvers.pointbased.pointwise import preceding
from solvers.pointbased.unrolled import planned, stages_of

_SAMPLES = (300, 600, 1200)
"""The sample is drawn again as the policy improves, larger each time."""
_STAGES_BETWEEN_CHECKS = 4
_DEFAULT_TOLERANCE = 1e-5
"""As a share of the value of an average period."""


def solve(problem: Problem, run: Run) -> Result:
    if problem.horizon is not None:
        return _solve_finite(problem, run)
    lower = LowerBound(blocks_of(problem), run)
    blocks, stages = lower.blocks, 0
    with run.stoppable():
        lower.begin(problem.values_if_seen())
        for count in _SAMPLES:
            beliefs = lower.sample(count)
            slack = 1 if count == _SAMPLES[-1] else 30
            gain = tolerance = np.inf
            while gain >= tolerance:
                tolerance = slack * _tolerance(problem, run, lower.value)
                before = best_nodes(stock_of(blocks, lower.working), beliefs)[1]
                for _ in range(_STAGES_BETWEEN_CHECKS):
                    lower.working = backup_stage(blocks, run, lower.working, beliefs, tolerance)
                stages += _STAGES_BETWEEN_CHECKS
                slacks = np.full(len(before), tolerance / 4)
                lower.working += preceding(blocks, lower.working, beliefs, slacks, run.check)
                lower.wire(beliefs, tolerance * problem.periods, tolerance * problem.periods / 10)
                after = best_nodes(stock_of(blocks, lower.working), beliefs)[1]
                gain = np.average(after - before, weights=beliefs.weights) / _STAGES_BETWEEN_CHECKS
                run.report(f"stage {stages}, {len(lower.working.vectors)} vectors", lower.value)
        run.reason = Stop.CONVERGED
    return Result([lower.policy()], None)


def _solve_finite(problem: Problem, run: Run) -> Result:
    """Values need not rise from one period to the next, so every sampled belief is backed up."""
    endless = problem.endless()
    lower = LowerBound(blocks_of(endless), run)
    blocks, blind = lower.blocks, lower.unrolled()
    periods: list[Nodes] = []
    with run.stoppable():
        lower.begin(endless.values_if_seen())
        beliefs = blocks.start + lower.sample(_SAMPLES[-1])
        accuracy = _tolerance(problem, run, lower.value) * problem.periods
        for nodes in planned(blocks, problem, run, beliefs, accuracy):
            periods.append(nodes)
        return Result(stages_of(blocks, problem, periods), None)
    onward = latest if (latest := lower.unrolled()).fits(problem) else blind
    return Result(stages_of(blocks, problem, onward.beside(problem, periods)), None)


def _tolerance(problem: Problem, run: Run, value: float) -> float:
    """Epsilon if given; a gap is spread over all the periods that count."""
    if run.epsilon is not None:
        return max(run.epsilon, 1e-13 * problem.periods)
    if run.gap is not None:
        return run.wanted_gap(value) / problem.periods
    return _DEFAULT_TOLERANCE * max(abs(value) / problem.periods, 1e-4)


def backup_stage(blocks: Blocks, run: Run, old: Nodes, beliefs: Beliefs, slack: float) -> Nodes:
    """One stage: vectors under which no belief is worth less than before, beyond the slack."""
    beliefs = beliefs[run.random.permutation(len(beliefs.points))]
    owners, before = best_nodes(stock_of(blocks, old), beliefs)
    new = preceding(blocks, old, beliefs, np.zeros(len(before)), run.check, before - slack)
    worse = best_nodes(stock_of(blocks, new), beliefs)[1] < before - slack
    return new + old[np.unique(owners[worse])]
