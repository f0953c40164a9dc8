"""Simulated machines as an agent meets them: advice in, readings and reports out.

There are no sockets and no clock here. The machines are those of an offline run with the same
seed, so an agent that gets every message in time decides just as that run does.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from plant.arrays import Floats
from plant.belief import UNSEEN, Period, advance, carried
from plant.model import FAILURE, KEEP, Model
from plant.monitors import Memory
from simulators.draws import Draws, Purpose
from simulators.machines import Machines
from simulators.messages import Message, Reading, Report
from simulators.scenario import AS_MODELLED, Scenario


class LiveFleet:
    """Each sensor gives `readings` readings in a period."""

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        seed: int = 0,
        scenario: Scenario = AS_MODELLED,
        readings: int = 4,
    ) -> None:
        self.names = tuple(names)
        self._model, self._readings = model, readings
        self._draws = Draws(seed, 0, len(names))
        self._machines = Machines(scenario.true_model(model), scenario, self._draws, gauged=True)
        self._units = {sensor.name: sensor.unit for sensor in model.instruments.sensors}
        self._memory: list[Memory] = [{} for _ in names]
        self._down = [False] * len(names)

    @property
    def states(self) -> dict[str, str]:
        """Each machine's hidden state."""
        states = self._machines.states.tolist()
        return {name: self._model.states[s] for name, s in zip(self.names, states, strict=True)}

    def run_period(self, start: int, end: int, advice: Mapping[str, str]) -> list[Message]:
        """The messages of one period, in time order. A machine with no advice is kept running."""
        model = self._model
        jitter = self._jitter()
        advised = [model.action_index(advice.get(name, KEEP)) for name in self.names]
        record = self._machines.step(np.array(advised))
        times = [start + (end - start) * n // self._readings for n in range(self._readings)]
        messages: list[Message] = []
        periods = []
        for index, (name, done, seen) in enumerate(
            zip(self.names, record.done.tolist(), record.seen.tolist(), strict=True)
        ):
            failed = seen == model.failure
            fails = failed and done == model.keep and not self._down[index]
            self._down[index] = failed
            if fails:
                messages.append(Report(name, start, FAILURE, None))
            elif done != model.keep:
                state = None if seen == UNSEEN else model.states[seen]
                messages.append(Report(name, start, model.action_names[done], state))
            memory = carried(model, done, self._memory[index])
            readings = self._read(self._machines.values[index], jitter[..., index], memory)
            for sensor, values in readings.items():
                for time, value in zip(times, values, strict=True):
                    messages.append(Reading(name, time, sensor, value, self._units[sensor]))
            periods.append(Period(readings, model.action_names[done], failed=fails))
        if model.instruments.healthy or any(m.derivation for m in model.instruments.monitors):
            # A derived monitor's value depends on what the agent remembers, so remember the same.
            beliefs = np.tile(model.initial_belief, (len(periods), 1))
            self._memory = advance(model, beliefs, self._memory, periods).memory
        return sorted(messages, key=lambda message: message.time)

    def _jitter(self) -> Floats:
        """(monitors, readings, N) uniform numbers for the coming period."""
        shape = (len(self._machines.gauges), self._readings, len(self.names))
        period, count = self._machines.period, shape[0] * shape[1]
        rows = [self._draws.uniform(period, Purpose.JITTER, index) for index in range(count)]
        return np.reshape(rows, shape)

    def _read(self, values: Floats, jitter: Floats, memory: Memory) -> dict[str, list[float]]:
        """One machine's readings by sensor, which give its monitors these values' levels."""
        readings = {}
        for gauge, value, uniform in zip(
            self._machines.gauges, values.tolist(), jitter, strict=True
        ):
            if math.isnan(value):
                continue
            if (
                gauge.monitor.derivation is None
                and gauge.monitor.name not in self._model.instruments.healthy
            ):
                readings[gauge.monitor.name] = gauge.readings(value, uniform)
            else:
                inputs = self._model.instruments.readings_for({gauge.monitor.name: value}, memory)
                readings |= {sensor: [each] * self._readings for sensor, each in inputs.items()}
        return readings
