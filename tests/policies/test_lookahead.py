import numpy as np
import pytest

from cbsm.features.solve import solve
from policies.alpha import best_actions
from policies.lookahead import Lookahead
from policies.solution import Stage
from tests.solvers.references import scattered_beliefs
from tests.support import bayes
from tests.support.cases import EXPECTED, SMALL, load_case


def test_lookahead_follows_the_papers_equations():
    pomdp, beliefs = load_case().pomdp, scattered_beliefs(3, 20)
    future = np.random.default_rng(0).normal(0, 1e4, (9, 3))
    rewards = dict(zip(pomdp.actions, pomdp.reward, strict=True))
    for belief, values in zip(
        beliefs,
        Lookahead(pomdp, Stage(future, np.zeros(len(future), int))).values(beliefs),
        strict=True,
    ):
        plain = bayes.action_values(belief, rewards, lambda after: (future @ after).max())
        assert values == pytest.approx([plain[action] for action in pomdp.actions])


def test_a_finite_policy_advises_by_the_periods_left():
    policy = solve(load_case(), horizon=7)
    for row in EXPECTED[SMALL]["finite"]:
        values = policy.action_values(np.array([row["belief"]]), row["horizon"])
        assert values.max() == pytest.approx(row["value"], rel=1e-6)
    corners = np.eye(3)
    assert (policy.action_values(corners, 0) == policy.pomdp.reward.T).all()
    assert (policy.action_values(corners, 99) == policy.action_values(corners)).all()


def test_a_tie_goes_to_the_action_listed_first():
    assert best_actions(np.array([[1, 5, 5 + 1e-12], [1, 5, 5.001]])).tolist() == [1, 2]
