import csv
import json
import math
import tracemalloc

import numpy as np
import pytest

from cbsm.features.simulate.api import CEILING, POMDP, decisions, plan_trial, simulate
from cbsm.features.simulate.text import verdict
from cbsm.features.solve import solve
from plant.errors import InputError
from policies.observed import solve_observed
from policies.policyfile import write_policy
from policies.rules import follow
from simulators import offline
from simulators.measures import measures
from simulators.occupancy import occupancy
from simulators.scenario import Scenario
from tests.support.cases import EXPECTED, load_case
from tests.support.plants import changed, solved
from tests.support.processes import cbsm
from tests.support.refusals import refusal


def agrees(estimate, value):
    return abs(estimate.mean - value) <= 3 * estimate.standard_error


@pytest.mark.parametrize("name", [name for name in EXPECTED if not name.startswith("s50")])
def test_the_policy_earns_the_optimum_and_lies_between_the_baselines_and_the_ceiling(name):
    policy = solved(name)
    scores = simulate(policy, machines=500).scores
    assert agrees(scores[POMDP].discounted, EXPECTED[name]["infinite"]["lower"])
    ceiling = scores.pop(CEILING)
    observed = solve_observed(policy.pomdp, None).at(None).max(axis=1)
    assert agrees(ceiling.discounted, observed @ policy.pomdp.start)
    assert ceiling.behind.mean < 0
    assert len(scores) == 6
    assert all(s.behind.mean >= -3 * s.behind.standard_error for s in scores.values())


def test_an_announced_failure_is_simulated_as_it_was_solved():
    run = simulate(solved("failing"), machines=3000)
    assert agrees(run.scores[POMDP].discounted, run.solver_value)
    failures = {name: score.per_period["failures"].mean for name, score in run.scores.items()}
    assert 0 < failures[POMDP] < failures["run_to_failure"]
    mended = run.scores["run_to_failure"].actions["replace"].mean
    assert mended == pytest.approx(failures["run_to_failure"], rel=0.02)


def test_a_finite_horizon_earns_the_value_of_the_full_tree_and_ends_there():
    run = simulate(solved(horizon=5), machines=20_000)
    assert (run.trial.periods, run.left_out) == (5, 0)
    assert agrees(run.scores[POMDP].discounted, EXPECTED["s3-m2x2-1"]["finite"][1]["value"])
    with pytest.raises(InputError, match="retires the machine after 5"):
        simulate(solved(horizon=5), periods=6)


def test_every_measure_agrees_with_exact_evaluation():
    policy = solve(load_case(), horizon=12, discount=1)
    score = simulate(policy, machines=20_000, with_baselines=False).scores[POMDP]
    visits = occupancy(policy) / 12
    for name, table in measures(policy.model).items():
        mean, error = score.per_period[name]
        assert mean == pytest.approx((visits * table).sum(), abs=4 * error + 1e-9), name
    assert [each.mean for each in score.actions.values()] == pytest.approx(visits.sum(1), abs=0.003)


def test_a_bare_pomdp_is_simulated_with_the_baselines_that_apply():
    policy = solve(load_case().pomdp, solver="perseus")
    scores = simulate(policy).scores
    assert list(scores) == [POMDP, "most_likely_state", "qmdp", CEILING]
    assert agrees(scores[POMDP].discounted, EXPECTED["s3-m2x2-1"]["infinite"]["lower"])
    with pytest.raises(InputError, match="leave out the scenario"):
        simulate(policy, scenario=Scenario(wear=2))


@pytest.mark.parametrize(
    "setting",
    [
        {"wear": 2},
        {"drift": {"temperature": 1}},
        {"dropout": 0.8},
        {"crew_delay": 3},
        {"crew_ignores": 0.7},
    ],
)
def test_each_scenario_costs_money_and_nothing_passes_the_ceiling(setting):
    plain = simulate(solved(), machines=300, periods=60, with_baselines=False).scores[POMDP]
    scores = simulate(solved(), machines=300, periods=60, scenario=Scenario(**setting)).scores
    profits = {name: score.per_period["profit"].mean for name, score in scores.items()}
    assert profits[POMDP] < plain.per_period["profit"].mean - 50
    assert max(profits, key=profits.get) == CEILING


def test_means_and_errors_are_those_of_the_decisions_whatever_the_batch_size(monkeypatch):
    monkeypatch.setattr(offline, "_BATCH", 7)
    policy = solved()
    run = simulate(policy, machines=30, periods=25, seed=3)
    pomdp, profits = policy.pomdp, np.zeros(30)
    for row in decisions(policy, run.trial):
        reward = pomdp.reward[pomdp.actions.index(row["done"]), pomdp.states.index(row["state"])]
        profits[int(row["machine"].split("-")[1]) - 1] += reward * 0.95 ** (row["period"] - 1)
    expected = profits.mean(), profits.std(ddof=1) / math.sqrt(30)
    assert run.scores[POMDP].discounted == pytest.approx(expected)
    assert run.margin(run.scores[POMDP].discounted) == pytest.approx(2.0452 * expected[1], 1e-4)
    assert run.left_out == pytest.approx(0.95**25)


def test_common_random_numbers_narrow_the_comparison():
    qmdp = simulate(solved(), machines=500, periods=60).scores["qmdp"]
    assert qmdp.behind.standard_error < qmdp.discounted.standard_error / 2


def test_a_longer_run_holds_no_more_memory():
    def peak(periods):
        tracemalloc.start()
        offline.compare(plan_trial(solved(), machines=300, periods=periods), rules)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    rules = {POMDP: follow(solved())}
    peak(400)
    assert peak(400) < 1.2 * peak(20)


def test_a_gain_within_the_noise_is_not_claimed():
    keep = load_case().document()["actions"]["keep"]
    idle = solve(changed(load_case(), actions={"keep": keep}))
    assert "cannot tell" in verdict(simulate(idle, machines=20, periods=10))
    assert "more a period" in verdict(simulate(solved(), machines=500))


def test_the_command_gives_one_result_as_json_and_as_csv(tmp_path):
    write_policy(solved(), tmp_path / "p")
    flags = ["simulate", "p", "--machines", 50, "--periods", 30, "--seed", 4, "--wear", 1.5]
    result = json.loads(cbsm(*flags, "--json", "--csv", "t.csv", cwd=tmp_path).stdout)["policies"]
    same = simulate(solved(), machines=50, periods=30, seed=4, scenario=Scenario(wear=1.5))
    rows = list(csv.DictReader((tmp_path / "t.csv").open()))
    assert [row["policy"] for row in rows] == list(result)
    for row, (name, score) in zip(rows, same.scores.items(), strict=True):
        assert (
            result[name]["discounted_profit"],
            result[name]["standard_error"],
        ) == score.discounted
        assert float(row["ghg_per_period"]) == score.per_period["ghg"].mean
    text = cbsm(*flags, cwd=tmp_path).stdout
    assert f"{same.scores[POMDP].discounted.mean:,.0f} ±" in text
    assert "the periods after this run, which carry 21% of the weight" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--csv", "p"], "--csv: p is also the input"),
        (["--report", "no/r.html"], "there is no folder no"),
        (["--drift", "temperature"], "should be written like temperature=0.05"),
        (["--machines", 10**6, "--decisions", "d.csv"], "the limit is 1,000,000 rows"),
    ],
)
def test_the_command_refuses_bad_flags_before_it_runs(tmp_path, flags, message):
    write_policy(solved(), tmp_path / "p")
    assert message in refusal(tmp_path, "simulate", "p", *flags)
    assert [path.name for path in tmp_path.iterdir()] == ["p"]
