"""One message through one source."""

import json

from agent.devices.decoder import Decoder
from agent.devices.vocabulary import Vocabulary
from agent.events import Message, SetAside
from tests.support.agents import START, config_of
from tests.support.cases import load_case

VOCABULARY = Vocabulary(load_case())
"""It has temperature in degC and vibration in mm/s."""


def read(keys, payload, topic="t/m", vocabulary=VOCABULARY, retained=False):
    own = "" if "preset" in keys or "topic" in keys else "topic = 't/{machine}'\n"
    decoder = Decoder(config_of(f"[[sources]]\n{own}{keys}"), lambda _: vocabulary)
    text = payload if isinstance(payload, str | bytes) else json.dumps(payload)
    data = text.encode() if isinstance(text, str) else text
    return decoder.decode(Message(topic, data, START, retained))


def brief(events, *fields):
    """Each event's reason, or else its value, after any other fields that are asked for."""

    def of(event):
        return (*(getattr(event, key) for key in fields), event.value) if fields else event.value

    return [event.reason if isinstance(event, SetAside) else of(event) for event in events]
