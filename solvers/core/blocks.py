"""A problem in sparse form, with its states in *blocks* that no belief ever straddles.

Often a part of the state is always known: a machine's age, or a robot's position. Every belief then
lies within the few states that share that part. Beliefs and vectors are held over their own block
alone, as rows of the widest block's width W, padded with zeros. Without such a part there is one
block, and they are ordinary rows of S numbers.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from plant.arrays import Bools, Floats, Ints
from plant.errors import InputError
from plant.transitions import entries_of
from policies.solution import PADDING, AnyStage, BlockStage, Stage
from solvers.core.native import Indices, kernel, record, small_part
from solvers.core.problem import Problem

_SPLIT_FROM = 100
"""Below so many states blocks gain little, and a policy for every belief is worth more."""
_MOST_CORNERS = 25_000_000
"""States times the widest block's: there is a belief for being sure of each state."""


@record("F2 I1 N1 F1 F2 F2 I1 I1 I1 I1 I1 I1 float F1")
class Dynamics(NamedTuple):
    """What kernels know of a problem. Block b has the states bounds[b] to bounds[b + 1] - 1.

    Action a in state s leads to targets[k] with chances[k], for k in the range that `starts` gives
    at a S + s. For block b and action a, at b A + a, `first_reached` gives a range of `reached`,
    the blocks that it leads to, and `first_link` a range of *links*: the branches that can then
    be heard, each with the block that it leads `into`.

    `work` (1,) counts what has been done, in rough nanoseconds. Unlike a clock, it is repeatable.
    """

    reward: Floats
    starts: Ints
    targets: Indices
    chances: Floats
    likelihood: Floats
    revealed: Floats
    bounds: Ints
    first_reached: Ints
    reached: Ints
    first_link: Ints
    branches: Ints
    into: Ints
    discount: float
    work: Floats


@dataclass(frozen=True, eq=False)
class Beliefs:
    """Points (N, W), each in one of the blocks (N,), and how much each matters (N,)."""

    points: Floats
    blocks: Ints
    weights: Floats

    def __getitem__(self, rows: Ints | slice) -> "Beliefs":
        points, blocks = np.ascontiguousarray(self.points[rows]), self.blocks[rows].copy()
        return Beliefs(points, blocks, self.weights[rows].copy())

    def __add__(self, other: "Beliefs") -> "Beliefs":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Beliefs(*(np.concatenate(pair) for pair in pairs))

    def weighing(self, total: float) -> "Beliefs":
        return Beliefs(self.points, self.blocks, self.weights * (total / self.weights.sum()))


@dataclass(frozen=True, eq=False)
class Nodes:
    """Vectors (K, W), each with its action (K,) and for one of the blocks (K,)."""

    vectors: Floats
    actions: Ints
    blocks: Ints

    def __getitem__(self, rows: Ints | slice) -> "Nodes":
        return Nodes(self.vectors[rows], self.actions[rows], self.blocks[rows])

    def __add__(self, other: "Nodes") -> "Nodes":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Nodes(*(np.concatenate(pair) for pair in pairs))


