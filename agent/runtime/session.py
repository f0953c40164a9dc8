"""The agent's durable MQTT session, driven from its one thread.

Each connection gets a new paho client, so no acknowledgement or queued message outlives the
connection that it belongs to. Callbacks only append to lists.
"""

import math
import socket
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from enum import Enum
from typing import Any, NamedTuple

from paho.mqtt.client import Client

from agent.mqtt.broker import (
    Broker,
    BrokerUnreachableError,
    Connection,
    close,
    connect,
    readable,
    tcp_socket,
)
from agent.mqtt.framing import BulkClient, Delivery
from agent.mqtt.throttle import Throttle
from agent.runtime.health import Health
from plant.errors import InputError


class Answer(Enum):
    ACCEPTED = 1
    DENIED = 2
    DROPPED = 3
    """The broker was over a quota or never answered, so it is worth sending again."""


Confirmation = Callable[[Answer], None]
"""Called once for a message, or not at all if the connection drops first."""


class _Outgoing(NamedTuple):
    topic: str
    payload: bytes | str
    qos: int
    retain: bool
    then: Confirmation | None


_BATCH = 1000
_FRAMING = 10
"""The most that a PUBLISH packet adds to its topic and payload."""
_LONGEST_RETRY = 5.0
_STEADY = 15.0
_UNANSWERED = 15.0
"""Seconds until a ping goes after a packet. If only the ping is answered, the packet is lost."""
_TOO_FAST = ("Quota exceeded", "Message rate too high")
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
        self._waiting: deque[_Outgoing] = deque()
        self._in_flight: dict[int, tuple[float, Confirmation | None]] = {}
        self._throttle = Throttle(broker.publishes_per_second)
        self._doubt: tuple[int, float] | None = None
        """A ping, which asks after what was sent up to that time."""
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
        """Old filters go last, so that nothing falls in between, unless the new need their room."""
        if self.connection is None:
            return
        client, size = self.connection.client, self.broker.filters_per_subscribe
        crowded = len(filters) + len(obsolete) > (self.broker.subscriptions or math.inf)
        for part in _parts(obsolete if crowded else (), size):
            client.unsubscribe(part)
        for part in _parts(filters, size):
            _, mid = client.subscribe([(topic_filter, 1) for topic_filter in part])
            self._subscribing[mid or 0] = part
        for part in _parts(() if crowded else obsolete, size):
            client.unsubscribe(part)

    @property
    def listening(self) -> bool:
        """Connected, and the broker has answered every subscription."""
        return self.connection is not None and not self._subscribing

    @property
    def room(self) -> int:
        """How many messages could be sent at once."""
        if self.connection is None:
            return 0
        free = self.connection.window - len(self._in_flight)
        return int(min(free, self._throttle.allowance(time.monotonic()))) - len(self._waiting)

    @property
    def settled(self) -> bool:
        """The broker has answered everything that was published."""
        return not self._in_flight and not self._waiting

    def publish(
        self, topic: str, payload: bytes | str, retain: bool, then: Confirmation | None = None
    ) -> None:
        """At QoS 1. Nothing is kept for a later connection: that is the outbox's job."""
        if self.connection is not None:
            self._waiting.append(_Outgoing(topic, payload, 1, retain, then))

    def command(self, topic: str, payload: bytes) -> None:
        """At QoS 0."""
        if self.connection is not None:
            self._waiting.append(_Outgoing(topic, payload, 0, False, None))

    def ping(self) -> int:
        """Send a ping behind what waits. Returns a number for `has_answered`."""
        self.flush()
        return self._client.ping()

    def has_answered(self, ping: int) -> bool:
        return self._client.answered_pings >= ping

    @property
    def _client(self) -> BulkClient:
        assert self.connection is not None
        assert isinstance(self.connection.client, BulkClient)
        return self.connection.client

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
            if client.socket() is not None:
                self._give_up_unanswered()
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
        client, now = connection.client, time.monotonic()
        while self._waiting and len(self._in_flight) < connection.window:
            if not self._throttle.take(now):
                break
            topic, payload, qos, retain, then = self._waiting.popleft()
            data = payload.encode() if isinstance(payload, str) else payload
            if len(data) + len(topic.encode()) + _FRAMING <= connection.largest_packet:
                mid = client.publish(topic, data, qos, retain).mid
                if qos:
                    self._in_flight[mid] = (now, then)
                continue
            limit = f"the broker takes {connection.largest_packet} bytes at most"
            self._health.report("packet_size", f"{limit}, too few; raise its max_packet_size")
            if then is not None:
                then(Answer.DENIED)
        if client.want_write():
            with _corked(tcp_socket(client)):
                client.loop_write()

    def _take_answers(self) -> None:
        answers, self._answers = self._answers, []
        for mid, answer in answers:
            if isinstance(answer, list):
                for name, code in zip(self._subscribing.pop(mid, ()), answer, strict=False):
                    if code.is_failure:
                        detail = (
                            f"the broker refused the subscription to {name} ({code}); check its "
                            "ACL, and set broker.subscriptions if it limits their number"
                        )
                        self._health.report("subscription", detail)
                    elif code.value == 0:
                        detail = f"the broker gives {name} at QoS 0 only, so messages can be lost"
                        self._health.report("subscription", detail)
            elif (sent := self._in_flight.pop(mid, None)) is not None:
                verdict = Answer.DENIED if answer.is_failure else Answer.ACCEPTED
                if answer.is_failure and str(answer) in _TOO_FAST:
                    verdict = Answer.DROPPED
                    self._slow_down(str(answer))
                if sent[1] is not None:
                    sent[1](verdict)

    def _give_up_unanswered(self) -> None:
        """Some brokers drop what is over their limits without a word. It must not wait for ever."""
        before = time.monotonic() - _UNANSWERED
        if self._doubt is None:
            oldest = next(iter(self._in_flight.values()), (math.inf,))[0]
            if min(oldest, self._connected_at if self._subscribing else math.inf) < before:
                self._doubt = (self._client.ping(), before)
        elif self.has_answered(self._doubt[0]):
            before, self._doubt = self._doubt[1], None
            for names in self._subscribing.values():
                detail = f"the broker never answered the subscription to {names[0]}"
                self._health.report("subscription", f"{detail}; lower broker.filters_per_subscribe")
            self._subscribing.clear()
            lost = [mid for mid, (sent_at, _) in self._in_flight.items() if sent_at < before]
            confirmations = [then for mid in lost if (then := self._in_flight.pop(mid)[1])]
            if len(confirmations) > 1:
                self._slow_down("it left messages unanswered")
            for then in confirmations:
                then(Answer.DROPPED)

    def _slow_down(self, why: str) -> None:
        if self._throttle.slow_down(time.monotonic()):
            self._health.log.warning(
                "publishing more slowly; set broker.publishes_per_second to the broker's limit",
                cause=why,
                per_second=int(self._throttle.rate),
            )

    def _lost(self) -> None:
        assert self.connection is not None
        in_a_burst = len(self._in_flight) > 1
        self._forget(self.connection)
        why = f" ({self._farewell})" if self._farewell else ""
        self._health.report("broker", f"{self.broker.url}: the connection was lost{why}")
        if self._farewell in _TOO_FAST:
            self._slow_down(self._farewell)
        self._short_lived += time.monotonic() - self._connected_at < _STEADY
        unexplained = not self._farewell and self._short_lived >= _EVICTIONS
        if unexplained and in_a_burst:  # MQTT 3.1.1 has no way to say that we were too fast
            self._slow_down("it keeps dropping the connection")
        if unexplained or self._farewell == "Session taken over":
            self._health.report(
                "client_id",
                f"the broker keeps dropping us: another client seems to use the client id "
                f"{self.client_id!r}; give each its own broker.client_id. "
                "(Some brokers also drop a client that goes against their ACL, or past the limits "
                "that broker.publishes_per_second and broker.subscriptions keep to.)",
            )
        self._back_off(self._short_lived)

    def _forget(self, connection: Connection) -> None:
        close(connection.client)
        self.connection = self._doubt = None
        self._answers.clear()
        self._waiting.clear()
        self._in_flight.clear()
        self._subscribing.clear()

    def _back_off(self, attempts: int) -> None:
        self._retry_at = time.monotonic() + min(0.1 * 2 ** min(attempts, 9), _LONGEST_RETRY)


def _parts(filters: Sequence[str], size: int) -> list[list[str]]:
    return [list(filters[first : first + size]) for first in range(0, len(filters), size)]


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
