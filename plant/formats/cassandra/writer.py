"""Writing a .pomdp file in the strict grammar that every solver reads, with all its digits."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from plant.arrays import Floats
from plant.formats.cassandra.statements import KEYWORDS
from plant.pomdp import Pomdp
from plant.transitions import Matrix, entries_of

_RESERVED = {*KEYWORDS, "uniform", "identity", "reward", "cost", "include", "exclude", "reset"}


def format_pomdp(pomdp: Pomdp) -> str:
    """The file's text. Names that the grammar forbids are respelt; their order is kept."""
    states, actions = _spelt(pomdp.states), _spelt(pomdp.actions)
    lines = [
        f"discount: {float(pomdp.discount)!r}",
        f"values: {'cost' if pomdp.costs else 'reward'}",
        f"states: {_declared(states)}",
        f"actions: {_declared(actions)}",
        f"observations: {_declared(_spelt(pomdp.observations))}",
        f"start: {format_row(pomdp.start)}",
    ]
    for index, action in enumerate(actions):
        lines += ["", *_moves(action, states, pomdp.moves[index])]
        lines += [f"O: {action}", *map(format_row, pomdp.observation[index])]
        amounts = 0 - pomdp.reward[index] if pomdp.costs else pomdp.reward[index]
        for state, amount in zip(states, amounts.tolist(), strict=True):
            lines.append(f"R: {action} : {state} : * : * {amount!r}")
    return "\n".join(lines) + "\n"


def _moves(action: str, states: Sequence[str], matrix: Matrix) -> list[str]:
    if isinstance(matrix, np.ndarray):
        return [f"T: {action}", *map(format_row, matrix)]
    entries = zip(*(part.tolist() for part in entries_of(matrix)), strict=True)
    return [f"T: {action} : {states[s]} : {states[j]} {chance!r}" for s, j, chance in entries]


def format_row(row: Floats) -> str:
    """Numbers between spaces, each with the digits that give it back exactly."""
    return " ".join(map(repr, (row + 0.0).tolist()))


def _is_count(names: Sequence[str]) -> bool:
    return all(name == str(index) for index, name in enumerate(names))


def _declared(names: Sequence[str]) -> str:
    return str(len(names)) if _is_count(names) else " ".join(names)


def _spelt(names: Sequence[str]) -> Sequence[str]:
    """Different names of ASCII letters, digits, - and _, each beginning with a letter."""
    if _is_count(names):
        return names
    spelt: dict[str, None] = {}
    for name in names:
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        word = re.sub(r"[^\w-]+", "_", plain)
        word = word if word[:1].isalpha() else f"x{word}"
        while word in _RESERVED or word in spelt or (word != name and word in names):
            word += "_"
        spelt[word] = None
    return list(spelt)
