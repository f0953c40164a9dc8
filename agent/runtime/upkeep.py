"""The running agent's care of its audit log: noticing a rollback, and sealing old records."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress

from agent.ledger.books import Books
from agent.mqtt.framing import Delivery
from agent.runtime.health import Health
from agent.storage import rollback
from agent.storage.archive.files import Seal
from agent.storage.chain import Head
from agent.storage.database import StorageError, explained
from agent.storage.sealing import seal_old
from plant.errors import InputError
from plant.formats.times import MINUTE, parse_time

_HEAD = re.compile(rb'"head": ?"(\d{1,18}):([0-9a-f]{64})"')
_TIME = re.compile(rb'"time": ?"([-+:.\w]{1,40})"')
_ECHO_WITHIN = 5 * MINUTE
_RETRY_SEALING = 10 * MINUTE


class HeadWatch:
    """Reads the head that the broker has retained, on each connection, before it is overwritten.

    Until it `is_read`, nothing may be decided and no head published.
    """

    def __init__(self, books: Books, topic: str, health: Health) -> None:
        self.topic = topic
        self._books, self._health = books, health
        self._retained: bytes | None = None
        self._echo_due: int | None = None
        self._is_readable = False
        self.is_read = False

    def reconnected(self) -> None:
        self.is_read, self._echo_due = False, None

    def heard(self, delivery: Delivery) -> None:
        self._is_readable = True
        if delivery.retained:  # any other is the echo of our own
            self._retained = delivery.payload

    def check(self, now: int, caught_up: Callable[[int], bool]) -> bool:
        """True if a rollback was recorded. Once the broker has `caught_up`, it has kept no head."""
        recorded = self._retained is not None and self._compare(self._retained, now)
        if not self.is_read and (self._retained is not None or caught_up(now)):
            self.is_read, self._echo_due = True, now + _ECHO_WITHIN
        self._retained = None
        if not self._is_readable and self._echo_due is not None and now > self._echo_due:
            self._is_readable = True  # it is said once
            self._health.log.warning(
                "a restored backup would go unnoticed; let the agent read its head",
                topic=self.topic,
            )
        return recorded

    def _compare(self, payload: bytes, now: int) -> bool:
        # Two agents with one client id would otherwise record each other's heads without end.
        if (head := _HEAD.search(payload)) is None or self._health.counts["rollbacks"]:
            return False
        books, when = self._books, None
        if time := _TIME.search(payload):
            with suppress(InputError):
                when = parse_time(time[1].decode())
        with books.transaction():
            record = rollback.notice(
                books.database, Head(int(head[1]), head[2].decode()), when, now
            )
        if record is not None:
            books.rollback = record
            self._health.counts["rollbacks"] += 1
            self._health.log.error(
                "the audit log has gone backwards, as when a backup is restored",
                record=record.seq,
                **record.parsed()[0],
            )
        return record is not None


class Sealer:
    """Seals a short step at a time. If that fails, the agent goes on with a larger database."""

    def __init__(self, books: Books, health: Health) -> None:
        self._books, self._health = books, health
        self._steps: Iterator[Seal | None] | None = None
        self._looked: tuple[int, int] | None = None
        self._retry_at = 0
        self._failure: str | None = None

    @property
    def is_busy(self) -> bool:
        return self._steps is not None

    def report(self) -> None:
        """Sealing and corrections share the problem `archive`."""
        if details := [each for each in (self._failure, self._books.unreached) if each]:
            self._health.report("archive", "; and ".join(details))
        else:
            self._health.clear("archive")

    def step(self, published: int) -> None:
        """More can be due only when periods have closed, or more is stored as `published`."""
        books, age = self._books, self._books.fleet.config.audit.seal_after
        if self._steps is None:
            if age is None or self._looked == (books.horizon, published):
                return
            if books.horizon < self._retry_at:
                return
            self._looked = (books.horizon, published)
            self._steps = seal_old(books.database, books.horizon - age, age)
        try:
            with explained(books.database.path):
                seal = next(self._steps)
        except StopIteration:
            self._steps = self._failure = None
        except StorageError as error:
            self._steps, self._retry_at = None, books.horizon + _RETRY_SEALING
            self._failure = f"old records are not being sealed: {error}"
        else:
            if seal is not None:
                self._failure = None
                self._health.log.info("sealed", file=seal.name)
