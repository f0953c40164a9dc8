"""Deciding a period. The agent, its corrections and `cbsm audit verify` all come through here."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from agent.core.evidence import Evidence, Signal, Work
from agent.core.watch import evidence_flags, sensor_flags
from plant.arrays import Floats
from plant.belief import Period, advance
from plant.formats.times import format_time
from plant.model import KEEP, Model
from plant.monitors import Measurement, Memory
from policies.advice import Advice, advise
from policies.alpha import Policy

Json = dict[str, Any]

_NOTHING: Json = {}
_format_time = lru_cache(maxsize=16)(format_time)


class Standing(NamedTuple):
    """All that a machine carries from one period into the next.

    `record` is the number of the record that it was read from, and `age` counts decided periods.
    """

    belief: Sequence[float]
    record: int | None = None
    action: str | None = None
    since: str | None = None
    signal: Signal | None = None
    age: int = 0
    memory: Memory = _NOTHING
    steady: Mapping[str, Any] = _NOTHING
    surprises: int = 0


class Case(NamedTuple):
    """One machine's period, ready to be decided. `revision` counts its corrections."""

    machine: str
    start: int
    end: int
    before: Standing
    evidence: Evidence
    work: Work
    periods_left: int | None
    revision: int = 0


class Decision(NamedTuple):
    """`body` is the recommendation as published; `inputs` is the rest of its audit record."""

    body: Json
    inputs: Json


def new_machine(model: Model) -> Standing:
    return Standing(model.initial_belief.tolist())


def standing_after(record: int, body: Json, inputs: Json) -> Standing:
    belief, carried = list(body["belief"].values()), inputs["carried"]
    return Standing(belief, record, body["action"], body["since"], inputs["signal"], **carried)


def stored_evidence(inputs: Json) -> Evidence:
    return Evidence(inputs["sensors"], inputs["digest"], inputs["stopped"], inputs["signal"])


def stored_work(body: Json, inputs: Json) -> Work:
    keys = ("state", "failed", "reports", "assumed")
    return Work(body["done"], *(inputs[key] for key in keys))


def decision_id(machine: str, start: int, end: int, revision: int) -> str:
    """The same whenever a decision is sent again, and whichever agent makes it."""
    return hashlib.sha256(f"{machine}/{start}/{end}/{revision}".encode()).hexdigest()[:24]


def period_of(evidence: Evidence, work: Work) -> Period:
    """Each sensor has one reading: its aggregate."""
    readings = {name: (heard["value"],) for name, heard in evidence.sensors.items()}
    return Period(readings, work.done, work.state, evidence.stopped, work.failed)


def decide(policy: Policy, cases: Sequence[Case], stuck_after: int) -> list[Decision]:
    periods = [period_of(case.evidence, case.work) for case in cases]
    priors = np.array([case.before.belief for case in cases], dtype=np.float64)
    outcome = advance(policy.model, priors, [case.before.memory for case in cases], periods)
    advice = _advise(policy, outcome.belief, [case.periods_left for case in cases])
    results = zip(advice, outcome.measured, outcome.memory, outcome.chance.tolist(), strict=True)
    return [
        _decision(policy, case, stuck_after, *result)
        for case, result in zip(cases, results, strict=True)
    ]


def _advise(policy: Policy, beliefs: Floats, periods_left: list[int | None]) -> list[Advice]:
    if len(set(periods_left)) == 1:
        return advise(policy, beliefs, periods_left[0])
    advice: dict[int, Advice] = {}
    for left in set(periods_left):
        indices = [index for index, each in enumerate(periods_left) if each == left]
        advice.update(zip(indices, advise(policy, beliefs[indices], left), strict=True))
    return [advice[index] for index in range(len(beliefs))]


def _decision(
    policy: Policy,
    case: Case,
    stuck_after: int,
    advice: Advice,
    measured: Mapping[str, Measurement],
    memory: Memory,
    chance: float,
) -> Decision:
    machine, start, end, before, evidence, work, periods_left, revision = case
    flags, steady, surprises = _flags(policy.model, case, measured, chance, stuck_after)
    # Advice that was carried out and is given again is a new piece of work.
    stands = advice.action == before.action and (work.done != advice.action or work.done == KEEP)
    sensors = evidence.sensors
    body = {
        "id": decision_id(machine, start, end, revision),
        "machine": machine,
        "period_start": _format_time(start),
        "period_end": _format_time(end),
        **advice.fields(),
        "since": before.since if stands else _format_time(end),
        "cost_of_waiting": max(advice.values[advice.action] - advice.values[KEEP], 0.0),
        "done": work.done,
        "readings": {
            name: {
                "value": value,
                "level": level,
                "count": sensors[name]["count"] if name in sensors else count,
            }
            for name, (value, level, count) in measured.items()
        },
        "flags": flags,
        "policy": policy.id,
    }
    inputs = {
        "follows": before.record,
        "prior": before.belief,
        "sensors": sensors,
        "digest": evidence.digest,
        "stopped": evidence.stopped,
        "signal": evidence.signal,
        "reports": work.reports,
        "state": work.state,
        "failed": work.failed,
        "assumed": work.assumed,
        "periods_left": periods_left,
        "revision": revision,
        "carried": {
            "age": before.age + 1,
            "memory": memory,
            "steady": steady,
            "surprises": surprises,
        },
    }
    return Decision(body, inputs)


def _flags(
    model: Model, case: Case, measured: Mapping[str, Measurement], chance: float, stuck_after: int
) -> tuple[list[str], Mapping[str, Any], int]:
    before, evidence, work = case.before, case.evidence, case.work
    flags: list[str] = []
    steady, surprises = before.steady, before.surprises
    reveals = work.done != KEEP and model.actions[model.action_index(work.done)].reveals_state
    if evidence.stopped:
        flags.append("stopped")
    elif not reveals and not work.failed:
        flags, steady = sensor_flags(model.instruments, evidence.sensors, steady, stuck_after)
        more, surprises = evidence_flags(model.instruments, measured, chance, surprises)
        flags += more
    if work.failed:
        flags.append("failed")
    if work.assumed:
        flags.append("assumed_followed")
    if case.periods_left is not None and case.periods_left < 1:
        flags.append("past_horizon")
    if case.revision:
        flags.append("correction")
    return flags, steady, surprises
