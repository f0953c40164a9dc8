"""From sensors' values period by period to the evidence of a window, each machine against itself.

Noise lingers, so an hour's readings are not a day's evidence. The values of a window's periods are
averaged, and the monitors speak once, when it is full.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from plant.derived import ABNORMAL, ACCEPTED
from plant.ownlevel import LIGHT_WORK, Healthy, Level
from plant.trends import NO_LOAD

OWN = "/own"
"""The key of this note in a machine's memory. No monitor's name can hold a slash."""

Note = Mapping[str, Any]
"""periods, sums  the open window: its length so far, and each sensor's total and count
levels         by sensor, its healthy `Level`
expected       by sensor, what it was expected to read in the last window
ABNORMAL and NO_LOAD list sensors, and ACCEPTED is the crew's word that all is normal.
"""


def take_period(
    values: Mapping[str, float], note: Note, periods: int, healthy: Mapping[str, Healthy]
) -> tuple[dict[str, float], Note]:
    """The values that the monitors get in this period, by sensor, and the note for the next."""
    if periods > 1:
        sums = dict(note.get("sums", ()))
        for name, value in values.items():
            total, count = sums.get(name, (0.0, 0))
            sums[name] = [total + value, count + 1]
        if (length := note.get("periods", 0) + 1) < periods:
            return {}, {**note, "periods": length, "sums": sums}
        values = {name: total / count for name, (total, count) in sums.items()}
    corrected, levels = dict(values), dict(note.get("levels", ()))
    expected, abnormal, no_load = {}, [], []
    for name, fleet in healthy.items():
        if name not in values:
            continue
        load = None if fleet.load is None else values.get(fleet.load)
        passed_on, expected[name], known, is_abnormal = fleet.compare(
            corrected.pop(name), load, level_of(note, name, fleet)
        )
        levels[name] = known.stored()
        if passed_on is not None:
            corrected[name] = passed_on
        abnormal += [name] * is_abnormal
        no_load += [name] * (load is None and fleet.load is not None)
    found: dict[str, Any] = {
        "levels": levels,
        "expected": expected,
        ABNORMAL: abnormal,
        NO_LOAD: no_load,
    }
    found[ACCEPTED] = note.get(ACCEPTED) and len(levels) < len(healthy)
    return corrected, {key: value for key, value in found.items() if value}


def level_of(note: Note, name: str, fleet: Healthy) -> Level:
    """A level that was learnt on other terms, under an earlier policy, is learnt again."""
    stored: Sequence[Any] | None = note.get("levels", {}).get(name)
    known = stored and Level(*stored)
    return known if known and known.terms == fleet.terms else fleet.new(ACCEPTED in note)


def after_work(note: Note, work: int) -> Note:
    """The open window is dropped, as its readings are from before the work."""
    levels = {
        name: known._replace(
            work=max(known.work, work), first=known.first if work == LIGHT_WORK else ()
        ).stored()
        for name, known in ((name, Level(*each)) for name, each in note.get("levels", {}).items())
    }
    return {"levels": levels} if levels else {}
