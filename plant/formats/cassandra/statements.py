"""Cutting a .pomdp file into statements, and reading their numbers. Newlines mean nothing."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from plant.arrays import Floats
from plant.errors import InputError, shorten, suggestion

KEYWORDS = ("discount", "values", "states", "actions", "observations", "start", "T", "O", "R")

_COMMENT = re.compile(r"#[^\n]*")
_HEAD = re.compile(
    rf"(?<![^\s;])({'|'.join(KEYWORDS)}|start\s++(?:in|ex)clude)\s*+:", re.IGNORECASE | re.ASCII
)
# A sign may stand apart from its number. A comma between digits is part of a number.
_WORD = re.compile(r":|\*|(?:[-+]\s*+)?(?:[^\s:*;,]|(?<=\d),(?=\d))++")
_PLAIN = re.compile(r"[-+.\deE ]*+", re.ASCII)
_NUMBER = re.compile(r"[-+]?(\d++\.?\d*+|\.\d++)([eE][-+]?\d++)?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_TYPESET = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " "})


@dataclass(frozen=True, slots=True)
class Statement:
    """A keyword, and the words and colons between its own colon and the next keyword.

    `start` and `end` are where those words lie in `text`, the whole file.
    """

    keyword: str
    words: list[str]
    source: str
    text: str
    start: int
    end: int

    def place(self, word: int | None = None) -> str:
        """The file and line of the keyword, or of one of the words."""
        offset = self.start
        if word is not None:
            matches = _WORD.finditer(self.text, self.start, self.end)
            offset = next((match.start() for match in islice(matches, word, None)), offset)
        line = self.text.count("\n", 0, offset) + 1
        return f"{self.source}, line {line}"

    def fault(self, message: str, word: int | None = None) -> InputError:
        return InputError(f"{self.place(word)}: {message}")

    def refuse_colons(self, first: int) -> None:
        """A colon among the values, from word `first` on, follows a misspelt keyword."""
        if ":" in self.words[first:]:
            at = max(self.words.index(":", first) - 1, 0)
            word = self.words[at]
            raise self.fault(f"unknown keyword {shorten(word)}; {suggestion(word, KEYWORDS)}", at)

    def numbers(self, first: int, count: int, what: str) -> Floats:
        """The words from `first` on, which must be `count` finite numbers."""
        self.refuse_colons(first)
        words, values = self.words[first:], None
        if _PLAIN.fullmatch(" ".join(words)):
            with suppress(ValueError):
                values = np.array(words, dtype=np.float64)
        if values is None or not np.isfinite(values).all():
            values = np.array([self._number(at) for at in range(first, len(self.words))])
        if len(values) != count:
            wanted = "one number" if count == 1 else f"{count:,} numbers"
            raise self.fault(f"{what} needs {wanted}, but has {len(values):,}")
        return values

    def _number(self, at: int) -> float:
        word = "".join(self.words[at].split())
        if _THOUSANDS.fullmatch(word):
            meanings = f"{word.replace(',', '')} or {word.replace(',', '.')}"
            raise self.fault(f"{word} could mean {meanings}; write one of those", at)
        above, slash, below = word.replace(",", ".").partition("/")
        parts = (above, below if slash else "1")
        if all(map(_NUMBER.fullmatch, parts)) and float(parts[1]):
            value = float(parts[0]) / float(parts[1])
            if np.isfinite(value):
                return value
        raise self.fault(
            f"{shorten(word)} is not a finite number; write numbers such as 0.25, between spaces",
            at,
        )


def statements(text: str, source: str) -> Iterator[Statement]:
    """The file's statements in order, after one without a keyword for whatever precedes them."""
    text = _COMMENT.sub("", text)
    if not text.isascii():
        text = text.translate(_TYPESET)
    keyword, start = "", 0
    for head in _HEAD.finditer(text):
        before = head.start() - 1
        while before >= 0 and text[before].isspace():
            before -= 1
        if keyword in ("T", "O", "R") and text[before] == ":":
            continue  # a name that looks like a keyword, as in "T: a : o : b"
        end = head.start()
        yield Statement(keyword, _WORD.findall(text, start, end), source, text, start, end)
        keyword, start = " ".join(head[1].lower().split()), head.end()
        keyword = keyword.upper() if len(keyword) == 1 else keyword
    yield Statement(keyword, _WORD.findall(text, start), source, text, start, len(text))
