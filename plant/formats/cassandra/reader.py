"""Reading a .pomdp file: the whole grammar, and hand-typed forms whose meaning is plain."""

import math
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import cast

import numpy as np

from plant.arrays import EXACT, Floats, distribution
from plant.errors import InputError, index_of, shorten, suggestion
from plant.formats.cassandra.entries import (
    EVERY,
    MOST_NUMBERS,
    Index,
    Listed,
    Rewards,
    Where,
    Whole,
)
from plant.formats.cassandra.statements import KEYWORDS, Statement, statements
from plant.formats.files import MEGABYTE, read_text
from plant.pomdp import LARGEST_REWARD, Pomdp
from plant.transitions import Matrix, Transitions, sparse

LARGEST_FILE = 32 * MEGABYTE
MOST_NAMES = 20_000
"""Of states, of actions and of observations."""
MOST_ROWS = 1_000_000
"""Pairs of an action and a state."""
MOST_WRITES = 20 * MOST_NUMBERS
"""Entries that all statements together may set; one with wildcards sets many."""

_UNREMARKED = 1e-5
"""The format itself lets a row's sum be this far from 1."""
_MOST_NOTES = 5
_SMALL = 1000
"""Up to so many states an identity is written out."""


def read_pomdp(path: Path, notes: list[str] | None = None) -> Pomdp:
    """Read a .pomdp file. What had to be assumed or adjusted is appended to `notes`."""
    return parse_pomdp(read_text(path, LARGEST_FILE), str(path), notes)


def parse_pomdp(text: str, source: str = "pomdp", notes: list[str] | None = None) -> Pomdp:
    remaining = statements(text, source)
    opening = next(remaining)
    if opening.words:
        word = opening.words[0]
        raise opening.fault(
            f"{shorten(word)} does not begin a statement, and a comment begins with #; "
            + suggestion(word, (f"{keyword}:" for keyword in KEYWORDS)),
            0,
        )
    preamble: dict[str, Statement] = {}
    first_entry = []
    for statement in remaining:
        key = statement.keyword.split()[0]
        if key in ("T", "O", "R"):
            first_entry.append(statement)
            break
        if key in preamble:
            raise statement.fault(f"{key} is given a second time; remove one of the two")
        statement.refuse_colons(0)
        preamble[key] = statement
    reader = _Reader(source, preamble, [] if notes is None else notes)
    for statement in chain(first_entry, remaining):
        reader.enter(statement)
    return reader.finish()


class _Axis:
    """The states, the actions or the observations."""

    def __init__(self, statement: Statement) -> None:
        self.what, words = statement.keyword[:-1], statement.words
        counted = len(words) == 1 and words[0].isdecimal()
        count = int(words[0][:12]) if counted else len(words)
        if not 1 <= count <= MOST_NAMES:
            raise statement.fault(f"give a count or names for 1 to {MOST_NAMES:,} {self.what}s")
        self.names = tuple(map(str, range(count)) if counted else words)
        self._indices: dict[str, int] = {}
        for at, name in enumerate(self.names):
            if name in self._indices:
                raise statement.fault(f"two {self.what}s are named {shorten(name)}; rename one", at)
            if not (name[0].isalpha() or name[0] == "_" or name == str(at)):
                raise statement.fault(
                    f"{shorten(name)} is neither a count nor a name, which begins with a letter", at
                )
            self._indices[name] = at

    def __len__(self) -> int:
        return len(self.names)

    def index(self, statement: Statement, at: int) -> Index:
        word = statement.words[at]
        if word == "*":
            return EVERY
        if word not in self._indices:
            try:
                self._indices[word] = self._find(word)
            except InputError as error:
                raise statement.fault(str(error), at) from None
        return self._indices[word]

    def _find(self, word: str) -> int:
        if not word.isdecimal():
            return index_of(word, self.names, self.what)
        if len(word) > 12 or int(word) >= len(self):
            raise InputError(
                f"there is no {self.what} {word[:12]}; they are numbered 0 to {len(self) - 1}"
            )
        return int(word)


