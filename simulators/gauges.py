"""Continuous values for a monitor's levels, such as a real instrument would show."""

import math

import numpy as np

from plant.arrays import Floats, Ints
from plant.limits import TRIP
from plant.monitors import SILENT, Instruments, Monitor, Sensor

_CLEARANCE = 0.05
"""A period's value keeps this share of its level's band between itself and each threshold."""
_JITTER = 0.04
"""Single readings scatter by up to this share of the band."""


class Gauge:
    """`sensor` is the monitor's own, or None for a monitor that is derived from others."""

    def __init__(self, monitor: Monitor, sensor: Sensor | None) -> None:
        self.monitor = monitor
        self._rectified = sensor is not None and sensor.aggregate == "rms"
        self._low, self._high = sensor.valid if sensor and sensor.valid else (-np.inf, np.inf)
        if monitor.derivation is not None and monitor.derivation.ratio:
            self._low = 1e-6 * monitor.thresholds[0]
        if self._rectified:
            self._low = max(self._low, 0.0)
        first, last, count = monitor.thresholds[0], monitor.thresholds[-1], monitor.levels - 2
        # The open-ended levels are as wide as the others, and a positive quantity stays positive.
        width = (last - first) / count if count else 0.3 * abs(first) or 1.0
        bottom = max(first - width, 0.3 * first) if first > 0 else first - width
        top = last + width
        for limit in sensor.limits if sensor else ():  # the model's levels do not include a trip
            if limit.kind == TRIP:
                top = min(top, limit.level) if limit.sign > 0 and limit.level > last else top
                bottom = (
                    max(bottom, limit.level) if limit.sign < 0 and limit.level < first else bottom
                )
        self._edges = np.clip([bottom, *monitor.thresholds, top], self._low, self._high)
        self._widths = np.diff(self._edges)

    def values(self, levels: Ints, uniform: Floats, error: float) -> Floats:
        """A value in each level's band, plus the sensor's error. NaN if it is not believable."""
        place = _CLEARANCE + (1 - 2 * _CLEARANCE) * uniform
        values: Floats = self._edges[levels] + place * self._widths[levels] + error
        values = np.abs(values) if self._rectified else values
        return np.where((values >= self._low) & (values <= self._high), values, np.nan)

    def levels(self, values: Floats) -> Ints:
        """Monitor.level for many values."""
        levels = np.searchsorted(self.monitor.thresholds, values, side="right")
        return np.where(np.isnan(values), SILENT, levels)

    def readings(self, value: float, uniform: Floats) -> list[float]:
        """Rounded readings around a value. All share its level, and so does any aggregate."""
        level = self.monitor.level(value)
        width = float(self._widths[level]) or 1.0
        decimals = 2 - math.floor(math.log10(width))
        scattered = (value + _JITTER * width * (2 * uniform - 1)).tolist()
        return [
            reading
            if self.monitor.level(reading) == level and self._low <= reading <= self._high
            else value
            for reading in (round(each, decimals) for each in scattered)
        ]


def gauges_for(instruments: Instruments) -> list[Gauge]:
    sensors = {sensor.name: sensor for sensor in instruments.sensors}
    return [
        Gauge(monitor, None if monitor.derivation else sensors[monitor.name])
        for monitor in instruments.monitors
    ]
