from dataclasses import replace

import numpy as np
import pytest

from learning.fit.screening import answer_columns, period_values, screen
from learning.lives import Cutting, cut
from learning.notes import summed_up
from plant.formats.times import DAY
from tests.support.histories import fan_life, history_of


def screened(tables, names, failing=0):
    """The first so many machines fail at their last row."""
    notes, lives = [], cut(history_of(tables, names))
    ended = [replace(x, ending="failure") if n < failing else x for n, x in enumerate(lives.lives)]
    sensors, lives = screen(replace(lives, lives=tuple(ended)), "mean", notes)
    return {sensor.name: sensor for sensor in sensors.values()}, lives, " | ".join(notes)


def noise(seed, mean=50):
    return np.random.default_rng(seed).normal(mean, 1, (200, 1))


def test_constants_clocks_and_countdowns_are_no_sensors():
    days = np.arange(200.0)[:, None]
    table = np.hstack([noise(0), 0 * days + 7, 24 * days, np.minimum(200 - days, 125)])
    sensors, _, notes = screened([table], ["x", "fixed", "hours", "rul"])
    assert list(sensors) == ["x"]
    assert notes == "left out fixed: constant | left out hours, rul: a clock or a counter"


def test_fault_codes_and_wild_values_get_a_valid_range_that_spares_a_true_rise():
    values = noise(0)
    values[20:40], values[50], values[-1] = -9999, 3e7, 120
    sensors, lives, notes = screened([values], ["x"])
    assert "x: dropped 21 implausible value(s)" in notes
    kept = period_values(lives[0], 0, sensors["x"])
    assert np.flatnonzero(np.isnan(kept)).tolist() == [*range(20, 40), 50]


def test_a_fault_code_among_ordinary_values_is_a_reading():
    values = noise(0, mean=999).round()
    assert screened([values], ["x"])[0]["x"].believed([999]) == [999]


def test_a_sensor_that_is_far_off_on_one_machine_is_dropped_there():
    _, lives, notes = screened([*map(noise, range(7)), noise(7, mean=262)], ["x"])
    assert notes == "x: dropped for m7, where it reads an implausible 262"
    assert [np.isnan(life.readings).all() for life in lives] == [False] * 7 + [True]


def test_a_periods_value_is_the_agents_aggregate():
    lives = cut(history_of([noise(0)], ["x"]), cutting=Cutting(period=7 * DAY))
    sensors, (life,) = screen(lives, "rms", [])
    expected = [sensors[0].reduce(period.readings["x"]) for period in life.periods({"x": 0})]
    assert period_values(life, 0, sensors[0]).tolist() == expected


@pytest.mark.parametrize("code", [-127, -273.15, 3276.7, 65535])
@pytest.mark.parametrize("rows", [slice(50, 51), slice(100, 200)])
def test_a_dead_probes_code_is_dropped_even_just_before_a_failure(code, rows):
    values = noise(0).round(1)
    values[rows] = code
    sensors, _, notes = screened([values, noise(1)], ["x"], failing=2)
    assert f"x: dropped {rows.stop - rows.start} implausible" in notes
    assert sensors["x"].believed([code, 20, 95]) == [20, 95]


@pytest.mark.parametrize("mean", [-5, 50, 400])
def test_in_service_codes_are_not_believed_and_a_far_warning_is(mean):
    sensor = screened([noise(0, mean)], ["x"])[0]["x"]
    assert sensor.believed([-127, 999, -9999, -20, 50_000, 3e38]) == [-20, 50_000]


def test_the_last_reading_before_a_failure_is_kept_however_far_out():
    tables = [noise(seed, mean=3) / 10 + 3 for seed in range(6)]
    tables[0][-2] = tables[1][30] = 141
    tables[2][60] = 9000
    sensors, _, notes = screened(tables, ["kurtosis"], failing=6)
    assert sensors["kurtosis"].believed([141, 9000]) == [141]
    assert "dropped 1 implausible" in notes


@pytest.mark.parametrize("usual", [0, 2])
def test_the_error_counts_of_failing_machines_are_kept(usual):
    random = np.random.default_rng(0)
    tables = [
        random.poisson(usual) + random.poisson(usual / 50, (40, 1)).cumsum(0) for _ in range(300)
    ]
    tables[:8] = [500 * n + random.poisson(9, (40, 1)).cumsum(0) for n in range(1, 9)]
    sensors, lives, notes = screened([t.astype(float) for t in tables], ["errors"], failing=6)
    assert (notes, sensors["errors"].believed([4400])) == ("", [4400])
    assert not any(np.isnan(life.readings).any() for life in lives)


LEAKS = {
    "percent left": lambda left, whole: 100 * left / whole,
    "whole percent used": lambda left, whole: np.round(100 - 100 * left / (whole - 1)),
    "root of the share": lambda left, whole: np.sqrt(left / whole).round(3),
    "capped hours left": lambda left, whole: np.minimum(24 * left, 700),
    "logarithm": lambda left, whole: np.log1p(left).round(2),
    "last stage": lambda left, whole: 1.0 * (left < 15),
    "failed": lambda left, whole: 1.0 * (left == 0),
    "length of life": lambda left, whole: 0 * left + whole,
}


@pytest.mark.parametrize("name", LEAKS)
def test_a_column_that_gives_the_answer_away_is_named_and_left_out(name):
    lives = [fan_life(np.random.default_rng(seed)) for seed in range(8)]
    tables = [np.c_[x, LEAKS[name](np.arange(len(x))[::-1], len(x))] for x in lives]
    sensors, _, notes = screened(tables, ["a", "b", "c", name], failing=8)
    assert list(sensors) == ["a", "b", "c"]
    assert notes.startswith(f"left out {name}: worked out from the date of failure")


def test_a_precise_sensor_of_wear_and_a_duty_that_lives_share_are_kept():
    random = np.random.default_rng(0)
    tables = [
        np.c_[np.linspace(20, 3, days) + random.normal(0, 0.1, days), np.full(days, days // 70)]
        for days in random.integers(50, 150, 12)
    ]
    assert list(screened(tables, ["pad", "duty"], failing=12)[0]) == ["pad", "duty"]


def test_notes_that_differ_only_in_names_and_figures_stand_once():
    notes = [f"s{n}: dropped {n + 5} implausible value(s), such as {n}e9" for n in range(3000)]
    assert summed_up([*notes, "left out a: constant", "left out a: constant"]) == (
        f"{notes[0]} (and 2,999 more like it)",
        "left out a: constant",
    )


@pytest.mark.parametrize("stoppages", [False, True])
def test_a_share_of_life_is_caught_in_lives_that_were_met_late_or_that_stood_still(stoppages):
    random, lives = np.random.default_rng(0), []
    for whole in (fan_life(random) for _ in range(10)):
        table = np.c_[whole[:, :1], np.linspace(100, 0, len(whole)).round(2)]
        table = table[random.integers(len(table) // 3) :]
        [life] = cut(history_of([table], "ab"), cutting=Cutting(ends="failure")).lives
        when = life.when + 2 * (life.when // 5) * stoppages
        lives.append(replace(life, when=when, stopped=~np.isin(np.arange(when[-1] + 1), when)))
    assert answer_columns(replace(cut(history_of([table], "ab")), lives=tuple(lives))) == [1]
