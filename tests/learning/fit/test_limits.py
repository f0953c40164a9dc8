import numpy as np
import pytest

from cbsm.features.fit.options import HistoryOptions
from learning.fit.limits import learnt_limits
from learning.lives import Life
from plant.modelfile import read_model
from plant.monitors import Sensor
from tests.support.needs import ROOT, shared

SENSOR = Sensor("x", "", "mean")


def life(values, each=1):
    when = np.arange(len(values)) // each
    stopped = np.zeros(when[-1] + 1, dtype=bool)
    return Life(
        "m", np.array(values, dtype=float)[:, None], when, stopped, {}, {}, "new", "failure"
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_the_alarm_clears_sound_readings_and_the_trip_is_where_machines_fail(sign):
    lives = [life(sign * np.array([2, 3, 2, 2, 2, 2, 2, 4, 6, end])) for end in (10, 12, 30)]
    assert learnt_limits(lives, 0, SENSOR, sign) == {"alarm": sign * 3.5, "trip": sign * 12}


def test_a_spike_among_many_readings_sets_no_limit():
    values = [2] * 10 + [50] + [2] * 84 + [12] * 5
    assert learnt_limits([life(values, each=10)], 0, SENSOR, 1) == {"alarm": 2.5, "trip": 12}


def test_the_example_bearings_limits_are_those_of_the_other_lives():
    options = HistoryOptions(time="snapshot", time_unit="10s", period="1min", ends="failure")
    lives = options.lives([shared("history", "femto_features_10s.csv")])
    others = [each for each in lives.lives if each.machine != "Bearing2_2"]
    stated = read_model(ROOT / "examples" / "bearing.toml").file.monitors["vibration"]
    learnt = learnt_limits(others, lives.sensors.index("rms_h"), SENSOR, 1)
    assert learnt == {"alarm": stated.alarm, "trip": stated.trip}
