"""Regression trees as plain numbers, and their mean prediction.

A tree lists its nodes from the root, each followed by its whole left branch and then its right.
A node has the number of the feature that it splits on, from 1, or LEAF. Its value is the threshold
up to which a case goes left, or a leaf's prediction. After a case's own features come its blends,
which are weighted sums of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from plant.arrays import Floats, Ints
from plant.errors import InputError

LEAF = 0
DEEPEST = 200
_AT_ONCE = 100_000
"""So many paths are followed together, which keeps them in the processor's cache."""

Tree = tuple[Sequence[int], Sequence[float]]


@dataclass(frozen=True, eq=False)
class Forest:
    """All trees' nodes end to end. `children` (nodes, 2) leads a leaf back to itself."""

    roots: Ints
    feature: Ints
    value: Floats
    children: Ints
    blends: Floats

    @classmethod
    def of(cls, trees: Sequence[Tree], blends: Sequence[Sequence[float]] = ()) -> Self:
        sizes = [len(splits) for splits, _ in trees]
        roots = np.cumsum([0, *sizes[:-1]])
        children = [
            children_of(splits) + root for (splits, _), root in zip(trees, roots, strict=True)
        ]
        splits, values = (np.concatenate(part) for part in zip(*trees, strict=True))
        return cls(
            roots, splits.astype(np.int64) - 1, values, np.concatenate(children), np.array(blends)
        )

    def predict(self, features: Floats) -> Floats:
        """(N, F) to (N,). A case gets the same bits whichever others share its batch."""
        some = max(_AT_ONCE // len(self.roots), 1)
        parts = [self._mean(features[at : at + some]) for at in range(0, len(features), some)]
        return np.concatenate(parts) if parts else np.empty(0)

    def _mean(self, features: Floats) -> Floats:
        if len(self.blends):  # unlike BLAS, einsum does not depend on the batch
            features = np.hstack([features, np.einsum("nf,bf->nb", features, self.blends)])
        count, flat, children = len(self.roots), features.ravel(), self.children.ravel()
        reached = np.tile(self.roots, len(features))
        path, node = np.arange(len(reached)), reached.copy()
        start = path // count * features.shape[1]
        while len(path):
            for _ in range(4):
                node = children[2 * node + (flat[start + self.feature[node]] > self.value[node])]
            reached[path] = node
            going = self.feature[node] >= 0
            path, node, start = path[going], node[going], start[going]
        mean: Floats = self.value[reached].reshape(-1, count).mean(axis=1)
        return mean


def children_of(splits: Sequence[int]) -> Ints:
    """(nodes, 2) each node's left and right child, checking that the nodes make one whole tree."""
    children, waiting, depth = list[tuple[int, int]](), list[tuple[int, int]](), 0
    for node, split in enumerate(splits):
        if node and splits[node - 1] == LEAF:
            if not waiting:
                raise InputError(f"ends after {node} nodes, but lists more; fit the model again")
            parent, depth = waiting.pop()
            children[parent] = (parent + 1, node)
        children.append((node, node))
        if split != LEAF:
            waiting.append((node, depth := depth + 1))
            if depth > DEEPEST:
                raise InputError(f"is over {DEEPEST} splits deep; fit the model again")
    if waiting or not splits:
        raise InputError("lacks some of its leaves; fit the model again")
    return np.array(children, dtype=np.int64)
