"""What a policy does on average, worked out without sampling.

The occupancy x[a, s] is the expected discounted number of periods in which action a is done in
state s. The expected total of anything tabulated by action and state is its product with x.

Beliefs that share their best vector are merged into one node, which acts as the policy advises
at their mean. That is a finite controller, and its occupancy solves a linear system. The value
function is linear over each node, so merging gives up none of the value that the vectors promise.
With many monitors the controller reads the policy's merged table, as the vectors do.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, gmres

from plant.arrays import Floats, Ints
from plant.model import Model
from plant.pomdp import Pomdp
from policies.alpha import Policy, best_actions

_ROUNDS = 6
"""How often the nodes' mean beliefs are worked out again, unless the controller settles sooner."""
_RESIDUAL = 1e-12


def occupancy(policy: Policy) -> Floats:
    """(A, S), from the model's initial belief."""
    if policy.horizon is not None:
        return until_retirement(policy, policy.horizon)[0]
    if isinstance(policy.source, Model) and (ordering := policy.source.ordering) is not None:
        return ordering.periods(occupancy(policy.as_solved()))
    pomdp, vectors = policy.pomdp, policy.stage(0).vectors
    first = int((vectors @ pomdp.start).argmax())
    means = np.zeros_like(vectors)
    means[first] = pomdp.start
    found: list[Floats] = []
    for _ in range(_ROUNDS):
        controller = _explore(policy, means)
        mass = controller.mass(pomdp, first)
        found.append(_sum_by(controller.actions, mass, len(pomdp.actions)))
        if len(found) > 1 and np.allclose(found[-1], found[-2], rtol=1e-9, atol=1e-9):
            break
        means = np.where(mass.sum(axis=1, keepdims=True) > 1e-9, mass, 0.0)
    return max(found, key=lambda visits: float((visits * pomdp.reward).sum()))


@dataclass(frozen=True, eq=False)
class _Controller:
    """One node for each of K vectors: `actions` is (K,) and `successors` is (K, Z)."""

    actions: Ints
    successors: Ints

    def mass(self, pomdp: Pomdp, first: int) -> Floats:
        """(K, S): the discounted periods spent in each node and state, starting in node `first`."""
        start = np.zeros((len(self.actions), len(pomdp.states)))
        start[first] = pomdp.start
        merge = _grouping(self.successors.ravel(), len(start))

        def net(flat: Floats) -> Floats:
            following = _branch(pomdp, flat.reshape(start.shape), self.actions)
            inflow: Floats = merge @ following
            return flat - pomdp.discount * inflow.ravel()

        # x = start + beta * inflow(x)
        system = LinearOperator((start.size, start.size), net, dtype=np.float64)
        tolerance = _RESIDUAL / (1 - pomdp.discount)
        flat, failed = gmres(system, start.ravel(), rtol=tolerance, restart=400, maxiter=50)
        if failed:
            raise ArithmeticError("the policy's occupancy did not converge")
        return np.maximum(flat.reshape(start.shape), 0.0)


def _explore(policy: Policy, means: Floats) -> _Controller:
    """Act at each node's (K, S) belief mass. A node with none takes the first that reaches it."""
    pomdp, vectors = policy.pomdp, policy.stage(0).vectors
    actions = np.zeros(len(vectors), dtype=np.int64)
    successors = np.zeros((len(vectors), len(pomdp.observations)), dtype=np.int64)
    reached = np.zeros(len(vectors), dtype=np.bool_)
    while (nodes := np.flatnonzero((means.sum(axis=1) > 0) & ~reached)).size:
        reached[nodes] = True
        beliefs = means[nodes] / means[nodes].sum(axis=1, keepdims=True)
        actions[nodes] = best_actions(policy.action_values(beliefs))
        following = _branch(pomdp, beliefs, actions[nodes])
        # An observation that the mean rules out may still come from a rare member of the node.
        anywhere = _branch(pomdp, np.ones_like(beliefs), actions[nodes])
        following = np.where(following.any(axis=1, keepdims=True), following, 1e-9 * anywhere)
        best = (following @ vectors.T).argmax(axis=1)
        successors[nodes] = best.reshape(len(nodes), -1)
        means = _sum_by(best, following, len(vectors))
    return _Controller(actions, successors)


def until_retirement(policy: Policy, horizon: int) -> tuple[Floats, Floats]:
    """The occupancy, and the (S,) discounted chance of each state after the last period."""
    pomdp = policy.pomdp
    visits, mass = np.zeros_like(pomdp.reward), pomdp.start[None]
    for left in range(horizon, 0, -1):
        vectors = policy.stage(left - 1).vectors
        mass = _sum_by((mass @ vectors.T).argmax(axis=1), mass, len(vectors))
        mass = mass[mass.sum(axis=1) > 0]
        actions = best_actions(policy.action_values(mass / mass.sum(axis=1, keepdims=True), left))
        visits += pomdp.discount ** (horizon - left) * _sum_by(actions, mass, len(visits))
        mass = _branch(pomdp, mass, actions)
    return visits, pomdp.discount**horizon * mass.sum(axis=0)


def _branch(pomdp: Pomdp, mass: Floats, actions: Ints) -> Floats:
    """(N, S) mass to (N * Z, S): where it is one period on, split by what is observed."""
    following = np.empty((len(mass), len(pomdp.observations), len(pomdp.states)))
    for action in np.unique(actions):
        rows = actions == action
        moved = mass[rows] @ pomdp.moves[action]
        following[rows] = moved[:, None] * pomdp.observation[action].T
    return following.reshape(-1, len(pomdp.states))


def _grouping(groups: Ints, count: int) -> csr_array:
    members = len(groups)
    return csr_array((np.ones(members), (groups, np.arange(members))), shape=(count, members))


def _sum_by(groups: Ints, rows: Floats, count: int) -> Floats:
    totals: Floats = _grouping(groups, count) @ rows
    return totals
