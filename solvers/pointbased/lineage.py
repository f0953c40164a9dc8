"""Vectors kept together with all those that they were built on, which makes them a closed set.

Such a set proves its value as it stands, with no controller to wire and to evaluate. It grows with
every pass of backups, so it serves only until those gain little or it is large.
"""

from collections.abc import Callable

import numpy as np

from plant.arrays import Floats, Ints
from solvers.core.blocks import Beliefs, Blocks, Nodes
from solvers.core.shelves import stock_of
from solvers.pointbased.pointwise import backed_up, needed


class Lineage:
    """`nodes` is closed, and begins with the closed set that it was founded on."""

    def __init__(self, blocks: Blocks, founders: Nodes) -> None:
        self._blocks, self.nodes, self._founders = blocks, founders, len(founders.actions)
        self._successors = np.zeros((self._founders, blocks.widths.max()), np.int64)
        self._working = np.arange(self._founders)

    def extend(self, beliefs: Beliefs, slacks: Floats, check: Callable[[], None]) -> Nodes:
        """Back up every belief. Returns the few nodes that serve them, each within its slack."""
        blocks, old = self._blocks, len(self._working)
        found, successors = backed_up(blocks, self.nodes[self._working], beliefs, slacks / 4, check)
        numbers = np.append(self._working, len(self.nodes.actions) + np.arange(len(successors)))
        working, nodes = numbers[needed(blocks, found, beliefs, slacks)], self.nodes + found[old:]
        successors = np.vstack([self._successors, numbers[successors]])
        # Where a state is revealed, a plan goes on with the best node that there was for it.
        known = stock_of(blocks, nodes).known[blocks.dynamics.revealed.any(axis=0)]
        kept = _reached(successors, np.concatenate([np.arange(self._founders), working, known]))
        self._successors = np.searchsorted(kept, successors[kept])
        self.nodes, self._working = nodes[kept], np.searchsorted(kept, working)
        return self.nodes[self._working]


def _reached(successors: Ints, roots: Ints) -> Ints:
    """In order, the roots and all that they lead to."""
    seen = np.zeros(len(successors), np.bool_)
    while len(roots):
        seen[roots] = True
        roots = np.unique(successors[roots])
        roots = roots[~seen[roots]]
    return np.flatnonzero(seen)
