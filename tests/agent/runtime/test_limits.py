"""A broker that loses packets, has limits, or keeps silent: a real Mosquitto behind a relay."""

import time
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from agent.mqtt.link import Link
from plant.errors import InputError
from plant.formats.times import MINUTE, format_time
from tests.support.agents import SetClock, agent_in_thread, config_of, day, logged
from tests.support.mosquitto import Mosquitto, Peer
from tests.support.processes import wait_for
from tests.support.relay import PUBLISH, SUBSCRIBE, Relay, body_of, is_marker, topic_of

ADVICE = "cbsm/+/recommendation"


@pytest.fixture
def site(broker, policy_file, db, monkeypatch):
    monkeypatch.setattr("agent.runtime.backlog._ROUND", 0.02)
    monkeypatch.setattr("agent.runtime.session._UNANSWERED", 0.05)
    clock = SetClock(day(0.9))

    @contextmanager
    def start(text="", protocol="5", broker=broker, **rules):
        with Relay(broker, **rules) as relay, Peer(broker.port, ADVICE) as peer:
            own = f"broker.url = '{relay.url}'\nbroker.protocol = '{protocol}'\n"
            config = config_of(f"{own}agent.grace = '0s'\n{text}")
            with agent_in_thread(policy_file, db, config, clock) as agent:

                def read(*machines):
                    goal = agent.health.counts["readings"] + len(machines)
                    for machine in machines:
                        payload = {"value": 60, "time": format_time(clock.time)}
                        peer.publish(f"cbsm/{machine}/readings/temperature", payload)
                    wait_for(lambda: agent.health.counts["readings"] == goal)

                def close(period, machines=1):
                    clock.go_to(day(period))
                    heard = lambda: {each["id"] for each in peer.json(ADVICE)}  # noqa: E731
                    wait_for(lambda: len(heard()) == period * machines, "the advice")

                yield SimpleNamespace(agent=agent, peer=peer, clock=clock, read=read, close=close)

    return start


def first(count, matches):
    """A rule for a relay that takes so many of the packets that match, and lists them."""

    def rule(packet):
        if taken := len(rule.taken) < count and matches(packet):
            rule.taken.append(packet)
        return taken

    rule.taken = []
    return rule


def is_advice(packet):
    return topic_of(packet).endswith("/recommendation")


def over_quota(packet):
    """The MQTT 5 PUBACK with reason 0x97."""
    return b"\x40\x03" + body_of(packet)[2 + len(topic_of(packet)) :][:2] + b"\x97"


@pytest.mark.parametrize("way", ["drop", "hide"])
@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_one_lost_marker_halts_nothing(site, way, protocol):
    rule = first(1, is_marker)
    with site(protocol=protocol, **{way: rule}) as plant:
        plant.read("m")
        for period in (1, 2):
            plant.close(period)
        wait_for(lambda: not plant.agent.health.problems)
    assert len(rule.taken) == 1


def test_periods_still_close_where_an_acl_swallows_the_marker(site, tmp_path):
    (acl := tmp_path / "acl").write_text("topic readwrite cbsm/m/#")
    with (
        Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {acl}") as broker,
        site(broker=broker) as plant,
    ):
        plant.read("m")
        plant.close(1)
        wait_for(lambda: plant.agent.herald.current()["state"] == "degraded")
        assert "cbsm/_agents/marker/" in plant.agent.herald.current()["problems"]["marker"]
    assert plant.peer.json(ADVICE)[0]["readings"]["temperature"]["count"] == 1


@pytest.mark.parametrize("answer", [lambda _: True, over_quota], ids=["silently", "over quota"])
def test_advice_that_the_broker_drops_is_sent_again_and_the_newest_stays_retained(
    site, broker, db, answer
):
    rule = first(2, is_advice)
    with site(drop=lambda packet: rule(packet) and answer(packet)) as plant:
        plant.read("m")
        plant.close(4)
        wait_for(lambda: plant.agent._outbox.confirmed == plant.agent._head.seq > 4)
        assert plant.agent.health.problems == {}
    with Peer(broker.port, ADVICE) as newcomer:
        assert wait_for(lambda: newcomer.json(ADVICE)) == [logged(db)[-1]]
    if answer is over_quota:
        assert "set broker.publishes_per_second" in plant.agent.log.getvalue()


def test_advice_that_is_always_dropped_is_named_and_holds_up_no_other(site):
    with site(drop=lambda packet: topic_of(packet) == "cbsm/a/recommendation") as plant:
        plant.read("a", "b")
        for period in (1, 2, 3):
            plant.close(period)
        wait_for(lambda: plant.agent._outbox.confirmed == plant.agent._head.seq)
        assert "cbsm/a/" in plant.agent.health.problems["publish_denied"]


