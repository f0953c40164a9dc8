"""A checked model file's monitors, compiled to sensors, monitors and likelihoods."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from plant.arrays import Floats, frozen
from plant.derived import Derivation, fleet_prior
from plant.errors import index_of
from plant.forest import Forest
from plant.formats.times import parse_duration, parse_period
from plant.health import HealthIndex
from plant.limits import extreme_limit, far_beyond, stated_limits
from plant.loads import LoadCurve
from plant.monitors import Factor, Instruments, Monitor, Sensor
from plant.ownlevel import Healthy
from plant.schema.model import ModelFile
from plant.schema.monitors import MonitorSection, SensorSection
from plant.schema.readings import ReadingSection
from plant.trends import Trends
from plant.usual import both_limits, usual_figures

_LEARN = 14
"""By default a machine's own level is learnt from so many windows."""


def instruments_of(file: ModelFile) -> Instruments:
    sections = {name: section for name, section in file.monitors.items() if section.thresholds}
    factors = _factors(file, sections)
    working = len(file.states) - (file.failure is not None)
    monitors: list[Monitor] = []
    sensors: list[Sensor] = []
    for name, section in file.monitors.items():
        if name not in sections:
            sensors.append(_sensor(name, section, 1))
            continue
        table = _own_table(factors, len(monitors))[:working]
        levels = table @ np.arange(table.shape[1])
        sign = -1 if levels[-1] < levels[0] else 1
        worked_out = _derivation(section, sign), sign, health_index(section)
        monitors.append(
            monitor := Monitor(name, section.unit, tuple(section.thresholds), *worked_out)
        )
        sensors += _sensors_of(monitor, section, table)
    for forest in (section.forest for section in sections.values() if section.forest):
        named = {sensor.name for sensor in sensors}
        loads = (_heard(name, load) for name, load in forest.loads.items() if name not in named)
        sensors += [replace(load, is_load=True) for load in loads]
    period = parse_period(file.period)
    window = max(round(parse_duration(file.window or "0") / period), 1)
    sensors = _with_own_levels(file, sensors, monitors, window * period)
    return Instruments(len(file.states), sensors, monitors, factors, window)


def _with_own_levels(
    file: ModelFile, sensors: list[Sensor], monitors: list[Monitor], window: int
) -> list[Sensor]:
    """The sensors with what each needs to learn a machine's own level, and then their loads."""
    known = {sensor.name.casefold(): sensor for sensor in sensors}
    for monitor in monitors:
        table = file.monitors[monitor.name]
        sections: Mapping[str, SensorSection] = table.inputs or {monitor.name: table}
        for name, section in sections.items():
            if section.load is None and section.learn is None:
                continue
            load = (
                section.load
                and known.setdefault(
                    section.load.casefold(), Sensor(section.load, "", "mean", is_load=True)
                ).name
            )
            sensor = known[name.casefold()]
            own = _healthy(sensor, section, monitor, load, window)
            known[name.casefold()] = replace(sensor, healthy=own)
    return list(known.values())


