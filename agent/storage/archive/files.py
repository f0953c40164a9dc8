"""An archive's file: a zip of its contents and its sheets, in a folder beside the database."""

import hashlib
import io
import json
import lzma
import re
import zipfile
import zlib
from collections.abc import Collection, Generator, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from agent.storage.archive.sheets import Draft, Row, Sheet
from agent.storage.database import Database, StorageError

FORMAT = 1
KEPT_OPEN = 4
"""So many archives stay unpacked in memory."""
_POLICY = re.compile(r'"policy":"(\w+)"')
_DAMAGE = (ArithmeticError, LookupError, TypeError, ValueError, zipfile.BadZipFile)


class ArchiveError(StorageError):
    """An archive is missing or damaged, or cannot be made."""


class Seal(NamedTuple):
    """A row of the archives table.

    The archive holds the records from `first` to `last`, with times from `since` to `until`.
    `hash` is that of the last record, and `sha256` that of the file.
    """

    first: int
    last: int
    since: int
    until: int
    hash: str
    sha256: str

    @property
    def name(self) -> str:
        return f"{self.first:012d}-{self.last:012d}-{self.sha256:.8}.zip"


def seals(database: Database) -> list[Seal]:
    return [Seal(*row) for row in database.execute("SELECT * FROM archives ORDER BY first")]


def seals_since(database: Database, time: int) -> list[Seal]:
    """Those with a record of that time or later."""
    query = "SELECT * FROM archives WHERE until >= ? ORDER BY first"
    return [Seal(*row) for row in database.execute(query, (time,))]


def sealed_to(database: Database) -> int:
    """The number of the last sealed record, or 0."""
    last: int = database.value("SELECT last FROM archives ORDER BY first DESC LIMIT 1") or 0
    return last


def seal_of(database: Database, seq: int) -> Seal | None:
    query = "SELECT * FROM archives WHERE first <= ? ORDER BY first DESC LIMIT 1"
    row = database.execute(query, (seq,)).fetchone()
    return Seal(*row) if row is not None and seq <= row[1] else None


class Packer:
    """Takes records in order. `before` is the hash of the record before the first."""

    def __init__(self, before: str) -> None:
        self._before = before
        self._drafts: dict[tuple[str, str], Draft] = {}

    def add(self, row: Row) -> None:
        policy = _POLICY.search(row[6])
        key = (row[1], policy[1] if policy else "")
        (self._drafts.get(key) or self._drafts.setdefault(key, Draft())).add(row)

    def pack(self) -> Generator[None, None, bytes]:
        kinds, file = [kind for kind, _ in self._drafts], io.BytesIO()
        with zipfile.ZipFile(file, "w") as parts:
            contents = {"format": FORMAT, "before": self._before, "sheets": kinds}
            parts.writestr(zipfile.ZipInfo("contents.json"), json.dumps(contents))
            for number, draft in enumerate(self._drafts.values()):
                high, low = yield from draft.pack()
                parts.writestr(zipfile.ZipInfo(f"{number}.xz"), high)
                parts.writestr(zipfile.ZipInfo(f"{number}.zlib"), low)
        return file.getvalue()


class Archive:
    """A sheet is unpacked when it is first needed."""

    def __init__(self, path: Path, data: bytes) -> None:
        self._path, self._sheets = path, dict[int, Sheet]()
        with self._explained():
            self._parts = zipfile.ZipFile(io.BytesIO(data))
            contents = json.loads(self._parts.read("contents.json"))
            if contents["format"] > FORMAT:
                raise ArchiveError(f"{path}: is of a later format; upgrade cbsm")
            self.before: str = contents["before"]
            self._kinds: list[str] = contents["sheets"]

    def outline(self, kinds: Collection[str]) -> list[tuple[int, str, str | None, int]]:
        """The number, kind, machine and time of each record of those kinds, in order."""
        with self._explained():
            chosen = (self._sheet(n) for n, kind in enumerate(self._kinds) if kind in kinds)
            return sorted(entry for sheet in chosen for entry in sheet.outline())

    def row(self, seq: int) -> Row:
        with self._explained():
            for number in (*self._sheets, *range(len(self._kinds))):
                if seq in (sheet := self._sheet(number)).index:
                    return sheet.row(seq)
            raise LookupError(f"it lacks record {seq}")

    def _sheet(self, number: int) -> Sheet:
        if number not in self._sheets:
            parts = (self._parts.read(f"{number}.{ending}") for ending in ("xz", "zlib"))
            self._sheets[number] = Sheet(self._kinds[number], *parts)
        return self._sheets[number]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except ArchiveError:
            raise
        except (*_DAMAGE, lzma.LZMAError, zlib.error) as error:
            raise ArchiveError(f"{self._path}: cannot be unpacked ({error})") from error


class _File(NamedTuple):
    """What is remembered of a file holds only while its `state` on the disk is the same."""

    path: Path
    sha256: str
    state: tuple[int, ...]


def missing(database: Database) -> list[Seal]:
    try:
        present = {path.name for path in database.archive.iterdir()}
    except OSError:
        present = set()
    return [seal for seal in seals(database) if seal.name not in present]


def require(database: Database, seal: Seal) -> None:
    """Raise an ArchiveError if the file is not there."""
    _find(database, seal)


def read(database: Database, seal: Seal) -> bytes:
    return _read(_find(database, seal))


def opened(database: Database, seal: Seal) -> Archive:
    return _opened(_find(database, seal))


def row(database: Database, seal: Seal, seq: int) -> Row:
    """One record. A machine's history is read again and again, by corrections and by the page."""
    return _row(_find(database, seal), seq)


def _find(database: Database, seal: Seal) -> _File:
    path = database.archive / seal.name
    try:
        found = path.stat()
    except OSError as error:
        raise _unreadable(path, error) from error
    return _File(path, seal.sha256, (found.st_ino, found.st_size, found.st_ctime_ns))


def _read(file: _File) -> bytes:
    try:
        data = file.path.read_bytes()
    except OSError as error:
        raise _unreadable(file.path, error) from error
    if hashlib.sha256(data).hexdigest() != file.sha256:
        raise ArchiveError(f"{file.path}: is not the archive that was sealed; restore it")
    return data


def _unreadable(path: Path, error: OSError) -> ArchiveError:
    remedy = "put it back, as this folder belongs with the database and is named after it"
    return ArchiveError(f"{path}: the archive cannot be read ({error.strerror}); {remedy}")


@lru_cache(maxsize=KEPT_OPEN)
def _opened(file: _File) -> Archive:
    return Archive(file.path, _read(file))


@lru_cache(maxsize=2048)
def _row(file: _File, seq: int) -> Row:
    return _opened(file).row(seq)
