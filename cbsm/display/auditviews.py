"""Entries of the audit log, and recommendations, as tables for a terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from cbsm.display.grids import Grid
from cbsm.display.terminal import printable

Json = Mapping[str, Any]

_COLUMNS = {
    "orders": ("changed", "id", "machine", "action", "state", "due"),
    "alerts": ("raised", "cleared", "machine", "kind", "reason"),
    "reports": ("time", "machine", "action", "state", "id", "note"),
    "readings": ("time", "machine", "sensor", "value", "late"),
    "set-aside": ("received", "topic", "reason", "detail"),
}


def readings_text(decision: Json) -> str:
    return ", ".join(f"{name} {r['value']:.4g}" for name, r in decision["readings"].items())


def condition_text(decision: Json) -> str:
    conditions = decision["conditions"]
    likeliest = max(conditions, key=conditions.get)
    return f"{conditions[likeliest]:.0%} {likeliest}"


def show_entries(what: str, entries: Sequence[Json]) -> None:
    header: Sequence[str]
    if what == "decisions":
        header = ("period end", "machine", "done", "readings", "belief", "advice", "flags")
        rows = [_decision_row(entry) for entry in entries]
    elif what == "plans":
        header = ("made", "stop", "slots", "machine", "action", "risk", "late")
        rows = [row for entry in entries for row in _plan_rows(entry)]
    else:
        header = _COLUMNS[what]
        rows = [[_cell(entry[key]) for key in header] for entry in entries]
    rows = [[printable(cell) for cell in row] for row in rows]
    Grid([title.capitalize() for title in header], rows, labels=len(header)).show()


def _decision_row(decision: Json) -> list[str]:
    when, machine, done = (decision[key] for key in ("period_end", "machine", "done"))
    seen = [readings_text(decision), condition_text(decision)]
    return [when, machine, done, *seen, decision["action"], " ".join(decision["flags"])]


def _plan_rows(plan: Json) -> list[list[str]]:
    stops = [*plan["stops"], {"time": "none has room", "jobs": plan["unbooked"]}]
    rows = [
        [
            *(
                plan["made"],
                stop["time"],
                f"{stop['used']} of {stop['slots']}" if stop.get("slots") else "",
            ),
            *(job["machine"], job["action"], f"{job['risk']:.0%}", _cell(job["late"])),
        ]
        for stop in stops
        for job in stop["jobs"]
    ]
    rows += [
        [plan["made"], job["due"], "", job["machine"], job["action"], "", "not reported done"]
        for job in plan["past_due"]
    ]
    return rows or [[plan["made"], "nothing to do", *[""] * 5]]


def _cell(value: object) -> str:
    return "" if value is None or value is False else "yes" if value is True else str(value)
