import numpy as np
import pytest

from solvers.core.backup import Plans
from solvers.core.problem import prepare
from solvers.pointbased.controller import evaluate, join
from tests.solvers.references import slow_wear
from tests.support.cases import load_case


def dense_values(problem, plans, nodes, known):
    """The same controller's values by one linear solve over all pairs of node and state."""
    count, states = nodes.max() + 1, problem.states
    moves, reward = np.zeros((count, states, count, states)), np.zeros((count, states))
    for node, action, successors in zip(nodes, plans.actions, plans.successors, strict=True):
        step = problem.transition[action] / np.count_nonzero(nodes == node)
        reward[node] = problem.reward[action]
        for likelihood, successor in zip(problem.branches(action), successors, strict=False):
            moves[node, :, successor] += step * likelihood
        for state in range(states):
            moves[node, :, known[state], state] += step[:, state] * problem.revealed[action, state]
    system = np.eye(reward.size) - problem.discount * moves.reshape(reward.size, -1)
    return np.linalg.solve(system, reward.ravel()).reshape(reward.shape)


@pytest.mark.parametrize("accuracy", [1e-6, 10])
@pytest.mark.parametrize("pomdp", [load_case("s6-m2x2-1").pomdp, slow_wear(30, 5000)])
def test_a_controller_is_valued_from_below(pomdp, accuracy):
    problem, random = prepare(pomdp, pomdp.start, None), np.random.default_rng(0)
    nodes = np.arange(24) % 12
    actions = np.where(nodes < 9, 0, nodes % problem.actions)
    plans = Plans(actions, random.integers(9, size=(24, problem.widest)))
    known = random.integers(12, size=problem.states)
    known[-1] = 11
    controller = join(problem, plans, nodes, np.ones(plans.successors.shape), known)
    found = evaluate(problem, controller, np.zeros((12, problem.states)), accuracy, lambda: None)
    shortfall = dense_values(problem, plans, nodes, known) - found
    assert -1e-9 <= shortfall.min() <= shortfall.max() <= 2 * accuracy
