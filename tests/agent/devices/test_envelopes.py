"""Paths that reach around an item, names that are keys, qualities, and the presets' formats."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.devices.payloads import parse_json
from plant.formats.times import SECOND
from tests.support.agents import START, Desk, verdict
from tests.support.devices import brief, read

NOW, ISO = START // SECOND, "2026-03-10T00:00:00Z"


def test_the_nearest_find_counts_and_a_dollar_goes_to_the_message():
    keys = "topic = 't/m'\neach = 'devices[].samples'\nmachine_from = 'id'\nunit_from = 'u'\n"
    keys += "monitors.temperature = 'v'\n"
    samples = [{"v": 212}, {"v": 68, "ts": NOW - 1}]
    payload = {"id": "gw", "ts": NOW, "devices": [{"id": "a", "u": "F", "samples": samples}]}
    assert brief(read(keys + "time = 'ts'", payload), "machine", "time") == [
        ("a", None, 100),
        ("a", START - SECOND, 20),
    ]
    assert [event.time for event in read(keys + "time = '$.ts'", payload)] == [START, START]


EACH = "topic = 't/m'\neach = 'devices'\nmachine_from = 'id'\nmonitors.temperature = 't'\n"


def test_an_item_does_not_borrow_from_the_envelope_what_another_item_has_of_its_own():
    keys = EACH + "time = 'ts'\nunit_from = 'u'\nquality = 'q'"
    full = {"id": "a", "t": 60, "ts": NOW, "u": "C", "q": True}
    payload = {"id": "gw", "ts": NOW - 9, "u": "F", "q": False}
    payload["devices"] = [{"t": 20}, {"id": "b", "t": 61}, full]
    expected = ["missing_field", ("b", None, 61), ("a", START, 60)]
    assert brief(read(keys, payload), "machine", "time") == expected


def test_a_device_without_a_name_does_not_take_its_gateways():
    devices = [{"samples": [{"t": 1}]}, {"id": "a", "samples": [{"t": 2}]}]
    events = read(EACH.replace("devices", "devices.samples"), {"id": "gw", "devices": devices})
    assert brief(events, "machine") == ["missing_field", ("a", 2)]


@pytest.mark.parametrize(
    ("key", "found", "expected"),
    [("quality", each, (None, 212)) for each in ("online", 1, None, {"rssi": -60}, 200)]
    + [("quality", each, "bad_quality") for each in ("Bad", False, 0, "24", {"Code": 1 << 31})]
    + [("unit_from", each, (None, 212)) for each in (1, "Line 3", "mm/s", {"id": 1})]
    + [("time", each, (None, 212)) for each in (3600, "12:00", True, [])]
    + [("unit_from", "F", (None, 100)), ("time", ISO, (START, 212))],
)
def test_a_find_outside_the_item_counts_only_if_it_is_of_its_kind(key, found, expected):
    around = read(f"{EACH}{key} = 'k'", {"k": found, "devices": [{"id": "a", "t": 212}]})
    keys = f"within = 'data'\nmonitors.temperature = 't'\n{key} = 'k'"
    inside = read(keys, {"data": {"k": found, "t": 212}})
    assert brief(around, "time") == brief(inside, "time") == [expected]


FIELDS = {"t": 61, "status": False, "opc_quality": "Bad", "TempUnit": "F"}
FIELDS |= dict.fromkeys(("time", "Time", "timestamp", "ts", "received_at", "last_seen"), NOW - 9)


@pytest.mark.parametrize(
    ("preset", "path", "payload"),
    [
        ("telegraf", "t", "m,machine=p t=61,status=1i"),
        ("telegraf", "t", {"fields": {"t": 61, "status": "running"}, "tags": {"machine": "p"}}),
        ("telegraf", "t", {"fields": FIELDS, "status": "down"}),
        ("chirpstack", "t", {"object": FIELDS}),
        ("things_stack", "t", {"uplink_message": {"decoded_payload": FIELDS}}),
        ("thingsboard", "t", {"p": [{"values": FIELDS}]}),
        ("tasmota", "probe.t", {"probe": FIELDS}),
        ("zigbee2mqtt", "probe.t", {"probe": FIELDS}),
    ],
)
def test_a_users_field_is_not_taken_for_one_of_the_gateways_own(preset, path, payload):
    keys = f"preset = '{preset}'\ntopic = 't/{{machine}}'\nmonitors.temperature = '{path}'"
    assert brief(read(keys, payload), "time") == [(None, 61)]


def test_a_presets_paths_reach_the_envelope_of_an_each_of_ones_own():
    keys = "preset = 'chirpstack'\ntopic = 't/{machine}'\neach = 'object.log'\nwithin = '@'\n"
    payload = {"time": ISO, "object": {"time": 3600, "log": [{"t": 61}]}}
    assert brief(read(keys + "monitors.temperature = 't'", payload), "time") == [(START, 61)]


def test_what_stands_beside_a_value_is_found():
    keys = "time = 'ts'\nquality = 'q'\nmonitors = {temperature = 't.v', vibration = 'x.v'}"
    payload = {"t": {"v": 1, "ts": NOW, "q": "good"}, "x": {"v": 2, "q": "bad"}}
    assert brief(read(keys, payload), "time") == [(START, 1), "bad_quality"]


@pytest.mark.parametrize(
    ("keys", "payload"),
    [
        (
            "each = '{machine}'\nmonitors.temperature = 't'",
            {"seq": 7, "a": {"t": 1}, "b": {"t": 2}},
        ),
        ("each = '{machine}'\nmonitors.temperature = 't'", {"a": 1, "b": 2}),
        (
            "each = 'd.{machine}.{monitor}'",
            {"d": {"a": {"temperature": 1}, "b": {"Temperature": 2}}},
        ),
        ("each = '{monitor}.{machine}'", {"temperature": {"a": 1, "b": [{"value": 2}]}}),
    ],
)
def test_keys_may_name_machines_and_monitors(keys, payload):
    events = read(f"topic = 't/m'\ntime = 'ts'\n{keys}", payload | {"ts": NOW})
    assert brief(events, "machine", "time") == [("a", START, 1), ("b", START, 2)]


@pytest.mark.parametrize(
    "other",
    [
        "each = 'nowhere'",
        "each = 'empty'",
        "each = 'abs(@)'",
        "format = 'senml'",
        "format = 'sparkplug'",
    ],
)
def test_a_source_that_cannot_read_a_message_spoils_it_for_no_other(other):
    failing = f"topic = 't/#'\nmachine = 'x'\nmonitors.temperature = 't'\n{other}\n"
    working = "topic = 't/{machine}/#'\nmonitors.temperature = 'w'\n"
    for keys in (f"{failing}[[sources]]\n{working}", f"{working}[[sources]]\n{failing}"):
        assert brief(read(keys, {"w": 61, "empty": []}, "t/m/NDATA/n")) == [61]


@pytest.mark.parametrize(
    ("optional", "flags"), [("[]", {"no_time", "no_quality"}), ("'time'", {"no_quality"})]
)
def test_a_decision_says_that_a_time_or_a_quality_was_not_found(db, optional, flags):
    keys = f"time = 'ts'\nquality = 'q'\noptional = {optional}\nmonitors.temperature = 'v'"
    with Desk(db, f"[[sources]]\ntopic = 't/{{machine}}'\n{keys}") as desk:
        assert desk.send("t/m", {"v": 60, "TimeStamp": NOW}) == ["stored"]
        [decision] = desk.close(1)
    assert set(decision["flags"]) == {"silent:vibration"} | {f"{f}:temperature" for f in flags}
    assert verdict(db).ok


GOOD = ["OK (0x0)", "The operation succeeded. StatusGood (0x0)", "StatusGoodClamped (0x300000)"]
BAD = [
    "There has been a failure in the sensor. StatusBadSensorFailure (0x808C0000)",
    "Good values were too few. StatusUncertainSubNormal (0x40950000)",
    "Bad (0x0)",
    "0x808C0000",
]


@pytest.mark.parametrize(
    ("quality", "good"),
    [(each, True) for each in (*GOOD, 192, "216", "0xC0", "0x00000000", {"Code": 0}, {}, True)]
    + [(each, False) for each in (*BAD, 0, "0", 24, {"Symbol": "BadTimeout"}, None, "stale")],
)
def test_qualities_as_opc_spells_them(quality, good):
    events = read("quality = 'q'\nmonitors.temperature = 'v'", {"v": 1, "q": quality})
    assert brief(events) == [1 if good else "bad_quality"]


@pytest.mark.parametrize(("quality", "result"), [(0, 1), (0.0, 1), ("n", 1), (192, "bad_quality")])
def test_a_devices_own_good_values_replace_the_usual(quality, result):
    keys = "quality = 'q'\ngood = [0, 'N']\nmonitors.temperature = 'v'"
    assert brief(read(keys, {"v": 1, "q": quality})) == [result]


@pytest.mark.parametrize("quality", [*GOOD, *BAD, "grade A"])
def test_the_bare_telegraf_preset_heeds_an_opc_quality_and_no_other(quality):
    keys = "preset = 'telegraf'\nmonitors = {temperature = 't', vibration = 'v'}"
    point = {"tags": {"machine": "m"}, "fields": {"t": 1, "Quality": quality}}
    for payload in (point, {"metrics": [point]}, f'opcua,machine=m t=1,quality="{quality}"'):
        assert brief(read(keys, payload, "telegraf/x")) == ["bad_quality" if quality in BAD else 1]


@given(st.text(st.sampled_from("ab \t\n\x01\x1b°{[nan"), max_size=12))
def test_text_pasted_between_quotes_stays_as_it_was(note):
    assert parse_json(f'{{"note":\t"<{note}>",\n"v": 1}}'.encode(), 32) == {
        "note": f"<{note}>",
        "v": 1,
    }


def test_stray_backslashes_and_half_characters_do_not_lose_a_message():
    payload = rb'{"note": "D:\Work \"x\" \u00b0 \ud83d\ude00 \ud83d \user"}'
    assert parse_json(payload, 32) == {"note": 'D:\\Work "x" ° \U0001f600 \ufffd \\user'}


OPCUA, SENSOR_FAILURE = "preset = 'opcua'\nmonitors.temperature = 'T'", 0x808C0000


@pytest.mark.parametrize(
    ("field", "expected"),
    [
        (61.5, (START, 61.5)),
        ({"Type": 11, "Body": 61.5}, (START, 61.5)),
        ({"UaType": 8, "Value": "61"}, (START, 61)),
        ({"Value": {"Type": 11, "Body": 6}, "Status": 0}, (START, 6)),
        ({"Value": 6, "SourceTimestamp": "2026-03-09T23:59:59.0000000Z"}, (START - SECOND, 6)),
        ({"Value": 6, "SourceTimestamp": "0001-01-01T00:00:00Z"}, (START, 6)),
        ({"Value": 6, "StatusCode": {"Code": 0x300000, "Symbol": "GoodClamped"}}, (START, 6)),
        ({"Value": 6, "Status": 0x40900000}, "bad_quality"),
        ({"StatusCode": {"Symbol": "BadSensorFailure"}}, "bad_quality"),
        ({"Type": 19, "Body": SENSOR_FAILURE}, "bad_quality"),
        ({"Code": SENSOR_FAILURE}, "bad_quality"),
        ({"SourceTimestamp": ISO}, "no_value"),
    ],
)
def test_an_opc_ua_field_is_read_in_each_encoding_and_under_each_header(field, expected):
    data_set = {"DataSetWriterId": 1, "DataSetWriterName": "m", "Timestamp": ISO}
    data_set["Payload"] = {"T": field, "Other": "text"}
    network = {"MessageType": "ua-data", "PublisherId": "p", "Messages": [data_set]}
    for payload in (network, [network], network | {"Messages": data_set}, data_set, [data_set]):
        events = read(OPCUA, payload, "opcua/json/data/p")
        assert (brief(events, "time"), events[0].machine) == ([expected], "m")


@pytest.mark.parametrize(
    ("payload", "expected"),
    [
        ({"T": 61}, [("fan", 61)]),
        ({"Status": SENSOR_FAILURE, "Payload": {"T": 61}}, ["bad_quality"]),
        ({"Status": 1 << 30, "Payload": {"T": 61, "V": {"Status": 1 << 31}}}, [("fan", 61)]),
        ({"MessageType": "ua-keepalive", "DataSetWriterId": 1}, []),
        ({"MessageType": "ua-metadata", "MetaData": {"T": 1}}, []),
        ("61", ["malformed"]),
    ],
)
def test_opc_ua_messages_with_no_header_no_data_or_a_status_of_their_own(payload, expected):
    assert brief(read(OPCUA, payload, "opcua/json/data/p/g/fan"), "machine") == expected


@pytest.mark.parametrize(
    ("pack", "expected"),
    [
        ([{"n": "urn:dev:a:temp", "v": 61}], [("urn:dev:a", None, 61)]),
        ([{"bn": "a/temp", "t": -60, "v": 1}], [("a", START - 60 * SECOND, 1)]),
        (
            [
                {"bn": "a:", "bt": NOW - 0.5, "bu": "K", "bv": 300, "n": "temp", "v": 33.15},
                {"bn": "b:", "n": "temp", "t": -1, "u": "Cel", "v": -240},
                {"n": "label", "vs": "x"},
            ],
            [("a", START - SECOND // 2, 60), ("b", START - 3 * SECOND // 2, 60)],
        ),
        (
            [{"n": "a:temp", "v": 1, "t": "soon"}, {"n": "a:temp", "v": 2}],
            ["bad_time", ("a", None, 2)],
        ),
        ([{"n": "a:temp", "v": 1, "scale_": 10}], ["malformed"]),
        ([{"bver": 99, "n": "a:temp", "v": 1}], ["malformed"]),
    ],
)
def test_senml_records_are_resolved_against_their_base_fields(pack, expected):
    keys = "preset = 'senml'\ntopic = 't/m'\nmonitors.temperature = 'temp'"
    assert brief(read(keys, pack), "machine", "time") == expected


def test_a_time_counted_from_arrival_is_not_counted_again_or_made_fresh(db):
    pack = json.dumps([{"n": "temperature", "t": -1, "v": 61}])
    with Desk(db, "[[sources]]\npreset = 'senml'") as desk:
        desk.now += 5 * SECOND
        assert desk.send("senml/m", pack, packet=1) == ["stored"]
        desk.now += 5 * SECOND
        assert desk.send("senml/m", pack, packet=1, redelivered=True) == ["duplicate"]
        assert desk.send("senml/m", pack, retained=True) == ["retained_unknown_age"]


def test_thingsboard_entries_come_with_and_without_a_time():
    payload = {"Device A": [{"ts": NOW * 1000, "values": {"t": "61"}}, {"t": 62}], "b": {"t": 63}}
    keys = "preset = 'thingsboard'\nmonitors.temperature = 't'"
    assert brief(read(keys, payload, "v1/gateway/telemetry"), "machine", "time", "lacks") == [
        ("Device A", START, (), 61),
        ("Device A", None, (), 62),
        ("b", None, (), 63),
    ]
