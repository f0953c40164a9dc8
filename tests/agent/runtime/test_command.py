"""The installed command against a real Mosquitto."""

import csv
import io
import json
import os
import re
import subprocess
import sys
import time

import pytest

from plant.formats.times import format_time, parse_time
from tests.support import bayes
from tests.support.agents import AgentProcess, logged
from tests.support.cases import EXPECTED, FOLDER, SMALL, model_path
from tests.support.mosquitto import Mosquitto, Peer
from tests.support.needs import program
from tests.support.processes import CBSM, cbsm, wait_for

ADVICE = "cbsm/+/recommendation"
STATUS = "cbsm/_agents/status/+"


def mosquitto_pub(broker, topic, payload):
    text = payload if isinstance(payload, str) else json.dumps(payload)
    address = ["-h", "127.0.0.1", "-p", str(broker.port)]
    subprocess.run(
        [program("mosquitto_pub"), *address, "-q", "1", "-t", topic, "-m", text], check=True
    )


def test_beliefs_and_actions_match_values_worked_out_independently(broker, policy_file, db):
    trace, period = EXPECTED[SMALL]["trace"], 250_000
    flags = ["--broker", broker.url, "--period", "250ms", "--grace", "100ms"]
    with Peer(broker.port, ADVICE, STATUS) as peer:
        with AgentProcess(policy_file, db, *flags) as agent:
            wait_for(lambda: peer.json(STATUS), "the agent to subscribe")
            assert agent.end() == 0
        # With the agent away, the broker keeps everything, and nothing can come too late.
        start = (time.time_ns() // 1000 // period + 1) * period
        mosquitto_pub(broker, "cbsm/press/readings/temperature", "garbage")
        for index, step in enumerate(trace):
            when = format_time(start + index * period + 1000)
            for name, value in step["readings"].items():
                mosquitto_pub(broker, f"cbsm/press/readings/{name}", {"value": value, "time": when})
            if step["done"] != "keep":
                report = {"action": step["done"], "state": step.get("state"), "time": when}
                mosquitto_pub(broker, "cbsm/press/maintenance", report)
        with AgentProcess(policy_file, db, *flags) as agent:
            wait_for(lambda: len(peer.json(ADVICE)) >= len(trace), "the advice")
            assert agent.end() == 0
        published = peer.json(ADVICE)

    twin = (FOLDER / f"{SMALL}.pomdp").read_text()
    rewards = {
        a: list(map(float, re.findall(rf"R: {a} .* (\S+)", twin))) for a in bayes.FILE["actions"]
    }
    vectors = json.loads(policy_file.read_text())["stages"][0]["vectors"]

    def future(belief):
        return max(sum(p * v for p, v in zip(belief, vector, strict=True)) for vector in vectors)

    assert future([0.8, 0.15, 0.05]) == pytest.approx(
        EXPECTED[SMALL]["infinite"]["lower"], rel=1e-4
    )
    for index, (step, advice) in enumerate(zip(trace, published, strict=False)):
        values = bayes.action_values(step["belief"], rewards, future)
        assert parse_time(advice["period_start"]) == start + index * period
        assert list(advice["belief"].values()) == pytest.approx(step["belief"], abs=1e-8)
        assert advice["values"] == pytest.approx(values, rel=1e-8)
        assert advice["action"] == max(values, key=values.get)
    assert {"keep", "regular", "overhaul"} <= {advice["action"] for advice in published}

    exported = cbsm("audit", "export", "--db", db, "--format", "jsonl").stdout.splitlines()
    assert list(map(json.loads, exported))[: len(published)] == published
    assert "not_a_number" in cbsm("audit", "show", "--db", db, "--what", "set-aside").stdout
    assert json.loads(cbsm("audit", "verify", "--db", db, "--json").stdout)["ok"]
    with Peer(broker.port, ADVICE) as newcomer:
        assert wait_for(lambda: newcomer.json(ADVICE)) == [json.loads(exported[-1])]


def test_a_crew_reports_and_an_auditor_reads_beside_the_running_agent(broker, policy_file, db):
    name, url = "=Hall B 'fan'", ["--broker", broker.url]
    with (
        Peer(broker.port, ADVICE, STATUS) as peer,
        AgentProcess(policy_file, db, *url, "--period", "300ms"),
    ):
        wait_for(lambda: peer.json(STATUS))
        peer.publish(f"cbsm/{name}/readings/temperature", "90")
        peer.publish("cbsm/other/readings/temperature", "60")
        wait_for(lambda: len(peer.json(ADVICE)) >= 2)
        assert "did you mean 'overhaul'" in cbsm("report", name, "overhual", *url, status=2).stderr
        cbsm("report", name, "Overhaul", "--state", "medium", "--note", "new bearing", *url)
        [advice] = wait_for(
            lambda: (
                [a for a in peer.json(ADVICE) if a["done"] == "overhaul"]
                or [a for a in logged(db) if a["done"] == "overhaul"]
            )
        )
        assert advice["belief"] == {"healthy": 0, "medium": 1, "broken": 0}

        assert "another agent" in cbsm("run", policy_file, "--db", db, *url, status=2).stderr
        end = advice["period_end"]
        selection = ["--db", db, "--machine", name, "--since", end, "--until", end]
        table = cbsm("audit", "export", *selection, "--format", "csv").stdout
        row = list(csv.DictReader(io.StringIO(table)))[-1]
        assert (row["machine"], row["belief.medium"]) == (f"'{name}", "1.0")
        assert (
            "100% medium"
            in cbsm("audit", "show", *selection, env=os.environ | {"COLUMNS": "200"}).stdout
        )
        assert logged(db, "reports")[0]["note"] == "new bearing"
        cbsm("audit", "backup", "--db", db, "-o", db.with_name("copy.db"))
    cbsm("audit", "verify", "--db", db.with_name("copy.db"))
    ahead = f"9999:{'0' * 64}"
    assert "FAILED" in cbsm("audit", "verify", "--db", db, "--head", ahead, status=1).stdout


@pytest.mark.parametrize(("signal", "state"), [(15, "stopped"), (2, "stopped"), (9, "offline")])
def test_the_status_says_how_the_agent_ended(broker, policy_file, db, signal, state):
    with (
        Peer(broker.port, "cbsm/_agents/#") as peer,
        AgentProcess(policy_file, db, "--broker", broker.url) as agent,
    ):
        assert wait_for(lambda: peer.json(STATUS))[0]["state"] == "online"
        wait_for(lambda: peer.json("cbsm/_agents/head/+"), "the head")
        assert agent.end(signal) == (-9 if signal == 9 else 0)
        wait_for(lambda: peer.json(STATUS)[-1]["state"] == state, f"the state {state}")
    head = peer.json("cbsm/_agents/head/+")[-1]["head"]
    cbsm("audit", "verify", "--db", db, "--head", head)


def test_a_broker_that_is_absent_at_the_start_is_waited_for(tmp_path, policy_file, db):
    broker = Mosquitto(tmp_path)
    with AgentProcess(policy_file, db, "--broker", broker.url) as agent:
        agent.says("cannot connect")
        with broker:
            agent.says('"connected"')


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_a_clash_of_client_ids_is_named(broker, policy_file, tmp_path, protocol):
    config = tmp_path / "agent.toml"
    config.write_text(
        f"broker = {{url = '{broker.url}', client_id = 'twin', protocol = '{protocol}'}}"
    )
    with (
        AgentProcess(policy_file, tmp_path / "a.db", "--config", config) as agent,
        AgentProcess(policy_file, tmp_path / "b.db", "--config", config),
    ):
        agent.says("another client seems to use the client id 'twin'")


def test_the_agent_loads_no_solver_and_no_plotting(broker, policy_file, db):
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    flags = ["--broker", broker.url, "--period", "100ms", "--http", "0"]
    with (
        AgentProcess(policy_file, db, *flags, env=environment) as agent,
        Peer(broker.port, STATUS) as peer,
    ):
        wait_for(lambda: peer.json(STATUS))
        peer.publish("cbsm/m/readings/temperature", {"value": 158, "unit": "F"})
        agent.says("new advice")
    loaded = {line.split("|")[-1].strip() for line in agent.lines if line.startswith("import time")}
    assert "numpy" in loaded
    assert not {"numba", "matplotlib"} & loaded


def test_listen_shows_what_messages_are_read_as_and_stores_nothing(broker, tmp_path):
    (folder := tmp_path / "empty").mkdir()
    command = [
        CBSM,
        "listen",
        model_path(),
        "--broker",
        broker.url,
        "--topic",
        "odd/#",
        "--count",
        "3",
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, **pipes) as listener, Peer(broker.port) as peer:
        assert "Listening" in listener.stderr.readline()
        peer.publish("cbsm/m/readings/temperature", {"value": 158, "unit": "F"})
        peer.publish("cbsm/m/maintenance", "overhaul")
        peer.publish("odd/topic", "\x1b[2J")
        shown = listener.communicate(timeout=60)[0]
    assert "m: temperature = 70 degC, level 1, at its arrival" in shown
    assert "m: overhaul, at its arrival" in shown
    assert "set aside (not_a_reading)" in shown
    assert "\x1b" not in shown
    assert list(folder.iterdir()) == []


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process's file size")
def test_on_a_full_disk_nothing_is_acknowledged_and_afterwards_nothing_is_lost(
    broker, policy_file, db
):
    import resource

    flags = ["--broker", broker.url]
    with Peer(broker.port, STATUS) as peer, AgentProcess(policy_file, db, *flags) as agent:
        wait_for(lambda: peer.json(STATUS))
        unlimited = resource.RLIM_INFINITY
        for killed in (False, True):
            resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, (1, unlimited))
            for value in range(50):
                peer.publish(f"cbsm/m{killed}/readings/temperature", str(value))
            wait_for(lambda: "storage" in peer.json(STATUS)[-1]["problems"], "the status to say so")
            if not killed:
                resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
                wait_for(lambda: peer.json(STATUS)[-1]["state"] == "online", "recovery")
                wait_for(lambda: len(logged(db, "readings")) == 50)
    with AgentProcess(policy_file, db, *flags):
        wait_for(lambda: len(logged(db, "readings")) == 100, "the redelivery")
    assert [row["value"] for row in logged(db, "readings")] == [*range(50)] * 2


