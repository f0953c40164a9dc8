"""History cut into periods as the agent cuts it, and into lives that end at renewal or failure."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from learning.history import History, Series
from learning.history.periods import default_period, drop_fault_codes, reduced
from learning.history.shutdowns import shutdown_rows
from learning.maintenance import Event, Log
from plant.arrays import Bools, Floats, Ints
from plant.belief import Period
from plant.errors import InputError
from plant.formats.times import DAY, YEAR, format_time
from plant.model import FAILURE, KEEP, OVERHAUL, REGULAR, REPLACE

MOST_PERIODS = 20_000_000
_TELLING_LOG = 10
_NEARBY = 3
"""An event this many periods outside a machine's readings still belongs to them."""
_THOROUGHNESS = {KEEP: 0, REGULAR: 2, OVERHAUL: 3, REPLACE: 4}

Origin = Literal["new", "unknown", "failed"]
Ending = Literal["failure", "replace", "open"]


@dataclass(frozen=True, eq=False)
class Life:
    """T periods of one machine. If it ends in failure, that came in its last period.

    readings  (R, sensors) in time order, NaN where missing
    when      (R,) the period of each row, counted from 0
    stopped   (T,)
    done      the action of each period in which it was not keep
    seen      the state that a crew saw at the end of some periods
    origin    "failed" if the life starts with the mending of a failure, short of replacement
    """

    machine: str
    readings: Floats
    when: Ints
    stopped: Bools
    done: Mapping[int, str]
    seen: Mapping[int, str]
    origin: Origin
    ending: Ending

    def __len__(self) -> int:
        return len(self.stopped)

    @property
    def failed(self) -> bool:
        return self.ending == "failure"

    def periods(self, sensors: Mapping[str, int]) -> Iterator[Period]:
        """Each period as the agent would have had it, for some sensors by name and column."""
        bounds = np.searchsorted(self.when, np.arange(len(self) + 1)).tolist()
        columns = {name: self.readings[:, column].tolist() for name, column in sensors.items()}
        for index, stopped in enumerate(self.stopped.tolist()):
            rows = slice(bounds[index], bounds[index + 1])
            readings = {name: [x for x in xs[rows] if x == x] for name, xs in columns.items()}
            failed = self.failed and index == len(self) - 1
            yield Period(readings, self.done.get(index, KEEP), None, stopped, failed)


@dataclass(frozen=True, eq=False)
class Lives:
    """`period` is in microseconds. Unless `timed`, it counts steps of unknown length as seconds.

    `costs` is the mean cost of each kind of event whose cost was logged. If they are `reduced`,
    lives have one row a period, which holds the aggregates of its readings.
    """

    source: str
    sensors: tuple[str, ...]
    units: tuple[str, ...]
    period: int
    timed: bool
    lives: tuple[Life, ...]
    costs: Mapping[str, float]
    notes: tuple[str, ...]
    reduced: bool = False

    @property
    def machines(self) -> list[str]:
        return list(dict.fromkeys(life.machine for life in self.lives))


@dataclass(frozen=True)
class Cutting:
    """What a history does not say about itself.

    period      in microseconds; default: the usual time between readings
    steps       the period in steps of a time that is a counter, instead
    starts      whether machines were new at their first row; default: only if `ends` is failure
    ends        whether each machine's last row is its failure
    gaps        what a machine did in a period without rows
    lead        the lead time in microseconds, which the default period suits
    aggregate   how a large history's readings are reduced to one a period
    aggregates  the same for sensors that have their own way, by their name in lower case
    """

    period: int | None = None
    steps: float | None = None
    starts: Literal["new", "unknown"] | None = None
    ends: Literal["failure", "running"] = "running"
    gaps: Literal["running", "stopped"] = "running"
    lead: int | None = None
    aggregate: str = "mean"
    aggregates: Mapping[str, str] = field(default_factory=dict)


