"""A historian's export, wide or long, as each machine's readings in time order."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from plant.arrays import Bools, Floats, Ints
from plant.errors import InputError, index_of, shorten
from plant.formats.documents import LARGEST_NUMBER
from plant.formats.tables import Dialect, Table, read_table
from plant.formats.tables.cells import MOST_CELLS
from plant.formats.tables.numbers import is_missing
from plant.formats.tables.timecolumn import Scale, read_timeline, unwrap_midnight
from plant.formats.times import SECOND

MACHINE_NAMES = [
    "machine",
    "machine_id",
    "machineid",
    "asset",
    "asset_id",
    "equipment",
    "equipment_id",
    "unit_id",
    "unit_number",
    "unit_nr",
    "engine",
    "engine_id",
    "device",
    "device_id",
    "maschine",
    "unit",
]
_TAG_NAMES = [
    "sensor",
    "tag",
    "tagname",
    "tag_name",
    "monitor",
    "variable",
    "parameter",
    "signal",
    "metric",
]
_VALUE_NAMES = ["value", "reading", "val", "measurement", "wert"]
_SWITCH = dict.fromkeys(("true", "on", "yes", "run", "running"), 1.0) | dict.fromkeys(
    ("false", "off", "no", "stop", "stopped", "idle"), 0.0
)
_ALONE = "no column names the machine, so all rows are one machine's; see --unit"
_STRAY_GAP = 100
"""A few rows that stand out of order, this many steps from all others, have a wrong time."""


@dataclass(frozen=True)
class Columns:
    """Which column is which, by name or by number from 1. What is None is found by its name.

    unit       the machine; without one, the file is one machine, named after it
    sensors    default: every other column of numbers; "6-26" is a range of columns
    tag, value in a long table, the sensor's name and its reading
    running    0, false or off while the machine stands still
    time_unit  the length of one step of a time that is a counter, in microseconds
    """

    unit: str | None = None
    time: str | None = None
    sensors: tuple[str, ...] = ()
    tag: str | None = None
    value: str | None = None
    running: str | None = None
    time_unit: int | None = None
    dialect: Dialect = field(default_factory=Dialect)


@dataclass(frozen=True, eq=False)
class Series:
    """One machine's R rows. `times` (R,) never fall; `values` (R, sensors) is NaN where missing.

    `running` (R,) is 1, 0 or NaN for unknown.
    """

    machine: str
    times: Ints
    values: Floats
    running: Floats


@dataclass(frozen=True, eq=False)
class History:
    """Sensors are named as they would be in MQTT topics. `notes` says what was left out.

    `tick` is what one step of the time column counts for, if that is a counter.
    """

    source: str
    sensors: tuple[str, ...]
    units: tuple[str, ...]
    scale: Scale
    machines: tuple[Series, ...]
    notes: tuple[str, ...] = ()
    tick: int | None = None

    @cached_property
    def step(self) -> int:
        """The usual time from one reading of a sensor to its next."""
        medians = []
        for column in range(len(self.sensors)):
            heard = (m.times[~np.isnan(m.values[:, column])] for m in self.machines)
            steps = np.concatenate([np.diff(times) for times in heard])
            if steps.any():
                medians.append(int(np.quantile(steps[steps > 0], 0.5, method="lower")))
        return sorted(medians)[(len(medians) - 1) // 2] if medians else SECOND


def read_history(path: Path, columns: Columns | None = None) -> History:
    """Read a table of readings. Rows may be in any order, and a repeated one counts once."""
    columns = columns or Columns()
    table = read_table(path, columns.dialect)
    notes = list(table.notes)
    timeline = read_timeline(table, columns.time, columns.time_unit)
    notes += filter(None, [timeline.note])
    tag, value = _long_columns(table, columns)
    unit = _unit_column(table, columns.unit, tag)
    if tag is None or value is None:
        taken = {unit, *timeline.columns}
        names, units, values, running = _wide(table, columns, taken, notes)
    else:
        names, units, values, running = _long(table, columns, tag, value, notes)
    values[np.abs(values) > LARGEST_NUMBER] = np.nan
    labels = [path.stem] * len(values) if unit is None else table.texts(unit)
    if unit is None:
        notes.append(_ALONE)
    named = {
        name: code for code, name in enumerate(sorted(dict.fromkeys(labels), key=natural_order))
    }
    codes = np.fromiter(map(named.__getitem__, labels), np.int64, len(labels))
    usable = timeline.known & (codes != named.get("", -1))
    if not usable.any():
        raise InputError(f"{path}: no row has both a machine and a time; check --unit and --time")
    if not usable.all():
        lost = np.flatnonzero(~usable)
        notes.append(
            f"dropped {len(lost)} row(s) without a machine or a time, "
            f"the first on line {table.lines[lost[0]]}"
        )
    rows = np.flatnonzero(usable)
    rows = rows[np.argsort(codes[rows], kind="stable")]
    dropped = Counter[str]()
    machines = []
    for mine in np.split(rows, np.flatnonzero(np.diff(codes[rows])) + 1):
        name = labels[mine[0]]
        times = timeline.times[mine]
        times = unwrap_midnight(times) if timeline.scale == "elapsed" else times
        series = _in_order(Series(name, times, values[mine], running[mine]), dropped)
        if tag is None:
            _check_one_machine(path, series, times)
        machines.append(series)
    notes += [f"dropped {count} {what}" for what, count in dropped.items() if count]
    topics = [re.sub(r"[/+#]", "_", name)[:100] for name in names]
    return History(
        str(path),
        tuple(topics),
        tuple(units),
        timeline.scale,
        tuple(machines),
        tuple(notes),
        timeline.tick,
    )


def merge(histories: Sequence[History]) -> History:
    """Several files as one history. Machines and sensors of the same name are the same."""
    if not histories:
        raise InputError("no history was given; name a table of readings")
    first = histories[0]
    if len(histories) == 1:
        return first
    names: dict[str, tuple[str, str]] = {}
    for history in histories:
        if history.scale != first.scale:
            raise InputError(
                f"{history.source}: counts time unlike {first.source}; make them alike"
            )
        for name, unit in zip(history.sensors, history.units, strict=True):
            known = names.setdefault(name.casefold(), (name, unit))[1]
            if known and unit and known != unit:
                raise InputError(f"{history.source}: has {name} in {unit}, not {known}; convert it")
    parts: dict[str, list[tuple[Ints, Floats, Floats]]] = {}
    for history in histories:
        columns = [list(names).index(name.casefold()) for name in history.sensors]
        for series in history.machines:
            values = np.full((len(series.times), len(names)), np.nan)
            values[:, columns] = series.values
            parts.setdefault(series.machine, []).append((series.times, values, series.running))
    machines = []
    for name in sorted(parts, key=natural_order):
        joined = Series(name, *map(np.concatenate, zip(*parts[name], strict=True)))
        machines.append(_in_order(joined, Counter()))
    notes = [
        f"{Path(h.source).name}: {note}" for h in histories for note in h.notes if note != _ALONE
    ]
    sensors, units = zip(*names.values(), strict=True)
    source = f"{first.source} and {len(histories) - 1} more"
    return History(source, sensors, units, first.scale, tuple(machines), tuple(notes), first.tick)


def natural_order(name: str) -> list[str]:
    """A sort key that puts pump 2 before pump 10."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _long_columns(table: Table, columns: Columns) -> tuple[int | None, int | None]:
    tag = table.find(columns.tag, "--tag") if columns.tag else table.named(_TAG_NAMES)
    value = table.find(columns.value, "--value") if columns.value else table.named(_VALUE_NAMES)
    if tag is not None and value is not None:
        return tag, value
    if columns.tag or columns.value:
        raise InputError(f"{table.path}: a long table needs both --tag and --value; give both")
    return None, None


