"""The time that a device gives for a reading."""

import re
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

from agent.events import Message, UnusableError
from plant.errors import shorten
from plant.formats.times import MINUTE, YEAR, format_duration, format_time, from_datetime

OLDEST = 10 * YEAR
"""A time further back than this comes from a clock that was never set."""

_MICROSECONDS = {"s": 1e6, "ms": 1e3, "us": 1, "ns": 1e-3}


def device_time(raw: Any, received: int, unit: str = "auto", zone: str | None = None) -> int:
    """Read Unix time or ISO 8601 text, as microseconds."""
    if type(raw) is str and re.fullmatch(r"\d{9,19}(\.\d{1,9})?", raw):
        raw = float(raw) if "." in raw else int(raw)
    if type(raw) is int or type(raw) is float:
        if unit == "auto":  # each boundary is the year 5138 in one unit and 1973 in the next
            unit = "s" if raw < 1e11 else "ms" if raw < 1e14 else "us" if raw < 1e17 else "ns"
        if unit == "ns" and type(raw) is int:
            return raw // 1000
        return round(min(max(raw, 0), 1e20) * _MICROSECONDS[unit])
    try:
        moment = datetime.fromisoformat(_as_iso(raw.strip().upper()))
    except (AttributeError, ValueError):
        detail = f"{shorten(raw)} is neither Unix time nor like 2026-03-10T08:00:00Z"
        raise UnusableError("bad_time", detail) from None
    if moment.tzinfo is not None:
        return from_datetime(moment)
    if zone is not None:
        # An hour comes twice when summer time ends; the one nearer the arrival is meant.
        both = (from_datetime(moment.replace(tzinfo=ZoneInfo(zone), fold=fold)) for fold in (0, 1))
        return min(both, key=lambda time: abs(time - received))
    time = from_datetime(moment.replace(tzinfo=UTC))
    if 10 * MINUTE < abs(time - received) <= OLDEST:  # nearer than that, no other zone fits
        detail = f"{shorten(raw)} has no offset; add one, or set timezone in the config"
        raise UnusableError("ambiguous_time", detail)
    return time


def _as_iso(text: str) -> str:
    """Loggers also write 2026/03/10 and 10.03.2026, which leave no doubt of the day."""
    if text[4:5] == "-":
        return text
    text = re.sub(r"^(\d{4})[/.](\d\d)[/.](\d\d)", r"\1-\2-\3", text)
    return re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", text)


def check_plausible(time: int, message: Message, ahead: int) -> None:
    if time < message.received - OLDEST:
        detail = f"{format_time(max(time, 0))} is over ten years ago; check the device's clock"
        raise UnusableError("implausible_time", detail)
    if time > message.received + (OLDEST if message.clock_behind else ahead):
        detail = f"the time is over {format_duration(ahead)} ahead; check the clocks and the zone"
        raise UnusableError("implausible_time", detail)
