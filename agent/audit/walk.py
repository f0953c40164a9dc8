"""Every record in order, from the archives and then the database, held against the chain."""

from collections.abc import Iterator, Mapping
from itertools import islice

from agent.audit.recompute import MismatchError
from agent.storage import chain
from agent.storage.archive import files
from agent.storage.archive.files import Seal
from agent.storage.chain import Head, Record
from agent.storage.database import Database

_BATCH = 500


class Walk:
    """`head` is the last record that was given out. The agent may seal between two batches.

    `newest` is to hold the last record of each kind and machine, which sealing leaves behind.
    """

    def __init__(
        self, database: Database, start: Head, newest: Mapping[tuple[str, str | None], int]
    ) -> None:
        self._database, self._newest = database, newest
        self._seal: Seal | None = None
        self._sealed: Iterator[Record] = iter(())
        self._left_behind: tuple[int, list[int]] = (0, [])
        self.head = start

    def batch(self) -> Iterator[Record]:
        """The next few records. Take them all within one snapshot."""
        after = self.head.seq
        if (seal := files.seal_of(self._database, after + 1)) is None:
            query = "SELECT * FROM records WHERE seq > ? ORDER BY seq LIMIT ?"
            rows = self._database.execute(query, (after, _BATCH)).fetchall()
            if not rows and files.sealed_to(self._database) > after:
                raise MismatchError(after + 1, "it is missing")
            yield from map(self._linked, map(Record._make, rows))
            return
        if seal != self._seal:
            self._check_outline(seal)
            self._seal = seal
            self._sealed = islice(chain.sealed(self._database, seal), after + 1 - seal.first, None)
        query = "SELECT * FROM records WHERE seq > ? AND seq <= ?"
        rows = self._database.execute(query, (after, after + _BATCH)).fetchall()
        copies = {row[0]: row for row in rows}
        for record in map(self._linked, islice(self._sealed, _BATCH)):
            if copies.get(record.seq, record if record.kind in chain.SUPERSEDED else 0) != record:
                raise MismatchError(record.seq, "the database's copy of it is changed or missing")
            yield record
        if self.head.seq == seal.last:
            if self.head.hash != seal.hash:
                raise MismatchError(seal.last, f"{seal.name} does not end as it was sealed")
            self._left_behind = (seal.last, list(self._newest.values()))

    @property
    def is_done(self) -> bool:
        later = self._database.value("SELECT 1 FROM records WHERE seq > ?", self.head.seq)
        return not later and self.head.seq >= files.sealed_to(self._database)

    def check_end(self) -> None:
        database, last = self._database, 0
        if database.value("SELECT 1 FROM records WHERE seq < 1"):
            raise MismatchError(None, "there is a record before the first")
        for seal in files.seals(database):
            if not last + 1 == seal.first <= seal.last:
                raise MismatchError(None, "the archives that are listed do not follow each other")
            last = seal.last
        for seq in self._left_behind[1] if self._left_behind[0] == last else ():
            if not database.value("SELECT 1 FROM records WHERE seq = ?", seq):
                raise MismatchError(seq, "the database's copy of it is changed or missing")

    def _linked(self, record: Record) -> Record:
        if record.seq != self.head.seq + 1:
            raise MismatchError(self.head.seq + 1, "it is missing")
        if chain.link(self.head.hash, record[:-1]) != record.hash:
            raise MismatchError(record.seq, "it was changed: its hash does not match")
        self.head = Head(record.seq, record.hash)
        return record

    def _check_outline(self, seal: Seal) -> None:
        """Selections pass over an archive by what is listed of it."""
        outline = files.opened(self._database, seal).outline(chain.KINDS)
        times = [time for *_, time in outline]
        found = (outline[0][0], outline[-1][0], min(times), max(times), len(outline))
        if found != (*seal[:4], seal.last + 1 - seal.first):
            raise MismatchError(seal.first, f"{seal.name} does not hold what is listed of it")
