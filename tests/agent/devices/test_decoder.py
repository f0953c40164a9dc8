import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.devices.decoder import Decoder
from agent.devices.vocabulary import Vocabulary
from agent.events import Message, Reading, Report, SetAside
from plant.formats.times import HOUR, SECOND, parse_time
from tests.support.agents import START, config_of
from tests.support.cases import load_case
from tests.support.needs import ROOT

VOCABULARY = Vocabulary(load_case())
TEMPERATURE = "cbsm/m/readings/temperature"


def decode(payload, topic=TEMPERATURE, config="", now=START, retained=False):
    text = json.dumps(payload) if isinstance(payload, dict | list) else payload
    data = text.encode() if isinstance(text, str) else text
    decoder = Decoder(config_of(config), lambda machine: VOCABULARY)
    return decoder.decode(Message(topic, data, now, retained))


def brief(events):
    return [event.reason if isinstance(event, SetAside) else event.value for event in events]


@pytest.mark.parametrize(
    "payload",
    [
        "70",
        " 70.0\r\n",
        "+70.",
        "7e1",
        "70,0",
        '"70"',
        "70 °C",
        "158F",
        "\ufeff70",
        "70".encode("utf-16"),
        b"70\0\0",
        {"value": 70, "unit": None, "time": None, "extra": [1]},
        {"Value": 70, "UNIT": "degC"},
        {"value": 158, "unit": "°F"},
        {"value": 343.15, "unit": "K"},
        {"value": "70", "unit": "Celsius"},
    ],
)
def test_a_reading_on_a_threshold_is_exact_however_it_is_written(payload):
    assert decode(payload) == [Reading("m", "temperature", 70.0, None)]


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        ("", "empty"),
        ("  ", "empty"),
        ("hot", "not_a_number"),
        ("true", "not_a_number"),
        ("1,234", "not_a_number"),
        ("1_000", "not_a_number"),
        ({"value": {"a": 1}}, "not_a_number"),
        ("null", "no_value"),
        ("unavailable", "no_value"),
        ("NaN", "not_finite"),
        ("-Infinity", "not_finite"),
        ("1e999", "not_finite"),
        ('{"value": 1e999}', "not_finite"),
        ("1e300", "out_of_range"),
        ('{"value": 7', "malformed"),
        ({"temp": 70}, "missing_field"),
        ([], "empty"),
        ({"value": 70, "unit": "mm/s"}, "bad_unit"),
        ({"value": 70, "unit": "9**9**9**9"}, "bad_unit"),
        ({"value": 70, "time": "03/10/2026"}, "bad_time"),
        ({"value": 70, "time": True}, "bad_time"),
        ({"value": 70, "time": 0}, "implausible_time"),
        ({"value": 70, "time": 1e300}, "implausible_time"),
        ({"value": 70, "time": "2026-03-10T01:00:00Z"}, "implausible_time"),
        ({"value": 70, "time": "2026-03-09T19:00:00"}, "ambiguous_time"),
        ("[" * 100_000, "too_deep"),
        ("7" * 300_000, "too_large"),
        ([1] * 10_001, "too_large"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_cannot_be_used_is_set_aside_with_its_reason(payload, reason):
    assert brief(decode(payload)) == [reason]


@pytest.mark.parametrize(
    "time",
    [
        1773100800,
        1773100800.0,
        "1773100800",
        1773100800_000,
        1773100800_000_000,
        1773100800_000_000_000,
        "2026-03-10t00:00:00z",
        "2026-03-10 01:00:00+01",
        "20260309T190000-0500",
        "2026-03-10T00:00:00",
        "2026/03/10 00:00:00",
        "10.03.2026 00:00:00",
    ],
)
def test_times_in_every_usual_spelling_are_the_same_instant(time):
    assert decode({"value": 1, "time": time})[0].time == START


@pytest.mark.parametrize("utc", ["2026-10-25T00:30:00Z", "2026-10-25T01:30:00Z"])
def test_the_hour_that_comes_twice_is_told_apart_by_arrival(utc):
    payload, config = (
        {"value": 1, "time": "2026-10-25T02:30:00"},
        "agent.timezone = 'europe/berlin'",
    )
    assert decode(payload, config=config, now=parse_time(utc) + SECOND)[0].time == parse_time(utc)


@pytest.mark.parametrize(
    ("unit", "value"), [("in/s", 25.4), ("ips", 25.4), ("m/s", 1000), ("MM/S", 1), ("mm/s RMS", 1)]
)
def test_velocities_are_converted(unit, value):
    assert brief(decode({"value": 1, "unit": unit}, "cbsm/m/readings/Vibration")) == [value]


def test_an_acceleration_is_not_a_velocity():
    assert brief(decode({"value": 1, "unit": "g"}, "cbsm/m/readings/vibration")) == ["bad_unit"]


def test_a_misspelt_monitor_is_named_with_the_one_meant():
    [event] = decode("1", "cbsm/m/readings/temp")
    assert (event.reason, event.machine) == ("unknown_monitor", "m")
    assert "did you mean 'temperature'" in event.detail


@pytest.mark.parametrize("name", ["a/b", "a+", "#", "", "x" * 201, "a\nb"])
def test_a_name_from_a_payload_cannot_reach_into_other_topics(name):
    config = "[[sources]]\ntopic = 't'\nmachine_from = 'm'\nmonitors.temperature = 'v'"
    assert brief(decode({"m": name, "v": 1}, "t", config)) == ["bad_machine"]


@pytest.mark.parametrize(
    ("keys", "raw", "value"),
    [
        ("hex = true", "0x01FF", 511),
        ("hex = true, type = 'int16', byte = 2", "0000ff38", -200),
        ("hex = true, type = 'uint16', byte_order = 'little'", "3702", 567),
        ("hex = true, type = 'float32'", "40E33333", 7.1),
        ("type = 'int16', scale = 0.1, offset = 1", 65535, 0.9),
        ("type = 'int16'", -5, -5),
        ("type = 'int16'", 70000, "not_a_number"),
        ("hex = true, type = 'int32'", "ff", "not_a_number"),
        ("hex = true", 237, "not_a_number"),
        ("ignore = [85]", 85, "out_of_range"),
    ],
)
def test_registers_are_read_by_their_layout(keys, raw, value):
    config = (
        f"[[sources]]\ntopic = 't'\nmachine = 'm'\nmonitors.temperature = {{value='v', {keys}}}"
    )
    assert brief(decode({"v": raw}, "t", config)) == [value]


@pytest.mark.parametrize(
    ("payload", "running"), [("true", 1), ("OFF", 0), ("0", 0), ("1450", 1), ({"value": False}, 0)]
)
def test_the_running_signal_is_a_switch_and_may_be_retained(payload, running):
    assert brief(decode(payload, "cbsm/m/running", retained=True)) == [running]


@pytest.mark.parametrize("monitors", ["", "monitors.temperature = 'DS18B20.Temperature'"])
def test_tasmota_gives_the_probes_temperature_in_its_stated_unit(monitors):
    payload = {"ESP32": {"Temperature": 131}, "DS18B20": {"Temperature": 140}, "TempUnit": "F"}
    config = f"[[sources]]\npreset = 'tasmota'\n{monitors}"
    assert brief(decode(payload, "tele/m/SENSOR", config)) == [60]


def test_a_kepware_tag_in_a_group_belongs_to_its_device():
    config = "[[sources]]\npreset = 'kepware'\nmonitors.temperature = 'Sensors.Temp'"
    tags = [{"id": "Ch.Pump1.Sensors.Temp", "v": 1}, {"id": "a." * 50_000 + "\n", "v": 2}]
    assert decode({"values": tags}, "iotgateway", config) == [
        Reading("Pump1", "temperature", 1, None)
    ]


@pytest.mark.parametrize(
    ("keys", "topic", "machine"),
    [
        ("preset = 'zigbee2mqtt'\nmachine_from = 'name'", "zigbee2mqtt/x", "named"),
        ("preset = 'chirpstack'\ntopic = 'up/{machine}'\nwithin = '@'", "up/x", "x"),
    ],
)
def test_a_sources_own_way_to_the_machine_overrides_its_presets(keys, topic, machine):
    config = f"[[sources]]\n{keys}\nmonitors.temperature = 't'"
    assert decode({"name": "named", "t": 1}, topic, config)[0].machine == machine


def test_line_protocol_has_escapes_strings_and_comments_and_a_bad_line_spares_the_rest():
    config = "[[sources]]\npreset = 'telegraf'\nmonitors.temperature = 'temp c'"
    lines = (
        "# a comment\n\n"
        'a\\ b,machine=Hall\\ B\\,2 note="x, y=\\"z\\"\nmore",temp\\ c=-4i 1773100800000000000\r\n'
        "nonsense\n"
        "a,machine=m temp\\ c=1.5e1"
    )
    first, bad, last = decode(lines, "telegraf/x", config)
    assert first == Reading("Hall B,2", "temperature", -4, START)
    assert bad.reason == "malformed"
    assert last == Reading("m", "temperature", 15, None)


@pytest.mark.parametrize(
    ("payload", "expected"),
    [
        ("Overhaul", Report("m", "overhaul")),
        ({"Action": "REPLACE", "id": 17, "state": None}, Report("m", "replace", id="17")),
        (
            {"action": "overhaul", "state": " Healthy", "time": "2026-03-09T23:00:00Z"},
            Report("m", "overhaul", "healthy", START - HOUR),
        ),
        ({"action": "polish"}, "unknown_action"),
        ({"action": "overhaul", "state": "fine"}, "unknown_state"),
        ({"state": "healthy"}, "missing_field"),
        ({"action": ["overhaul"]}, "malformed"),
    ],
)
def test_reports_are_checked_against_the_model(payload, expected):
    [event] = decode(payload, "cbsm/m/maintenance")
    assert getattr(event, "reason", event) == expected


def test_a_retained_report_without_a_time_is_not_done_again_at_each_connection():
    assert brief(decode("replace", "cbsm/m/maintenance", retained=True)) == ["retained_unknown_age"]


def test_the_agents_own_messages_are_passed_over_even_under_a_broad_filter():
    config = "[[sources]]\ntopic = 'cbsm/{machine}/#'\nmonitors.temperature = 't'"
    assert decode({"action": "keep"}, "cbsm/m/recommendation", config) == []
    assert brief(decode("70", config=config + "\nwithin = 'x'")) == [70]


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(
                [
                    "value",
                    "time",
                    "unit",
                    "action",
                    "state",
                    "values",
                    "id",
                    "v",
                    "q",
                    "t",
                    "fields",
                    "tags",
                    "machine",
                    "temp_c",
                    "metrics",
                    "Time",
                    "Temperature",
                    "sensor_data",
                    "addr",
                    "x_velocity_mm_sec",
                    "start",
                    "step_s",
                    "ts",
                ]
            ),
            inner,
        )
    ),
    max_leaves=12,
)
DEVICES = Decoder(config_of((ROOT / "examples/devices.toml").read_text()), lambda _: VOCABULARY)
TOPICS = (
    f"{TEMPERATURE} cbsm/m/maintenance cbsm/m/running telegraf/x tele/m/SENSOR iotgateway "
    "ncd/g/data dxm/line1/n plant/m/vibration plant/m/data spBv1.0/g/DDATA/n/d line2/iolink"
).split()


@given(st.binary(max_size=60) | JSON.map(lambda value: json.dumps(value).encode()))
def test_any_payload_gives_finite_readings_or_a_reason_of_its_own(payload):
    for topic in TOPICS:
        for event in DEVICES.decode(Message(topic, payload, START)):
            if isinstance(event, Reading):
                assert abs(event.value) <= 1e18
            elif isinstance(event, SetAside):
                assert not event.detail.startswith("could not be read")
                event.detail.encode()
