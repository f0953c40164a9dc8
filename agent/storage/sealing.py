"""Moving old records out of the database and into archives.

An archive is read back and held against the chain, and is on the disk, before any record goes.
"""

import hashlib
import os
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from pathlib import Path

from agent.storage import chain, marks
from agent.storage.archive import files
from agent.storage.archive.files import Archive, ArchiveError, Packer, Seal
from agent.storage.chain import Record
from agent.storage.database import Database, explained
from plant.errors import InputError
from plant.formats.files import MEGABYTE, write_atomically

MOST_RECORDS, _MOST_TEXT = 16_384, 64 * MEGABYTE
"""Of one archive. These bound the memory that it takes to write or to read."""
_AT_ONCE = 100
_WRITING = "archive_being_written"
_DECISIONS_AFTER = "FROM records WHERE kind = 'decision' AND seq > ?"
_FIRST_DECISION = f"SELECT time {_DECISIONS_AFTER} ORDER BY seq LIMIT 1"


def seal_old(database: Database, until: int, patience: int) -> Iterator[Seal | None]:
    """Seal the records before the first decision on a period that ended after `until`.

    Too few to fill an archive wait until the oldest is older than that by `patience`. Each step is
    short and leaves no transaction open. It yields None, or the seal of an archive that is done.
    """
    _remove_unlisted(database)
    while (last := _due(database, until, patience)) is not None:
        yield (yield from _seal(database, files.sealed_to(database) + 1, last))


def seal_now(database: Database, until: int, progress: Callable[[float], None]) -> tuple[int, bool]:
    """Seal all that is old enough, and give the space back to the disk.

    Returns how many records that were, and whether others wait only to be published.
    """
    with explained(database.path):
        first, head = files.sealed_to(database), chain.head(database).seq
        for seal in filter(None, seal_old(database, until, 0)):
            progress((seal.last - first) / (head - first))
        database.execute("VACUUM")
        done = files.sealed_to(database)
        oldest = database.value(_FIRST_DECISION, done)
    return done - first, oldest is not None and oldest <= until


def _remove_unlisted(database: Database) -> None:
    """Remove the archive, or its draft, that was being written when sealing was cut short.

    Any other file stays: after a restore it may be all that is left of the lost records.
    """
    name = database.get(_WRITING)
    if name is not None and all(seal.name != name for seal in files.seals(database)):
        with suppress(OSError):
            for path in list(database.archive.iterdir()):
                if path.name == name or path.name.startswith(f".{name}."):
                    path.unlink()


def _due(database: Database, until: int, patience: int) -> int | None:
    """The last record of the next archive, if it is time for one."""
    done = files.sealed_to(database)
    full = done + MOST_RECORDS
    oldest, beyond = (database.value(_FIRST_DECISION, seq) for seq in (done, full - 1))
    if oldest is None or oldest > until:
        return None
    is_overdue = oldest <= until - patience
    if not is_overdue and (beyond is None or beyond > until):
        return None
    query = f"SELECT min(seq) {_DECISIONS_AFTER} AND seq <= ? AND time > ?"
    young = database.value(query, done, full, until)
    last = min(full, chain.head(database).seq) if young is None else young - 1
    # The log is also the queue of what is to be published.
    if marks.first_unpublished(database, last) <= last:
        return None
    return last if is_overdue or last == full else None


def _seal(database: Database, first: int, last: int) -> Generator[None, None, Seal]:
    before = digest = chain.hash_at(database, first - 1) or ""
    packer, times, size = Packer(before), list[int](), 0
    while (start := first + len(times)) <= last and size < _MOST_TEXT:
        query = "SELECT * FROM records WHERE seq BETWEEN ? AND ? ORDER BY seq"
        numbers = range(start, min(start + _AT_ONCE, last + 1))
        rows = database.execute(query, (numbers[0], numbers[-1])).fetchall()
        for record in map(Record._make, rows):
            if (digest := chain.link(digest, record[:-1])) != record.hash:
                raise _broken(database, record.seq)
            try:
                packer.add(record[:-1])
            except (OverflowError, TypeError) as error:
                raise _broken(database, record.seq) from error
            size += len(record.body) + len(record.inputs or "")
            times.append(record.time)
        if len(rows) < len(numbers):
            raise _broken(database, numbers[-1])
        yield
    data = yield from packer.pack()
    sha256 = hashlib.sha256(data).hexdigest()
    seal = Seal(first, first + len(times) - 1, min(times), max(times), digest, sha256)
    path = database.archive / seal.name
    archive = Archive(path, data)
    for seq in range(seal.first, seal.last + 1):
        before = chain.link(before, archive.row(seq))
        if seq % _AT_ONCE == 0:
            yield
    if before != seal.hash:
        raise ArchiveError(f"{path}: would not give its records back, so they stay in the database")
    with database.transaction():
        database.put(_WRITING, seal.name)
    store(path, data)
    old = f"FROM records WHERE seq <= :last AND kind IN {chain.SUPERSEDED}"
    with database.transaction():
        database.execute("INSERT INTO archives VALUES (?, ?, ?, ?, ?, ?)", seal)
        database.execute("DELETE FROM meta WHERE key = ?", (_WRITING,))
        database.execute(
            f"DELETE {old} AND seq NOT IN (SELECT max(seq) {old} GROUP BY kind, machine)",
            {"last": seal.last},
        )
    return seal


def store(path: Path, data: bytes) -> None:
    """Write an archive, so that it and its name outlast a power cut."""
    try:
        path.parent.mkdir(exist_ok=True)
        write_atomically(path, data)
    except (OSError, InputError) as error:
        raise ArchiveError(f"{error}; check the disk, the folder and its permissions") from error
    for folder in path.parent, path.parent.parent:
        with suppress(OSError):  # Windows cannot open a folder, and has no need to
            handle = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(handle)
            finally:
                os.close(handle)


def _broken(database: Database, seq: int) -> ArchiveError:
    return ArchiveError(
        f"{database.path}: the chain is broken at or before record {seq}, so it is not sealed "
        "from there on; run `cbsm audit verify`"
    )
