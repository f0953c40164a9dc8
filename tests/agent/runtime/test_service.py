"""The agent in a thread, with a clock that the test moves, against a real Mosquitto."""

import sqlite3
from contextlib import ExitStack, closing

import pytest

from cbsm.features.solve import solve
from plant.formats.times import DAY, MINUTE, YEAR, format_time
from plant.modelfile import parse_model
from policies.policyfile import write_policy
from tests.support.agents import (
    SetClock,
    agent_in_thread,
    config_of,
    day,
    essence,
    logged,
    solved,
    verdict,
)
from tests.support.cases import load_case
from tests.support.mosquitto import Peer
from tests.support.processes import wait_for

ADVICE = "cbsm/+/recommendation"


@pytest.fixture
def clock():
    return SetClock(day(0.9))


@pytest.fixture
def start(broker, policy_file, db, clock):
    def start(text="", database=db):
        settings = f"broker.url = '{broker.url}'\nagent.grace = '0s'\n"
        return agent_in_thread(policy_file, database, config_of(settings + text), clock)

    return start


@pytest.fixture
def peer(broker):
    with Peer(broker.port, ADVICE, "cbsm/_agents/status/+", "spBv1.0/+/NCMD/+") as connected:
        yield connected


def subscribed(peer, agent):
    wait_for(lambda: peer.json(f"cbsm/_agents/status/{agent.name}"), "the agent to subscribe")


def taken(agents):
    return sum(agent.health.counts[kind] for agent in agents for kind in ("readings", "reports"))


def read(peer, at, value=60, machine="m"):
    payload = {"value": value, "time": format_time(day(at))}
    peer.publish(f"cbsm/{machine}/readings/temperature", payload)


@pytest.mark.parametrize("jump", [30 * DAY, 20 * YEAR, -30 * DAY, -56 * YEAR])
def test_a_clock_that_jumps_and_comes_back_closes_nothing_and_loses_nothing(
    start, peer, clock, db, jump
):
    with start() as agent:
        subscribed(peer, agent)
        read(peer, 0.1, 60)
        wait_for(lambda: logged(db, "readings"))
        clock.time += jump
        wait_for(lambda: "clock" in agent.health.problems)
        read(peer, 0.2, 62)
        peer.publish("cbsm/m/readings/temperature", "64")
        wait_for(lambda: agent.health.counts["messages"] == 3)
        clock.time -= jump
        wait_for(lambda: not agent.health.problems)
        assert logged(db) == []
        clock.go_to(day(1))
        [advice] = wait_for(lambda: peer.json(ADVICE))
    assert advice["readings"]["temperature"] == {"value": 62, "level": 0, "count": 3}


def test_a_clock_that_jumps_and_stays_is_believed_after_a_while(start, peer, clock):
    with start() as agent:
        subscribed(peer, agent)
        read(peer, 0.1)
        wait_for(lambda: agent.health.counts["readings"])
        clock.time += 3 * DAY
        wait_for(lambda: "clock" in agent.health.problems)
        clock.go_to(clock.time + 10 * MINUTE)
        wait_for(lambda: len(peer.json(ADVICE)) == 3)


def test_a_locked_database_is_said_and_outlasted_with_bounded_memory(start, peer, db, monkeypatch):
    monkeypatch.setattr("agent.runtime.inbox.MOST_HELD", 10)
    with start() as agent, closing(sqlite3.connect(db)) as other:
        subscribed(peer, agent)
        other.execute("BEGIN IMMEDIATE")
        peer.publish("cbsm/m/readings/temperature", "0")
        wait_for(lambda: "database is locked" in agent.health.problems.get("storage", ""))
        for value in range(1, 40):
            peer.publish("cbsm/m/readings/temperature", str(value))
        wait_for(lambda: agent.inbox._overflowed)
        other.rollback()
        wait_for(lambda: agent.health.counts["readings"] >= 40 and not agent.health.problems)
    assert [row["value"] for row in logged(db, "readings")] == list(range(40))


