import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from plant.belief import Period, advance
from plant.errors import InputError
from plant.modelfile import parse_model
from tests.support.cases import load_case

KEEP = [[0.8, 0.15, 0.05], [0, 0.7, 0.3], [0, 0, 1]]


def failing(cost=90, **changes):
    return parse_model(
        {
            "states": ["new", "worn", "failed"],
            "period": "1d",
            "discount": 0.9,
            "production": {"demand": 10, "unit_cost": 2, "markup": 0.5},
            "failure": {"cost": cost},
            "actions": {
                "keep": {"transition": KEEP},
                "overhaul": {"cost": 7, "transition": [[1, 0, 0], [1, 0, 0], [0.25, 0.75, 0]]},
                "replace": {"cost": 20},
            },
            "monitors": {"x": {"thresholds": [1], "likelihood": [[0.9, 0.1], [0.4, 0.6], [0, 1]]}},
        }
        | changes
    )


def step(belief, model=None, **period):
    return advance(model or failing(), np.array([belief], float), [{}], [Period(**period)]).belief[
        0
    ]


def test_a_failure_is_charged_as_it_comes_and_a_failed_machine_makes_nothing():
    parts = failing().rewards
    assert parts.units[0].tolist() == [10, 10, 0]
    assert parts.failure == pytest.approx(np.array([[4.5, 27, 0], [0, 0, 0], [0, 0, 0]]))
    # The accounts charge it once. Only the solver counts leaving it failed as another failure.
    assert parts.profit[0] == pytest.approx([5.5, -17, 0])
    assert failing().pomdp.reward[0] == pytest.approx([5.5, -17, -97])


def test_only_the_failed_state_gives_the_extra_observation():
    assert failing().pomdp.observation[0].tolist() == [[0.9, 0.1, 0], [0.4, 0.6, 0], [0, 0, 1]]


def test_a_machine_that_reports_no_failure_has_not_failed():
    assert step([1, 0, 0]) == pytest.approx(np.array([0.8, 0.15, 0]) / 0.95)
    assert step([1, 0, 0], readings={"x": [5]}) == pytest.approx(np.array([0.08, 0.09, 0]) / 0.17)


def test_it_has_not_failed_even_where_the_model_was_sure_that_it_would():
    actions = {"keep": {"transition": [[0, 1, 0], [0, 0, 1], [0, 0, 1]]}, "replace": {}}
    assert step([0, 1, 0], failing(actions=actions)).tolist() == [0, 1, 0]


def test_a_failure_lasts_until_it_is_mended():
    assert step([1, 0, 0], failed=True, readings={"x": [0]}).tolist() == [0, 0, 1]
    assert step([0, 0, 1], readings={"x": [0]}).tolist() == [0, 0, 1]
    assert step([0, 0, 1], stopped=True).tolist() == [0, 0, 1]
    assert step([0, 0, 1], done="replace").tolist() == [1, 0, 0]


def test_a_failure_comes_before_the_work_of_the_same_period():
    assert step([1, 0, 0], failed=True, done="replace").tolist() == [1, 0, 0]
    assert step([1, 0, 0], failed=True, done="overhaul").tolist() == [0.25, 0.75, 0]


def test_without_a_failed_state_a_failure_means_the_worst_one():
    assert step([1, 0, 0], load_case(), failed=True).tolist() == [0, 0, 1]


@given(st.floats(1e-3, 1e3), st.floats(0, 1e6), st.floats(0.1, 0.999))
def test_waiting_while_failed_is_worse_than_mending_at_every_horizon(cost, price, discount):
    actions = {"keep": {"transition": KEEP}, "replace": {"cost": price}}
    pomdp, value = failing(cost, actions=actions, discount=discount).pomdp, np.zeros(3)
    for _ in range(30):
        worth = pomdp.reward + discount * pomdp.transition @ value
        assert worth[1, -1] > worth[0, -1]
        value = worth.max(axis=0)


def test_conditions_default_to_the_states():
    assert failing().conditions == {"new": (0,), "worn": (1,), "failed": (2,)}


def test_conditions_run_from_best_to_worst_and_can_be_reported_by_name():
    model = failing(conditions={"down": ["FAILED"], "up": ["worn", "new"]})
    assert list(model.conditions.items()) == [("up", (0, 1)), ("down", (2,))]
    assert model.membership.tolist() == [[1, 0], [1, 0], [0, 1]]
    assert step([1, 0, 0], model, done="overhaul", state="Up").tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"failure": {"cost": 0}}, "failure.cost: is 0"),
        ({"actions": {"keep": {"transition": KEEP}}}, "no action mends it"),
        ({"actions": {"keep": {"transition": [[1, 0, 0]] * 3}, "replace": {}}}, r"row 3 \(failed"),
        ({"conditions": {"up": ["new", "worn"]}}, "'failed' is in no condition"),
        ({"conditions": {"a": ["new", "worn"], "b": ["worn", "failed"]}}, "is also in 'a'"),
        ({"conditions": {"a": ["new", "warn", "failed"]}}, "did you mean 'worn'"),
    ],
)
def test_a_fault_in_failure_or_conditions_names_its_key(changes, fault):
    with pytest.raises(InputError, match=fault):
        failing(**changes)
