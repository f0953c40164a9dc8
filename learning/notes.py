"""Notes on what was dropped or assumed, kept few enough to be read."""

import re
from collections.abc import Iterable

MOST_ALIKE, MOST_NOTES, LONGEST_LIST = 2, 30, 12


def summed_up(notes: Iterable[str]) -> tuple[str, ...]:
    """Notes that differ only in a file, a sensor or a figure stand once, with their number."""
    kinds: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        said = re.sub(r"^(?!left out )[^:;]{1,200}: ", "", note)
        kinds.setdefault(re.sub(r"'[^']*'|\S*\d\S*", "", said), []).append(note)
    brief = []
    for alike in kinds.values():
        many = len(alike) > MOST_ALIKE
        brief += [f"{alike[0]} (and {len(alike) - 1:,} more like it)"] if many else alike
    if len(brief) > MOST_NOTES:  # those on the outcome come last, and matter most
        half = MOST_NOTES // 2
        brief[half:-half] = [f"{len(brief) - 2 * half:,} further note(s) are not shown"]
    return tuple(brief)


def listed(names: Iterable[str]) -> str:
    """Names with commas between them; of very many, the first and the number of the rest."""
    every = list(names)
    more = len(every) - LONGEST_LIST
    return ", ".join(every[:LONGEST_LIST]) + f" and {more:,} more" * (more > 0)
