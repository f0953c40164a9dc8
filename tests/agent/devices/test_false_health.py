"""Messages that could pass for a sound machine's, and what `listen` says of them."""

import json
import tomllib

import numpy as np
import pytest
import structlog

from agent.devices.plausibility import why_impossible
from agent.devices.vocabulary import Vocabulary
from agent.events import Message
from agent.runtime.health import Health
from agent.runtime.sources import SourceWatch
from cbsm.features.listen import Listener, lines
from plant.formats.times import MINUTE
from plant.formats.units import UnitError, convert
from plant.modelfile import parse_model
from plant.monitors import Sensor
from tests.support.agents import START, Desk, config_of
from tests.support.devices import brief, read
from tests.support.needs import ROOT

RATE = 5120
TIMES = np.arange(RATE) / RATE
TONE = np.sin(2 * np.pi * 50.3 * TIMES)
COUNTS = f"type = 'int16', scale = 6.103515625e-5, unit = 'g', rate = {RATE}"
ACCELEROMETER = f"format = 'binary'\nmonitors.vibration = {{{COUNTS}, waveform = 'velocity_rms'}}"
BOTH = "monitors = {temperature = 'temp', vibration = 'vib'}"
OUT = "out_of_range"


def counts(in_g):
    return np.clip(np.round(16384 * in_g), -32768, 32767).astype(">i2").tobytes()


def told(keys, payload, topic="t/m"):
    listener = Listener(config_of(f"[[sources]]\ntopic = 't/{{machine}}'\n{keys}"), None)
    return listener.describe(Message(topic, payload, START))


def pump(old, new):
    text = (ROOT / "examples/pump.toml").read_text().replace(old, new)
    return Vocabulary(parse_model(tomllib.loads(text)))


@pytest.mark.parametrize("name", ["velocity_rms", "rms", "peak", "peak_to_peak"])
@pytest.mark.parametrize("samples", [[32767], [0], [-32768], [16384], [32767, 32766]])
def test_a_dead_or_railed_accelerometer_is_set_aside(name, samples):
    payload = np.resize(samples, RATE).astype(">i2").tobytes()
    assert brief(read(ACCELEROMETER.replace("velocity_rms", name), payload)) == ["bad_waveform"]


@pytest.mark.parametrize(
    ("wave", "warning"),
    [
        (5 * TONE, "clipped"),
        (np.clip(TONE, -2, 0.9), "clipped"),
        (TONE[:1024], "too short"),
        (TONE, None),
        (TONE / 2000, None),
        (np.random.default_rng(1).normal(1, 2e-4, RATE), None),
    ],
)
def test_a_clipped_or_short_burst_counts_and_listen_warns(wave, warning):
    heard = told(ACCELEROMETER, counts(wave))
    assert len(heard["readings"]) == 1
    assert [warning in each for each in heard["warnings"]] == [True] * bool(warning)


@pytest.mark.parametrize("start", [0, 0.2, 0.425, 0.85])
def test_a_short_event_weighs_much_the_same_anywhere_in_a_burst(start):
    wave = 0.3 * np.sin(2 * np.pi * 50 * TIMES) * (abs(TIMES - start - 0.075) < 0.075)
    assert brief(read(ACCELEROMETER, counts(wave))) == [pytest.approx(2.57, rel=0.21)]


@pytest.mark.parametrize(
    ("keys", "raw", "expected"),
    [
        ("temperature = {value = 'v'}", [-3276.8, -273.15, -127, -126.9], [OUT] * 3 + [-126.9]),
        ("temperature = {value = 'v', unit = 'F'}", [-196.6, -40], [OUT, -40]),
        ("temperature = {value = 'v', range = [-200, 0]}", -127, [-127]),
        ("temperature = {value = 'v', type = 'float32'}", [0, 0], [0]),
        ("vibration = {value = 'v'}", [-5, -1, -0.05, 0], [OUT, OUT, -0.05, 0]),
    ],
)
def test_what_no_sensor_gives_is_set_aside(keys, raw, expected):
    assert brief(read(f"monitors.{keys}", {"v": raw})) == expected


@pytest.mark.parametrize(
    ("sensor", "possible", "impossible"),
    [
        (Sensor("s", "mm/s", "max", troubling=2.8), -12, -9999),
        (Sensor("s", "g pk", "mean", troubling=0.1), -0.01, -1),
        (Sensor("s", "K", "mean", troubling=340), 77, -1),
        (Sensor("s", "K", "mean", troubling=15), -3, -3276.8),
        (Sensor("s", "degC", "mean", troubling=-120), -127, -274),
        (Sensor("s", "barg", "mean"), -0.9, -2),
        (Sensor("s", "psia", "mean"), -0.1, -9),
    ],
)
def test_the_model_says_what_is_possible(sensor, possible, impossible):
    assert why_impossible(possible, sensor, is_signed=False) is None
    assert why_impossible(impossible, sensor, is_signed=False)


@pytest.mark.parametrize("aggregate", ["rms", "max"])
def test_signed_samples_count_where_the_aggregate_suits_them(aggregate):
    vocabulary = pump('aggregate = "mean"', f'aggregate = "{aggregate}"')
    assert brief(read("monitors.vibration = 'v'", {"v": [-5, 5]}, vocabulary=vocabulary)) == [-5, 5]