def test_a_broker_that_hangs_up_for_speed_gets_the_rest_more_slowly(site):
    rule = first(1, is_advice)
    with site(drop=lambda packet: rule(packet) and b"\xe0\x02\x96\x00") as plant:
        plant.read("m")
        plant.close(3)
    assert '"cause": "Message rate too high", "per_second": 100' in plant.agent.log.getvalue()


def test_the_agent_and_the_tools_keep_to_a_publishing_rate(site, broker):
    machines, rate = [f"m{number}" for number in range(60)], "broker.publishes_per_second = 100"
    with site(rate) as plant:
        plant.read(*machines)
        start = time.monotonic()
        plant.close(1, len(machines))
        assert time.monotonic() - start >= 0.5  # a tenth may go in a burst
    rule = first(1, lambda packet: packet[0] >> 4 == PUBLISH)
    with (
        Peer(broker.port, "tool/#") as peer,
        Relay(broker, lambda packet: rule(packet) and over_quota(packet)) as relay,
    ):
        start = time.monotonic()
        with Link(config_of(f"broker.url = '{relay.url}'\n{rate}").broker) as link:
            for machine in machines:
                link.publish(f"tool/{machine}", "1")
        assert time.monotonic() - start >= 0.5
        wait_for(lambda: len(peer.heard) == len(machines))


def filters_in(packet):
    """Of an MQTT 3.1.1 SUBSCRIBE."""
    body, found = body_of(packet)[2:], []
    while body:
        size = int.from_bytes(body[:2])
        found.append(body[2 : 2 + size].decode())
        body = body[3 + size :]
    return found


@pytest.mark.parametrize(("limit", "least", "most"), [("", 61, 70), ("subscriptions = 50", 4, 8)])
def test_filters_go_eight_at_a_time_and_give_way_to_wildcards(site, limit, least, most):
    machines, sent = [f"m{number}" for number in range(20)], []

    def note(packet):
        if packet[0] >> 4 == SUBSCRIBE:
            sent.append(filters_in(packet))

    text = f"agent.machines = {machines}\n{limit and 'broker.'}{limit}"
    with site(text, "3.1.1", drop=note) as plant:
        plant.peer.publish("cbsm/another/readings/temperature", "60")
        plant.read(*machines)
        plant.close(1, len(machines))
    assert max(map(len, sent)) <= 8
    assert least <= sum(map(len, sent)) <= most


def test_more_sources_than_the_broker_allows_are_refused_at_the_start(site):
    source = "[[sources]]\ntopic = 'hall%d/{machine}/{monitor}'\n"
    text = "broker.subscriptions = 6\n" + "".join(source % hall for hall in range(5))
    with pytest.raises(InputError, match="subscriptions: is 6, but the agent needs"), site(text):
        pass


def test_a_subscription_that_is_never_answered_is_named(site):
    with site(drop=lambda packet: packet[0] >> 4 == SUBSCRIBE) as plant:
        assert "never answered" in plant.agent.health.problems["subscription"]


def silent_sources(plant, minutes):
    """The problems once so much time has passed. The agent is stopped, so that they are final."""
    for step in (0, minutes * MINUTE):
        plant.clock.go_to(plant.clock.time + step)
        wait_for(lambda: plant.agent._sources._checked_at == plant.clock.elapsed())
    plant.agent.stop.set()
    wait_for(lambda: plant.agent.herald.current()["state"] == "stopped")
    return sorted(plant.agent.herald.current()["problems"])


def test_a_source_that_has_never_delivered_is_a_problem_until_it_does(site):
    sources = "".join(f"[[sources]]\ntopic = '{top}/{{machine}}/{{monitor}}'\n" for top in "ab")
    with site(sources) as plant:
        assert silent_sources(plant, 9) == []
    with site(f"broker.first_message = '1h'\n{sources}") as plant:
        assert silent_sources(plant, 59) == []
    with site(sources) as plant:
        plant.clock.go_to(plant.clock.time + MINUTE)
        wait_for(lambda: plant.agent._sources._checked_at == plant.clock.elapsed())
        plant.clock.go_to(plant.clock.time + 10 * MINUTE)
        wait_for(lambda: len(plant.agent.health.problems) == 2)
        plant.peer.publish("a/m/temperature", "60")
        wait_for(lambda: list(plant.agent.health.problems) == ["source:b/+/+"])
    with site(sources) as plant:
        assert silent_sources(plant, 10) == ["source:b/+/+"]


def test_an_agent_without_sources_that_hears_nothing_says_so(site):
    with site() as plant:
        assert silent_sources(plant, 10) == ["source:cbsm/+/readings/+"]