def test_a_stopped_agent_leaves_one_file_that_reading_adds_nothing_to(broker, policy_file, db):
    with AgentProcess(policy_file, db, "--broker", broker.url) as agent:
        agent.says('"connected"')
        agent.end()
    cbsm("audit", "verify", "--db", db)
    assert list(db.parent.glob(f"{db.name}-*")) == []


def test_a_broker_whose_packets_are_too_small_for_the_advice_is_named(tmp_path, policy_file, db):
    with (
        Mosquitto(tmp_path, "allow_anonymous true\nmax_packet_size 700") as broker,
        AgentProcess(policy_file, db, "--broker", broker.url, "--period", "100ms") as agent,
        Peer(broker.port, STATUS) as peer,
    ):
        wait_for(lambda: peer.json(STATUS))
        peer.publish("cbsm/m/readings/temperature", "60")
        agent.says("takes 700 bytes at most")
        wait_for(lambda: len(logged(db)) > 3)
    assert not any("connection was lost" in line for line in agent.lines)


def test_a_broker_without_retained_messages_is_refused_at_once(tmp_path, policy_file, db):
    with Mosquitto(tmp_path, "allow_anonymous true\nretain_available false") as broker:
        refused = cbsm("run", policy_file, "--db", db, "--broker", broker.url, status=2)
    assert "needs retained messages" in refused.stderr
