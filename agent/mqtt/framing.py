"""Taking incoming messages off the wire in bulk.

paho reads a packet with three system calls and builds several objects for it, which costs more
than decoding and storing the reading. So PUBLISH packets are split off here, and paho gets every
other packet as before. Should paho stop calling `_sock_recv`, it would simply get them all again.
"""

import time
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage, MQTTv5
from paho.mqtt.enums import MQTTErrorCode

_READ_AT_ONCE = 1 << 16
_PUBLISH = 3


class Delivery(NamedTuple):
    """`packet` is the id to acknowledge, or 0 at QoS 0."""

    topic: str
    payload: bytes
    packet: int
    retained: bool
    redelivered: bool


def _length(data: bytes | bytearray, place: int) -> tuple[int, int]:
    """A variable byte integer (MQTT 5.0, section 1.5.5), and the place after it."""
    value = 0
    for shift in (0, 7, 14, 21):
        byte = data[place]
        value |= (byte & 127) << shift
        place += 1
        if byte < 128:
            return value, place
    raise ConnectionError("not MQTT")


def split(data: bytearray, version_5: bool, deliveries: list[Delivery], others: bytearray) -> None:
    """Move the whole packets at the front of `data` to one of the two."""
    start = 0
    while True:
        try:
            size, place = _length(data, start + 1)
        except IndexError:
            break
        if (end := place + size) > len(data):
            break
        first = data[start]
        if first >> 4 == _PUBLISH and not first & 4:  # at QoS 0 or 1
            deliveries.append(_delivery(first, bytes(data[place:end]), version_5))
        else:
            others += data[start:end]
        start = end
    del data[:start]


def _delivery(flags: int, body: bytes, version_5: bool) -> Delivery:
    """Section 3.3: the topic, a packet id at QoS 1, properties in version 5, then the payload."""
    try:
        place = 2 + (body[0] << 8 | body[1])
        topic, packet = body[2:place].decode(errors="replace"), 0
        if flags & 2:
            packet = body[place] << 8 | body[place + 1]
            place += 2
        if version_5:
            place = sum(_length(body, place))
    except IndexError:
        raise ConnectionError("not MQTT") from None
    return Delivery(topic, body[place:], packet, bool(flags & 1), bool(flags & 8))


class BulkClient(Client):
    """A paho client whose messages pile up in `deliveries`, in the order they came."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.deliveries: list[Delivery] = []
        self.unread = bytearray()
        """Whole packets that paho has yet to take."""
        self._partial = bytearray()
        self.pings = self.answered_pings = 0
        self.on_message = self._from_paho

    def ping(self) -> int:
        """Returns the count that `answered_pings` reaches with the answer to this one."""
        self._send_pingreq()
        return self.pings

    def _send_pingreq(self) -> MQTTErrorCode:
        self.pings += 1
        return super()._send_pingreq()

    def _handle_pingresp(self) -> MQTTErrorCode:
        self.answered_pings += 1
        return super()._handle_pingresp()

    def _from_paho(self, _: Client, __: object, message: MQTTMessage) -> None:
        packet = message.mid if message.qos == 1 else 0
        flags = (bool(message.retain), bool(message.dup))
        self.deliveries.append(Delivery(message.topic, bytes(message.payload), packet, *flags))

    def _sock_recv(self, bufsize: int) -> bytes:
        if not self.unread:
            if not (data := super()._sock_recv(_READ_AT_ONCE)):
                return b""
            self._last_bytes_received = time.monotonic()  # or a backlog would look like silence
            self._partial += data
            split(self._partial, self.protocol == MQTTv5, self.deliveries, self.unread)
            if not self.unread:
                raise BlockingIOError
        part = bytes(self.unread[:bufsize])
        del self.unread[:bufsize]
        return part
