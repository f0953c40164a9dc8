"""What there is to say about files, said once however many files or machines it holds for."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

_COUNTED = re.compile(r"(\D*)(\d[\d,]*)( (?:\w+ )?\w+\(s\).*?)(, the first on line \d+)?")


@dataclass
class _Remark:
    count: int = 0
    first: str = ""
    files: dict[str, None] = field(default_factory=dict)


class Remarks:
    """Notes that differ only in a count, as in "dropped 3 row(s)", and a first line are summed."""

    def __init__(self) -> None:
        self._remarks: dict[tuple[str, str], _Remark] = {}

    def add(self, note: str, file: str = "") -> None:
        counted = _COUNTED.fullmatch(note)
        count = int(counted[2].replace(",", "")) if counted else 0
        if note and (count or not counted):
            key = (counted[1], counted[3]) if counted else (note, "")
            first = (counted[4] or "") if counted else ""
            remark = self._remarks.setdefault(key, _Remark(first=first))
            remark.count += count
            remark.files |= {file: None} if file else {}

    def summed(self, name_files: bool) -> tuple[str, ...]:
        notes = []
        for (before, after), remark in self._remarks.items():
            note = f"{before}{remark.count:,}{after}{remark.first}" if after else before
            files = list(remark.files) if name_files else []
            notes.append(f"{some_of(files, 1)}: {note}" if files else note)
        return tuple(notes)


def some_of(names: Iterable[str], most: int = 5) -> str:
    """Such as "a, b and 7 more"."""
    listed = list(dict.fromkeys(names))
    return ", ".join(listed[:most]) + f" and {len(listed) - most:,} more" * (len(listed) > most)
