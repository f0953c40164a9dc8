"""A relay on loopback that makes a real broker lose packets, or keep to limits that it lacks."""

import select
import socket
import threading
from contextlib import ExitStack, suppress

PUBLISH, PUBACK, SUBSCRIBE, PINGREQ = 3, 4, 8, 12


def take_packets(buffer):
    """Remove the whole MQTT packets from the front of a buffer."""
    while True:
        size = 0
        for place, byte in enumerate(buffer[1:5]):
            size |= (byte & 127) << 7 * place
            if byte < 128:
                break
        else:
            return
        if len(buffer) < (size := size + place + 2):
            return
        yield bytes(buffer[:size])
        del buffer[:size]


def body_of(packet):
    """What follows the fixed header."""
    return packet[next(place for place in range(1, 5) if packet[place] < 128) + 1 :]


def topic_of(packet):
    """The topic of a PUBLISH, and "" for any other packet."""
    body = body_of(packet)
    return body[2 : 2 + int.from_bytes(body[:2])].decode() if packet[0] >> 4 == PUBLISH else ""


def is_marker(packet):
    return "/_agents/marker/" in topic_of(packet)


class Relay:
    """`drop(packet)` sees each of the client's packets, and `hide(packet)` each of the broker's.

    A packet for which it gives something true goes no further, and bytes are sent as its answer.
    """

    def __init__(self, broker, drop=lambda _: False, hide=lambda _: False):
        self._broker_port, self._drop, self._hide = broker.port, drop, hide
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}"
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._accept)

    def _accept(self):
        while not self._closing.is_set():
            if select.select([self._listener], [], [], 0.05)[0]:
                with suppress(ConnectionError), ExitStack() as stack:
                    client = stack.enter_context(self._listener.accept()[0])
                    address = ("127.0.0.1", self._broker_port)
                    self._carry(client, stack.enter_context(socket.create_connection(address)))

    def _carry(self, client, broker):
        """One connection at a time, until either end closes it."""
        ways = {
            client: (broker, self._drop, bytearray()),
            broker: (client, self._hide, bytearray()),
        }
        for end in ways:
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while not self._closing.is_set():
            for source in select.select(list(ways), [], [], 0.05)[0]:
                if not (data := source.recv(65536)):
                    return
                sink, rule, buffer = ways[source]
                buffer += data
                verdicts = [(packet, rule(packet)) for packet in take_packets(buffer)]
                sink.sendall(b"".join(packet for packet, verdict in verdicts if not verdict))
                source.sendall(b"".join(v for _, v in verdicts if isinstance(v, bytes)))

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._thread.join()
        self._listener.close()
