"""The health index on invented machines whose truth is known, judged on lives it never saw."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesRegressor

from cbsm.features.backtest.account import first_replacement, replay
from cbsm.features.solve import solve
from learning.fit import afresh, index
from learning.fit.failurelevel import FailureLevel
from learning.fit.pipeline import fit
from learning.fit.settings import Settings
from learning.fit.steps import lay_out
from learning.lives import Cutting, cut
from plant.forest import Forest
from plant.monitors import Sensor
from tests.support.histories import COSTS, failed_fans, fan_life, history_of


def lives_of(tables, sensors="ab", **cutting):
    return cut(history_of(tables, sensors), cutting=Cutting(**{"ends": "failure"} | cutting))


def orders(model, lives):
    policy = solve(model)
    return np.array(
        [first_replacement(policy, r) for r in replay(model, lives.lives, lives.sensors)]
    )


def warnings(model, lives):
    return np.array([len(life) for life in lives.lives]) - orders(model, lives)


def test_stored_trees_predict_what_the_library_does():
    random = np.random.default_rng(0)
    known, new = random.normal(size=(2, 400, 5))
    grown = ExtraTreesRegressor(7, max_leaf_nodes=40, random_state=0).fit(
        known, np.sin(known[:, 1])
    )
    trees = [tuple(zip(*index._nodes(each.tree_), strict=True)) for each in grown.estimators_]
    off = np.abs(Forest.of(trees).predict(new) - grown.predict(new))
    assert np.mean(off < 1e-3) > 0.99  # a case may fall between a threshold and its rounding


@cache
def fans(lead=None):
    return fit(failed_fans(30), Settings(COSTS, lead_time=lead)).model


@pytest.mark.parametrize("lead", [None, "8"])
def test_the_fit_and_the_agent_work_out_the_same_index(lead):
    model, lives = fans(lead), failed_fans(3, seed=9)
    holed = [
        replace(x, readings=np.where(x.when[:, None] % [7, 5, 3] == 1, np.nan, x.readings))
        for x in lives.lives
    ]
    sensors = {lives.sensors.index(s.name): s for s in model.instruments.sensors}
    steps = lay_out(holed, sensors, lambda _: False)
    whole = index.follow(model.instruments.monitors[0].health, steps)
    live = np.concatenate([each.monitor for each in replay(model, holed, lives.sensors)])
    assert whole[steps.left > 0] == pytest.approx(live[steps.left > 0], abs=2e-3, nan_ok=True)
    assert np.nanmin(live) < 0.1 < 0.8 < np.nanmax(live)


@pytest.mark.parametrize(("lead", "most"), [(None, 8), ("8", 22)])
def test_new_machines_are_ordered_replaced_late_but_in_time(lead, most):
    given = warnings(fans(lead), failed_fans(40, seed=3))
    assert np.mean(given > int(lead or 0)) >= 0.95
    assert np.median(given) <= most


def regimes(count, seed):
    """The speed jumps about, and moves the vibration by more than wear does until the very end."""
    random, tables = np.random.default_rng(seed), []
    for _ in range(count):
        life = fan_life(random)
        speed = random.choice([900, 1500, 2200, 3000], len(life))
        resonance = np.where(speed == 1500, 3.0, speed / 2000)
        tables.append(
            np.column_stack([life[:, 0] * resonance, speed + random.normal(0, 3, len(life))])
        )
    return lives_of(tables, ["vibration", "speed"])


def test_a_regime_is_found_and_taken_out_and_guessed_where_it_is_not_heard():
    model, new = fit(regimes(25, 0), Settings(COSTS)).model, regimes(20, 1)
    assert [s.name for s in model.instruments.sensors if s.is_load] == ["speed"]
    given = warnings(model, new)
    assert given.min() > 0
    assert np.median(given) < 10
    unheard = [replace(x, readings=x.readings * [1, np.nan]) for x in new.lives]
    early = warnings(model, replace(new, lives=tuple(unheard))) > 25
    assert early.mean() <= 0.1


def test_a_sensor_that_follows_wear_is_never_taken_for_a_load():
    assert not any(sensor.is_load for sensor in fans().instruments.sensors)


def noisy(lengths, seed):
    """One sensor of white noise, and one that drifts without meaning."""
    random = np.random.default_rng(seed)
    tables = [random.normal(0, 1, (int(length), 2)) for length in lengths]
    return lives_of([np.column_stack([t[:, 0], 0.2 * t[:, 1].cumsum()]) + 50 for t in tables])


@pytest.mark.parametrize("seed", [0, 1])
def test_where_sensors_say_nothing_the_policy_goes_by_the_best_age(seed):
    lengths = np.random.default_rng(seed).weibull(5, 50) * 100 + 1
    fitted = fit(noisy(lengths, seed), Settings(COSTS))
    assert fitted.basis == "age"
    assert "goes by age alone" in " ".join(fitted.notes)
    ages = set(orders(fitted.model, noisy([150] * 4, 7)).tolist())
    # Renewal theory for Weibull lives of shape 5 and scale 100, at costs of 1 and 10.
    days = np.arange(1, 150)
    survival = np.exp(-((days / 100) ** 5))
    rates = (10 - 9 * survival) / survival.cumsum()
    assert len(ages) == 1
    assert rates[ages.pop() - 1] < 1.1 * rates.min()


def test_where_age_says_nothing_either_no_work_is_planned():
    lengths = np.random.default_rng(0).exponential(60, 50) + 2
    fitted = fit(noisy(lengths, 0), Settings(COSTS))
    assert fitted.basis == "nothing"
    assert "plans no work" in " ".join(fitted.notes)
    assert fitted.mean_life == pytest.approx(lengths.mean(), rel=0.05)
    assert orders(fitted.model, noisy([400], 7)).tolist() == [400]


def test_the_fewer_the_failures_the_likelier_one_below_all_that_were_seen():
    few, many = (FailureLevel.of(np.tile([9.0, 10, 11], times)) for times in (1, 40))
    assert (few.centre, few.spread) == (many.centre, pytest.approx(many.spread))
    assert few.below(np.array([7.0]))[0] > 20 * many.below(np.array([7.0]))[0]


def test_the_chain_is_calibrated_on_lives_that_the_trees_never_saw():
    """Trees can learn any life by heart from its own level, which says nothing of another's."""
    random = np.random.default_rng(0)
    tables = [
        np.column_stack([np.linspace(start, start + days / 50, days), random.normal(size=days)])
        + random.normal(0, 0.01, (days, 2))
        for start, days in zip(
            random.uniform(10, 90, 30), random.geometric(1 / 60, 30) + 5, strict=True
        )
    ]
    fitted = fit(lives_of(tables), Settings(COSTS))
    assert max(band.forecast for band in fitted.calibration.bands) < 0.3


