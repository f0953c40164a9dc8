"""The expected profit of each action, by one step of lookahead on a set of alpha vectors.

    Q(b, a) = b . R_a + beta * sum_o max_alpha sum_j (b T_a)_j O_a[j, o] alpha_j      (Eqs. 14-17)

Acting on Q earns at least the vectors' own value whenever each vector is a backup of the others.
"""

import numpy as np

from plant.arrays import Floats
from plant.pomdp import Pomdp
from policies.solution import AnyStage


class Lookahead:
    """`future` is the value from the next period on."""

    def __init__(self, pomdp: Pomdp, future: AnyStage) -> None:
        self._pomdp, self._moves = pomdp, pomdp.moves
        self._future = future
        self._linear = pomdp.reward.copy()
        self._branches = []
        corners = future.corners
        for action, table in enumerate(pomdp.observation):
            sources = np.count_nonzero(table, axis=0)
            # After an observation that only one state gives, the best vector is known beforehand.
            certain = table[:, sources == 1].sum(axis=1) * corners
            self._linear[action] += pomdp.discount * self._moves[action] @ certain
            self._branches.append(np.ascontiguousarray(table[:, sources > 1].T))

    def values(self, beliefs: Floats) -> Floats:
        """(N, S) beliefs to (N, A) expected discounted profits, or -inf where not allowed."""
        values = beliefs @ self._linear.T
        for action, branches in enumerate(self._branches):
            if not len(branches):
                continue
            predicted = beliefs @ self._moves[action]
            values[:, action] += self._pomdp.discount * self._future.after(predicted, branches)
        if self._pomdp.barred is not None:
            values[~self._pomdp.allowed(beliefs)] = -np.inf
        return values
