"""Kills and broker restarts in the middle of a stream, and an account of every message afterwards.

Each agent is forked from a process that has imported everything, and dies by SIGKILL. The agents'
clock is a number in shared memory, which moves on by a period whenever the broker has taken that
period's messages. So the stream is the same for a seed, however fast the machine is.
"""

import json
import multiprocessing
import random
import re
import threading
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import agent.runtime.backlog
from agent.mqtt.link import Link
from agent.runtime.clock import Clock
from agent.runtime.logs import make_log
from agent.runtime.service import open_agent
from plant.formats.times import DAY, format_time
from tests.support.agents import Desk, config_of, day, essence, logged, solved, verdict
from tests.support.mosquitto import Peer
from tests.support.processes import wait_for
from tests.support.relay import Relay, is_marker

MACHINES = [f"m{index}" for index in range(5)]
UNTIMED = "untimed"
"""The machine whose readings have no time. They are counted, but its beliefs depend on chance."""
MESSAGES_A_PERIOD = 40
SETTINGS = "agent = {grace = '0s', keep_readings = 'forever'}"
OF_A_CORRECTION = ("id", "corrects", "since")


class Account(NamedTuple):
    messages: int
    decisions: int
    decided_between_faults: int
    """The decisions that were made by agents which were then killed."""
    late: int
    """Readings that came after their period had closed, and corrected it."""
    faults: dict
    """How many were lost, counted twice, and so on. Only what is not zero is listed."""


class SharedClock(Clock):
    def __init__(self, context):
        self.time = context.RawValue("q", day(0))

    def now(self):
        return self.time.value

    elapsed = now


def live(policy, database, settings, clock, listening):
    """One agent's life."""
    agent.runtime.backlog._ROUND = 0.005  # or none would live to find that markers are lost
    with (
        database.with_suffix(".log").open("a") as text,
        open_agent(
            policy, database, config_of(settings), make_log("json", "info", text), clock=clock
        ) as running,
    ):

        def watch():
            wait_for(lambda: running.herald.current()["connected"])
            listening.value = 1

        threading.Thread(target=watch, daemon=True).start()
        running.run(threading.Event())


class Stream:
    """Seeded readings and reports. A few are sent twice, as a device does that missed an ack."""

    def __init__(self, link, clock, seed, untimed):
        self.link, self.clock, self.untimed = link, clock, untimed
        self.chance, self.sent, self.period = random.Random(seed), [], 0

    def send(self):
        chance, number = self.chance, len(self.sent)
        if number // MESSAGES_A_PERIOD > self.period:
            self.end_period()
        machine, kind = chance.choice(MACHINES), chance.random()
        when = format_time(day(self.period) + number % MESSAGES_A_PERIOD * 1000)
        if kind < 0.01:
            action = chance.choice(["regular", "overhaul", "replace"])
            topic, payload = f"cbsm/{machine}/maintenance", {"action": action, "time": when}
        elif kind < 0.2 and self.untimed:
            topic, payload = f"cbsm/{UNTIMED}/readings/temperature", {"value": 50 + number / 1e6}
        else:
            sensor, middle = chance.choice([("temperature", 70), ("vibration", 4.5)])
            topic = f"cbsm/{machine}/readings/{sensor}"
            payload = {"value": round(chance.uniform(0.5, 1.5) * middle, 3), "time": when}
        self.sent.append((topic, payload))
        for _ in range(1 + ("time" in payload and chance.random() < 0.02)):
            self.link.publish(topic, json.dumps(payload))

    def end_period(self):
        self.link.flush()
        self.period += 1
        self.clock.time.value += DAY


