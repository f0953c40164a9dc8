"""Simulated machines and recorded history, joined to MQTT and to the clock."""

import heapq
import itertools
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import orjson
from paho.mqtt.client import MQTTMessage

from agent.mqtt.link import Link
from agent.mqtt.topics import Topics, check_level
from cbsm.features.sensors.playback import Replay
from plant.errors import InputError
from plant.formats.times import MINUTE, SECOND, format_time, parse_time, wall_clock
from plant.model import Model
from simulators.messages import RELIABLE, Message, Network, Reading, Report, Running
from simulators.online import LiveFleet
from simulators.scenario import AS_MODELLED, Scenario

MOST_MACHINES = 200_000
_PATIENCE = 0.8
"""A crew waits for the last period's advice until this share of the present one has passed."""
_LONGEST_WAIT = 10 * MINUTE
_LEAST_FIRST_PERIOD = 5 * SECOND
_TICK = 0.05
_TOPICS = Topics()


@dataclass
class Sent:
    """A run so far. `unadvised` counts machine-periods that began before their advice came.

    `states` holds each simulated machine's hidden state, which is never published.
    """

    periods: int = 0
    readings: int = 0
    reports: Counter[str] = field(default_factory=Counter)
    unadvised: int = 0
    states: dict[str, str] = field(default_factory=dict)


def machine_names(count: int, stem: str = "machine") -> list[str]:
    if not 1 <= count <= MOST_MACHINES:
        raise InputError(f"--machines: should be 1 to {MOST_MACHINES:,}")
    return [check_level(f"{stem}-{n}", "a machine's name") for n in range(1, count + 1)]


def run_machines(
    model: Model,
    link: Link,
    machines: int | Sequence[str] = 3,
    *,
    period: int | None = None,
    seed: int = 0,
    periods: int | None = None,
    stop: threading.Event | None = None,
    topics: Topics = _TOPICS,
    origin: int = 0,
    scenario: Scenario = AS_MODELLED,
    network: Network = RELIABLE,
    readings: int = 4,
    on_period: Callable[[Sent], None] = lambda sent: None,
) -> Sent:
    """Run machines (a number, or their names) for `periods` periods, or until `stop` is set.

    `period` and `origin` are in microseconds, and must be the agent's. In each period a machine
    waits for its advice, acts on it, reports what it did and publishes its readings.
    """
    names = machine_names(machines) if isinstance(machines, int) else machines
    period, stop = period or model.period, stop or threading.Event()
    fleet = LiveFleet(model, names, seed, scenario, readings)
    outbox = Outbox(link, topics, network, seed, stop)
    inbox = _Inbox(model, {topics.recommendation(name): name for name in names})
    link.subscribe(topics.recommendation("+"), inbox.hear)

    now = wall_clock()
    start = now - (now - origin) % period
    if start + period - now < min(period, _LEAST_FIRST_PERIOD):
        start += period
    # Advice is worth following only if it knows of the last thing done to the machine.
    informed = dict.fromkeys(names, start + period)
    for index in itertools.islice(itertools.count(), periods):
        outbox.send_until(start)
        # With no agent about, there is no point in holding the readings back.
        if index == 1 or (index and inbox.newest >= start - 2 * period):
            deadline = start + min(round(_PATIENCE * period), _LONGEST_WAIT)
            while not (stop.is_set() or wall_clock() >= deadline or inbox.wait(start, deadline)):
                outbox.send_until(wall_clock())
        if stop.is_set():
            break
        advice = inbox.standing()
        usable = {name: action for name, (end, action) in advice.items() if end >= informed[name]}
        messages = fleet.run_period(max(start, now), start + period, usable)
        informed |= {m.machine: start + period for m in messages if isinstance(m, Report)}
        if index:
            outbox.sent.unadvised += len(names) - sum(end >= start for end, _ in advice.values())
        outbox.post(messages)
        outbox.sent.periods, outbox.sent.states = index + 1, fleet.states
        on_period(outbox.sent)
        start += period
    outbox.finish()
    return outbox.sent


