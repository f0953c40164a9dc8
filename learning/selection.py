"""Picking a history's machines, and the columns that feed a model's sensors."""

from collections.abc import Mapping, Sequence

from learning.history import History, Series
from plant.errors import InputError, index_of, suggestion
from plant.formats.tables.cells import MOST_CELLS


def feeds_of(
    sensors: Sequence[str], history: History, columns: Mapping[str, str] | None = None
) -> dict[str, int]:
    """Each sensor's column: the one that `columns` names, or else the one of its own name."""
    known = {name.casefold(): column for column, name in enumerate(history.sensors)}
    feeds = {name: known[name.casefold()] for name in sensors if name.casefold() in known}
    for sensor, column in (columns or {}).items():
        try:
            name = sensors[index_of(sensor, sensors, "sensor")]
            wanted = f"column_{column}" if f"column_{column}" in known else column
            feeds[name] = index_of(wanted, history.sensors, "column of readings")
        except InputError as error:
            raise InputError(f"--column {sensor}={column}: {error}") from None
    if not feeds:
        sensor = next(iter(sensors), "SENSOR")
        raise InputError(
            f"{history.source}: no column is named after a sensor of the model; say which feeds "
            f"which, as in --column {sensor}=COLUMN ({suggestion(sensor, history.sensors)})"
        )
    return feeds


def chosen_machines(history: History, machines: Sequence[str] | int | None) -> tuple[Series, ...]:
    """Those named, or the first so many, or all. Each of their readings will be played."""
    names = [extent.machine for extent in history.extents]
    if machines is None or isinstance(machines, int):
        if machines is not None and machines < 1:
            raise InputError("--machines: should be at least 1")
        chosen = list(range(len(names)))[:machines]
    else:
        try:
            chosen = sorted({index_of(name, names, "machine") for name in machines})
        except InputError as error:
            raise InputError(f"--machine: {error}") from None
    readings = sum(history.extents[index].rows for index in chosen) * len(history.sensors)
    if history.large and readings > MOST_CELLS:
        raise InputError(
            f"{history.source}: has {readings:,} readings, past the limit of {MOST_CELLS:,} that "
            "can be played one by one; choose some machines with --machine"
        )
    return tuple(history.machines[index] for index in chosen)
