import numpy as np

from learning.fit.screening import period_values, screen
from learning.lives import Cutting, cut
from plant.formats.times import DAY
from tests.support.histories import history_of


def screened(tables, names):
    notes = []
    sensors, lives = screen(cut(history_of(tables, names)), "mean", notes)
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