def _unit_column(table: Table, wanted: str | None, tag: int | None) -> int | None:
    if wanted is not None:
        return table.find(wanted, "--unit")
    unit = table.named(MACHINE_NAMES)
    if unit is not None and tag is not None and unit == table.named(["unit"]):
        pairs = set(zip(table.columns[tag], table.columns[unit], strict=True))
        if len(pairs) == len(set(table.columns[tag])):  # it is the unit of measurement
            return None
    return unit


_Readings = tuple[list[str], list[str], Floats, Floats]
"""The sensors' names and units, their (rows, sensors) values, and the (rows,) running flags."""


def _wide(table: Table, columns: Columns, taken: set[int | None], notes: list[str]) -> _Readings:
    running = np.full(len(table.lines), np.nan)
    flag = table.find(columns.running, "--running") if columns.running else table.named(["running"])
    if flag is not None:
        running = _switch(table.columns[flag], table.numbers(flag).values)
    wanted = [column for name in columns.sensors for column in _expand(table, name)]
    others = [column for column in range(len(table.names)) if column not in {*taken, flag}]
    names, units, values = [], [], []
    for column in dict.fromkeys(wanted or others):
        numbers, name = table.numbers(column), table.names[column]
        text = sum(count for word, count in numbers.words.items() if not is_missing(word))
        if np.count_nonzero(~np.isnan(numbers.values)) <= text:
            if wanted:
                raise InputError(f"{table.path}: column {name} has too few numbers for a sensor")
            if numbers.words or not name.startswith("column_"):
                notes.append(f"left out {name}: {'not numbers' if text else 'no readings'}")
            continue
        _note_words(name, numbers.words, notes)
        names.append(name)
        units.append(table.units[column])
        values.append(numbers.values)
    if not names:
        raise InputError(f"{table.path}: has no column of readings; check --unit and --time")
    return names, units, np.column_stack(values), running


