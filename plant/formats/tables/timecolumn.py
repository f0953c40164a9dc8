"""A table's column of times: dates, times of day, a spreadsheet's day numbers or plain counters."""

import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from plant.arrays import Bools, Floats, Ints
from plant.errors import InputError
from plant.formats.tables import Table
from plant.formats.tables.columns import known_times
from plant.formats.tables.dates import is_time, parse_dates, time_of_day
from plant.formats.tables.numbers import is_missing, is_number
from plant.formats.times import DAY, HOUR, SECOND, parse_duration

Scale = Literal["date", "elapsed", "count"]
"""Times are microseconds since the epoch, microseconds since some start, or a counter whose steps
have no known length; a counter is held as if it counted seconds."""

TIME_NAMES = [
    "timestamp",
    "time_stamp",
    "datetime",
    "date_time",
    "date",
    "time",
    "ts",
    "period_start",
    "cycle",
    "cycles",
    "period",
    "hours",
    "day",
    "step",
    "datum",
    "zeit",
    "t",
    "time_utc",
    "timestamp_utc",
    "local_time",
    "event_time",
    "sample_time",
    "recorded_at",
    "zeitstempel",
    "cycle_index",
    "cycle_number",
    "cycle_no",
    "cycle_count",
    "cycle_id",
    "time_cycles",
    "time_in_cycles",
    "time_step",
    "operating_hours",
    "running_hours",
    "run_hours",
    "snapshot",
]
ROW_ORDER = "row"
"""In place of a column: a machine's rows are one step apart, in the order of the file."""
_SPREADSHEET_EPOCH = 25569
"""The day number of 1970-01-01."""
_OF_A_DATE = re.compile("(?i)dat|time|zeit|day|finish|complet|closed|report|creat")
_LARGEST = 2.0**61


@dataclass(frozen=True, eq=False)
class Timeline:
    """Each row's time, where `known`. `columns` are those that it was read from.

    `tick` is what one step of a counter counts for.
    """

    times: Ints
    known: Bools
    scale: Scale
    columns: tuple[int, ...]
    note: str = ""
    tick: int | None = None


def read_timeline(table: Table, wanted: str | None, tick: int | None = None) -> Timeline:
    """Read the column that is `wanted`, or the one with a usual name.

    `tick` is the length of one step of a counter. A date may have its time of day beside it.
    """
    if wanted and wanted.strip().casefold() == ROW_ORDER and table.named([ROW_ORDER]) is None:
        rows, scale = len(table.lines), _counter_scale(tick)
        return Timeline(
            np.zeros(rows, np.int64), np.ones(rows, bool), scale, (), "", tick or SECOND
        )
    column = time_column(table) if wanted is None else table.find(wanted, "--time")
    if column is None:
        raise InputError(
            f"{table.path}: which column is the time? Give --time, one of "
            f"{', '.join(table.names[:12])}; or --time {ROW_ORDER} if rows are evenly spaced"
        )
    filled = [cell for cell in table.columns[column][:200] if not is_missing(cell)]
    if 2 * sum(map(is_number, filled)) > len(filled):
        return _counted(table, column, tick)
    clock = column + 1 if _is_clock(table, column + 1) else None
    if _is_clock(table, column):
        day = table.named(["date", "day", "datum"])
        if day is None or day == column:
            cells, codes = table.coded(column)
            times, known = known_times([time_of_day(cell) for cell in cells])
            return _checked(table, (times[codes], known[codes]), "elapsed", (column,))
        column, clock = day, column
    elif any(":" in cell.replace("T00:00:00", "") for cell in filled):
        clock = None
    columns_read = (column,) if clock is None else (column, clock)
    return _checked(table, table.dates(column, clock), "date", columns_read)


def time_column(table: Table) -> int | None:
    """The column with a usual name, or else the only one of dates."""
    if (named := table.named(TIME_NAMES)) is not None:
        return named
    tops = ([cell for cell in cells[:20] if cell.strip()] for cells in table.columns)
    dated = [
        column
        for column, top in enumerate(tops)
        if top and all(is_time(c) and not is_number(c) and time_of_day(c) is None for c in top)
    ]
    return dated[0] if len(dated) == 1 else None


