"""Stages of a finite-horizon policy, by point backups from the last period to the first.

Each stage is a backup of the one after it, so acting on them earns at least their value.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from plant.arrays import Floats
from policies.solution import AnyStage, Stage
from solvers.core.backup import backup, joined, slacks_for, sufficient, value_at_start
from solvers.core.problem import PROHIBITIVE, Problem
from solvers.core.run import Result, Run

MOST_NUMBERS = 8_000_000
"""In all the stages of a policy, so that its file can still be read."""
_WORK_BETWEEN_CHECKS = 2_000_000_000
_MOST_BACKUPS, _WORK_TO_COMPLETE = 300, 1_000_000_000
"""For all the stages that are added after time is up."""


def future_of(problem: Problem, stages: list[Stage]) -> Floats:
    """The vectors that a decision before these stages looks ahead to."""
    return stages[-1].vectors if stages else problem.terminal[None]


def value_of(problem: Problem, stages: Sequence[AnyStage]) -> float:
    """What a whole policy's first decision expects at the start belief."""
    later = stages if problem.horizon is None else stages[:-1]
    return value_at_start(problem, later[-1] if later else Stage.at_end(problem.terminal))


def induce(
    problem: Problem, run: Run, layers: Iterable[tuple[Floats, Floats]], accuracy: float
) -> Iterator[Stage]:
    """A stage for each layer of beliefs and their weights, given from the last period back."""
    future = future_of(problem, [])
    for beliefs, weights in layers:
        parts, step = [], _beliefs_within(problem, future, _WORK_BETWEEN_CHECKS)
        for low in range(0, len(beliefs), step):
            run.check()
            parts.append(backup(problem, future, beliefs[low : low + step]))
        stage = sufficient(joined(parts), beliefs, slacks_for(problem, weights, accuracy))
        yield stage
        future = stage.vectors


def complete(problem: Problem, stages: list[Stage], beliefs: Floats) -> list[Stage]:
    """Add the stages that a solver had no time for, in about the same moment whatever their number.

    A few are backed up at the first of the beliefs. Any more do each action for ever, moved down so
    as to be no better than a backup of the stage before.
    """
    stages, horizon = list(stages), problem.horizon or 0
    planned = min(horizon - len(stages), _MOST_BACKUPS)
    # The plan for a wholly unknown state keeps clear of prohibitive costs, if any plan does.
    beliefs = np.vstack([np.full(problem.states, 1 / problem.states), beliefs[:20_000]])
    work = _WORK_TO_COMPLETE
    for _ in range(planned):
        future = future_of(problem, stages)
        affordable = _beliefs_within(problem, future, _WORK_TO_COMPLETE // planned)
        some = beliefs[: max(5, min(affordable, 20_000 // planned))]
        stages.append(backup(problem, future, some))
        work -= len(some) * _backup_work(problem, future)
        if work <= 0:
            break
    if not (missing := horizon - len(stages)):
        return stages
    endless = problem.endless()
    blind = endless.blind_values()
    # A prohibitive cost would enter every period's gain, so those who can keep clear of it.
    least = blind.min(axis=1)
    usable = np.flatnonzero(least >= min(-PROHIBITIVE * endless.periods, least.max()))
    closed = Stage(blind[usable], usable)
    shift = float((stages[-1].vectors - closed.vectors.max(axis=0)).min(axis=1).max())
    gain = (problem.discount - endless.discount) * float(closed.vectors.min())
    for _ in range(missing):
        shift = problem.discount * shift + gain
        stages.append(Stage(closed.vectors + shift, closed.actions))
    return stages


def fallback(problem: Problem) -> Result:
    """A rough policy and bound, for a solver that is stopped before it has any of its own."""
    return Result(complete(problem, [], problem.landmarks), problem.ceiling())


def _beliefs_within(problem: Problem, future: Floats, work: int) -> int:
    return 1 + work // _backup_work(problem, future)


def _backup_work(problem: Problem, future: Floats) -> int:
    """Rough multiplications for each belief, if they are few."""
    return 2 * problem.moves.size + problem.likelihood.size * (len(future) + 20)
