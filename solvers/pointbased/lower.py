"""A lower bound for an endless horizon that only ever rises: point-based policy iteration.

*Working* vectors are the best found at a sample of beliefs, and guide the search. What is proved,
and handed out, is a controller with one node for each of them. There are two ways to wire it:

- Each node takes the best plan at the centre of the beliefs that it serves. This is the sharper.
- Each node draws among the plans of those beliefs. Where beliefs drift slowly, a centre never
  leaves its own node, whereas this controller moves on as often as the beliefs do.

Where both fall far short of the working vectors, the best controller is steered (steering.py).

With wide beliefs a controller takes long to evaluate, so at first the vectors are proved by keeping
all that they were built on (lineage.py).
"""

from collections.abc import Callable

import numpy as np

from plant.arrays import Floats, Ints
from policies.solution import AnyStage
from solvers.core.backup import Plans, slacks_for
from solvers.core.blocks import Beliefs, Blocks, Nodes
from solvers.core.run import Run
from solvers.core.sampling import distinct, following, knowing, wandering
from solvers.core.shelves import best_nodes, stock_of
from solvers.pointbased.controller import Controller, joined_plans, one_plan_each
from solvers.pointbased.evaluation import evaluate
from solvers.pointbased.lineage import Lineage
from solvers.pointbased.pointwise import ANY_ACTION, backed_up, plans_at, sufficient
from solvers.pointbased.steering import centres_of, grown, steered, visits_of
from solvers.pointbased.unrolled import Unrolled

_STEPS = 4
"""Of steering, between two additions of nodes."""
_CORNERS = 150
_WIDE_SAMPLE, _DEAR_CONTROLLER, _LARGEST_LINEAGE = 100_000, 20_000, 3_000_000
"""Numbers: in a sample for which a lineage is begun, in working vectors for which it goes on, and
in all its vectors."""
_NARROWEST = 400
"""Narrower vectors count as this wide, since so many of them would slow each decision."""
_WORTH_BUILDING = 0.01
"""The share of the gap that a pass of backups must close, on a running average."""
_OFF_PATH = 0.03
"""The weight of all the beliefs that the policy would not meet by itself."""


