from dataclasses import replace

import numpy as np
import pytest

from cbsm.features.backtest.rules import AgeRule, best_age, best_limits
from cbsm.features.backtest.tariff import NEVER, Tariff, expected_lives
from learning.lives import Cutting, cut
from plant.monitors import Sensor
from tests.support.histories import failed_fans, history_of


def test_a_life_fails_unless_it_is_replaced_before_its_last_period():
    failed = cut(history_of([np.ones((10, 1))], "x"), cutting=Cutting(ends="failure")).lives[0]
    lives = [failed] * 3 + [
        replace(failed, ending=ending) for ending in ("replace", "open", "open")
    ]
    tariff = Tariff(lives, 1, 10)
    cost, periods = tariff.settle(np.array([9, 10, NEVER, NEVER, NEVER, 4]))
    assert (cost.tolist()[:5], periods.tolist()) == ([1, 10, 10, 1, 0], [9, 10, 10, 10, 10, 10])
    assert tariff.rate(tariff.foresight()) == 4 / 57


def lasting(*lengths, ending="failure"):
    lives = cut(history_of([np.ones((n, 1)) for n in lengths], "x")).lives
    return [replace(life, ending=ending) for life in lives]


def test_the_remaining_life_of_an_unfinished_one_is_that_of_those_that_outlasted_it():
    mean, remaining = expected_lives(np.array([10, 20, 30, 15]), np.array([1, 1, 1, 0], bool))
    assert (mean, remaining[-1]) == pytest.approx(((10 + 20 + 30 + 25) / 4, 25 - 15))


def test_replacing_an_unfinished_life_costs_the_share_of_a_life_that_it_wastes():
    tariff = Tariff([*lasting(100, 100, 100), *lasting(95, ending="open")], 2, 10)
    cost, periods = tariff.settle(np.array([[99, 99, 99, 90], [99, 99, 99, 40]]))
    assert cost[:, -1] == pytest.approx([2 * 0.1, 2 * 0.6])
    assert periods[:, -1].tolist() == [95, 95]


def test_a_short_window_credits_the_new_machines_days_but_not_to_a_rule_that_replaces_all():
    lives = [*lasting(20, 30), *lasting(*[40] * 198, ending="open")]
    tariff, stops = Tariff(lives, 1, 10), np.full(200, NEVER)
    never = tariff.settle(stops)
    stops[-10:] = 2
    cost, periods = tariff.settle(stops)
    assert (cost.sum(), periods.sum()) == (pytest.approx(never[0].sum() + 10), never[1].sum())
    assert tariff.rate(np.full(200, 2)) == pytest.approx(1 / 2, rel=0.01)


@pytest.mark.parametrize("failure", [1.01, 3, 10])
def test_the_best_age_is_the_best_of_all_ages(failure):
    lives = failed_fans(25).lives
    tariff = Tariff(lives, 1, failure)
    rates = [
        tariff.rate(np.array([AgeRule(age).stop(life) for life in lives])) for age in range(1, 300)
    ]
    rule = best_age(lives, tariff)
    assert tariff.rate(np.array([rule.stop(life) for life in lives])) == min(rates)


def test_the_threshold_finds_the_sensor_that_falls_and_keeps_a_margin():
    random = np.random.default_rng(0)
    tables = [
        np.column_stack([random.normal(0, 1, days), np.linspace(10, random.normal(3, 0.3), days)])
        for days in random.integers(50, 150, 20)
    ]
    lives = cut(history_of(tables, "ab"), cutting=Cutting(ends="failure")).lives
    sensors = {0: Sensor("a", "", "mean"), 1: Sensor("b", "", "mean")}
    for rule in best_limits(lives, Tariff(lives, 1, 10), sensors):
        assert (rule.sensor.name, rule.sign) == ("b", -1)
        assert max(table[-2, 1] for table in tables) < rule.limit < 5
        assert all(0.7 * len(life) < rule.stop(life) < len(life) for life in lives)


def test_the_cautious_limit_keeps_more_margin_the_fewer_the_lives_and_the_dearer_a_failure():
    def limit(copies, failure):
        tables = [np.linspace(1, peak, 100)[:, None] for peak in [9, 10, 11] * copies]
        lives = cut(history_of(tables, "a"), cutting=Cutting(ends="failure")).lives
        rule = best_limits(lives, Tariff(lives, 1, failure), {0: Sensor("a", "", "mean")})[1]
        return rule.stop(lives[0])

    assert limit(1, 100) < limit(1, 10) < limit(20, 10) < 99
