"""Deciding a period. The agent, its corrections and `cbsm audit verify` all come through here."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from agent.core.aggregates import Tail
from agent.core.evidence import Evidence
from agent.core.flags import CLOCK, LEFT_OUT, evidence_flags, sensor_flags
from agent.core.stops import Signal
from agent.core.work import Work
from plant.arrays import Floats
from plant.belief import Period, advance
from plant.formats.times import format_time
from plant.limits import ALARM, EXTREME, TRIP
from plant.model import KEEP, Model
from plant.monitors import Measurement, Memory, abnormal_sensors
from policies.advice import Advice, advise, limits_passed
from policies.alpha import Policy

Json = dict[str, Any]

RULES = 2
"""The version of the rules by which a period is decided. Each record names its own."""
_USUALLY_EMPTY = ("holds", "passed", "idle", "contradicts")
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
    tails: Mapping[str, Tail] = _NOTHING


class Case(NamedTuple):
    """One machine's period, ready to be decided. `revision` counts its corrections.

    `remarks` counts, by flag, what arrived during the period and is not among its readings.
    """

    machine: str
    start: int
    end: int
    before: Standing
    evidence: Evidence
    work: Work
    periods_left: int | None
    revision: int = 0
    remarks: Mapping[str, int] = _NOTHING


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
    more = {key: inputs[key] for key in _USUALLY_EMPTY if key in inputs}
    more["tails"] = inputs["carried"].get("tails", {})
    return Evidence(
        inputs["sensors"], inputs["digest"], inputs["stopped"], inputs["signal"], **more
    )


def stored_work(body: Json, inputs: Json) -> Work:
    told = {key: inputs[key] for key in ("state", "failed", "reports", "assumed")}
    return Work(body["done"], **told, time=inputs.get("worked"))


def findings_of(body: Json, inputs: Json) -> tuple[Json, dict[str, float]]:
    """For the alerts: the limits that a period passed, and the values of its stuck sensors."""
    stuck = [flag.removeprefix("stuck:") for flag in body["flags"] if flag.startswith("stuck:")]
    return inputs.get("passed", {}), {name: inputs["sensors"][name]["value"] for name in stuck}


def decision_id(machine: str, start: int, end: int, revision: int) -> str:
    """The same whenever a decision is sent again, and whichever agent makes it."""
    return hashlib.sha256(f"{machine}/{start}/{end}/{revision}".encode()).hexdigest()[:24]


def period_of(evidence: Evidence, work: Work, remarks: Mapping[str, int] = _NOTHING) -> Period:
    """Each sensor has one reading: its aggregate."""
    readings = {name: (heard["value"],) for name, heard in evidence.sensors.items()}
    tripped: Sequence[str] = ()
    if (evidence.passed or remarks) and not (work.failed and work.done == KEEP):
        tripped = _passed(evidence, work, TRIP)
        # Readings that could be placed in no period may still have raised a trip alert in this one.
        unplaced = (flag.partition(":") for flag in remarks if work.time is None)
        tripped += [name for kind, _, name in unplaced if kind == TRIP and name not in tripped]
    return Period(readings, work.done, work.state, evidence.stopped, work.failed, tripped)


def _passed(evidence: Evidence, work: Work, kind: str) -> list[str]:
    """The sensors that stood past a limit after the period's work."""
    since = -1 if work.time is None else work.time
    return [name for name, at in evidence.passed.items() if kind in at and at[kind][0] > since]


def decide(policy: Policy, cases: Sequence[Case], stuck_after: int) -> list[Decision]:
    periods = [period_of(case.evidence, case.work, case.remarks) for case in cases]
    priors = np.array([case.before.belief for case in cases], dtype=np.float64)
    outcome = advance(policy.model, priors, [case.before.memory for case in cases], periods)
    lefts = [case.periods_left for case in cases]
    advice = _advise(policy, outcome.belief, lefts, outcome.tripped)
    results = zip(advice, outcome.measured, outcome.memory, outcome.chance.tolist(), strict=True)
    return [
        _decision(policy, case, stuck_after, *result)
        for case, result in zip(cases, results, strict=True)
    ]


