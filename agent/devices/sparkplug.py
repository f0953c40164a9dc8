"""Sparkplug B, as a listening host: births, aliases and rebirth requests.

Field numbers and rules follow the Eclipse Sparkplug 3.0 specification, chapters 5 and 6.
"""

from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from agent.devices.payloads import NULL
from agent.devices.values import from_float32
from agent.events import UnusableError
from plant.formats.times import SECOND

REBIRTH_INTERVAL = 30 * SECOND
"""A node is asked for a rebirth no more often than this."""
MOST_METRICS = 1_000_000
"""The limit on the metrics remembered from all births together."""

_GOOD_QUALITY = 192
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
_BOOLEAN = 11

# Only the fields that are read. A trailing * marks a repeated one.
_SCHEMA = {
    "Payload": "1 timestamp uint64, 2 metrics Metric*, 3 seq uint64",
    "Metric": "1 name string, 2 alias uint64, 3 timestamp uint64, 4 datatype uint32, "
    "5 historical bool, 7 null bool, 9 properties Properties, 10 int uint32, 11 long uint64, "
    "12 float float, 13 double double, 14 boolean bool, 15 string string, 18 template Template",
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


@dataclass
class _Node:
    """What a node's births have said. An alias is unique within its node."""

    names: dict[int, str] = field(default_factory=dict)
    declared: dict[tuple[str | None, str], _Declared] = field(default_factory=dict)
    seq: int | None = None

    @property
    def size(self) -> int:
        return 1 + len(self.names) + len(self.declared)


class Host:
    """Births are not stored: one missed while offline would give old aliases wrong meanings."""

    def __init__(self) -> None:
        self._nodes: dict[str, _Node] = {}
        self._asked: dict[str, int] = {}
        self._size = 0
        self.to_ask: list[str] = []
        """The NCMD topics of nodes that should be asked for a rebirth."""

    def forget(self) -> None:
        self._nodes.clear()
        self._asked.clear()
        self._size = 0

    def metrics(
        self, topic: str, data: bytes, now: int, ask: bool
    ) -> list[dict[str, Any] | UnusableError]:
        """One entry for each metric of a birth or data message, and none for other messages."""
        levels = topic.split("/")
        if len(levels) not in (4, 5) or levels[2] not in (
            "NBIRTH",
            "DBIRTH",
            "NDATA",
            "DDATA",
            "DDEATH",
        ):
            return []
        namespace, group, kind, node_id, *device = levels
        try:
            payload = _payload_class().FromString(data)
        except DecodeError:
            raise UnusableError("malformed", "not a Sparkplug B payload") from None
        if self._size > MOST_METRICS:
            self.forget()
        command = f"{namespace}/{group}/NCMD/{node_id}"
        self._size -= self._nodes[command].size if command in self._nodes else 0
        if kind == "NBIRTH" or command not in self._nodes:
            self._nodes[command] = _Node()
        node = self._nodes[command]
        # A gap means that a message was missed. A count that fell back shows a missed node birth.
        step = 1 if node.seq is None else (payload.seq - node.seq) % 256
        missed = step > 1
        if step > 128:
            node = self._nodes[command] = _Node()
        node.seq = payload.seq
        envelope = {"group": group, "node": node_id, "device": device[0] if device else None}
        envelope["time"] = payload.timestamp or None
        items = _items(node, payload.metrics, envelope, kind.endswith("BIRTH"), "")
        self._size += node.size
        lost = missed or any(isinstance(item, UnusableError) for item in items)
        if ask and lost and abs(now - self._asked.get(command, 0)) >= REBIRTH_INTERVAL:
            self._asked[command] = now
            self.to_ask.append(command)
        return items


def _items(
    node: _Node, metrics: Any, envelope: dict[str, Any], birth: bool, folder: str
) -> list[dict[str, Any] | UnusableError]:
    items: list[dict[str, Any] | UnusableError] = []
    for metric in metrics:
        if birth and metric.name and metric.HasField("alias"):
            node.names[metric.alias] = folder + metric.name
        name = folder + metric.name if metric.name else node.names.get(metric.alias)
        if name is None:
            detail = f"no birth of node {envelope['node']} explains alias {metric.alias}"
            items.append(UnusableError("unknown_alias", detail))
            continue
        own = envelope | {"name": name, "time": metric.timestamp or envelope["time"]}
        own["historical"] = metric.historical or envelope.get("historical", False)
        if metric.HasField("template"):
            if not metric.template.definition:
                items += _items(node, metric.template.metrics, own, birth, name + "/")
            continue
        properties = dict(zip(metric.properties.keys, metric.properties.values, strict=False))
        key = (envelope["device"], name)
        if birth:
            unit = getattr(properties.get("engUnit"), "string", None)
            node.declared[key] = _Declared(metric.datatype, unit)
        elif key not in node.declared:
            detail = f"no birth of node {envelope['node']} gives the type and unit of {name}"
            items.append(UnusableError("unknown_alias", detail))
            continue
        declared = node.declared[key]
        own["good"] = "Quality" not in properties or properties["Quality"].int == _GOOD_QUALITY
        items.append(own | {"value": _value(metric, declared.datatype), "unit": declared.unit})
    return items


def _value(metric: Any, datatype: int) -> object:
    kinds = ("int", "long", "float", "double", "boolean", "string")
    kind = next((kind for kind in kinds if metric.HasField(kind)), None)
    if metric.null or kind is None:
        return NULL
    value = getattr(metric, kind)
    if kind in ("int", "long") and datatype in _SIGNED_BITS:  # signed, in an unsigned field
        span = 1 << _SIGNED_BITS[datatype]
        return (value + span // 2) % span - span // 2
    return from_float32(value) if kind == "float" else value
