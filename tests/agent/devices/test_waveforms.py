"""Against sines of known amplitude, whose features have closed forms."""

import json
import math
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.devices.vocabulary import Vocabulary
from plant.modelfile import parse_model
from tests.support.agents import START, agent_in_thread, config_of, logged
from tests.support.devices import VOCABULARY, brief, read
from tests.support.mosquitto import Peer
from tests.support.needs import ROOT
from tests.support.processes import wait_for

RATE, COUNT, G = 25_600, 65_536, 9806.65
TIMES = np.arange(COUNT) / RATE
ROOT_2 = math.sqrt(2)


def sine(amplitude, hertz, phase=0.3):
    return amplitude * np.sin(2 * np.pi * hertz * TIMES + phase)


def feature(keys, wave, vocabulary=VOCABULARY):
    source = f"format = 'binary'\nmonitors.vibration = {{type = 'float64', rate = {RATE}, {keys}}}"
    [result] = brief(read(source, wave.astype(">f8").tobytes(), vocabulary=vocabulary))
    return result


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("rms", 3 / ROOT_2),
        ("peak", 3),
        ("peak_to_peak", 6),
        ("crest_factor", ROOT_2),
        ("kurtosis", 1.5),
    ],
)
def test_a_sine_has_its_features_whatever_its_offset_and_whatever_lies_outside_the_band(
    name, expected
):
    wave = sine(3, 157.3) + 40
    assert feature(f"waveform = '{name}'", wave) == pytest.approx(expected, rel=2e-3)
    disturbed = wave + sine(20, 2.1) + sine(5, 9000)
    keys = f"waveform = '{name}', band = [30, 1000]"
    assert feature(keys, disturbed) == pytest.approx(expected, rel=5e-3)


@settings(max_examples=15, deadline=None)
@given(st.floats(12, 990), st.floats(0.1, 50), st.floats(0, 6))
def test_velocity_is_the_same_from_acceleration_velocity_and_displacement(hertz, rms, phase):
    turning, velocity = 2 * math.pi * hertz, sine(rms * ROOT_2, hertz, phase)
    for unit, wave in (
        ("g", velocity * turning / G + 1 + sine(2, 4000) + sine(0.01, 2)),
        ("in/s", velocity / 25.4),
        ("um", 1000 * velocity / turning + 1200),
    ):
        keys = f"waveform = 'velocity_rms', unit = '{unit}'"
        assert feature(keys, wave) == pytest.approx(rms, rel=2e-3)


def test_tones_in_the_band_add_as_squares():
    wave = sine(3 * ROOT_2, 25) + sine(4 * ROOT_2, 730) + sine(9, 1500)
    keys = "waveform = 'velocity_rms', unit = 'mm/s'"
    assert feature(keys, wave) == pytest.approx(5, rel=1e-3)
    assert feature(keys + ", band = [2, 100]", wave) == pytest.approx(3, rel=1e-3)


def test_noise_has_a_kurtosis_of_three_and_impacts_raise_it():
    noise = np.random.default_rng(1).normal(size=COUNT)
    assert feature("waveform = 'kurtosis'", noise) == pytest.approx(3, abs=0.06)
    noise[::512] += 12  # (3 + (12^4 + 6 * 12^2) / 512) / (1 + 12^2 / 512)^2 = 27.5
    assert feature("waveform = 'kurtosis'", noise) == pytest.approx(27.5, rel=0.1)


