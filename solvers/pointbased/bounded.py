"""An anytime solver that proves a lower and an upper bound, and works to close the gap.

Each round improves the lower bound (lower.py) and, on a second core, the upper bound
(upper.py). Neither ever gets worse, and neither slows down as the discount nears 1. The two
halves exchange results only between rounds, and share a round out by counted work, so the outcome
does not depend on their timing.

For a finite horizon the same search, with a discount that looks as far ahead, supplies the beliefs
and mixtures. Both bounds then come from backward induction over them.
"""

import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from solvers.core.blocks import Beliefs, Nodes, blocks_of
from solvers.core.induction import MOST_NUMBERS, value_of
from solvers.core.problem import Problem
from solvers.core.run import Result, Run, Stop, StoppedError
from solvers.pointbased.lower import LowerBound
from solvers.pointbased.unrolled import planned, stages_of
from solvers.pointbased.upper import UpperBound

_ACCURACY = 0.01
"""Each step may be inexact by this share of the present gap."""
_SLIGHT_EFFORT, _FAIR_EFFORT, _FULL_EFFORT = 180, 1400, 3500
_STEADY, _STEADY_ROUNDS = 0.01, 3
"""A policy is still rising if it gained this share of its value in so many rounds."""
_FIRST_INDUCTION = 300
"""Points from which the search has found enough to plan a finite horizon with, unless they are
only the corners."""
_MOST_SAMPLES = 8000
_PATIENCE = 5
_THREADED_FROM = 15e6
"""The work from which a round is long enough to be worth a second thread."""
_HOPES = 0.1
"""The weight of the beliefs that the upper bound hopes for, beside those that the policy meets."""
_WORTH_REPEATING, _WORTH_STEERING = 0.005, 0.05
"""Shares of the gap: what a step has gained, and what a new controller has fallen short by."""
_OUTDONE = 10
"""While rounds are short, the lower bound sits one out if the upper gained so many times more."""
_FAST = 0.1
"""While new controllers close this share of the gap, none is steered."""


def solve(problem: Problem, run: Run) -> Result:
    if problem.horizon is not None:
        return _solve_finite(problem, problem.horizon, run)
    lower, upper = _bounds(problem, run)
    with run.stoppable():
        values = deque([-np.inf], maxlen=_STEADY_ROUNDS)
        for _ in _rounds(run, lower, upper):
            is_rising = lower.value - values[0] > _STEADY * run.stake(lower.value)
            values.append(lower.value)
            _judge(run, upper.size, lower.value, upper.value, upper.size, is_rising)
    bound = upper.release()
    return Result([lower.policy()], bound)


def _bounds(problem: Problem, run: Run, horizon: int = 1) -> tuple[LowerBound, UpperBound]:
    informed = problem.informed
    hears_alike = informed is None or informed.likelihood is problem.likelihood
    # Blocks are padded to the widest, and every period has vectors for each of them.
    room = MOST_NUMBERS // (2 * horizon) if horizon > 1 else math.inf
    room = room if hears_alike and not problem.for_any_belief else 0
    blocks = blocks_of(problem, room)
    above = blocks.apart() if informed is None else blocks_of(informed, room)
    return LowerBound(blocks, run), UpperBound(above, run)


