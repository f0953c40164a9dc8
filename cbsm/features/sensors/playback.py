"""Recorded history as the messages that its machines would have sent, at another speed."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from learning.history import History, Series
from learning.selection import chosen_machines, feeds_of
from plant.formats.times import format_duration
from plant.model import Model
from simulators.messages import Message, Reading, Running


@dataclass(frozen=True, eq=False)
class Replay:
    """Every machine starts from its own first row, and they all play at once.

    columns  for each of the model's sensors that is played, its column in the history
    span     the recorded time that makes one of the model's periods, in microseconds
    """

    machines: tuple[Series, ...]
    columns: Mapping[str, int]
    units: Mapping[str, str]
    span: int
    periods: int
    notes: tuple[str, ...]

    def messages(self, start: int, period: int) -> Iterator[list[Message]]:
        """Each period's messages in time order, with one recorded span squeezed into `period`."""
        for index in range(self.periods):
            begins = start + index * period
            sent = [m for s in self.machines for m in self._period(s, index, begins, period)]
            yield sorted(sent, key=lambda message: message.time)

    def _period(self, series: Series, index: int, begins: int, period: int) -> Iterator[Message]:
        opens = int(series.times[0]) + index * self.span
        for row in range(*np.searchsorted(series.times, [opens, opens + self.span])):
            time = begins + (int(series.times[row]) - opens) * period // self.span
            if not math.isnan(series.running[row]):
                yield Running(series.machine, time, bool(series.running[row]))
            for sensor, column in self.columns.items():
                if not math.isnan(value := float(series.values[row, column])):
                    yield Reading(series.machine, time, sensor, value, self.units[sensor])


def plan_replay(
    model: Model,
    history: History,
    columns: Mapping[str, str] | None = None,
    machines: Sequence[str] | int | None = None,
    periods: int | None = None,
) -> Replay:
    """`columns` names the column that feeds a sensor; by default, the one of the same name.

    `machines` picks some by name, or the first so many, and `periods` cuts the replay short.
    """
    sensors = {sensor.name: sensor for sensor in model.instruments.sensors}
    feeds = feeds_of(list(sensors), history, columns)
    played = chosen_machines(history, machines)
    notes = [*history.notes]
    notes += [f"no column feeds {name}, so it is silent" for name in sensors if name not in feeds]
    span = model.period
    if history.scale == "count":
        span, step = history.step, format_duration(model.period)
        notes.append(f"the time has no unit, so rows are taken to be {step} apart; see --time-unit")
    units = {name: history.units[column] or sensors[name].unit for name, column in feeds.items()}
    whole = max(map(_length, played)) // span + 1
    return Replay(played, feeds, units, span, min(periods or whole, whole), tuple(notes))


def _length(series: Series) -> int:
    return int(series.times[-1] - series.times[0])
