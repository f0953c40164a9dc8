"""Kills, broker restarts and long absences: on two real brokers, and with markers dropped."""

import json
from contextlib import ExitStack

import pytest

from agent.mqtt.link import Link
from plant.formats.times import format_time
from tests.support.aedes import Aedes
from tests.support.agents import SetClock, agent_in_thread, config_of, day, logged
from tests.support.bayes import posterior
from tests.support.mosquitto import Mosquitto, Peer
from tests.support.processes import wait_for
from tests.support.relay import Relay, is_marker
from tests.support.soak import soak

ADVICE = "cbsm/+/recommendation"
MARKERS = pytest.mark.parametrize("drop_markers", [False, True], ids=["markers", "none"])


@MARKERS
@pytest.mark.parametrize("kind", [Mosquitto, Aedes])
def test_twenty_kills_and_five_broker_restarts_change_nothing(
    tmp_path, policy_file, kind, drop_markers
):
    with kind(tmp_path) as broker:
        account = soak(tmp_path, policy_file, broker, 20, 5, drop_markers=drop_markers)
    assert account.faults == {}
    assert account.decisions > 100
    if kind is Mosquitto and not drop_markers:
        assert account.late == 0


@MARKERS
@pytest.mark.parametrize(
    ("kind", "protocol"), [(Mosquitto, "3.1.1"), (Mosquitto, "5"), (Aedes, "auto")]
)
def test_after_a_week_away_the_backlog_is_in_before_the_missed_periods_close(
    tmp_path, policy_file, db, kind, protocol, drop_markers, monkeypatch
):
    # Only aedes needs the pause, and there it must outlast a stall of the machine.
    pause = "2s" if kind is Aedes else "0s"
    if drop_markers:
        monkeypatch.setattr("agent.runtime.backlog._ROUND", 0.02)
        monkeypatch.setattr("agent.runtime.service._FAREWELL", 1.1)  # spent on the lost markers
    clock = SetClock(day(0.9))
    with ExitStack() as stack:
        broker = stack.enter_context(kind(tmp_path))
        url = stack.enter_context(Relay(broker, is_marker)).url if drop_markers else broker.url
        config = config_of(
            f"broker = {{url = '{url}', protocol = '{protocol}', backlog_pause = '{pause}'}}\n"
            "agent.grace = '0s'"
        )
        with agent_in_thread(policy_file, db, config, clock):
            pass
        # The first day's readings stand last in the queue.
        with Link(config_of(f"broker.url = '{broker.url}'").broker) as link:
            for period in reversed(range(1, 8)):
                for index in range(400):
                    payload = {"value": 55 + 5 * period, "time": format_time(day(period) + index)}
                    link.publish("cbsm/m/readings/temperature", json.dumps(payload))
        clock.go_to(day(8))
        peer = stack.enter_context(Peer(broker.port, ADVICE))
        with agent_in_thread(policy_file, db, config, clock) as agent:
            wait_for(lambda: len(peer.json(ADVICE)) >= 7)
            assert ("marker" in agent.health.problems) == drop_markers
    assert not any(reading["late"] for reading in logged(db, "readings"))
    belief = [0.8, 0.15, 0.05]
    for period, advice in enumerate(peer.json(ADVICE), 1):
        belief = posterior(belief, readings={"temperature": 55 + 5 * period})
        assert advice["readings"]["temperature"]["count"] == 400
        assert list(advice["belief"].values()) == pytest.approx(belief)
