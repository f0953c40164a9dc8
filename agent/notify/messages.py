"""The words of a notification: one notice in full, or a digest of many.

Each line starts with words of our own, so that a user's text never begins a heading or a command.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Literal, NamedTuple
from urllib.parse import quote
from zoneinfo import ZoneInfo

from agent.config import Config
from agent.notify.news import GAP, LATEST, RECOVERED, UNHEALTHY, UNSHELVED, Notice
from agent.targets import ALERTS, HEALTH, ORDERS, OVERDUE, Target
from plant.formats.times import rough_duration

Tone = Literal["failure", "warning", "info", "success"]


class _Kind(NamedTuple):
    title: str
    one: str
    many: str
    tone: Tone


_KINDS = {  # the most urgent first
    "trip": _Kind("Trip", "trip", "trips", "failure"),
    UNHEALTHY: _Kind("Agent unhealthy", "agent problem", "agent problems", "failure"),
    RECOVERED: _Kind("Agent healthy again", "recovery", "recoveries", "success"),
    GAP: _Kind("Notifications may be missing", "gap", "gaps", "warning"),
    "extreme": _Kind("Extreme reading", "extreme reading", "extreme readings", "failure"),
    "alarm": _Kind("Alarm", "alarm", "alarms", "warning"),
    OVERDUE: _Kind("Overdue work order", "overdue order", "overdue orders", "warning"),
    ORDERS: _Kind("New work order", "new order", "new orders", "info"),
    "silent": _Kind("Silent machine", "silent machine", "silent machines", "warning"),
    "dead_sensor": _Kind("Dead sensor", "dead sensor", "dead sensors", "warning"),
    "stuck": _Kind("Stuck sensor", "stuck sensor", "stuck sensors", "warning"),
    "clock": _Kind("Wrong clock", "wrong clock", "wrong clocks", "warning"),
}
_RANKS = {kind: rank for rank, kind in enumerate(_KINDS)}
_LONGEST_LINE, _LONGEST_TITLE = 1000, 150
_FOOTER = 120
"""Characters that a digest leaves free for its last line, beside the link."""


class Message(NamedTuple):
    """The title and each line are single lines of plain text, with users' text in them."""

    title: str
    lines: Sequence[str]
    link: str | None
    tone: Tone


class Receipt(NamedTuple):
    """A message may be taken and still have a `fault`, as when one of its addresses is no more."""

    is_taken: bool
    fault: str | None = None


def urgency(notice: Notice) -> int:
    """Lower is more urgent. The agent's own notices rank alike, and so stay in their order."""
    return _RANKS[UNHEALTHY if notice.event == HEALTH else notice.kind]


