"""SenML in JSON: a pack's records, resolved against its base fields (RFC 8428, section 4)."""

import re
from typing import Any

from agent.devices import values
from agent.events import Message, UnusableError
from plant.errors import shorten
from plant.formats.times import SECOND
from plant.formats.units import tidy

_ABSOLUTE = 1 << 28
"""A time below so many seconds counts from now."""
_BASES = ("bn", "bt", "bu", "bv")
_VERSIONS = (*range(1, 11), 26)
"""26 is version 10 with the secondary units of RFC 8798."""


def records(pack: Any, message: Message) -> list[dict[str, Any] | UnusableError]:
    """One entry for each record that has a value."""
    pack = pack if type(pack) is list else [pack]
    if not pack:
        raise UnusableError("empty", "the list is empty")
    if not all(type(record) is dict for record in pack):
        raise UnusableError("malformed", "not a SenML pack, which is a list of objects")
    base: dict[str, Any] = {}
    resolved: list[dict[str, Any] | UnusableError] = []
    for record in pack:
        if unknown := [key for key in record if key.endswith("_")]:
            raise UnusableError("malformed", f"the field {shorten(unknown[0])} must be understood")
        if record.get("bver", 10) not in _VERSIONS:
            raise UnusableError("malformed", f"SenML version {shorten(record['bver'])} is unknown")
        base |= {key: record[key] for key in _BASES if key in record}
        if kind := next((key for key in ("v", "vb", "vs", "vd") if key in record), None):
            try:
                resolved.append(_resolve(record, kind, base, message))
            except UnusableError as error:
                resolved.append(error)
    if not resolved:
        raise UnusableError("missing_field", "no record of the pack has a value")
    return resolved


def _resolve(
    record: dict[str, Any], kind: str, base: dict[str, Any], message: Message
) -> dict[str, Any]:
    start, name = base.get("bn", ""), record.get("n", "")
    if type(start) is not str or type(name) is not str:
        raise UnusableError("malformed", "the names of a SenML record should be text")
    full_name = start + name
    if not (start and name):  # the device and its sensor stand in one name
        cut = max(full_name.rfind(":"), full_name.rfind("/")) + 1
        start, name = full_name[:cut], full_name[cut:]
    value = record[kind]
    if kind == "v" and "bv" in base:
        value = tidy(values.number(base["bv"])[0] + values.number(value)[0])
    try:
        parts = (values.number(each)[0] for each in (base.get("bt", 0), record.get("t", 0)))
        time: int | None = sum(round(seconds * SECOND) for seconds in parts)
    except UnusableError as error:
        raise UnusableError("bad_time", f"{shorten(full_name)}: {error.detail}") from None
    relative = time is not None and time < _ABSOLUTE * SECOND
    if relative:
        time = message.received + time if time and not message.retained else None
    return {
        "full_name": full_name,
        "device": re.sub(r"[:/._-]$", "", start) or None,
        "name": name.lstrip(":/"),
        "value": value,
        "unit": record.get("u", base.get("bu")),
        "time": time,
        "from_arrival": relative,
    }