def cut(
    history: History,
    log: Log | None = None,
    cutting: Cutting | None = None,
    progress: Callable[[str], None] | None = None,
) -> Lives:
    """Cut each machine's history into lives. What had to be assumed or dropped is in the notes."""
    log, cutting = log or Log(), cutting or Cutting()
    notes = [*history.notes, *log.notes]
    renewals = sum(event.action in (REPLACE, FAILURE) for event in log.events)
    renewals += sum(extent.failures for extent in history.extents)
    period = _given_period(history, cutting) or default_period(
        history, renewals, cutting.lead, notes
    )
    spans = [extent.span // period for extent in history.extents]
    rows = sum(extent.rows for extent in history.extents)
    if sum(spans) > min(MOST_PERIODS, max(200 * rows, 10_000)):
        raise InputError(
            f"{history.source}: {rows:,} rows span {sum(spans):,} periods; give a longer --period, "
            f"or look for a wrong time in {history.extents[np.argmax(spans)].machine}"
        )
    events: dict[str, list[Event]] = {}
    for event in log.events:
        events.setdefault(event.machine, []).append(event)
    tally = Counter[str]()
    lives: list[Life] = []
    # The stacked lives of a lone machine count as machines, so that some can be held out.
    lone = len({e.stacked.machine if e.stacked else e.machine for e in history.extents}) == 1
    ends: list[int] = []
    for number, series in enumerate(history.machines, 1):
        ends += series.times[[0, -1]].tolist()
        if history.large and progress:
            progress(f"Reducing machine {number:,} of {len(spans):,} to periods")
        name = series.machine if lone or not series.stacked else series.stacked.machine
        lives += _lives(history, series, name, events.get(name, []), period, cutting, tally)
    if history.large:
        notes.append(f"{rows:,} rows were reduced to one reading of each sensor a period")
    notes += [what.format(f"{count:,}") for what, count in tally.items() if count]
    if history.scale == "date" and len(log.events) >= _TELLING_LOG:
        notes += _unlogged(log, min(ends), max(ends), cutting)
    days_only = log.events and not any(event.time % DAY for event in log.events)
    if days_only and history.scale == "date" and period < DAY:
        notes.append(
            "the log has no times of day, so its events count from midnight; try --period 1d"
        )
    paid = [(event.action, event.cost) for event in log.events if event.cost is not None]
    costs = {kind: float(np.mean([c for k, c in paid if k == kind])) for kind in dict(paid)}
    timed = history.scale != "count"
    return Lives(
        history.source,
        history.sensors,
        history.units,
        period,
        timed,
        tuple(lives),
        costs,
        tuple(notes),
        history.large,
    )


def _unlogged(log: Log, start: int, end: int, cutting: Cutting) -> list[str]:
    """A long stretch of readings at either end in which nothing at all was logged."""
    first, last = min(e.time for e in log.events), max(e.time for e in log.events)
    begun_new = cutting.starts == "new" or cutting.ends == "failure"
    stretches = {"before": (first, (first - start) * (not begun_new)), "after": (last, end - last)}
    return [
        f"{length / (end - start):.0%} of the readings' time lies {side} {format_time(at)[:10]}, "
        "and has no logged event; if the log does not cover it, lives will seem too long"
        for side, (at, length) in stretches.items()
        if length > 0.4 * (end - start) > 0
    ]


def _given_period(history: History, cutting: Cutting) -> int | None:
    if cutting.steps is not None:
        if history.tick is None:
            raise InputError("--period: the times are dates, so give a unit, as in 10min or 1d")
        if not 1000 <= cutting.steps * history.tick <= 100 * YEAR:
            raise InputError(f"--period: is {cutting.steps:g}; give a number of steps, such as 6")
        return round(cutting.steps * history.tick)
    if cutting.period is not None and history.scale == "count":
        raise InputError(
            f"--period: the times of {history.source} count steps of unknown length; say how long "
            "one is with --time-unit (such as 10s), or give --period as a number of steps"
        )
    return cutting.period


def _lives(
    history: History,
    series: Series,
    name: str,
    events: Sequence[Event],
    period: int,
    cutting: Cutting,
    tally: Counter[str],
) -> Iterator[Life]:
    zero = 0 if history.scale == "date" else int(series.times[0])
    when = (series.times - zero) // period
    first, when = int(when[0]), when - when[0]
    placed = [((event.time - zero) // period - first, event) for event in events]
    near = [(at, event) for at, event in placed if -_NEARBY <= at <= when[-1] + _NEARBY]
    tally["dropped {} logged event(s) from before or after the readings"] += len(placed) - len(near)
    size = max([int(when[-1]), *(at for at, event in near if event.action == FAILURE)]) + 1
    failures = {at for at, event in near if event.action == FAILURE and at >= 0}
    stated = {(time - zero) // period - first for time in series.failures}
    failures |= {at for at in stated if all(abs(at - logged) > _NEARBY for logged in failures)}
    down = _down(series)
    ended = down[-1] or any(at >= when[-1] - _NEARBY for at in failures)
    if cutting.ends == "failure" and not ended:
        failures.add(size - 1)
    work = sorted(near, key=lambda pair: _THOROUGHNESS.get(pair[1].action, 1))
    done = {at: event.action for at, event in work if event.action not in (KEEP, FAILURE)}
    seen = {at: event.state for at, event in work if event.state}
    idle = _idle(series, history.sensors, when, {*done, *failures}, tally) | down
    tally["{} row(s) are of a machine that had failed, and are no evidence"] += int(down.sum())
    stopped = _stoppages(idle, when, size, cutting, tally, {*done, *failures})
    readings, heard = np.where(idle[:, None], np.nan, series.values), when[~idle]
    # A machine that stays failed was renewed when it is first sound again.
    revivals = when[1:][down[:-1] & ~down[1:]].tolist() + [size] * bool(down[-1])
    if history.large:
        tally["dropped {} reading(s) that are codes for a fault"] += drop_fault_codes(readings)
        ways = [cutting.aggregates.get(s.casefold(), cutting.aggregate) for s in history.sensors]
        when, readings = reduced(when, readings, ways)
    renewed = any(at < 0 and action == REPLACE for at, action in done.items())
    starts = cutting.starts or ("new" if cutting.ends == "failure" else "unknown")
    life_number, count = series.stacked[1:] if series.stacked else (1, 1)
    origin: Origin = "new" if renewed or life_number > 1 else starts
    for start, end, begun, ending in _spans(size, failures, done, origin, heard, tally):
        if begun == "new" and start - 1 in failures:
            start = _revived(start, end, revivals, heard)
        rows = slice(*np.searchsorted(when, [start + (begun == "failed"), end]))
        last = end - (ending == "failure")  # what was done then came after the failure
        life = Life(
            machine=name,
            readings=readings[rows],
            when=when[rows] - start,
            stopped=stopped[start:end] & (np.arange(start, end) < last),
            done={at - start: action for at, action in done.items() if start <= at < last},
            seen={at - start: state for at, state in seen.items() if start <= at < last},
            origin=begun,
            ending="replace" if ending == "open" and life_number < count else ending,
        )
        if len(life) > 1 and len(life.when):
            yield life
        elif len(life) and life.failed:
            tally["dropped {} failure(s) with no readings before them"] += 1


def _down(series: Series) -> Bools:
    """The rows after the first of each failure that the history states."""
    if series.failed is None:
        return np.zeros(len(series.times), dtype=np.bool_)
    return np.asarray(series.failed & np.concatenate([[False], series.failed[:-1]]))


def _revived(start: int, end: int, revivals: Sequence[int], heard: Ints) -> int:
    """The first period of a life whose machine may have stood failed from `start` on."""
    later = min((at for at in revivals if at >= start), default=start)
    ran = np.searchsorted(heard, later) > np.searchsorted(heard, start)
    return start if ran else min(later, end)


def _spans(
    size: int,
    failures: set[int],
    done: Mapping[int, str],
    origin: Origin,
    heard: Ints,
    tally: Counter[str],
) -> Iterator[tuple[int, int, Origin, Ending]]:
    """Each life's first period and the one after its last, with how it began and ended."""
    start = 0
    marks = sorted(failures | {at for at, action in done.items() if action == REPLACE})
    for at in (at for at in marks if at <= size):
        if at < start:
            continue
        if at not in failures:
            yield start, at, origin, "replace"
            start, origin = at + 1, "new"
            continue
        yield start, at + 1, origin, "failure"
        # The next work mends the failure, unless the machine plainly ran for long before it.
        mending = min((later for later in done if later >= at), default=size)
        between = len(np.unique(heard[slice(*np.searchsorted(heard, [at + 1, mending]))]))
        if mending < size and between <= max(_NEARBY, (at - start) // 10):
            start, origin = (
                (mending + 1, "new") if done[mending] == REPLACE else (mending, "failed")
            )
            failures = failures - set(range(at, mending + 1))
            start = max(start, at + (origin == "new"))
        else:
            tally["{} failure(s) have no repair logged, and count as replacements"] += between > 0
            start, origin = at + 1, "new"
    if start < size:
        yield start, size, origin, "open"


def _idle(
    series: Series, sensors: Sequence[str], when: Ints, logged: set[int], tally: Counter[str]
) -> Bools:
    """The (R,) rows when a machine stood still."""
    told = ~np.isnan(series.running)
    if told.any():  # a flag holds until the next
        latest = np.searchsorted(series.times[told], series.times, side="right") - 1
        idle: Bools = (series.running[told][latest] == 0) & (latest >= 0)
        note = "{} row(s) are of a stopped machine, and are no evidence"
    else:
        firsts = np.searchsorted(when, [0, *(at + 1 for at in logged)])
        young = np.bincount(firsts, minlength=len(when) + 1)[:-1] > 0
        idle = shutdown_rows(series.values, sensors, young)
        note = "{} row(s) read near zero and count as shutdowns; --running says for sure, and "
        note += "the agent needs such a signal"
    tally[note] += int(idle.sum())
    return idle


def _stoppages(
    idle: Bools, when: Ints, size: int, cutting: Cutting, tally: Counter[str], logged: set[int]
) -> Bools:
    """The (T,) periods in which a machine did not run at all."""
    has_rows = np.bincount(when, minlength=size) > 0
    stopped: Bools = has_rows & (np.bincount(when[~idle], minlength=size) == 0)
    before = np.searchsorted(when, np.arange(size), side="right") - 1
    gaps = ~has_rows & ~idle[before] & ~np.isin(np.arange(size), list(logged))
    tally[f"{{}} period(s) have no rows, and count as {cutting.gaps}; see --gaps"] += int(
        gaps.sum()
    )
    stopped |= ~has_rows & (idle[before] | (cutting.gaps == "stopped"))
    return stopped
