"""Sparkplug B, as a listening host: births, aliases and rebirth requests.

Field numbers and rules follow the Eclipse Sparkplug 3.0 specification, chapters 5 and 6.
"""

import zlib
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from agent.devices.payloads import NULL
from agent.devices.rebirths import EARLIER_LIFE, RESTARTED, Metric, Order, Rebirths
from agent.devices.values import from_float32
from agent.events import UnusableError

MOST_METRICS = 1_000_000
"""The limit on the metrics remembered from all births together."""
MOST_IN_A_MESSAGE = MOST_NODES = 100_000

_GOOD_QUALITY = 192
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
_BOOLEAN, _BYTES = 11, 17
_ARRAYS = dict(enumerate(("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"), 22))
_COUNTED = ("NBIRTH", "DBIRTH", "NDATA", "DDATA", "DDEATH")

# Only the fields that are read. A trailing * marks a repeated one.
_SCHEMA = {
    "Payload": "1 timestamp uint64, 2 metrics Metric*, 3 seq uint64",
    "Metric": "1 name string, 2 alias uint64, 3 timestamp uint64, 4 datatype uint32, "
    "5 historical bool, 7 null bool, 9 properties Properties, 10 int uint32, 11 long uint64, "
    "12 float float, 13 double double, 14 boolean bool, 15 string string, "
    "16 bytes bytes, 18 template Template",
    "Properties": "1 keys string*, 2 values Property*",
    "Property": "3 int uint32, 8 string string",
    "Template": "2 metrics Metric*, 5 definition bool",
}


@cache
def _payload_class() -> Any:
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto", syntax="proto2")
    for name, fields in _SCHEMA.items():
        message = file.message_type.add(name=name)
        for number, field_name, kind in (entry.split() for entry in fields.split(",")):
            entry = message.field.add(name=field_name, number=int(number))
            entry.label = entry.LABEL_REPEATED if kind.endswith("*") else entry.LABEL_OPTIONAL
            if kind[0].isupper():
                entry.type, entry.type_name = entry.TYPE_MESSAGE, "." + kind.rstrip("*")
            else:
                entry.type = getattr(entry, "TYPE_" + kind.rstrip("*").upper())
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