def soak(folder, policy, broker, kills, restarts, *, seed=1, drop_markers=False):
    """`broker` is running. Messages without a time go only to one that marks a redelivery."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    database, clock, chance = Path(folder) / "soak.db", SharedClock(context), random.Random(seed)
    faults = ["kill"] * kills + ["restart"] * restarts
    chance.shuffle(faults)
    with ExitStack() as stack:
        url = stack.enter_context(Relay(broker, is_marker)).url if drop_markers else broker.url
        lives, listening = [], context.RawValue("b")

        def launch():
            protocol = chance.choice(["3.1.1", "auto"])
            settings = (
                f"broker = {{url = '{url}', protocol = '{protocol}', backlog_pause = '20ms'}}"
            )
            arguments = (policy, database, f"{settings}\n{SETTINGS}", clock, listening)
            listening.value = 0
            lives.append(context.Process(target=live, args=arguments))
            lives[-1].start()

        def kill():
            process = lives.pop()
            assert process.is_alive(), "the agent ended by itself"
            process.kill()
            process.join()
            process.close()

        def until(condition, what):
            wait_for(lambda: condition() or not lives[-1].is_alive(), what)

        launch()
        stack.callback(lambda: lives and kill())
        until(lambda: listening.value, "the first subscription")
        audience = stack.enter_context(Peer(broker.port, "cbsm/+/recommendation", durable=True))
        link = stack.enter_context(Link(config_of(f"broker.url = '{broker.url}'").broker))
        stream = Stream(link, clock, seed, broker.marks_redeliveries)
        for fault in faults:
            if chance.random() < 0.8:  # the others strike while the agent starts
                until(lambda: listening.value, "a subscription")
            for _ in range(chance.randrange(100)):
                stream.send()
                time.sleep(chance.uniform(0, 0.002))
            if fault == "kill":
                kill()
                for _ in range(chance.randrange(30)):
                    stream.send()
                launch()
            else:
                link.flush()  # a message without a time that the device repeats does count twice
                broker.stop()
                broker.start()
        early = sum(decision["machine"] != UNTIMED for decision in logged(database))
        stream.end_period()
        expected = undisturbed(Path(folder) / "calm.db", stream)

        def faults_now():
            return audit(database, stream.sent, expected, audience)

        try:
            end = day(stream.period)
            until(lambda: logged(database, since=end, last=1), "the last period to close")
            until(lambda: not faults_now(), "every decision to be made and heard")
        except AssertionError:
            if not faults_now():
                raise
        found = faults_now()
    if not verdict(database).ok:
        found["verify failed"] = 1
    late = sum(bool(reading["late"]) for reading in logged(database, "readings"))
    return Account(len(stream.sent), len(expected), early, late, found)


def undisturbed(path, stream):
    """The decisions of a ledger that is handed each message once, with no broker and no fault."""
    with Desk(path, SETTINGS, {None: solved()}) as desk:
        desk.books.database.execute("PRAGMA synchronous = OFF")
        for period in range(stream.period):
            first = period * MESSAGES_A_PERIOD
            for topic, payload in stream.sent[first : first + MESSAGES_A_PERIOD]:
                if "time" in payload:
                    desk.send(topic, payload)
            desk.close(period + 1)
    return by_period(logged(path))


def by_period(decisions):
    """Each period's last decision, less its remarks on when messages arrived, which faults move."""

    def steady(decision):
        flags = (re.sub("^(repeating|late):", "silent:", flag) for flag in decision["flags"])
        kept = {flag for flag in flags if not flag.startswith(("clock:", "correction"))}
        return essence(decision) | {"flags": kept, "reason": None}

    return {(each["machine"], each["period_end"]): steady(each) for each in decisions}


def audit(database, sent, expected, audience):
    wanted = Counter((t, p.get("value", p.get("action")), p.get("time")) for t, p in sent)
    stored = Counter(
        (
            f"cbsm/{r['machine']}/readings/{r['sensor']}",
            r["value"],
            None if r["machine"] == UNTIMED else r["time"],
        )
        for r in logged(database, "readings")
    )
    stored.update(
        (f"cbsm/{r['machine']}/maintenance", r["action"], r["time"])
        for r in logged(database, "reports")
    )
    decisions = [d for d in logged(database) if d["machine"] != UNTIMED]
    firsts = Counter(
        (d["machine"], d["period_end"]) for d in decisions if "correction" not in d["flags"]
    )
    corrected = {d["machine"] for d in decisions if "correction" in d["flags"]}
    latest = by_period(decisions)

    def differs(key):
        skipped = OF_A_CORRECTION if key[0] in corrected else ()
        ours, theirs = latest.get(key, {}), expected.get(key, {})
        return any(ours.get(k) != theirs.get(k) for k in ours | theirs if k not in skipped)

    published = {d["id"] for d in decisions if "correction" not in d["flags"]}
    counts = {
        "lost": (wanted - stored).total(),
        "counted twice": (stored - wanted).total(),
        "decided twice": firsts.total() - len(firsts),
        "decided otherwise": sum(map(differs, latest | expected)),
        "never published": len(published - {each["id"] for each in audience.json("#")}),
    }
    return {name: count for name, count in counts.items() if count}
