"""Picking a history's machines, and the columns that feed a model's sensors."""

from collections.abc import Mapping, Sequence

from learning.history import History, Series
from plant.errors import InputError, index_of, suggestion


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
    """Those named, or the first so many, or all."""
    if machines is None or isinstance(machines, int):
        if machines is not None and machines < 1:
            raise InputError("--machines: should be at least 1")
        return history.machines[:machines]
    names = [series.machine for series in history.machines]
    try:
        chosen = {index_of(name, names, "machine") for name in machines}
    except InputError as error:
        raise InputError(f"--machine: {error}") from None
    return tuple(history.machines[index] for index in sorted(chosen))