class Writer:
    def __init__(self, config: Config, agent: str) -> None:
        planned = config.planning.timezone if config.planning else None
        self._zone = ZoneInfo(planned or config.agent.timezone or "UTC")
        self._page, self._agent = config.http.public_url, agent

    def message(self, notices: Sequence[Notice], unlisted: Mapping[str, int], room: int) -> Message:
        """`unlisted` counts further notices by kind. A digest keeps to `room` characters."""
        if len(notices) != 1 or unlisted:
            return self._digest(sorted(notices, key=urgency), Counter(unlisted), room)
        [notice] = notices
        facts = self._facts(notice)
        if notice.event != HEALTH:
            which = "Alert" if notice.event == ALERTS else "Order"
            facts = [f"Machine: {notice.body['machine']}", *facts, f"{which}: {notice.body['id']}"]
        link = self._link(notice.body.get("machine"))
        return _message(self._title(notice), facts, link, _KINDS[notice.kind].tone)

    def test(self, target: Target, now: str) -> Message:
        lines = [
            f"This is a test of the target {target.label}. Nothing is wrong.",
            f"Events: {', '.join(target.events)}",
            f"Machines: {'all' if '*' in target.machines else ', '.join(target.machines)}",
            f"Sent: {self._time(now)}",
        ]
        return _message("Test message from cbsm-agent", lines, self._page, "info")

    def _digest(self, notices: Sequence[Notice], unlisted: Counter[str], room: int) -> Message:
        counts = unlisted + Counter(notice.kind for notice in notices)
        kinds = sorted(counts, key=_RANKS.__getitem__)
        parts = [
            f"{counts[k]:,} {_KINDS[k].many if counts[k] > 1 else _KINDS[k].one}" for k in kinds
        ]
        title = ", ".join(parts[:3]) + " and more" * (len(parts) > 3)
        lines = [f"In all: {', '.join(parts)}."] * (len(parts) > 3)
        room -= len(title) + sum(map(len, lines)) + len(self._page or "") + _FOOTER
        left = counts.total()
        for notice in notices:
            facts = (fact.removesuffix(".") for fact in self._facts(notice))
            line = _one_line(". ".join([self._title(notice), *facts]) + ".", _LONGEST_LINE)
            if (room := room - len(line) - 2) < 0 and left < counts.total():
                break
            lines.append(line)
            left -= 1
        if left:
            lines.append(
                f"Not listed here: {left:,} more. The page and the audit log have them all."
            )
        return _message(title, lines, self._page, _KINDS[kinds[0]].tone)

    def _title(self, notice: Notice) -> str:
        body, title = notice.body, _KINDS[notice.kind].title
        if notice.event == HEALTH:
            return f"{title}: {self._agent}"
        if notice.event != ALERTS:
            return f"{title}: {body['action']} {body['machine']}"
        again = " no longer shelved" if body.get(UNSHELVED) else ""
        return f"{title}{again}: {body['machine']}" + (f", {s}" if (s := body["sensor"]) else "")

    def _facts(self, notice: Notice) -> list[str]:
        body = notice.body
        if notice.kind == GAP:
            cause = "the outbox was damaged; see the page for the alerts and orders that stand"
            return [f"Reason: {cause}", f"Time: {self._time(body['time'])}"]
        if notice.event == HEALTH:
            facts = [f"Problem {name}: {detail}" for name, detail in body["problems"].items()]
            facts += [f"Ended: {', '.join(body['ended'])}"] * bool(body["ended"])
            return [*facts, f"Time: {self._time(body['time'])}"]
        if notice.event == ALERTS:
            facts = [f"Reason: {body['reason']}", f"Raised: {self._time(body['raised'])}"]
            return facts + ([f"Cleared since: {self._time(t)}"] if (t := body["cleared"]) else [])
        due = self._time(body["due"]) if body["due"] else "no stop has room for it yet"
        facts, latest = [f"Due: {due}"], body.get(LATEST)
        if latest:
            facts.append(f"Condition on {self._time(latest['time'])}: {latest['reason']}")
            if latest["life"]:
                facts.append(f"Remaining life: about {rough_duration(latest['life'])}")
        when = " when ordered" if latest or notice.event == OVERDUE else ""
        facts.append(f"Reason{when}: {body['reason']}")
        if body["closed"]:
            facts.append(f"Closed since, as {body['state']}: {self._time(body['closed'])}")
        return facts

    def _time(self, text: str) -> str:
        return f"{datetime.fromisoformat(text).astimezone(self._zone):%a %Y-%m-%d %H:%M %Z}"

    def _link(self, machine: str | None) -> str | None:
        if self._page is None or machine is None:
            return self._page
        # Chat and mail programs would take these for emphasis, or for the end of the sentence.
        name = re.sub(r"[._~]", lambda mark: f"%{ord(mark[0]):X}", quote(machine, safe=""))
        return f"{self._page}#machine={name}"


def _message(title: str, lines: Sequence[str], link: str | None, tone: Tone) -> Message:
    plain = [_one_line(line, _LONGEST_LINE) for line in lines]
    return Message(_one_line(title, _LONGEST_TITLE), plain, link, tone)


def _one_line(text: str, longest: int) -> str:
    """With no line break or control character, which could forge a header or a line of ours."""
    if not text.isprintable():
        text = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    return text if len(text) <= longest else text[: longest - 3] + "..."
