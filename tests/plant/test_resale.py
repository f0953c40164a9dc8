"""What a machine is worth when a finite horizon ends."""

from functools import cache

import numpy as np
import pytest

import cbsm
from cbsm.features.explain.api import explain
from cbsm.features.solve import unused_keys
from cbsm.features.sweep.api import sweep
from plant.errors import InputError
from plant.modelfile import parse_model
from plant.plausibility import warnings_for
from policies.policyfile import dump_policy, parse_policy
from tests.support.agents import sheet
from tests.support.plants import changed, load_plant

RESALE = [40.0, 12.0, 0.0, -5.0]


def by_tree(pomdp, mass, left, terminal):
    """The best value of an unnormalised belief, by trying every action and observation."""
    if not left:
        return mass @ terminal
    return max(
        mass @ reward
        + pomdp.discount
        * sum(by_tree(pomdp, mass @ moves * o, left - 1, terminal) for o in seen.T if o.any())
        for reward, moves, seen in zip(
            pomdp.reward, pomdp.transition, pomdp.observation, strict=True
        )
    )


@cache
def retiring(horizon=3):
    model = changed(load_plant("failing"), resale=RESALE)
    return cbsm.solve(model, horizon=horizon, solver="bounded", time_limit=20)


def test_values_count_the_resale_in_every_period_and_after_saving():
    policy = parse_policy(dump_policy(retiring()), "p")
    pomdp, worn = policy.pomdp, np.array([0.2, 0.5, 0.3, 0])
    best = by_tree(pomdp, pomdp.start, 3, RESALE)
    assert policy.solution.provenance.value == pytest.approx(best, rel=1e-4)
    assert policy.action_values(pomdp.start[None]).max() == pytest.approx(best, rel=1e-4)
    last = policy.action_values(worn[None], 1)[0]
    assert last == pytest.approx(pomdp.reward @ worn + 0.95 * worn @ pomdp.transition @ RESALE)
    assert cbsm.recommend(policy, worn, periods_left=1).action == "replace"
    parts = explain(policy, worn, 1).this_period.values()
    assert [part["profit"] + part["resale"] for part in parts] == pytest.approx(last)


def test_a_simulation_to_the_horizon_sells_the_machine_under_every_rule():
    scores = cbsm.simulate(retiring(), machines=20_000).scores
    own, value = scores["pomdp"], retiring().solution.provenance.value
    assert own.discounted.mean == pytest.approx(value, abs=4 * own.discounted.standard_error)
    assert scores["fully_observed_ceiling"].discounted.mean > own.discounted.mean
    assert all(score.per_period["resale"].mean > 5 for score in scores.values())
    parts = {key: each.mean for key, each in own.per_period.items()}
    assert parts["profit"] == pytest.approx(
        parts["resale"] - parts["maintenance"] - parts["failure"]
    )
    shorter = cbsm.simulate(retiring(), periods=2, with_baselines=False).scores["pomdp"]
    assert "resale" not in shorter.per_period


def test_a_sweep_accounts_for_the_resale_and_can_vary_it():
    model = retiring().model
    settings = {"horizon": 3, "solver": "bounded", "monitors": False, "workers": 1}
    points = sweep(model, "resale", [0, 1], scale=True, **settings).points
    for point, terminal in zip(points, (np.zeros(4), RESALE), strict=True):
        best = by_tree(model.pomdp, model.initial_belief, 3, terminal)
        assert point.fields()["objective"] == pytest.approx(best, rel=1e-3)
    assert [point.fields()["resale"] > 0 for point in points] == [False, True]
    with pytest.raises(InputError, match="not used without --horizon"):
        sweep(model, "resale", [0, 1])


def test_a_bare_pomdp_takes_terminal_values_into_its_id_and_file():
    pomdp = load_plant("failing").pomdp
    policy = cbsm.solve(pomdp, horizon=3, terminal=RESALE, solver="bounded", time_limit=20)
    assert policy.solution.provenance.value == pytest.approx(retiring().solution.provenance.value)
    assert parse_policy(dump_policy(policy), "p").terminal.tolist() == RESALE
    assert cbsm.Policy(pomdp, policy.solution).id != policy.id
    for keys, cause in [
        ({"terminal": RESALE}, "give --horizon too"),
        ({"terminal": [1, 2], "horizon": 2}, "should be 4 numbers"),
        ({"terminal": ["1", 2, 3, 4], "horizon": 2}, "should be 4 numbers"),
        ({"terminal": [np.nan] * 4, "horizon": 2}, "should be 4 numbers"),
    ]:
        with pytest.raises(InputError, match=cause):
            cbsm.solve(pomdp, **keys)


def test_without_a_horizon_the_resale_changes_nothing_and_that_is_said():
    model = retiring().model
    plain, selling = (
        cbsm.solve(each, solver="perseus", time_limit=20) for each in (load_plant("failing"), model)
    )
    assert selling.action_values(np.eye(4)) == pytest.approx(plain.action_values(np.eye(4)))
    assert "not used without --horizon" in unused_keys(model, None)[0]
    assert unused_keys(model, 3) == unused_keys(plain.model, None) == []


def test_a_datasheets_resale_falls_from_the_sound_machine_to_the_failing_one():
    resale = parse_model(sheet(resale=[900, 100])).pomdp.terminal
    assert (resale[0], resale[-2], resale[-1]) == (900, 100, 100)
    assert (np.diff(resale) <= 0).all()


@pytest.mark.parametrize(
    ("resale", "is_warned"),
    [
        (RESALE, False),
        ([7] * 4, False),
        (RESALE[::-1], True),
        ([40, 0, 12, -5], True),
        ([900, 100], False),
        ([100, 100], False),
        ([100, 900], True),
    ],
)
def test_check_warns_of_a_resale_that_rises_with_wear(resale, is_warned):
    is_pair = len(resale) == 2
    model = (
        parse_model(sheet(resale=resale))
        if is_pair
        else changed(load_plant("failing"), resale=resale)
    )
    found = [text for text in warnings_for(model) if text.startswith("resale: ")]
    assert ["is worth more" in text for text in found] == [True] * is_warned
