"""One value of a message as a number, a switch or a quality."""

import math
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from agent.devices.payloads import NULL
from agent.events import UnusableError
from plant.errors import shorten
from plant.formats import units
from plant.formats.documents import LARGEST_NUMBER

_NUMBER = re.compile(
    r"(?P<number>[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:e[-+]?\d+)?)"
    r"\s*(?P<unit>(?:[^\W\d_]|[°%℃℉]).{0,19})?",
    re.IGNORECASE,
)
_OTHER_BASE = re.compile(r"[-+]?0(?:x[\da-f]|[bo]\d)", re.IGNORECASE)
_NO_VALUE = frozenset(("", "null", "none", "unknown", "unavailable", "n/a"))
_ON = frozenset(("true", "on", "yes", "run", "running", "started"))
_OFF = frozenset(("false", "off", "no", "stop", "stopped", "idle"))
_STATUS = re.compile(r"(?:^|\bstatus(?:code)?[_.]?)(good|ok|true|bad|uncertain)", re.IGNORECASE)
_UA_CODE = re.compile(r"\((0x[\da-f]{1,8})\)$|^(0x[\da-f]{8})$", re.IGNORECASE)
_DOUBTS = frozenset(("stale", "invalid", "questionable"))
_CLASSIC = frozenset((*range(0, 33, 4), 64, 68, 80, 84, 88, *range(192, 220)))
"""OPC Classic's qualities: the bad and the uncertain ones, and the good ones with any limit."""


class PointAmongCommas(str):
    """A field such as 3.480, in a message whose other numbers have a decimal comma."""


def is_name(raw: Any) -> bool:
    return isinstance(raw, str) or type(raw) is int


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
    if type(raw) is PointAmongCommas:
        detail = f"beside decimal commas, the point in {raw!r} may mark decimals or thousands"
        raise UnusableError("not_a_number", detail)
    text = raw.strip() if type(raw) is str else None
    if raw is NULL or (text is not None and text.casefold() in _NO_VALUE):
        raise UnusableError("no_value", f"the value is {shorten(raw)}")
    if text is not None and text.casefold().lstrip("+-") in ("nan", "inf", "infinity"):
        raise UnusableError("not_finite", f"the value is {text}")
    if text is not None and _OTHER_BASE.match(text):
        hint = "; for hexadecimal text, set hex = true" * ("x" in text.lower())
        raise UnusableError("not_a_number", f"{shorten(raw)} is not a decimal number{hint}")
    match = _NUMBER.fullmatch(text) if text is not None and len(text) <= 100 else None
    if match is None:
        raise UnusableError("not_a_number", f"{shorten(raw)} is not a number")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", match["number"]):
        raise UnusableError("not_a_number", f"the comma in {text!r} may mark decimals or thousands")
    return finite(float(match["number"].replace(",", "."))), match["unit"]


def is_number(text: str) -> bool:
    """Whether text is written as a number, with or without a unit."""
    return len(text) <= 100 and _NUMBER.fullmatch(text) is not None


def switch(raw: Any) -> bool | None:
    """True or false where the value is a word or a boolean that says so."""
    if type(raw) is bool:
        return raw
    word = raw.strip().casefold() if type(raw) is str else None
    return True if word in _ON else False if word in _OFF else None


def is_good(quality: Any, good: Collection[str] | None = None) -> bool:
    """Whether a quality is one of `good`, in lower case, or else good as OPC spells it.

    A bare number is OPC Classic's, where 0 is bad. OPC UA's codes are known by how they are
    written, and are good if their two highest bits are clear (OPC 10000-4, StatusCode).
    """
    if quality is None:
        return True
    if good is not None:
        whole = type(quality) is float and quality.is_integer()
        return str(int(quality) if whole else quality).strip().casefold() in good
    if type(quality) is dict:
        if type(code := quality.get("Code")) is int:
            return code >> 30 == 0
        return not quality or is_good(quality.get("Symbol", False))
    if type(quality) is str:
        text = quality.strip()[-500:]
        if words := _STATUS.findall(text):
            return words[-1].casefold() not in ("bad", "uncertain")
        if ua := _UA_CODE.search(text):
            return int(ua[1] or ua[2], 16) >> 30 == 0
        return re.fullmatch(r"[12][0-9]{2}|0x[\dA-Fa-f]+", text) is not None and is_good(
            int(text, 0)
        )
    return quality is True or (type(quality) in (int, float) and 192 <= quality <= 219)


def is_quality(raw: Any) -> bool:
    """Whether this can be told for a quality, good or bad, by its looks alone."""
    if type(raw) is list:
        return bool(raw) and all(map(is_quality, raw))
    if type(raw) is dict:
        return "Code" in raw or "Symbol" in raw
    if type(raw) is str:
        text = raw.strip()[-500:].casefold()
        if re.fullmatch(r"[0-9]{1,3}|0x[0-9a-f]{1,2}", text):
            return int(text, 16 if "x" in text else 10) in _CLASSIC
        return bool(_STATUS.search(text) or _UA_CODE.search(text)) or text in {"false", *_DOUBTS}
    return type(raw) is bool or (type(raw) in (int, float) and raw in _CLASSIC)


def converted(value: float, unit: str, wanted: str) -> float:
    try:
        return units.convert(value, unit, wanted)
    except units.UnitError as error:
        raise UnusableError("bad_unit", str(error)) from None
