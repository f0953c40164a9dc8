import numpy as np
import pytest

from cbsm.features.solve import solve
from simulators.occupancy import occupancy
from tests.support.cases import EXPECTED, load_case
from tests.support.plants import changed, solved


@pytest.mark.parametrize("name", ["s2-m2x2-1", "s3-m3x3-1", "s6-m2x2-1", "s10-m3x3-1"])
def test_the_occupancy_earns_the_optimum_found_by_another_solver(name):
    policy, bounds = solved(name), EXPECTED[name]["infinite"]
    visits = occupancy(policy)
    assert visits.sum() == pytest.approx(1 / (1 - policy.pomdp.discount), rel=1e-8)
    assert bounds["lower"] * (1 - 1e-4) <= (visits * policy.pomdp.reward).sum() <= bounds["upper"]


def test_a_finite_horizon_earns_the_value_of_the_full_tree():
    policy, expected = solved(horizon=5), EXPECTED["s3-m2x2-1"]["finite"][1]
    assert expected["horizon"] == 5
    assert (occupancy(policy) * policy.pomdp.reward).sum() == pytest.approx(expected["value"], 1e-5)


def test_a_machine_that_can_only_run_follows_the_closed_form():
    keep = load_case().document()["actions"]["keep"]
    model = changed(load_case(), actions={"keep": keep}, discount=0.9999)
    exact = model.initial_belief @ np.linalg.inv(np.eye(3) - 0.9999 * np.array(keep["transition"]))
    assert occupancy(solve(model))[0] == pytest.approx(exact, rel=1e-6)
