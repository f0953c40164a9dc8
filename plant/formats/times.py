"""Durations as people type them, and instants as RFC 3339. Inside, both are whole microseconds."""

import re
import time
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal

from plant.errors import InputError, shorten

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
YEAR = 365 * DAY
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_SPELLINGS = {
    1: "us",
    1000: "ms millisecond milliseconds",
    SECOND: "s sec secs second seconds",
    MINUTE: "m min mins minute minutes",
    HOUR: "h hr hrs hour hours",
    DAY: "d day days",
    7 * DAY: "w wk week weeks",
    YEAR: "y yr year years",
}
_UNITS = {word: size for size, words in _SPELLINGS.items() for word in words.split()}
# A comma before exactly three digits could be a thousands separator, so it is not read.
_PART = re.compile(r"(\d{1,16}(?:\.\d{1,9}|,\d{1,2})?)\s*([a-z]+)\s*", re.ASCII)


def parse_duration(text: str) -> int:
    """Read "2s", "1.5 h" or "1h30m" as microseconds."""
    typed = text.strip().casefold()
    if typed == "0":
        return 0
    parts = _PART.findall(typed[:100])
    if not parts or _PART.sub("", typed[:101]) or any(unit not in _UNITS for _, unit in parts):
        raise InputError(
            f"{shorten(text)} is not a duration; write a number and a unit, "
            "such as 500ms, 30s, 10min, 8h, 1d, 6w or 1.5y"
        )
    total = round(sum(Decimal(number.replace(",", ".")) * _UNITS[unit] for number, unit in parts))
    if total > 100 * YEAR:
        raise InputError(f"{shorten(text)} is longer than the limit of 100 years")
    return total


def parse_period(text: str) -> int:
    """Read the length of a period, which is at least a millisecond."""
    period = parse_duration(text)
    if period < 1000:
        raise InputError(f"a period of {shorten(text)} is too short; the least is 1ms")
    return period


def duration(text: str | None, flag: str) -> int | None:
    """Read the duration that a flag or keyword gives; an error names that flag."""
    try:
        return (
            None if text is None else (parse_period if flag == "--period" else parse_duration)(text)
        )
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def format_duration(duration: int) -> str:
    """Write a duration exactly, in the largest unit that divides it."""
    units = (("d", DAY), ("h", HOUR), ("min", MINUTE), ("s", SECOND), ("ms", 1000), ("us", 1))
    name, size = next(unit for unit in units if duration % unit[1] == 0)
    return f"{duration // size}{name}" if duration else "0s"


def rough_duration(duration: float) -> str:
    """Such as "3.5 hours" or "12 days", for people."""
    units = (("year", YEAR), ("day", DAY), ("hour", HOUR), ("minute", MINUTE), ("second", SECOND))
    name, size = next((unit for unit in units if duration >= 1.99 * unit[1]), units[-1])
    count = duration / size
    return f"{f'{count:,.0f}' if count >= 10 else f'{count:.2g}'} {name}s"


def wall_clock() -> int:
    """Now, in microseconds since the Unix epoch."""
    return time.time_ns() // 1000


def from_datetime(moment: datetime) -> int:
    """Microseconds since the Unix epoch of an aware datetime."""
    return (moment - EPOCH) // timedelta(microseconds=1)


def format_time(instant: int) -> str:
    """RFC 3339 in UTC, with no more decimals than it needs."""
    moment = (EPOCH + timedelta(microseconds=instant)).replace(tzinfo=None)
    digits = "microseconds" if instant % 1000 else "milliseconds" if instant % SECOND else "seconds"
    return moment.isoformat(timespec=digits) + "Z"


def parse_time(text: str, zone: tzinfo | None = UTC) -> int:
    """Read an ISO 8601 date or time. One without an offset is in `zone`; None is the local one."""
    try:
        moment = datetime.fromisoformat(text.strip().upper())
        return from_datetime(
            (moment if moment.tzinfo else moment.replace(tzinfo=zone)).astimezone(UTC)
        )
    except (ValueError, OverflowError):
        raise InputError(
            f"{shorten(text)} is not a time; write it as 2026-03-10T08:00:00Z"
        ) from None
