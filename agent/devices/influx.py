"""Telegraf's points. Line protocol is parsed to the shape of its JSON, so one config reads both."""

import re
from typing import Any

from agent.events import UnusableError
from plant.errors import shorten

_WORD = r"(?:[^,= \\\n]|\\.)++"
_VALUE = r'"(?:[^"\\]|\\(?s:.))*+"|[^," \n]++'
_LINE = re.compile(
    rf"(?P<name>(?:[^, \\\n]|\\.)++)(?P<tags>(?:,{_WORD}={_WORD})*+) ++"
    rf"(?P<fields>{_WORD}=(?:{_VALUE})(?:,{_WORD}=(?:{_VALUE}))*+)"
    r"(?: ++(?P<time>-?\d{1,19}))? *+(?=\n|\Z)"
)
_TAG = re.compile(rf",({_WORD})=({_WORD})")
_FIELD = re.compile(rf"({_WORD})=({_VALUE})")
_SKIPPED = re.compile(r"(?:\s++|#.*+)*+")
_TRUTH = {"t": True, "true": True, "f": False, "false": False}
_OPC_STATUS = re.compile(r"0x[\da-f]+\)?$|^(?:status)?(?:good|bad|uncertain)", re.IGNORECASE)


def note_statuses(documents: list[Any]) -> list[Any]:
    """Give each point that has one an `opc_quality`. A field `quality` may mean much else."""
    for document in documents:
        points = document.get("metrics", [document]) if type(document) is dict else document
        for point in points if type(points) is list else ():
            for part in ("tags", "fields"):
                if type(point) is dict and type(table := point.get(part)) is dict:
                    quality = table.get("Quality") or table.get("quality")
                    if type(quality) is str and _OPC_STATUS.search(quality[-500:]):
                        point["opc_quality"] = quality
    return documents


def parse_lines(text: str) -> list[dict[str, Any] | UnusableError]:
    """One entry for each point. A bad line gives an error, and the lines around it still count."""
    points: list[dict[str, Any] | UnusableError] = []
    position = 0
    while (skipped := _SKIPPED.match(text, position)) and (position := skipped.end()) < len(text):
        if line := _LINE.match(text, position):
            points.append(_point(line))
            position = line.end()
        else:
            end = text.find("\n", position) % (len(text) + 1)
            detail = f"not line protocol: {shorten(text[position:end])}"
            points.append(UnusableError("malformed", detail))
            position = end
    return points


def _point(line: re.Match[str]) -> dict[str, Any]:
    return {
        "name": _unescape(line["name"]),
        "tags": {_unescape(key): _unescape(value) for key, value in _TAG.findall(line["tags"])},
        "fields": {_unescape(key): _value(value) for key, value in _FIELD.findall(line["fields"])},
        "timestamp": int(line["time"]) if line["time"] else None,
    }


def _unescape(word: str) -> str:
    return re.sub(r"\\([,= ])", r"\1", word)


def _value(text: str) -> object:
    if text.startswith('"'):
        return re.sub(r'\\(["\\])', r"\1", text[1:-1])
    if re.fullmatch(r"-?\d{1,19}i|\d{1,20}u", text):
        return int(text[:-1])
    try:
        return text if "_" in text else float(text)
    except ValueError:
        return _TRUTH.get(text.lower(), text)