@pytest.mark.parametrize("lead", [None, "8"])
def test_no_state_that_is_worse_than_one_in_which_work_is_ordered_gets_keep(lead):
    advised = solve(fans(lead)).action_values(np.eye(len(fans(lead).states))).argmax(axis=1)
    assert advised[0] == 0
    assert advised.tolist() == sorted(advised)


def test_a_constant_sensor_and_lives_met_at_an_unknown_age_still_give_an_age_rule_that_stays():
    tables = [np.full((days, 1), 5.0) for days in np.random.default_rng(0).integers(80, 120, 20)]
    fitted = fit(lives_of(tables, "a", starts="unknown"), Settings(COSTS))
    again = fit(lives_of(tables[:3], "a"), Settings(base=fitted.model))
    assert (fitted.basis, again.basis) == ("age", "age")


@pytest.mark.parametrize(("upsets", "periods"), [(0, 1), (0.01, 3)])
def test_a_rise_must_last_only_where_the_history_has_passing_ones(upsets, periods):
    steps = lay_out(failed_fans(30).lives, {0: Sensor("vibration", "", "mean")}, lambda _: False)
    passing = 0.35 * (np.random.default_rng(0).random(len(steps)) < upsets)
    present = 0.9 * np.exp(-steps.left / 8) + passing
    health = replace(fans().instruments.monitors[0].health, confirm=3)
    noisy = present * np.random.default_rng(1).uniform(0.7, 1.3, len(steps))
    assert afresh._confirmation(index.Index({}, health, noisy, True), steps, 8, 10) == periods


def test_a_routine_service_that_changes_nothing_is_no_cure():
    lives = failed_fans(24)
    serviced = [
        replace(life, done=dict.fromkeys(range(5 + n, len(life) - 1, 30), "regular"))
        for n, life in enumerate(lives.lives)
    ]
    fitted = fit(replace(lives, lives=tuple(serviced)), Settings(COSTS | {"regular": 0.05}))
    advised = solve(fitted.model).action_values(np.eye(len(fitted.model.states))).argmax(axis=1)
    assert fitted.model.action_index("regular") not in advised
    assert "no effect of regular" in " ".join(fitted.notes)


def test_a_low_index_is_no_comfort_once_a_weighty_sensor_has_died():
    model, lives = fans(), failed_fans(1, seed=4, mean=150)
    assert min(model.instruments.monitors[0].health.trends.own.weight) > 0.25
    dead = np.where((lives.lives[0].when[:, None] > 20) & [False, True, False], np.nan, 1)
    [seen] = replay(
        model, [replace(lives.lives[0], readings=lives.lives[0].readings * dead)], lives.sensors
    )
    assert seen.monitor[20] < 0.2
    assert np.isnan(seen.monitor[30:60]).all()
    assert seen.belief[59] @ model.membership[:, 0] < 0.9
    assert seen.monitor[-2] > 0.4
