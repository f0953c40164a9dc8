"""Which sensors moved a learnt health index, as a decision's field and as a sentence."""

from collections.abc import Mapping, Sequence
from typing import Any

from plant.health import AGE, PEAK, Driver
from plant.model import Model
from plant.monitors import Measurement, Memory

Json = dict[str, Any]

RAISED = 0.1
"""An index below this has not moved enough to ask why."""
_MOST_NAMED = 3
_LEAST_SHARE = 0.15
"""Of what the strongest one adds."""


def drivers_of(
    model: Model, measured: Sequence[Mapping[str, Measurement]], memory: Sequence[Memory]
) -> list[list[Driver]]:
    """For each machine, the few things that do most to hold up its index, if that is raised."""
    found: list[list[Driver]] = [[] for _ in memory]
    for monitor in model.instruments.monitors:
        if monitor.health is None:
            continue
        name = monitor.name
        spoke = ((n, each[name]) for n, each in enumerate(measured) if name in each)
        if rows := [n for n, said in spoke if said.value >= RAISED and name in memory[n]]:
            ranked = monitor.health.drivers([memory[n][name] for n in rows])
            for n, drivers in zip(rows, ranked, strict=True):
                strong = (each for each in drivers if each.rise >= _LEAST_SHARE * drivers[0].rise)
                found[n] += list(strong)[:_MOST_NAMED]
    return found


def driver_fields(model: Model, drivers: Sequence[Driver], readings: Json) -> list[Json]:
    """A sensor that was silent in this period has no `value`."""
    units = {sensor.name: sensor.unit for sensor in model.instruments.sensors}
    return [
        {"cause": name.lstrip("/"), "rise": rise}
        if name in (AGE, PEAK)
        else {
            "cause": "earlier_readings" if earlier else "reading",
            "rise": rise,
            "sensor": name,
            "value": readings.get(name, {}).get("value"),
            "usual": usual,
            "unit": units[name],
        }
        for name, rise, usual, earlier in drivers
    ]


def driver_sentence(fields: Sequence[Json]) -> str:
    """Such as " Its wear shows in vibration at 6.5 mm/s (usually 2.21)."."""
    if fields[0]["cause"] == "peak":
        return " Its readings have eased, but an earlier peak still counts."
    parts = [_sensor(each) for each in fields if "sensor" in each]
    if not parts:
        return " Only its age speaks of wear."
    parts += ["its age" for each in fields if each["cause"] == "age"]
    listed = f"{', '.join(parts[:-1])} and {parts[-1]}" if len(parts) > 1 else parts[0]
    return f" Its wear shows in {listed}."


def _sensor(field: Json) -> str:
    if (value := field["value"]) is None or field["cause"] == "earlier_readings":
        return f"earlier readings of {field['sensor']}"
    usual, digits = field["usual"], 3
    while digits < 9 and abs(value - usual) < 10 ** (1 - digits) * 5 * abs(usual):
        digits += 1
    now, before = (f"{float(f'{each:.{digits}g}'):.12g}" for each in (value, usual))
    return f"{field['sensor']} at {now} {field['unit']}".rstrip() + f" (usually {before})"
