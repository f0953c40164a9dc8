"""Where the broker is, and making one connection to it."""

import os
import select
import socket
import ssl
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal
from urllib.parse import quote, unquote, urlsplit

from paho.mqtt.client import Client, MQTTv5, MQTTv311, WebsocketConnectionError
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, StrictStr

from agent.mqtt.certificates import explain
from agent.mqtt.framing import BulkClient
from agent.mqtt.topics import check_level
from agent.settings import Count, Duration, FilePath, Hold
from plant.errors import InputError
from plant.formats.documents import Location, Section
from plant.formats.files import MEGABYTE, read_text
from plant.formats.times import MINUTE, SECOND

PASSWORD_VARIABLE = "CBSM_PASSWORD"
PATIENCE = 5.0
"""Seconds to wait for the socket, and again for the broker's answer."""

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_SYNONYMS = {"tcp": "mqtt", "ssl": "mqtts"}
_NEVER_EXPIRES = 0xFFFFFFFF


class BrokerUnreachableError(InputError):
    """No broker answered. Waiting may help."""


class BrokerRefusedError(InputError):
    """The broker and the settings disagree. Waiting is unlikely to help."""


def _url(text: str) -> str:
    """Normalise a URL. Messages never quote it, in case it holds a password."""
    try:
        parts = urlsplit(text.strip() if "://" in text else f"mqtt://{text.strip()}")
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise InputError("is not a broker's address; write mqtt://HOST:PORT") from None
    if parts.password is not None:
        raise InputError(
            "holds a password, which other users of this computer could see; "
            f"put it in the variable {PASSWORD_VARIABLE} or in password_file"
        )
    scheme = _SYNONYMS.get(parts.scheme, parts.scheme)
    websocket = scheme in ("ws", "wss")
    stray_path = parts.path.strip("/") and not websocket
    if scheme not in _PORTS or not parts.hostname or port == 0 or stray_path:
        raise InputError(
            "should be mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS; "
            "over WebSocket, ws://HOST:PORT/PATH or wss://HOST:PORT/PATH"
        )
    path = (parts.path or "/mqtt") if websocket else ""
    if websocket and parts.query:
        raise InputError("has a query, which would show in the log; log in with username instead")
    address = parts.netloc.rstrip(":") + ("" if port else f":{_PORTS[scheme]}")
    return f"{scheme}://{address}{quote(path, safe='/%:@$&+,;=')}"


class Broker(Section):
    """The [broker] table of a config file."""

    url: Annotated[StrictStr, AfterValidator(_url)] = "mqtt://127.0.0.1:1883"
    protocol: Annotated[
        Literal["auto", "3.1.1", "5"], BeforeValidator(lambda v: str(v).lower().removesuffix(".0"))
    ] = "auto"
    client_id: Annotated[str, AfterValidator(lambda v: check_level(v, "a client id"))] | None = None
    username: StrictStr | None = None
    password_env: StrictStr | None = None
    password_file: FilePath | None = None
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    strict_certificates: StrictBool | None = None
    keepalive: Annotated[Duration, Field(ge=5 * SECOND, le=65535 * SECOND)] = MINUTE
    window: Annotated[Count, Field(le=10_000)] = 1000
    publishes_per_second: Count | None = None
    filters_per_subscribe: Count = 8
    subscriptions: Count | None = None
    backlog_pause: Annotated[Duration, Field(le=10 * MINUTE)] = 2 * SECOND
    first_message: Hold | None = None

    @property
    def is_tls(self) -> bool:
        return self.url.startswith(("mqtts:", "wss:"))

    @property
    def is_websocket(self) -> bool:
        return self.url.startswith("ws")

    @classmethod
    def key_faults(cls, table: Mapping[str, Any]) -> list[tuple[Location, str]]:
        if table.get("key_file") and not table.get("cert_file"):
            return [(("key_file",), "needs cert_file beside it")]
        return []

    def login(self) -> tuple[str | None, str | None]:
        """The user name and password. Read at each connection, so a password can be rotated."""
        user = self.username or unquote(urlsplit(self.url).username or "") or None
        if self.password_file is not None:
            password: str | None = read_text(self.password_file, MEGABYTE).rstrip("\n")
        elif self.password_env is not None and self.password_env not in os.environ:
            raise InputError("broker.password_env: the variable it names is not set; export it")
        else:
            password = os.environ.get(self.password_env or PASSWORD_VARIABLE)
        if user is None and (self.password_file or self.password_env):
            raise InputError("broker.username: is missing, and a password needs one; add it")
        return user, password

    def tls(self) -> ssl.SSLContext | None:
        """The certificate and the host name are always verified."""
        if not self.is_tls:
            if self.ca_file or self.cert_file:
                scheme = "wss" if self.is_websocket else "mqtts"
                raise InputError(
                    f"certificates are set, but {self.url} is not TLS; use {scheme}://"
                )
            return None
        loading = self.ca_file
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if loading := self.cert_file:
                # The empty password makes an encrypted key an error instead of a prompt.
                context.load_cert_chain(loading, self.key_file, password="")
        except OSError as error:
            raise InputError(
                f"{loading}: cannot be loaded ({error.strerror}); "
                "give PEM files, and a key that matches its certificate and has no passphrase"
            ) from error
        if self.strict_certificates:
            context.verify_flags |= ssl.VERIFY_X509_STRICT
        elif self.strict_certificates is not None:
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        return context


