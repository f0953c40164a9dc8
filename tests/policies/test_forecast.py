import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from plant.modelfile import parse_model
from policies.advice import advise
from policies.alpha import Policy
from policies.forecast import chance_within, forecasts, life_quantiles
from tests.support.plants import changed, solved


def wearing(keep):
    states = [f"s{index}" for index in range(len(keep))]
    actions = {"keep": {"transition": keep}}
    return parse_model({"states": states, "period": "1d", "discount": 0.9, "actions": actions})


def life(keep, belief):
    return forecasts(wearing(keep), np.array([belief], float))[0]["remaining_life"]


@pytest.mark.parametrize("hazard", [0.9, 0.3, 1e-3, 1e-7])
def test_a_constant_hazard_gives_the_geometric_distribution(hazard):
    forecast = forecasts(wearing([[1 - hazard, hazard], [0, 1]]), np.array([[1.0, 0]]))[0]
    expected = [math.ceil(math.log(1 - q) / math.log1p(-hazard)) for q in (0.05, 0.5, 0.95)]
    assert list(forecast["remaining_life"].values()) == pytest.approx(expected, rel=1e-6)
    assert forecast["chance_within"]["10"] == pytest.approx(1 - (1 - hazard) ** 10)


@given(st.integers(0, 2**32))
def test_the_forecast_agrees_with_stepping_period_by_period(seed):
    random = np.random.default_rng(seed)
    keep = random.dirichlet([3, 2, 2, 0.5], 4) * 0.99 + 0.0025
    belief, model = random.dirichlet([1] * 4), wearing(keep.tolist())
    mass, reached = belief[:-1], [belief[-1]]
    for _ in range(1500):
        mass = mass @ keep[:-1, :-1]
        reached.append(1 - mass.sum())
    shares = [0.05, 0.5, 0.95]
    assert (
        life_quantiles(model, belief[None], shares)[0].tolist()
        == np.searchsorted(reached, shares).tolist()
    )
    assert chance_within(model, belief[None], [1, 7])[0] == pytest.approx([reached[1], reached[7]])


def test_a_certain_life_has_no_spread():
    assert set(life(np.eye(5)[[1, 2, 3, 4, 4]].tolist(), np.eye(5)[0]).values()) == {4}


def test_a_machine_in_the_worst_state_has_no_life_left():
    assert set(life([[0.5, 0.5], [0, 1]], [0, 1]).values()) == {0}


def test_a_worst_state_that_may_never_come_gives_none():
    assert set(life([[1, 0], [0, 1]], [1, 0]).values()) == {None}
    halves = life([[0, 0.4, 0.6], [0, 1, 0], [0, 0, 1]], [1, 0, 0])
    assert halves == {"low": 1, "median": 1, "high": None}


def test_advice_speaks_of_conditions_and_is_plain_json():
    policy = solved()
    model = changed(policy.model, conditions={"sound": ["healthy", "medium"], "bad": ["broken"]})
    advice = advise(Policy(model, policy.solution), np.array([[0.5, 0.25, 0.25]]))[0]
    assert advice.conditions == {"sound": 0.75, "bad": 0.25}
    assert advice.reason.startswith("With the machine 75% sound and 25% bad,")
    assert json.loads(json.dumps(advice.fields(), allow_nan=False)) == advice.fields()
    assert advice.forecast["state"] == "broken"


def test_a_bare_pomdp_has_no_forecast():
    policy = solved()
    advice = advise(Policy(policy.pomdp, policy.solution), np.array([[0.5, 0.25, 0.25]]))[0]
    assert advice.forecast is None
    assert advice.conditions == advice.belief


def test_no_machines_get_no_advice():
    assert advise(solved(), np.empty((0, 3))) == []