@dataclass(frozen=True, eq=False)
class Blocks:
    """`order` (S,) has the problem's number for each of the states here, and `homes` its block.

    With several blocks the start may straddle them, so it becomes a state of its own, the last.
    """

    problem: Problem
    dynamics: Dynamics
    order: Ints
    homes: Ints

    @property
    def count(self) -> int:
        return len(self.dynamics.bounds) - 1

    @cached_property
    def inside(self) -> Bools:
        """(B, W) the places of a row that are not padding."""
        sizes = np.diff(self.dynamics.bounds)
        return np.arange(sizes.max()) < sizes[:, None]

    @cached_property
    def _members(self) -> Ints:
        """The problem's number for the state at each place of each block but the start's."""
        members = np.full(self.inside.shape, PADDING)
        members[self.inside] = self.order
        return members[:-1]

    @cached_property
    def widths(self) -> Ints:
        """(B, A) the number of links."""
        return np.diff(self.dynamics.first_link).reshape(self.count, -1)

    @cached_property
    def corners(self) -> Beliefs:
        """Certainty of each state."""
        places = np.arange(len(self.homes)) - self.dynamics.bounds[self.homes]
        return Beliefs(np.eye(self.inside.shape[1])[places], self.homes, np.ones(len(places)))

    @cached_property
    def start(self) -> Beliefs:
        if self.count > 1:
            return self.corners[-1:]
        return Beliefs(self.problem.start[None].copy(), np.zeros(1, np.int64), np.ones(1))

    @property
    def work(self) -> float:
        return float(self.dynamics.work[0])

    def spend(self, work: float) -> None:
        self.dynamics.work[0] += work

    def apart(self) -> "Blocks":
        """The same with its own count of work, for another thread."""
        return replace(self, dynamics=self.dynamics._replace(work=np.zeros(1)))

    def cut(self, by_state: Floats) -> Floats:
        """(..., S) to (..., B, W)."""
        rows = np.zeros((*by_state.shape[:-1], *self.inside.shape))
        rows[..., self.inside] = by_state
        return rows

    def nodes_of(self, table: Floats) -> Nodes:
        """From (A, S), a node for each action in each block: block b's are from b A on."""
        blocks, actions = np.divmod(np.arange(self.count * len(table)), len(table))
        return Nodes(self.cut(table)[actions, blocks], actions, blocks)

    def revealing_values(self, corners: Floats) -> Floats:
        """(A, S) each action's value if it revealed the next state, which is worth `corners`."""
        d = self.dynamics
        ahead = np.add.reduceat(d.chances * corners[d.targets], d.starts[:-1])
        values: Floats = d.reward + d.discount * ahead.reshape(d.reward.shape)
        return values

    def stage(self, nodes: Nodes, least: float) -> AnyStage:
        """Outside its block a vector has the value `least`, which no policy may fall below, so that
        a closed set stays closed."""
        if self.count == 1:
            return Stage(nodes.vectors, nodes.actions)
        own = nodes[np.flatnonzero(nodes.blocks < self.count - 1)]
        return BlockStage(own.vectors, own.actions, own.blocks, self._members, float(least))

    def discounting(self, discount: float) -> "Blocks":
        return replace(self, dynamics=self.dynamics._replace(discount=discount))

    def ordered(self, by_state: Floats) -> Floats:
        """The problem's (S,) values in the order here. The state for the start gets a 0."""
        return np.append(by_state, 0)[self.order]


def blocks_of(problem: Problem, room: float = 0) -> Blocks:
    """`room` is the most places that all the blocks may have together, with their padding.

    Where they need more, or splitting gains little, all the states are one block.
    """
    states, actions = problem.states, problem.actions
    rows, targets, chances = entries_of(problem.moves.rows)
    doing, sources = np.divmod(rows, states)
    reward, likelihood, revealed = problem.reward, problem.likelihood, problem.revealed
    # met[s, m] is a state in which branch m can be heard after the block labelled s, or -1.
    met: Ints = np.zeros((1, len(likelihood)), np.int64)
    labels = np.zeros(states, np.int64)
    if room and states >= _SPLIT_FROM:
        first = np.array([problem.start @ moves for moves in problem.moves])
        more, onto = np.nonzero(first)
        rooted = (
            np.append(doing, more),
            np.append(sources, np.full_like(more, states)),
            np.append(targets, onto),
        )
        heard = np.pad(likelihood, ((0, 0), (0, 1)))
        found, hearing = np.arange(states + 1), np.empty(heard.T.shape, np.int64)
        _join(*rooted, np.ascontiguousarray(heard.T), problem.first, found, hearing)
        sizes = np.bincount(found)
        if sizes.max() <= min(states / 2, room / np.count_nonzero(sizes)):
            labels, met, likelihood, (doing, sources, targets) = found, hearing, heard, rooted
            chances = np.append(chances, first[more, onto])
            reward = np.column_stack([reward, reward @ problem.start])
            revealed = np.pad(revealed, ((0, 0), (0, 1)))
    names, homes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    if states * sizes.max() > _MOST_CORNERS:
        raise InputError(
            f"the solver would hold beliefs over {sizes.max():,} of this model's {states:,} "
            f"states, and has room for {_MOST_CORNERS // states:,} with so many; if a part of the "
            "state is known at the start, say so with `start:` or --belief; else make the model "
            "coarser, or any horizon shorter"
        )
    order, met, pairs = np.argsort(labels, kind="stable"), met[names], len(names) * actions
    rank = np.argsort(order)
    rows = doing * len(order) + rank[sources]
    by_row = np.argsort(rows, kind="stable")
    reward, likelihood, revealed = (
        np.ascontiguousarray(table[:, order]) for table in (reward, likelihood, revealed)
    )
    reaching, reached = np.divmod(
        np.unique((homes[sources] * actions + doing) * len(names) + homes[targets]), len(names)
    )
    linking, branches = np.divmod(np.flatnonzero(met >= 0), max(len(likelihood), 1))
    owners = np.repeat(np.arange(actions), np.diff(problem.first))
    dynamics = Dynamics(
        reward,
        np.searchsorted(rows[by_row], np.arange(actions * len(order) + 1)),
        rank[targets[by_row]].astype(np.int32),
        chances[by_row],
        likelihood,
        revealed,
        np.append(0, sizes.cumsum()),
        np.searchsorted(reaching, np.arange(pairs + 1)),
        reached,
        np.searchsorted(linking * actions + owners[branches], np.arange(pairs + 1)),
        branches,
        homes[met[linking, branches]],
        problem.discount,
        np.zeros(1),
    )
    return Blocks(problem, dynamics, order, homes[order])