class _Reader:
    """Fills the tables statement by statement; a later entry overrides an earlier one.

    A file without observations is an MDP, whose state is seen after every action.
    """

    def __init__(self, source: str, preamble: dict[str, Statement], notes: list[str]) -> None:
        self._source, self._preamble, self._notes = source, preamble, notes
        for key in ("states", "actions"):
            if key not in preamble:
                raise InputError(
                    f"{source}: has no `{key}:` before its first T, O or R; add a count or names"
                )
        self._states, self._actions = _Axis(preamble["states"]), _Axis(preamble["actions"])
        self._is_mdp = "observations" not in preamble
        self._observations = self._states if self._is_mdp else _Axis(preamble["observations"])
        s, a, z = len(self._states), len(self._actions), len(self._observations)
        if a * s > MOST_ROWS:
            raise preamble["states"].fault(
                f"{s:,} states and {a:,} actions make {a * s:,} pairs; the limit is {MOST_ROWS:,}"
            )
        if a * s * z > MOST_NUMBERS:
            each = " (one for each state, as the file names none)" * self._is_mdp
            raise preamble["states"].fault(
                f"{s:,} states, {a:,} actions and {z:,} observations{each} make {a * s * z:,} "
                f"probabilities of an observation; the limit is {MOST_NUMBERS:,}"
            )
        self._rescaled = self._writes = 0
        self._start = self._read_start(preamble.get("start"))
        self._tables: dict[str, Whole | Listed] = {
            "T": (Whole if a * s * s <= MOST_NUMBERS else Listed)((a, s, s), self._tally),
            "O": Whole((a, s, z), self._tally),
        }
        # The statement that last set each row, for messages.
        self._origins = {key: np.full((a, s), None) for key in self._tables}
        self._rewards = Rewards(a, s, self._tally)

    def enter(self, statement: Statement) -> None:
        key = statement.keyword
        if key not in ("T", "O", "R"):
            raise statement.fault(f"move `{key}:` above the first T, O or R")
        if key == "O" and self._is_mdp:
            raise statement.fault("O needs `observations:` above it; add a count or names")
        axes = [self._actions, self._states, self._observations if key == "O" else self._states]
        axes += [self._observations] * (key == "R" and not self._is_mdp)
        where = self._indices(statement, axes)
        first, shape = 2 * len(where) - 1, tuple(len(axis) for axis in axes[len(where) :])
        label = f"`{key}: {' '.join(statement.words[:first])}`"
        if key == "R":
            if len(shape) > 2:
                raise statement.fault(f"{label} lacks a state; write R: action : state : * : * 5")
            values = statement.numbers(first, math.prod(shape), label).reshape(shape)
            if np.abs(values).max() > LARGEST_REWARD / 2:
                raise statement.fault(f"{label} is too large to add up; use a larger unit")
            if not self._is_mdp:
                self._rewards.enter(statement, where, values)
            elif len(shape) == 2:
                for state, row in enumerate(values):
                    self._rewards.enter(statement, (*where, state, EVERY, EVERY), row[:, None])
            else:
                by_target = values[:, None] if shape else values
                self._rewards.enter(statement, (*where, EVERY, EVERY)[:4], by_target)
        else:
            chances = self._probabilities(statement, first, shape, label)
            self._tables[key].enter(statement, where, chances)
            self._origins[key][where[:2]] = statement

    def finish(self) -> Pomdp:
        shape = len(self._actions), len(self._states), len(self._observations)
        if self._is_mdp:
            self._notes.append(f"{self._source}: has no observations, so the state counts as seen")
        moves = Transitions.compact(self._checked("T"))
        seen = np.tile(np.eye(shape[1]), (shape[0], 1)) if self._is_mdp else self._checked("O")
        observation = np.asarray(seen).reshape(shape)
        reward, costs = self._rewards.expected(moves, observation), self._read_costs()
        if self._rescaled > _MOST_NOTES:
            self._notes.append(f"{self._rescaled - _MOST_NOTES:,} more rows were scaled to 1")
        return Pomdp(
            states=self._states.names,
            actions=self._actions.names,
            observations=self._observations.names,
            transition=cast(Floats, moves),
            observation=observation,
            reward=0 - reward if costs else reward,
            discount=self._read_discount(),
            start=self._start,
            costs=costs,
        )

    def _read_discount(self) -> float:
        statement = self._preamble.get("discount")
        if statement is None:
            self._notes.append(f"{self._source}: has no `discount:`, so it is taken as 1")
            return 1.0
        discount = float(statement.numbers(0, 1, "discount")[0])
        if not 0 <= discount <= 1:
            raise statement.fault(f"discount is {discount:g}; give 0 to 1, such as 0.95")
        return discount

    def _read_costs(self) -> bool:
        statement = self._preamble.get("values")
        if statement is None:
            self._notes.append(f"{self._source}: has no `values:`, so they are taken as rewards")
            return False
        kind = " ".join(statement.words)
        if kind.lower() not in ("reward", "rewards", "cost", "costs"):
            raise statement.fault(f"values is {shorten(kind)}; write reward or cost")
        return kind.lower().startswith("cost")

    def _read_start(self, statement: Statement | None) -> Floats:
        count = len(self._states)
        if statement is None or _only_word(statement, 0) == "uniform":
            return np.full(count, 1 / count)
        words = statement.words
        one_index = len(words) == 1 and words[0].isdecimal() and (count > 1 or words == ["0"])
        named = words and (words[0][0].isalpha() or words[0][0] in "_*")
        if statement.keyword == "start" and not (one_index or named):
            return self._row(statement.numbers(0, count, "start"), "start", statement, 0)
        listed = np.zeros(count, dtype=np.bool_)
        for at in range(len(words)):
            listed[self._states.index(statement, at)] = True
        possible = ~listed if statement.keyword == "start exclude" else listed
        if not possible.any():
            raise statement.fault("this leaves no state to start in; allow at least one")
        return np.where(possible, 1 / possible.sum(), 0)

    def _indices(self, statement: Statement, axes: Sequence[_Axis]) -> Where:
        """The indices between the colons."""
        words, where = statement.words, list[Index]()
        for axis in axes:
            at = 2 * len(where)
            if at >= len(words) or words[at] == ":":
                raise statement.fault(f"the {axis.what} is missing; give a name, a number or *")
            where.append(axis.index(statement, at))
            if words[at + 1 : at + 2] != [":"]:
                return tuple(where)
        form = " : ".join(axis.what for axis in axes)
        raise statement.fault(f"too many colons; write {statement.keyword}: {form} number")

    def _probabilities(
        self, statement: Statement, first: int, shape: tuple[int, ...], label: str
    ) -> Matrix:
        word = _only_word(statement, first)
        if word == "uniform" and shape:
            return np.array(1 / shape[-1])
        if word == "identity" and len(shape) == 2 and shape[0] == shape[1]:
            each = np.arange(shape[0])
            return (
                np.eye(*shape)
                if len(each) <= _SMALL
                else sparse(shape, each, each, np.ones(len(each)))
            )
        if word == "reset" and len(shape) == 1 and statement.keyword == "T":
            return self._start
        if word in ("uniform", "identity", "reset"):
            raise statement.fault(
                f"{word} does not fit {label}: uniform stands for a row or a matrix, "
                "identity for a square matrix, and reset for a row of T"
            )
        return statement.numbers(first, math.prod(shape), label).reshape(shape)

    def _tally(self, statement: Statement, count: int) -> None:
        self._writes += count
        if self._writes > MOST_WRITES:
            raise statement.fault(
                f"the statements so far set more than {MOST_WRITES:,} entries, which is the "
                "limit; remove those that later ones override"
            )

    def _checked(self, key: str) -> Matrix:
        """The table's (A S, N) rows, each a distribution."""
        rows = self._tables[key].rows()
        with np.errstate(over="ignore", invalid="ignore"):
            proper = ((rows < 0).sum(axis=1) == 0) & (np.abs(rows.sum(axis=1) - 1) <= EXACT)
        for number in np.flatnonzero(~proper).tolist():
            action, state = divmod(number, len(self._states))
            label = f"`{key}: {self._actions.names[action]} : {self._states.names[state]}`"
            statement = self._origins[key][action, state]
            if statement is None:
                raise InputError(f"{self._source}: gives no probabilities for {label}; add the row")
            is_matrix = len(statement.words) > 2 and statement.words[1] != ":"
            word = 1 + state * rows.shape[1] if is_matrix else None
            if isinstance(rows, np.ndarray):
                rows[number] = self._row(rows[number], label, statement, word)
            else:
                held, row = slice(*rows.indptr[number : number + 2]), np.zeros(rows.shape[1])
                row[rows.indices[held]] = rows.data[held]
                rows.data[held] = self._row(row, label, statement, word)[rows.indices[held]]
        return rows

    def _row(self, row: Floats, label: str, statement: Statement, word: int | None) -> Floats:
        if row.min() >= 0 and row.max() <= 1 and EXACT < abs(row.sum() - 1) <= _UNREMARKED:
            return row / float(row.sum())
        try:
            scaled = distribution(row)
        except InputError as error:
            raise statement.fault(f"{label}: {error}", word) from None
        if abs(row.sum() - 1) > EXACT:
            self._rescaled += 1
            if self._rescaled <= _MOST_NOTES:
                self._notes.append(
                    f"{statement.place(word)}: {label} sums to {row.sum():.8g} as typed, "
                    "and was scaled to 1"
                )
        return scaled


def _only_word(statement: Statement, first: int) -> str | None:
    return statement.words[first].lower() if len(statement.words) == first + 1 else None
