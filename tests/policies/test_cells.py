import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from policies.alpha import best_actions
from policies.cells import CellAdvice
from tests.support.plants import solved


@pytest.mark.parametrize("name", ["s2-m2x2-1", "s3-m3x3-1", "failing", "s5-m2x2-1", "s6-m2x2-1"])
def test_remembered_advice_is_the_policys_own(name):
    policy = solved(name)
    size = len(policy.pomdp.states)
    beliefs = np.vstack([np.eye(size), np.random.default_rng(0).dirichlet([0.3] * size, 8000)])
    advice = CellAdvice(policy.action_values, size)
    for _ in range(2):
        assert (advice(beliefs) == best_actions(policy.action_values(beliefs))).all()


@given(st.floats(0.1, 0.9), st.floats(1e-6, 1e-3))
def test_an_action_that_wins_only_in_a_sliver_inside_a_cell_is_not_lost(centre, width):
    def values(beliefs):
        return np.column_stack([np.abs(beliefs[:, 1] - centre), np.full(len(beliefs), width)])

    chances = centre + width * np.array([-3, 0, 3])
    assert CellAdvice(values, 2)(np.column_stack([1 - chances, chances])).tolist() == [0, 1, 0]


def test_most_beliefs_need_no_second_look():
    policy, asked = solved("s3-m3x3-1"), []
    advice = CellAdvice(lambda b: asked.append(len(b)) or policy.action_values(b), 3)
    beliefs = np.random.default_rng(0).dirichlet([1, 1, 1], 5000)
    advice(beliefs)
    asked.clear()
    advice(beliefs)
    assert sum(asked) < 150
