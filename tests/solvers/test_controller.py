import numpy as np
import pytest

from solvers.core.backup import Plans
from solvers.core.blocks import blocks_of
from solvers.core.problem import prepare
from solvers.pointbased.controller import joined_plans
from solvers.pointbased.evaluation import evaluate, occupancy
from tests.solvers.references import slow_wear
from tests.support.cases import load_case

POMDPS = [load_case("s6-m2x2-1").pomdp, slow_wear(30, 5000)]


def random_controller(pomdp):
    """A controller of 12 nodes with two plans each, and its rewards and moves written out."""
    problem, random = prepare(pomdp, pomdp.start, None), np.random.default_rng(0)
    nodes, states = np.arange(24) % 12, problem.states
    actions = np.where(nodes < 9, 0, nodes % problem.actions)
    plans = Plans(actions, random.integers(9, size=(24, problem.widest)))
    known = random.integers(12, size=states)
    known[-1] = 11
    moves, reward = np.zeros((12, states, 12, states)), np.zeros((12, states))
    for node, action, successors in zip(nodes, plans.actions, plans.successors, strict=True):
        step = problem.moves[action] / 2
        reward[node] = problem.reward[action]
        for likelihood, successor in zip(problem.branches(action), successors, strict=False):
            moves[node, :, successor] += step * likelihood
        for state in range(states):
            moves[node, :, known[state], state] += step[:, state] * problem.revealed[action, state]
    system = np.eye(reward.size) - problem.discount * moves.reshape(reward.size, -1)
    blocks, shares = blocks_of(problem), np.ones(plans.successors.shape)
    controller = joined_plans(blocks, plans, np.zeros(12, np.int64), known, nodes, shares)
    return blocks, controller, reward, system


@pytest.mark.parametrize("accuracy", [1e-6, 10])
@pytest.mark.parametrize("pomdp", POMDPS)
def test_a_controller_is_valued_from_below(pomdp, accuracy):
    blocks, controller, reward, system = random_controller(pomdp)
    found = evaluate(blocks, controller, np.zeros_like(reward), accuracy, lambda: None)
    shortfall = np.linalg.solve(system, reward.ravel()) - found.ravel()
    assert -1e-9 <= shortfall.min() <= shortfall.max() <= 2 * accuracy


@pytest.mark.parametrize("pomdp", [POMDPS[0], slow_wear()])
def test_its_visits_are_those_of_the_transposed_system(pomdp):
    blocks, controller, reward, system = random_controller(pomdp)
    inflow = np.zeros_like(reward)
    inflow[3] = pomdp.start
    found = occupancy(blocks, controller, inflow, 0 * inflow, lambda: None)
    exact = np.linalg.solve(system.T, inflow.ravel())
    assert np.abs(found.ravel() - exact).sum() <= 0.02 * exact.sum()