def _advise(
    policy: Policy, beliefs: Floats, periods_left: list[int | None], tripped: list[Sequence[str]]
) -> list[Advice]:
    if len(set(periods_left)) == 1:
        return advise(policy, beliefs, periods_left[0], tripped)
    advice: dict[int, Advice] = {}
    for left in set(periods_left):
        indices = [index for index, each in enumerate(periods_left) if each == left]
        some = advise(policy, beliefs[indices], left, [tripped[index] for index in indices])
        advice.update(zip(indices, some, strict=True))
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
    machine, start, end, before, evidence, work, periods_left, revision, remarks = case
    model = policy.model
    left_out = _left_out(model, case) if remarks or evidence.idle or work.reports else {}
    flags, steady, surprises = _flags(model, case, measured, chance, stuck_after)
    if left_out or evidence.passed or evidence.contradicts or remarks or memory:
        flags += _warnings(case, memory, left_out)
    # Advice that was carried out and is given again is a new piece of work.
    stands = advice.action == before.action and (work.done != advice.action or work.done == KEEP)
    sensors = evidence.sensors
    body: Json = {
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
        "left_out": left_out,
        "flags": flags,
        "policy": policy.id,
    }
    for sensor in model.instruments.unmonitored:
        if heard := sensors.get(sensor.name):
            level = sum(limit.beyond(heard["value"]) for limit in sensor.limits)
            entry = {"value": heard["value"], "level": level, "count": heard["count"]}
            body["readings"].setdefault(sensor.name, entry)
    if flags:
        body["reason"] += _caveats(model, case, memory)
    inputs: Json = {
        "rules": RULES,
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
            "tails": evidence.tails,
        },
    }
    if evidence.holds or evidence.passed or evidence.idle or evidence.contradicts:
        inputs |= {key: value for key in _USUALLY_EMPTY if (value := getattr(evidence, key))}
    if work.time is not None:
        inputs["worked"] = work.time
    if remarks:
        inputs["remarks"] = remarks
    return Decision(body, inputs)


def _flags(
    model: Model, case: Case, measured: Mapping[str, Measurement], chance: float, stuck_after: int
) -> tuple[list[str], Mapping[str, Any], int]:
    before, evidence, work = case.before, case.evidence, case.work
    flags: list[str] = []
    steady, surprises = before.steady, before.surprises
    if evidence.stopped:
        flags.append("stopped")
    elif _is_read(model, work):
        flags, steady = sensor_flags(
            model.instruments, evidence.sensors, steady, stuck_after, case.remarks
        )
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


def _is_read(model: Model, work: Work) -> bool:
    """Whether a period's readings are evidence. They are not where the crew saw for itself."""
    reveals = work.done != KEEP and model.actions[model.action_index(work.done)].reveals_state
    return not reveals and not work.failed


def _left_out(model: Model, case: Case) -> dict[str, int]:
    """By reason, how much was heard and does not count."""
    remarks = ((flag.partition(":"), count) for flag, count in case.remarks.items())
    left_out = {reason: count for (kind, _, reason), count in remarks if kind == LEFT_OUT}
    left_out["stopped"] = case.evidence.idle
    if not _is_read(model, case.work):
        left_out["work"] = sum(heard["count"] for heard in case.evidence.sensors.values())
    return {reason: count for reason, count in left_out.items() if count}


def _warnings(case: Case, memory: Memory, left_out: Mapping[str, int]) -> list[str]:
    evidence = case.evidence
    flags = [f"{kind}:{name}" for name, kinds in evidence.passed.items() for kind in kinds]
    flags += [flag for flag in case.remarks if flag.partition(":")[0] in (TRIP, CLOCK)]
    flags += [f"contradicts_stop:{name}" for name in evidence.contradicts]
    flags += [f"abnormal_baseline:{name}" for name in abnormal_sensors(memory)]
    flags += [f"{LEFT_OUT}:{why}" for why in left_out if why not in ("stopped", "work")]
    flags += ["partly_stopped"] * ("stopped" in left_out and not evidence.stopped)
    flags += ["work_in_period"] * ("work" in left_out)
    return list(dict.fromkeys(flags))


def _caveats(model: Model, case: Case, memory: Memory) -> str:
    """What a reader of the reason alone must not miss."""
    evidence, work, sentences = case.evidence, case.work, []
    tripped = _passed(evidence, work, TRIP)
    for kind in (ALARM, EXTREME):
        if names := [name for name in _passed(evidence, work, kind) if name not in tripped]:
            sentences.append(limits_passed(model, names, kind))
    if names := abnormal_sensors(memory):
        sentences.append(
            f"Its {' and '.join(names)} read unlike a healthy machine's from the start, so it is "
            "compared with the fleet and not with itself"
        )
    if evidence.contradicts:
        sentences.append(
            f"It is said to stand still, but its {' and '.join(evidence.contradicts)} read like a "
            "machine in trouble"
        )
    return "".join(f" {sentence}." for sentence in sentences)
