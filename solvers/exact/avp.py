"""Accelerated vector pruning: incremental pruning with a decomposed LP (the paper's Section 3.3).

Besides the LP of benders.py, three things spare it work. The beliefs that were witnesses in
the stage before give most of the vectors to keep, with no LP at all. Parts of an action's vectors
are dropped wherever another action is sure to win. Large cross sums are shared between two cores.
"""

from collections.abc import Hashable
from concurrent.futures import Executor, ThreadPoolExecutor
from copy import deepcopy
from functools import partial

import numpy as np

from plant.arrays import Floats
from solvers.core.backup import distinct_rows
from solvers.core.problem import Problem
from solvers.core.run import Result, Run, Stop, StoppedError, TooManyVectorsError
from solvers.exact import pruning as exact
from solvers.exact.benders import MOST_COLUMNS, sift
from solvers.exact.pruning import Pruned

_SHARED_FROM = 1500
"""Sums from which a second thread gains more than it costs."""
_WORK_BETWEEN_CHECKS = 50_000_000


def solve(problem: Problem, run: Run, most_sums: float = np.inf) -> Result:
    """Raises TooManyVectorsError at a cross sum of more than `most_sums` vectors."""
    with ThreadPoolExecutor(1) as second_core:
        return exact.solve(problem, run, BendersPruner(run, second_core, most_sums))


class BendersPruner:
    def __init__(self, run: Run, second_core: Executor, most_sums: float = np.inf) -> None:
        self._run, self._second_core, self._most_sums = run, second_core, most_sums
        self._seeds: dict[Hashable, Floats] = {}

    def prune(
        self, place: Hashable, left: Floats, right: Floats, rivals: Floats, epsilon: float
    ) -> Pruned:
        total, states = len(left) * len(right), left.shape[1]
        if total > self._most_sums:
            raise TooManyVectorsError
        seeds = self._seeds[place] if place in self._seeds else np.eye(states)
        sieve = _Sieve(left, right, rivals, len(seeds), epsilon)
        if total < _SHARED_FROM:
            kept = sieve.sift(self._run, seeds, 0, total)
        else:
            kept = self._sift_in_halves(sieve, seeds, total)
        self._seeds[place] = np.concatenate([seeds[:states], kept.witnesses])
        return kept

    def excess(self, vectors: Floats, others: Floats) -> float:
        sieve = _Sieve(vectors, np.zeros_like(vectors[:1]), others, 0, -np.inf)
        return sieve.sift(self._run, np.empty((0, vectors.shape[1])), 0, len(vectors)).loss

    def _sift_in_halves(self, sieve: "_Sieve", seeds: Floats, total: int) -> Pruned:
        """Each half keeps what it needs, so the result does not depend on which is faster."""
        run, middle = self._run, total // 2
        second_half = partial(deepcopy(sieve).sift, run, seeds, middle, total)
        with run.alongside(self._second_core, second_half) as job:
            one = sieve.sift(run, seeds, 0, middle)
        other = job.result()
        pairs = np.vstack([one.pairs, other.pairs])
        rows = np.sort(distinct_rows(pairs)[0])
        witnesses = np.vstack([one.witnesses, other.witnesses])
        return Pruned(pairs[rows], witnesses[rows], max(one.loss, other.loss))


class _Sieve:
    """The rivals, then the sums kept so far. With a negative epsilon it keeps none."""

    def __init__(
        self, left: Floats, right: Floats, rivals: Floats, expected: int, epsilon: float
    ) -> None:
        if max(len(left), len(right), len(rivals)) >= MOST_COLUMNS:
            raise StoppedError(Stop.SIZE_LIMIT)
        self._sets = left.T.copy(), right.T.copy()
        self._first = self._count = len(rivals)
        self._epsilon = epsilon
        room = min(len(rivals) + 2 * expected + 64, MOST_COLUMNS)
        self._table = np.empty((left.shape[1], room))
        self._table[:, : len(rivals)] = rivals.T
        self._pairs, self._witnesses = (
            np.empty((room, 2), np.int64),
            np.empty((room, left.shape[1])),
        )

    def sift(self, run: Run, seeds: Floats, position: int, stop: int) -> Pruned:
        admitting = self._epsilon >= 0
        loss = 0.0 if admitting else -np.inf
        while position < stop:
            run.check()
            if self._count == len(self._pairs):
                self._grow()
            end = min(
                stop, position + 1 + _WORK_BETWEEN_CHECKS // self._table.size // len(self._table)
            )
            tables = (*self._sets, seeds, self._table, self._pairs, self._witnesses)
            self._count, position, lost = sift(
                *tables, self._count, position, end, self._epsilon, admitting
            )
            loss, seeds = max(loss, lost), seeds[:0]
        kept = slice(self._first, self._count)
        return Pruned(self._pairs[kept], self._witnesses[kept], loss)

    def _grow(self) -> None:
        more = min(self._count, MOST_COLUMNS - self._count)
        if not more:
            raise StoppedError(Stop.SIZE_LIMIT)
        self._table = np.pad(self._table, ((0, 0), (0, more)))
        self._pairs = np.pad(self._pairs, ((0, more), (0, 0)))
        self._witnesses = np.pad(self._witnesses, ((0, more), (0, 0)))
