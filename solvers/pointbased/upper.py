"""An upper bound on the optimal value, from a finite MDP over a growing set of belief points.

Each next belief is replaced by a mixture of points. That tells the decision maker more than they
really know, so the MDP's values bound the POMDP's from above, whatever the mixtures are. The MDP is
solved by policy iteration, and the bound is certified by the Bellman residual of the result.
"""

import math
import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plant.arrays import Floats, Ints
from solvers.core.blocks import Beliefs, Blocks, Nodes
from solvers.core.native import kernel
from solvers.core.problem import annuity
from solvers.core.run import Run, Stop, StoppedError
from solvers.core.shelves import STRIDE, best_nodes, empty_shelves, stock_of
from solvers.pointbased.graph import FULL, MEMBERS, POINTS, ROWS, Graph, Outlook, offer
from solvers.pointbased.interpolation import simplex_for
from solvers.pointbased.linear import fixed_point
from solvers.pointbased.markov import Chain, back_up, chain_of, expected
from solvers.pointbased.search import ADD, MEASURE, REFIT, SETTLE, TRY, Guide, change

_MEMORY = 160 << 20
"""Bytes for the points, and again for the rows and for the mixtures. They are claimed from the
system only as they are filled."""
_MOST_POINTS = 500_000
_GROWTH = 0.4
"""The share by which the points grow in a round."""
_REFITTED = 0.95
"""Mixtures are improved in order of what they add to the gap, until this share of it."""
_LEAST_DEPTH, _FULL_DEPTH, _SHORT_ROUND = 0.1, 0.5, 10e6
"""The share of the new points that is left to trials; the others go to the worst rows. While a
round takes less than that work, new points count for most, so it falls if trials add few."""
_POLICY_ITERATIONS = 30
_DEEPEST = 300
"""The steps of a trial."""