@dataclass
class Connection:
    """A client that the broker has accepted. `resumed` says that it still had our session."""

    client: Client = field(repr=False)
    protocol: str
    resumed: bool
    window: int
    """How many unacknowledged messages the broker takes from us."""
    largest_packet: int
    session_seconds: int | None
    """How long the broker keeps our session, if it said that it will not for ever."""


def connect(
    broker: Broker, client_id: str, prepare: Callable[[Client], None], *, durable: bool
) -> Connection:
    """Connect once. `prepare` sets callbacks and a will on the new client.

    A durable session outlives the connection, and has a BulkClient, whose messages are
    acknowledged by hand.
    """
    if broker.protocol != "auto":
        return _attempt(broker, broker.protocol, client_id, prepare, durable)
    try:
        return _attempt(broker, "5", client_id, prepare, durable)
    except _NotUnderstoodError:
        return _attempt(broker, "3.1.1", client_id, prepare, durable)


class _NotUnderstoodError(BrokerUnreachableError):
    """The port is open, but what listens there did not take this version of MQTT."""


def _attempt(
    broker: Broker, protocol: str, client_id: str, prepare: Callable[[Client], None], durable: bool
) -> Connection:
    client = (BulkClient if durable else Client)(
        CallbackAPIVersion.VERSION2,
        client_id,
        clean_session=None if protocol == "5" else not durable,
        protocol=MQTTv5 if protocol == "5" else MQTTv311,
        transport="websockets" if broker.is_websocket else "tcp",
        reconnect_on_failure=False,
        manual_ack=durable,
    )
    client.connect_timeout = PATIENCE
    client.max_inflight_messages = 0  # callers keep to Connection.window themselves
    user, password = broker.login()
    if user is not None:
        client.username_pw_set(user, password)
    if (context := broker.tls()) is not None:
        client.tls_set_context(context)
    # With this set, paho writes only when its loop is run, and never from another thread.
    client.on_socket_register_write = lambda *_: None
    answers: list[tuple[Any, ...]] = []
    client.on_connect = lambda _, __, *answer: answers.append(answer)
    prepare(client)
    _open(client, broker, durable)
    deadline = time.monotonic() + PATIENCE
    while not answers and client.socket() is not None and time.monotonic() < deadline:
        client.loop_write()
        if readable(client, 0.1):
            client.loop_read()
    if not answers or answers[0][1].is_failure:
        close(client)
        raise _refusal(broker, protocol, str(answers[0][1]) if answers else None)
    flags, _, properties = answers[0]
    window = min(broker.window, getattr(properties, "ReceiveMaximum", broker.window))
    largest = getattr(properties, "MaximumPacketSize", 1 << 28)
    expiry = getattr(properties, "SessionExpiryInterval", _NEVER_EXPIRES)
    seconds = None if expiry == _NEVER_EXPIRES else expiry
    return Connection(client, protocol, flags.session_present, window, largest, seconds)


