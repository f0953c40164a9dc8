"""The agent's speed and memory, against the Mosquitto on PATH.

    python -m benchmarks.running [ingest] [close] [alert] [memory]

ingest  drains a queue that the broker holds ready: `cbsm run` beside a bare paho subscriber
close   from a period's close until every machine is decided and committed, then published
alert   from the reading that raises an alert until a subscriber has it, among 10,000 machines
memory  the resident size of `cbsm run` while 1,000 machines send a million messages
"""

import itertools
import json
import random
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from urllib.request import urlopen

import psutil

from agent.storage.database import reading
from agent.web.server import serving
from cbsm.cli import collect_garbage_seldom
from plant.formats.times import format_time
from policies.policyfile import write_policy
from tests.support.agents import (
    AgentProcess,
    SetClock,
    agent_in_thread,
    config_of,
    day,
    pump,
    solved,
)
from tests.support.mosquitto import Mosquitto, Peer
from tests.support.processes import wait_for

BARE = """
import sys, time, paho.mqtt.client as mqtt
from paho.mqtt.properties import Properties
port, left, five = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3] == "5"
client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, "bare", None if five else False,
                     protocol=mqtt.MQTTv5 if five else mqtt.MQTTv311)
def heard(*_):
    global left
    left -= 1
    if left <= 0:
        client.disconnect()
client.on_message = heard
client.on_connect = lambda *_: client.subscribe("cbsm/+/readings/+", 1)
client.on_subscribe = lambda *_: left or client.disconnect()
options = {}
if five:
    options = {"clean_start": False, "properties": Properties(1)}
    options["properties"].SessionExpiryInterval = 3600
    options["properties"].ReceiveMaximum = 1000
client.connect("127.0.0.1", port, **options)
start = time.perf_counter()
client.loop_forever()
print(time.perf_counter() - start)
"""


def publish(port, messages):
    """QoS 1 on a raw socket, so that publishing costs the machine next to nothing."""

    def packet(kind, body):
        size = len(body)
        return bytes([kind, size] if size < 128 else [kind, size & 127 | 128, size >> 7]) + body

    with socket.create_connection(("127.0.0.1", port)) as stream, stream.makefile("rb") as answers:
        stream.sendall(packet(0x10, b"\0\4MQTT\4\2\0\0\0\0"))
        answers.read(4)
        for first in range(0, len(messages), 1000):
            part = messages[first : first + 1000]
            stream.sendall(
                b"".join(
                    packet(0x32, len(t).to_bytes(2) + t.encode() + n.to_bytes(2) + p.encode())
                    for n, (t, p) in enumerate(part, 1)
                )
            )
            answers.read(4 * len(part))


