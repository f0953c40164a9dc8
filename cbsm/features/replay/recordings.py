"""From tables of readings and a maintenance log to what the agent would have heard."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from agent.config import Config
from agent.core.fleet import Fleet, Group
from agent.events import RUNNING, Report, UnusableError
from agent.ledger.corrections import REPORTS_BEFORE_FIRST
from agent.mqtt.topics import check_level
from agent.replay.track import Recording
from learning.history import History, Series
from learning.lives import MOST_PERIODS
from learning.maintenance import Event
from learning.selection import feeds_of
from plant.arrays import Bools, Floats, Ints
from plant.errors import InputError
from plant.formats.times import DAY, format_duration, format_time, parse_time
from plant.formats.units import UnitError, convert
from plant.model import FAILURE, KEEP, REPLACE
from plant.monitors import Sensor

_UNDATED = parse_time("2000-01-01")
"""Where a history without dates is taken to begin."""
_BACK_IN_SERVICE = 7 * DAY
_NEARBY = 3
"""An event this many rows from a failure that the history states is of that failure."""


def recordings_of(
    fleet: Fleet,
    history: History,
    events: Sequence[Event],
    columns: Mapping[str, str],
    notes: list[str],
) -> list[Recording]:
    """What had to be assumed or left out is appended to `notes`."""
    groups = {series.machine: _group(fleet, series.machine) for series in history.machines}
    used = list(dict.fromkeys(group for group in groups.values() if group is not None))
    if not used:
        raise InputError(f"{history.source}: none of its machines is this config's; check [agent]")
    sensors = list(dict.fromkeys(s.name for g in used for s in g.policy.model.instruments.sensors))
    feeds = feeds_of(sensors, history, columns)
    loads = {s.name for g in used for s in g.policy.model.instruments.sensors if s.is_load}
    for name in (name for name in sensors if name not in feeds):
        without = "only large changes count as wear" if name in loads else "it is silent"
        notes.append(f"no column feeds {name}, so {without}")
    logged: dict[str, list[Event]] = {}
    for event in events:
        logged.setdefault(event.machine, []).append(event)
    tally, recordings = Counter[str](), []
    for series in history.machines:
        if (group := groups[series.machine]) is None:
            tally["passed over {} machine(s) that the config gives to other agents"] += 1
            continue
        own = _with_stated_failures(series, logged.get(series.machine, []), history.step)
        mendings = _unlogged_mendings(series, own, history.step)
        tally["{} failure(s) have no repair logged, and count as replacements"] += len(mendings)
        own = sorted([*own, *mendings], key=lambda event: event.time)
        if history.scale != "date":
            series, own = _dated(history, series, own, group)
        recording = _recording(fleet.config, group, history, series, feeds, own, tally)
        if recording.series:
            recordings.append(recording)
        else:
            tally["passed over {} machine(s) without a usable reading"] += 1
    if history.scale == "count":
        step = format_duration(used[0].calendar.period)
        notes.append(f"the time has no unit, so rows are taken to be {step} apart; see --time-unit")
    if history.scale != "date":
        notes.append(f"the history has no dates, so it begins on {format_time(_UNDATED)[:10]}")
    notes += [text.format(f"{count:,}") for text, count in tally.items() if count]
    _check_size(history, recordings)
    return recordings


def _with_stated_failures(series: Series, events: list[Event], step: int) -> list[Event]:
    """A machine whose history says that it failed counts as replaced once it is sound again.

    Neither is added where the log has it.
    """
    if series.failed is None:
        return events
    sound = series.times[1:][series.failed[:-1] & ~series.failed[1:]].tolist()
    added = []
    for start, end in zip_longest(series.failures, sound):
        last = (start if end is None else end) + _NEARBY * step
        near = {e.action for e in events if start - _NEARBY * step <= e.time <= last}
        if FAILURE not in near:
            added.append(Event(series.machine, start, FAILURE))
        if end is not None and not near - {FAILURE, KEEP}:
            added.append(Event(series.machine, end, REPLACE))
    return sorted([*events, *added], key=lambda event: event.time)


def _unlogged_mendings(series: Series, events: Sequence[Event], step: int) -> list[Event]:
    """A failed machine that plainly runs again, with no work logged, counts as replaced."""
    running, added = series.times[series.running != 0], []
    work = [event.time for event in events if event.action not in (FAILURE, KEEP)]
    for failed in sorted({event.time for event in events if event.action == FAILURE}):
        until = min((time for time in work if time >= failed), default=np.inf)
        again = running[(running > failed) & (running < until)]
        if len(again) > _NEARBY and again[-1] - again[0] > max(_NEARBY * step, _BACK_IN_SERVICE):
            added.append(Event(series.machine, int(again[0]), REPLACE))
    return added


def _group(fleet: Fleet, machine: str) -> Group | None:
    return fleet.group_of(check_level(machine, "a machine's name"))


def _dated(
    history: History, series: Series, events: list[Event], group: Group
) -> tuple[Series, list[Event]]:
    period = group.calendar.period
    stretch = period / history.step if history.scale == "count" else 1
    zero, first = group.calendar.start_of(_UNDATED + period - 1), int(series.times[0])
    if (int(series.times[-1]) - first) * stretch > MOST_PERIODS * period:
        raise InputError(f"{history.source}: {series.machine} has a time far from its others")
    times = zero + np.round((series.times - first) * stretch).astype(np.int64)
    moved = [replace(e, time=zero + round((e.time - first) * stretch)) for e in events]
    return replace(series, times=times), moved


def _recording(
    config: Config,
    group: Group,
    history: History,
    series: Series,
    feeds: Mapping[str, int],
    events: Sequence[Event],
    tally: Counter[str],
) -> Recording:
    settings = {name.casefold(): each for name, each in config.monitors.items()}
    heard: dict[str, tuple[Ints, Floats]] = {}
    holds, rejected = dict[str, int](), [np.empty(0, dtype=np.int64)]
    for sensor in (s for s in group.policy.model.instruments.sensors if s.name in feeds):
        column, own = feeds[sensor.name], settings.get(sensor.name.casefold())
        known = ~np.isnan(series.values[:, column])
        times, values = (
            series.times[known],
            _in_unit(history, series.values[known, column], column, sensor),
        )
        valid = sensor.believes(values) & ((values > 0) | (not sensor.positive))
        if own is not None:
            valid &= _within(values, own.range) & ~np.isin(values, own.ignore)
            holds |= {sensor.name: own.hold} if own.hold else {}
        rejected.append(times[~valid])
        tally["left out {} reading(s) that are out of range"] += len(rejected[-1])
        if valid.any():
            heard[sensor.name] = (times[valid], values[valid])
    if heard and (told := ~np.isnan(series.running)).any():
        heard[RUNNING] = (series.times[told], series.running[told])
    reach, reports = REPORTS_BEFORE_FIRST * group.calendar.period, []
    for event in events:
        if not series.times[0] - reach <= event.time <= series.times[-1] + reach:
            tally["left out {} logged event(s) from long before or after the readings"] += 1
            continue
        try:
            action = group.vocabulary.action(event.action)
            state = event.state and group.vocabulary.state(event.state)
        except UnusableError as error:
            raise InputError(f"--log: for {series.machine}'s model, {error.detail}") from None
        reports.append(Report(series.machine, action, state, event.time))
    return Recording(series.machine, group, heard, holds, reports, np.concatenate(rejected))


def _in_unit(history: History, values: Floats, column: int, sensor: Sensor) -> Floats:
    unit = history.units[column]
    try:
        if (convert(0, unit, sensor.unit), convert(1, unit, sensor.unit)) == (0, 1):
            return values
        return np.array([convert(value, unit, sensor.unit) for value in values.tolist()])
    except UnitError as error:
        place = f"{history.source}, column {history.sensors[column]}"
        raise InputError(f"{place}: {error}, the model's unit; mend the header") from None


def _within(values: Floats, bounds: Sequence[float] | None) -> Bools:
    low, high = bounds or (-np.inf, np.inf)
    return (values >= low) & (values <= high)


def _check_size(history: History, recordings: Sequence[Recording]) -> None:
    if not recordings:
        raise InputError(f"{history.source}: has no usable reading; check the units and ranges")
    spans = [
        max(int(np.ptp(times)) for times, _ in each.series.values()) // each.group.calendar.period
        for each in recordings
    ]
    rows = sum(len(series.times) for series in history.machines)
    if sum(spans) > min(MOST_PERIODS, max(1000 * rows, 100_000)):
        raise InputError(
            f"{history.source}: {rows:,} rows span {sum(spans):,} of the model's periods; "
            f"look for a wrong time in {recordings[int(np.argmax(spans))].name}"
        )
