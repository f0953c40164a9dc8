"""What is news: in the audit log's alerts and orders, and in the agent's problems. No I/O."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from agent.core import orders
from agent.targets import ALERTS, HEALTH, ORDERS, OVERDUE
from plant.formats.times import format_time, parse_time

Json = dict[str, Any]

UNSHELVED, UNHEALTHY, RECOVERED, GAP = "unshelved", "unhealthy", "recovered", "gap"
LATEST = "latest"
"""The key in which an order's notice has what the agent has made of the machine since it opened."""


class Notice(NamedTuple):
    """`event` is one of the config's events. `body` is the alert, the order, or the problems.

    `kind` is an alert's own kind, the event of an order, or what became of the agent.
    """

    event: str
    kind: str
    body: Json

    @property
    def key(self) -> str:
        return f"{self.event}/{self.body['id']}"


class Change(NamedTuple):
    """An alert or order as it now is. It may be news, and it outdates a notice that still waits."""

    notice: Notice
    is_news: bool

    @property
    def is_answered(self) -> bool:
        """Someone has seen to it, so that it must no longer be announced."""
        body = self.notice.body
        if self.notice.event == OVERDUE:
            return bool(body["state"] == orders.OPEN)  # it was given a later date
        return any(body.get(key) for key in ("acknowledged", "shelved_until", "accepted"))


class Standing:
    """The alerts and orders that stand. A record restates them whenever anything in them changes,
    as on an acknowledgement or a machine's new name, so news is told by their ids."""

    def __init__(self) -> None:
        self._alerts_of: dict[str, set[str]] = {}
        self._machine_of: dict[str, str] = {}
        self._is_shelved: dict[str, bool] = {}
        self._order_states: dict[str, str] = {}

    def alerts(self, machine: str, standing: list[Json], changed: Json) -> Iterator[Change]:
        ids = {alert["id"] for alert in standing}
        for key in self._alerts_of.pop(machine, set()) - ids:
            if self._machine_of.get(key) == machine:  # else it stands under a new name
                del self._machine_of[key], self._is_shelved[key]
        if ids:
            self._alerts_of[machine] = ids
        for alert in standing:
            was_shelved = self._is_shelved.get(alert["id"])
            self._is_shelved[alert["id"]] = bool(alert.get("shelved_until"))
            self._machine_of[alert["id"]] = machine
            body = alert | {UNSHELVED: True} if was_shelved else alert
            yield Change(Notice(ALERTS, alert["kind"], body), was_shelved is not False)
        if changed.get("cleared"):
            yield Change(Notice(ALERTS, changed["kind"], changed), False)

    def order(self, order: Json) -> Iterator[Change]:
        was = self._order_states.pop(order["id"], None)
        if not order["closed"]:
            self._order_states[order["id"]] = order["state"]
        is_overdue = order["state"] == orders.OVERDUE
        yield Change(Notice(ORDERS, ORDERS, order), was is None and not order["closed"])
        yield Change(Notice(OVERDUE, OVERDUE, order), is_overdue and was != orders.OVERDUE)


def with_latest(change: Change, decision: Json) -> Change:
    """An order's reason is as old as the order, so news of it takes a later decision along."""
    order, end = change.notice.body, parse_time(decision["period_end"])
    if end <= parse_time(order["opened"]):
        return change
    periods = decision["forecast"]["remaining_life"]["median"]
    life = periods and periods * (end - parse_time(decision["period_start"]))
    latest = {"time": decision["period_end"], "reason": decision["reason"], "life": life}
    return change._replace(notice=change.notice._replace(body=order | {LATEST: latest}))


class Problems:
    """When each of the agent's problems last began or ended, on a clock that never jumps."""

    def __init__(self, elapsed: int) -> None:
        self._current: Mapping[str, str] = {}
        self._changed: dict[str, int] = {}
        self._started = self._elapsed = elapsed

    def see(self, problems: Mapping[str, str], elapsed: int) -> None:
        self._changed |= dict.fromkeys(problems.keys() ^ self._current.keys(), elapsed)
        self._current, self._elapsed = problems, elapsed

    def news(self, told: Collection[str], own: str, after: int, now: int) -> Notice | None:
        """For a target that has been `told` of some problems, and is never told of its `own`.

        A problem must have begun or ended `after` so long ago, so that a flicker is no news.
        """
        settled = {
            name
            for name in {*told, *self._current} - {own}
            if self._elapsed - self._changed.get(name, self._started) >= after
        }
        begun, ended = (settled & self._current.keys()) - {*told}, settled - self._current.keys()
        if not (begun or ended):
            return None
        names = sorted({*told, *begun} - ended)
        body = {
            "id": f"{now}/{','.join(names)}",
            "time": format_time(now),
            "problems": {name: self._current.get(name, "it may have ended") for name in names},
            "ended": sorted(ended),
        }
        return Notice(HEALTH, UNHEALTHY if names else RECOVERED, body)


def gap(now: int) -> Notice:
    return Notice(HEALTH, GAP, {"id": f"{now}/{GAP}", "time": format_time(now)})
