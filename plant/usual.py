"""What is usual for a sensor of which little but its unit and its limits is known."""

from collections.abc import Mapping
from typing import Any

VIBRATION = ("mm/s", "in/s", "ips", "g", "m/s2", "m/s^2", "um", "mil")


def usual_figures(
    name: str, unit: str, alarm: float, trip: float, proportional: bool | None = None
) -> Mapping[str, Any]:
    """The fleet's figures for a sensor of which only the limits are known."""
    plain = unit.casefold().replace("°", "").replace("deg", "").strip()
    is_heat = plain in ("c", "f", "k", "celsius", "℃") or (not plain and "temp" in name.casefold())
    if is_heat and trip > alarm and not proportional:
        kelvin = 1.8 if plain == "f" else 1.0  # most of its wander is the seasons'
        sizes = {"spread": 10, "noise": 2, "wander": 18, "load_effect": 15, "load_spread": 15}
        scaled = {key: size * kelvin for key, size in sizes.items()}
        return scaled | {"normal": alarm - 25 * kelvin, "proportional": False}
    if proportional is None:
        proportional = alarm > 0 and (trip >= 1.3 * alarm or (plain in VIBRATION and trip > alarm))
    if proportional:
        sizes_in_logs = {"spread": 0.45, "noise": 0.06, "wander": 0.15}
        load = {"load_effect": 1.2, "load_spread": 0.5}
        return (
            sizes_in_logs
            | load
            | {"normal": alarm / 2.2 if trip > alarm else alarm * 2.2, "proportional": True}
        )
    gap = abs(trip - alarm)
    shares = {"spread": 1.0, "noise": 0.15, "wander": 0.5, "load_effect": 0.0, "load_spread": 3.0}
    scaled = {key: share * gap for key, share in shares.items()}
    return scaled | {"normal": alarm - 1.5 * (trip - alarm), "proportional": False}


def both_limits(
    name: str, unit: str, alarm: float | None, trip: float | None, falls: bool
) -> tuple[float, float]:
    """An alarm and a trip level, with a usual one in place of either that is not given."""
    if alarm is not None and trip is not None:
        return alarm, trip
    known = trip if alarm is None else alarm
    assert known is not None
    if falls:
        gap = -0.3 * abs(known) or -1.0
    else:
        probe = usual_figures(name, unit, 1, 2)
        gap = (0.37 if alarm is None else 0.6) * abs(known) or 1.0
        gap = gap if probe["proportional"] else probe["load_effect"]
    return (known - gap, known) if alarm is None else (known, known + gap)
