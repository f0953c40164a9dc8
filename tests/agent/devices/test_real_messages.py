"""The model-labelled messages in tests/cases, read through examples/devices.toml."""

import base64
import json

import pytest

from agent.events import Message, Reading
from agent.ledger.intake import Parcel
from plant.formats.times import format_time, parse_time
from tests.support.agents import Desk
from tests.support.cases import FOLDER
from tests.support.needs import ROOT

CASES = {c["id"]: c for c in map(json.loads, (FOLDER / "payloads.jsonl").read_text().splitlines())}
DEVICES = (ROOT / "examples" / "devices.toml").read_text()


def deliver(desk, case):
    text = case["payload"]
    payload = base64.b64decode(text) if case.get("encoding") == "base64" else text.encode()
    received = parse_time(case["received_at"])
    message = Message(case["topic"], payload, received, case.get("retain", False))
    events = desk.decoder.decode(message)
    return list(zip(events, desk.intake.take([Parcel(message, events)])[0], strict=True))


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_message_gives_its_readings_or_is_set_aside_for_its_reason(case, db):
    with Desk(db, DEVICES) as desk:
        for earlier in case.get("after", ()):
            deliver(desk, CASES[earlier])
        results = deliver(desk, case)
        vocabulary = desk.books.fleet.groups[-1].vocabulary
    readings = [
        {
            "sensor": f"{event.machine}/{event.sensor}",
            "value": event.value,
            "unit": vocabulary.sensor(event.sensor).unit,
            "time": "arrival" if event.time is None else format_time(event.time),
        }
        | ({"historical": True} if event.historical else {})
        for event, outcome in results
        if isinstance(event, Reading) and outcome == "stored"
    ]
    assert readings == case["expect"]["readings"]
    reasons = [outcome.reason for _, outcome in results if outcome != "stored"]
    assert reasons == [part["reason"] for part in case["expect"]["set_aside"]]
