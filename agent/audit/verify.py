"""Checking an audit log: its hash chain, its policies, and every decision from its inputs."""

import hashlib
import re
import struct
import zlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import orjson

from agent.audit.first_rules import as_it_decided
from agent.audit.planning import check_plan
from agent.audit.recompute import MismatchError, differences, rebuild
from agent.core.alerts import Watch
from agent.core.cases import Case
from agent.core.decisions import RULES, Decision
from agent.storage import chain
from agent.storage.chain import Head, Record
from agent.storage.database import Database
from plant.errors import InputError, shorten
from policies.alpha import Policy
from policies.policyfile import parse_policy

_BATCH = 500
_UNREADABLE = (
    ArithmeticError,
    AttributeError,
    LookupError,
    TypeError,
    ValueError,
    struct.error,
    zlib.error,
)
"""What a record, or a reading of it, raises when it holds something of the wrong kind."""


@dataclass(frozen=True)
class Verdict:
    """`record` is the number of the first record that differs, and `problem` says how."""

    ok: bool
    records: int
    decisions: int
    head: str
    record: int | None = None
    problem: str | None = None


def parse_head(text: str) -> Head:
    """Read NUMBER:HASH, alone or within the message that an agent published."""
    match = re.search(r"(\d{1,18}):([0-9a-f]{64})", text.lower())
    if match is None:
        raise InputError(f"--head: {shorten(text)} is not NUMBER:HASH, as the agent publishes it")
    return Head(int(match[1]), match[2])


