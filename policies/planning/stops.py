"""When the plant stops for maintenance, and how many slots of work fit in each stop."""

import heapq
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import count, groupby
from typing import NamedTuple
from zoneinfo import ZoneInfo

from plant.errors import InputError, shorten
from plant.formats.times import SECOND

UNLIMITED = 1_000_000
_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_FORMS = 'write "Sat 06:00", "Mon-Fri 22:00", "daily 06:00", "2027-03-14 06:00" or "any"'


class Stop(NamedTuple):
    time: int
    slots: int


@dataclass(frozen=True)
class When:
    """On these `weekdays` at that time on the `clock`, or on one `day`. With neither, any time."""

    weekdays: frozenset[int] = frozenset()
    day: date | None = None
    clock: time = time()

    def since(self, start: int, zone: ZoneInfo, period: int, origin: int) -> Iterator[int]:
        """A time that summer time skips is an hour later, and one that it repeats is the first."""
        if self.day is None and not self.weekdays:
            return count(start + (origin - start) % period, period)
        days: Iterable[date] = [self.day] if self.day else self._days_from(start, zone)
        moments = (datetime.combine(day, self.clock, self.clock.tzinfo or zone) for day in days)
        return (t for moment in moments if (t := round(moment.timestamp()) * SECOND) >= start)

    def _days_from(self, start: int, zone: ZoneInfo) -> Iterator[date]:
        first = datetime.fromtimestamp(start // SECOND, zone).date() - timedelta(1)
        return (day for n in count() if (day := first + timedelta(n)).weekday() in self.weekdays)


@dataclass(frozen=True)
class Timetable:
    """`entries` have their slots. "Any time" is the start of each `period` from `origin`.

    Of entries that fall together the last counts. There is no stop on the `closed` days.
    """

    entries: tuple[tuple[When, int], ...]
    zone: str
    period: int
    origin: int = 0
    closed: frozenset[date] = frozenset()

    def since(self, start: int) -> Iterator[Stop]:
        zone = ZoneInfo(self.zone)

        def stops(place: int) -> Iterator[tuple[int, int]]:
            times = self.entries[place][0].since(start, zone, self.period, self.origin)
            return ((each, place) for each in times)

        merged = heapq.merge(*map(stops, range(len(self.entries))))
        for moment, together in groupby(merged, key=lambda stop: stop[0]):
            shut = (
                self.closed and datetime.fromtimestamp(moment // SECOND, zone).date() in self.closed
            )
            if (slots := self.entries[max(together)[1]][1]) and not shut:
                yield Stop(moment, slots)


def parse_when(value: object) -> When:
    text = " ".join(str(value).split())
    if text.casefold() in ("any", "any time", "anytime"):
        return When()
    try:
        if re.match(r"\d{4}-", text):
            moment = datetime.fromisoformat(re.sub(r" (\d):", r" 0\1:", text.upper()))
            if not 2000 <= moment.year < 2200:
                raise ValueError
            return When(day=moment.date(), clock=moment.timetz())
        if match := re.fullmatch(r"(\D+?),? (\d\d?)[:.](\d\d)", text):
            return When(_weekdays(match[1].casefold()), None, time(int(match[2]), int(match[3])))
    except ValueError:
        pass
    raise InputError(f"{shorten(text)} is no stop; {_FORMS}")


def _weekdays(text: str) -> frozenset[int]:
    if text == "daily":
        return frozenset(range(7))
    days: set[int] = set()
    for part in text.split(","):
        first, *others = (
            _weekday(name.strip(" .")) for name in re.split("[-\u2013]", part, maxsplit=1)
        )
        days |= {(first + n) % 7 for n in range((others[0] - first) % 7 + 1 if others else 1)}
    return frozenset(days)


def _weekday(name: str) -> int:
    [day] = (n for n, whole in enumerate(_DAYS) if len(name) > 1 and f"{whole}s".startswith(name))
    return day


@dataclass(frozen=True)
class Crew:
    """`sizes` has the slots that an action takes, if not 1. Work is late past the `late_risk`,
    and a date within `firm` of now is kept.
    """

    timetable: Timetable
    sizes: Mapping[str, int]
    late_risk: float
    firm: int = 0
    currency: str = ""
