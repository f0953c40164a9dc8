"""The demo's plant: an agent, its page and simulated machines, joined over real MQTT."""

import itertools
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
from cbsm.features.replay.api import replay
from cbsm.features.sensors.api import Outbox, Sent, machine_names
from plant.errors import InputError
from plant.formats.tables import write_csv
from plant.formats.times import DAY, SECOND, format_duration, format_time, parse_time, wall_clock
from policies.policyfile import read_policy
from simulators.messages import RELIABLE, Reading
from simulators.pumps import Pumps

HISTORY_DAYS = 45
_SETTING_UP = SECOND
PREFIX = "cbsm/demo"
"""One level below the usual prefix, where a real agent on the same broker does not listen."""


@dataclass
class Plant:
    """What the demo has seen so far. `latest` holds each machine's newest recommendation.

    `orders` and `alerts` have each machine's latest message, and `opened` and `raised` all ids.
    """

    page: str
    start: int
    latest: dict[str, dict[str, Any]] = field(default_factory=dict)
    orders: dict[str, dict[str, Any]] = field(default_factory=dict)
    alerts: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    opened: set[str] = field(default_factory=set)
    raised: set[str] = field(default_factory=set)
    advised: Counter[str] = field(default_factory=Counter)
    sent: Sent = field(default_factory=Sent)
    workers: list[Future[Any]] = field(default_factory=list)

    def hear(self, message: MQTTMessage) -> None:
        if not message.payload or message.retain:  # what is retained is from an earlier demo
            return
        body = orjson.loads(message.payload)
        machine = body["machine"]
        if "alerts" in body:
            self.alerts[machine] = body["alerts"]
            self.raised |= {alert["id"] for alert in body["alerts"]}
        elif "due" in body:
            self.orders[machine] = body
            self.opened.add(body["id"])
        else:
            self.latest = self.latest | {machine: body}
            if parse_time(body["period_end"]) > self.start:
                self.advised = self.advised + Counter([body["action"]])

    def check(self) -> None:
        """Raise what ended the agent or the machines, if anything did."""
        for worker in self.workers:
            if worker.done():
                worker.result()


@contextmanager
def running_plant(
    policy: Path, database: Path, config: Config, http: str, machines: int, seed: int
) -> Iterator[Plant]:
    """Everything runs until the block ends, and then the broker is left as it was found."""
    names, stop, topics = machine_names(machines, "pump"), threading.Event(), config.topics
    pumps, period = Pumps(names, seed), config.agent.period or DAY
    with ExitStack() as stack:
        link = stack.enter_context(Link(config.broker))
        start = _start_from_history(pumps, policy, database, period)
        log = make_log("json", "info", stack.enter_context(database.with_suffix(".log").open("a")))
        agent = stack.enter_context(open_agent(policy, database, config, log))
        plant = Plant(stack.enter_context(serving(agent, http)), start)
        retained = [
            *map(topics.recommendation, names),
            *map(topics.alerts, names),
            *map(topics.order, names),
            topics.status(agent.name),
            topics.head(agent.name),
        ]
        stack.callback(_tidy, config, agent.name, retained)
        for topic in (topics.recommendation, topics.alerts, topics.order):
            link.subscribe(topic("+"), plant.hear)
        machines_link = stack.enter_context(Link(config.broker))
        pool = stack.enter_context(ThreadPoolExecutor(2))
        stack.callback(stop.set)
        plant.workers.append(pool.submit(agent.run, stop))
        while not agent.herald.current()["connected"] and not stop.wait(0.02):
            plant.check()
        outbox = Outbox(machines_link, topics, RELIABLE, seed, stop)
        plant.sent = outbox.sent
        plant.workers.append(pool.submit(_run_pumps, pumps, plant, outbox, period, stop))
        yield plant


def _start_from_history(pumps: Pumps, policy: Path, database: Path, period: int) -> int:
    """Replay the pumps' last weeks into the database, as a new site would. Returns their end."""
    start = (wall_clock() + _SETTING_UP) // period * period
    history, settings = database.with_name("history.csv"), database.with_name("agent.toml")
    with history.open("w", newline="") as file:
        rows = (
            (reading.machine, format_time(reading.time), reading.sensor, reading.value)
            for day in range(-HISTORY_DAYS, 0)
            for reading in pumps.run_day(day, start + day * period, start + (day + 1) * period, {})
            if isinstance(reading, Reading)
        )
        write_csv(file, ("machine", "time", "sensor", "value"), rows)
    settings.write_text(f'[agent]\nperiod = "{format_duration(period)}"\n')
    replay(read_policy(policy), history, config=settings, db=database)
    return start


def _run_pumps(
    pumps: Pumps, plant: Plant, outbox: Outbox, period: int, stop: threading.Event
) -> None:
    """The crew does each order's work once it is due."""
    done: set[str] = set()
    for day in itertools.count():
        start = plant.start + day * period
        outbox.send_until(start)
        if stop.is_set():
            return
        standing = (
            o for o in list(plant.orders.values()) if not o["closed"] and o["id"] not in done
        )
        due = [order for order in standing if parse_time(order["due"]) <= start]
        done |= {order["id"] for order in due}
        work = {order["machine"]: order["action"] for order in due}
        outbox.post(pumps.run_day(day, start, start + period, work))


def _tidy(config: Config, client_id: str, retained: list[str]) -> None:
    """Clear the retained messages, and end the agent's durable session with a clean one."""
    with suppress(InputError):
        with Link(config.broker) as link:
            for topic in retained:
                link.publish(topic, b"", retain=True)
        client = connect(config.broker, client_id, lambda _: None, durable=False).client
        client.disconnect()
        client.loop_write()
