"""Alerts, through the ledger. A period is one day, and a minute is 1 / 1440."""

import pytest

from plant.formats.times import HOUR, format_time
from tests.support.agents import Desk, day, from_datasheet, logged, pump, verdict, with_monitors

DAILY = "agent.period = '1d'\n"
MINUTE = 1 / 1440


def desk_for(db, policy=None, config="", **options):
    return Desk(db, DAILY + config, {None: policy or pump()}, **options)


def shake(desk, *values, start=0.1, step=MINUTE):
    for index, value in enumerate(values):
        desk.read(start + index * step, vibration=value)


@pytest.mark.parametrize(
    ("values", "alerts"),
    [
        ([15, 2, 2], []),
        ([2, 5, 2, 5, 5, 2], []),
        ([2, 5, 5, 5], ["+alarm"]),
        ([5, 12, 12, 12], ["+alarm", "+trip"]),
        ([5, 5, 5, *[4.4, 4.4, 4.4, 4.6, 4.6, 4.6] * 5], ["+alarm"]),
        ([5, 5, 5, 3, 3, 5, 3, 3], ["+alarm"]),
        ([5, 5, 5, 3, 3, 3, 5, 5, 5], ["+alarm", "-alarm", "+alarm"]),
    ],
)
def test_three_in_a_row_raise_an_alert_and_the_dead_band_keeps_it_from_chattering(
    db, values, alerts
):
    with desk_for(db) as desk:
        shake(desk, *values)
        desk.close(1)
        assert desk.alerts() == [f"{alert}:vibration" for alert in alerts]
    assert verdict(db).ok


def test_the_run_and_the_dead_band_can_be_set(db):
    policy = with_monitors(pump(), vibration={"in_a_row": 1, "dead_band": 0.1})
    with desk_for(db, policy) as desk:
        shake(desk, 2, 5, 4.45, 4.3)
        assert desk.alerts() == ["+alarm:vibration", "-alarm:vibration"]


def test_one_reading_is_enough_from_a_sensor_that_reports_once_a_period(db):
    with desk_for(db) as desk:
        shake(desk, 2, 5, 2, step=1)
        assert desk.alerts() == ["+alarm:vibration", "-alarm:vibration"]


def test_a_lone_first_reading_counts_when_its_period_closes(db):
    with desk_for(db) as desk:
        shake(desk, 15)
        assert desk.alerts() == []
        assert desk.close(1)[0]["action"] != "keep"
        assert desk.alerts() == ["+alarm:vibration", "+trip:vibration"]


def test_a_spike_that_falls_alone_into_a_period_is_still_a_spike(db):
    with desk_for(db) as desk:
        shake(desk, 2, 2, 15, start=1 - 1.5 * MINUTE)
        assert [d["flags"] for d in desk.close(2)] == [["silent:temperature"]] * 2
        assert desk.alerts() == []


def test_a_run_and_an_alert_outlive_restarts(db):
    for index, value in enumerate([12, 12, 12, 12, 2, 2, 2]):
        with desk_for(db) as desk:
            shake(desk, value, start=0.1 + index * MINUTE)
            assert len(desk.alerts()) == (0, 0, 2, 2, 2, 2, 4)[index]
    raised, _, cleared, _ = logged(db, "alerts")
    assert (raised["value"], raised["limit"]) == (12, 4.5)
    assert raised["raised"] == format_time(day(0.1 + 2 * MINUTE))
    assert (cleared["id"], cleared["cleared"]) == (raised["id"], format_time(day(0.1 + 6 * MINUTE)))
    assert verdict(db).ok


def test_a_trip_in_a_calm_period_ends_it_in_neither_keep_nor_health(db):
    with desk_for(db) as desk:
        shake(desk, *[1.9] * 200, 15, 15, 15, *[1.9] * 20)
        [decision] = desk.close(1)
    assert decision["readings"]["vibration"]["level"] == 0
    assert (decision["action"], "trip:vibration" in decision["flags"]) == ("replace", True)
    assert decision["conditions"]["healthy"] <= 0.05
    assert verdict(db).ok


@pytest.mark.parametrize(("worked", "trips"), [(0.05, True), (0.5, False)])
def test_a_trip_counts_unless_work_followed_it(db, worked, trips):
    with desk_for(db) as desk:
        shake(desk, 15, 15, 15)
        desk.report(worked, "replace")
        [decision] = desk.close(1)
    assert (decision["action"] != "keep") == trips
    assert decision["left_out"] == {"work": 3}
    assert verdict(db).ok


