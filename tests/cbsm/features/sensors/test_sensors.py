"""The installed commands, over a real Mosquitto."""

import csv
import json
import signal
import subprocess
from contextlib import contextmanager

import pytest

from agent.mqtt.link import Link
from cbsm.features.sensors import api
from cbsm.features.solve import load_model, solve
from plant.formats.times import SECOND, parse_time
from policies.policyfile import write_policy
from simulators.messages import Network
from simulators.scenario import Scenario
from tests.support.agents import AgentProcess, SetClock, agent_in_thread, config_of
from tests.support.cases import model_path
from tests.support.mosquitto import Peer, free_port
from tests.support.needs import ROOT, shared
from tests.support.plants import solved
from tests.support.processes import CBSM, cbsm, wait_for
from tests.support.refusals import refusal

ADVICE, STATUS = "cbsm/+/recommendation", "cbsm/_agents/status/+"


@contextmanager
def agent(folder, broker, policy, period, grace):
    """A running agent, and a peer that hears its advice."""
    write_policy(policy, folder / "policy")
    flags = ["--broker", broker.url, "--period", period, "--grace", grace]
    with (
        Peer(broker.port, ADVICE, STATUS) as peer,
        AgentProcess(folder / "policy", folder / "audit.db", *flags),
    ):
        wait_for(lambda: peer.heard, "the agent to start")
        yield peer


def advice_for(peer, machine, count):
    """A machine's first so many decisions."""

    def enough():
        heard = {each["period_end"]: each for each in peer.json(f"cbsm/{machine}/recommendation")}
        return len(heard) >= count and sorted(heard.values(), key=end_of)[:count]

    return wait_for(enough, f"{count} decisions on {machine}")


def end_of(decision):
    return parse_time(decision["period_end"])


class LockStep(SetClock):
    """The machines' and the agent's clock. It moves only once the broker has all that was sent."""

    def __init__(self, link, period, grace):
        super().__init__()
        self._link, self._period, self._grace = link, period, grace

    def sleep(self, seconds):
        self._link.flush()
        self.go_to(self.time + round(seconds * SECOND))

    def glance(self):
        """While machines wait for advice, time passes until the period may close, and no more."""
        if self.time % self._period < self._grace:
            self.sleep(0.05)
        return self.time


def test_the_agent_decides_as_the_offline_run_of_the_same_seed_despite_a_poor_network(
    tmp_path, broker, monkeypatch
):
    fleet = ["--machines", 25, "--seed", 11, "--wear", 3, "--dropout", 0.1, "--crew-ignores", 0.2]
    policy = solved("s3-m3x3-1")
    write_policy(policy, tmp_path / "policy")
    config = config_of(f"broker.url = '{broker.url}'\n[agent]\nperiod = '2s'\ngrace = '500ms'")
    with Link(config.broker) as link, Peer(broker.port, ADVICE, STATUS) as peer:
        clock = LockStep(link, config.agent.period, config.agent.grace)
        monkeypatch.setattr(api, "wall_clock", clock.glance)
        monkeypatch.setattr(api, "time", clock)
        with agent_in_thread(tmp_path / "policy", tmp_path / "audit.db", config, clock):
            wait_for(lambda: peer.heard, "the agent to start")
            sent = vars(
                api.run_machines(
                    policy.model,
                    link,
                    25,
                    period=config.agent.period,
                    seed=11,
                    periods=7,
                    scenario=Scenario(wear=3, dropout=0.1, crew_ignores=0.2),
                    network=Network(duplicate=0.3, delay=50_000, reorder=0.3),
                    readings=2,
                )
            )
            clock.sleep(2)
            live = {
                (f"machine-{n}", period): decision["action"]
                for n in range(1, 26)
                for period, decision in enumerate(advice_for(peer, f"machine-{n}", 7), 2)
            }
    flags = ["--periods", 8, "--as-live", "--no-baselines", "--decisions", "offline.csv"]
    cbsm("simulate", "policy", *fleet, *flags, cwd=tmp_path)
    rows = [
        row for row in csv.DictReader((tmp_path / "offline.csv").open()) if row["period"] != "1"
    ]
    assert sent["unadvised"] == 0
    assert live == {(row["machine"], int(row["period"])): row["advice"] for row in rows}
    assert set(live.values()) == {"keep", "regular", "overhaul", "replace"}
    assert sent["states"] == {row["machine"]: row["state"] for row in rows[-25:]}


def test_a_measured_bearing_is_kept_while_healthy_and_replaced_before_its_end(tmp_path, broker):
    history, model = shared("history", "femto_features_10s.csv"), ROOT / "examples/bearing.toml"
    flags = [
        "--from",
        history,
        "--machine",
        "Bearing1_1",
        "--time",
        "snapshot",
        "--time-unit",
        "10s",
    ]
    flags += ["--column", "vibration=rms_h", "--column", "temperature=temp_c", "--period", "20ms"]
    with agent(tmp_path, broker, solve(load_model(model), gap=1), "20ms", "3s") as peer:
        sent = json.loads(cbsm("sensors", model, "--broker", broker.url, *flags, "--json").stdout)
        minutes = advice_for(peer, "Bearing1_1", sent["periods"])
    assert sum(minute["readings"]["vibration"]["count"] for minute in minutes) == 2803
    actions = [minute["action"] for minute in minutes]
    assert len(actions) == 468
    assert set(actions[:360]) == {"keep"}
    assert set(actions[-20:]) == {"replace"}


def test_machines_run_with_no_agent_and_pass_over_stale_or_foreign_advice(broker):
    with Peer(broker.port, "cbsm/+/readings/+", "cbsm/+/maintenance") as peer:
        stale = {"action": "replace", "period_end": "2020-01-01T00:00:00Z"}
        for name, payload in (("machine-1", stale), ("machine-2", "[1"), ("other", stale)):
            peer.publish(f"cbsm/{name}/recommendation", payload, retain=True)
        done = cbsm(
            "sensors", model_path(), "--broker", broker.url, "--period", "200ms", "--periods", 3
        )
        wait_for(lambda: len(peer.heard) == 3 * 3 * 2 * 4, "every reading")
    assert "No advice came in time" in done.stderr
    assert "Reports: none" in done.stdout
    readings = peer.json("cbsm/machine-1/readings/temperature")
    assert {reading["unit"] for reading in readings} == {"degC"}
    times = [parse_time(reading["time"]) for reading in readings]
    assert times == list(range(times[0], times[0] + 600_000, SECOND // 20))


def test_a_long_period_starts_at_once_and_ctrl_c_ends_it_in_good_order(broker):
    command = [CBSM, "sensors", model_path(), "--broker", broker.url, "--machine", "pump 7"]
    with (
        Peer(broker.port, "cbsm/pump 7/readings/+") as peer,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process,
    ):
        try:
            wait_for(lambda: len(peer.heard) >= 2, "the first readings")
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 0
        finally:
            process.kill()
        assert process.stdout.read().startswith("Sent ")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--machine", "a/b"], "cannot be a machine's name"),
        (["--machines", 0], "--machines: should be 1 to"),
        (["--duplicate", 30], "--duplicate: is 30; give a chance"),
        (["--drift", "heat=1"], "--drift: unknown monitor 'heat'"),
        (["--from", "h.csv", "--wear", 2], "history cannot wear"),
        (["--column", "a=b"], "add --from"),
    ],
)
def test_bad_flags_are_refused_before_connecting(tmp_path, flags, message):
    nowhere = f"mqtt://127.0.0.1:{free_port()}"
    assert message in refusal(tmp_path, "sensors", model_path(), "--broker", nowhere, *flags)
