"""The audit log as each machine's history, for fitting a better model."""

from dataclasses import dataclass

from agent.audit.queries import Selection, records
from agent.core.decisions import period_of, stored_evidence, stored_work
from agent.storage.chain import DECISION, RELEASE
from agent.storage.database import Database
from plant.belief import Period
from plant.formats.times import parse_time
from policies.alpha import Policy
from policies.policyfile import parse_policy


@dataclass(frozen=True)
class LoggedPeriod:
    """Each sensor has one reading: the aggregate that was decided on, which outlives raw ones."""

    start: int
    end: int
    period: Period


def logged_periods(database: Database) -> dict[str, list[LoggedPeriod]]:
    """By machine and in time order, with corrections in place of what they corrected.

    A renamed machine's periods all stand under its last name.
    """
    machines: dict[str, dict[int, LoggedPeriod]] = {}
    for record in records(database, [DECISION, RELEASE], Selection()):
        body, inputs = record.parsed()
        if record.kind == RELEASE:
            if "to" in body and body["machine"] in machines:
                if body["to"] in machines:  # a retired machine had that name
                    machines[f"{body['to']} (before record {record.seq})"] = machines[body["to"]]
                machines[body["to"]] = machines.pop(body["machine"])
            continue
        period = period_of(stored_evidence(inputs), stored_work(body, inputs))
        machines.setdefault(body["machine"], {})[record.time] = LoggedPeriod(
            parse_time(body["period_start"]), record.time, period
        )
    return {name: [ends[end] for end in sorted(ends)] for name, ends in machines.items()}


def latest_policy(database: Database) -> Policy:
    """The policy of the newest decision; its model has the sensors' units and the period."""
    key = database.value(
        "SELECT json_extract(body, '$.policy') FROM records WHERE kind = 'decision' "
        "ORDER BY seq DESC LIMIT 1"
    )
    file = database.value("SELECT file FROM policies ORDER BY id = ? DESC LIMIT 1", key)
    return parse_policy(file or b"", str(database.path))
