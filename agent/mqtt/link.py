"""A plain MQTT connection for tools: the simulator, `cbsm report` and `cbsm listen`."""

import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

from paho.mqtt.client import Client, MQTTMessage

from agent.mqtt.broker import Broker, BrokerRefusedError, BrokerUnreachableError, close, connect
from agent.mqtt.throttle import Throttle
from plant.errors import InputError

Listener = Callable[[MQTTMessage], None]

_OUTAGE = 30.0
"""Seconds that a publisher waits for the broker before it gives up."""


class Link:
    """Connects on entering a `with` block, and again whenever the connection drops.

    Everything is published at QoS 1 and sent again after a drop. Listeners run on the link's
    own thread; what one raises is raised again by `check`, `publish` and `flush`.
    """

    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._id = f"cbsm-tool-{secrets.token_hex(6)}"
        self._listeners: dict[str, Listener] = {}
        self._waiting: deque[tuple[str, bytes | str, bool]] = deque()
        self._sent: dict[int, tuple[str, bytes | str, bool]] = {}
        self._subscribing: dict[int, str] = {}
        self._throttle = Throttle(broker.publishes_per_second)
        self.unheard: str | None = None
        """The last topic of which an MQTT 5 broker said that nobody subscribes to it."""
        self._changed = threading.Condition()
        self._answered_at = time.monotonic()
        self._closing = threading.Event()
        self._error: BaseException | None = None
        self._refusal: str | None = None
        self._thread = threading.Thread(target=self._keep_connected, daemon=True)

    def __enter__(self) -> Self:
        self._connect()
        self._thread.start()
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        try:
            if kind is None:
                self.flush()
        finally:
            self._closing.set()
            self._connection.client.disconnect()
            self._thread.join()

    @property
    def protocol(self) -> str:
        return self._connection.protocol

    def subscribe(self, topic_filter: str, listener: Listener) -> None:
        """Returns once the broker has confirmed the subscription."""
        with self._changed:
            self._listeners[topic_filter] = listener
            self._subscribe(topic_filter)
            self._wait(lambda: not self._subscribing)

    def publish(self, topic: str, payload: bytes | str, retain: bool = False) -> None:
        """Blocks only while a full window of messages is waiting for the broker."""
        with self._changed:
            self._wait(lambda: len(self._waiting) < self._broker.window)
            self._waiting.append((topic, payload, retain))
            self._send()

    def flush(self) -> None:
        """Wait until the broker has taken everything published."""
        with self._changed:
            self._wait(lambda: not self._waiting and not self._sent)

    def check(self) -> None:
        if self._error is not None:
            raise self._error
        if (refusal := self._refusal) is not None:
            self._refusal = None
            raise BrokerRefusedError(f"{refusal}; check the broker's ACL")

    def _wait(self, condition: Callable[[], bool]) -> None:
        while not self._changed.wait_for(lambda: self._error is not None or condition(), _OUTAGE):
            if time.monotonic() - self._answered_at >= _OUTAGE:  # a low rate is no outage
                raise BrokerUnreachableError(f"{self._broker.url}: no answer for {_OUTAGE:.0f} s")
        self.check()

    def _connect(self) -> None:
        connection = connect(self._broker, self._id, self._prepare, durable=False)
        with self._changed:
            self._connection = connection
            self._waiting.extendleft(reversed(self._sent.values()))
            self._sent.clear()
            self._subscribing.clear()
            for topic_filter in self._listeners:
                self._subscribe(topic_filter)
            self._send()

    def _prepare(self, client: Client) -> None:
        client.on_publish = lambda _, __, mid, reason, ___: self._answers.append((mid, reason))
        client.on_subscribe = lambda _, __, mid, codes, ___: self._answers.append((mid, codes[0]))
        self._answers: deque[tuple[int, Any]] = deque()

    def _keep_connected(self) -> None:
        try:
            while True:
                while self._connection.client.loop(0.1) == 0:
                    self._take_answers()
                self._take_answers()
                close(self._connection.client)
                if self._closing.wait(0.2):
                    return
                with suppress(InputError):
                    self._connect()
        except BaseException as error:
            with self._changed:
                self._error = error
                self._changed.notify_all()

    def _take_answers(self) -> None:
        """Runs outside paho's callbacks, which hold paho's locks, so that ours is taken first."""
        with self._changed:
            while self._answers:
                mid, reason = self._answers.popleft()
                self._answered_at = time.monotonic()
                message = self._sent.pop(mid, None)
                topic = message[0] if message else self._subscribing.pop(mid)
                if message and str(reason) == "Quota exceeded" and self._slowed_down():
                    self._waiting.append(message)
                elif reason.is_failure:
                    self._refusal = f"{self._broker.url}: refused {topic} ({reason})"
                elif str(reason) == "No matching subscribers":
                    self.unheard = topic
            self._send()
            self._changed.notify_all()

    def _slowed_down(self) -> bool:
        """False once going more slowly has been tried in vain."""
        self._throttle.slow_down(time.monotonic())
        return not self._throttle.exhausted

    def _subscribe(self, topic_filter: str) -> None:
        client, listener = self._connection.client, self._listeners[topic_filter]
        client.message_callback_add(topic_filter, lambda _, __, message: listener(message))
        _, mid = client.subscribe(topic_filter, qos=1)
        self._subscribing[mid or -1] = topic_filter

    def _send(self) -> None:
        while self._waiting and len(self._sent) < self._connection.window:
            if not self._throttle.take(time.monotonic()):
                break
            topic, payload, retain = message = self._waiting.popleft()
            self._sent[self._connection.client.publish(topic, payload, 1, retain).mid] = message
