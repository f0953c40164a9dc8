"""Holding a decision's evidence against the raw readings of its period.

A cutoff excuses readings that are gone. It never excuses those that are still there.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import orjson

from agent.audit import first_rules
from agent.audit.recompute import MismatchError, agree
from agent.core.aggregates import Span
from agent.core.cases import Case
from agent.core.evidence import Evidence, summarise
from agent.core.raw import Raw, block_digest, fingerprint, tally_of
from agent.storage import chain, readings
from agent.storage.chain import Record
from agent.storage.database import Database
from plant.model import Model

_PLACE = "period_end = :end AND machine = :machine"
_LATE = f"{_PLACE} AND late NOT IN (0, 1) AND late <= :record"
_MISLABELLED = (
    f"SELECT 1 FROM readings WHERE {_LATE} AND (:first OR late < 0) UNION ALL "
    f"SELECT 1 FROM blocks WHERE {_LATE} AND (:first OR late < 0) UNION ALL "
    f"SELECT 1 FROM blocks WHERE {_PLACE} AND late <= :record AND CASE WHEN json_valid(tally) "
    "THEN (first, last) != (json_extract(tally, '$[1]'), json_extract(tally, '$[2]')) END"
)


class RawCheck:
    """`gone` counts the decisions whose readings were let go, as they may be up to `cutoff`."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._earlier: tuple[int, dict[int, Any], Iterator[Record]] = (0, {}, iter(()))
        self.cutoff = self.gone = 0

    def check(self, record: Record, inputs: Mapping[str, Any], model: Model, case: Case) -> None:
        rules, excused = inputs.get("rules", 1), record.time <= self.cutoff
        if (machine := inputs.get("machine_id")) is None:
            if not case.revision or (rules > 1 and not excused):
                raise MismatchError(record.seq, "it does not say where its raw readings are")
            self.gone += excused
            return self._check_copied(record, case.evidence)
        raw = readings.of_machine(self._database, record.time, machine, record.seq)
        if excused and (not raw or (rules == 1 and self._is_half_gone(raw, case, machine))):
            self.gone += 1
            return None
        place = {"end": record.time, "machine": machine, "record": record.seq}
        found = _evidence(model, rules, raw, case)
        if (
            not (agree(_plain(found), _plain(case.evidence)) and _blocks_are_whole(raw))
            or self._database.execute(_MISLABELLED, place | {"first": not case.revision}).fetchall()
        ):
            raise MismatchError(record.seq, "the raw readings of its period were changed")
        return None

    def _check_copied(self, record: Record, evidence: Evidence) -> None:
        """A correction without raw readings has the evidence of the decision that it replaces.

        A correction's records follow each other, so one walk back through the log serves them all.
        """
        last, known, history = self._earlier
        if last != record.previous:
            known, history = {}, chain.history(self._database, record.previous, whole=True)
        self._earlier = (record.seq, known, history)
        while record.time not in known and (earlier := next(history, None)) is not None:
            if earlier.kind == chain.DECISION and earlier.time not in known:
                inputs = earlier.parsed()[1]
                known[earlier.time] = (inputs["sensors"], inputs["digest"])
        replaced = known.get(record.time, ({}, evidence.digest))
        if replaced != (evidence.sensors, evidence.digest):
            raise MismatchError(record.seq, "its readings are not those that were decided on")

    def _is_half_gone(self, raw: Mapping[str, Raw], case: Case, machine: int) -> bool:
        """Release 0.1 could be stopped while it let the oldest period of one machine go."""
        query = "SELECT period_end, machine FROM readings ORDER BY period_end, machine LIMIT 1"
        counts = {name: heard["count"] for name, heard in case.evidence.sensors.items()}
        is_short = any(name not in raw or raw[name].size < n for name, n in counts.items())
        return is_short and self._database.execute(query).fetchone() == (case.end, machine)


def _evidence(model: Model, rules: int, raw: Mapping[str, Raw], case: Case) -> Evidence:
    before, span = case.before, Span(case.start, case.end)
    if rules == 1:
        return first_rules.summarise(model, raw, span.start, before.signal)
    holds = case.evidence.holds
    return summarise(model, raw, span, before.signal, before.tails, holds, fingerprint(raw))


def _plain(evidence: Evidence) -> Any:
    """As JSON has it, without the difference between a list and a tuple."""
    return orjson.loads(orjson.dumps(evidence._asdict(), default=dict))


def _blocks_are_whole(raw: Mapping[str, Raw]) -> bool:
    for tally, digest, unpack in (block for each in raw.values() for block in each.blocks):
        times, values = unpack()
        if (len(times), times[0], times[-1]) != tally[:3]:
            return False
        if values is not None:
            listed = times.tolist(), values.tolist()
            if (tally_of(*listed), block_digest(*listed)) != (tally, digest):
                return False
    return True
