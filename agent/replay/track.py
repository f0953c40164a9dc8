"""One machine's recorded readings and reports, handed out a period at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from agent.core.aggregates import Span
from agent.core.alerts import Watch
from agent.core.decisions import new_machine
from agent.core.flags import LEFT_OUT
from agent.core.fleet import Group
from agent.core.raw import Raw
from agent.core.responses import report_id
from agent.events import RUNNING, Report
from plant.arrays import Floats, Ints
from plant.formats.times import format_time


@dataclass(frozen=True, eq=False)
class Recording:
    """series    by sensor, RUNNING among them, its times and values in the model's unit
    holds     by sensor, how long its values hold
    rejected  the times of readings that were out of range
    """

    name: str
    group: Group
    series: Mapping[str, tuple[Ints, Floats]]
    holds: Mapping[str, int]
    reports: Sequence[Report]
    rejected: Ints


class _Series:
    """For period k, `bounds[k]` is its first reading, and `ranges[k]` has its lowest and highest
    value and its longest pause."""

    def __init__(self, times: Ints, values: Floats, edges: Ints) -> None:
        order = np.lexsort((values, times))
        times, values = times[order], values[order]
        new = np.concatenate([[True], (np.diff(times) != 0) | (np.diff(values) != 0)])
        self.times, self.values = times[new], values[new]
        bounds = np.searchsorted(self.times, edges)
        # One more entry, which changes no range, lets periods start after the last reading.
        starts, padded = bounds[:-1], np.append(self.values, self.values[-1])
        pauses = np.diff(self.times, prepend=self.times[0], append=self.times[-1])
        lows, highs = (f.reduceat(padded, starts).tolist() for f in (np.minimum, np.maximum))
        self.bounds: list[int] = bounds.tolist()
        self.ranges = list(
            zip(lows, highs, np.maximum.reduceat(pauses, starts).tolist(), strict=True)
        )


class Track:
    """`first` and `end` bound the machine's periods, and `standing` is what it carries along."""

    def __init__(self, recording: Recording) -> None:
        self.name, self.group, self.holds = recording.name, recording.group, recording.holds
        calendar, model = self.group.calendar, self.group.policy.model
        times = [
            int(t) for times, _ in recording.series.values() for t in (times.min(), times.max())
        ]
        times += [report.time or 0 for report in recording.reports]
        self.first = calendar.start_of(min(times))
        self.end, self._last = calendar.start_of(max(times)) + calendar.period, max(times)
        edges = np.arange(self.first, self.end + 1, calendar.period)
        self._series = {name: _Series(*each, edges) for name, each in recording.series.items()}
        self._rejected = np.diff(np.searchsorted(np.sort(recording.rejected), edges)).tolist()
        self._reports: dict[int, list[dict[str, Any]]] = {}
        for report in sorted(recording.reports, key=lambda report: report.time or 0):
            body = report._asdict() | {"time": format_time(report.time or 0)}
            body |= {"id": report_id(body), "user": None, "channel": "replay"}
            self._reports.setdefault(calendar.start_of(report.time or 0), []).append(body)
        self._sensors = {sensor.name: sensor for sensor in model.instruments.sensors}
        self.standing = new_machine(model)
        self.watch = Watch(self.name, calendar.period, min(times))

    def reports(self, span: Span) -> Sequence[dict[str, Any]]:
        return self._reports.get(span.start, ())

    def remarks(self, span: Span) -> dict[str, int]:
        count = self._rejected[self._index(span)]
        return {f"{LEFT_OUT}:out_of_range": count} if count else {}

    def hear(self, span: Span) -> dict[str, Raw]:
        """The period's readings, which the watch is shown as if each had come at its own time."""
        index, watch, raw, calm = self._index(span), self.watch, {}, True
        for name, series in self._series.items():
            first, end = series.bounds[index : index + 2]
            if first < end:
                raw[name] = Raw(series.times[first:end].tolist(), series.values[first:end].tolist())
                if name == RUNNING:
                    calm = calm and series.ranges[index][0] == 1 and not watch.stopped
                else:
                    calm = calm and watch.is_calm(self._sensors[name], *series.ranges[index])
        sensors = self.group.policy.model.instruments.sensors
        if calm:
            for name, (times, values, _) in raw.items():
                if name != RUNNING:
                    watch.read_calmly(name, times, values[-1], self._series[name].ranges[index][2])
        else:
            named = (
                (time, name != RUNNING, name, value)
                for name, (times, values, _) in raw.items()
                for time, value in zip(times, values, strict=True)
            )
            for time, is_sensor, name, value in sorted(named):
                watch.check(sensors, time - 1)
                if is_sensor:
                    watch.read(self._sensors[name], time, value, time, self.holds.get(name))
                else:
                    watch.signal(time, bool(value), time)
        watch.check(sensors, min(span.end - 1, self._last))
        return raw

    def review(self, passed: Mapping[str, Any], stuck: Mapping[str, float], end: int) -> None:
        """An agent decides once the grace is over, and has by then heard a sensor move again."""
        still = {}
        for name, value in stuck.items():
            series = self._series[name]
            first, last = np.searchsorted(series.times, [end, end + self.group.calendar.grace + 1])
            if (series.values[first:last] == value).all():
                still[name] = value
        self.watch.review(self.group.policy.model.instruments.sensors, passed, still, end)

    def _index(self, span: Span) -> int:
        return (span.start - self.first) // (span.end - span.start)
