"""A consistent copy of the database and its archives, taken beside a running agent."""

import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from agent.storage import chain
from agent.storage.archive import files
from agent.storage.archive.files import Seal
from agent.storage.database import Database, archive_folder, reading
from agent.storage.sealing import store
from plant.errors import InputError


def back_up(source: Path, target: Path, archives: bool = True) -> chain.Head:
    """The copy's file appears only when all is whole. Returns its head.

    Archives that its folder has already are not written again.
    """
    if target.exists():
        raise InputError(f"{target}: exists already; give a new name, so that nothing is lost")
    draft = target.with_name(f".{target.name}.{os.getpid()}.tmp")
    try:
        with reading(source) as database:
            head, seals = chain.head(database), files.seals(database)
            try:
                with closing(sqlite3.connect(draft)) as copy:
                    database.connection.backup(copy)
                    copy.execute("PRAGMA journal_mode = DELETE")  # so it opens on read-only media
            except sqlite3.OperationalError as error:
                raise OSError(error) from error
        for seal in seals if archives else ():  # they never change, so they need no snapshot
            _copy(database, seal, archive_folder(target) / seal.name)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{target}: cannot be written ({error})") from error
    finally:
        with suppress(OSError):
            draft.unlink()
    return head


def _copy(database: Database, seal: Seal, path: Path) -> None:
    data = files.read(database, seal)
    if not (path.is_file() and path.read_bytes() == data):
        store(path, data)