class LowerBound:
    """`value` is what `policy()` is proved to earn from the start belief.

    `shortfall` is how much less the last new controller was worth than its vectors promised.
    """

    _best: tuple[Controller, Nodes]

    def __init__(self, blocks: Blocks, run: Run) -> None:
        """Begin with the controller that does one action for ever, for each action."""
        self.blocks, self._run, self.value = blocks, run, -np.inf
        self._controlled, self._slack = -np.inf, 0.0
        self._lineage: Lineage | None = None
        self._built: Nodes | None = None
        self._pace = 0.0
        dynamics, actions = blocks.dynamics, blocks.problem.actions
        nodes = blocks.nodes_of(dynamics.reward * blocks.problem.periods)
        loops = np.zeros((len(nodes.actions), blocks.widths.max()), np.int64)
        loops[np.arange(loops.shape[1]) < blocks.widths.reshape(-1, 1)] = dynamics.into * actions
        plans = Plans(nodes.actions, loops + nodes.actions[:, None])
        blind = one_plan_each(blocks, plans, nodes.blocks, stock_of(blocks, nodes).known)
        self.working = self._prove(blind, nodes, 1e-4, _never)
        self.shortfall = 0.0
        self._step = 0.3
        self._guide, self._halfway = nodes, -np.inf
        self._beliefs = self._corners() + blocks.start
        self._wirings = [self._wire_at_random, self._wire_by_centres]

    def begin(self, if_seen: Floats) -> None:
        """Imitate the policy that would be best if the state were seen from the next period on.

        `if_seen` (A, S) has that policy's values.
        """
        guide = self.blocks.nodes_of(if_seen)
        most = self._at_start(guide)[1]
        self._guide, self._halfway = guide, (self.value + most) / 2
        accuracy = 1e-3 * max(most - self.value, 1e-4)
        wired = self._wire_at_random(guide, self.sample(200, guide))
        self.working = self._prove(*wired, accuracy, self._run.check) + self.working
        self._lineage = Lineage(self.blocks, self.working)

    def sample(self, count: int, policy: Nodes | None = None) -> Beliefs:
        """Beliefs on and off the policy's path, whose weights sum to 1. Later ones come first."""
        blocks, random, policy = self.blocks, self._run.random, policy or self._rough()
        met = distinct(following(blocks, random, count, policy))
        strayed = wandering(blocks, random, 100 + count // 4, policy)
        others = blocks.start + self._corners() + strayed
        if self.value < self._halfway:
            others += distinct(knowing(blocks, random, count, self._guide))
        return (met.weighing(1) + others.weighing(_OFF_PATH)).weighing(1)[::-1]

    def build(self, beliefs: Beliefs, accuracy: float, gap: float) -> bool:
        """Back up every belief without wiring a controller, unless that has ceased to pay.

        Returns whether it did. Once it has not, it never does again.
        """
        lineage, self._lineage = self._lineage, None
        if lineage is None or (self._built is None and beliefs.points.size < _WIDE_SAMPLE):
            return False
        slacks = slacks_for(self.blocks.problem, beliefs.weights, accuracy)
        self.working, self._beliefs = lineage.extend(beliefs, slacks, self._run.check), beliefs
        gain = max(self._at_start(self.working)[1] - self.value, 0)
        if gain:
            self._built, self.value = lineage.nodes, self.value + gain
        self._pace = 0.7 * self._pace + 0.3 * gain / gap
        count, width = lineage.nodes.vectors.shape
        pays = self._pace > _WORTH_BUILDING and self.working.vectors.size > _DEAR_CONTROLLER
        if pays and count * max(width, _NARROWEST) < _LARGEST_LINEAGE:
            self._lineage = lineage
        return True

    def improve(self, beliefs: Beliefs, accuracy: float, lag: float) -> None:
        """Back up one belief after another, and wire the result."""
        slacks = slacks_for(self.blocks.problem, beliefs.weights, accuracy / 4)
        self.working = backed_up(self.blocks, self.working, beliefs, slacks, self._run.check)[0]
        self.wire(beliefs, accuracy, lag)

    def wire(self, beliefs: Beliefs, accuracy: float, lag: float) -> None:
        """Make a controller of the working vectors. About `accuracy` of value may be let go.

        The second wiring is tried if the first is worth `lag` less than the working vectors.
        """
        blocks, check, self._beliefs = self.blocks, self._run.check, beliefs
        slacks = slacks_for(blocks.problem, beliefs.weights, accuracy)
        self._slack = accuracy / blocks.problem.periods / 10
        found = working = sufficient(blocks, self.working, beliefs, slacks)
        hoped, values = max(self._at_start(working)[1], self._controlled), []
        for wire in self._wirings:
            check()
            proved = self._prove(*wire(working, beliefs), lag / 3, check)
            found += proved
            values.append(self._at_start(proved)[1])
            if values[-1] >= hoped - lag:
                break
        if values[-1] > values[0]:
            self._wirings.reverse()
        self.shortfall = hoped - max(values)
        self.working = sufficient(blocks, found, beliefs, slacks)

    def steer(self, accuracy: float) -> None:
        """Give the best controller more nodes, and move its edges for as long as that gains."""
        blocks, check, beliefs = self.blocks, self._run.check, self._beliefs
        controller, nodes = self._best
        visits = visits_of(blocks, controller, nodes, beliefs, 0 * nodes.vectors, check)
        places = beliefs + centres_of(nodes, visits).weighing(1)
        controller = grown(
            blocks, controller, nodes, places, 10 + len(visits) // 8, self._slack, check
        )
        more = ((0, len(controller.actions) - len(visits)), (0, 0))
        guess = Nodes(np.pad(nodes.vectors, more), controller.actions, controller.blocks)
        nodes, visits = self._prove(controller, guess, accuracy, check), np.pad(visits, more)
        is_stale = False
        for _ in range(_STEPS):
            if is_stale:
                visits = visits_of(blocks, controller, nodes, beliefs, visits, check)
            before = self._controlled
            moved = steered(blocks, controller, nodes, visits, self._step, self._slack, check)
            found = self._prove(moved, nodes, accuracy, check)
            if is_stale := self._controlled > before:
                controller, nodes = moved, found
            self._step = float(np.clip(self._step * (1.4 if is_stale else 0.3), 1e-4, 0.9))
        self._latest = controller, nodes
        self.working += nodes

    def policy(self) -> AnyStage:
        """A closed set of vectors that earns `value`, without those that no belief needs.

        The controller that is best from the start may be older than the last, and worse elsewhere.
        Closed sets can be joined, so the last one then adds its nodes.
        """
        blocks, beliefs = self.blocks, self._beliefs
        parts: list[Nodes] = []
        enough = np.full(len(beliefs.points), -np.inf)
        for controller, nodes in (self._best, self._latest):
            owners, values = best_nodes(stock_of(blocks, nodes), beliefs)
            needed = owners[values > enough]
            if not parts:
                needed = np.append(needed, self._at_start(nodes)[0])
            roots = np.append(needed, controller.known) if len(needed) else needed
            parts.append(nodes[controller.reached_from(roots)])
            enough = values + self._run.wanted_gap(self.value)
        nodes = (self._built or parts[0]) + parts[1]
        least = min(blocks.problem.least_reward * blocks.problem.periods, nodes.vectors.min(), -1)
        # A power of two is short in a policy's file.
        return blocks.stage(nodes, -(2.0 ** np.ceil(np.log2(-least))))

    def floor(self) -> float:
        """What the best policy earns at least, from any belief that the start can lead to."""
        nodes, floors = self._best[1], np.full(self.blocks.count, -np.inf)
        worst = np.where(self.blocks.inside[nodes.blocks], nodes.vectors, np.inf).min(axis=1)
        np.maximum.at(floors, nodes.blocks, worst)
        return float(floors.min())

    def unrolled(self) -> Unrolled:
        """The best controller, to be followed over a finite horizon."""
        controller, nodes = self._best
        dynamics = self.blocks.dynamics
        states = np.append(np.flatnonzero(dynamics.revealed.any(axis=0)), dynamics.bounds[:-1])
        roots = np.append(self._at_start(nodes)[0], controller.known[states])
        return Unrolled(self.blocks, controller, controller.reached_from(roots))

    def _corners(self) -> Beliefs:
        """Certainty of each state; of very many, only those that can be revealed and some more."""
        blocks, states = self.blocks, len(self.blocks.homes)
        chosen = self._run.random.random(states) * states < _CORNERS
        chosen |= blocks.dynamics.revealed.any(axis=0) | blocks.problem.for_any_belief
        chosen[blocks.dynamics.bounds[:-1]] = True
        return blocks.corners[np.flatnonzero(chosen)]

    def _at_start(self, nodes: Nodes) -> tuple[Ints, float]:
        """The nodes that the best plan at the start goes on with, and its value."""
        stock, free = stock_of(self.blocks, nodes), np.full(1, ANY_ACTION)
        plans, values, _ = plans_at(self.blocks, stock, self.blocks.start, free, _never)
        return plans.successors[0], float(values[0])

    def _rough(self) -> Nodes:
        """A few of the working vectors, which choose nearly the same actions much faster."""
        blocks = self.blocks
        stride = 1 + len(self._beliefs.points) // (200 * blocks.count)
        few = self._beliefs[::stride] + self._corners()
        slack = 0.003 * abs(self.value) / blocks.problem.periods
        return sufficient(blocks, self.working, few, np.full(len(few.points), slack))

    def _prove(
        self, controller: Controller, guess: Nodes, accuracy: float, check: Callable[[], None]
    ) -> Nodes:
        vectors = evaluate(self.blocks, controller, guess.vectors, accuracy, check)
        nodes = Nodes(vectors, controller.actions, controller.blocks)
        value, self._latest = self._at_start(nodes)[1], (controller, nodes)
        if value >= self._controlled:
            self._best, self._controlled = self._latest, value
        if value >= self.value:
            self._built, self.value = None, value
        return nodes

    def _used(self, nodes: Nodes, beliefs: Beliefs) -> tuple[Nodes, Ints]:
        """The nodes that are best somewhere, and which of those serves each belief."""
        owners = best_nodes(stock_of(self.blocks, nodes), beliefs)[0]
        used, owners = np.unique(owners, return_inverse=True)
        return nodes[used], owners

    def _wire_by_centres(self, nodes: Nodes, beliefs: Beliefs) -> tuple[Controller, Nodes]:
        nodes, owners = self._used(nodes, beliefs)
        sums = np.zeros_like(nodes.vectors)
        np.add.at(sums, owners, beliefs.points * beliefs.weights[:, None])
        centres = Beliefs(sums / sums.sum(axis=1)[:, None], nodes.blocks, sums.sum(axis=1))
        stock, free = stock_of(self.blocks, nodes), np.full(len(sums), ANY_ACTION)
        plans = plans_at(self.blocks, stock, centres, free, self._run.check, self._slack)[0]
        return one_plan_each(self.blocks, plans, nodes.blocks, stock.known), nodes

    def _wire_at_random(self, nodes: Nodes, beliefs: Beliefs) -> tuple[Controller, Nodes]:
        blocks, (nodes, owners) = self.blocks, self._used(nodes, beliefs)
        stock = stock_of(blocks, nodes)
        plans, _, chances = plans_at(
            blocks, stock, beliefs, nodes.actions[owners], self._run.check, self._slack
        )
        shares = beliefs.weights[:, None] * chances + 1e-100
        return joined_plans(blocks, plans, nodes.blocks, stock.known, owners, shares), nodes


def _never() -> None:
    """A check for work that must be finished, or there would be no policy."""