@small_part
def _label(labels: Ints, state: int) -> int:
    while labels[state] != state:
        labels[state] = labels[labels[state]]
        state = labels[state]
    return state


@kernel("I1 I1 I1 F2 I1 I1 I2", allocates=False)
def _join(
    doing: Ints, sources: Ints, targets: Ints, heard: Floats, first: Ints, labels: Ints, met: Ints
) -> None:
    """Join the states that one branch can follow from one block, until that joins no more."""
    joined = True
    while joined:
        joined = False
        met[:] = -1
        for k in range(len(doing)):
            block, target = _label(labels, sources[k]), targets[k]
            for z in range(first[doing[k]], first[doing[k] + 1]):
                if heard[target, z] > 0:
                    if met[block, z] < 0:
                        met[block, z] = target
                    one, other = _label(labels, met[block, z]), _label(labels, target)
                    labels[max(one, other)] = min(one, other)
                    joined |= one != other
    for state in range(len(labels)):
        labels[state] = _label(labels, state)


@small_part
def dot(belief: Floats, values: Floats) -> float:
    """Over the length of `values`, which is that of the belief's block."""
    total = 0.0
    for i in range(len(values)):
        total += belief[i] * values[i]
    return total


@small_part
def predict(d: Dynamics, block: int, belief: Floats, action: int, predicted: Floats) -> int:
    """Move a belief by an action, into the reached blocks of `predicted` (S,).

    Returns the place of the block and action in `first_reached` and `first_link`.
    """
    actions, states = d.reward.shape
    pair, low = block * actions + action, d.bounds[block]
    for k in range(d.first_reached[pair], d.first_reached[pair + 1]):
        predicted[d.bounds[d.reached[k]] : d.bounds[d.reached[k] + 1]] = 0.0
    work = 60
    for i in range(d.bounds[block + 1] - low):
        chance, work = belief[i], work + 1
        if chance != 0:
            row = action * states + low + i
            work += d.starts[row + 1] - d.starts[row]
            # Unsigned indices spare the check for negative ones.
            for move in range(np.uint64(d.starts[row]), np.uint64(d.starts[row + 1])):
                predicted[np.uint32(d.targets[move])] += chance * d.chances[move]
    d.work[0] += work
    return int(pair)


@small_part
def hear(d: Dynamics, link: int, predicted: Floats, joint: Floats) -> float:
    """Put the next belief on this link, unnormalised, in `joint`. Returns its chance."""
    low, high = d.bounds[d.into[link]], d.bounds[d.into[link] + 1]
    prior, likelihood = predicted[low:high], d.likelihood[d.branches[link], low:high]
    for i in range(len(prior)):
        joint[i] = prior[i] * likelihood[i]
    d.work[0] += 30 + len(prior) / 2
    # In the same loop, the order of the sum would depend on where the arrays happen to lie.
    return dot(prior, likelihood)


@small_part
def expect(d: Dynamics, row: int, values: Floats) -> float:
    """The mean of `values` (S,) over the next state, after action a in state s, at row a S + s."""
    total = 0.0
    for move in range(np.uint64(d.starts[row]), np.uint64(d.starts[row + 1])):
        total += d.chances[move] * values[np.uint32(d.targets[move])]
    return total
