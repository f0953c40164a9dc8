"""The demo's plant: an agent, its page and simulated machines, joined over real MQTT."""

import threading
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import orjson
from paho.mqtt.client import MQTTMessage

from agent.config import Config
from agent.mqtt.broker import connect
from agent.mqtt.link import Link
from agent.runtime.logs import make_log
from agent.runtime.service import open_agent
from agent.web.server import serving
from cbsm.features.sensors.api import Sent, machine_names, run_machines
from plant.errors import InputError
from plant.model import Model

PREFIX = "cbsm/demo"
"""One level below the usual prefix, where a real agent on the same broker does not listen."""


@dataclass
class Plant:
    """What the demo has seen so far. `latest` holds each machine's newest recommendation."""

    page: str
    latest: dict[str, dict[str, Any]] = field(default_factory=dict)
    advised: Counter[str] = field(default_factory=Counter)
    sent: Sent = field(default_factory=Sent)
    workers: list[Future[Any]] = field(default_factory=list)

    def hear(self, message: MQTTMessage) -> None:
        if message.payload and not message.retain:  # what is retained is from an earlier demo
            advice = orjson.loads(message.payload)
            self.latest = self.latest | {advice["machine"]: advice}
            self.advised = self.advised + Counter([advice["action"]])

    def check(self) -> None:
        """Raise what ended the agent or the machines, if anything did."""
        for worker in self.workers:
            if worker.done():
                worker.result()


@contextmanager
def running_plant(
    model: Model, policy: Path, database: Path, config: Config, http: str, machines: int, seed: int
) -> Iterator[Plant]:
    """Everything runs until the block ends, and then the broker is left as it was found."""
    names, stop, topics = machine_names(machines, "pump"), threading.Event(), config.topics
    with ExitStack() as stack:
        link = stack.enter_context(Link(config.broker))
        log = make_log("json", "info", stack.enter_context(database.with_suffix(".log").open("a")))
        agent = stack.enter_context(open_agent(policy, database, config, log))
        plant = Plant(stack.enter_context(serving(agent, http)))
        retained = [
            *map(topics.recommendation, names),
            *map(topics.alerts, names),
            topics.status(agent.name),
            topics.head(agent.name),
        ]
        stack.callback(_tidy, config, agent.name, retained)
        link.subscribe(topics.recommendation("+"), plant.hear)
        machines_link = stack.enter_context(Link(config.broker))
        pool = stack.enter_context(ThreadPoolExecutor(2))
        stack.callback(stop.set)
        plant.workers.append(pool.submit(agent.run, stop))
        while not agent.herald.current()["connected"] and not stop.wait(0.02):
            plant.check()
        simulated = pool.submit(
            run_machines,
            model,
            machines_link,
            names,
            period=config.agent.period,
            seed=seed,
            stop=stop,
            topics=topics,
            origin=config.agent.origin,
            on_period=lambda sent: setattr(plant, "sent", sent),
        )
        plant.workers.append(simulated)
        yield plant


def _tidy(config: Config, client_id: str, retained: list[str]) -> None:
    """Clear the retained messages, and end the agent's durable session with a clean one."""
    with suppress(InputError):
        with Link(config.broker) as link:
            for topic in retained:
                link.publish(topic, b"", retain=True)
        client = connect(config.broker, client_id, lambda _: None, durable=False).client
        client.disconnect()
        client.loop_write()
