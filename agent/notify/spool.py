"""The outbox's file: how far the audit log has been read, and what each target is still owed."""

import hashlib
from pathlib import Path
from typing import Any

import orjson
from pydantic import BaseModel, Field

from agent.notify.news import Notice
from agent.private import write_private
from agent.storage.chain import Head
from plant.errors import InputError
from plant.formats.files import MEGABYTE, read_bytes
from plant.limits import TRIP

FORMAT = 1


class DamagedSpoolError(InputError):
    """The file is there, but what it said is lost."""


class Owed(BaseModel):
    """One target's share of the outbox.

    waiting   the notices that it has not confirmed, by their key and oldest first
    unlisted  by kind, how many more there are, of which only the number is kept
    told      the agent's problems that it knows of
    paid_to   the time until which its messages have used up the rate limit, and `trips_paid_to`
              the same for the allowance that trips have beside it
    """

    waiting: dict[str, Notice] = Field(default_factory=dict)
    unlisted: dict[str, int] = Field(default_factory=dict)
    told: list[str] = Field(default_factory=list)
    paid_to: int = 0
    trips_paid_to: int = 0

    @property
    def count(self) -> int:
        return len(self.waiting) + sum(self.unlisted.values())

    @property
    def has_trip(self) -> bool:
        return TRIP in self.unlisted or any(n.kind == TRIP for n in self.waiting.values())


class Spool(BaseModel):
    """The cursor and the notices are written together, so that a crash loses neither."""

    format: int = FORMAT
    cursor: Head
    targets: dict[str, Owed] = Field(default_factory=dict)


def read_spool(path: Path) -> Spool | None:
    if not path.exists():
        return None
    try:
        document: Any = orjson.loads(read_bytes(path, 256 * MEGABYTE))
        if document["format"] <= FORMAT:
            if document.pop("sha256") != _checksum(document):
                raise ValueError("it has been changed")
            return Spool.model_validate(document)
    except (LookupError, TypeError, ValueError) as error:
        raise DamagedSpoolError(f"{path}: is damaged or cannot be read") from error
    raise InputError(
        f"{path}: has format {document['format']}, but this version reads {FORMAT}; upgrade cbsm"
    )


def write_spool(path: Path, spool: Spool) -> None:
    document = spool.model_dump(mode="json")
    write_private(path, orjson.dumps(document | {"sha256": _checksum(document)}))


def _checksum(document: object) -> str:
    """A damaged notice that still parsed could never be worded, and would block those behind it."""
    return hashlib.sha256(orjson.dumps(document)).hexdigest()
