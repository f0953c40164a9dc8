"""One value of a message as a number, a register, a switch or a quality."""

import math
import re
import struct
from typing import Any

import numpy as np

from agent.devices.payloads import NULL
from agent.devices.schema import Channel
from agent.events import UnusableError
from plant.errors import shorten
from plant.formats.documents import LARGEST_NUMBER

_NUMBER = re.compile(
    r"(?P<number>[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:e[-+]?\d+)?)"
    r"\s*(?P<unit>(?:[^\W\d_]|[°%℃℉]).{0,19})?",
    re.IGNORECASE,
)
_NO_VALUE = frozenset(("", "null", "none", "unknown", "unavailable", "n/a"))
_ON = frozenset(("true", "on", "yes", "run", "running", "started"))
_OFF = frozenset(("false", "off", "no", "stop", "stopped", "idle"))
_STRUCT = {
    "int8": "b",
    "uint8": "B",
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "float32": "f",
}


def from_float32(value: float) -> float:
    """The number that was meant: 7.1 travels in single precision as 7.0999999."""
    return float(str(np.float32(value)))


def finite(value: float) -> float:
    if not abs(value) <= LARGEST_NUMBER:
        reason = "out_of_range" if math.isfinite(value) else "not_finite"
        raise UnusableError(reason, f"the value is {value}")
    return value


def number(raw: Any) -> tuple[float, str | None]:
    """A finite number, and the unit if one was written behind it."""
    if type(raw) is float or type(raw) is int:
        return finite(float(raw)), None
    text = raw.strip() if type(raw) is str else None
    if raw is NULL or (text is not None and text.casefold() in _NO_VALUE):
        raise UnusableError("no_value", f"the value is {shorten(raw)}")
    if text is not None and text.casefold().lstrip("+-") in ("nan", "inf", "infinity"):
        raise UnusableError("not_finite", f"the value is {text}")
    match = _NUMBER.fullmatch(text) if text is not None and len(text) <= 100 else None
    if match is None:
        raise UnusableError("not_a_number", f"{shorten(raw)} is not a number")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", match["number"]):
        raise UnusableError("not_a_number", f"the comma in {text!r} may mark decimals or thousands")
    return finite(float(match["number"].replace(",", "."))), match["unit"]


def register(raw: Any, channel: Channel) -> float:
    """Read hexadecimal text, or an integer that holds a register's bits, as the channel's type."""
    layout = struct.Struct(
        (">" if channel.byte_order == "big" else "<") + _STRUCT.get(channel.type or "", "B")
    )
    if raw is NULL:
        raise UnusableError("no_value", "the value is null")
    try:
        if channel.hex:
            data = bytes.fromhex(raw.strip().lower().removeprefix("0x"))[channel.byte :]
            if channel.type is None and 0 < len(data) <= 8:
                return float(int.from_bytes(data, channel.byte_order))
            if channel.type is None:
                raise ValueError
        else:
            whole = number(raw)[0]
            if not whole.is_integer():
                raise ValueError
            data = int(whole).to_bytes(layout.size, signed=whole < 0)
        value = layout.unpack_from(data)[0]
    except (AttributeError, ValueError, OverflowError, struct.error):
        wanted = ("hexadecimal text of " if channel.hex else "") + (channel.type or "an integer")
        raise UnusableError("not_a_number", f"{shorten(raw)} is not {wanted}") from None
    return finite(from_float32(value) if channel.type == "float32" else float(value))


def switch(raw: Any) -> bool | None:
    """True or false where the value is a word or a boolean that says so."""
    if type(raw) is bool:
        return raw
    word = raw.strip().casefold() if type(raw) is str else None
    return True if word in _ON else False if word in _OFF else None


def is_good(quality: Any) -> bool:
    """True, "good", "ok" and OPC's good codes (192 to 219) are good, and so is no quality."""
    if type(quality) is int:
        return 192 <= quality <= 219
    if type(quality) is str:
        return quality.strip().casefold().startswith(("good", "ok", "true"))
    return quality is None or quality is True
