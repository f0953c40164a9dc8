import csv
import json

import numpy as np
import pytest

from cbsm.features.solve import solve
from cbsm.features.sweep.api import sweep
from cbsm.features.sweep.variants import PENALTIES, varied
from plant.errors import InputError
from policies.policyfile import read_policy
from simulators.occupancy import occupancy
from tests.support.cases import EXPECTED, SMALL, load_case, model_path
from tests.support.plants import changed, load_plant
from tests.support.processes import cbsm
from tests.support.refusals import refusal

QUICK = {"solver": "perseus", "workers": 1}
COSTS = ("production", "recall", "maintenance", "ghg_penalty", "waste_penalty", "failure")


def tons(policy, key):
    visits = occupancy(policy)
    return (visits * getattr(policy.model.rewards, key)).sum() / visits.sum()


@pytest.fixture(scope="module", params=[True, False], ids=["credit", "no credit"])
def penalties(request):
    emissions = load_case().document()["emissions"]
    emissions = {key: section | {"credit": request.param} for key, section in emissions.items()}
    return sweep(changed(load_case(), emissions=emissions), monitors=False, **QUICK)


def test_the_objective_is_convex_in_the_penalty(penalties):
    values, objectives = np.array([(p.value, p.fields()["objective"]) for p in penalties.points]).T
    slopes = np.diff(objectives) / np.diff(values)
    assert len(values) == 16
    assert np.diff(slopes).min() > -1e-6
    assert slopes[-1] > slopes[0] + 1


def test_the_parts_add_up_to_the_objective_which_is_what_the_solver_promised(penalties):
    for point in penalties.points:
        parts = point.fields()
        assert parts["revenue"] - sum(parts[key] for key in COSTS) == pytest.approx(
            parts["objective"]
        )
        assert parts["objective"] == pytest.approx(point.solved.value, rel=2e-4, abs=1)
        for key in ("ghg", "waste"):
            net = parts[f"{key}_violation"] - parts[f"{key}_credit"]
            assert parts[f"{key}_penalty"] == pytest.approx(point.value * net, abs=1e-6)


def test_the_frontier_trades_profit_for_tons_and_nothing_swept_beats_it(penalties):
    def places(points):
        return np.array([(p.account.per_period("ghg"), p.account.before_penalties) for p in points])

    frontier = places(penalties.frontier("ghg"))
    assert len(frontier) > 4
    assert (np.diff(frontier, axis=0) > 0).all()
    for emitted, profit in places(penalties.points):
        assert frontier[frontier[:, 0] <= emitted + 1e-4, 1].max() >= profit - 0.1


def test_another_parameter_is_scaled_around_the_optimum_and_has_no_frontier():
    result = sweep(load_case(), ["wear"], monitors=False, **QUICK)
    profits = {point.value: point.fields()["objective"] for point in result.points}
    assert profits[1] == pytest.approx(EXPECTED[SMALL]["infinite"]["lower"], rel=1e-4)
    assert (np.diff(list(profits.values())) < 0).all()
    assert result.frontier("ghg") == []


def test_a_useless_monitor_is_worth_nothing_and_the_other_is_then_worth_all():
    monitors = load_case().document()["monitors"]
    monitors["vibration"]["likelihood"] = [[0.5, 0.5]] * 3
    model = changed(load_case(), monitors=monitors)
    temperature, vibration, both = sweep(model, values=[], workers=1).monitors
    lost = [solve(m).solution.provenance.value for m in (model, changed(model, monitors={}))]
    assert temperature.worth == pytest.approx(lost[0] - lost[1], abs=25)
    assert temperature.worth > 1000
    assert vibration.interval[0] == 0 <= vibration.worth <= vibration.interval[1] < 25
    assert both.monitors == ("temperature", "vibration")
    assert both.per_period == pytest.approx(0.05 * temperature.worth, rel=0.01)


@pytest.mark.parametrize("shares", [{"ghg": 0.9}, {"waste": 0.9}, {"ghg": 0.95, "waste": 0.9}])
def test_the_penalty_reported_induces_a_policy_that_meets_the_cap(shares):
    own = solve(load_case(), solver="perseus")
    caps = {key: share * tons(own, key) for key, share in shares.items()}
    capped = sweep(load_case(), values=[], caps=caps, monitors=False, **QUICK).capped
    assert capped.met
    assert capped.cost_per_period > 0

    def emits_at(factor):
        model = load_case()
        for key in caps:
            model = varied(model, [f"emissions.{key}.penalty"], factor * capped.penalties[key])
        policy = solve(model, solver="perseus")
        return [tons(policy, key) / cap for key, cap in caps.items()]

    assert max(emits_at(1)) <= 1 < max(emits_at(0.9))


def test_a_cap_that_is_met_already_costs_nothing():
    capped = sweep(load_case(), values=[0], caps={"ghg": 1e3}, monitors=False, **QUICK).capped
    assert (capped.met, capped.cost_per_period, capped.penalties["ghg"]) == (True, 0, 30)


def test_a_finite_horizon_can_be_swept():
    result = sweep(load_case(), ["wear"], [1], monitors=False, horizon=5)
    expected = EXPECTED[SMALL]["finite"][1]["value"]
    assert result.points[0].fields()["objective"] == pytest.approx(expected, rel=1e-4)


def test_a_cap_on_what_is_not_emitted_and_a_bare_pomdp_are_refused():
    with pytest.raises(InputError, match="--co2-cap: the model emits none"):
        sweep(load_plant("failing"), caps={"ghg": 1})
    with pytest.raises(InputError, match="give a model file"):
        sweep(load_case().pomdp)


def test_the_command_in_parallel_gives_the_same_table_and_saves_the_capped_policy(tmp_path):
    flags = ["--values", "0:200:3", "--solver", "perseus", "--jobs", 2, "--co2-cap", 20, "-o", "p"]
    done = cbsm("sweep", model_path(), *flags, "--json", "--csv", "t.csv", cwd=tmp_path)
    result, alone = json.loads(done.stdout), sweep(load_case(), PENALTIES, [0, 100, 200], **QUICK)
    expected = [point.fields()["objective"] for point in alone.points]
    assert [point["objective"] for point in result["points"]] == pytest.approx(expected, rel=1e-9)
    rows = csv.DictReader((tmp_path / "t.csv").open())
    assert [float(row["objective"]) for row in rows] == pytest.approx(expected, rel=1e-9)
    assert tons(read_policy(tmp_path / "p"), "ghg") == pytest.approx(
        result["cap"]["ghg_per_period"]
    )
    assert result["cap"]["ghg_per_period"] <= 20


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--values", "500,1,000"], "write 1000, not 1,000"),
        (["--values", "0:10"], "should be FIRST:LAST:COUNT"),
        (["--parameter", "discount"], "choose the points with --values"),
        (["-o", "p"], "add --co2-cap or --waste-cap"),
    ],
)
def test_the_command_refuses_bad_flags_with_the_remedy(tmp_path, flags, message):
    assert message in refusal(tmp_path, "sweep", model_path(), *flags)


def test_a_cap_out_of_reach_exits_1_and_saves_no_policy(tmp_path):
    flags = ["--values", "1", "--solver", "perseus", "--jobs", 1, "--waste-cap", 0.001, "-o", "p"]
    assert "No penalty tried" in cbsm("sweep", model_path(), *flags, cwd=tmp_path, status=1).stdout
    assert not (tmp_path / "p").exists()
