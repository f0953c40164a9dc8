"""Standard dynamic programming over the belief tree (the paper's Section 3.1).

Every belief that any sequence of actions and observations can lead to is generated, and values are
then passed back from the leaves. The result is exact, and the tree grows exponentially.
"""

import math
from dataclasses import dataclass

import numpy as np

from plant.arrays import Floats, Ints
from plant.errors import InputError
from solvers.core.induction import fallback
from solvers.core.problem import Problem
from solvers.core.run import Result, Run
from solvers.exact.trees import along_tree

MEMORY = 2e9
"""Bytes that the tree may take."""


@dataclass(frozen=True, eq=False)
class _Depth:
    """Beliefs (N, S), each with its cause (parent * A + action) and its chance given that cause."""

    beliefs: Floats
    causes: Ints
    chances: Floats


def solve(problem: Problem, run: Run) -> Result:
    horizon, outcomes = problem.horizon or 0, _outcomes(problem)
    _check_size(problem, horizon, sum(map(len, outcomes)))
    with run.stoppable():
        tree = [_Depth(problem.start[None], np.zeros(1, dtype=np.int64), np.ones(1))]
        while len(tree) < horizon:
            tree.append(_expand(problem, run, tree[-1].beliefs, outcomes))
            run.report(f"depth {len(tree)} of {horizon}, {len(tree[-1].beliefs):,} beliefs")

        choices: list[Ints] = []
        values = np.empty(0)
        for depth, below in zip(tree[::-1], [None, *tree[:0:-1]], strict=True):
            run.check()
            if below is None:
                worth = depth.beliefs @ problem.revealing_values(problem.terminal).T
            else:
                worth = depth.beliefs @ problem.reward.T
                ahead = np.bincount(below.causes, below.chances * values, worth.size)
                worth += problem.discount * ahead.reshape(worth.shape)
            values = worth.max(axis=1)
            choices.append(worth.argmax(axis=1))

        layers = [(tree[0].beliefs, np.ones(1))]
        for depth, chosen in zip(tree[1:], choices[:0:-1], strict=True):
            parents, actions = np.divmod(depth.causes, problem.actions)
            met = layers[-1][1][parents] * depth.chances * (chosen[parents] == actions)
            layers.append((depth.beliefs, met))
        return Result(along_tree(problem, run, layers, 1e-11), float(values[0]))
    return fallback(problem)


def _outcomes(problem: Problem) -> list[Floats]:
    """For each action, the likelihood (Z, S) of everything that can be observed after it."""
    return [
        np.vstack([problem.branches(action), np.diag(revealed)[revealed > 0]])
        for action, revealed in enumerate(problem.revealed)
    ]


def _check_size(problem: Problem, horizon: int, branching: int) -> None:
    if branching == 1:
        return
    bytes_each = 8 * (2 * problem.states + 2 * problem.actions + 6)
    digits = (horizon - 1) * math.log10(branching) + math.log10(branching / (branching - 1))
    spare = math.log10(MEMORY / bytes_each) - digits
    if spare < 0:
        longest = horizon + math.floor(spare / math.log10(branching))
        raise InputError(
            f"dp would hold up to {_power(digits)} beliefs for a horizon of {horizon}, about "
            f"{_power(digits + math.log10(bytes_each) - 9)} GB of memory, and it allows itself "
            f"{MEMORY / 1e9:g} GB; use --solver dp-compact or avp, or a horizon up to {longest}"
        )


def _power(digits: float) -> str:
    """10 to the power of `digits`, which may be beyond a float."""
    return f"{10**digits:,.0f}" if digits < 9 else f"{10 ** (digits % 1):.1f}e{int(digits)}"


def _expand(problem: Problem, run: Run, beliefs: Floats, outcomes: list[Floats]) -> _Depth:
    parts = []
    for action, likelihoods in enumerate(outcomes):
        predicted = beliefs @ problem.moves[action]
        for likelihood in likelihoods:
            run.check()
            chances = predicted @ likelihood
            parents = np.flatnonzero(chances)
            following = predicted[parents] * likelihood / chances[parents, None]
            parts.append((following, parents * problem.actions + action, chances[parents]))
    return _Depth(*map(np.concatenate, zip(*parts, strict=True)))
