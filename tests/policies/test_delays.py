"""The usual rules are tuned under the delay that they meet."""

import pytest

import cbsm
from policies.alarms import tune_alarms
from policies.baselines import baselines
from policies.schedules import tune_schedule
from simulators.offline import Trial, compare
from tests.support.joint import machine


def earned(model, rules, delay=0):
    trial = Trial(model, 4000, 400, scenario=cbsm.Scenario(crew_delay=delay))
    return compare(trial, rules)


@pytest.mark.parametrize(("lead", "delay"), [(4, 0), (0, 3)])
def test_the_value_that_an_alarm_is_tuned_by_is_what_it_earns(lead, delay):
    model = machine(lead)
    rule, value = tune_alarms(model, model.discount, 1, delay)
    mean, error = earned(model, {"": rule}, delay)[""].discounted
    assert value == pytest.approx(mean, abs=4 * error)


def test_a_schedule_orders_sooner_by_the_lead_time():
    at_once, _ = tune_schedule(machine(), 0.98, 1)
    waiting, value = tune_schedule(model := machine(4), 0.98, 1)
    assert waiting.interval + 4 == pytest.approx(at_once.interval, abs=2)
    assert value == pytest.approx(earned(model, {"": waiting})[""].discounted.mean, rel=0.05)


def test_alarms_that_know_of_the_delay_earn_more_than_those_that_do_not():
    policy = cbsm.solve(machine())
    rules = {delay: baselines(policy, delay)["alarm_thresholds"] for delay in (3, 0)}
    mean, error = earned(policy.model, rules, 3)[0].behind
    assert mean > 4 * error


def test_a_failure_is_charged_once_and_its_wait_at_the_stated_downtime():
    run = cbsm.simulate(
        cbsm.solve(machine()), machines=500, periods=400, scenario=cbsm.Scenario(crew_delay=10)
    )
    each = {key: value.mean for key, value in run.scores["run_to_failure"].per_period.items()}
    assert each["failure"] == pytest.approx(each["failures"] * (4000 + 10 * 300), rel=0.03)


def test_simulate_solves_again_for_a_lead_time():
    run = cbsm.simulate(cbsm.solve(machine()), lead_time="4d", machines=2000, with_baselines=False)
    mean, error = run.scores["pomdp"].discounted
    assert run.solver_value == pytest.approx(
        cbsm.solve(machine(4)).solution.provenance.value, rel=1e-3
    )
    assert run.solver_value == pytest.approx(mean, abs=4 * error)
