"""A model with one thing changed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from plant.datasheet.schema import Datasheet
from plant.errors import InputError, index_of, shorten, suggestion
from plant.formats.documents import fold_key
from plant.formats.times import DAY, format_duration, parse_duration
from plant.model import KEEP, Model
from plant.modelfile import parse_model
from simulators.scenario import Scenario

WEAR = "wear"
"""Not a key of the file: the factor by which every running machine wears faster."""
PENALTIES = ("emissions.ghg.penalty", "emissions.waste.penalty")

LEAD_TIME = "lead_time"
"""By itself, that of every action."""

_DURATIONS = (LEAD_TIME, "mtbf", "pf_interval", "upset_every", "upset_lasts", "duration")
"""Their values are in days."""
_CHANCES = ("transition", "likelihood", "initial_belief")
_Path = list[str | int]


def only_penalties(keys: Sequence[str]) -> bool:
    return {fold_key(key) for key in keys} <= set(PENALTIES)


def varied(model: Model, keys: Sequence[str], value: float, scale: bool = False) -> Model:
    """Set each key to `value`, or with `scale` multiply it by that.

    A key is written as in the file, with dots. A state's name or a number from 1 picks an entry
    of a list. When one chance is changed, the others in its row make room in proportion.
    """
    for key in keys:
        if fold_key(key) == WEAR:
            if not 0 < value < math.inf:
                raise InputError(f"{WEAR}: is {value:g}; give a factor above 0")
            model = Scenario(wear=value).true_model(model)
            continue
        if fold_key(key) == LEAD_TIME:
            keys_of_all = [
                f"actions.{name}.{LEAD_TIME}" for name in model.action_names if name != KEEP
            ]
            model = varied(model, keys_of_all, value, scale)
            continue
        if fold_key(key).startswith("planning."):
            raise InputError(
                f"--parameter {key}: only planning.jobs_per_stop is swept, with --config"
            )
        document, (path, old) = _source(model, key)
        if path[-1] in _DURATIONS:
            old = parse_duration(old) / DAY if old else None if path[-1] != LEAD_TIME else 0.0
        if old is None and scale:
            raise InputError(f"{key}: is not in the model, so it cannot be scaled; give --values")
        new = (np.array(old) * value).tolist() if scale else value
        if isinstance(old, int) and new == round(new):
            new = round(new)
        if isinstance(path[-1], int) and any(part in _CHANCES for part in path):
            *path, place = path
            new = _with_chance(_at(model.file.model_dump(), path), int(place), new, key)
        if path[-1] in _DURATIONS:
            if not 0 <= new < 1e6:
                raise InputError(f"{key}: would be {new:g} days; give 0 or more")
            new = format_duration(round(new * DAY)) if new else "0"
        if path[-1] == "interest":
            document.pop("discount", None)
        node = document
        for part in path[:-1]:
            node = node[part] if isinstance(part, int) else node.setdefault(part, {})  # type: ignore[index]
        node[path[-1]] = new  # type: ignore[index]
        model = parse_model(document, f"with {key} {'times' if scale else 'at'} {value:g}")
    return model


def _source(model: Model, key: str) -> tuple[dict[str, Any], tuple[_Path, Any]]:
    """The document to change, and the key's place in it: the datasheet's, if it has that key."""
    document = model.document()
    if (sheet := document.pop("datasheet", None)) is None:
        return document, _find(model, model.file.model_dump(), key)
    try:
        return sheet, _find(model, Datasheet.model_validate(sheet).model_dump(), key)
    except InputError as error:
        try:
            return document, _find(model, model.file.model_dump(), key)
        except InputError:
            raise error from None


def without_monitors(model: Model, names: Sequence[str]) -> Model:
    document = model.document()
    document["monitors"] = {n: m for n, m in document.get("monitors", {}).items() if n not in names}
    if document.pop("joint", None) is not None:
        joint = model.instruments.factors[-1]
        members = [model.instruments.monitors[index].name for index in joint.monitors]
        gone = tuple(axis for axis, name in enumerate(members, 1) if name in names)
        if kept := [name for name in members if name not in names]:
            table = joint.table.sum(axis=gone).reshape(len(model.states), -1)
            document["joint"] = {"monitors": kept, "likelihood": table.tolist()}
    return parse_model(document)


def _at(node: Any, path: _Path) -> Any:
    for part in path:
        node = node[part]
    return node


def _find(model: Model, node: Any, key: str) -> tuple[_Path, Any]:
    """The place that a key names, and what is there: a number, a list of them, or None."""
    path: _Path = []
    words = key.replace("[", ".").replace("]", "").split(".")
    while words:
        if isinstance(node, dict):
            known = {fold_key(name): name for name in node}
            # A user's name may have dots of its own.
            sizes = [n for n in range(len(words), 0, -1) if fold_key(".".join(words[:n])) in known]
            if not sizes:
                hint = suggestion(words[0], [*node, *[WEAR] * (not path)])
                raise InputError(f"--parameter {key}: unknown key {shorten(words[0])}; {hint}")
            path.append(known[fold_key(".".join(words[: sizes[0]]))])
            words = words[sizes[0] :]
        elif isinstance(node, list):
            path.append(_entry(model, words.pop(0), len(node), key))
        else:
            whole = ".".join(map(str, path))
            raise InputError(f"--parameter {key}: {whole} has no parts in this model")
        node = node[path[-1]]
    if isinstance(node, dict):
        raise InputError(f"--parameter {key}: is a table; add one of {', '.join(node)}")
    if isinstance(node, list) and any(part in _CHANCES for part in path):
        example = f"actions.keep.transition.{model.states[0]}.{model.states[1]}"
        raise InputError(f"--parameter {key}: name one chance, as in {example}, or use {WEAR}")
    if node is not None and path[-1] not in _DURATIONS and np.array(node).dtype.kind not in "if":
        raise InputError(f"--parameter {key}: is not a number, so it cannot be swept")
    return path, node


def _entry(model: Model, word: str, count: int, key: str) -> int:
    if word not in model.states and word.isdecimal() and 1 <= int(word) <= count:
        return int(word) - 1
    if count != len(model.states):
        raise InputError(f"--parameter {key}: {shorten(word)} should be a number, 1 to {count}")
    try:
        return index_of(word, model.states, "state")
    except InputError as error:
        raise InputError(f"--parameter {key}: {error}") from None


def _with_chance(row: list[float], place: int, chance: float, key: str) -> list[float]:
    rest = math.fsum(row) - row[place]
    if not 0 <= chance <= 1:
        raise InputError(f"{key}: would be {chance:g}, but a chance lies between 0 and 1")
    if rest <= 0 and chance < 1:
        raise InputError(f"{key}: is the only chance in its row; sweep the one that should rise")
    return [chance if n == place else p and p * (1 - chance) / rest for n, p in enumerate(row)]