@pytest.mark.parametrize(
    ("keys", "raw", "hint"),
    [
        ("type = 'float32'", [13107, 17086], "95.1 in another order; check byte_order"),
        ("type = 'float32'", [52429, 17052], "byte_order"),
        ("type = 'int16', scale = 0.1", 32768, "byte_order"),
        ("type = 'float32'", ["429C", "CCCD"], "hex = true"),
        ("type = 'int16'", "00E1", "hex = true"),
        ("scale = 1", "0x4E", "hex = true"),
    ],
)
def test_a_misread_register_points_to_its_key(keys, raw, hint):
    asides = read(f"monitors.temperature = {{value = 'v', {keys}}}", {"v": raw})
    assert {hint in aside.detail for aside in asides} == {True}


@pytest.mark.parametrize(
    ("kind", "payload"), [("binary", bytes.fromhex("0310001f")), ("json", [3, 16, 0, 31])]
)
def test_monitors_share_a_payload_of_bytes(kind, payload):
    keys = f"""format = '{kind}'
        monitors.temperature = {{type = 'int16', byte = 0, scale = 0.1}}
        monitors.vibration = {{type = 'int16', byte = 2, scale = 0.1}}"""
    assert brief(read(keys, payload)) == [78.4, 3.1]


def test_features_share_a_bare_burst():
    keys = "monitors = {a = {waveform = 'peak'}, b = {waveform = 'peak_to_peak'}}"
    assert brief(read(keys, [3, -3] * 4, vocabulary=Vocabulary(None))) == [3, 6]
    keys = f"format = 'binary'\n{keys}".replace("{wave", "{type = 'int8', wave")
    assert brief(read(keys, b"\3\xfd" * 4, vocabulary=Vocabulary(None))) == [3, 6]


@pytest.mark.parametrize(
    ("name", "unit", "expected"),
    [
        ("peak", "g pk", 3),
        ("peak", "m/s2 peak", 29.41995),
        ("peak_to_peak", "g p-p", 6),
        ("rms", "g pk", "bad_unit"),
        ("peak", "g p-p", "bad_unit"),
    ],
)
def test_a_feature_converts_to_a_unit_of_its_own_kind(name, unit, expected):
    keys = f"monitors.vibration = {{waveform = '{name}', unit = 'g'}}"
    assert brief(read(keys, [3, -3] * 4, vocabulary=pump('"mm/s"', f'"{unit}"'))) == [expected]


def test_a_barrel_is_42_gallons():
    for unit in ("bbl/d", "BBL/day", "bpd"):
        assert convert(100, unit, "m3/h") == pytest.approx(100 * 42 * 3.785411784e-3 / 24)
    with pytest.raises(UnitError):
        convert(1, "Mbbl/d", "m3/h")


@pytest.mark.parametrize(
    ("keys", "payload", "expected"),
    [
        (
            "monitors = {temperature = '[0]', vibration = '[1]'}",
            "61,5;3.480",
            [61.5, "not_a_number"],
        ),
        (BOTH, "temp=61,5;vib=3.480", [61.5, "not_a_number"]),
        (BOTH, "temp;vib\n61.5;3.480", [61.5, 3.48]),
        (BOTH, "at,temp,speed\n,degF,rpm\n1,140,1480", [60]),
        (BOTH, "at;temp;vib\ns;[°F];in/s\n1;140;0,1\n2;;1", [60, 2.54, "no_value", 25.4]),
        (BOTH, "temp,speed,load\nGrad F,1/min,%\n140,1480,5", ["bad_unit"]),
        (BOTH, "temp,vib\nerr,n/a\n61,2", ["not_a_number", "no_value", 61, 2]),
        ("monitors.temperature = '[1]'", "at,temp\n,degF\n1,140", ["not_a_number", 60]),
        ("monitors.temperature = {value = 'temp', unit = 'F'}", "temp,b,c\nx,V,A\n140,1,1", [60]),
    ],
)
def test_a_row_is_read_in_the_light_of_the_others(keys, payload, expected):
    assert brief(read(f"format = 'delimited'\n{keys}", payload)) == expected


def test_listen_names_a_device_none_of_whose_keys_is_mapped():
    config = config_of("[[sources]]\npreset = 'thingsboard'\nmonitors.temperature = 'temperature'")
    document = {"E": [{"values": {"Temp": 110}}], "F": [{"temperature": 50}, {"other": 1}]}
    message = Message("v1/gateway/telemetry", json.dumps(document).encode(), START)
    shown = lines(Listener(config, None).describe(message))
    assert [line for line in shown if "warning" in line] == [
        "  warning, E: the config maps none of its keys in this message"
    ]


def test_a_source_whose_messages_are_all_set_aside_is_a_problem_until_a_reading_comes(db):
    def problems(*messages):
        health = Health(structlog.wrap_logger(structlog.ReturnLogger()))
        watch = SourceWatch(desk.books, health)
        for topic, payload in messages:
            watch.heard(topic, desk.decoder.decode(Message(topic, payload, START)))
        for elapsed in (0, 10 * MINUTE):
            watch.check(elapsed, listening=True)
        return health.problems

    bad, foreign = ("a/m/temperature", b"hot"), ("a/m/humidity", b"5")
    with Desk(db, "[[sources]]\ntopic = 'a/{machine}/{monitor}'") as desk:
        assert problems(foreign) == problems() == {}
        assert "not_a_number" in problems(foreign, bad, foreign)["source:a/+/+"]
        assert problems(bad, ("a/m/temperature", b"60")) == problems(bad) == {}
