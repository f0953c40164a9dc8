"""The model-labelled messages of tests/cases/misreads.jsonl, by the configs that the docs show."""

import json
import re
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.devices.decoder import Decoder
from agent.events import Message, Reading
from cbsm.features.listen import Listener, lines
from plant.formats.times import parse_time
from tests.support.agents import Desk, config_of, logged
from tests.support.cases import FOLDER
from tests.support.devices import VOCABULARY
from tests.support.needs import ROOT

CASES = {c["id"]: c for c in map(json.loads, (FOLDER / "misreads.jsonl").read_text().splitlines())}
NOW = parse_time("2026-12-20T04:08:00Z")
MANUAL = "".join((ROOT / "docs" / page).read_text() for page in ("devices.md", "values.md"))
SHOWN = [
    f"[[sources]]{source}"
    for block in re.findall(r"(?ms)^```toml config\n(.*?)^```$", MANUAL)
    for source in re.sub(r"(?m)^#.*", "", block).split("[[sources]]")[1:]
]
T, V = "temperature", "vibration"

# For each case: a text that its source in the docs holds, and what its messages are read as.
EXPECTED = {
    "register-pair-as-samples": ('"regs"', [("crusher-1", T, 78.4, None)]),
    "bare-list-path-ignored": ('"[0]"', [("crusher-1", T, 92.5, None)]),
    "waveform-mean": ("Asset/", [("signed", V, 8.485, "2026-12-20T04:07:18.300Z")]),
    "waveform-gravity": ("Asset/", [("gravity", V, 0.014, "2026-12-20T04:07:18.300Z")]),
    "quality-path-absent": (
        '"opcua"',
        [("dryer-4", V, 5.1, "2026-12-20T04:03:31.912456Z"), "bad_quality"],
    ),
    "envelope-time-lost": ("neuron", [("saw-1", T, 66.5, "2026-12-11T04:03:31.912Z")]),
    "senml-base-time": (
        '"senml"',
        [
            ("fan-9", T, 66, "2026-12-20T04:02:31Z"),
            ("fan-9", T, 67, "2026-12-20T04:03:01Z"),
            ("fan-9", V, 5.2, "2026-12-20T04:02:31Z"),
            ("fan-9", T, 66, "2026-12-11T04:03:31Z"),
        ],
    ),
    "lora-history-machine": (
        "object.history",
        [("blower-8", T, 91, "2026-12-20T03:43:31Z"), ("blower-8", T, 93, "2026-12-20T03:53:31Z")],
    ),
    "machine-as-key": (
        '"thingsboard"',
        [
            ("press-1", T, 66, "2026-12-20T04:03:31.912Z"),
            ("press-2", T, 92, "2026-12-20T04:03:31.912Z"),
        ],
    ),
    "one-source-spoils-another": (
        '"thingsboard"',
        [("press-2", T, 94, "2026-12-20T04:03:31.912Z")],
    ),
    "tasmota-probe-drops-out": (
        '"tasmota"',
        [("mixer2", T, 93, "2026-12-20T04:03:32Z"), "other_probe"],
    ),
    "sparkplug-same-device-name": (
        '"sparkplug"',
        [
            ("Pump1", T, 95, "2026-12-20T04:04:32.423Z"),
            ("Pump1-B", T, 40, "2026-12-20T04:04:32.423Z"),
        ],
    ),
    "raw-tab": (
        '"tasmota"',
        [("mixer2", T, 81.5, "2026-12-20T04:03:32Z"), ("overhaul", "bearing\tchanged")],
    ),
    "word-swap": ("CDAB", [("crusher-1", T, 78.4, None)]),
    "delimited-text": ("logger/", [("oven-3", T, 88.4, None)]),
}
NEED_THEIR_PRESET = {"senml-base-time", "machine-as-key", "sparkplug-same-device-name"}


