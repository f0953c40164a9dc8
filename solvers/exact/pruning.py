"""Value iteration over whole sets of vectors, by incremental pruning (Eqs. 28 to 31).

    V' = prune(union_a prune(... prune(prune(V_a1) + prune(V_a2)) ... + prune(V_aZ)))

Every pruning reports the most value that it discarded anywhere, and these losses enter the upper
bound. `ip` and `avp` differ in how they prune.

For an endless horizon, if d <= V' - V <= D at every belief and a stage loses at most L, then

    V' + beta d / (1 - beta)  <=  optimum  <=  V' + (beta D + L) / (1 - beta),

and the left side is a closed set of vectors. D - d shrinks as fast as the chain mixes, however
near 1 the discount is. Neither side assumes that the iteration has converged, or where it began.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from plant.arrays import Floats, Ints
from policies.solution import Stage
from solvers.core.backup import best_plans, best_vectors, joined, plan_vectors, value_at_start
from solvers.core.induction import MOST_NUMBERS, complete, future_of, value_of
from solvers.core.problem import Problem
from solvers.core.run import Result, Run, Stop, StoppedError

ROUNDING = 2.0**-44
"""The share of its own size by which rounding may have raised an entry of a vector."""
_DEFAULT_EPSILON = 5e-8
"""For a finite horizon, as a share of a typical value over at most 20 periods."""
_FINEST_EPSILON = 1e-11
_FEW_VECTORS = 50
_PATIENCE = 30
"""Stages without progress, at the finest tolerance, after which the bounds count as converged."""


@dataclass(frozen=True, eq=False)
class Pruned:
    """The sums left[pairs[k, 0]] + right[pairs[k, 1]] that were kept.

    Each is best at the belief witnesses[k]. No belief lost more value than `loss`.
    """

    pairs: Ints
    witnesses: Floats
    loss: float


class Pruner(Protocol):
    def prune(
        self, place: Hashable, left: Floats, right: Floats, rivals: Floats, epsilon: float
    ) -> Pruned:
        """Prune the cross sum of two sets. `place` names this step, the same in every stage.

        Sums may be dropped, all of them even, where they do no better than the rivals.
        """

    def excess(self, vectors: Floats, others: Floats) -> float:
        """The most by which the best of `vectors`, shaded, exceeds the best of `others`."""


def ordinary_size(problem: Problem) -> float:
    """No entry of a vector is larger unless it counts a cost far above the usual rewards."""
    return 100 * problem.periods


def shaded(vectors: Floats, ordinary: float) -> Floats:
    """The vectors, with entries beyond the ordinary size lowered by their own rounding error.

    An entry that counts a prohibitive cost is wrong by more than any tolerance. But its vector is
    best only where that state is all but impossible, so the error is worth nothing, and must not
    be taken for a gain.
    """
    return vectors - ROUNDING * np.maximum(np.abs(vectors) - ordinary, 0)


def solve(problem: Problem, run: Run, pruner: Pruner) -> Result:
    if problem.horizon is None:
        return _solve_endless(problem, run, pruner)
    return _solve_finite(problem, problem.horizon, run, pruner)


def _solve_finite(problem: Problem, horizon: int, run: Run, pruner: Pruner) -> Result:
    epsilon = _least_epsilon(problem, run, _DEFAULT_EPSILON * min(problem.periods, 20))
    stages: list[Stage] = []
    errors, witnesses, numbers = [0.0], np.eye(problem.states), 0
    with run.stoppable():
        while len(stages) < horizon:
            run.check()
            if numbers > MOST_NUMBERS:
                raise StoppedError(Stop.SIZE_LIMIT)
            stage, witnesses, loss = _stage(problem, pruner, future_of(problem, stages), epsilon)
            errors.append(loss + problem.discount * errors[-1])
            stages.append(stage)
            numbers += stage.vectors.size
            run.report(f"stage {len(stages)} of {horizon}, {len(stage.vectors):,} vectors")
    if len(stages) == horizon:
        # The first decision is an exact backup at the start, so its own loss does not count.
        value = value_of(problem, stages)
        return Result(stages, value + problem.discount * errors[horizon - 1])
    corners = future_of(problem, stages).max(axis=0) + errors[len(stages)]
    beliefs = np.vstack([problem.landmarks, run.random.permutation(witnesses)])
    upper = problem.bound_if_seen(horizon - len(stages), corners)
    return Result(complete(problem, stages, beliefs), upper)


def _solve_endless(problem: Problem, run: Run, pruner: Pruner) -> Result:
    discount, periods = problem.discount, problem.periods
    best = _blind(problem)
    lower = value_at_start(problem, best)
    upper = problem.ceiling()
    # A prohibitive cost that a blind policy runs into would take many stages to fade.
    vectors = np.maximum(best.vectors, -ordinary_size(problem) / 2)
    spread, narrowest, count, idle = 1.0, np.inf, 0, 0
    with run.stoppable():
        while True:
            # With no gap asked for, aim higher for as long as that is cheap.
            cheap = run.gap is None and len(vectors) <= _FEW_VECTORS
            gap, wanted = upper - lower, run.wanted_gap(lower / 1000 if cheap else lower)
            if gap <= wanted:
                raise StoppedError(Stop.GAP)
            # A constant changes no decision. Without it, the values stay small and exact.
            vectors = vectors - vectors.max()
            # Early stages are far from the optimum, and need not be pruned finely.
            finest = _least_epsilon(problem, run, wanted / periods / _prunings(problem) / 2)
            epsilon = max(finest, spread / _prunings(problem) / 8)
            stage, _, loss = _stage(problem, pruner, vectors, epsilon)
            most = pruner.excess(stage.vectors, vectors)
            least = -pruner.excess(vectors, stage.vectors)
            closed = Stage(stage.vectors + discount * least * periods, stage.actions)
            if count == 0 and value_at_start(problem, closed) <= lower + wanted / periods:
                closed = _reaching(problem, run, closed, wanted / periods)
            if (value := value_at_start(problem, closed)) >= lower:
                best, lower = closed, value
            top = float((stage.vectors @ problem.start).max())
            upper = min(upper, top + (discount * most + loss) * periods)
            vectors, spread, count = stage.vectors, min(spread, most - least), count + 1
            run.report(f"stage {count}, {len(vectors):,} vectors", lower, upper)
            # While a distant reward is on its way to the start, only D - d shows the progress.
            step = 1 - min(1e-3, 0.1 / periods)
            gained = upper - lower < gap * step or 0 < most - least < narrowest * step
            narrowest = min(narrowest, max(most - least, 0))
            idle = 0 if gained or epsilon > finest else idle + 1
            if idle >= _PATIENCE:
                raise StoppedError(Stop.CONVERGED)
            spread *= 1 if gained else 0.9
    return Result([best], upper)


def _blind(problem: Problem) -> Stage:
    """What doing one action for ever is worth, less whatever the residual leaves in doubt."""
    values = problem.blind_values()
    backed_up = problem.revealing_values(values)
    doubt = (shaded(values, ordinary_size(problem)) - backed_up).max(axis=1, keepdims=True)
    return Stage(values - np.maximum(doubt, 0) * problem.periods, np.arange(problem.actions))


def _reaching(problem: Problem, run: Run, closed: Stage, least: float) -> Stage:
    """The closed set with backups at the corners added, round after round, so still closed.

    If a stage gains nothing at the start, the reward may lie at the end of a long chain of states.
    Whole stages would carry it back one state at a time, and these do so far more cheaply.
    """
    room = len(closed.vectors) + 4 * problem.states
    for _ in range(problem.states):
        run.check()
        more = with_backups(problem, closed, closed.vectors, problem.landmarks, least)
        if more is closed or len(more.vectors) > room:
            break
        closed = more
    return closed


def with_backups(
    problem: Problem, stage: Stage, future: Floats, beliefs: Floats, least: float
) -> Stage:
    """The stage, and the backups of `future` at those beliefs where they gain more than `least`."""
    plans, values = best_plans(problem, future, beliefs)
    gaining = np.flatnonzero(values > best_vectors(stage.vectors, beliefs)[1] + least)
    if not len(gaining):
        return stage
    plans = plans[gaining[plans[gaining].distinct()[0]]]
    return joined([stage, Stage(plan_vectors(problem, future, plans), plans.actions)])


def _prunings(problem: Problem) -> int:
    """How many prunings a vector goes through in one stage."""
    return 2 * problem.widest + 1


def _least_epsilon(problem: Problem, run: Run, default: float) -> float:
    if run.epsilon is None and run.gap is not None and problem.horizon is not None:
        default = run.gap / problem.periods / _prunings(problem)
    return max(default if run.epsilon is None else run.epsilon, _FINEST_EPSILON)


def _stage(
    problem: Problem, pruner: Pruner, future: Floats, epsilon: float
) -> tuple[Stage, Floats, float]:
    """The vectors one period earlier, their witnesses, and the most value lost to pruning."""
    level = future.max()
    future = future - level
    linear = problem.linear_part(future.max(axis=0))
    zero = np.zeros((1, problem.states))
    vectors, actions, worst = zero[:0], list[int](), 0.0
    for action in np.argsort(np.diff(problem.first), kind="stable").tolist():
        # Eq. 31, for every branch and every future vector
        seen = problem.discount * problem.branches(action)[:, None] * future
        projections = seen.reshape(-1, problem.states) @ problem.moves[action].T
        projections = np.ascontiguousarray(projections).reshape(seen.shape)
        sums, loss = _cross_sum(pruner, action, projections, vectors - linear[action], epsilon)
        vectors, worst = np.concatenate([vectors, linear[action] + sums]), max(worst, loss)
        actions += [action] * len(sums)
    kept = pruner.prune("union", zero, vectors, zero[:0], epsilon)
    rows = kept.pairs[:, 1]
    stage = Stage(vectors[rows] + problem.discount * level, np.array(actions)[rows])
    return stage, kept.witnesses, worst + kept.loss


def _cross_sum(
    pruner: Pruner, action: int, projections: Floats, rivals: Floats, epsilon: float
) -> tuple[Floats, float]:
    """Eq. 29: the pruned sums of one vector from each of (Z, K, S) sets, and the value lost."""
    sums = zero = np.zeros((1, projections.shape[2]))
    # A part is of no use where a rival wins even if every other part is at its top.
    tops = projections.max(axis=1)
    rivals = rivals - tops.sum(axis=0)
    parts, loss = [], 0.0
    for z, (vectors, top) in enumerate(zip(projections, tops, strict=True)):
        kept = pruner.prune((action, z), zero, vectors, rivals + top, epsilon)
        parts.append((vectors[kept.pairs[:, 1]], top))
        loss += kept.loss
    # Adding the largest sets first keeps the cross sums smallest.
    for step, (vectors, top) in enumerate(sorted(parts, key=lambda part: -len(part[0]))):
        rivals = rivals + top
        if min(len(sums), len(vectors)) > 1:
            sums, vectors = sorted(map(_in_order, (sums, vectors)), key=len)
            kept = pruner.prune((action, step, "sum"), sums, vectors, rivals, epsilon)
            sums, loss = sums[kept.pairs[:, 0]] + vectors[kept.pairs[:, 1]], loss + kept.loss
        else:
            sums = (sums[:, None] + vectors).reshape(-1, sums.shape[1])
    return sums, loss


def _in_order(vectors: Floats) -> Floats:
    """Sorted by slope, so that one sum after another tends to lose to the same vectors."""
    return vectors[np.argsort(vectors[:, 0] - vectors[:, -1], kind="stable")]