def _solve_finite(problem: Problem, horizon: int, run: Run) -> Result:
    """Periods that there is no time to plan one by one follow the endless policy."""
    endless = problem.endless()
    lower, upper = _bounds(endless, run, horizon)
    blocks, onward, value = lower.blocks, lower.unrolled(), -np.inf
    best: list[Nodes] = []
    periods: list[Nodes] = []
    bound, due = problem.ceiling(), max(_FIRST_INDUCTION, 1.3 * upper.size)
    with run.stoppable():
        for last in _rounds(run, lower, upper):
            if (latest := lower.unrolled()).fits(problem):
                onward = latest
            if endless.discount == problem.discount:
                # The end is worth at most so much more than going on for ever.
                extra = float(problem.terminal.max() - lower.floor())
                bound = min(bound, upper.value + problem.discount**horizon * extra)
            gap, wanted = upper.value - lower.value, run.wanted_gap(lower.value)
            points, settled = upper.size, last or gap <= wanted / 30
            if points < due and not settled:
                continue
            due, periods = int(2.5 * points), []
            accuracy, count = max(wanted / 10, _ACCURACY * gap), _samples(upper)
            beliefs = blocks.start + _hopes(upper, count) + lower.sample(count)
            for nodes in planned(blocks, problem, run, beliefs, accuracy):
                periods.append(nodes)
            worth = value_of(problem, stages_of(blocks, problem, periods))
            is_rising = worth - value > _STEADY * run.stake(worth)
            if worth >= value:
                best, value = periods, worth
            finite = upper.finite(
                horizon, problem.discount, problem.terminal, lower.working, accuracy
            )
            bound = min(bound, finite)
            # Both inductions cost in proportion to the horizon, so they count as more effort.
            _judge(run, points, value, bound, points * (1 + horizon // 20), is_rising)
            if settled:
                raise StoppedError(Stop.CONVERGED)
    if not best or run.reason is not Stop.GAP:
        followed = stages_of(blocks, problem, onward.beside(problem, best or periods))
        if not best or value_of(problem, followed) > value:
            return Result(followed, bound)
    return Result(stages_of(blocks, problem, best), bound)


def _judge(run: Run, points: int, lower: float, upper: float, effort: int, is_rising: bool) -> None:
    """Stop if the bounds are close enough.

    Without a gap to reach, aim higher while that is cheap; without a time limit too, aim lower when
    it is dear and the policy has stopped rising. The effort is counted in points, not seconds, so
    that the result is repeatable.
    """
    run.report(f"{points:,} beliefs", lower, upper)
    gap, wanted = upper - lower, run.wanted_gap(lower)
    if gap <= run.wanted_gap(lower, 10 if effort < _SLIGHT_EFFORT else 1):
        raise StoppedError(Stop.GAP)
    # Go on for longer if the target is near, or if the policy may still be far from the best.
    is_dear = effort >= (_FAIR_EFFORT if 2 < gap / wanted < 200 else _FULL_EFFORT)
    if run.is_open_ended and is_dear and not is_rising:
        raise StoppedError(Stop.DIMINISHING_RETURNS)


def _rounds(run: Run, lower: LowerBound, upper: UpperBound) -> Iterator[bool]:
    """Improve both bounds, pausing after each round, until rounds change nothing.

    Yields whether the round was the last.
    """
    lower.begin(upper.begin())
    yield False
    idle, budget, is_resting = 0, 0.0, False
    with ThreadPoolExecutor(1) as second_core:
        while idle < _PATIENCE:
            gap, points, count = upper.value - lower.value, upper.size, _samples(upper)
            accuracy = _ACCURACY * max(gap, run.wanted_gap(lower.value) / 10)
            raising = partial(
                _raise, run, lower, _hopes(upper, count), count, gap, accuracy, budget
            )
            before = lower.value, upper.value
            if is_resting:
                budget = _tighten(upper, lower.working, accuracy, 0)
            elif budget < _THREADED_FROM:
                budget = max(raising(), _tighten(upper, lower.working, accuracy, 0))
            else:
                tighten = partial(_tighten, upper, lower.working, accuracy, budget)
                with run.alongside(second_core, tighten) as job:
                    budget = raising()
                budget = max(budget, job.result())
            is_outdone = _OUTDONE * (lower.value - before[0]) < before[1] - upper.value
            is_resting = is_outdone and not is_resting and budget < _THREADED_FROM
            gained = upper.size > points or upper.value - lower.value < 0.999 * gap
            idle = 0 if gained else idle + 1
            yield idle == _PATIENCE
    raise StoppedError(Stop.CONVERGED)


def _samples(upper: UpperBound) -> int:
    return min(200 + upper.size // 2, _MOST_SAMPLES)


def _hopes(upper: UpperBound, count: int) -> Beliefs:
    hopes = upper.hopes(count)
    return Beliefs(hopes.points, hopes.blocks, _HOPES * hopes.weights + 1e-9)


def _raise(
    run: Run,
    lower: LowerBound,
    hopes: Beliefs,
    count: int,
    gap: float,
    accuracy: float,
    budget: float,
) -> float:
    """Improve the lower bound, and again while that pays and there is work left in the budget.

    Returns the work that the next round needs.
    """
    began, beliefs, needed = lower.blocks.work, hopes + lower.sample(count), 0.0
    # However loose the upper bound is, the policy should be good.
    fine = min(accuracy, 3e-4 * max(run.stake(lower.value), gap))
    while True:
        before, spent = lower.value, lower.blocks.work
        if lower.build(beliefs, accuracy, gap):
            return lower.blocks.work - began
        if not needed or lower.shortfall <= _WORTH_STEERING * gap:
            lower.improve(beliefs, fine, accuracy / 3)
        if lower.shortfall > _WORTH_STEERING * gap and lower.value - before < _FAST * gap:
            lower.steer(accuracy / 30)
        needed = needed or lower.blocks.work - began
        is_spent = 1.5 * lower.blocks.work - 0.5 * spent - began > max(budget, _THREADED_FROM)
        worthwhile = _FAST if budget < _THREADED_FROM else _WORTH_REPEATING
        if is_spent or lower.value - before <= worthwhile * gap:
            return needed


def _tighten(upper: UpperBound, lower: Nodes, accuracy: float, budget: float) -> float:
    """Improve the upper bound, and again while there is work left in the budget.

    Returns the work that the next round needs.
    """
    began = upper.blocks.work
    for _ in range(4):
        spent = upper.blocks.work
        upper.tighten(lower, accuracy)
        needed = 1.4 * (upper.blocks.work - spent)
        if upper.blocks.work - began + needed > budget:
            break
    return needed