def heard(name, config, tmp_path):
    model = (ROOT / "examples/pump.toml").read_text()
    (tmp_path / "m.toml").write_text(model.replace('"mm/s"', '"g"') if "gravity" in name else model)
    listener = Listener(config_of(config), tmp_path / "m.toml")
    for message in CASES[name]["messages"]:
        text = message["payload"]
        payload = bytes.fromhex(text[4:]) if text.startswith("hex:") else text.encode()
        yield listener.describe(Message(message["topic"], payload, NOW))


def results(descriptions):
    found = []
    for each in descriptions:
        for r in each["readings"]:
            found.append((r["machine"], r["sensor"], round(r["value"], 3), r["time"]))
        found += [(report["action"], report["note"]) for report in each["reports"]]
        found += [part["reason"] for part in each["set_aside"]]
    return found


@pytest.mark.parametrize("name", CASES)
def test_a_case_is_read_rightly_by_a_source_in_the_docs(name, tmp_path):
    mark, expected = EXPECTED[name]
    source = next(source for source in SHOWN if mark in source)
    assert len(tomllib.loads(source)["sources"]) == 1
    assert results(heard(name, source, tmp_path)) == expected


@pytest.mark.parametrize("name", [name for name in CASES if name not in NEED_THEIR_PRESET])
def test_a_case_is_read_rightly_by_the_config_that_its_user_wrote(name, tmp_path):
    expected = EXPECTED[name][1]
    if name == "quality-path-absent":  # that config asks for the data set's time
        expected = [("dryer-4", V, 5.1, "2026-12-20T04:03:39.649Z"), "bad_quality"]
    assert results(heard(name, CASES[name]["config"], tmp_path)) == expected


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("senml-base-time", "not in this message: vibration: no time at t || bt, so its arrival"),
        ("quality-path-absent", "vibration: no quality at BrgVib.StatusCode.Symbol"),
        ("one-source-spoils-another", 'not in this message: nothing at "press-1"'),
        ("waveform-mean", "mm/s (the waveform's rms), level 3"),
        (
            "sparkplug-same-device-name",
            "temperature of Pump1 comes from works/lineB/Pump1, and came from works/lineA/Pump1",
        ),
    ],
)
def test_listen_says_what_a_config_leaves_in_doubt(name, line, tmp_path):
    descriptions = heard(name, CASES[name]["config"], tmp_path)
    assert line in "\n".join(text for each in descriptions for text in lines(each))


def test_a_report_with_a_raw_tab_is_recorded(db):
    with Desk(db) as desk:
        assert desk.send(*CASES["raw-tab"]["messages"][1].values()) == ["stored"]
    assert [report["note"] for report in logged(db, "reports")] == ["bearing\tchanged"]


DECODERS = [Decoder(config_of(source), lambda _: VOCABULARY) for source in SHOWN]
MESSAGES = [m for case in CASES.values() for m in case["messages"] if m["payload"][0] in "{["]
ODD = [None, True, -1, 1e300, 2**63, "", "x", [], {}, [None], [[1]], [1] * 9, {"Value": {}}]


def spoilt(part, chance):
    if chance.random() < 0.12:
        return chance.choice(ODD)
    if isinstance(part, dict):
        return {key: spoilt(value, chance) for key, value in part.items()}
    return [spoilt(each, chance) for each in part] if isinstance(part, list) else part


@given(st.randoms(use_true_random=True))
def test_a_spoilt_message_gives_finite_readings_or_a_reason_of_its_own(chance):
    for message in MESSAGES:
        payload = json.dumps(spoilt(json.loads(message["payload"], strict=False), chance)).encode()
        for decoder in DECODERS:
            for event in decoder.decode(Message(message["topic"], payload, NOW)):
                assert not isinstance(event, Reading) or abs(event.value) <= 1e18
                assert not getattr(event, "detail", "").startswith("could not be read"), payload


def test_listen_says_that_a_list_with_no_keys_is_taken_for_samples(tmp_path):
    config = "[[sources]]\ntopic = 'mb/{machine}'\nmonitors.temperature = 'regs'"
    [description] = heard("register-pair-as-samples", config, tmp_path)
    assert "all 2 entries count as readings" in description["not_found"][0]
