"""Numbers that come as their bits: in an integer, in registers, in bytes, or as encoded text."""

import base64
import re
from typing import Any

import numpy as np

from agent.devices import values
from agent.devices.payloads import NULL
from agent.devices.schema import Channel
from agent.events import UnusableError
from plant.arrays import Floats
from plant.errors import shorten

_BYTE, _WORD = 1, 2
# Whether the 16-bit words come last first, and whether the bytes within each do.
_SWAPS = {"ABCD": (1, 1), "CDAB": (-1, 1), "BADC": (1, -1), "DCBA": (-1, -1)}
_PREFIXED = re.compile(r"0x[\da-f]{1,16}", re.IGNORECASE)
_HEX = re.compile(r"(?=.*[a-f])(?:[\da-f]{2}[ :]?){2,}|[\da-f][a-f]", re.IGNORECASE)
"""Text that would pass for a decimal number with an exponent or a unit, as 00E1 and 429C do."""


class Layout:
    """How one monitor's numbers lie in a message."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._is_text = channel.hex or channel.base64
        self._type = np.dtype(channel.type or "uint64").newbyteorder(">")
        self._size = self._type.itemsize
        self._start = channel.byte or _WORD * (channel.word or 0)
        self._has_many = channel.type is not None and (channel.is_waveform or channel.is_paced)

    def numbers(self, raw: Any) -> Floats | None:
        """The numbers in a value; None for a list of which each entry holds one."""
        if type(raw) is list and (raw := self._joined(raw)) is None:
            return None
        return self._unpack(raw, self._has_many)

    def number(self, raw: Any) -> float:
        return values.finite(float(self._unpack(raw, many=False)[0]))

    def each_number(self, entries: list[Any]) -> Floats:
        if not self._is_text and (data := _packed(entries, self._size)) is not None:
            return self._unpack(bytes(self._start) + data, many=True)
        return np.array([self.number(entry) for entry in entries])

    @property
    def limits(self) -> tuple[float, float] | None:
        """The least and the greatest integer of the type."""
        if self._type.kind == "f":
            return None
        return np.iinfo(self._type).min, np.iinfo(self._type).max

    def in_another_order(self, number: float) -> float | None:
        """A float of an everyday size that the same bytes give in one of the usual orders."""
        if self._type.kind != "f":
            return None
        data = np.frombuffer(np.array(number, self._type).tobytes(), np.uint8)
        for order in ("CDAB", "DCBA", "BADC"):
            other = data[_most_significant_first(order, self._size)].view(self._type)[0]
            if np.isfinite(other) and 0.01 <= abs(other) <= 10_000:
                return float(other)
        return None

    def _joined(self, entries: list[Any]) -> bytes | None:
        """The bytes of a list whose entries are only parts of a number."""
        channel, size = self._channel, self._size
        if self._is_text:
            if channel.type is None or not all(type(entry) is str for entry in entries):
                return None
            try:
                parts = [self._bytes(entry) for entry in entries]
            except ValueError:
                return None
            return b"".join(parts) if all(0 < len(part) < size for part in parts) else None
        width = _WORD if channel.word is not None else _BYTE if channel.byte is not None else 0
        if not width and (self._has_many or not (width := self._width(entries))):
            return None
        if (data := _packed(entries, width)) is None:
            kind = "bytes" if width == _BYTE else "16-bit registers"
            raise UnusableError(
                "not_a_number", f"{shorten(entries)} is not a list of {kind}{_hex_hint(entries)}"
            )
        return data

    def _width(self, entries: list[Any]) -> int:
        """What a list is made of, by its length; 0 if its entries are whole numbers."""
        count, size = len(entries), self._size
        if size > _WORD and count in (size, size // _WORD):
            width = size // count
            if NULL in entries or _packed(entries, width) is not None:
                return width
        may_be_parts = self._type.kind == "f" or count * _WORD % size == 0
        if size > _WORD and count > 1 and may_be_parts and _packed(entries, _WORD) is not None:
            detail = (
                f"{shorten(entries)} may be registers, bytes or samples; "
                "say which with word, byte or step"
            )
            raise UnusableError("ambiguous_list", detail)
        return 0

    def _bytes(self, raw: Any) -> bytes:
        if type(raw) is bytes:
            return raw
        if self._channel.base64:
            text = "".join(raw.split()).rstrip("=").replace("-", "+").replace("_", "/")
            return base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
        return bytes.fromhex(raw.strip().lower().replace("0x", "").replace(":", " "))

    def _unpack(self, raw: Any, many: bool) -> Floats:
        if raw is NULL:
            raise UnusableError("no_value", "the value is null")
        channel, size = self._channel, self._size
        try:
            if self._is_text or type(raw) is bytes:
                data = self._bytes(raw)[self._start :]
            elif not (data := _packed([raw], size) or b""):
                if not _hex_hint([raw]):
                    values.number(raw)  # which has a better reason for much that is no number
                raise ValueError
            if channel.type is None and 0 < len(data) <= size:
                size = len(data)
            elif channel.type is None or len(data) < size or (many and len(data) % size):
                raise ValueError
            rows = np.frombuffer(data if many else data[:size], np.uint8).reshape(-1, size)
            ordered = np.zeros((len(rows), self._size), np.uint8)
            ordered[:, -size:] = rows[:, _most_significant_first(channel.byte_order, size)]
        except (AttributeError, ValueError):
            text = "hexadecimal text of " * channel.hex + "base64 text of " * channel.base64
            wanted = f"{text}{channel.type or 'an integer'}"
            wanted += "" if self._is_text else _hex_hint([raw])
            raise UnusableError("not_a_number", f"{shorten(raw)} is not {wanted}") from None
        with np.errstate(invalid="ignore"):
            numbers: Floats = ordered.view(self._type)[:, 0].astype(float)
        if self._type.kind == "f":
            if ((numbers != 0) & (abs(numbers) < np.finfo(self._type).smallest_normal)).any():
                detail = f"{shorten(raw)} is next to nothing as {channel.type}; check byte_order"
                raise UnusableError("not_a_number", detail)
            if channel.type == "float32" and not channel.is_waveform and len(numbers) <= 10_000:
                return np.array([values.from_float32(each) for each in numbers.tolist()])
        return numbers


def _packed(entries: list[Any], width: int) -> bytes | None:
    """Integers of so many bytes each, signed or not; None if an entry is no such thing."""
    parts = []
    for entry in entries:
        try:
            whole = entry if type(entry) is int else _integer(entry)
            if whole != int(whole):
                return None
            parts.append(int(whole).to_bytes(width, signed=whole < 0))
        except (UnusableError, OverflowError, ValueError):
            return None
    return b"".join(parts)


def _integer(entry: Any) -> float:
    text = entry.strip() if type(entry) is str else ""
    if text.removeprefix("-").isdecimal():
        return int(text)
    if _PREFIXED.fullmatch(text):
        return int(text, 16)
    if _hex_hint([text]):
        raise ValueError
    return values.number(entry)[0]


def _hex_hint(entries: list[Any]) -> str:
    is_hex = any(type(each) is str and _HEX.fullmatch(each.strip()[:100]) for each in entries)
    return "; for hexadecimal text, set hex = true" * is_hex


def _most_significant_first(order: str, size: int) -> list[int]:
    """Where each byte of a number stands. The four usual orders apply to numbers of any size."""
    if len(order) == size:
        return [order.index(letter) for letter in sorted(order)]
    words, within = _SWAPS.get(order, (0, 0))
    if not words or (size % _WORD and size > 1 and words != within):
        raise UnusableError("not_a_number", f"byte_order {order} is not for {size} bytes")
    if size % _WORD:
        return list(range(size))[::words]
    return [at + byte for at in range(0, size, _WORD)[::words] for byte in (0, 1)[::within]]
