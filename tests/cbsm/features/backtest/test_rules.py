from dataclasses import replace

import numpy as np
import pytest

from cbsm.features.backtest.rules import NEVER, AgeRule, Tariff, best_age, best_threshold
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
    assert (cost.tolist(), periods.tolist()) == ([1, 10, 10, 1, 0, 1], [9, 10, 10, 10, 10, 4])
    assert tariff.rate(tariff.foresight()) == 4 / 57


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
    rule = best_threshold(lives, Tariff(lives, 1, 10), sensors)
    assert (rule.sensor.name, rule.sign) == ("b", -1)
    assert max(table[-2, 1] for table in tables) < rule.limit < 5
    assert all(0.7 * len(life) < rule.stop(life) < len(life) for life in lives)
