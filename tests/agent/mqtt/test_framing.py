"""Packets are written by paho's own publisher, and read back by our framing."""

from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import CallbackAPIVersion, Client, MQTTv5, MQTTv311
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from agent.mqtt.framing import BulkClient, Delivery, split

PINGRESP = b"\xd0\x00"
DELIVERIES = st.builds(
    Delivery,
    st.text("aé/ 温", min_size=1, max_size=200),
    st.binary(max_size=300) | st.just(b"x" * 20_000),
    st.integers(0, 65535),
    st.booleans(),
    st.booleans(),
)


def written(delivery, version_5):
    client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5 if version_5 else MQTTv311)
    sent = []
    client._sock = SimpleNamespace(close=lambda: None)
    client._packet_queue = lambda _, packet, *__: sent.append(bytes(packet))
    properties = Properties(PacketTypes.PUBLISH)
    properties.UserProperty = ("key", delivery.topic)
    topic, payload, packet, retained, again = delivery
    client._send_publish(
        packet, topic.encode(), payload, min(packet, 1), retained, again, None, properties
    )
    return sent[0]


@given(st.lists(DELIVERIES, max_size=4), st.booleans(), st.integers(1, 500))
def test_messages_come_out_whole_and_in_order_however_the_stream_is_cut(sent, version_5, size):
    stream = b"".join(written(delivery, version_5) + PINGRESP for delivery in sent)
    partial, deliveries, others = bytearray(), [], bytearray()
    for start in range(0, len(stream), size):
        partial += stream[start : start + size]
        split(partial, version_5, deliveries, others)
    assert (deliveries, others, partial) == (sent, PINGRESP * len(sent), b"")


@pytest.mark.parametrize("stream", [b"\x30\xff\xff\xff\xff\x01", b"\x32\x02\x00\x09"])
def test_what_is_not_mqtt_ends_the_connection(stream):
    with pytest.raises(ConnectionError):
        split(bytearray(stream), False, [], bytearray())


def test_a_stream_of_messages_counts_as_life_for_the_keepalive():
    client = BulkClient(CallbackAPIVersion.VERSION2, protocol=MQTTv311)
    delivery = Delivery("t", b"1", 7, False, False)
    client._sock = SimpleNamespace(recv=lambda _: written(delivery, False), close=lambda: None)
    client._last_bytes_received = 0
    client.loop_read()
    assert client.deliveries == [delivery]
    assert client._last_bytes_received > 0