class UpperBound:
    """`value` is the bound at the start belief. Each point has one of `values` and `occupancy`."""

    def __init__(self, blocks: Blocks, run: Run) -> None:
        self.blocks, self._run, self._random = blocks, run, run.random.spawn(1)[0]
        first = blocks.corners + blocks.start if blocks.count == 1 else blocks.corners
        self._graph = _graph_of(blocks, first)
        self._start = self.size - 1
        best = blocks.dynamics.reward.max(axis=0)
        self.values = self._at_corners(best * blocks.problem.periods)
        self.occupancy = np.full(self.size, 1 / self.size)
        self._policy = np.zeros(self.size, np.int64)
        self._newest, self._solving, self._depth = self.size, 0.0, _FULL_DEPTH
        self.value = float(best.max()) * blocks.problem.periods
        self._certify()

    @property
    def size(self) -> int:
        return int(self._graph.sizes[POINTS])

    def begin(self) -> Floats:
        """Solve as if every next state were seen. Returns (A, S) the actions' values then."""
        self._solve(1e-6, len(self.blocks.homes) + _POLICY_ITERATIONS)
        return self.blocks.revealing_values(self._corners(self.values))

    def hopes(self, count: int) -> Beliefs:
        """The newest points and those most visited, last first, weighted by their occupancy."""
        chosen = np.arange(self.size) >= max(self._newest, self.size - count)
        self._newest = self.size
        chosen[np.argsort(-self.occupancy, kind="stable")[:count]] = True
        return self._points(self.occupancy)[np.flatnonzero(chosen)[::-1]]

    def tighten(self, lower: Nodes, accuracy: float) -> None:
        """Add points and improve mixtures where the bound stands furthest above `lower`."""
        blocks, graph, known = self.blocks, self._graph, self.size
        new, began = int(16 + _GROWTH * known), blocks.work
        view = self._outlook(blocks, self.values, new + _DEEPEST + 1, accuracy)
        guide, lacking = self._guide(lower, view), self._lacking(self._policy)
        self._change(view, guide, SETTLE, lacking[self.occupancy[lacking] > 0][::-1])
        rows, losses = self._losses(view, guide, accuracy)
        worthwhile = np.searchsorted(losses.cumsum(), _REFITTED * losses.sum()) + 1
        broad = min(int(new * (1 - self._depth)), worthwhile)
        self._change(view, guide, ADD, rows[:broad])
        self._change(view, guide, SETTLE, np.arange(known, self.size))
        self._change(view, guide, REFIT, np.sort(rows[broad:worthwhile]))
        # Trials add the rest of the points, unless those come much dearer than the others did.
        each = (blocks.work - began + self._solving) / max(self.size - known, new / 10)
        wanted = known + new - self.size
        until = blocks.work + each * min(wanted, 2 * self._depth * new)
        while self.size < known + new and blocks.work < until and not graph.sizes[FULL]:
            blocks.spend(100_000)
            self._change(view, guide, TRY, np.array([self._start, self._random.integers(1 << 31)]))
        found = 1 - (known + new - self.size) / max(wanted, 1)
        is_short = blocks.work - began < _SHORT_ROUND
        self._depth = min(max(found, _LEAST_DEPTH), _FULL_DEPTH) if is_short else _FULL_DEPTH
        self.values = self._at_corners(view.corners) - view.savings[: self.size]
        del view, guide
        self.occupancy, began = np.pad(self.occupancy, (0, self.size - known)), blocks.work
        self._solve(accuracy, _POLICY_ITERATIONS)
        self._solving = blocks.work - began
        if graph.sizes[FULL]:
            raise StoppedError(Stop.SIZE_LIMIT)

    def release(self) -> float:
        """Give up the graph, which makes room for the policy. Returns the bound."""
        del self._graph
        return self.value

    def finite(
        self, horizon: int, discount: float, terminal: Floats, lower: Nodes, accuracy: float
    ) -> float:
        """A bound at the start for a finite horizon, by backward induction in the same MDP."""
        blocks = self.blocks.discounting(discount)
        values = self._at_corners(blocks.ordered(terminal))
        guide = self._guide(lower, self._outlook(blocks, values, 0, accuracy))
        for left in range(horizon - 1, -1, -1):
            self._run.check()
            worth = self._action_values(blocks, values)
            if len(lacking := self._lacking(worth.argmax(axis=1))):
                view = self._outlook(blocks, values, 0, accuracy)
                self._change(view, guide, SETTLE, lacking, blocks)
                worth = self._action_values(blocks, values)
            values, gains = worth.max(axis=1), worth.max(axis=1) - values
            # Once every point gains alike, no later period can gain more.
            if np.ptp(gains) * (rest := discount * annuity(discount, left)) <= accuracy / 10:
                return float(values[self._start] + gains.max() * rest)
        raise AssertionError("the last period has no rest")

    def _lacking(self, policy: Ints) -> Ints:
        """The points whose action has links but no rows yet."""
        is_closed = self._graph.first_row[np.arange(len(policy)), policy] < 0
        widths = self.blocks.widths[self._graph.blocks[: len(policy)], policy]
        return np.flatnonzero(is_closed & (widths > 0))

    def _points(self, weights: Floats) -> Beliefs:
        return Beliefs(self._graph.points[: self.size], self._graph.blocks[: self.size], weights)

    def _corners(self, values: Floats) -> Floats:
        return values[: len(self.blocks.homes)]

    def _at_corners(self, corners: Floats) -> Floats:
        """(N,) each point's mean of these values by state."""
        rows = np.zeros(self.size, np.int64)
        return expected(self.blocks.dynamics, self._graph, corners[None], rows)

    def _action_values(self, blocks: Blocks, values: Floats) -> Floats:
        """(N, A) one step of the MDP, given its (N,) values of the next period."""
        corners = self._corners(values)
        revealing, savings = blocks.revealing_values(corners), self._at_corners(corners) - values
        worth = np.empty((len(values), len(revealing)))
        mixing = 10 * self._graph.sizes[ROWS] + self._graph.sizes[MEMBERS]
        blocks.spend(200_000 + worth.size * blocks.inside.shape[1] / 2 + mixing)
        back_up(blocks.dynamics, self._graph, revealing, savings, worth)
        return worth

    def _certify(self) -> tuple[Floats, float]:
        """Lower the bound to what the values prove. Returns their backup and largest residual."""
        discount = self.blocks.dynamics.discount
        worth = self._action_values(self.blocks, self.values)
        residual = float((worth.max(axis=1) - self.values).max())
        bound = float(worth[self._start].max()) + discount * residual / (1 - discount)
        self.value = min(self.value, bound)
        return worth, residual

    def _solve(self, accuracy: float, iterations: int) -> None:
        """Bring the values, the bound and the occupancy up to date with the mixtures."""
        dynamics, check = self.blocks.dynamics, self._run.check
        tolerance, everywhere = accuracy * (1 - dynamics.discount), np.arange(self.size)
        # Where states are listed in the order that they are passed through, later ones go first.
        order = np.argsort(-self._at_corners(self.blocks.order.astype(float)), kind="stable")
        chain: Chain | None = None
        for _ in range(iterations):
            worth, residual = self._certify()
            policy = worth.argmax(axis=1)
            if chain and (residual <= tolerance or (policy == self._policy).all()):
                break
            check()
            chain = None  # which makes room for the next
            self._policy, chain = policy, chain_of(dynamics, self._graph, policy, order)
            reward = expected(dynamics, self._graph, dynamics.reward, policy)
            self.values, _ = fixed_point(
                chain.sweeps, reward, worth[everywhere, policy], tolerance / 2, check
            )
        assert chain
        inflow = (everywhere == self._start) * (1 - dynamics.discount)
        roughly = min(1e-3 / self.size, 1e-2 * (1 - dynamics.discount))
        shares, _ = fixed_point(chain.reversed().sweeps, inflow, self.occupancy, roughly, check)
        self.occupancy = np.maximum(shares, 0) / np.maximum(shares, 0).sum()

    def _outlook(self, blocks: Blocks, values: Floats, more: int, accuracy: float) -> Outlook:
        """With room for so many more points."""
        corners, size = self._corners(values).copy(), self.size
        reward, width = blocks.dynamics.reward, blocks.inside.shape[1]
        counts = np.bincount(self._graph.blocks[:size], minlength=blocks.count)
        rooms = counts + np.minimum(more, 200 + 2 * counts)
        tolerance = accuracy / blocks.problem.periods
        # Forgetting a chance of a state gives away at most the range of values, and any cost there.
        stakes = np.ptp(corners) + np.ptp(reward, axis=0) + 1e-9
        trim = np.minimum(tolerance / stakes, 1e-4)
        view = Outlook(
            revealing=blocks.revealing_values(corners),
            corners=corners,
            savings=np.pad(self._at_corners(corners) - values, (0, more)),
            shelves=empty_shelves(blocks, rooms),
            offers=np.zeros((1, rooms.sum() + STRIDE), np.float32),
            columns=np.full(size + more, -1),
            trim=trim,
            faint=trim / 100,
            tolerance=tolerance,
            unlikely=min(30 * tolerance / float(stakes.min()), 1e-4),
            simplex=simplex_for(width, rooms.max()),
            predicted=np.empty(len(corners)),
            target=np.empty(width),
        )
        _offer_all(self._graph, view)
        return view

    def _guide(self, lower: Nodes, view: Outlook) -> Guide:
        blocks, stock = self.blocks, stock_of(self.blocks, lower)
        values = best_nodes(stock, self._points(self.occupancy))[1]
        links = blocks.widths.sum(axis=1).max()
        rows = min(len(view.savings) * links, len(self._graph.owners))
        return Guide(
            stock=stock,
            gaps=view.corners - stock.corners,
            savings=np.pad(
                self._at_corners(stock.corners) - values, (0, len(view.savings) - self.size)
            ),
            row_savings=np.full(rows, np.nan),
            row_gaps=np.empty(rows),
            losses=np.zeros(rows),
            odds=np.empty(links + 2 * len(blocks.homes)),
            path=np.empty(_DEEPEST, np.int64),
        )

    def _losses(self, view: Outlook, guide: Guide, accuracy: float) -> tuple[Ints, Floats]:
        """The rows that the best actions use, and how much each adds to the gap, most first."""
        blocks, graph = self.blocks, self._graph
        visited = np.flatnonzero(self.occupancy > 1e-4 / self.size)
        firsts = graph.first_row[visited, self._policy[visited]][:, None]
        widths = blocks.widths[graph.blocks[visited], self._policy[visited]][:, None]
        steps = np.arange(blocks.widths.max())
        rows = (steps + firsts)[(firsts >= 0) & (steps < widths)].astype(np.int64)
        self._change(view, guide, MEASURE, rows)
        problem, losses = blocks.problem, guide.losses[rows]
        losses *= self.occupancy[graph.owners[rows] // problem.actions] * problem.periods
        order = np.argsort(-losses, kind="stable")[: np.count_nonzero(losses > 1e-6 * accuracy)]
        return rows[order], losses[order]

    def _change(
        self, view: Outlook, guide: Guide, how: int, items: Ints, blocks: Blocks | None = None
    ) -> None:
        dynamics = (blocks or self.blocks).dynamics
        items, done = np.ascontiguousarray(items), 0
        while done < len(items) and not self._graph.sizes[FULL]:
            self._run.check()
            done += change(dynamics, self._graph, view, guide, how, items[done:])


def _reserved(kind: type[np.generic], *shape: int) -> NDArray[Any]:
    """Zeros that are claimed a small page at a time.

    Numpy would ask for huge pages, which can take longer to get than a small model takes to solve.
    """
    memory = mmap.mmap(-1, math.prod(shape) * np.dtype(kind).itemsize, access=mmap.ACCESS_COPY)
    return np.frombuffer(memory, kind).reshape(shape)


def _graph_of(blocks: Blocks, first: Beliefs) -> Graph:
    """A graph of these points, and no rows."""
    (count, width), actions = first.points.shape, blocks.problem.actions
    room = count + min(_MEMORY // (8 * width + 4 * actions), _MOST_POINTS)
    owners, places, counts, rooms, fitted = _reserved(np.int32, 5, _MEMORY // 36)
    graph = Graph(
        np.array([count, 0, 0, 0]),
        _reserved(np.float64, room, width),
        _reserved(np.int64, room),
        _reserved(np.int64, room),
        _reserved(np.int32, room, actions),
        owners,
        places,
        counts,
        rooms,
        fitted,
        _reserved(np.int32, _MEMORY // 12),
        _reserved(np.float64, _MEMORY // 12),
        _reserved(np.int32, 2 * room + 1),
    )
    graph.points[:count], graph.blocks[:count] = first.points, first.blocks
    graph.first_row[:count] = -1
    return graph


@kernel("Graph Outlook", allocates=False)
def _offer_all(g: Graph, view: Outlook) -> None:
    for point in range(g.sizes[POINTS]):
        offer(g, view, point)