def _healthy(
    sensor: Sensor, section: SensorSection, monitor: Monitor, load: str | None, window: int
) -> Healthy:
    """A sensor without stated limits is judged by the extreme one that it has in their place."""
    sign = sensor.limits[0].sign if sensor.limits else monitor.sign
    alarm, trip = section.alarm, section.trip
    if alarm is None and trip is None:
        far = sensor.limits[0].level if sensor.limits else monitor.thresholds[::sign][-1]
        trip = far if monitor.derivation else monitor.thresholds[::sign][-1]
    alarm, trip = both_limits(sensor.name, sensor.unit, alarm, trip, sign < 0)
    proportional = section.proportional if min(alarm, trip, section.normal or 1) > 0 else False
    figures = dict(usual_figures(sensor.name, sensor.unit, alarm, trip, proportional))
    if (
        monitor.derivation is None
        and sign * (figures["normal"] - (best := monitor.thresholds[::sign][0])) >= 0
    ):
        # The normal machine must read the monitor's best level.
        wander = figures["wander"]
        figures["normal"] = (
            best * math.exp(-sign * wander)
            if figures["proportional"] and best > 0
            else best - sign * wander
        )
    figures |= section.model_dump(include=set(figures) - {"proportional"}, exclude_defaults=True)
    figures["proportional"] = figures["proportional"] and figures["normal"] > 0
    learn = _LEARN if section.learn is None else max(parse_duration(section.learn) // window, 1)
    return Healthy(**figures, load=load, learn=learn, sign=sign, ceilings=(alarm, section.trip))


def _factors(file: ModelFile, sections: dict[str, MonitorSection]) -> list[Factor]:
    factors = [
        Factor((index,), frozen(section.likelihood))
        for index, section in enumerate(sections.values())
        if section.likelihood is not None
    ]
    if file.joint is not None:
        members = tuple(index_of(name, list(sections), "monitor") for name in file.joint.monitors)
        levels = [len(section.thresholds) + 1 for section in sections.values()]
        shape = [len(file.states)] + [levels[index] for index in members]
        factors.append(Factor(members, frozen(file.joint.likelihood).reshape(shape)))
    return factors


def _own_table(factors: list[Factor], monitor: int) -> Floats:
    """(S, levels): one monitor's likelihood, whatever the others show."""
    factor = next(factor for factor in factors if monitor in factor.monitors)
    others = tuple(axis for axis, each in enumerate(factor.monitors, 1) if each != monitor)
    table: Floats = factor.table.sum(axis=others)
    return table


def _index_range(section: MonitorSection, sign: int) -> tuple[float, float]:
    """A derived monitor's best and worst threshold, as terms."""
    ends = section.thresholds[::sign]
    shown = math.log if section.compare == "ratio" else float
    return shown(ends[0]), shown(ends[-1])


def _derivation(section: MonitorSection, sign: int) -> Derivation | None:
    if section.inputs is None:
        return None
    inputs = section.inputs.values()
    scale = frozen([each.scale for each in inputs])
    spread = np.array([each.spread or math.inf for each in inputs])
    prior, farthest = fleet_prior(spread, np.array([each.noise for each in inputs]), scale)
    # Where the fleet's spread is not given, a baseline may not hide the monitor's worst level.
    worst = _index_range(section, sign)[1]
    unstated = worst if sign > 0 and worst > 0 else math.inf
    derivation = Derivation(
        inputs=tuple(section.inputs),
        normal=frozen([each.normal for each in inputs]),
        scale=scale,
        weight=frozen([each.weight for each in inputs]),
        ratio=section.compare == "ratio",
        largest=section.combine == "max",
        baseline=section.baseline,
        smoothing=section.smoothing,
        prior=prior,
        farthest=np.where(np.isinf(spread), unstated, farthest),
        proportional=np.array([bool(each.proportional) for each in inputs]),
    )
    # Nor is a reading past its alarm limit a healthy one.
    alarms = np.array([np.nan if each.alarm is None else each.alarm for each in inputs])
    with np.errstate(all="ignore"):
        at_alarm = derivation.term(alarms, derivation.normal)
    return replace(
        derivation, farthest=np.fmin(derivation.farthest, np.where(at_alarm > 0, at_alarm, np.nan))
    )


def health_index(section: MonitorSection) -> HealthIndex | None:
    own = _derivation(section, 1)
    if section.forest is None or section.inputs is None or own is None:
        return None
    forest, inputs = section.forest, section.inputs
    loads = tuple(
        LoadCurve(
            name,
            frozen(load.at),
            frozen([load.effects.get(sensor, [0.0] * len(load.at)) for sensor in inputs]),
        )
        for name, load in forest.loads.items()
    )
    knee = frozen([each.knee for each in inputs.values()])
    noise = frozen([each.noise or abs(each.scale) for each in inputs.values()])
    trees = Forest.of([(tree.splits, tree.values) for tree in forest.trees], forest.blends)
    trends = Trends(own, knee, noise, loads, forest.fast, forest.slow)
    return HealthIndex(trends, trees, forest.confirm, forest.failures)


def _sensors_of(monitor: Monitor, section: MonitorSection, table: Floats) -> Iterator[Sensor]:
    sign, thresholds, derivation = monitor.sign, monitor.thresholds, monitor.derivation
    if derivation is None or section.inputs is None:
        # The first level that the worst state gives more often than the best one does.
        level = max(int(np.argmax(table[-1] > table[0])), 1)
        known = (thresholds[level - 1], thresholds[::sign][-1], far_beyond(thresholds, sign))
        yield _sensor(monitor.name, section, sign, known)
        return
    best, worst = _index_range(section, sign)
    indices = ((best + worst) / 2, worst, worst + ((worst - best) / 2 or worst or sign))
    readings = np.column_stack([derivation.reading_at(index) for index in indices]).tolist()
    for (name, each), (troubling, last, far) in zip(section.inputs.items(), readings, strict=True):
        sensor = _sensor(name, each, sign if each.scale > 0 else -sign, (troubling, last, far))
        in_logs = derivation.ratio or bool(each.proportional)
        rises = each.scale * sign > 0 and each.aggregate not in ("rms", "max")
        yield replace(sensor, positive=in_logs and rises)


def _sensor(
    name: str, section: SensorSection, sign: int, known: tuple[float, float, float] | None = None
) -> Sensor:
    """`known` has the readings at which the model sees trouble, ends its levels, and is lost."""
    alarm, trip = section.alarm, section.trip
    wears_upward = sign > 0
    if alarm is not None and trip is not None:
        sign = 1 if trip > alarm else -1
    elif section.falls is not None:
        sign = -1 if section.falls else 1
    limits = stated_limits(alarm, trip, sign, section.dead_band, section.in_a_row)
    if known is not None and not limits and wears_upward == (sign > 0):
        limits = (extreme_limit(known[2], sign, known[1], section.in_a_row),)
    troubling = [limit.level for limit in limits if limit.sign > 0]
    troubling += known[:1] if known is not None and wears_upward else ()
    least = min(troubling, default=math.inf)
    return replace(_heard(name, section), limits=limits, troubling=least)


def _heard(name: str, section: ReadingSection) -> Sensor:
    valid = (section.valid[0], section.valid[1]) if section.valid else None
    seen = (section.codes_outside[0], section.codes_outside[1]) if section.codes_outside else None
    return Sensor(name, section.unit, section.aggregate, valid, seen=seen)