def test_a_new_policy_is_taken_up_and_a_bad_one_refused(start, peer, clock, policy_file, db):
    document = load_case().document()
    document["actions"]["regular"]["cost"] = 5000
    dearer = solve(parse_model(document), solver="perseus")
    with start() as agent:
        subscribed(peer, agent)
        read(peer, 0.1)
        wait_for(lambda: taken([agent]))

        def policy_after(period, problem):
            wait_for(
                lambda: (
                    problem in str(agent.health.problems) if problem else not agent.health.problems
                )
            )
            clock.go_to(day(period))
            return wait_for(lambda: peer.json(ADVICE)[period - 1 :])[0]["policy"]

        policy_file.write_text(policy_file.read_text()[:500])
        assert policy_after(1, "cut short") == solved().id
        write_policy(solved("s2-m2x2-1"), policy_file)
        assert policy_after(2, "its states differ") == solved().id
        write_policy(dearer, policy_file)
        assert policy_after(3, "") == dearer.id
    assert verdict(db).ok


def test_two_partitioned_agents_give_the_decisions_of_one(start, peer, clock, tmp_path):
    shares = {"whole": "1/1", "first": "1/2", "second": "2/2"}
    with ExitStack() as stack:
        agents = [
            stack.enter_context(start(f"agent.partition = '{share}'", tmp_path / name))
            for name, share in shares.items()
        ]
        for agent in agents:
            subscribed(peer, agent)
        for period in range(3):
            clock.go_to(day(period + 0.9))
            for index in range(12):
                read(peer, period + 0.5, 55 + 3 * index * period % 31, f"m{index}")
            report = {"action": "overhaul", "time": format_time(day(period + 0.6))}
            peer.publish(f"cbsm/m{period}/maintenance", report)
            # A message that arrived after the clock had moved would be late for one agent only.
            wait_for(lambda sent=13 * (period + 1): taken(agents) == 2 * sent)
        clock.go_to(day(3))
        wait_for(lambda: len(peer.json(ADVICE)) == 2 * 36)
    whole, first, second = ({d["id"]: essence(d) for d in logged(tmp_path / n)} for n in shares)
    assert first | second == whole
    assert 0 < len(first) == 36 - len(second) < 36


def test_a_broker_that_lost_its_store_gets_the_standing_advice_again(
    start, broker, peer, clock, tmp_path
):
    with start() as agent:
        subscribed(peer, agent)
        read(peer, 0.1)
        wait_for(lambda: taken([agent]))
        clock.go_to(day(1))
        [advice] = wait_for(lambda: peer.json(ADVICE))
        wait_for(
            lambda: (
                agent.herald.current()["unpublished"] == 0
                and agent.herald.current()["counts"].get("decisions")
            )
        )
        broker.stop()
        (tmp_path / f"mosquitto-{broker.port}.db").unlink()
        broker.start()
        with Peer(broker.port, ADVICE) as newcomer:
            assert wait_for(lambda: newcomer.json(ADVICE)) == [advice]
    assert "had no session" in agent.log.getvalue()


def test_a_filter_that_left_the_config_is_unsubscribed(start, peer, db):
    with start("[[sources]]\npreset = 'zigbee2mqtt'") as agent:
        subscribed(peer, agent)
    peer.heard.clear()
    with start() as agent:
        wait_for(lambda: any(s["state"] == "online" for s in peer.json("cbsm/_agents/status/+")))
        peer.publish("zigbee2mqtt/fan", {"temperature": 40})
        read(peer, 0.1)
        wait_for(lambda: logged(db, "readings"))
    assert agent.health.counts["messages"] == 1


def test_a_sparkplug_node_is_asked_for_its_birth(start, peer):
    with start("[[sources]]\npreset = 'sparkplug'") as agent:
        subscribed(peer, agent)
        peer.publish("spBv1.0/g/DDATA/edge/pump", bytes.fromhex("1204100b5001"))
        wait_for(lambda: any(b"Node Control/Rebirth" in payload for _, payload in peer.heard))
    assert "spBv1.0/g/NCMD/edge" in dict(peer.heard)
