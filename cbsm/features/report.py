"""Catching a misspelt report while the person who typed it is still there."""

from contextlib import suppress
from queue import Empty, SimpleQueue

import orjson

from agent.mqtt.broker import BrokerRefusedError
from agent.mqtt.link import Link
from agent.mqtt.topics import Topics
from cbsm.display.terminal import remark
from plant.errors import index_of
from plant.model import FAILURE, NORMAL

_PATIENCE = 0.1
"""Seconds to wait for a retained message, which a broker sends straight after subscribing."""


def check_against_advice(
    link: Link, topics: Topics, machine: str, action: str, state: str | None
) -> None:
    """The machine's standing recommendation names its model's actions and states."""
    heard: SimpleQueue[bytes] = SimpleQueue()
    with suppress(BrokerRefusedError):  # a crew's login may be allowed to write only
        link.subscribe(
            topics.recommendation(machine), lambda message: heard.put(bytes(message.payload))
        )
    try:
        advice = orjson.loads(heard.get(timeout=_PATIENCE))
        actions, states = (
            [*advice["values"], FAILURE, NORMAL],
            [*advice["belief"], *advice["conditions"]],
        )
    except (Empty, ValueError, KeyError, TypeError):
        remark(f"note: no advice for {machine} was found; if it is not known yet, this adds it")
        return
    index_of(action, actions, "action")
    if state is not None:
        index_of(state, states, "state")
