"""Some Mosquitto releases do not enforce the in-flight window, so a relay in between does."""

import json
import select
import socket
import threading
from collections import deque

from agent.mqtt.link import Link
from agent.storage.database import reading
from plant.formats.times import format_time
from tests.support.agents import START, SetClock, agent_in_thread, config_of
from tests.support.mosquitto import Peer
from tests.support.processes import wait_for
from tests.support.relay import PUBACK, PUBLISH, take_packets

WINDOW, MESSAGES = 20, 3000


class Window(threading.Thread):
    """Passes on at most WINDOW unacknowledged messages, and checks each ack against the disk."""

    def __init__(self, broker_port, database):
        super().__init__(daemon=True)
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.broker_port, self.database = broker_port, database
        self.passed = self.acknowledged = self.fullest = self.early = self.readings = 0
        self.is_reading = []  # for each message, since the agent's marker and head come back too

    def run(self):
        with (
            self.listener,
            self.listener.accept()[0] as agent,
            socket.create_connection(("127.0.0.1", self.broker_port)) as broker,
        ):
            buffers, held = {agent: bytearray(), broker: bytearray()}, deque()
            for end in buffers:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while ready := select.select(list(buffers), [], [], 60)[0]:
                if not (data := ready[0].recv(65536)):
                    return
                buffers[ready[0]] += data
                packets = list(take_packets(buffers[ready[0]]))
                if ready[0] is agent:
                    self.count_acks(sum(packet[0] >> 4 == PUBACK for packet in packets))
                    broker.sendall(b"".join(packets))
                else:
                    held += (packet for packet in packets if packet[0] >> 4 == PUBLISH)
                    agent.sendall(b"".join(p for p in packets if p[0] >> 4 != PUBLISH))
                room = min(WINDOW - (self.passed - self.acknowledged), len(held))
                self.passed += room
                self.fullest = max(self.fullest, self.passed - self.acknowledged)
                passing = [held.popleft() for _ in range(room)]
                self.is_reading += [b"/readings/" in packet for packet in passing]
                agent.sendall(b"".join(passing))

    def count_acks(self, count):
        if count:
            with reading(self.database) as database:
                committed = database.value("SELECT count(*) FROM readings")
            readings = self.readings + sum(self.is_reading[self.acknowledged :][:count])
            self.early += readings > committed
            self.acknowledged, self.readings = self.acknowledged + count, readings


def test_acknowledgements_follow_the_commit_and_wait_on_no_timer(
    broker, policy_file, db, monkeypatch
):
    # No timer can fire: the agent's clocks stand still, and it waits for ever for a message.
    monkeypatch.setattr("agent.runtime.service._IDLE", 3600)
    for module in ("service", "session", "inbox", "outbox", "backlog", "status", "reload"):
        monkeypatch.setattr(f"agent.runtime.{module}.time", StoppedTime)
    relay = Window(broker.port, db)
    relay.start()
    address = f"mqtt://127.0.0.1:{relay.listener.getsockname()[1]}"
    config = config_of(f"broker = {{url = '{address}', protocol = '3.1.1'}}\nagent.period = '1y'")
    with (
        Peer(broker.port, "cbsm/_agents/status/+") as peer,
        agent_in_thread(policy_file, db, config, SetClock()) as agent,
        Link(config_of(f"broker.url = '{broker.url}'").broker) as link,
    ):
        try:
            wait_for(lambda: peer.heard, "the agent to subscribe")
            # One more than whole windows, so that waiting for a full batch would also stall.
            for index in range(MESSAGES + 1):
                payload = {"value": 60, "time": format_time(START + index)}
                link.publish("cbsm/m/readings/temperature", json.dumps(payload))
            wait_for(lambda: relay.readings == MESSAGES + 1, "every acknowledgement")
            assert (relay.fullest, relay.early) == (WINDOW, 0)
        finally:
            agent.stop.set()
            link.publish("cbsm/m/running", "true")  # wakes it


class StoppedTime:
    monotonic = staticmethod(lambda: 1000.0)
