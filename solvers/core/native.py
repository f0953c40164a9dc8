"""Compiling kernels, and keeping the linear algebra library to one thread."""

import inspect
import os
import subprocess
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])
Record = TypeVar("Record", bound=type)
Indices = NDArray[np.int32]
Singles = NDArray[np.float32]
integer = cast(Callable[[int], int], np.int64)
"""A part is compiled once more for each constant that it is given, unless that is wrapped so."""

_TYPES: dict[str, Any] = {
    "float": numba.f8,
    "int": numba.i8,
    "bool": numba.b1,
    **{
        f"{letter}{axes}": numba.types.Array(number, axes, "C")
        for letter, number in zip(
            "FSINB", (numba.f8, numba.f4, numba.i8, numba.i4, numba.b1), strict=True
        )
        for axes in (1, 2, 3)
    },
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


def small_part(function: Function) -> Function:
    """A part that is copied into its callers, since handing it a record would cost too much."""
    options = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(**options)(function))


def passage(function: Function) -> Function:
    """A part with one caller, and compiled as its text. Every level of parts compiles all that it
    calls again, so this makes the first run shorter."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def record(fields: str) -> Callable[[Record], Record]:
    """Let kernels take a named tuple, whose fields have these types, under its class's name."""

    def register(named: Record) -> Record:
        _TYPES[named.__name__] = numba.types.BaseTuple.from_types(_types(fields), named)
        return named

    return register


def kernel(arguments: str, allocates: bool = True) -> Callable[[Function], Function]:
    """Compile a function as its module is imported, or load it from numba's cache.

    `arguments` names each argument's type, such as "F2 I1 float" for a C-ordered matrix of
    floats, a vector of integers and a float. S is for single floats, N for 32-bit integers and
    B for booleans. One that allocates nothing is spared the counting of references.
    """
    options = _OPTIONS | {"_nrt": allocates}

    def compiled(function: Function) -> Function:
        # The cache notices changes to the kernel's own file only, so its name stands for the rest.
        if others := _files_of_parts(function) - {function.__code__.co_filename}:
            sources = b"".join(Path(file).read_bytes() for file in sorted(others))
            function.__qualname__ += f"_{zlib.crc32(sources):08x}"
        try:
            return cast(Function, numba.njit(_types(arguments), cache=True, **options)(function))
        except (RuntimeError, OSError):  # no folder for the cache can be written
            return cast(Function, numba.njit(_types(arguments), **options)(function))

    return compiled


def _types(names: str) -> tuple[Any, ...]:
    return tuple(_TYPES[name] for name in names.split())


def _files_of_parts(function: Callable[..., Any]) -> set[str]:
    named = [function.__globals__.get(name) for name in function.__code__.co_names]
    parts = [getattr(each, "py_func", each) for each in named]
    called = [each for each in parts if inspect.isfunction(each) and each is not function]
    return {function.__code__.co_filename}.union(*map(_files_of_parts, called))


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


@contextmanager
def compiled_meanwhile(module: str) -> Iterator[None]:
    """If the block has to compile, another process fills the cache for `module` until it ends.

    Numba compiles on one core. Whatever that process fails to do is done when `module` is imported.
    """
    others: list[subprocess.Popen[bytes]] = []

    def begin() -> None:
        is_python = Path(sys.executable or "").name.lower().startswith("python")
        if is_python and (os.cpu_count() or 1) > 1:
            script = f"import sys; sys.path[:] = sys.argv[1:]; import {module}"
            command = [sys.executable, "-c", script, str(Path(__file__).parents[2]), *sys.path]
            unheard = subprocess.DEVNULL
            with suppress(OSError):
                others.append(subprocess.Popen(command, stdout=unheard, stderr=unheard))

    try:
        with on_compiling(begin):
            yield
        for other in others:
            other.wait()
    finally:
        for other in others:
            other.kill()
            other.wait()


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
