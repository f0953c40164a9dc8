"""Importing our other packages, whose plain names a user's own files may also have.

Python looks in the script's folder first, so a plant.py there is found in place of our `plant`.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

PACKAGES = ("agent", "learning", "plant", "policies", "simulators", "solvers")
_HOME = Path(__file__).resolve().parents[1]


class NameClashError(ImportError):
    """A file of the user's hides a package that is needed."""


@contextmanager
def own_packages() -> Iterator[None]:
    """Within the block, an import that would reach such a file names it, and does not run it."""
    foreign = {name: path for name in PACKAGES if (path := _foreign_file(name))}
    finder = _Finder(foreign)
    sys.meta_path.insert(0, finder)
    try:
        script = getattr(sys.modules["__main__"], "__file__", None)
        theirs = foreign.pop("learning", None)
        if theirs is not None and (script is None or Path(script).resolve() != theirs):
            _load_learning()
        yield
    except ModuleNotFoundError as error:  # the user's module had been imported already
        if (name := (error.name or "").partition(".")[0]) in foreign:
            raise _clash(name, foreign[name]) from None
        raise
    finally:
        sys.meta_path.remove(finder)


class _Finder:
    def __init__(self, foreign: dict[str, Path]) -> None:
        self._foreign = foreign

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name in self._foreign:
            raise _clash(name, self._foreign[name])
        return PathFinder.find_spec(name, [str(_HOME)]) if name in PACKAGES else None


def _foreign_file(name: str) -> Path | None:
    loaded = sys.modules.get(name)
    spec = PathFinder.find_spec(name) if loaded is None else loaded.__spec__
    if spec is None or spec.origin is None:
        return None
    path = Path(spec.origin).resolve()
    return None if path.parent == _HOME / name else path.parent if path.stem == "__init__" else path


def _load_learning() -> None:
    """Programs written for release 0.1 may have a learning.py, as that name was free then.

    Python finds a loaded module by its full name, so ours can stay loaded beside theirs.
    """
    from pkgutil import iter_modules

    wanted = [f"learning.{module.name}" for module in iter_modules([str(_HOME / "learning")])]
    if all(name in sys.modules for name in wanted):
        return
    theirs = sys.modules.pop("learning", None)
    try:
        for name in wanted:
            import_module(name)
    finally:
        sys.modules.pop("learning", None)
        if theirs is not None:
            sys.modules["learning"] = theirs


def _clash(name: str, path: Path) -> NameClashError:
    return NameClashError(
        f"{path} has the name of cbsm's own package {name!r}, and hides it; "
        f"rename it, for example to my_{path.name}"
    )
