"""A maintenance log: what was done to which machine and when, and when one failed."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from learning.history import MACHINE_NAMES, Columns, History
from plant.errors import InputError
from plant.formats.documents import fold_key
from plant.formats.tables import Table, read_table
from plant.formats.tables.timecolumn import TIME_NAMES, read_timeline
from plant.model import FAILURE, KEEP, OVERHAUL, REGULAR, REPLACE

IGNORE = "ignore"

_WORDS = {
    FAILURE: "failure failed fail breakdown broke_down",
    REPLACE: "replace replaced replacement renew renewed renewal",
    OVERHAUL: "overhaul overhauled rebuild rebuilt refurbish refurbished refurbishment",
    REGULAR: "regular regular_repair regular_maintenance repair repaired service serviced pm",
    KEEP: "keep none inspect inspected inspection",
}
_ACTION_NAMES = [
    "action",
    "event",
    "massnahme",
    "aktion",
    "ereignis",
    "done",
    "type",
    "event_type",
    "work",
    "work_type",
    "maintenance",
    "activity",
]


@dataclass(frozen=True)
class Event:
    """`action` is an action's name or FAILURE. `state` is what the crew saw afterwards."""

    machine: str
    time: int
    action: str
    state: str | None = None
    cost: float | None = None


@dataclass(frozen=True)
class Log:
    events: tuple[Event, ...] = ()
    notes: tuple[str, ...] = ()


def read_log(
    path: Path,
    history: History,
    columns: Columns | None = None,
    actions: Sequence[str] = (),
    words: Mapping[str, str] | None = None,
) -> Log:
    """Read the events of a history's machines.

    The machine and time columns are named as in the history, or in a usual way; without a header
    they are the first two, and the action the third. `actions` are names beyond the standard
    ones, and `words` says what a plant's own words mean.
    """
    columns = columns or Columns()
    table = read_table(path, columns.dialect)
    unit, time, action = _columns(table, columns, alone=len(history.machines) == 1)
    timeline = read_timeline(table, str(time + 1), columns.time_unit)
    if timeline.scale != history.scale:
        kinds = {"date": "dates", "elapsed": "running times", "count": "plain counts"}
        raise InputError(
            f"{path}: its times are {kinds[timeline.scale]}, but those of {history.source} are "
            f"{kinds[history.scale]}; write both the same way"
        )
    meanings = _meanings(actions, words or {})
    names = [series.machine for series in history.machines]
    known = {_loosely(name): name for name in names} | {name: name for name in names}
    machines = names * len(table.lines) if unit is None else table.texts(unit)
    state, cost = table.named(["state", "condition"]), table.named(["cost", "costs"])
    states = [""] * len(table.lines) if state is None else table.texts(state)
    costs = [math.nan] * len(states) if cost is None else table.numbers(cost).values.tolist()
    events, strangers = [], Counter[str]()
    for row, word in enumerate(table.texts(action)):
        meaning = meanings.get(fold_key(word)) if word else IGNORE
        machine = known.get(machines[row]) or known.get(_loosely(machines[row]))
        if machine is None:
            strangers[machines[row]] += 1
        elif meaning is None:
            choices = ", ".join(dict.fromkeys(meanings.values()))
            remedy = f"say what it means with --means 'WORD=ACTION', from {choices}"
            raise table.fault(row, action, f"is no known action; {remedy}")
        elif meaning != IGNORE and not timeline.known[row]:
            raise table.fault(row, time, "is no time; fill it in, or remove the row")
        elif meaning != IGNORE and (meaning != KEEP or states[row]):
            paid = None if math.isnan(costs[row]) else costs[row]
            events.append(
                Event(machine, int(timeline.times[row]), meaning, states[row] or None, paid)
            )
    if strangers.total() == len(states):
        raise InputError(
            f"{path}: names machines such as {machines[0]!r}, but {history.source} has "
            f"{names[0]!r}; use the same names in both"
        )
    notes = [f"{path.name}: {note}" for note in (*table.notes, timeline.note) if note]
    if cost is not None and (words_seen := table.numbers(cost).words):
        notes.append(f"{path.name}: a cost such as {next(iter(words_seen))!r} counts as missing")
    if strangers:
        notes.append(
            f"{path.name}: dropped {strangers.total()} row(s) of machines without readings, "
            f"such as {next(iter(strangers))!r}"
        )
    return Log(tuple(sorted(dict.fromkeys(events), key=lambda event: event.time)), tuple(notes))


def _loosely(machine: str) -> str:
    """A spreadsheet turns the name 0005 into 5."""
    return str(int(machine)) if machine.isdecimal() and len(machine) < 20 else machine.casefold()


def _columns(table: Table, columns: Columns, alone: bool) -> tuple[int | None, int, int]:
    if table.names[0] == "column_1" and table.names[-1].startswith("column_"):
        if len(table.names) >= 3:
            return 0, 1, 2
    else:
        unit = table.named([columns.unit or "machine", *MACHINE_NAMES])
        time = table.named([columns.time or "time", *TIME_NAMES])
        action = table.named(_ACTION_NAMES)
        if time is not None and action is not None and (unit is not None or alone):
            return unit, time, action
    raise InputError(
        f"{table.path}: has the columns {', '.join(table.names[:12])}; a maintenance log needs "
        "three named machine, time and action; rename them, or name the first two as in the history"
    )


def _meanings(actions: Sequence[str], words: Mapping[str, str]) -> dict[str, str]:
    meanings = {word: meaning for meaning, some in _WORDS.items() for word in some.split()}
    meanings |= {fold_key(name): name for name in (*actions, IGNORE)}
    for meaning in words.values():
        if fold_key(meaning) not in meanings:
            choices = ", ".join(dict.fromkeys(meanings.values()))
            raise InputError(f"--means: {meaning!r} is no action; choose from {choices}")
    return meanings | {fold_key(word): meanings[fold_key(to)] for word, to in words.items()}
