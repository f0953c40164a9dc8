"""Two devices under one name, and one probe in another's place."""

import pytest

from plant.formats.times import format_time
from tests.support.agents import Desk, day, verdict
from tests.support.devices import brief, read

KEPWARE = "[[sources]]\npreset = 'kepware'\nmonitors.temperature = 'Temp'\n"
TASMOTA = "[[sources]]\npreset = 'tasmota'\n"
BEARING, ROOM = {"Id": "0A", "Temperature": 82}, {"Id": "0B", "Temperature": 21}


def doubts(decisions):
    return [[flag for flag in d["flags"] if "origin" in flag or "probe" in flag] for d in decisions]


def tags(desk, at, *devices):
    desk.now = day(at)
    values = [
        {"id": f"{device}.Temp", "v": 60 + index, "q": True, "t": day(at) // 1000}
        for index, device in enumerate(devices)
    ]
    return desk.send("iotgateway", {"values": values})


def probes(desk, at, **found):
    desk.now = day(at)
    return desk.send("tele/m/SENSOR", {"Time": format_time(day(at)), "TempUnit": "C"} | found)


def test_two_devices_of_one_name_are_flagged_and_named_in_the_reason(db):
    with Desk(db, KEPWARE) as desk:
        for at in (0.1, 0.2):
            assert tags(desk, at, "Line1.Pump", "Line2.Pump") == ["stored"] * 2
        [decision] = desk.close(1)
    assert "shared_origin:temperature" in decision["flags"]
    assert "Its temperature mixes the readings of several devices." in decision["reason"]
    assert verdict(db).ok


@pytest.mark.parametrize(
    ("keys", "machines"),
    [
        ("names = {'Line2.Pump' = 'Pump-2'}", {"Pump", "Pump-2"}),
        ("tag = '{machine}.{machine}.{monitor}'", {"Line1-Pump", "Line2-Pump"}),
        ("origin = false", {"Pump"}),
    ],
)
def test_the_config_parts_them_or_says_that_they_are_one(db, keys, machines):
    with Desk(db, KEPWARE) as desk:
        tags(desk, 0.1, "Line1.Pump", "Line2.Pump", "Line1.Pump")
        desk.close(1)
    with Desk(db, KEPWARE + keys, now=day(1.1)) as desk:
        tags(desk, 1.1, "Line1.Pump", "Line2.Pump")
        decisions = [d for d in desk.close(2) if d["readings"]]
    assert {d["machine"] for d in decisions} == machines
    assert not any(doubts(decisions))


def test_a_change_is_flagged_over_a_restart_until_the_crew_reports(db):
    with Desk(db, TASMOTA) as desk:
        probes(desk, 0.1, DS18B20=BEARING)
        decisions = desk.close(1)
    with Desk(db, TASMOTA, now=day(1.1)) as desk:
        for period in (1, 2, 3):
            if period == 3:
                desk.report(3.05, "normal")
            assert probes(desk, period + 0.1, DS18B20=ROOM) == ["stored"]
            decisions += desk.close(period + 1)
    assert doubts(decisions) == [[], ["new_origin:temperature"], ["new_origin:temperature"], []]
    assert verdict(db).ok


@pytest.mark.parametrize("room", [{"DS18B20": ROOM}, {"AM2301": {"Temperature": 21}}])
def test_the_rooms_probe_never_takes_over_from_the_bearings(db, room):
    both = {"DS18B20-1": BEARING} | room
    with Desk(db, TASMOTA) as desk:
        probes(desk, 0.1, **both)
        desk.close(1)
    with Desk(db, TASMOTA, now=day(1.1)) as desk:
        desk.report(1.05, "regular")
        assert probes(desk, 1.1, **room) == ["other_probe"]
        assert probes(desk, 1.2, **both) == ["stored"]
        [decision] = desk.close(2)
    assert doubts([decision]) == [["left_out:other_probe"]]
    assert decision["readings"]["temperature"]["value"] == 82


def test_a_probe_that_is_added_ahead_of_the_bearings_does_not_take_over(db):
    with Desk(db, TASMOTA) as desk:
        probes(desk, 0.1, DS18B20=BEARING)
        assert probes(desk, 0.2, **{"DS18B20-1": ROOM, "DS18B20-2": BEARING}) == ["other_probe"]


def test_a_probe_may_be_picked_by_its_id():
    keys = """preset = 'tasmota'\nmonitors.temperature = "* | [?Id == '0A'].Temperature | [0]" """
    assert brief(read(keys, {"TempUnit": "C", "a": ROOM, "b": BEARING}, "tele/m/SENSOR")) == [82]


@pytest.mark.parametrize(
    ("keys", "topic", "origin"),
    [
        ("topic = 'site/+/{machine}/+'", "site/l1/m/x", "site/l1/m"),
        ("topic = 'site/{machine}/+'", "site/m/x", None),
        ("topic = 'site/{machine}'\norigin = 'serial'", "site/m", "17"),
    ],
)
def test_an_origin_is_what_qualifies_the_name_or_what_its_path_finds(keys, topic, origin):
    [reading] = read(f"{keys}\nmonitors.temperature = 't'", {"t": 1, "serial": 17}, topic)
    assert (reading.origin and reading.origin.name) == origin
