"""What a decision's flags say of its sensors and of its evidence."""

from collections.abc import Mapping
from typing import Any

from plant.monitors import Instruments, Measurement

LATE, REPEATING, CLOCK, LEFT_OUT = "late", "repeating", "clock", "left_out"
"""Remarks on what arrived during a period, as KIND:SENSOR, or as left_out:REASON."""
TROUBLE = (
    *(f"{kind}:" for kind in ("silent", "stuck", LATE, REPEATING, CLOCK, "contradicts_stop")),
    *(f"{LEFT_OUT}:", "abnormal_baseline:", "impossible_", "improbable_"),
)
"""How the flags start that call for a look at a machine's sensors."""
IMPROBABLE = 0.1
"""Levels are improbable below this share of an even chance. Under a true model, at most this
share of periods has such levels, however many levels there are."""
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
