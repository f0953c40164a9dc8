"""Where output goes: results to stdout, and progress and remarks to stderr.

Neither console reads markup, so that a user's names are shown as they were typed.
"""

import sys

import orjson
from rich.console import Console

out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)


def say(text: str = "") -> None:
    """Print a line of the result, leaving it to the terminal to wrap."""
    out.print(text, soft_wrap=True)


def remark(text: str) -> None:
    """Print a line that is not part of the result."""
    err.print(text, soft_wrap=True)


def print_json(result: object) -> None:
    """Print one JSON object on one line, in UTF-8. A number that is not finite becomes null."""
    sys.stdout.flush()
    sys.stdout.buffer.write(orjson.dumps(result, option=orjson.OPT_SERIALIZE_NUMPY) + b"\n")
    sys.stdout.buffer.flush()


def printable(text: str) -> str:
    """Spell out control characters, so that a message cannot send commands to the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
