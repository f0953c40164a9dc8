"""A Sparkplug node and the agent, on a real Mosquitto with the shipped settings."""

from plant.formats.times import SECOND
from tests.agent.devices.test_sparkplug import NOW, OTHERS, TEMP, field, metric
from tests.agent.runtime.test_security import PASSWORD, STATUS, guarded_broker, login
from tests.support.agents import START, SetClock, agent_in_thread, config_of, logged
from tests.support.needs import ROOT
from tests.support.processes import wait_for

COMMANDS = "spBv1.0/g/NCMD/node"
ACL = f"""
user agent
topic read spBv1.0/#
topic write spBv1.0/+/NCMD/+
user sensors
topic readwrite spBv1.0/#
topic read {STATUS}
"""


def test_a_large_birth_is_read_and_a_gap_alone_brings_a_rebirth_request(tmp_path, policy_file, db):
    (tmp_path / "secret").write_text(PASSWORD)
    acl, clock = (ROOT / "deploy/mosquitto.acl").read_text() + ACL, SetClock()
    with (
        guarded_broker(tmp_path, acl) as broker,
        login(broker, "sensors", COMMANDS, STATUS) as node,
    ):
        config = config_of(
            f"broker = {{url = '{broker.url}', username = 'agent', password_file = 'secret'}}\n"
            "[[sources]]\npreset = 'sparkplug'\nmonitors.temperature = 'Motor/Temp'",
            tmp_path,
        )

        def send(kind, seq, *metrics):
            payload = field(1, NOW + seq) + b"".join(metrics) + field(3, seq)
            node.client.publish(f"spBv1.0/g/{kind}/node", payload, qos=0)

        with agent_in_thread(policy_file, db, config, clock) as agent:
            wait_for(lambda: any(each.get("connected") for each in node.json(STATUS)))
            send("NBIRTH", 0, *OTHERS, TEMP)
            send("NDATA", 1, metric(alias=1, int=41))
            send("NDATA", 3, metric(alias=1, int=43))
            wait_for(lambda: agent.health.counts["readings"] == 3, "the readings")
            assert COMMANDS not in dict(node.heard)
            clock.go_to(START + 2 * SECOND)
            request = wait_for(lambda: dict(node.heard).get(COMMANDS), "the request")
    assert b"Node Control/Rebirth" in request
    assert [row["value"] for row in logged(db, "readings")] == [40, 41, 43]
    assert logged(db, "set_aside") == []
