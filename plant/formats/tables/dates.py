"""Dates as people spell them. Which of day and month comes first is never guessed."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache

from plant.formats.tables.numbers import Ambiguous
from plant.formats.times import SECOND, from_datetime

# How each month starts in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan ene gen", "feb fev", "mar maa mrt mrz", "apr avr abr", "may mai mag mei", "jun juin giu",
    "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov", "dec dez dic",
)  # fmt: skip
_CLOCK = r"(\d{1,3}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?"
_TIME = re.compile(
    rf"(?:^|[\st_,:]+){_CLOCK}\s*(?:([ap])\.?m\.?)?\s*(z|utc|gmt)?\s*(?:([+-])(\d\d):?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_PARTS = re.compile(r"(\d{1,4}|[a-z]{3,10})(?:st|nd|rd|th)?[-/., ]+" * 2 + r"(\d{1,4})\.?,?")
_LONGEST = 60


def is_time(cell: str) -> bool:
    """Whether a cell is a date or a time of day, in some order of its parts."""
    return time_of_day(cell) is not None or bool(_readings(cell, UTC))


def time_of_day(cell: str) -> int | None:
    """Microseconds since midnight of a cell that has a time and no date."""
    match = _TIME.match(cell.strip().casefold()) if len(cell) < _LONGEST else None
    return None if match is None else _clock(match) // timedelta(microseconds=1)


def parse_dates(cells: Sequence[str], order: str | None, zone: tzinfo) -> list[int | None]:
    """Microseconds since the epoch, or None for a cell that is no date.

    One order of day, month and year holds for the whole column.
    """
    readings = {cell: _readings(cell, zone) for cell in dict.fromkeys(cells)}
    possible = {order} if order else {"dmy", "mdy", "ymd"}
    for cell, ways in readings.items():
        if ways and "" not in ways:
            if not possible & ways.keys():
                fault = f"is not in the order {' or '.join(sorted(possible))}, unlike the others"
                raise Ambiguous(cells.index(cell), f"{fault}; spell all dates one way")
            possible &= ways.keys()
    known: dict[str, int | None] = {}
    for cell, ways in readings.items():
        instants = {instant for way, instant in ways.items() if not way or way in possible}
        if len(instants) > 1:
            flags = " or ".join(f"--dates {way}" for way in sorted(possible))
            raise Ambiguous(cells.index(cell), f"could be more than one date; give {flags}")
        known[cell] = instants.pop() if instants else None
    return list(map(known.__getitem__, cells))


def is_open(cell: str) -> bool:
    """Whether a cell alone could be more than one date."""
    return len(_readings(cell, UTC)) > 1


def orders_of(cells: Sequence[str]) -> set[str]:
    """The orders of day, month and year in which all these cells can be read."""
    possible = {"dmy", "mdy", "ymd"}
    for ways in (_readings(cell, UTC) for cell in cells):
        if ways and "" not in ways:
            possible &= ways.keys()
    return possible


@lru_cache(maxsize=1 << 16)  # the parts of a large file repeat each other's times
def _readings(cell: str, zone: tzinfo) -> dict[str, int]:
    """Each order of the parts that makes a date of the cell. "" is the only way to read it."""
    text = cell.strip()
    if not 6 <= len(text) < _LONGEST:
        return {}
    try:
        moment = datetime.fromisoformat(text)
        return {"": from_datetime(moment if moment.tzinfo else moment.replace(tzinfo=zone))}
    except (ValueError, OverflowError):
        pass
    text = re.sub("[\u5e74\u6708]", "-", text).replace("\u65e5", " ")  # year, month and day signs
    text = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().casefold()
    text, clock = _WEEKDAY.sub("", text.strip()), timedelta()
    try:
        if match := _TIME.search(text):
            text, clock, zone = text[: match.start()], _clock(match), _zone(match, zone)
    except ValueError:
        return {}
    parts = _PARTS.fullmatch(re.sub(r"^(\d\d?)([a-z]{3})(\d+)$", r"\1 \2 \3", text))
    if parts is None or clock > timedelta(days=1):
        return {}
    orders = _orders(parts[1], parts[2], parts[3], text)
    readings = {}
    for order in orders:
        named = dict(zip(order, parts.groups(), strict=True))
        try:
            year = int(named["y"])
            year += 0 if len(named["y"]) == 4 else 2000 if year < 70 else 1900
            day = datetime(year, _month(named["m"]), int(named["d"]), tzinfo=zone)
            certain = len(orders) == 1 and not (order == "dmy" and named["m"].isdigit())
            readings["" if certain else order] = from_datetime(day + clock)
        except (ValueError, OverflowError):
            continue
    return readings


def _orders(first: str, second: str, third: str, text: str) -> tuple[str, ...]:
    if first.isalpha():
        return ("mdy",)
    if len(first) == 4:
        return ("ymd",)
    if len(third) not in (2, 4):
        return ()
    if second.isalpha() or "." in text:  # nobody puts the month first with dots
        return ("dmy",)
    return ("dmy", "mdy", "ymd") if "-" in text and len(third) == 2 else ("dmy", "mdy")


def _month(name: str) -> int:
    starts = (n for n, words in enumerate(_MONTHS, 1) if name.startswith(tuple(words.split())))
    return next(starts, 0) or int(name)


def _clock(match: re.Match[str]) -> timedelta:
    hours = int(match[1]) % 12 + 12 * (match[5] == "p") if match[5] else int(match[1])
    fraction = round(float(f"0.{match[4] or 0}") * SECOND)
    return timedelta(0, int(match[3] or 0), fraction, minutes=int(match[2]), hours=hours)


def _zone(match: re.Match[str], default: tzinfo) -> tzinfo:
    if match[7]:
        offset = timedelta(hours=int(match[8]), minutes=int(match[9] or 0))
        return timezone(-offset if match[7] == "-" else offset)
    return UTC if match[6] else default
