"""Keeping a replay as an audit database, from which the agent goes on."""

from collections.abc import Mapping, Sequence
from itertools import repeat
from typing import Any

from agent.core.aggregates import Span
from agent.core.decisions import Decision
from agent.core.raw import BLOCK, Raw, fingerprint
from agent.ledger.books import Books
from agent.ledger.closing import append_decisions
from agent.ledger.planning import append_plan
from agent.replay.run import Keeper
from agent.replay.track import Track
from agent.storage import blocks, chain, readings, watches
from plant.formats.times import format_time, parse_time


class DatabaseKeeper(Keeper):
    """Use it within one transaction on a new database, and `finish` it there."""

    def __init__(self, books: Books, tracks: Sequence[Track]) -> None:
        self._books, self._database, self._tracks = books, books.database, tracks
        self._machines = {t.name: books.machines.add(t.name, t.group, t.first) for t in tracks}
        self._rows: list[tuple[int, int, str, int, float, int]] = []
        self._received = format_time(books.horizon)
        self._cutoff = 0
        if (keep := books.fleet.config.agent.keep_readings) is not None:
            # The agent would let older readings go at once, and the history still has them.
            opened = min(track.group.calendar.open_at(books.horizon) for track in tracks)
            self._cutoff = min(max(track.end for track in tracks), opened) - keep
            if any(track.first < self._cutoff for track in tracks):
                readings.record_cutoff(self._database, self._cutoff, books.horizon)

    def readings(
        self, track: Track, span: Span, raw: dict[str, Raw]
    ) -> tuple[Mapping[str, Raw], str]:
        key = self._machines[track.name].id
        for sensor, (times, values, _) in raw.items() if span.end > self._cutoff else ():
            place = (span.end, key, sensor)
            packed = len(times) - len(times) % BLOCK
            for first in range(0, packed, BLOCK):
                part = slice(first, first + BLOCK)
                blocks.add(self._database, place, readings.TIMELY, times[part], values[part])
            singles = times[packed:], values[packed:]
            self._rows += zip(*map(repeat, place), *singles, repeat(readings.TIMELY), strict=False)
            if packed:
                stored = blocks.of_period(self._database, span.end, key, "1")
                raw[sensor] = Raw(*singles, [block for name, block in stored if name == sensor])
        return raw, fingerprint(raw)

    def report(self, track: Track, body: dict[str, Any]) -> int:
        time, body = parse_time(body["time"]), body | {"received": self._received}
        return chain.append(self._database, [chain.Entry(chain.REPORT, track.name, time, body)])

    def decisions(self, tracks: Sequence[Track], end: int, decisions: Sequence[Decision]) -> int:
        self._store_rows()
        machines = [self._machines[track.name] for track in tracks]
        return append_decisions(self._database, machines, end, decisions)

    def plan(self, at: int, plan: Decision) -> None:
        append_plan(self._database, at, plan)

    def watches(self, tracks: Sequence[Track]) -> None:
        watches.save(self._database, {self._machines[t.name].id: t.watch for t in tracks})

    def finish(self) -> None:
        """The agent is to publish what stands, and not all that it would have said."""
        self._store_rows()
        self.watches(self._tracks)
        self._books.machines.save(list(self._machines.values()))
        head = chain.head(self._database).seq
        for key, value in (("published", head), ("alerts_published", head), ("resend", 1)):
            self._database.put(key, value)

    def _store_rows(self) -> None:
        self._database.executemany("INSERT INTO readings VALUES (?, ?, ?, ?, ?, ?)", self._rows)
        self._rows = []
