"""Perseus (Spaan and Vlassis, 2005), with a warm start, new samples and policy iteration added.

A stage backs up randomly chosen beliefs until no belief of the sample is worse off than before.
One backup usually serves many beliefs, so stages are cheap and the vectors few.

Every few stages all beliefs are backed up, and the plans are evaluated as a controller. That proves
the lower bound, and skips the thousands of stages that a discount near 1 would otherwise need.
The solver has converged when a stage raises the sample's average value by less than epsilon. It
proves no upper bound.
"""

import numpy as np

from plant.arrays import Floats
from policies.solution import Stage
from solvers.core.backup import backup, best_vectors, joined
from solvers.core.blocks import Nodes, blocks_of
from solvers.core.problem import Problem
from solvers.core.run import Result, Run, Stop
from solvers.pointbased.lower import LowerBound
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
    stages = 0
    with run.stoppable():
        lower.begin(problem.values_if_seen())
        for count in _SAMPLES:
            beliefs = lower.sample(count)
            slack = 1 if count == _SAMPLES[-1] else 30
            gain = tolerance = np.inf
            while gain >= tolerance:
                tolerance = slack * _tolerance(problem, run, lower.value)
                stage = Stage(lower.working.vectors, lower.working.actions)
                before = best_vectors(stage.vectors, beliefs.points)[1]
                for _ in range(_STAGES_BETWEEN_CHECKS):
                    stage = backup_stage(problem, run, stage, beliefs.points, tolerance)
                stages += _STAGES_BETWEEN_CHECKS
                lower.working = Nodes(stage.vectors, stage.actions, np.zeros_like(stage.actions))
                lower.improve(
                    beliefs, tolerance * problem.periods, tolerance * problem.periods / 10
                )
                after = best_vectors(lower.working.vectors, beliefs.points)[1]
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
        beliefs = lower.sample(_SAMPLES[-1])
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


def backup_stage(problem: Problem, run: Run, old: Stage, beliefs: Floats, slack: float) -> Stage:
    """One stage: vectors under which no belief is worth less than before, beyond the slack."""
    owners, before = best_vectors(old.vectors, beliefs)
    waiting = run.random.permutation(len(beliefs))
    parts: list[Stage] = []
    while len(waiting):
        run.check()
        # Backups go in growing batches: later beliefs are the ones that few others serve.
        drawn, waiting = np.split(waiting, [8 << len(parts)])
        new = backup(problem, old.vectors, beliefs[drawn])
        worse = best_vectors(new.vectors, beliefs[drawn])[1] < before[drawn] - slack
        kept = np.unique(owners[drawn[worse]])
        part = Stage(
            np.vstack([new.vectors, old.vectors[kept]]), np.append(new.actions, old.actions[kept])
        )
        parts.append(part)
        waiting = waiting[best_vectors(part.vectors, beliefs[waiting])[1] < before[waiting] - slack]
    return joined(parts)
