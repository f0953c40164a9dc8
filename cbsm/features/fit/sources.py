"""From files to lives: tables of readings, a maintenance log, and agents' audit databases."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from os import PathLike
from pathlib import Path

import numpy as np

from cbsm.packages import own_packages
from learning.history import Columns, History, Series, Sources
from learning.history.workorders import LogColumns, read_orders
from learning.lives import Cutting, Lives, cut
from learning.maintenance import Event, Log, log_of
from plant.errors import InputError
from plant.formats.files import is_database
from plant.formats.tables import table_files
from plant.formats.times import format_duration
from plant.formats.units import UnitError, convert
from plant.model import FAILURE, KEEP, NORMAL, Model

FilePath = str | PathLike[str]


def paths_of(given: FilePath | Sequence[FilePath] | None) -> list[Path]:
    """None, one path or several."""
    return [Path(given)] if isinstance(given, str | PathLike) else list(map(Path, given or ()))


def load_history(
    *histories: FilePath,
    log: FilePath | Sequence[FilePath] | None = None,
    columns: Columns | None = None,
    log_columns: LogColumns | None = None,
    actions: Sequence[str] = (),
    words: Mapping[str, str] | None = None,
    progress: Callable[[str], None] | None = None,
) -> tuple[History, Log]:
    """Read tables, folders of them and audit databases as one history, and its logs as one log."""
    columns, given = columns or Columns(), paths_of(histories)
    log_files = table_files(paths_of(log), but=given)
    logs = [read_orders(path, columns, log_columns) for path in log_files]
    sources, events = Sources(columns, progress), list[Event]()
    for audit, paths in groupby(table_files(given, but=log_files), is_database):
        if not audit:
            sources.read(list(paths))
            continue
        for recorded, done in (_read_audit(path, columns.sensors) for path in paths):
            sources.add(recorded)
            events += done.events
    history = sources.history({m for each in logs if each.unit is not None for m in each.machines})
    told = log_of(logs, history, columns, actions, words)
    events = sorted([*events, *told.events], key=lambda event: event.time)
    return history, Log(tuple(events), told.notes)


def load_lives(
    *histories: FilePath,
    log: FilePath | Sequence[FilePath] | None = None,
    columns: Columns | None = None,
    cutting: Cutting | None = None,
    base: Model | None = None,
    words: Mapping[str, str] | None = None,
    log_columns: LogColumns | None = None,
    progress: Callable[[str], None] | None = None,
) -> Lives:
    """Read tables or audit databases as one history, and cut it into lives.

    A `base` model lends its period, its sensors' aggregates and the names of its actions. `words`
    says what the log's own words mean, such as {"bearing change": "replace"}.
    """
    cutting = cutting or Cutting()
    history, told = load_history(
        *histories,
        log=log,
        columns=columns,
        log_columns=log_columns,
        actions=base.action_names if base else (),
        words=words,
        progress=progress,
    )
    notes = list(told.notes)
    if base is not None:
        own = {sensor.name.casefold(): sensor.aggregate for sensor in base.instruments.sensors}
        cutting = replace(cutting, aggregates=own)
    if base is not None and history.scale != "count":
        if cutting.period not in (None, base.period):
            raise InputError(
                f"--period: the base model's economics are for {base.file.period}; leave --period "
                "out, or change the base model"
            )
        cutting = replace(cutting, period=base.period)
        if abs(history.step - base.period) > 0.1 * base.period:
            step = format_duration(history.step)
            notes.append(f"readings are {step} apart; a period is the base's {base.file.period}")
    lives = cut(history, Log(told.events, tuple(notes)), cutting, progress)
    return lives if base is None else _in_units_of(base, lives)


def _in_units_of(base: Model, lives: Lives) -> Lives:
    """Readings converted as the agent would convert them."""
    wanted = {sensor.name.casefold(): sensor.unit for sensor in base.instruments.sensors}
    units, ends = [], []
    for name, unit in zip(lives.sensors, lives.units, strict=True):
        units.append(wanted.get(name.casefold()) or unit)
        try:
            ends.append([convert(value, unit, units[-1]) for value in (0.0, 1.0)])
        except UnitError as error:
            raise InputError(f"{lives.source}: {name}: {error}, the base model's unit") from None
    zero, one = np.reshape(ends, (-1, 2)).T
    if not zero.any() and (one == 1).all():
        return lives
    converted = (replace(x, readings=x.readings * (one - zero) + zero) for x in lives.lives)
    return replace(lives, units=tuple(units), lives=tuple(converted))


def model_in_service(*histories: FilePath) -> Model | None:
    """The model that the agent last ran, if one of these files is an audit database."""
    for path in filter(is_database, map(Path, reversed(histories))):
        with own_packages():
            from agent.audit.history import latest_policy
            from agent.storage.database import reading

        with reading(path) as database:
            return latest_policy(database).model
    return None


def _read_audit(path: Path, wanted: Sequence[str]) -> tuple[History, Log]:
    with own_packages():
        from agent.audit.history import latest_policy, logged_periods
        from agent.storage.database import reading

    with reading(path, at_length=True) as database:
        machines = logged_periods(database)
        if not machines:
            raise InputError(f"{path}: holds no decisions yet; let the agent run for longer")
        model = latest_policy(database).model
    chosen = {name.strip().casefold() for name in wanted}
    sensors = [s for s in model.instruments.sensors if not chosen or s.name.casefold() in chosen]
    names = tuple(sensor.name for sensor in sensors)
    series, events = [], []
    for machine, logged in machines.items():
        # Each is one of the model's periods, even if the agent was run faster than real time.
        steps = [round((b.start - a.start) / (a.end - a.start)) for a, b in pairwise(logged)]
        times = logged[0].start + model.period * np.cumsum([0, *steps])
        periods = [each.period for each in logged]
        values = [[p.readings.get(name, [np.nan])[0] for name in names] for p in periods]
        running = np.array([not period.stopped for period in periods], dtype=np.float64)
        series.append(Series(machine, times, np.array(values, dtype=np.float64), running))
        for time, period in zip(times.tolist(), periods, strict=True):
            if period.failed:
                events.append(Event(machine, time, FAILURE))
            if period.normal and model.file.datasheet is not None:
                events.append(Event(machine, time, NORMAL))
            if period.done != KEEP or period.state:
                events.append(Event(machine, time, period.done, period.state))
    units = tuple(sensor.unit for sensor in sensors)
    return History(str(path), names, units, "date", tuple(series)), Log(tuple(events))
