"""A record's text as a template and the numbers that fill it.

A number leaves the template only if it is written back exactly as it stood, so any text survives.
"""

import hashlib
import json
import re
import struct
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache

SLOT, _MACHINE, _ID = "\0", "\1", "\2"
"""JSON holds none of these raw."""
FLOAT, WHOLE = "f", "i"

Place = tuple[str, str, int, str]
"""Where a number stands: the last object opened, the last key, how many came before, its form."""

_TOKEN = re.compile(
    r'(?<=[":,\[ ])((?<=")\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ|(?<="digest":")[0-9a-f]{16}'
    r'|(?<= )\d{1,3}(?:,\d{3})+|(?<!")-?\d+(?:\.\d+)?(?:e-?\d+)?)',
    re.ASCII,
)
_DIGEST_END = re.compile(r'[0-9a-f]{16}(?=")')
_KEY = re.compile(r'"([^"]*)":(\{?)')
_START = re.compile(r'"period_start":"([^"]*)"')
_REVISION = re.compile(r'"revision":(\d+)')
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_AS_FLOAT, _AS_WHOLE = struct.Struct("<d"), struct.Struct("<q")


def _float_text(bits: int) -> str:
    """The shortest digits that give the float, with an exponent only below 1e-5 and from 1e16."""
    text = repr(_AS_FLOAT.unpack(_AS_WHOLE.pack(bits))[0])
    if "e" not in text:
        return text
    digits, exponent = text.split("e")
    if exponent == "-05":
        return f"{'-' * (bits < 0)}0.0000{digits.lstrip('-').replace('.', '')}"
    return f"{digits}e{int(exponent)}"


@lru_cache(maxsize=1024)
def _time_text(time: int) -> str:
    return f"{(_EPOCH + time * _MICROSECOND).replace(tzinfo=None).isoformat()}Z"


def _time(text: str) -> int:
    return (datetime.fromisoformat(text) - _EPOCH) // _MICROSECOND


WRITE: dict[str, Callable[[int], str]] = {
    FLOAT: _float_text,
    WHOLE: str,
    "t": _time_text,
    "g": "{:,}".format,
    "x": lambda number: number.to_bytes(8, "big", signed=True).hex(),
}


@lru_cache(maxsize=4096)
def _number(token: str, is_digest: bool) -> tuple[str, int] | None:
    try:
        if is_digest:
            form, number = "x", int.from_bytes(bytes.fromhex(token), "big", signed=True)
        elif token[-1] == "Z":
            form, number = "t", _time(token)
        elif "," in token:
            form, number = "g", int(token.replace(",", ""))
        elif "." in token or "e" in token:
            form, number = FLOAT, _AS_WHOLE.unpack(_AS_FLOAT.pack(float(token)))[0]
        else:
            form, number = WHOLE, int(token)
    except ValueError:
        return None
    fits = number.bit_length() < 64 and WRITE[form](number) == token
    return (form, number) if fits else None


def take_apart(text: str) -> tuple[str, str, list[int]]:
    """The template, with SLOT for each number, then their forms, and the numbers."""
    parts, forms, numbers = _TOKEN.split(text), [], []
    for index in range(1, len(parts), 2):
        is_digest = parts[index - 1].endswith('"digest":"')
        if (found := _number(parts[index], is_digest)) is None:
            continue
        parts[index] = SLOT
        forms.append(found[0])
        numbers.append(found[1])
        rest = is_digest and _DIGEST_END.match(parts[index + 1])
        if rest and (found := _number(rest[0], True)):
            parts[index + 1] = SLOT + parts[index + 1][16:]
            forms.append(found[0])
            numbers.append(found[1])
    return "".join(parts), "".join(forms), numbers


def places(template: str, forms: Sequence[str]) -> list[Place]:
    """Like numbers of different templates get the same place, and so share a column."""
    found, seen, parent, key = [], Counter[tuple[str, str]](), "", ""
    for before, form in zip(template.split(SLOT), forms, strict=False):
        for key, opens in _KEY.findall(before):
            parent = key if opens else parent
        found.append((parent, key, seen[parent, key], form))
        seen[parent, key] += 1
    return found


def without_names(text: str, machine: str | None, time: int) -> str:
    """The machine's name and a decision's id follow from the rest of the record."""
    if machine is None:
        return text
    text = text.replace(_named(machine), _MACHINE)
    key = _decision_id(text, machine, time)
    return text.replace(key, _ID, 1) if key else text


def with_names(text: str, machine: str | None, time: int) -> str:
    if machine is None:
        return text
    if _ID in text:
        text = text.replace(_ID, _decision_id(text, machine, time))
    return text.replace(_MACHINE, _named(machine))


@lru_cache(maxsize=1024)
def _named(machine: str) -> str:
    return f'"machine":{json.dumps(machine, ensure_ascii=False)}'


def _decision_id(text: str, machine: str, end: int) -> str:
    """As ids are made today. It is written out here, since an archive outlives any change."""
    start, revision = _START.search(text), _REVISION.search(text)
    try:
        name = start and revision and f"{machine}/{_time(start[1])}/{end}/{revision[1]}"
    except (TypeError, ValueError):
        return ""
    return f'"id":"{hashlib.sha256(name.encode()).hexdigest()[:24]}"' if name else ""
