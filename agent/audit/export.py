"""The audit log as JSON Lines, or as CSV that is safe in a spreadsheet."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TextIO

import orjson

from plant.formats.tables import write_csv

Json = dict[str, Any]


def write_jsonl(stream: TextIO, entries: Iterable[Json]) -> None:
    stream.writelines(orjson.dumps(entry).decode() + "\n" for entry in entries)


def write_table(stream: TextIO, entries: Callable[[], Iterable[Json]]) -> None:
    """A column for each nested field, as in `belief.healthy`.

    Columns differ between policies, so the entries are read twice and never held in memory.
    """
    names: dict[str, None] = {}
    for entry in entries():
        names.update(dict.fromkeys(name for name, _ in _flattened(entry)))
    fields = list(dict.fromkeys(name.partition(".")[0] for name in names))
    header = sorted(names, key=lambda name: fields.index(name.partition(".")[0]))
    if header:
        rows = (dict(_flattened(entry)) for entry in entries())
        write_csv(stream, header, (map(row.get, header) for row in rows))


def _flattened(entry: Json, prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in entry.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, "; ".join(map(str, value)) if isinstance(value, list) else value