def test_a_model_without_limits_is_alerted_to_readings_far_beyond_it(db):
    with desk_for(db, pump(limits=False)) as desk:
        shake(desk, 9, 9, 9, 15, 15, 15)
        assert desk.alerts() == ["+extreme:vibration"]
        assert "far beyond anything that the model knows" in desk.close(1)[0]["reason"]


def test_a_dead_sensor_and_a_silent_machine_are_told_apart_long_before_the_period_ends(db):
    with desk_for(db) as desk:
        for minute in range(60):
            both = {"temperature": 55} if minute < 20 else {}
            desk.read(minute * MINUTE, vibration=2, **both)
            desk.wait(minute * MINUTE)
        assert desk.alerts() == ["+dead_sensor:temperature"]
        desk.wait(68 * MINUTE)
        assert len(desk.alerts()) == 1
        desk.wait(70 * MINUTE)
        assert desk.alerts()[1:] == ["+silent:None"]
        desk.read(80 * MINUTE, vibration=2, temperature=55)
        assert desk.alerts()[2:] == ["-silent:None", "-dead_sensor:temperature"]
    assert verdict(db).ok


def test_a_slow_sensor_is_not_dead_and_a_stopped_machine_is_not_silent(db):
    with desk_for(db) as desk:
        for hour in range(200):
            desk.read(hour / 24, temperature=55, **({} if hour % 24 else {"vibration": 2}))
            desk.wait(hour / 24)
        desk.read(200 / 24, running=False)
        desk.wait(30)
        assert desk.alerts() == []


def test_a_falling_limit_rests_while_the_machine_stands(db):
    with desk_for(db, with_monitors(pump(), oil={"alarm": 2, "trip": 1})) as desk:
        desk.read(0.1, running=False)
        for minute in range(1, 6):
            desk.read(0.1 + minute * MINUTE, oil=0)
        assert (desk.close(1)[0]["action"], desk.alerts()) == ("keep", [])


def test_a_stuck_sensor_is_alerted_until_it_moves(db):
    with desk_for(db, config="agent.stuck_after = 2") as desk:
        shake(desk, 2, 2, step=1)
        desk.close(2)
        shake(desk, 2.1, start=2.1)
        assert desk.alerts() == ["+stuck:vibration", "-stuck:vibration"]


@pytest.mark.parametrize("dated", [1.9, 2])
def test_a_late_reading_clears_a_stuck_alert_when_it_arrives(db, dated):
    with desk_for(db, config="agent.stuck_after = 2") as desk:
        shake(desk, 2, 2, step=1)
        desk.close(2)
        desk.now = day(2.25)
        shake(desk, 2.1, start=dated)
    times = [(alert["raised"], alert["cleared"]) for alert in logged(db, "alerts")]
    assert times == [(format_time(day(2)), None), (format_time(day(2)), format_time(day(2.25)))]


def test_a_correction_brings_no_cleared_stuck_alert_back(db):
    with desk_for(db, config="agent.stuck_after = 2") as desk:
        shake(desk, 2, 2, step=1)
        desk.close(2)
        shake(desk, 2.1, 2, start=2.1)
        assert desk.report(1.5, "keep") == ["corrected"]
        assert desk.alerts() == ["+stuck:vibration", "-stuck:vibration"]


def send_off_by(desk, offset, minutes, value=2, speed=1):
    for minute in minutes:
        desk.now = day(0.5 + minute * MINUTE / speed)
        time = format_time(day(0.5 + minute * MINUTE) + offset)
        desk.send("cbsm/m/readings/vibration", {"value": value, "time": time})


@pytest.mark.parametrize(("hours", "way"), [(-1, "60 minutes behind"), (3, "3 hours ahead")])
def test_a_clock_that_is_steadily_off_is_named_until_it_is_set(db, hours, way):
    with desk_for(db) as desk:
        send_off_by(desk, hours * HOUR, range(5))
        send_off_by(desk, 0, [5])
        assert desk.alerts() == ["+clock:vibration", "-clock:vibration"]
        assert "clock:vibration" in desk.close(1)[0]["flags"]
    alert = logged(db, "alerts")[0]
    assert (alert["value"], way in alert["reason"]) == (hours * 3600, True)


def test_a_backlog_is_not_taken_for_a_wrong_clock(db):
    with desk_for(db) as desk:
        send_off_by(desk, -5 * HOUR, range(300), speed=60)
        assert desk.alerts() == []