def _expand(table: Table, wanted: str) -> Sequence[int]:
    span = re.fullmatch(r"\s*(\d+)\s*-\s*(\d+)\s*", wanted)
    if span is None or table.named([wanted]) is not None:
        return [table.find(wanted, "--sensors")]
    first, last = sorted(table.find(end, "--sensors") for end in span.groups())
    return range(first, last + 1)


def _long(table: Table, columns: Columns, tag: int, value: int, notes: list[str]) -> _Readings:
    numbers = table.numbers(value)
    readings = numbers.values
    spellings: dict[str, str] = {}
    tags = np.array([spellings.setdefault(name.casefold(), name) for name in table.texts(tag)])
    names = sorted(filter(None, spellings.values()), key=natural_order)
    if (quality := table.named(["quality", "status"])) is not None:
        bad = _bad_quality(table.columns[quality])
        readings = np.where(bad, np.nan, readings)
        notes += [f"{bad.sum()} reading(s) of bad quality count as missing"] * bool(bad.any())
    running = np.full(len(tags), np.nan)
    try:
        flag = spellings.get("running")
        flag = names[index_of(columns.running, names, "tag")] if columns.running else flag
        wanted = [names[index_of(name, names, "tag")] for name in columns.sensors]
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
    if flag is not None:
        running = np.where(tags == flag, _switch(table.columns[value], readings), np.nan)
    names = list(dict.fromkeys(wanted)) or [name for name in names if name != flag]
    if not names or len(names) * len(tags) > 2 * MOST_CELLS:
        raise InputError(f"{table.path}: has {len(names)} tags; choose some with --sensors")
    words = Counter({w: n for w, n in numbers.words.items() if w.casefold() not in _SWITCH})
    _note_words(table.names[value], words, notes)
    values = np.column_stack([np.where(tags == name, readings, np.nan) for name in names])
    measure = table.named(["uom", "units", "eng_units", "unit"])
    pairs = set(zip(tags.tolist(), table.texts(measure), strict=True)) if measure else set()
    units = (
        dict(pairs) if len(pairs) == len(spellings) and len(set(dict(pairs).values())) > 1 else {}
    )
    return names, [units.get(name, "") for name in names], values, running


def _switch(cells: Sequence[str], numbers: Floats) -> Floats:
    words = np.array([_SWITCH.get(cell.strip().casefold(), np.nan) for cell in cells])
    return np.where(np.isnan(numbers), words, numbers != 0)


def _note_words(name: str, words: Counter[str], notes: list[str]) -> None:
    if words:
        examples = ", ".join(shorten(word, 30) for word, _ in words.most_common(3))
        notes.append(f"{name}: {words.total()} cell(s) count as missing, such as {examples}")


def _in_order(series: Series, dropped: Counter[str]) -> Series:
    """Sort a machine's rows, without those that are repeated or that stray."""
    keys = np.column_stack(
        [series.times, series.values.view(np.int64), series.running.view(np.int64)]
    )
    order = np.argsort(series.times, kind="stable")
    if (np.diff(series.times[order]) == 0).any():
        rows = np.ascontiguousarray(keys).view(f"V{keys.shape[1] * 8}").ravel()
        firsts = np.sort(np.unique(rows, return_index=True)[1])
        order = firsts[np.argsort(series.times[firsts], kind="stable")]
        dropped["repeated row(s)"] += len(keys) - len(order)
    steps = np.diff(series.times[order])
    few = min(3, len(order) // 100)
    if few and steps.any() and np.mean(np.diff(series.times) >= 0) > 0.99:
        far = steps > _STRAY_GAP * np.median(steps[steps > 0])
        head = max((n + 1 for n in range(few) if far[n] and order[n] > few), default=0)
        last = len(keys) - 1 - few
        tail = max((n + 1 for n in range(few) if far[-1 - n] and order[-1 - n] < last), default=0)
        order = order[head : len(order) - tail]
        dropped["row(s) whose time is far from those of the rows around them"] += head + tail
    return Series(series.machine, series.times[order], series.values[order], series.running[order])


def _check_one_machine(path: Path, series: Series, typed: Ints) -> None:
    """Times that run through twice, with other readings, belong to two machines or two lives."""
    shared = np.mean(np.diff(series.times) == 0) if len(series.times) > 20 else 0
    if shared > 0.2 and np.mean(np.diff(typed) == 0) < shared / 2:
        raise InputError(
            f"{path}: the times of {series.machine} come round again with other readings; "
            "give each machine or life its own name in the --unit column"
        )


def _bad_quality(cells: Sequence[str]) -> Bools:
    """Words, or classic OPC codes. 0 is bad only beside a 192, since in OPC UA it is good."""
    words = [cell.strip().casefold() for cell in cells]
    classic = "192" in words
    return np.array(
        [
            w.startswith(("bad", "false")) or (classic and w.isdecimal() and int(w[:9]) < 192)
            for w in words
        ]
    )