def test_a_burst_of_65536_samples_in_json_gives_each_monitor_one_reading_at_its_time():
    keys = """
        time = 'at'
        monitors.v = {value = 'x', unit = 'g', rate_from = 'fs', waveform = 'velocity_rms'}
        monitors.k = {value = 'x', waveform = 'kurtosis'}
    """
    wave = 1 + sine(4.5 * ROOT_2 * 2 * math.pi * 50 / G, 50)
    payload = json.dumps({"at": START // 1000, "fs": "25.6 kHz", "x": wave.tolist()})
    assert len(payload) > 1_000_000
    assert brief(read(keys, payload, vocabulary=Vocabulary(None)), "time") == [
        (START, pytest.approx(4.5, rel=1e-3)),
        (START, pytest.approx(1.5, rel=1e-3)),
    ]


def test_only_the_topics_of_waveforms_and_births_take_large_messages():
    config = config_of("[[sources]]\ntopic = 'w/{machine}'\nmonitors.vibration.waveform = 'rms'")
    assert config.largest_message("w/m") == config.largest_of_all == config.limits.bulk_bytes
    assert config.largest_message("cbsm/m/maintenance") == config_of().largest_of_all == 262_144


@pytest.mark.parametrize(
    ("keys", "samples", "reason"),
    [
        ("waveform = 'rms'", 4.5, "bad_waveform"),
        ("waveform = 'rms'", [1, -1] * 8 + [None], "no_value"),
        ("waveform = 'rms'", [1, -1] * 8 + ["nan"], "not_finite"),
        ("waveform = 'rms'", [[1, -1]] * 8, "not_a_number"),
        ("waveform = 'kurtosis'", [0.1] * 20, "bad_waveform"),
        ("waveform = 'rms', unit = 'g'", [1, -1] * 8, "bad_unit"),
        ("waveform = 'velocity_rms', rate = 100", [1, -1] * 8, "bad_unit"),
        ("waveform = 'velocity_rms', rate = 9000, unit = 'g'", [1, -1] * 99, "bad_waveform"),
        ("waveform = 'velocity_rms', rate_from = 'f', unit = 'g'", [1, -1] * 8, "bad_waveform"),
        ("waveform = 'rms', rate = 100, band = [10, 60]", [1, -1] * 99, "bad_waveform"),
    ],
)
def test_a_burst_that_cannot_give_its_feature_is_set_aside(keys, samples, reason):
    assert brief(read(f"monitors.vibration = {{value = 'v', {keys}}}", {"v": samples})) == [reason]


@pytest.mark.parametrize(
    ("monitor", "keys", "samples", "expected"),
    [
        ("vibration", "", [3, -3] * 4, [3]),
        ("vibration", ", rate = 1000", [4, -2] * 4, [3]),
        ("vibration", ", rate = 1000", [13, 7] * 4, ["ambiguous_list"]),
        ("vibration", ", step = '5ms'", [9.0, 9.1, 8.9, 9.0, 9.1, 8.9, 9.0, 9.05], None),
        ("vibration", ", rate = 20000", [9.1, 8.9] * 4, None),
        ("vibration", ", step = '5ms'", list(range(1, 9)), None),
        ("vibration", ", step = '5ms'", list(range(1, 99)), None),
        ("vibration", ", step = '5ms', ignore = [-9]", [9] * 7 + [-9], [9] * 7 + ["out_of_range"]),
        ("vibration", ", step = '10s'", [13, 7] * 4, None),
        ("vibration", "", [2, 2, 2, -9999] * 2, [2, 2, 2, "out_of_range"] * 2),
        ("vibration", ", rate = 1000, waveform = false", [3, -3] * 4, None),
        ("temperature", ", rate = 1000", [13, 7] * 4, None),
        ("temperature", ", step = '1min'", [3, -3] * 4, None),
    ],
)
def test_an_undeclared_list_is_a_waveform_only_where_samples_make_no_sense(
    monitor, keys, samples, expected
):
    events = read(f"monitors.{monitor} = {{value = 'v'{keys}}}", {"v": samples})
    assert brief(events) == (expected or samples)


SCATTER = np.array([0, 1, -1, 0, 1, -1, 0, 0.5]) / 100


@pytest.mark.parametrize(
    ("rate", "samples", "expected"),
    [
        (400, 1 + sine(0.02 * ROOT_2, 2500)[:1024], [0.02]),
        (20000, 1 + SCATTER, [SCATTER.std()]),
        (200, SCATTER - 1, [SCATTER.std()]),
        (200, 0.9 + SCATTER, ["ambiguous_list"]),
        (20000, 4 + SCATTER, list(4 + SCATTER)),
    ],
)
def test_the_mean_of_an_acceleration_is_taken_out_only_where_it_is_gravity(rate, samples, expected):
    text = (ROOT / "examples/pump.toml").read_text().replace('"mm/s"', '"g"')
    vocabulary = Vocabulary(parse_model(tomllib.loads(text)))
    keys = f"monitors.vibration = {{value = 'v', rate = {rate}}}"
    assert brief(read(keys, {"v": samples.tolist()}, vocabulary=vocabulary)) == pytest.approx(
        expected
    )


def test_a_large_message_of_countless_items_is_refused():
    payload = "[" + "{}," * 200_000 + "{}]"
    assert brief(read("monitors.vibration.waveform = 'rms'", payload)) == ["too_large"]


def test_a_line_of_text_may_be_a_waveform():
    keys = "format = 'delimited'\nmonitors.vibration.waveform = 'peak'"
    assert brief(read(keys, "12,8," * 7 + "12,8")) == [2]


def test_a_full_burst_goes_through_a_broker_into_the_log(broker, policy_file, db):
    source = "[[sources]]\ntopic = 'w/{machine}'\nmonitors.vibration.waveform = 'rms'"
    config = config_of(f"broker.url = '{broker.url}'\n{source}")
    with (
        Peer(broker.port, "cbsm/_agents/status/+") as peer,
        agent_in_thread(policy_file, db, config),
    ):
        wait_for(lambda: any(each.get("connected") for each in peer.json("#")))
        peer.publish("w/m", json.dumps(sine(12, 50).tolist()))
        [reading] = wait_for(lambda: logged(db, "readings"), "the reading")
    assert reading["value"] == pytest.approx(12 / ROOT_2)