def unwrap_midnight(times: Ints) -> Ints:
    """One machine's times of day, in file order, with a day added each time they pass midnight."""
    if len(times) < 3 or times.min() < 0 or times.max() > DAY:
        return times
    steps = np.diff(times)
    wraps = steps < -DAY // 2
    in_order = np.mean((steps >= 0) | wraps) > 0.99 and np.mean(steps > 0) > np.mean(wraps)
    return times + DAY * np.concatenate([[0], wraps.cumsum()]) if in_order else times


def _is_clock(table: Table, column: int) -> bool:
    cells = table.columns[column][:20] if column < len(table.columns) else ()
    return 2 * sum(time_of_day(cell) is not None for cell in cells) > len(cells)


def _checked(
    table: Table, read: tuple[Ints, Bools], scale: Scale, columns: tuple[int, ...], note: str = ""
) -> Timeline:
    times, known = read
    for row in np.flatnonzero(~known).tolist():
        if not is_missing(table.columns[columns[0]][row]):
            remedy = "write it as 2026-03-10 08:00, or name another column with --time"
            raise table.fault(row, columns[0], f"is not a time; {remedy}")
    if not known.any():
        raise InputError(f"{table.path}: column {table.names[columns[0]]} has no times")
    return Timeline(times, known, scale, columns, note)


def _counted(table: Table, column: int, tick: int | None) -> Timeline:
    values, name = table.numbers(column).values, table.names[column]
    dated = None if tick else _as_dates(table, column, values)
    if dated is not None:
        micros, meaning = dated
        note = f"{name} was read as {meaning}; if it is a counter, give --time-unit"
        return _checked(table, _whole(micros), "date", (column,), note)
    tick = tick or _named_unit(name, table.units[column])
    timeline = _checked(table, _whole(values * (tick or SECOND)), _counter_scale(tick), (column,))
    return replace(timeline, tick=tick or SECOND)


def _counter_scale(tick: int | None) -> Scale:
    return "elapsed" if tick else "count"


def _whole(micros: Floats) -> tuple[Ints, Bools]:
    known = np.abs(micros) < _LARGEST
    return np.rint(np.where(known, micros, 0)).astype(np.int64), known


def _as_dates(table: Table, column: int, values: Floats) -> tuple[Floats, str] | None:
    low, high, name = np.nanmin(values), np.nanmax(values), table.names[column]
    for size, word in ((1, "seconds"), (1e3, "milliseconds"), (1e6, "microseconds"), (1e9, "ns")):
        if low >= 6e8 * size and high <= 4e9 * size:
            return values * (SECOND / size), f"{word} since 1970"
    if _named_unit(name, table.units[column]) or not _OF_A_DATE.search(name):
        return None
    if low >= 19700101 and high <= 21001231:
        cells, codes = table.coded(column)
        days = parse_dates(cells, None, table.dialect.zone)
        return np.array(days, dtype=np.float64)[codes], "year, month and day"
    if low >= 30000 and high <= 60000:
        seconds = np.round((values - _SPREADSHEET_EPOCH) * (DAY // SECOND))
        hours, within = np.divmod(np.nan_to_num(seconds), HOUR // SECOND)
        hours, codes = np.unique(hours, return_inverse=True)
        local = np.datetime_as_string(hours.astype("datetime64[h]"), unit="s").tolist()
        starts = np.array(parse_dates(local, None, table.dialect.zone), dtype=np.float64)
        instants = starts[codes] + within * SECOND
        return np.where(np.isnan(values), np.nan, instants), "a spreadsheet's day numbers"
    return None


def _named_unit(name: str, unit: str) -> int | None:
    """The duration that a column's unit or the end of its name states, as in clock_s or hours."""
    try:
        return parse_duration("1" + (unit or re.split(r"[\W_]", name)[-1])) if name != "t" else None
    except InputError:
        return None
