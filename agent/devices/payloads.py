"""Text payloads as firmware really sends them, parsed to what JSON can hold."""

import re
from itertools import accumulate
from typing import Any, Final

import orjson

from agent.events import UnusableError
from plant.errors import shorten
from plant.formats.files import decode


class _Null:
    def __repr__(self) -> str:
        return "null"


NULL: Final = _Null()
"""Stands for a null, which a path would otherwise not tell from a missing key."""

_STRING = r'"(?:[^"\\]|\\.)*+"?'
_BRACKETS = re.compile(rf"{_STRING}|([\[\]{{}}])", re.DOTALL)
_NOT_FINITE = re.compile(
    rf"{_STRING}|([-+]?(?:nan|inf(?:inity)?)\b|-?(?<![\d.])[\d.]++e\+?\d{{3,}}+)",
    re.IGNORECASE | re.DOTALL,
)
_UNESCAPED = re.compile(
    r'(?P<sound>\\["\\/bfnrt]|\\u(?i:d[89ab][0-9a-f]{2})\\u(?i:d[c-f][0-9a-f]{2})'
    r"|\\u(?i:(?!d[89a-f])[0-9a-f]{4}))|(?P<half>\\u(?i:[0-9a-f]{4}))|[\\\x00-\x1f]"
)


def text_of(payload: bytes, padding: str | None = None) -> str:
    """C firmware may send its string terminator, and a degree sign in Latin-1."""
    text = decode(payload.rstrip(b"\0") if b"\0" not in payload.rstrip(b"\0") else payload)
    return text.rstrip("\0").strip(padding)


def parse_json(payload: bytes, nesting: int) -> Any:
    """JSON, in which a bare nan or inf is kept as text. Anything else comes back as its text.

    Strings may be as a program leaves them that pastes text between quotes: with raw tabs, line
    breaks and backslashes, or cut in the middle of a character.
    """
    if len(payload) > nesting and payload.count(b"{") + payload.count(b"[") > nesting:
        _check_nesting(text_of(payload), nesting)
    try:
        document = orjson.loads(payload)
    except orjson.JSONDecodeError:
        return _parse_leniently(text_of(payload))
    return _mark_nulls(document) if b"null" in payload else document


def _check_nesting(text: str, nesting: int) -> None:
    steps = (1 if bracket in "[{" else -1 for bracket in _BRACKETS.findall(text) if bracket)
    if any(depth > nesting for depth in accumulate(steps)):
        raise UnusableError("too_deep", f"nested deeper than limits.nesting ({nesting})")


def _parse_leniently(text: str) -> Any:
    if not text:
        raise UnusableError("empty", "the payload is empty")
    try:
        quoted = _NOT_FINITE.sub(_as_string, text)
        return _mark_nulls(orjson.loads(quoted))
    except orjson.JSONDecodeError as error:
        if text[0] in "{[":
            raise UnusableError("malformed", f"not JSON: {error.msg} in {shorten(text)}") from None
        return text


def _as_string(match: re.Match[str]) -> str:
    return f'"{match[1]}"' if match[1] else _UNESCAPED.sub(_escape, match[0])


def _escape(match: re.Match[str]) -> str:
    return match["sound"] or ("\ufffd" if match["half"] else f"\\u{ord(match[0]):04x}")


def _mark_nulls(document: Any) -> Any:
    if type(document) is dict:
        return {key: _mark_nulls(value) for key, value in document.items()}
    if type(document) is list:
        return [_mark_nulls(value) for value in document]
    return NULL if document is None else document
