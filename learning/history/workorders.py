"""A work-order export: which of its columns is which, and which of its orders were carried out."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from learning.history.extracts import MACHINE_NAMES
from learning.history.series import Columns
from plant.errors import InputError
from plant.formats.tables import Table, read_table
from plant.formats.tables.columns import bare_name
from plant.formats.tables.dates import is_time, time_of_day
from plant.formats.tables.numbers import is_number
from plant.formats.tables.reading import stem_of
from plant.formats.tables.timecolumn import TIME_NAMES, time_column

_MACHINE_NAMES = [*MACHINE_NAMES, "functional_location", "functional_loc", "location", "tag"]
_ACTION_NAMES = [
    *("action", "event", "massnahme", "aktion", "ereignis", "done", "type", "event_type", "work"),
    *("work_type", "maintenance", "activity", "maintenance_type", "order_type", "wo_type"),
    *("job_type", "auftragsart", "task", "description", "short_text", "kurztext"),
]
_STATUS_NAMES = ["status", "system_status", "wo_status", "order_status", "work_order_status"]
_FINISHED = re.compile(r"finish|complet|^end|end(date|time)?$|ende$|done|abschluss")
_CLOSED = re.compile(r"close")
_REPORTED = re.compile(r"malf.*start|fail|report|creat|raised|opened|notif|request|erfass")
_INTENDED = re.compile(r"sched|targ|plan|^bas|due")

Status = Literal["done", "void", "pending"]
# Maximo's codes, SAP's, and plain words. SAP lists several, of which the first kind here decides.
_STATUSES: dict[Status, str] = {
    "void": "can canc cancel cancelled canceled rejected void voided deleted duplicate dlfl dlt "
    "ncmp storniert wappr unapproved draft requested waiting_approval waiting_on_approval "
    "waiting_for_approval awaiting_approval pending_approval not_approved",
    "done": "comp complete completed close closed done finished teco cnf clsd tabg erledigt "
    "abgeschlossen",
    "pending": "appr approved inprg in_progress wsch wmatl wpcond crtd rel released pcnf open new "
    "planned scheduled assigned pending on_hold deferred offen",
}
_STATUS_OF = {word: status for status, words in _STATUSES.items() for word in words.split()}


@dataclass(frozen=True)
class LogColumns:
    """A log's own columns, by name or by number from 1. What is None is found by its name."""

    unit: str | None = None
    time: str | None = None
    action: str | None = None
    status: str | None = None
    cost: str | None = None


@dataclass(frozen=True, eq=False)
class Orders:
    """`actions` are the columns that may say what was done, the likeliest first.

    `reported` is when an order was raised, if `time` is when it was finished.
    """

    table: Table
    unit: int | None
    time: int
    actions: list[int]
    reported: int | None = None
    status: int | None = None
    cost: int | None = None

    @property
    def machines(self) -> list[str]:
        """Each row's machine. Without a column of them, the file's name."""
        if self.unit is None:
            return [stem_of(self.table.path)] * len(self.table.lines)
        return self.table.texts(self.unit)

    def statuses(self) -> list[tuple[str, Status | None]]:
        """Each row's status as written, and what it means if that is known."""
        words = (
            [""] * len(self.table.lines) if self.status is None else self.table.texts(self.status)
        )
        meanings = {word: _status(word) for word in set(words)}
        if "done" not in meanings.values():  # "planned" may as well be the opposite of "unplanned"
            meanings = {word: m if m == "void" else None for word, m in meanings.items()}
        return [(word, meanings[word]) for word in words]


def read_orders(path: Path, columns: Columns, own: LogColumns | None = None) -> Orders:
    """The machine and time columns are named as in the history, or in a usual way.

    Without a header they are the first two, and the action is the third.
    """
    table, own = read_table(path, columns.dialect), own or LogColumns()
    bare = len(table.names) >= 3 and all(table.names[n].startswith("column_") for n in (0, -1))

    def column(flag: str, usual: Iterable[str | None], place: int | None = None) -> int | None:
        if (wanted := getattr(own, flag)) is not None:
            return table.find(wanted, f"--log-{flag}")
        return place if bare else table.named(filter(None, usual))

    unit = column("unit", [columns.unit, *_MACHINE_NAMES], 0)
    time, reported = column("time", [columns.time, *TIME_NAMES], 1), None
    if time is None:
        time = _dated(table, _FINISHED, _CLOSED)
        reported = None if time is None else _dated(table, _REPORTED)
        time = time_column(table) if time is None else time
    action = column("action", _ACTION_NAMES, 2)
    if time is None or action is None:
        lacking = [
            f"--log-{n}" for n, found in (("time", time), ("action", action)) if found is None
        ]
        raise InputError(
            f"{path}: has the columns {', '.join(table.names[:12])}; a maintenance log needs a "
            f"machine, a time and an action; name the column with {' and '.join(lacking)}"
        )
    others = [] if own.action else [table.named([name]) for name in _ACTION_NAMES]
    actions = list(dict.fromkeys(each for each in (action, *others) if each is not None))
    status, cost = column("status", _STATUS_NAMES), column("cost", ["cost", "costs"])
    if status is None and (state := table.named(["state"])) is not None:
        meanings = set(map(_status, filter(None, table.labels(state)[0])))
        status = state if "done" in meanings and None not in meanings else None
    return Orders(table, unit, time, actions, reported, status, cost)


def _dated(table: Table, *patterns: re.Pattern[str]) -> int | None:
    """The first column of dates whose name fits, and is not that of an intention."""
    for pattern in patterns:
        for column, name in enumerate(map(bare_name, table.names)):
            cells = [cell for cell in table.columns[column][:200] if cell.strip()]
            dates = [is_time(cell) and time_of_day(cell) is None for cell in cells]
            numbers = bool(re.search("date|time|finish", name)) and all(map(is_number, cells))
            fits = pattern.search(name) and not _INTENDED.search(name)
            if fits and cells and (2 * sum(dates) > len(cells) or numbers):
                return column
    return None


def _status(text: str) -> Status | None:
    words = re.findall(r"[^\W\d_]+", text.casefold())
    if (whole := _STATUS_OF.get("_".join(words))) is not None:
        return whole
    if "not" in words:
        return "pending"
    found = {_STATUS_OF.get(word) for word in words}
    return next((status for status in _STATUSES if status in found), None)
