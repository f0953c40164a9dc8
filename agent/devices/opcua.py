"""OPC UA PubSub's JSON messages (OPC 10000-14, section 7.2), as one entry for each field.

Each header may be left out, and a field may be a bare value, a Variant or a DataValue, in the
encodings of version 1.04 or 1.05.
"""

from collections.abc import Iterator
from typing import Any

from agent.devices.payloads import NULL
from agent.devices.values import is_good
from agent.events import UnusableError
from plant.errors import shorten

_DATA = ("ua-data", "ua-keyframe", "ua-deltaframe", "ua-event")
_HEADER = {"MessageId", "MessageType", "DataSetWriterId", "DataSetWriterName", "SequenceNumber"}
_DATA_VALUE = {"Value", "Status", "StatusCode", "SourceTimestamp", "ServerTimestamp", "UaType"}
_STATUS_CODE = 19
"""The built-in type of a Variant that holds a bad status in place of a value."""


def fields(document: Any, topic: str) -> list[dict[str, Any]]:
    """The headers' own keys stay within reach of paths, under `header`."""
    levels = topic.split("/")
    named = levels[levels.index("data") + 1 :] if "data" in levels else []
    defaults = dict(zip(("PublisherId", "WriterGroupName", "Writer"), named, strict=False))
    return list(_messages(document, defaults))


def _messages(part: Any, header: dict[str, Any]) -> Iterator[dict[str, Any]]:
    if type(part) is list:
        for each in part:
            yield from _messages(each, header)
    elif type(part) is not dict:
        raise UnusableError("malformed", f"{shorten(part)} is not an OPC UA PubSub message")
    elif part.get("MessageType", _DATA[0]) not in _DATA:
        return  # metadata, status, or a keep-alive
    elif "Messages" in part:
        yield from _messages(part["Messages"], header | _without_nulls(part))
    elif type(part.get("Payload")) is dict:
        yield from _data_set(part["Payload"], header | _without_nulls(part))
    elif not _HEADER & part.keys():
        yield from _data_set(part, header)


def _without_nulls(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not NULL}


def _data_set(payload: dict[str, Any], header: dict[str, Any]) -> Iterator[dict[str, Any]]:
    writer = header.get("DataSetWriterName") or header.get("Writer", header.get("DataSetWriterId"))
    parts = (header.get("PublisherId"), header.get("WriterGroupName"), writer)
    origin = "/".join(str(part) for part in parts if part is not None) or None
    entries = [entry for name, field in payload.items() for entry in _field(name, field, {})]
    # A data set's status sums up its fields'. Where those explain it, the good ones stand.
    explained = any(not is_good(entry.get("quality")) for entry in entries)
    common = {"header": header, "writer": writer, "origin": origin}
    common["time"] = _time(header.get("Timestamp"))
    common["quality"] = None if explained else _status(header.get("Status"))
    return (common | entry for entry in entries)


def _field(name: str, field: Any, known: dict[str, Any]) -> Iterator[dict[str, Any]]:
    if type(field) is not dict:
        yield known | {"name": name, "value": field}
    elif field.get("UaType", field.get("Type")) == _STATUS_CODE:
        code = field.get("Value", field.get("Body"))
        yield known | {"name": name, "value": NULL, "quality": _status(code)}
    elif field and field.keys() <= {"Code", "Symbol"}:
        yield known | {"name": name, "value": NULL, "quality": field}
    elif "Body" in field:
        yield from _field(name, field["Body"], known)
    elif _DATA_VALUE & field.keys():
        stated = _without_nulls(field)
        own = {
            "time": _time(stated.get("SourceTimestamp")) or _time(stated.get("ServerTimestamp")),
            "quality": _status(stated.get("StatusCode", stated.get("Status"))),
        }
        known = known | {key: value for key, value in own.items() if value is not None}
        yield from _field(name, field.get("Value", NULL), known)
    else:
        for member, value in field.items():
            yield from _field(f"{name}/{member}", value, known)


def _status(status: Any) -> Any:
    return {"Code": status} if type(status) is int else status


def _time(text: Any) -> Any:
    """The earliest time that a stack can write stands for none."""
    return None if type(text) is str and text.startswith(("0001-", "1601-")) else text