def verify(
    database: Database,
    kept: Head | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> Verdict:
    """`kept` is a head from outside the database, which the chain must pass through."""
    check = _Check(database, kept)
    problem: MismatchError | None = None
    try:
        try:
            total = chain.head(database).seq
            for row in database.execute("SELECT * FROM records ORDER BY seq"):
                check.next(Record(*row))
                if check.head.seq % _BATCH == 0:
                    check.recompute()
                    progress(check.head.seq / max(total, check.head.seq))
            check.end()
        finally:
            check.recompute()  # a difference here is in an earlier record, so it goes first
    except MismatchError as error:
        problem = error
    except _UNREADABLE as error:
        problem = MismatchError(check.head.seq or None, f"it cannot be read ({error!r:.200})")
    where = (None, None) if problem is None else (problem.seq, check.describe(problem))
    return Verdict(problem is None, check.head.seq, check.decisions, str(check.head), *where)


class _Check:
    def __init__(self, database: Database, kept: Head | None) -> None:
        self._database = database
        self._kept = kept
        self._policies: dict[str, dict[int, Policy]] = {}
        self._alerts: dict[str | None, list[Any]] = {}
        self._pending: dict[tuple[str, int], list[tuple[int, Decision, Case]]] = {}
        self._latest: dict[str | None, tuple[int, int]] = {}
        self._cutoff = self._recorded_cutoff = 0
        self._ordered: deque[Any] = deque()
        self._orders: dict[str | None, str] = {}
        self._plan: Record | None = None
        self._rules = 1
        self.head = Head()
        self.decisions = 0

    def next(self, record: Record) -> None:
        if record.seq != self.head.seq + 1:
            raise MismatchError(self.head.seq + 1, "it is missing")
        if chain.link(self.head.hash, record[:-1]) != record.hash:
            raise MismatchError(record.seq, "it was changed: its hash does not match")
        self.head = Head(record.seq, record.hash)
        if self._kept is not None and self._kept.seq == record.seq and self._kept != self.head:
            raise MismatchError(record.seq, "the log up to here is not the one whose head was kept")
        if record.seq == 1:
            self._cutoff = self._database.get("readings_cutoff") or 0
        if record.kind == chain.POLICY:
            self._policy_record(record)
        elif record.kind == chain.RETENTION:
            self._recorded_cutoff = record.parsed()[0]["cutoff"]
        elif record.kind == chain.RELEASE:
            self._latest.pop(record.machine, None)
            self._alerts.pop(record.machine, None)
            self._orders.pop(record.machine, None)
        elif record.kind == chain.ORDER:
            if not self._ordered or self._ordered.popleft() != record.parsed()[0]:
                raise MismatchError(record.seq, "no decision made this order")
            self._orders[record.machine] = record.body
        elif record.kind == chain.PLAN:
            latest = {name: seq for name, (seq, _) in self._latest.items()}
            policy_of = partial(self._policy, rules=RULES)
            self._ordered += check_plan(
                self._database, record, self._plan, latest, self._orders, policy_of
            )
            self._plan = record
        elif record.kind == chain.ALERT:
            self._alert_record(record)
        elif record.kind in (chain.DECISION, chain.START):
            if record.previous != self._latest.get(record.machine, (None,))[0]:
                raise MismatchError(record.seq, "it is not linked to the machine's latest record")
            self._latest[record.machine] = (record.seq, record.time)
            stored = Decision(*record.parsed())
            self._ordered += stored.inputs.get("orders", ())
        if record.kind == chain.DECISION:
            self.decisions += 1
            key = (stored.body["policy"], stored.inputs.get("rules", 1))
            if not self._rules <= key[1] <= RULES:
                raise MismatchError(record.seq, f"its rules, {key[1]}, are not those of its time")
            self._rules = key[1]
            order = orjson.loads(self._orders.get(record.machine, "null"))
            case = rebuild(self._database, record, stored, self._policy(*key), self._cutoff, order)
            self._pending.setdefault(key, []).append((record.seq, stored, case))

    def recompute(self) -> None:
        pending, self._pending = self._pending, {}
        found = [
            d for key, cases in pending.items() for d in differences(self._policy(*key), cases)
        ]
        if found:
            raise min(found, key=lambda error: error.seq or 0)

    def end(self) -> None:
        """What the agent would resume from must be where the chain ends."""
        own = chain.head(self._database)
        for head, whose in ((own, "its own head"), (self._kept, "the head that was kept")):
            if head is not None and head.seq > self.head.seq:
                detail = f"it is missing: the log ends before {whose}, record {head.seq}"
                raise MismatchError(self.head.seq + 1, detail)
        if own != self.head:
            raise MismatchError(None, "the stored head is not the log's last record")
        if self._cutoff != self._recorded_cutoff:
            raise MismatchError(None, "the cutoff for raw readings is not the one in the log")
        query = "SELECT name, last, next FROM machines WHERE last IS NOT NULL"
        stored = {name: (last, start) for name, last, start in self._database.execute(query)}
        for name, _ in stored.items() ^ self._latest.items():
            raise MismatchError(None, f"the stored state of {name!r} is not its latest record")
        if self._ordered or dict(self._database.execute("SELECT * FROM orders")) != self._orders:
            raise MismatchError(None, "the stored orders are not those that the decisions made")
        query = "SELECT name, state, alerts FROM machines LEFT JOIN watches ON machine = id"
        for name, state, message in self._database.execute(query):
            held = Watch(name, 0, 0, state and orjson.loads(state)).standing()
            shown = orjson.loads(message)["alerts"] if message else []
            if not _by_id(held) == _by_id(shown) == _by_id(self._alerts.get(name, [])):
                raise MismatchError(None, f"the stored alerts of {name!r} are not those in the log")

    def describe(self, problem: MismatchError) -> str:
        if problem.seq is None:
            return str(problem)
        record = chain.record(self._database, problem.seq)
        whose = f" of {record.machine!r}" if record and record.machine else ""
        return f"record {problem.seq}{f' ({record.kind}{whose})' if record else ''}: {problem}"

    def _policy_record(self, record: Record) -> None:
        body = record.parsed()[0]
        file = self._file(body["id"])
        if not isinstance(file, bytes) or hashlib.sha256(file).hexdigest() != body["sha256"]:
            raise MismatchError(record.seq, f"the stored policy {body['id']} is changed or missing")
        self._policies[body["id"]] = {}

    def _alert_record(self, record: Record) -> None:
        """The alerts that stand are those before, with this one raised or cleared."""
        message, alert = record.parsed()
        expected = _by_id(self._alerts.get(record.machine, []))
        stood = expected.pop(alert["id"], None) is not None
        if alert["cleared"] is None:
            expected[alert["id"]] = alert
        if stood == (alert["cleared"] is None) or expected != _by_id(message["alerts"]):
            raise MismatchError(record.seq, "it does not follow from the alerts that stood")
        self._alerts[record.machine] = message["alerts"]

    def _policy(self, key: str, rules: int) -> Policy:
        known = self._policies[key]
        if rules not in known:
            policy = parse_policy(self._file(key), f"policy {key}")
            known[rules] = as_it_decided(policy) if rules == 1 else policy
        return known[rules]

    def _file(self, key: str) -> bytes:
        file: bytes = self._database.value("SELECT file FROM policies WHERE id = ?", key)
        return file


def _by_id(alerts: list[Any]) -> dict[str, Any]:
    return {alert["id"]: alert for alert in alerts}
