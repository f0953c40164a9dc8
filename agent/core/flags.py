"""What a decision says of its sensors and of its evidence, in flags and in sentences."""

from collections.abc import Mapping, Sequence
from typing import Any

from agent.core.cases import Case, passed_since_work
from agent.core.work import Work
from agent.devices.origins import NEW_ORIGIN, SHARED_ORIGIN
from plant.limits import ALARM, EXTREME, TRIP
from plant.model import Model
from plant.monitors import Instruments, Measurement, Memory, abnormal_sensors, unheard_loads
from policies.advice import limits_passed

LATE, REPEATING, CLOCK, LEFT_OUT = "late", "repeating", "clock", "left_out"
"""Remarks on what arrived during a period, as KIND:SENSOR, or as left_out:REASON."""
DOUBTS = (NEW_ORIGIN, SHARED_ORIGIN, "no_time", "no_quality", "no_unit")
"""Remarks, as KIND:SENSOR, on readings that count though they may not be what they seem."""
TROUBLE = (
    *(f"{kind}:" for kind in DOUBTS),
    *(f"{kind}:" for kind in ("silent", "stuck", LATE, REPEATING, CLOCK, "contradicts_stop")),
    *(f"{LEFT_OUT}:", "abnormal_baseline:", "no_load:", "impossible_", "improbable_"),
)
"""How the flags start that call for a look at a machine's sensors."""
IMPROBABLE = 0.1
"""Levels are improbable below this share of an even chance. Under a true model, at most this
share of periods has such levels, however many levels there are."""
_MOST_NAMED = 5
_RECENT = 0b111111
_TOO_MANY = 3
"""So many improbable periods among the last six with evidence raise the flag."""


def sensor_flags(
    instruments: Instruments,
    sensors: Mapping[str, Mapping[str, Any]],
    steady: Mapping[str, Any],
    stuck_after: int,
    remarks: Mapping[str, int],
) -> tuple[list[str], dict[str, Any]]:
    """`steady` has, by sensor, the value it keeps giving and for how many periods."""
    flags = []
    after = {}
    for sensor in instruments.sensors:
        name = sensor.name
        heard, before = sensors.get(name), steady.get(name)
        if sensor.is_load:
            continue
        if heard is None:
            excuses = [flag for kind in (LATE, REPEATING) if (flag := f"{kind}:{name}") in remarks]
            flags += excuses[:1] or [f"silent:{name}"]
            if before is not None:
                after[name] = before
        elif heard["constant"]:
            periods = before[1] + 1 if before is not None and before[0] == heard["value"] else 1
            after[name] = [heard["value"], periods]
            if periods >= stuck_after:
                flags.append(f"stuck:{name}")
    return flags, after


def evidence_flags(
    instruments: Instruments, measured: Mapping[str, Measurement], chance: float, surprises: int
) -> tuple[list[str], int]:
    """`surprises` has a bit for each recent period with evidence, set if that was improbable."""
    flags = ["impossible_evidence"] if chance <= 0 else []
    if measured:
        for monitor in instruments.monitors:
            if monitor.name in measured:
                chance *= monitor.levels
        surprises = (surprises << 1 | (chance < IMPROBABLE)) & _RECENT
    if surprises.bit_count() >= _TOO_MANY:
        flags.append("improbable_evidence")
    return flags, surprises


def period_flags(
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
    if work.normal:
        flags.append("called_normal")
    if case.revision:
        flags.append("correction")
    return flags, steady, surprises


def _is_read(model: Model, work: Work) -> bool:
    """Whether a period's readings are evidence. They are not where the crew saw for itself."""
    return model.reads_during(work.done) and not (work.failed or work.normal)


def left_out_of(model: Model, case: Case) -> dict[str, int]:
    """By reason, how much was heard and does not count."""
    remarks = ((flag.partition(":"), count) for flag, count in case.remarks.items())
    left_out = {reason: count for (kind, _, reason), count in remarks if kind == LEFT_OUT}
    left_out["stopped"] = case.evidence.idle
    if not _is_read(model, case.work):
        left_out["work"] = sum(heard["count"] for heard in case.evidence.sensors.values())
    return {reason: count for reason, count in left_out.items() if count}


def warnings(case: Case, memory: Memory, left_out: Mapping[str, int]) -> list[str]:
    evidence = case.evidence
    flags = [
        f"{kind}:{name}"
        for name, kinds in evidence.passed.items()
        for kind, (time, _) in kinds.items()
        if time >= case.start or name in passed_since_work(case, kind)
    ]
    for kind, _, name in (flag.partition(":") for flag in case.remarks):
        if kind == CLOCK or kind in DOUBTS or (kind == TRIP and name not in evidence.sensors):
            flags.append(f"{kind}:{name}")
    flags += [f"contradicts_stop:{name}" for name in evidence.contradicts]
    flags += [f"abnormal_baseline:{name}" for name in abnormal_sensors(memory)]
    flags += [f"no_load:{name}" for name in unheard_loads(memory)]
    flags += [f"{LEFT_OUT}:{why}" for why in left_out if why not in ("stopped", "work")]
    flags += ["partly_stopped"] * ("stopped" in left_out and not evidence.stopped)
    flags += ["work_in_period"] * ("work" in left_out)
    return list(dict.fromkeys(flags))


def caveats(model: Model, case: Case, memory: Memory, flags: Sequence[str]) -> str:
    """What a reader of the reason alone must not miss."""
    evidence, sentences = case.evidence, []
    tripped = passed_since_work(case, TRIP)
    for kind in (ALARM, EXTREME):
        if names := [name for name in passed_since_work(case, kind) if name not in tripped]:
            sentences.append(limits_passed(model, names, kind))
    if names := abnormal_sensors(memory):
        sentences.append(
            f"Its {' and '.join(names)} read unlike a healthy machine's from the start, so it is "
            "compared with the fleet and not with itself"
        )
    for kind, doubt in (
        (NEW_ORIGIN, "comes from another device than before"),
        (SHARED_ORIGIN, "mixes the readings of several devices"),
    ):
        if names := [flag.partition(":")[2] for flag in flags if flag.startswith(f"{kind}:")]:
            sentences.append(f"Its {' and '.join(names[:_MOST_NAMED])} {doubt}")
    if evidence.contradicts:
        sentences.append(
            f"It is said to stand still, but its {' and '.join(evidence.contradicts)} read like a "
            "machine in trouble"
        )
    if names := [flag.removeprefix("silent:") for flag in flags if flag.startswith("silent:")]:
        sentences.append(f"Nothing was heard of its {' and '.join(names[:_MOST_NAMED])}")
    if names := [flag.removeprefix("stuck:") for flag in flags if flag.startswith("stuck:")]:
        sentences.append(f"Its {' and '.join(names[:_MOST_NAMED])} may be stuck, and so hide wear")
    if unheard_loads(memory):
        sentences.append("Its load was not heard, so only a large rise counts as wear")
    return "".join(f" {sentence}." for sentence in sentences)