def test_a_trip_counts_even_if_its_readings_are_refused_for_their_time(db):
    with desk_for(db) as desk:
        send_off_by(desk, 3 * HOUR, range(3), value=15)
        [decision] = desk.close(1)
        assert "+trip:vibration" in desk.alerts()
    assert (decision["action"], decision["left_out"]) == ("replace", {"implausible_time": 3})
    assert verdict(db).ok


def test_a_held_value_passes_a_limit_by_standing(db):
    with desk_for(db, config="monitors.vibration.hold = '1d'") as desk:
        shake(desk, 2, 15, 2, 5, step=MINUTE / 10)
        desk.wait(0.1 + MINUTE)
        assert desk.alerts() == []
        desk.wait(0.1 + 2 * MINUTE)
        assert desk.alerts() == ["+alarm:vibration"]
        assert desk.close(1)[0]["flags"] == ["silent:temperature", "alarm:vibration"]


@pytest.mark.parametrize("then", [{}, {"oil": 1.1}])
def test_a_trip_stands_through_silence_and_its_dead_band_until_work_or_sound_readings(db, then):
    with desk_for(db, with_monitors(pump(), oil={"alarm": 2, "trip": 1})) as desk:
        for period in range(5):
            desk.read(
                period + 0.5, vibration=1.9 + period / 9, **(then if period else {"oil": 0.8})
            )
        desk.report(2.9, "regular")
        assert "keep" not in [decision["action"] for decision in desk.close(5)]
        desk.report(5.1, "overhaul")
        desk.read(6.5, vibration=1.9)
        after = desk.close(7)
        assert [flag for each in after for flag in each["flags"] if "trip" in flag] == []
        assert after[-1]["action"] == "keep"
    assert verdict(db).ok


def test_a_sensor_that_falls_to_zero_after_a_trip_has_not_recovered(db):
    with desk_for(db, from_datasheet()) as desk:
        shake(desk, 2, 15, 0, 0, 0, step=1)
        *_, last = desk.close(5)
    assert last["action"] != "keep"
    assert "trip:vibration" in last["flags"]


def test_excursions_that_keep_dipping_back_pass_the_limit_by_their_mean(db):
    with desk_for(db) as desk:
        shake(desk, *[17, 17, 1.9] * 5)
        assert "trip:vibration" in desk.close(1)[0]["flags"]
        assert "+trip:vibration" in desk.alerts()


def test_a_daily_sensor_that_jitters_trips_the_advice_as_it_does_the_alert(db):
    with desk_for(db) as desk:
        for at, value in ((0.003, 2), (1.002, 2), (1.998, 15)):
            desk.read(at, vibration=value)
        assert "+trip:vibration" in desk.alerts()
        assert "trip:vibration" in desk.close(2)[-1]["flags"]


def test_one_spike_after_an_outage_is_still_a_spike(db):
    with desk_for(db) as desk:
        shake(desk, 2, 2, 2, 2)
        shake(desk, 15, start=1.99)
        desk.close(2)
        assert desk.alerts() == []


def test_one_reading_dated_ahead_blinds_no_watch(db):
    with desk_for(db, now=day(0.5)) as desk:
        desk.send(
            "cbsm/m/readings/vibration", {"value": 2, "time": format_time(day(0.5 + 9 * MINUTE))}
        )
        shake(desk, 15, 15, 15, start=0.5, step=MINUTE / 60)
        assert "+trip:vibration" in desk.alerts()


def test_a_trip_from_long_ago_does_not_outweigh_todays_sound_readings(db):
    with desk_for(db) as desk:
        shake(desk, 15, 15, 15, start=-300)
        shake(desk, 2, 2, 2)
        assert desk.close(1)[-1]["action"] == "keep"


def test_a_reading_in_the_dead_band_does_not_bring_back_an_alert_that_a_stop_cleared(db):
    alarm = pump().model.instruments.sensors[0].limits[0]
    with Desk(db, policies={None: pump()}) as desk:
        for number, value in enumerate([alarm.level + 1] * 3 + [20] * 3 + [alarm.level - 0.1] * 2):
            desk.read(number + 0.5, running=value > 20, temperature=value)
            desk.close(number + 1)
        assert [a for a in desk.alerts() if "alarm" in a] == [
            "+alarm:temperature",
            "-alarm:temperature",
        ]
