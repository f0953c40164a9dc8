"""The Bellman backup at given beliefs, as matrix products (Eq. 31, at points).

alpha = R_a + beta T_a sum_o O_a[:, o] * argmax_{v in vectors} (b T_a * O_a[:, o]) . v
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from plant.arrays import Floats, Ints
from policies.solution import AnyStage, Stage
from solvers.core.problem import Problem

_BLOCK = 1 << 16
"""Numbers held at once, so that a product is still in the cache when its maxima are taken."""


@dataclass(frozen=True, eq=False)
class Plans:
    """N plans: do `actions` (N,), then on each branch go on with vector `successors` (N, Z)."""

    actions: Ints
    successors: Ints

    def __getitem__(self, rows: Ints) -> "Plans":
        return Plans(self.actions[rows], self.successors[rows])

    def __add__(self, other: "Plans") -> "Plans":
        successors = np.vstack([self.successors, other.successors])
        return Plans(np.append(self.actions, other.actions), successors)

    def distinct(self) -> tuple[Ints, Ints]:
        """The first row of each different plan, and for every row which of those it is."""
        return distinct_rows(np.column_stack([self.actions, self.successors]))


def distinct_rows(table: Ints) -> tuple[Ints, Ints]:
    """The first of each set of equal rows, and for every row which set it is in."""
    table = np.ascontiguousarray(table)
    rows = table.view(np.dtype((np.void, table.itemsize * table.shape[1])))[:, 0]
    _, firsts, sets = np.unique(rows, return_index=True, return_inverse=True)
    return firsts, sets


def best_vectors(vectors: Floats, beliefs: Floats) -> tuple[Ints, Floats]:
    """For each of (N, S) beliefs, the index of the best of (K, S) vectors, and its value."""
    best = np.empty(len(beliefs), dtype=np.int64)
    columns = np.ascontiguousarray(vectors.T) if vectors.size <= _BLOCK else vectors.T
    step = max(64, _BLOCK // len(vectors))
    for low in range(0, len(beliefs), step):
        (beliefs[low : low + step] @ columns).argmax(axis=1, out=best[low : low + step])
    return best, np.einsum("ns,ns->n", beliefs, vectors[best])


def best_plans(problem: Problem, vectors: Floats, beliefs: Floats) -> tuple[Plans, Floats]:
    """The best plan at each belief, given the next period's vectors, and its value there."""
    corners = vectors.max(axis=0)
    linear = beliefs @ problem.linear_part(corners).T
    # No action is worth more than if the next state were revealed, which rules many out.
    hope = beliefs @ problem.revealing_values(corners).T
    values = np.full(len(beliefs), -np.inf)
    actions = np.zeros(len(beliefs), dtype=np.int64)
    successors = np.zeros((len(beliefs), problem.widest), dtype=np.int64)
    for action in np.argsort(np.diff(problem.first), kind="stable").tolist():
        branches = problem.branches(action)
        for hopeful in _blocks(np.flatnonzero(hope[:, action] > values), branches):
            best, ahead = _ahead(problem, vectors, beliefs[hopeful], action)
            worth = linear[hopeful, action] + problem.discount * ahead
            better = worth > values[hopeful]
            rows = hopeful[better]
            values[rows], actions[rows] = worth[better], action
            successors[rows, : len(branches)] = best[better]
            successors[rows, len(branches) :] = 0
    return Plans(actions, successors), values


def _blocks(rows: Ints, branches: Floats) -> Iterator[Ints]:
    step = max(1, 8 * _BLOCK // max(1, branches.size))
    return (rows[low : low + step] for low in range(0, len(rows), step))


def _ahead(problem: Problem, vectors: Floats, beliefs: Floats, action: int) -> tuple[Ints, Floats]:
    """The best vector (N, Z) on each of the action's branches, and their sum's worth (N,)."""
    joint = (beliefs @ problem.moves[action])[:, None] * problem.branches(action)
    best, worth = best_vectors(vectors, joint.reshape(-1, problem.states))
    return best.reshape(joint.shape[:2]), worth.reshape(joint.shape[:2]).sum(axis=1)


def plan_vectors(problem: Problem, vectors: Floats, plans: Plans) -> Floats:
    """(N, S) what each plan is worth in each state."""
    result = problem.linear_part(vectors.max(axis=0))[plans.actions]
    for action in range(problem.actions):
        branches = problem.branches(action)
        for rows in _blocks(np.flatnonzero(plans.actions == action), branches):
            following = vectors[plans.successors[rows, : len(branches)]]
            ahead = np.einsum("nzs,zs->ns", following, branches)
            result[rows] += problem.discount * ahead @ problem.moves[action].T
    return result


def backup(problem: Problem, vectors: Floats, beliefs: Floats) -> Stage:
    """The different vectors that are best at these beliefs, one period earlier."""
    plans, _ = best_plans(problem, vectors, beliefs)
    plans = plans[plans.distinct()[0]]
    return Stage(plan_vectors(problem, vectors, plans), plans.actions)


def value_at_start(problem: Problem, future: AnyStage) -> float:
    """What looking one step ahead on `future` expects at the start belief."""
    start = problem.start
    ahead = [
        future.after((start @ moves)[None], problem.branches(a))[0]
        for a, moves in enumerate(problem.moves)
    ]
    linear = problem.linear_part(future.corners) @ start
    return float((linear + problem.discount * np.array(ahead)).max())


def joined(stages: Sequence[Stage]) -> Stage:
    return Stage(
        np.vstack([s.vectors for s in stages]), np.concatenate([s.actions for s in stages])
    )


def sufficient(stage: Stage, beliefs: Floats, slacks: Floats) -> Stage:
    """Few of the stage's vectors that come within its slack of the best at every belief."""
    owners, values = best_vectors(stage.vectors, beliefs)
    waiting = np.argsort(slacks, kind="stable")
    kept: list[Ints] = []
    while len(waiting):
        drawn, waiting = np.split(waiting, [int(6 * 1.5 ** len(kept))])
        kept.append(np.unique(owners[drawn]))
        reached = best_vectors(stage.vectors[kept[-1]], beliefs[waiting])[1]
        waiting = waiting[reached < values[waiting] - slacks[waiting]]
    rows = np.unique(np.concatenate(kept))
    return Stage(stage.vectors[rows], stage.actions[rows])


def slacks_for(problem: Problem, weights: Floats, accuracy: float) -> Floats:
    """What each belief may lose in a period, if about `accuracy` may be lost in all."""
    slacks: Floats = accuracy / problem.periods * np.minimum(weights.mean() / weights, 30)
    return slacks
