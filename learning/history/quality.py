"""The columns in which a historian says how far a reading can be trusted."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from plant.arrays import Bools
from plant.formats.tables import Table
from plant.formats.tables.columns import bare_name
from plant.formats.tables.numbers import is_missing

_QUALITY = "(?:opc|data)?(?:quality|qualit(?:ä|ae|a)t|qual)(?:code|flag)?|statuscode"
_OF_A_SENSOR = re.compile(rf"(.+?)(?:{_QUALITY}|status|q|qc)|(?:{_QUALITY}|status|q|qc)(.+)")
_ALONE = re.compile(rf"(?:{_QUALITY}|status)\d*")
_GOOD = ("good", "ok", "true", "valid", "gut", "normal")
_BAD = ("bad", "false", "uncertain", "questionable", "doubtful", "suspect", "stale", "schlecht")
_OPC_GOOD = range(192, 220)
_UA_UNCERTAIN = 0x40000000
"""From here up, an OPC UA status code is uncertain or bad."""


class Quality:
    """The quality columns of one file, and what their codes mean there.

    `columns` has the columns of readings that each one speaks for.
    """

    def __init__(self, table: Table, readings: Sequence[int], others: Sequence[int]) -> None:
        """`others` are the columns that may turn out to be qualities."""
        self.columns: dict[int, list[int]] = {}
        names = {bare_name(table.names[column]): column for column in readings}
        names |= {name.removesuffix("value"): column for name, column in names.items()}
        alone = [c for c in others if _ALONE.fullmatch(bare_name(table.names[c]))]
        for column in others:
            match = _OF_A_SENSOR.fullmatch(bare_name(table.names[column]))
            own = names.get(match[1] or match[2]) if match else None
            if own is not None and own not in (column, *alone) and _is_coded(table, column):
                self.columns[column] = [own]
            elif column in alone and (column not in readings or _speaks_opc(table, column)):
                beside = len(alone) > 1 and column - 1 in readings and column - 1 not in alone
                self.columns[column] = [column - 1] if beside else list(readings)
        self._classic = self._worded = False
        self._usual: int | None = None
        self._learn_codes(table)

    def bad(self, table: Table, column: int) -> Bools:
        cells, codes = table.coded(column)
        # A status may be an alarm's, and a reading in alarm must not be thrown away.
        strict = "status" not in table.names[column].casefold()
        return np.array([self._is_bad(cell, strict) for cell in cells], dtype=np.bool_)[codes]

    def _is_bad(self, cell: str, strict: bool) -> bool:
        word, code = _word(cell), _code(cell)
        if code is None:
            if word in ("", "-", "none", "null") or word.startswith(_GOOD):
                return False
            return word.startswith(_BAD) or is_missing(word) or (strict and self._worded)
        if self._classic:
            return code not in _OPC_GOOD
        if not 0 <= code < _UA_UNCERTAIN:
            return True
        return strict and _is_small(code) and code != self._usual

    def _learn_codes(self, table: Table) -> None:
        """0 is bad beside a 192, and good in OPC UA. In other schemes the commonest is good."""
        seen = self._count(table)
        small = [code for code in map(_code, seen) if _is_small(code)]
        if small and not any(code in _OPC_GOOD for code in small):
            seen.clear()
            for part in table.parts():
                seen += self._count(part)
                if any(_code(cell) in _OPC_GOOD for cell in seen if _code(cell)):
                    break
        self._classic = any((_code(cell) or 0) in _OPC_GOOD for cell in seen)
        self._worded = self._classic or any(_word(c).startswith(_GOOD) for c in seen)
        sound = (
            cell
            for cell, _ in seen.most_common()
            if _word(cell).startswith(_GOOD) or _is_small(_code(cell))
        )
        self._usual = _code(next(sound, ""))

    def _count(self, table: Table) -> Counter[str]:
        seen = Counter[str]()
        for cells, codes in map(table.coded, self.columns):
            seen.update(dict(zip(cells, np.bincount(codes).tolist(), strict=True)))
        return seen


def _word(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip().casefold()


def _code(cell: str) -> int | None:
    text = _word(cell)
    if re.fullmatch(r"0x[0-9a-f]{1,8}", text):
        return int(text, 16)
    whole = re.fullmatch(r"(-?[0-9]{1,10})(?:[.,]0+)?", text)
    return int(whole[1]) if whole else None


def _is_small(code: int | None) -> bool:
    """Larger codes are OPC UA's, whose top bits say whether they are good."""
    return code is not None and 0 <= code <= 0xFFFF


def _is_coded(table: Table, column: int) -> bool:
    """Whether a column has a few words or codes, unlike a measurement."""
    cells = table.coded(column)[0]
    return len(cells) < 50 and not any(
        re.fullmatch(r"\s*-?\d*[.,]\d*[1-9]\d*\s*", c) for c in cells
    )


def _speaks_opc(table: Table, column: int) -> bool:
    """Whether a wide table's column is of the readings, and not of a product or the machine."""
    cells = table.coded(column)[0]
    coded = any(code == 192 or code >= _UA_UNCERTAIN for code in filter(None, map(_code, cells)))
    worded = any(_word(cell).startswith(("good", "bad")) for cell in cells)
    status = bare_name(table.names[column]).rstrip("0123456789") == "status"
    of_a_value = bare_name(table.names[column - 1]) == "value"
    return (coded or (worded and (of_a_value or not status))) and _is_coded(table, column)
