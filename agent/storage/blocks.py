"""A fast sensor's readings, packed in blocks with their sums as they come."""

import zlib
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial

import numpy as np
import orjson

from agent.core.raw import Block, Tally, block_digest, tally_of
from agent.storage.database import Database
from plant.arrays import Floats, Ints


def add(
    database: Database,
    place: tuple[int, int, str],
    late: int,
    times: Sequence[int],
    values: Sequence[float],
) -> None:
    """`place` is the period's end, the machine and the sensor."""
    tally = orjson.dumps(tuple(tally_of(times, values))).decode()
    steps = np.diff(np.array(times, dtype=np.int64), prepend=0).astype("<i8")
    data = (zlib.compress(part.tobytes(), 1) for part in (steps, np.array(values, dtype="<f8")))
    row = (*place, times[0], times[-1], late, tally, block_digest(times, values), *data)
    database.execute("INSERT INTO blocks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)


def unpack(database: Database, key: int) -> tuple[Ints, Floats | None]:
    query = "SELECT packed_times, packed_values FROM blocks WHERE id = ?"
    return _unpacked(*database.execute(query, (key,)).fetchone())


@lru_cache(maxsize=16)
def _unpacked(steps: bytes, values: bytes | None) -> tuple[Ints, Floats | None]:
    times = np.frombuffer(zlib.decompress(steps), dtype="<i8").cumsum()
    return times, None if values is None else np.frombuffer(zlib.decompress(values), dtype="<f8")


def holds(database: Database, place: tuple[int, int, str], time: int, value: float) -> bool:
    """Whether a block has this reading. In a thinned one, the same time is the same reading."""
    query = (
        "SELECT id FROM blocks INDEXED BY blocks_by_time "
        "WHERE period_end = ? AND machine = ? AND sensor = ? AND last >= ? AND first <= ?"
    )
    for (key,) in database.execute(query, (*place, time, time)).fetchall():
        times, values = unpack(database, key)
        first, last = times.searchsorted([time, time + 1]).tolist()
        if first < last and (values is None or value in values[first:last]):
            return True
    return False


def of_period(
    database: Database, period_end: int, machine: int, counted: str
) -> Iterator[tuple[str, Block]]:
    """Each block that meets the condition `counted`, after its sensor's name."""
    query = (
        "SELECT id, sensor, tally, digest FROM blocks "
        f"WHERE period_end = ? AND machine = ? AND {counted} ORDER BY id"
    )
    for key, sensor, tally, digest in database.execute(query, (period_end, machine)).fetchall():
        yield sensor, Block(Tally(*orjson.loads(tally)), digest, partial(unpack, database, key))


def thin(
    database: Database, period_end: int, machine: int, names: Sequence[tuple[str, str]]
) -> None:
    """Let go the values of these blocks, by sensor and digest. Their sums and times stay."""
    database.executemany(
        "UPDATE blocks SET packed_values = NULL "
        "WHERE period_end = ? AND machine = ? AND sensor = ? AND digest = ?",
        [(period_end, machine, *name) for name in names],
    )
