"""P(next state | action, state), as a whole table or, where that is large, by its nonzero entries.

scipy is loaded only for the second kind.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from plant.arrays import Floats, Ints, require_room

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Matrix: TypeAlias = "Floats | csr_array"

_SPARSE_FROM, _SPARSE_BELOW = 1_000_000, 0.1
"""A table of so many numbers is held by its entries, if less than this share are nonzero."""


class Transitions:
    """`rows` is (A S, S), with action a in state s at a S + s. `moves[a]` is (S, S)."""

    def __init__(self, rows: Matrix) -> None:
        self.rows = _read_only(rows)
        self.states = rows.shape[1]

    @classmethod
    def whole(cls, table: Floats) -> "Transitions":
        """From (A, S, S), which is not copied."""
        return cls(table.reshape(len(table) * table.shape[2], table.shape[2]))

    @classmethod
    def stacked(cls, matrices: Sequence[Any]) -> "Transitions":
        """From a sparse matrix of any kind for each action, which are copied."""
        from scipy.sparse import csr_array, vstack

        rows: Any = vstack([csr_array(matrix) for matrix in matrices], format="csr")
        return cls(sparse(rows.shape, *entries_of(rows)))

    @classmethod
    def compact(cls, rows: Matrix) -> "Transitions":
        """In whichever form suits these rows."""
        if not isinstance(rows, np.ndarray):
            return cls(rows)
        if rows.size < _SPARSE_FROM or np.count_nonzero(rows) > _SPARSE_BELOW * rows.size:
            return cls(rows)
        return cls(sparse(rows.shape, *entries_of(rows)))

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.rows, np.ndarray)

    @property
    def size(self) -> int:
        """The numbers that are held."""
        return int(self.rows.size)

    @cached_property
    def table(self) -> Floats:
        """(A, S, S). Raises InputError if that is too large to hold."""
        rows, states = self.rows, self.states
        if not isinstance(rows, np.ndarray):
            require_room(rows.shape[0] * states, "the transitions")
            rows = rows.toarray()
            rows.flags.writeable = False
        return rows.reshape(len(self), states, states)

    @cached_property
    def _matrices(self) -> list[Matrix]:
        return [
            _read_only(self.rows[a * self.states : (a + 1) * self.states]) for a in range(len(self))
        ]

    def __len__(self) -> int:
        return int(self.rows.shape[0] // self.states)

    def __getitem__(self, action: int) -> Matrix:
        return self._matrices[action]

    def __iter__(self) -> Iterator[Matrix]:
        return iter(self._matrices)

    def ahead(self, values: Floats) -> Floats:
        """(A, S) the next state's mean value, from (S,) values or from (A, S), a row an action."""
        if values.ndim == 1:
            return np.asarray(self.rows @ values).reshape(len(self), self.states)
        return np.array([matrix @ row for matrix, row in zip(self, values, strict=True)])

    def under(self, actions: Ints) -> Matrix:
        """(S, S) the moves when each state has its own of the (S,) actions."""
        moves: Matrix = self.rows[actions * self.states + np.arange(self.states)]
        return moves

    def normalised(self) -> "Transitions":
        """With a discount near 1, even a row that sums to 1 + 1e-12 would show in the bounds."""
        rows, sums = self.rows, self.rows.sum(axis=1)
        if np.abs(sums - 1).max() <= 3e-16:
            return self
        if isinstance(rows, np.ndarray):
            return Transitions(rows / sums[:, None])
        sources, targets, chances = entries_of(rows)
        return Transitions(sparse(rows.shape, sources, targets, chances / sums[sources]))


def _read_only(matrix: Matrix) -> Matrix:
    (matrix if isinstance(matrix, np.ndarray) else matrix.data).flags.writeable = False
    return matrix


def sparse(shape: tuple[int, ...], rows: Ints, columns: Ints, values: Floats) -> "csr_array":
    """From entries in any order. Those at one place are added up, and zeros are left out."""
    from scipy.sparse import csr_array

    entries: Any = np.asarray(values, np.float64), (rows, columns)
    matrix: csr_array = csr_array(entries, shape=(shape[0], shape[1]))
    matrix.eliminate_zeros()
    return matrix


def entries_of(matrix: Matrix) -> tuple[Ints, Ints, Floats]:
    """The row, column and value of each nonzero entry, in the order that they are read."""
    if isinstance(matrix, np.ndarray):
        flat = np.flatnonzero(matrix != 0)
        return *np.divmod(flat, matrix.shape[1]), matrix.ravel()[flat]
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices.astype(np.int64), matrix.data


def discounted_sum(moves: Matrix, discount: float, reward: Floats) -> Floats:
    """(S,) what the reward is worth over all periods: x = reward + discount * moves @ x."""
    if isinstance(moves, np.ndarray):
        return np.asarray(np.linalg.solve(np.eye(len(moves)) - discount * moves, reward), float)
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import spsolve

    return np.asarray(spsolve((eye_array(len(reward)) - discount * moves).tocsc(), reward), float)
