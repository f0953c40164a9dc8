"""Compiling kernels, and keeping the linear algebra library to one thread."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])

_TYPES = {
    "float": "f8",
    "int": "i8",
    "bool": "b1",
    "F1": "f8[::1]",
    "F2": "f8[:, ::1]",
    "F3": "f8[:, :, ::1]",
    "I1": "i8[::1]",
    "I2": "i8[:, ::1]",
    "I3": "i8[:, :, ::1]",
    "N1": "i4[::1]",
    "N2": "i4[:, ::1]",
    "S1": "f4[::1]",
    "S2": "f4[:, ::1]",
    "B1": "b1[::1]",
    "B2": "b1[:, ::1]",
}
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}


def part(function: Function) -> Function:
    """Compile a function that only kernels call, and that allocates nothing.

    It then counts no references to its arrays, which would take longer than its own work.
    """
    return cast(Function, numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function))


def kernel(arguments: str) -> Callable[[Function], Function]:
    """Compile a function as its module is imported, or load it from numba's cache.

    `arguments` names each argument's type, such as "F2 I1 float" for a C-ordered matrix of
    floats, a vector of integers and a float. The cache notices changes to one file only, so a
    kernel calls no kernel of another module.
    """
    signature = "(" + "".join(f"{_TYPES[name]}, " for name in arguments.split()) + ")"

    def compiled(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(signature, cache=True, **_OPTIONS)(function))
        except (RuntimeError, OSError):  # no folder for the cache can be written
            return cast(Function, numba.njit(signature, **_OPTIONS)(function))

    return compiled


@contextmanager
def on_compiling(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` once if the block has to compile a kernel."""
    once = cache(notify)

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            once()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


class _SerialBlas:
    """Holds BLAS to one thread while any solver runs.

    Its threads gain nothing on products this small, and cost much on a busy machine.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit = ExitStack()
        self._libraries = cache(ThreadpoolController)

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(self._libraries().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


serial_blas = _SerialBlas()
