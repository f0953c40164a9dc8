"""WebSockets and certificates, against a real Mosquitto."""

import socket
import ssl
import subprocess
import threading
from contextlib import contextmanager

import pytest
from websockets.sync.server import serve

from agent.mqtt.link import Link
from plant.errors import InputError
from tests.support.agents import SetClock, agent_in_thread, config_of, day
from tests.support.mosquitto import Mosquitto, Peer, free_port
from tests.support.needs import ROOT, program
from tests.support.processes import wait_for

ADVICE = "cbsm/+/recommendation"


def settings(url, more=""):
    return config_of(f"agent.grace = '0s'\n[broker]\nurl = '{url}'\n{more}")


@pytest.mark.parametrize(
    ("typed", "url"),
    [
        ("ws://host", "ws://host:80/mqtt"),
        (" WSS://me@host ", "wss://me@host:443/mqtt"),
        ("ws://host:9001/", "ws://host:9001/"),
        ("wss://[::1]:5/Plant A/ws", "wss://[::1]:5/Plant%20A/ws"),
        ("ssl://host", "mqtts://host:8883"),
    ],
)
def test_an_address_is_completed_once(typed, url):
    assert settings(typed).broker.url == settings(url).broker.url == url


@pytest.mark.parametrize(
    ("typed", "cause"),
    [("https://host", "over WebSocket"), ("wss://host/mqtt?token=hunter2", "has a query")],
)
def test_a_wrong_address_is_refused_and_not_repeated(typed, cause):
    with pytest.raises(InputError, match=cause) as caught:
        settings(typed)
    assert "hunter2" not in str(caught.value)


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """`good` is made by the commands of docs/brokers.md, and `plain` with no extension at all."""
    program("openssl")
    page = (ROOT / "docs" / "brokers.md").read_text()
    good = (
        page[page.index("openssl req") :].partition("```")[0].replace("broker.example", "localhost")
    )
    new = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    sign = "openssl x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial"
    plain = f"""
        openssl req -new -x509 {new} -extensions v3_ca -subj /CN=ca -keyout ca.key -out ca.crt
        openssl req -new {new} -subj /CN=localhost -keyout server.key -out server.csr
        {sign} -out server.crt -days 30
        {sign} -out expired.crt -days -1
    """
    folder = tmp_path_factory.mktemp("keys")
    for name, script in (("good", good), ("plain", plain)):
        (folder / name).mkdir()
        subprocess.run(["sh", "-ec", script], cwd=folder / name, check=True, capture_output=True)
    return folder


def tls_lines(folder, certificate="server.crt"):
    return f"certfile {folder}/{certificate}\nkeyfile {folder}/server.key\n"


@contextmanager
def with_websockets(folder, tls=""):
    """Yields a Mosquitto, and its second port, which is for WebSockets."""
    port = free_port()
    lines = f"listener {port} 127.0.0.1\nsocket_domain ipv4\nprotocol websockets\n{tls}"
    with Mosquitto(folder, f"allow_anonymous true\n{lines}") as broker:
        wait_for(lambda: " running" in broker.log.read_text())
        yield broker, port


@pytest.mark.parametrize(("scheme", "protocol"), [("ws", "5"), ("ws", "3.1.1"), ("wss", "5")])
def test_a_backlog_and_advice_travel_over_websocket(
    tmp_path, keys, policy_file, db, scheme, protocol
):
    secure, clock = scheme == "wss", SetClock(day(0.9))
    with with_websockets(tmp_path, tls_lines(keys / "good") * secure) as (broker, port):
        authority = f"ca_file = '{keys}/good/ca.crt'" * secure
        config = settings(f"{scheme}://127.0.0.1:{port}", f"protocol = '{protocol}'\n{authority}")
        with agent_in_thread(policy_file, db, config, clock):
            pass
        with Link(config.broker) as link:
            for value in range(300):  # one is longer than a read from the socket
                padding = " " * 200_000 * (value == 150)
                link.publish("cbsm/m/readings/temperature", f"{padding}{value / 10}")
        with (
            Peer(broker.port, ADVICE) as peer,
            agent_in_thread(policy_file, db, config, clock) as agent,
        ):
            wait_for(lambda: agent.health.counts["readings"] == 300)
            clock.go_to(day(1))
            [advice] = wait_for(lambda: peer.json(ADVICE))
            assert agent.health.problems == {}
    assert advice["readings"]["temperature"] == {"value": 14.95, "level": 0, "count": 300}


def test_a_proxys_ping_is_answered_as_the_standard_asks():
    paths, answered = [], threading.Event()

    def handle(client):
        paths.append(client.request.path)
        client.recv()
        client.send(b"\x20\x02\x00\x00")  # CONNACK
        if client.ping().wait(30):
            answered.set()
        list(client)

    listener = socket.create_server(("127.0.0.1", 0))
    with serve(handle, sock=listener, subprotocols=["mqtt"]) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"ws://127.0.0.1:{listener.getsockname()[1]}/plant/ws"
        with Link(settings(url, "protocol = '3.1.1'").broker):
            assert answered.wait(30)
    assert paths == ["/plant/ws"]


def test_the_wrong_kind_of_port_is_named(tmp_path):
    with with_websockets(tmp_path) as (broker, port):
        for url, cause in {
            f"ws://127.0.0.1:{broker.port}": "no WebSocket was opened",
            f"mqtt://127.0.0.1:{port}": "or WebSocket",
            f"wss://127.0.0.1:{port}": "this port has TLS",
        }.items():
            with pytest.raises(InputError, match=cause), Link(settings(url).broker):
                pass


@pytest.mark.parametrize(
    ("made", "certificate", "authority", "host", "strict", "cause"),
    [
        ("good", "server.crt", "good", "127.0.0.1", "true", None),
        ("plain", "server.crt", "plain", "localhost", "false", None),
        ("plain", "server.crt", "plain", "localhost", "true", "RFC 5280.*strict_certificates"),
        ("plain", "server.crt", "good", "localhost", "false", "set ca_file"),
        ("plain", "server.crt", "plain", "127.0.0.1", "false", "subjectAltName"),
        ("plain", "expired.crt", "plain", "localhost", "false", "expired.*clock"),
    ],
)
def test_a_refused_certificate_has_its_own_cause_and_remedy(
    tmp_path, keys, made, certificate, authority, host, strict, cause
):
    with Mosquitto(tmp_path, f"allow_anonymous true\n{tls_lines(keys / made, certificate)}") as at:
        more = f"ca_file = '{keys}/{authority}/ca.crt'\nstrict_certificates = {strict}"
        link = Link(settings(f"mqtts://{host}:{at.port}", more).broker)
        if cause is None:
            with link:
                link.publish("hello", "1")
        else:
            with pytest.raises(InputError, match=cause) as caught, link:
                pass
            assert ("ca_file" in str(caught.value)) == (made != authority)


def test_pythons_own_strictness_is_the_default():
    flags = settings("mqtts://host").broker.tls().verify_flags
    assert flags == ssl.create_default_context().verify_flags
