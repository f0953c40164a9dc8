"""A real Mosquitto on a free loopback port, and a client that records what it hears."""

import getpass
import json
import socket
import subprocess
import threading

import paho.mqtt.client as mqtt

from tests.support.needs import program
from tests.support.processes import wait_for


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Mosquitto:
    """`settings` are further lines of mosquitto.conf. Sessions survive `stop` and `start`."""

    marks_redeliveries = True

    def __init__(self, folder, settings="allow_anonymous true"):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.log = folder / f"mosquitto-{self.port}.log"
        self._config = folder / f"mosquitto-{self.port}.conf"
        self._config.write_text(
            f"user {getpass.getuser()}\npersistence true\npersistence_location {folder}/\n"
            f"persistence_file mosquitto-{self.port}.db\nmax_queued_messages 2000000\n"
            f"set_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{settings}\n"
        )
        self._process = None

    def start(self):
        with self.log.open("ab") as log:
            command = [program("mosquitto"), "-c", self._config]
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_for(self._listening, "Mosquitto to listen")
        return self

    def stop(self):
        if self._process is not None:
            self._process.terminate()
            self._process.wait(30)

    def _listening(self):
        assert self._process.poll() is None, self.log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


class Peer:
    """A plain paho client. `heard` lists the (topic, payload) of each message on its filters."""

    def __init__(self, port, *filters, prepare=None, durable=False):
        self.heard = []
        ready = threading.Event()
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, "peer" * durable, not durable)
        self.client.reconnect_delay_set(0.05, 0.2)
        self.client.on_connect = lambda client, *_: (
            client.subscribe([(pattern, 1) for pattern in filters]) if filters else ready.set()
        )
        self.client.on_subscribe = lambda *_: ready.set()
        self.client.on_message = lambda _, __, m: self.heard.append((m.topic, m.payload))
        if prepare:
            prepare(self.client)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        assert ready.wait(30)

    def publish(self, topic, payload, retain=False):
        """Publish at QoS 1, and wait until the broker has taken it."""
        text = json.dumps(payload) if isinstance(payload, dict) else payload
        sent = self.client.publish(topic, text, qos=1, retain=retain)
        sent.wait_for_publish(30)
        assert sent.is_published()

    def json(self, topic_filter):
        """The payloads heard so far on a filter, parsed."""
        heard = list(self.heard)
        return [json.loads(p) for t, p in heard if p and mqtt.topic_matches_sub(topic_filter, t)]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()