def rebirth_request(now: int) -> bytes:
    """The NCMD payload. It goes out at QoS 0, unretained, and has no sequence number."""
    payload = _payload_class()(timestamp=now // 1000)
    payload.metrics.add(
        name="Node Control/Rebirth", timestamp=now // 1000, datatype=_BOOLEAN, boolean=True
    )
    data: bytes = payload.SerializeToString()
    return data


class _Declared(NamedTuple):
    datatype: int
    unit: str | None


_Declarations = dict[tuple[str | None, str], _Declared]


@dataclass
class _Node:
    """What a node's births have said. An alias is unique within its node.

    `earlier` is from births that may have been superseded. It serves for metrics that bear their
    name, since a name keeps its type and unit where an alias does not keep its meaning.
    """

    names: dict[int, str] = field(default_factory=dict)
    declared: _Declarations = field(default_factory=dict)
    earlier: _Declarations = field(default_factory=dict)
    order: Order = field(default_factory=Order)

    @property
    def size(self) -> int:
        return 1 + len(self.names) + len(self.declared) + len(self.earlier)

    def knows(self, metric: Metric) -> bool:
        return metric in self.names if isinstance(metric, int) else metric in self.declared


@dataclass
class _Unexplained:
    """The metrics of a message that no birth explains, by whether they could be read even so."""

    unread: list[Metric] = field(default_factory=list)
    read: list[Metric] = field(default_factory=list)


class Host:
    """Births are not stored: one missed while offline would give old aliases wrong meanings.

    Nodes are keyed by the topic on which they take commands.
    """

    def __init__(self) -> None:
        self._nodes: dict[str, _Node] = {}
        self._rebirths: dict[str, Rebirths] = {}
        self._with_gaps: dict[str, bool] = {}
        """The nodes of which a message is awaited, and whether each may be asked for a rebirth."""
        self._to_ask: list[str] = []
        self._size = 0

    def reconnected(self) -> None:
        for node in self._nodes.values():
            self._distrust(node)
            node.order = Order()
        self._rebirths = {command: Rebirths() for command in self._nodes}

    def requests(self, now: int) -> list[tuple[str, bytes]]:
        """The topic and payload of each rebirth request that has fallen due."""
        for command in sorted(self._with_gaps):
            self._check_gaps(command, now)
        topics, self._to_ask = self._to_ask, []
        return [(topic, rebirth_request(now)) for topic in topics]

    def _check_gaps(self, command: str, now: int) -> None:
        """A lost message may have been a birth, and a node's own always has the number 0.

        Any other loss ends the aliases only if new ones are asked for, or none might ever come.
        """
        node = self._nodes[command]
        if lost := node.order.lost(now):
            if asks := self._with_gaps[command] and self._rebirths[command].after_gap(now):
                self._to_ask.append(command)
            if asks or 0 in lost:
                self._distrust(node)
        if not node.order.is_waiting:
            del self._with_gaps[command]

    def _distrust(self, node: _Node) -> None:
        self._size -= node.size
        node.earlier |= node.declared
        node.names, node.declared = {}, {}
        self._size += node.size

    def refused(self, topic: str) -> None:
        """A birth that cannot be read ends the old aliases, and asking would only repeat it."""
        if (address := _address(topic)) is not None and address.kind.endswith("BIRTH"):
            node = self._node(address.command, anew=address.kind == "NBIRTH")
            self._rebirths[address.command].unreadable.add(address.device)
            for key in [key for key in node.declared if key[0] == address.device]:
                del node.declared[key]
                self._size -= 1

    def metrics(
        self, topic: str, data: bytes, now: int, ask: bool
    ) -> list[dict[str, Any] | UnusableError]:
        """One entry for each metric of a birth or data message, and none for other messages."""
        if (address := _address(topic)) is None:
            return []
        command, kind, group, node_id, device = address
        payload = self._parse(topic, data)
        node = self._node(command, anew=kind == "NBIRTH")
        stamp = (payload.seq, payload.timestamp * 1000, zlib.crc32(data), now)
        place = node.order.take(*stamp)
        if place == RESTARTED or (kind == "DBIRTH" and 0 in node.order.awaited):
            self._distrust(node)  # its own birth was missed
            node.order = Order()
            node.order.take(*stamp)
        elif place == EARLIER_LIFE:
            raise UnusableError("unknown_alias", f"it is from before node {node_id}'s last birth")
        if node.order.is_waiting:
            self._with_gaps[command] = ask
            self._check_gaps(command, now)
        rebirths, birth = self._rebirths[command], kind.endswith("BIRTH")
        envelope: dict[str, Any] = {"group": group, "node": node_id, "device": device}
        envelope["origin"] = "/".join(filter(None, envelope.values()))
        envelope["time"] = payload.timestamp or None
        unknown = _Unexplained()
        self._size -= node.size
        items: list[Any] = _items(node, payload.metrics, envelope, birth, "", unknown)
        self._size += node.size
        if birth:
            rebirths.born(device, node.knows)
        wanted = unknown.unread or unknown.read
        if wanted and ask and rebirths.after_unknown(wanted[0], device, now):
            self._to_ask.append(command)
        if unknown.unread:
            items.append(_unexplained(node_id, unknown.unread, rebirths.why_not(device)))
        return items

    def _parse(self, topic: str, data: bytes) -> Any:
        try:
            payload = _payload_class().FromString(data)
        except DecodeError:
            self.refused(topic)
            raise UnusableError("malformed", "not a Sparkplug B payload") from None
        if len(payload.metrics) > MOST_IN_A_MESSAGE:
            self.refused(topic)
            raise UnusableError("too_large", f"over {MOST_IN_A_MESSAGE:,} metrics")
        return payload

    def _node(self, command: str, anew: bool) -> _Node:
        if len(self._rebirths) > MOST_NODES:
            self._forget_births()
            self._rebirths.clear()
        elif self._size > MOST_METRICS:
            self._forget_births()
        if anew or command not in self._nodes:
            self._size += 1 - (self._nodes[command].size if command in self._nodes else 0)
            self._nodes[command] = _Node()
            self._rebirths.setdefault(command, Rebirths())
        return self._nodes[command]

    def _forget_births(self) -> None:
        self._nodes.clear()
        self._with_gaps.clear()
        self._size = 0


class _Address(NamedTuple):
    command: str
    kind: str
    group: str
    node: str
    device: str | None


def _address(topic: str) -> _Address | None:
    """None for a topic whose messages have no place in a node's sequence."""
    levels = topic.split("/")
    if len(levels) not in (4, 5) or levels[2] not in _COUNTED:
        return None
    namespace, group, kind, node, *device = levels
    return _Address(f"{namespace}/{group}/NCMD/{node}", kind, group, node, next(iter(device), None))


def _unexplained(node: str, unknown: list[Metric], remark: str) -> UnusableError:
    first = unknown[0]
    what = f"alias {first}" if isinstance(first, int) else f"the type and unit of {first[1]}"
    more = f" and {len(unknown) - 1} more" * (len(unknown) > 1)
    return UnusableError("unknown_alias", f"no birth of node {node} explains {what}{more}{remark}")


def _items(
    node: _Node,
    metrics: Any,
    envelope: dict[str, Any],
    birth: bool,
    folder: str,
    unknown: _Unexplained,
    is_spelt_out: bool = True,
) -> list[dict[str, Any]]:
    """`is_spelt_out` is false in a template that came under its alias alone."""
    items: list[dict[str, Any]] = []
    for metric in metrics:
        if birth and metric.name and metric.HasField("alias"):
            node.names[metric.alias] = folder + metric.name
        name = folder + metric.name if metric.name else node.names.get(metric.alias)
        if name is None:
            unknown.unread.append(metric.alias)
            continue
        named = is_spelt_out and bool(metric.name)
        own = envelope | {"name": name, "time": metric.timestamp or envelope["time"]}
        own["historical"] = metric.historical or envelope.get("historical", False)
        if metric.HasField("template"):
            if not metric.template.definition:
                members = metric.template.metrics
                items += _items(node, members, own, birth, name + "/", unknown, named)
            continue
        properties = dict(zip(metric.properties.keys, metric.properties.values, strict=False))
        key = (envelope["device"], name)
        if birth:
            node.declared[key] = _Declared(metric.datatype, _unit(properties))
        if (declared := node.declared.get(key)) is None:
            earlier = node.earlier.get(key)
            datatype = metric.datatype or (earlier.datatype if earlier else 0)
            if not named or not (datatype or _needs_no_type(metric)):
                unknown.unread.append(key)
                continue
            unknown.read.append(key)
            declared = _Declared(datatype, _unit(properties) or (earlier.unit if earlier else None))
            own["unit_unknown"] = earlier is None
        own["good"] = "Quality" not in properties or properties["Quality"].int == _GOOD_QUALITY
        items.append(own | {"value": _value(metric, declared.datatype), "unit": declared.unit})
    return items


def _unit(properties: dict[str, Any]) -> str | None:
    return getattr(properties.get("engUnit"), "string", None)


def _needs_no_type(metric: Any) -> bool:
    """Bytes need one, and so does an integer that would be negative in some signed type."""
    whole = metric.int or metric.long
    return not metric.HasField("bytes") and whole.bit_length() not in _SIGNED_BITS.values()


def _value(metric: Any, datatype: int) -> object:
    kinds = ("int", "long", "float", "double", "boolean", "string", "bytes")
    kind = next((kind for kind in kinds if metric.HasField(kind)), None)
    if metric.null or kind is None:
        return NULL
    value = getattr(metric, kind)
    if kind == "bytes" and datatype != _BYTES:
        layout = np.dtype("<" + _ARRAYS.get(datatype, "u1"))
        if datatype not in _ARRAYS or len(value) % layout.itemsize:
            return NULL
        return np.frombuffer(value, layout).tolist()
    if kind in ("int", "long") and datatype in _SIGNED_BITS:  # signed, in an unsigned field
        span = 1 << _SIGNED_BITS[datatype]
        return (value + span // 2) % span - span // 2
    return from_float32(value) if kind == "float" else value
