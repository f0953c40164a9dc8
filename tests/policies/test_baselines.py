from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

from cbsm.features.solve import solve
from plant.belief import UNSEEN
from plant.monitors import SILENT
from policies.alarms import Alarm, Alarms, _evaluator, tune_alarms
from policies.baselines import baselines
from policies.observed import solve_observed
from policies.rules import Record
from policies.schedules import Schedule, tune_schedule
from simulators.offline import Trial, compare
from tests.support.cases import load_case
from tests.support.plants import changed, load_plant, solved

KEEP, REGULAR, OVERHAUL, REPLACE = range(4)


@pytest.mark.parametrize("tune", [tune_schedule, tune_alarms])
@pytest.mark.parametrize("name", ["s3-m2x2-1", "s6-m2x2-1", "failing"])
def test_a_tuned_rule_earns_in_simulation_what_its_tuning_worked_out(name, tune):
    model = load_plant(name)
    rule, value = tune(model, model.discount, model.action_index("replace"))
    earned = compare(Trial(model, 4000, 200), {"rule": rule})["rule"].discounted
    assert abs(earned.mean - value) < 3 * earned.standard_error


@pytest.mark.parametrize("name", ["s3-m3x3-1", "failing"])
def test_alarms_that_wait_for_confirmation_earn_what_was_worked_out(name):
    model, falling = load_plant(name), (False, name == "failing")
    mend = model.action_index("replace")
    alarms = Alarm(REGULAR, False, (1, 0), falling), Alarm(mend, False, (2, 0), falling)
    rule, value = Alarms(model, alarms, mend, confirmed=True), _evaluator(model, 0.95, mend)
    mean, error = compare(Trial(model, 4000, 200), {"rule": rule})["rule"].discounted
    assert abs(mean - value(rule)) < 3 * error < abs(mean - value(Alarms(model, alarms, mend)))
    assert rule.description.endswith("only after two periods in a row")


def test_no_simple_interval_beats_the_tuned_schedule():
    model = load_case()
    pomdp, (_, tuned) = model.pomdp, tune_schedule(model, model.discount, REPLACE)
    for action, interval in product((REGULAR, OVERHAUL, REPLACE), range(1, 17)):
        belief, value = pomdp.start, 0.0
        for period in range(400):
            done = action if (period + 1) % interval == 0 else KEEP
            value += pomdp.discount**period * belief @ pomdp.reward[done]
            belief = belief @ pomdp.transition[done]
        assert value <= tuned + 1e-3


@pytest.mark.parametrize("name", ["s3-m2x2-1", "s3-m3x3-1", "s6-m2x2-1"])
def test_the_alarm_search_does_as_well_as_the_best_of_all_pairs(name):
    model = load_case(name)
    limits = list(product(*(range(monitor.levels) for monitor in model.instruments.monitors)))
    alarms = [
        Alarm(action, every, limit, (False, False))
        for action, every, limit in product((REGULAR, OVERHAUL, REPLACE), (False, True), limits)
    ]
    value = _evaluator(model, model.discount, REPLACE)
    best = max(value(Alarms(model, pair, REPLACE)) for pair in product(alarms, repeat=2))
    assert tune_alarms(model, model.discount, REPLACE)[1] >= best - 1e-6


def test_an_alarm_watches_a_falling_monitor_from_above_and_passes_over_a_silent_one():
    model = load_plant("failing")
    assert tune_alarms(model, model.discount, 2)[0].alarms[0].falling == (False, True)
    alarm = Alarm(2, True, (2, 1), (False, True))
    levels = np.array([[2, 0], [2, 1], [1, 0], [2, SILENT], [SILENT, SILENT]])
    assert alarm.rings(levels, model.instruments.monitors).tolist() == [1, 0, 0, 1, 0]
    assert alarm.describe(model) == "replace at health >= 1.8 and pressure < 4 bar"


def test_a_schedule_keeps_its_order_and_a_missed_visit_stays_due():
    rule = Schedule(load_case(), 2, REGULAR, 2, OVERHAUL, REPLACE)
    assert rule.description == "regular every 2 periods, and overhaul every 4 periods"
    memory, advised = rule.begin(np.zeros(1, int)), []
    for period in range(7):
        advised += rule.advise(memory, None).tolist()
        done = np.array([KEEP if period == 3 else advised[-1]])
        memory = rule.learn(memory, Record(done, None, np.array([UNSEEN]), None))
    assert advised == [KEEP, REGULAR, KEEP, OVERHAUL, OVERHAUL, KEEP, REGULAR]


def test_the_fully_observed_values_solve_the_linear_program():
    pomdp = load_case("s10-m3x3-1").pomdp
    rows = (pomdp.discount * pomdp.transition - np.eye(10)).reshape(-1, 10)
    exact = linprog(np.ones(10), rows, -pomdp.reward.ravel(), bounds=(None, None)).x
    assert solve_observed(pomdp, None).at(None).max(axis=1) == pytest.approx(exact)
    assert solve_observed(pomdp, 600).at(600).max(axis=1) == pytest.approx(exact)
    assert (solve_observed(pomdp, 600).at(1) == pomdp.reward.T).all()


@pytest.mark.parametrize("name", ["s3-m2x2-1", "failing"])
def test_no_baseline_looks_at_the_true_state(name):
    trial = Trial(load_plant(name), 50, 40)
    for rule in baselines(solved(name)).values():
        blind = rule.begin(np.full(50, -7))
        for step in trial.run(rule, trial.fleet(rule, 0, 50)):
            assert (rule.advise(blind, None) == step.advice).all()
            blind = rule.learn(blind, step.record._replace(states=None))


def test_with_nothing_to_do_and_nothing_to_read_every_baseline_keeps_running():
    keep = load_case().document()["actions"]["keep"]
    model = changed(load_case(), actions={"keep": keep}, monitors={})
    scores = compare(Trial(model, 5, 10), baselines(solve(model)))
    assert [score.actions["keep"].mean for score in scores.values()] == [1] * 5
