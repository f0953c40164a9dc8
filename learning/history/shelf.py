"""Arrays put aside: in memory while they are few, and then in a temporary file without a name."""

import tempfile
import weakref
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

from learning.history.series import Series
from plant.errors import InputError
from plant.formats.files import MEGABYTE

_IN_MEMORY = 64 * MEGABYTE


class Slot(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    kind: np.dtype[Any]


class Shelf:
    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._size = 0
        self.close = weakref.finalize(self, self._file.close)

    def put(self, array: NDArray[Any]) -> Slot:
        slot = Slot(self._size, array.shape, array.dtype)
        try:
            self._file.seek(self._size)
            self._size += self._file.write(np.ascontiguousarray(array).ravel().view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"{tempfile.gettempdir()}: cannot hold the readings while they are sorted "
                f"({error.strerror}); set TMPDIR to a folder with more room"
            ) from None
        return slot

    def get(self, slot: Slot, rows: Sequence[int] | None = None) -> NDArray[Any]:
        """The array, or some rows of it."""
        array = np.empty(slot.shape if rows is None else (len(rows), *slot.shape[1:]), slot.kind)
        for row, part in [(0, array)] if rows is None else zip(rows, array, strict=True):
            self._file.seek(slot.offset + row * part.nbytes)
            self._file.readinto(part.reshape(-1).view(np.uint8).data)
        return array


class Shelved(Sequence[Series]):
    """Machines of which only the one in use is in memory."""

    def __init__(self) -> None:
        self._shelf = Shelf()
        self._machines: list[tuple[Series, dict[str, Slot]]] = []

    def append(self, series: Series) -> None:
        arrays = {name: a for name, a in vars(series).items() if isinstance(a, np.ndarray)}
        nothing: dict[str, Any] = dict.fromkeys(arrays)
        slots = {name: self._shelf.put(array) for name, array in arrays.items()}
        self._machines.append((replace(series, **nothing), slots))

    def __len__(self) -> int:
        return len(self._machines)

    @overload
    def __getitem__(self, index: int) -> Series: ...
    @overload
    def __getitem__(self, index: slice) -> list[Series]: ...
    def __getitem__(self, index: int | slice) -> Series | list[Series]:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        series, slots = self._machines[index]
        arrays: dict[str, Any] = {name: self._shelf.get(slot) for name, slot in slots.items()}
        return replace(series, **arrays)
