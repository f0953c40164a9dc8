"""Telling a waveform from overall values, where the config does not say which a list is."""

from agent.devices import waveforms
from agent.devices.schema import BURST
from agent.devices.values import converted
from agent.events import UnusableError
from plant.arrays import Floats
from plant.formats import units
from plant.formats.times import SECOND
from plant.monitors import Sensor

_GRAVITY = 1.2
"""In g: the most that an accelerometer shows at rest, with its bias."""
_RAW_STEP = 5e-4
"""Seconds between samples, at or below which no accelerometer sends overall values."""


def evident_feature(wave: Floats, step: float | None, unit: str, sensor: Sensor) -> str | None:
    """The feature of a list that can only be a waveform, though the config does not say so."""
    is_fast, swings = step is not None and abs(step) * SECOND <= BURST, waveforms.swings(wave)
    if sensor.is_load or not (is_fast or swings):
        return None
    if not (is_fast and swings):
        if (order := units.motion(sensor.unit)) not in (1, 2):
            return None
        in_g = converted(float(wave.mean()), unit or sensor.unit, "g") if order == 2 else None
        if not swings and not _is_offset_wave(wave, abs(step or 0), in_g):
            return None
    return "peak" if sensor.aggregate == "max" else "rms"


def _is_offset_wave(wave: Floats, step: float, mean_in_g: float | None) -> bool:
    """Of fast samples that do not lie about zero. To take out their mean could hide a fault."""
    mean = wave.mean()
    if (wave < 0).mean() >= 0.1 and 1 / 3 <= (wave < mean).mean() <= 2 / 3:
        return True  # overall values are not negative, and fault codes would be lopsided
    if mean_in_g is not None and abs(mean_in_g) <= _GRAVITY:
        if step <= _RAW_STEP or waveforms.has_tone(wave):
            return True
    elif wave.std() < 0.1 * abs(mean) or not waveforms.has_tone(wave):
        return False
    detail = (
        f"samples about {mean:.3g} may be overall values or a waveform with an offset; "
        'say which with waveform = false or waveform = "rms"'
    )
    raise UnusableError("ambiguous_list", detail)