def _open(client: Client, broker: Broker, durable: bool) -> None:
    options: dict[str, Any] = {}
    if client.protocol == MQTTv5:
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.ReceiveMaximum = broker.window
        properties.SessionExpiryInterval = _NEVER_EXPIRES if durable else 0
        options = {"clean_start": not durable, "properties": properties}
    address = urlsplit(broker.url)
    client.ws_set_options(address.path)
    try:
        keepalive = broker.keepalive // SECOND
        client.connect(address.hostname or "", address.port or 0, keepalive, **options)
    except ssl.SSLCertVerificationError as error:
        raise BrokerRefusedError(f"{broker.url}: {explain(error)}") from error
    except ssl.SSLError as error:
        raise BrokerUnreachableError(
            f"{broker.url}: TLS failed ({error.reason or error}); check that this port has TLS, "
            "and whether the broker wants a client certificate (cert_file)"
        ) from error
    except WebsocketConnectionError as error:
        raise BrokerUnreachableError(
            f"{broker.url}: no WebSocket was opened; check that this port and path are "
            f"the broker's for WebSocket, and whether it {_missing(broker)}"
        ) from error
    except OSError as error:
        raise BrokerUnreachableError(
            f"{broker.url}: cannot connect ({error.strerror or error}); "
            "check the address and that the broker is running"
        ) from error
    if (stream := tcp_socket(client)) is not None:
        # Nagle's algorithm would hold acknowledgements back on a timer.
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if broker.is_websocket:
        _mask_every_frame(client.socket())


def _mask_every_frame(websocket: Any) -> None:
    """paho answers a ping unmasked, for which a server must hang up (RFC 6455, section 5.1)."""
    frame = type(websocket)._create_frame
    websocket._create_frame = lambda opcode, data, *_: frame(None, opcode, data)


def tcp_socket(client: Client) -> socket.socket | None:
    """The client's socket, or the one beneath its WebSocket."""
    stream = getattr(client.socket(), "_socket", client.socket())
    return stream if isinstance(stream, socket.socket) else None


def _missing(broker: Broker) -> str:
    if broker.is_tls:
        return "wants a client certificate (cert_file)"
    return f"wants TLS ({'wss' if broker.is_websocket else 'mqtts'}://)"


def _refusal(broker: Broker, protocol: str, reason: str | None) -> InputError:
    if reason is None:
        hint = _missing(broker) + ("" if broker.is_websocket else " or WebSocket (ws://, wss://)")
        return _NotUnderstoodError(
            f"{broker.url}: no answer to MQTT {protocol}; check whether the broker {hint}"
        )
    message = f"{broker.url}: the broker refused the connection ({reason})"
    if reason == "Unsupported protocol version":
        return _NotUnderstoodError(f"{message}; set protocol to auto")
    if reason in ("Not authorized", "Bad user name or password"):
        return BrokerRefusedError(f"{message}; check the user name and password")
    if reason in ("Retain not supported", "QoS not supported"):
        return BrokerRefusedError(f"{message}; the agent needs retained messages and QoS 1")
    return BrokerUnreachableError(message)


def readable(client: Client, seconds: float) -> bool:
    """Wait until there is something to read, or room for what waits to be written."""
    if (stream := tcp_socket(client)) is None:
        return False
    if isinstance(client, BulkClient) and client.unread:
        return True
    if isinstance(stream, ssl.SSLSocket) and stream.pending():
        return True
    writing = [stream] if client.want_write() else []
    return bool(select.select([stream], writing, [], seconds)[0])


def close(client: Client) -> None:
    """Drop the socket without a goodbye."""
    if (stream := client.socket()) is not None:
        stream.close()
