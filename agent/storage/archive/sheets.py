"""Records of one kind as a sheet: templates, and a column for each place that holds a number.

Rows are sorted by machine, so the row before is mostly the same machine's period before.
"""

import json
import lzma
import zlib
from array import array
from collections.abc import Generator, Sequence

import numpy as np

from agent.storage.archive import columns, templates
from agent.storage.archive.templates import FLOAT, SLOT, WHOLE, WRITE, Place
from plant.arrays import Bools

Row = tuple[int, str, str | None, int, int | None, int, str, str | None]
"""A record's columns without its hash, which follows from them."""

_TEMPLATE, _MACHINE, _SEQ, _TIME, _PREVIOUS, _PUBLISH = _OWN = range(6)
_NULL = -1
_MOST_COLUMNS = 1024
_LARGEST = 1 << 30
"""Bytes to which a part may unpack."""
_AT_ONCE = 1 << 18


class Draft:
    """A sheet while it is filled."""

    def __init__(self) -> None:
        self._machines: dict[str | None, int] = {}
        self._places: dict[Place, int] = {("", "", -1 - own, WHOLE): own for own in _OWN}
        self._templates: dict[tuple[str, str], int] = {}
        self._columns: list[list[int]] = []
        self._rows: list[array[int]] = []

    def add(self, row: Row) -> None:
        seq, _, machine, time, previous, publish, body, inputs = row
        text = templates.without_names(
            body if inputs is None else f"{body}\n{inputs}", machine, time
        )
        template, forms, numbers = templates.take_apart(text)
        if (template, forms) not in self._templates:
            places = templates.places(template, forms)
            if len(self._places.keys() | places) > _MOST_COLUMNS:  # as in a large fleet's plan
                template, forms, numbers, places = text, "", [], []
            if (template, forms) not in self._templates:
                self._templates[template, forms] = len(self._columns)
                self._columns.append(
                    [self._places.setdefault(p, len(self._places)) for p in places]
                )
        whose = self._machines.setdefault(machine, len(self._machines))
        own = (self._templates[template, forms], whose, seq, time)
        link = _NULL if previous is None else previous
        self._rows.append(array("q", [*own, link, publish, *numbers]))

    def pack(self) -> Generator[None, None, tuple[bytes, bytes]]:
        """Returns the sheet's two parts, and yields between short pieces of work."""
        self._rows.sort(key=lambda row: (row[_MACHINE], row[_SEQ]))
        table = np.zeros((len(self._places), len(self._rows)), np.int64)
        slots = [np.array([*_OWN, *each]) for each in self._columns]
        for index, row in enumerate(self._rows):
            table[slots[row[_TEMPLATE]], index] = row
        self._rows, uses = [], _uses(self._columns, len(table))
        # Conditions, forecasts and values are weighted sums of the belief.
        belief = [c for p, c in self._places.items() if (p[0], p[3]) == ("belief", FLOAT)]
        rules, parts = [], []
        for (*_, form), column in self._places.items():
            yield
            rows = np.flatnonzero(uses[column, table[_TEMPLATE]])
            rules.append(columns.choose(table, column, rows, form == FLOAT, belief))
            parts.append(columns.split(columns.differences(table, column, rows, rules[-1])))
        layout = {
            "rows": table.shape[1],
            "machines": list(self._machines),
            "forms": "".join(form for *_, form in self._places),
            "rules": rules,
            "templates": [template for template, _ in self._templates],
            "columns": self._columns,
        }
        data = b"".join([json.dumps(layout).encode(), b"\n", *(high for high, _ in parts)])
        packer, packed = lzma.LZMACompressor(preset=4), []
        for start in range(0, len(data), _AT_ONCE):
            packed.append(packer.compress(data[start : start + _AT_ONCE]))
            yield
        return b"".join([*packed, packer.flush()]), zlib.compress(b"".join(p[1] for p in parts))


class Sheet:
    """The numbers are unpacked at once, and a record's text when it is asked for."""

    def __init__(self, kind: str, high: bytes, low: bytes) -> None:
        text, _, high = lzma.LZMADecompressor().decompress(high, _LARGEST).partition(b"\n")
        low, layout = zlib.decompressobj().decompress(low, _LARGEST), json.loads(text)
        self._kind, self._writers = kind, [WRITE[form] for form in layout["forms"]]
        self._names: list[str | None] = layout["machines"]
        self._templates = [t.replace("%", "%%").replace(SLOT, "%s") for t in layout["templates"]]
        self._columns: list[list[int]] = layout["columns"]
        size, uses = layout["rows"], _uses(self._columns, len(self._writers))
        if size * len(uses) * 8 > _LARGEST:
            raise ValueError("it is too large")
        self._table = table = np.zeros((len(uses), size), np.int64)
        # The first column says which rows the others have.
        [first] = columns.joined(high, low, [size])
        table[_TEMPLATE] = columns.restored(table, np.arange(size), layout["rules"][0], first)
        counts = uses @ np.bincount(table[_TEMPLATE], minlength=len(self._columns))
        for column, stored in enumerate(columns.joined(high, low, counts.tolist())):
            rows = np.flatnonzero(uses[column, table[_TEMPLATE]])
            table[column, rows] = columns.restored(table, rows, layout["rules"][column], stored)
        self.index = dict(zip(table[_SEQ].tolist(), range(size), strict=True))
        """Each record's row, by its number."""

    def outline(self) -> list[tuple[int, str, str | None, int]]:
        """Each record's number, kind, machine and time."""
        rows = self._table[[_SEQ, _MACHINE, _TIME]].T.tolist()
        return [(seq, self._kind, self._names[whose], time) for seq, whose, time in rows]

    def row(self, seq: int) -> Row:
        numbers, writers = self._table[:, self.index[seq]].tolist(), self._writers
        template, whose, _, time, previous, publish = numbers[: len(_OWN)]
        filling = tuple([writers[column](numbers[column]) for column in self._columns[template]])
        machine, link = self._names[whose], None if previous == _NULL else previous
        text = templates.with_names(self._templates[template] % filling, machine, time)
        body, has_inputs, inputs = text.partition("\n")
        return seq, self._kind, machine, time, link, publish, body, inputs if has_inputs else None


def _uses(filled: Sequence[Sequence[int]], width: int) -> Bools:
    """(columns, templates): whether the template has a number in that column."""
    uses = np.zeros((width, len(filled)), np.bool_)
    for template, some in enumerate(filled):
        uses[[*_OWN, *some], template] = True
    return uses
