"""Values that no sound sensor gives, and that would otherwise pass for health."""

import math
from collections.abc import Sequence

from agent.events import UnusableError
from plant.formats import units
from plant.monitors import Sensor

_ABSOLUTE_ZERO, _LOST_PROBE, _CRYOGENIC = -273.15, -127.0, -50.0
"""In degC. A one-wire probe that does not answer is reported as -127."""
_NOISE, _WIDEST_SWING = 0.2, 100.0
"""How far below zero an overall vibration and a signed sample may lie, in troubling levels."""
_BELOW_VACUUM = -0.1
"""In bar absolute, with room for a transmitter's drift."""


def check_valid(value: float, valid: Sequence[float] | None, ignored: Sequence[float]) -> None:
    if valid is not None and not valid[0] <= value <= valid[1]:
        raise UnusableError("out_of_range", f"{value:g} is outside {valid[0]:g} to {valid[1]:g}")
    if value in ignored:
        raise UnusableError("out_of_range", f"{value:g} is listed as one to ignore")


def why_impossible(value: float, sensor: Sensor, is_signed: bool) -> str | None:
    """Of a value in the sensor's unit. `is_signed` says that it is a sample of a swing."""
    if (celsius := units.in_celsius(value, sensor.unit)) is not None:
        return _why_too_cold(value, celsius, sensor)
    if value >= 0:
        return None
    if units.has_reference(sensor.unit):
        is_below = units.convert(value, sensor.unit, "bara") < _BELOW_VACUUM
        return "is below a vacuum" if is_below else None
    if sensor.is_load or sensor.aggregate == "rms" or not 0 < sensor.troubling < math.inf:
        return None
    is_signed = is_signed or (sensor.seen is not None and sensor.seen[0] < 0)
    room = _WIDEST_SWING if is_signed or sensor.aggregate == "max" else _NOISE
    if value < -room * sensor.troubling and units.motion(units.plain(sensor.unit)) in (1, 2):
        return "is negative, as no overall vibration is"
    return None


def _why_too_cold(value: float, celsius: float, sensor: Sensor) -> str | None:
    troubling = units.in_celsius(sensor.troubling, sensor.unit) or 0.0
    in_kelvin = units.in_celsius(0, sensor.unit) == _ABSOLUTE_ZERO
    if in_kelvin and not _LOST_PROBE < troubling < math.inf:
        # Kelvins with low thresholds, or none, may be a difference.
        return "is below absolute zero" if value <= _ABSOLUTE_ZERO else None
    if celsius <= _ABSOLUTE_ZERO + 1e-9:
        return "is not above absolute zero"
    coldest = units.in_celsius(sensor.seen[0], sensor.unit) or 0.0 if sensor.seen else 0.0
    if abs(celsius - _LOST_PROBE) < 1e-3 and min(troubling, coldest) > _CRYOGENIC:
        return "is what a one-wire probe gives when it is lost"
    return None


def is_out_of_scale(number: float, value: float, sensor: Sensor) -> bool:
    """Whether a float is millions of times too small or large. `value` is in the sensor's unit."""
    if units.in_celsius(value, sensor.unit) is not None:
        return number != 0 and (abs(number) < 1e-5 or abs(value) > 1e6)
    usual = abs(sensor.troubling)
    return 0 < usual < math.inf and value != 0 and not 1e-6 < abs(value) / usual < 1e6
