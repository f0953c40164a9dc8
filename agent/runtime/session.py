"""The agent's durable MQTT session, driven from its one thread.

Each connection gets a new paho client, so no acknowledgement or queued message outlives the
connection that it belongs to. Callbacks only append to lists.
"""

import socket
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from paho.mqtt.client import Client

from agent.mqtt.broker import Broker, BrokerUnreachableError, Connection, close, connect, readable
from agent.mqtt.framing import BulkClient, Delivery
from agent.runtime.health import Health
from plant.errors import InputError

Confirmation = Callable[[bool], None]
"""Called with whether the broker accepted a message; not at all if the connection drops first."""

_BATCH = 1000
_FRAMING = 10
"""The most that a PUBLISH packet adds to its topic and payload."""
_LONGEST_RETRY = 5.0
_STEADY = 15.0
_EVICTIONS = 3
"""So many connections in a row, each accepted at once and dropped before it was steady."""


class Session:
    """`generation` counts connections, and `connection` is None between them."""

    def __init__(
        self, broker: Broker, client_id: str, will: tuple[str, bytes], health: Health
    ) -> None:
        self.broker = broker
        self.client_id = client_id
        self.connection: Connection | None = None
        self.generation = 0
        self._will = will
        self._health = health
        self._arrived: list[Delivery] = []
        self._answers: list[tuple[int, Any]] = []
        self._subscribing: dict[int, Sequence[str]] = {}
        self._waiting: deque[tuple[str, bytes | str, bool, Confirmation | None]] = deque()
        self._in_flight: dict[int, Confirmation | None] = {}
        self._connected_at = self._retry_at = 0.0
        self._failures = self._short_lived = 0
        self._farewell = ""

    def connect(self) -> Connection | None:
        """Try once, if it is time to. Wrong settings raise, unless they have worked before."""
        if self.connection is not None or time.monotonic() < self._retry_at:
            return None
        try:
            connection = connect(self.broker, self.client_id, self._prepare, durable=True)
        except InputError as error:
            if self.generation == 0 and not isinstance(error, BrokerUnreachableError):
                raise
            self._health.report("broker", str(error))
            self._arrived.clear()
            self._failures, self._short_lived = self._failures + 1, 0
            self._back_off(self._failures)
            return None
        self.connection, self._connected_at, self._failures = connection, time.monotonic(), 0
        self.generation += 1
        self._health.clear("broker")
        self._health.clear("subscription")
        self._health.clear("packet_size")
        return connection

    def subscribe(self, filters: Sequence[str], obsolete: Sequence[str]) -> None:
        if self.connection is not None:
            client = self.connection.client
            _, mid = client.subscribe([(topic_filter, 1) for topic_filter in filters])
            self._subscribing[mid or 0] = filters
            if obsolete:
                client.unsubscribe(list(obsolete))

    @property
    def room(self) -> int:
        """How many messages could be sent at once."""
        if self.connection is None:
            return 0
        return self.connection.window - len(self._in_flight) - len(self._waiting)

    @property
    def settled(self) -> bool:
        """The broker has answered everything that was published."""
        return not self._in_flight and not self._waiting

    def publish(
        self, topic: str, payload: bytes | str, retain: bool, then: Confirmation | None = None
    ) -> None:
        """At QoS 1. Nothing is kept for a later connection: that is the outbox's job."""
        if self.connection is not None:
            self._waiting.append((topic, payload, retain, then))

    def command(self, topic: str, payload: bytes) -> None:
        """At QoS 0."""
        if self.connection is not None:
            self.connection.client.publish(topic, payload)

    def acknowledge(self, packets: Sequence[int]) -> None:
        if self.connection is not None:
            for packet in packets:
                self.connection.client.ack(packet, 1)
        self.flush()

    def flush(self) -> None:
        """Send what waits."""
        if self.connection is not None:
            self._write(self.connection)

    def exchange(self, seconds: float) -> list[Delivery]:
        """Send what waits, wait for something to arrive, and take whatever has."""
        if (connection := self.connection) is None:
            time.sleep(seconds)
        else:
            client = connection.client
            self._write(connection)
            seen = -1 if readable(client, 0 if self._arrived else seconds) else _BATCH
            while seen < (seen := len(self._arrived) + len(self._answers)) < _BATCH:
                client.loop_read()
            client.loop_misc()
            self._take_answers()
            if client.socket() is None:
                self._lost()
            elif self._short_lived and time.monotonic() - self._connected_at > _STEADY:
                self._short_lived = 0
                self._health.clear("client_id")
        arrived = self._arrived.copy()
        self._arrived.clear()
        return arrived

    def disconnect(self) -> None:
        """Leave in good order, so that the broker drops the will."""
        if (connection := self.connection) is not None:
            connection.client.disconnect()
            connection.client.loop_write()
            self._forget(connection)

    def _prepare(self, client: Client) -> None:
        client.will_set(*self._will, qos=1, retain=True)
        assert isinstance(client, BulkClient)
        client.deliveries = self._arrived
        client.on_publish = lambda _, __, mid, reason, ___: self._answers.append((mid, reason))
        client.on_subscribe = lambda _, __, mid, codes, ___: self._answers.append((mid, codes))
        client.on_disconnect = lambda _, __, flags, reason, ___: setattr(
            self, "_farewell", str(reason) if flags.is_disconnect_packet_from_server else ""
        )

    def _write(self, connection: Connection) -> None:
        client = connection.client
        while self._waiting and len(self._in_flight) < connection.window:
            topic, payload, retain, then = self._waiting.popleft()
            data = payload.encode() if isinstance(payload, str) else payload
            if len(data) + len(topic.encode()) + _FRAMING <= connection.largest_packet:
                self._in_flight[client.publish(topic, data, 1, retain).mid] = then
                continue
            limit = f"the broker takes {connection.largest_packet} bytes at most"
            self._health.report("packet_size", f"{limit}, too few; raise its max_packet_size")
            if then is not None:
                then(False)
        if client.want_write():
            with _corked(client.socket()):
                client.loop_write()

    def _take_answers(self) -> None:
        answers, self._answers = self._answers, []
        for mid, answer in answers:
            if isinstance(answer, list):
                for name, code in zip(self._subscribing.pop(mid, ()), answer, strict=False):
                    if code.is_failure:
                        detail = f"the broker refused the subscription to {name}; check its ACL"
                        self._health.report("subscription", detail)
                    elif code.value == 0:
                        detail = f"the broker gives {name} at QoS 0 only, so messages can be lost"
                        self._health.report("subscription", detail)
            elif (then := self._in_flight.pop(mid, None)) is not None:
                then(not answer.is_failure)

    def _lost(self) -> None:
        assert self.connection is not None
        self._forget(self.connection)
        why = f" ({self._farewell})" if self._farewell else ""
        self._health.report("broker", f"{self.broker.url}: the connection was lost{why}")
        self._short_lived += time.monotonic() - self._connected_at < _STEADY
        unexplained = not self._farewell and self._short_lived >= _EVICTIONS
        if unexplained or self._farewell == "Session taken over":
            self._health.report(
                "client_id",
                f"the broker keeps dropping us: another client seems to use the client id "
                f"{self.client_id!r}; give each its own broker.client_id. "
                "(Some brokers also drop a client that publishes against their ACL.)",
            )
        self._back_off(self._short_lived)

    def _forget(self, connection: Connection) -> None:
        close(connection.client)
        self.connection = None
        self._waiting.clear()
        self._in_flight.clear()
        self._subscribing.clear()

    def _back_off(self, attempts: int) -> None:
        self._retry_at = time.monotonic() + min(0.1 * 2 ** min(attempts, 9), _LONGEST_RETRY)


@contextmanager
def _corked(stream: Any) -> Iterator[None]:
    """paho writes each packet apart; where the system can, it sends them as one."""

    def cork(on: bool) -> None:
        with suppress(AttributeError, OSError):
            stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, on)

    cork(True)
    try:
        yield
    finally:
        cork(False)
