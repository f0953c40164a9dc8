"""A simulated fleet with one crew."""

import json

import numpy as np
import pytest
import tomli_w

import cbsm
from cbsm.features.crew.bound import relaxed_bound
from simulators.workshop import by_plan, first_come
from tests.support.joint import SmallFleet, machine
from tests.support.processes import cbsm as command


@pytest.mark.parametrize("lead", [0, 1])
def test_the_plan_is_within_two_percent_of_the_joint_optimum_and_the_bound_beyond_it(lead):
    fleet = SmallFleet(machine(lead), machines=2, every=3)
    policy, joint = cbsm.solve(fleet.model), cbsm.solve(fleet.pomdp(), gap=25, time_limit=20)
    best, site = joint.solution.provenance.lower_bound, fleet.site
    plan, simple = (
        fleet.value_of(policy, book, joint, 20)[0] for book in (by_plan(policy), first_come)
    )
    assert simple < 1.02 * best < plan
    assert 2 * relaxed_bound(fleet.model, site.sizes, site.slots(1000) / 2).discounted > best


def test_a_crew_that_is_too_small_puts_a_price_on_its_slots():
    model, sizes = machine(), np.array([0, 1])
    free, scarce = (relaxed_bound(model, sizes, np.full(600, share)) for share in (1, 0.02))
    assert (free.price, scarce.price > 0, scarce.discounted < 1.2 * free.discounted) == (
        0,
        True,
        True,
    )


@pytest.fixture
def files(tmp_path):
    (model := tmp_path / "m.toml").write_text(tomli_w.dumps(machine(1, wear=0.03).document()))
    (config := tmp_path / "a.toml").write_text(
        "[planning]\nstops = 'Mon, Thu 06:00'\njobs_per_stop = 3"
    )
    cbsm.save_policy(cbsm.solve(cbsm.load_model(model)), tmp_path / "m.policy")
    return model, tmp_path / "m.policy", ("--config", config, "--machines", 24, "--periods", 150)


def test_the_plan_beats_the_simpler_ways_and_the_bound_beats_it(files, tmp_path):
    _, policy, flags = files
    outputs = ("--csv", tmp_path / "c.csv", "--report", tmp_path / "r.html", "--json")
    found = json.loads(command("simulate", policy, *flags, "--fleets", 6, *outputs).stdout)
    plan, *others = found["policies"].values()
    assert [way["behind_plan_per_period"]["interval"][0] > 0 for way in others] == [True, True]
    assert found["bound"]["ahead_of_plan"]["interval"][0] > 0
    assert 0.5 < plan["per_period"]["crew_busy"]["mean"] <= 1
    assert {"cost", "availability", "ghg", "waste"} <= plan["per_period"].keys()
    assert "No plan can cost under" in (tmp_path / "r.html").read_text()
    assert (tmp_path / "c.csv").read_text().count("\n") == 4


@pytest.mark.parametrize(
    ("parameter", "values", "sign"),
    [("planning.jobs_per_stop", "2,6", 1), ("lead_time", "0,5", -1)],
)
def test_a_second_crew_pays_and_a_longer_lead_time_costs(files, parameter, values, sign):
    model, _, flags = files
    more = ("--parameter", parameter, "--values", values, "--fleets", 4, "--jobs", 1, "--json")
    gain = json.loads(command("sweep", model, *flags, *more).stdout)["points"][1]["per_period"][
        "gain"
    ]
    assert min(sign * end for end in gain["interval"]) > 0


def test_a_config_without_planning_is_refused(files, tmp_path):
    (config := tmp_path / "none.toml").write_text("")
    with pytest.raises(cbsm.InputError, match=r"has no \[planning\]"):
        cbsm.simulate_crew(cbsm.load_policy(files[1]), config)