def run_replay(
    replay: Replay,
    link: Link,
    *,
    period: int,
    seed: int = 0,
    stop: threading.Event | None = None,
    topics: Topics = _TOPICS,
    origin: int = 0,
    network: Network = RELIABLE,
    on_period: Callable[[Sent], None] = lambda sent: None,
) -> Sent:
    """Publish recorded history, one of the model's periods in each `period` microseconds.

    What was recorded cannot change, so advice is not acted on.
    """
    for series in replay.machines:
        check_level(series.machine, "a machine's name")
    stop = stop or threading.Event()
    outbox = Outbox(link, topics, network, seed, stop)
    start = wall_clock()
    if period <= _LEAST_FIRST_PERIOD:  # then recorded periods and the agent's can coincide
        start += period - (start - origin) % period
    for index, messages in enumerate(replay.messages(start, period)):
        outbox.send_until(start + index * period)
        if stop.is_set():
            break
        outbox.post(messages)
        outbox.sent.periods = index + 1
        on_period(outbox.sent)
    outbox.finish()
    return outbox.sent


class _Inbox:
    """Each machine's latest advice, as the end of the period it follows from and the action."""

    def __init__(self, model: Model, machines: dict[str, str]) -> None:
        self.newest = 0
        self._model, self._machines = model, machines
        self._advice: dict[str, tuple[int, str]] = {}
        self._at_newest: set[str] = set()
        self._changed = threading.Condition()

    def hear(self, message: MQTTMessage) -> None:
        # Other machines' advice, and whatever is not advice for this model, is passed over.
        with suppress(ValueError, KeyError, TypeError, AttributeError), self._changed:
            name, fields = self._machines[message.topic], orjson.loads(message.payload)
            end, action = parse_time(fields["period_end"]), fields["action"]
            self._model.action_index(action)
            if not self._advice.get(name, (0,))[0] <= end <= wall_clock() + MINUTE:
                return
            self._advice[name] = (end, action)
            if end > self.newest:
                self.newest, self._at_newest = end, set()
            if end == self.newest:
                self._at_newest.add(name)
            if len(self._at_newest) == len(self._machines):
                self._changed.notify()

    def wait(self, end: int, deadline: int) -> bool:
        """Wait a moment for every machine's advice on the period that ended at `end`."""
        with self._changed:
            return self._changed.wait_for(
                lambda: self.newest >= end and len(self._at_newest) == len(self._machines),
                min(_TICK, (deadline - wall_clock()) / SECOND),
            )

    def standing(self) -> dict[str, tuple[int, str]]:
        with self._changed:
            return dict(self._advice)


class Outbox:
    """Holds messages until they are due."""

    def __init__(
        self, link: Link, topics: Topics, network: Network, seed: int, stop: threading.Event
    ) -> None:
        self.sent = Sent()
        self._link, self._topics, self._network, self._stop = link, topics, network, stop
        self._random = np.random.default_rng(seed)
        self._order = itertools.count()
        self._held: list[tuple[int, int, Message]] = []

    def post(self, messages: Sequence[Message]) -> None:
        for due, message in self._network.carry(messages, self._random):
            heapq.heappush(self._held, (due, next(self._order), message))

    def send_until(self, moment: int) -> None:
        """Return at `moment` with everything sent that was due by then, or on being stopped."""
        while not self._stop.is_set():
            due = min(self._held[0][0], moment) if self._held else moment
            if (early := due - wall_clock()) > 0:
                time.sleep(min(early / SECOND, _TICK))
                self._link.check()
            elif self._held and self._held[0][0] <= moment:
                self._publish(heapq.heappop(self._held)[2])
            else:
                return

    def finish(self) -> None:
        self.send_until(max((due for due, _, _ in self._held), default=0))
        self._link.flush()

    def _publish(self, message: Message) -> None:
        fields: dict[str, object]
        moment = format_time(message.time)
        if isinstance(message, Reading):
            topic = self._topics.reading(message.machine, message.sensor)
            fields = {"value": message.value, "time": moment, "unit": message.unit or None}
            self.sent.readings += 1
        elif isinstance(message, Running):
            topic = self._topics.running(message.machine)
            fields = {"value": message.running, "time": moment}
        else:
            topic = self._topics.maintenance(message.machine)
            fields = {"action": message.action, "state": message.state, "time": moment}
            fields["id"] = f"simulated-{moment}"
            self.sent.reports[message.action] += 1
        self._link.publish(topic, orjson.dumps({k: v for k, v in fields.items() if v is not None}))