def readings(count, machines, start):
    chance, messages = random.Random(start), []
    for index in range(count):
        sensor, middle = (("temperature", 70), ("vibration", 4.5))[index // machines % 2]
        payload = {
            "value": round(chance.uniform(0.6, 1.1) * middle, 2),
            "time": format_time(start + index),
        }
        messages.append((f"cbsm/machine-{index % machines}/readings/{sensor}", json.dumps(payload)))
    return messages


LAST = ("cbsm/machine-0/readings/temperature", "the end")
"""It is set aside, which shows cheaply that everything before it is committed."""


def ends_seen(db):
    with reading(db) as database:
        return database.value("SELECT count(*) FROM set_aside")


def subscribed(broker):
    with Peer(broker.port, "cbsm/_agents/status/+") as peer:
        wait_for(lambda: peer.heard)


def ingest_once(folder, protocol, window, count):
    settings = f"allow_anonymous true\nmax_inflight_messages {window}"
    db, config = folder / "audit.db", folder / "agent.toml"
    messages = readings(count, 1000, time.time_ns() // 1000)
    with Mosquitto(folder, settings) as broker:
        bare = [sys.executable, "-c", BARE, str(broker.port)]
        subprocess.run([*bare, "0", protocol], check=True, capture_output=True)
        publish(broker.port, messages)
        theirs = float(subprocess.check_output([*bare, str(count), protocol]))
    with Mosquitto(folder, settings) as broker:
        config.write_text(f"broker = {{url = '{broker.url}', protocol = '{protocol}'}}")
        with AgentProcess(folder.parent / "policy", db, "--config", config):
            subscribed(broker)
        publish(broker.port, [*messages, LAST])
        with AgentProcess(folder.parent / "policy", db, "--config", config) as agent:
            agent.says('"connected"')
            start = time.perf_counter()
            agent.says('"set aside"')
            ours = time.perf_counter() - start
    with reading(db) as database:
        assert database.value("SELECT count(*) FROM readings") == count
    return count / ours, count / theirs


def ingest(folder, count=30_000, repeats=3):
    for protocol, window in (("5", 1000), ("3.1.1", 1000), ("3.1.1", 20)):
        folders = [Path(tempfile.mkdtemp(dir=folder)) for _ in range(repeats)]
        runs = [ingest_once(each, protocol, window, count) for each in folders]
        ours, theirs = map(statistics.median, zip(*runs, strict=True))
        print(
            f"ingest, MQTT {protocol}, {window} in flight: {ours:,.0f}/s; "
            f"bare paho {theirs:,.0f}/s; {ours / theirs:.0%} (target 60%)"
        )


def close(folder):
    for machines, target, periods in ((10_000, 1, 7), (100_000, 12, 3)):
        clock, db = SetClock(day(0.5)), folder / f"{machines}.db"
        with Mosquitto(folder) as broker:
            config = config_of(f"broker.url = '{broker.url}'\nagent.grace = '0s'")
            with agent_in_thread(folder / "policy", db, config, clock) as agent:
                subscribed(broker)
                runs = [close_once(agent, broker, machines, n + 1) for n in range(periods)]
                committed, published = zip(*runs, strict=True)
                with serving(agent, "0") as url:
                    urlopen(f"{url}api/status").close()
                    start = time.perf_counter()
                    urlopen(f"{url}api/machines").close()
                    page = time.perf_counter() - start
        print(
            f"close, {machines:,} machines: committed in {statistics.median(committed):.2f} s "
            f"({min(committed):.2f} to {max(committed):.2f}; target {target} s), "
            f"published in {statistics.median(published):.2f} s; "
            f"the page's first fleet query {page:.2f} s; "
            f"{db.stat().st_size / machines / periods:,.0f} bytes a decision with its two readings"
        )


def close_once(agent, broker, machines, period):
    counts, total = agent.health.counts, period * machines
    agent.clock.go_to(day(period - 0.5))
    publish(broker.port, readings(2 * machines, machines, day(period - 0.6)))
    wait_for(lambda: counts["readings"] == 2 * total, seconds=300)
    # On a real clock the agent wakes at the close; with this one, it must be just short of it.
    agent.clock.go_to(day(period) - 1000)
    time.sleep(0.2)
    start = time.perf_counter()
    agent.clock.go_to(day(period))
    wait_for(lambda: counts["decisions"] == total, seconds=300)
    committed = time.perf_counter() - start
    wait_for(lambda: agent._outbox.confirmed > total, seconds=300)
    return committed, time.perf_counter() - start


def alert(folder, machines=10_000, trials=40):
    """The starter's 7-day period, with 2,000 other readings a second and a close half way."""
    clock, delays, done = SetClock(day(0.5)), [], threading.Event()
    write_policy(pump(), folder / "pump.policy")

    def chatter():
        for first in itertools.cycle(range(0, len(others), 200)):
            if done.wait(0.1):
                return
            publish(broker.port, others[first : first + 200])

    with Mosquitto(folder) as broker, Peer(broker.port, "cbsm/+/alerts") as peer:
        config = config_of(f"broker.url = '{broker.url}'")
        with agent_in_thread(folder / "pump.policy", folder / "alert.db", config, clock) as agent:
            subscribed(broker)
            others = [(f"cbsm/machine-{n}/readings/vibration", "1.9") for n in range(machines)]
            publish(broker.port, others)
            wait_for(lambda: agent.health.counts["readings"] == machines, seconds=300)
            (background := threading.Thread(target=chatter)).start()
            for trial in range(trials):
                topic = f"cbsm/machine-{trial}/alerts"
                if trial == trials // 2:
                    clock.go_to(agent.books.next_close())
                start = time.perf_counter()
                publish(broker.port, [(f"cbsm/machine-{trial}/readings/temperature", "85")] * 3)
                wait_for(lambda topic=topic: any(t == topic for t, _ in list(peer.heard)))
                delays.append(time.perf_counter() - start)
            wait_for(lambda: agent.health.counts["decisions"] == machines)
            done.set()
            background.join()
    print(
        f"alert, {machines:,} machines: median {statistics.median(delays):.3f} s, "
        f"at most {max(delays):.2f} s, a close among them (target 1 s)"
    )


def memory(folder, parts=50, size=20_000):
    db, sizes = folder / "memory.db", []
    with (
        Mosquitto(folder) as broker,
        AgentProcess(
            folder / "policy", db, "--broker", broker.url, "--period", "5s", "--http", "0"
        ) as agent,
    ):
        subscribed(broker)
        for part in range(1, parts + 1):
            publish(broker.port, [*readings(size, 1000, time.time_ns() // 1000), LAST])
            wait_for(lambda part=part: ends_seen(db) == part, seconds=300)
            sizes.append(psutil.Process(agent.process.pid).memory_info().rss / 1e6)
    marks = ", ".join(f"{sizes[n - 1]:.0f} MB after {n * size:,}" for n in range(10, parts + 1, 10))
    print(f"memory, 1,000 machines, page on: {marks}; at most {max(sizes):.0f} MB (target 150 MB)")


if __name__ == "__main__":
    collect_garbage_seldom()  # as `cbsm run` does
    with tempfile.TemporaryDirectory() as scratch:
        write_policy(solved(), Path(scratch) / "policy")
        for name in sys.argv[1:] or ("ingest", "close", "alert", "memory"):
            {"ingest": ingest, "close": close, "alert": alert, "memory": memory}[name](
                Path(scratch)
            )
