"""Kills and broker restarts in the middle of a stream."""

import json
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from agent.mqtt.link import Link
from plant.formats.times import SECOND, format_time, parse_time
from tests.support.agents import AgentProcess, config_of, essence, logged, verdict
from tests.support.mosquitto import Mosquitto, Peer
from tests.support.processes import wait_for

MACHINES = [f"m{index}" for index in range(5)]
LEAD = 8 * SECOND
"""Messages are dated ahead, so that an outage of the broker cannot make the test's own late."""
MOST_MESSAGES = 100_000


def stream(links, sent, stop):
    chance = random.Random(1)
    while len(sent) < MOST_MESSAGES and not stop.wait(0.004):
        machine, when = chance.choice(MACHINES), format_time(time.time_ns() // 1000 + LEAD)
        if chance.random() < 0.01:
            action = chance.choice(["regular", "overhaul", "replace"])
            topic, payload = f"cbsm/{machine}/maintenance", {"action": action, "time": when}
        else:
            sensor, middle = chance.choice([("temperature", 70), ("vibration", 4.5)])
            topic = f"cbsm/{machine}/readings/{sensor}"
            payload = {"value": round(chance.uniform(0.5, 1.5) * middle, 3), "time": when}
        sent.append((topic, *payload.values()))
        for link in links:
            link.publish(topic, json.dumps(payload))


def test_twenty_kills_and_five_broker_restarts_change_nothing(tmp_path, policy_file):
    shaken, calm, sent, stop = tmp_path / "shaken.db", tmp_path / "calm.db", [], threading.Event()
    chance = random.Random(2)
    faults = ["kill"] * 20 + ["restart"] * 5
    chance.shuffle(faults)
    with ExitStack() as stack:
        broker, calm_broker = (stack.enter_context(Mosquitto(tmp_path)) for _ in range(2))

        def launch(database, at, protocol):
            config = tmp_path / f"{protocol}.toml"
            config.write_text(f"broker.protocol = '{protocol}'")
            flags = ["--broker", at.url, "--period", "400ms", "--grace", "20ms", "--config", config]
            return stack.enter_context(AgentProcess(policy_file, database, *flags))

        agent, _ = launch(shaken, broker, "5"), launch(calm, calm_broker, "5")
        for at in (broker, calm_broker):
            with Peer(at.port, "cbsm/_agents/status/+") as peer:
                wait_for(lambda peer=peer: peer.heard, "the agent to subscribe")
        audience = stack.enter_context(Peer(broker.port, "cbsm/+/recommendation", durable=True))
        settings = [config_of(f"broker.url = '{at.url}'").broker for at in (broker, calm_broker)]
        links = [stack.enter_context(Link(each)) for each in settings]
        publishing = stack.enter_context(ThreadPoolExecutor(1)).submit(stream, links, sent, stop)
        stack.callback(stop.set)

        connections = 1
        for fault in faults:
            agent.says('"connected"', connections)
            goal = len(sent) + chance.randrange(60)
            wait_for(lambda goal=goal: len(sent) >= goal)
            if fault == "kill":
                agent.end(9)
                agent, connections = launch(shaken, broker, chance.choice(["3.1.1", "5"])), 1
            else:
                broker.stop()
                broker.start()
                connections += 1
        stop.set()
        publishing.result()
        for link in links:
            link.flush()
        end = parse_time(sent[-1][2]) + SECOND
        for database in (shaken, calm):
            wait_for(lambda d=database: logged(d, since=end, last=1), "the last period to close")
        expected = {(d["machine"], d["period_end"]): essence(d) for d in logged(calm, until=end)}
        ids = {decision["id"] for decision in expected.values()}
        wait_for(lambda: ids <= {a["id"] for a in audience.json("#")}, "every decision to be heard")

    readings = logged(shaken, "readings")
    stored = [
        (f"cbsm/{r['machine']}/readings/{r['sensor']}", r["value"], r["time"]) for r in readings
    ]
    stored += [
        (f"cbsm/{r['machine']}/maintenance", r["action"], r["time"])
        for r in logged(shaken, "reports")
    ]
    assert sorted(stored) == sorted(sent)
    assert not any(reading["late"] for reading in readings)
    decisions = logged(shaken, until=end)
    assert len(decisions) == len(expected) > 100
    assert {(d["machine"], d["period_end"]): essence(d) for d in decisions} == expected
    assert verdict(shaken).ok
