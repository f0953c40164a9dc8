import pytest

import cbsm
from plant.formats.documents import DocumentError
from plant.modelfile import parse_model
from tests.support.agents import pump, with_monitors
from tests.support.plants import solved

SOUND = {"temperature": 55, "vibration": 1.9}


def limits(policy, name):
    [sensor] = [each for each in policy.model.instruments.sensors if each.name == name]
    return {limit.kind: (pytest.approx(limit.level), limit.sign) for limit in sensor.limits}


def after(policy, *periods):
    belief = None
    for readings in periods:
        belief = cbsm.update_belief(policy, belief, SOUND | readings)
    return cbsm.recommend(policy, belief)


def test_a_jump_past_the_trip_is_believed_at_once_and_named():
    advice = after(pump(), *[{}] * 10, {"vibration": 15})
    assert advice.action == "replace"
    assert advice.belief["failing"] >= 0.95
    assert advice.reason.startswith("Its vibration has passed the trip limit of 11 mm/s")


def test_sound_readings_undo_a_false_trip():
    assert after(pump(), {}, {"vibration": 15}, {}, {}).belief["healthy"] > 0.9


@pytest.mark.parametrize(
    ("readings", "trips"),
    [([2, 15, 2, 2], False), ([15, 15, 2, 15], False), ([2] * 999 + [11, 15, 12] + [2], True)],
)
def test_a_trip_takes_three_readings_in_a_row(readings, trips):
    assert ("trip" in after(pump(), {"vibration": readings}).reason) == trips


def test_keep_is_never_advised_past_a_trip_even_where_it_earns_most():
    document = pump().model.document()
    for name in ("regular", "overhaul", "replace"):
        document["actions"][name]["cost"] = 1e9 + len(name)
    policy = cbsm.solve(parse_model(document))
    advice = after(policy, {"vibration": 15})
    assert max(advice.values, key=advice.values.get) == "keep"
    assert advice.action != "keep"
    assert advice.reason.endswith("is the best of the other actions.")


def test_the_direction_follows_the_limits_then_the_word_then_the_likelihood():
    falling = solved("failing")
    assert limits(with_monitors(falling, pressure={"alarm": 3}), "pressure") == {"alarm": (3, -1)}
    rising = with_monitors(falling, pressure={"alarm": 8, "trip": 9})
    assert limits(rising, "pressure") == {"alarm": (8, 1), "trip": (9, 1)}
    oil = with_monitors(pump(), oil={"trip": 1.5, "falls": True})
    assert limits(oil, "oil") == {"trip": (1.5, -1)}
    assert "oil has passed" in after(oil, {"oil": 1.2}).reason
    assert after(oil, {"oil": 3}).action == "keep"


def test_without_limits_a_sensor_has_one_far_beyond_its_thresholds():
    assert limits(pump(False), "vibration") == {"extreme": (7.1 + 7.1 - 2.8, 1)}
    assert limits(solved("failing"), "pressure") == {"extreme": (2, -1)}
    assert [limits(solved("failing"), name)["extreme"][1] for name in "ab"] == [1, -1]


@pytest.mark.parametrize(
    ("monitors", "fault"),
    [
        ({"pressure": {"alarm": 3, "trip": 3}}, "pressure.trip: must lie above the alarm, 3"),
        ({"pressure": {"alarm": 3, "trip": 4, "falls": True}}, "must lie below the alarm"),
        ({"pressure": {"alarm": "3 bar"}}, "pressure.alarm: should be a number"),
        ({"health": {"trip": 3}}, "health.trip: belongs to a sensor"),
        ({"oil": {"unit": "bar"}}, "oil.thresholds: is missing"),
    ],
)
def test_a_slip_in_the_limits_is_named(monitors, fault):
    with pytest.raises(DocumentError, match=fault):
        with_monitors(solved("failing"), **monitors)
