"""One source of the config, compiled: from an item of a payload to its readings."""

from collections.abc import Mapping, Sequence
from typing import Any

from jmespath.exceptions import JMESPathError

from agent.config import Config
from agent.devices import timestamps, values
from agent.devices.patterns import Lookup, lookup, tag_regex, topic_regex
from agent.devices.payloads import NULL
from agent.devices.schema import Channel, Source
from agent.devices.vocabulary import Vocabulary, VocabularyOf
from agent.events import RUNNING, Event, Message, Reading, SetAside, UnusableError
from plant.errors import shorten
from plant.formats import units
from plant.formats.times import SECOND
from plant.monitors import Sensor


def find(path: Lookup, item: Any) -> Any:
    try:
        return path(item)
    except (JMESPathError, TypeError, ValueError, OverflowError) as error:
        raise UnusableError(
            "no_value", f"a path does not fit: {shorten(str(error), 150)}"
        ) from None


class _Tap:
    """A channel with its paths compiled."""

    def __init__(self, channel: Channel, source: Source, default_path: str) -> None:
        self.channel = channel
        self.path = channel.value or default_path
        self.value = lookup(self.path)
        self.quality = lookup(channel.quality or source.quality)
        self.usual_unit = channel.unit or source.unit or ""
        self.unit = lookup(channel.unit_from or (None if channel.unit else source.unit_from))
        self.hold = channel.hold or source.hold
        self.step = lookup(channel.step_from)
        self.is_register = channel.hex or channel.type is not None
        self.is_scaled = (channel.scale, channel.offset) != (1, 0)


class SourceMapping:
    """`strict` sets aside a monitor that the model lacks; otherwise it is just not ours to read."""

    def __init__(
        self, source: Source, config: Config, strict: bool = False, tell_absent: bool = False
    ) -> None:
        self._tell_absent = tell_absent
        self.source = source
        self.topic = topic_regex(source.topic)
        self.each = lookup(source.each) if source.each else None
        self._strict = strict
        self._limits = config.limits
        self._zone = source.timezone or config.agent.timezone
        self._valid = {name.casefold(): valid for name, valid in config.monitors.items()}
        self._holds = {name: valid.hold for name, valid in self._valid.items()}
        self._tag = tag_regex(source.tag) if source.tag else None
        self._tag_from = lookup(source.tag_from)
        self._machine = lookup(source.machine_from)
        self._within = lookup(source.within) if source.within else None
        self._time = lookup(source.time)
        self._names_monitor = "{monitor}" in f"{source.topic} {source.tag}"
        self._taps = {
            monitor: _Tap(channel, source, source.value if self._names_monitor else monitor)
            for monitor, channel in source.monitors.items()
        }
        self._by_name: dict[str, list[tuple[str, _Tap]]] = {}
        for monitor, tap in self._taps.items():
            name = (tap.channel.name or monitor).casefold()
            self._by_name.setdefault(name, []).append((monitor, tap))
        self._any = _Tap(Channel(), source, source.value)

    def read(
        self, item: Any, names: Mapping[str, str], message: Message, vocabulary_of: VocabularyOf
    ) -> list[Event] | None:
        """The events of one item, or None if it is for a machine or monitor that is not ours."""
        if self._tag is not None:
            tag = self._tag.fullmatch(_text(find(self._tag_from, item), self.source.tag_from))
            if tag is None:
                return None
            names = {**names, **tag.groupdict()}
        machine = self._machine_of(item, names)
        vocabulary = vocabulary_of(machine)
        if vocabulary is None or not (taps := self._taps_for(names, vocabulary)):
            return None
        events: list[Event] = []
        for monitor, tap in taps:
            try:
                self._read_tap(item, machine, vocabulary.sensor(monitor), tap, message, events)
            except UnusableError as error:
                events.append(SetAside(error.reason, f"{monitor}: {error.detail}", machine))
        return events

    @property
    def paths(self) -> str:
        """Where values are looked for, to tell the user when none is found."""
        paths = dict.fromkeys(tap.path for tap in self._taps.values() or [self._any])
        return " or ".join(paths) + (f" in {self.source.within}" if self.source.within else "")

    def _machine_of(self, item: Any, names: Mapping[str, str]) -> str:
        machine = self.source.machine
        if machine is None and self.source.machine_from is not None:
            machine = _text(find(self._machine, item), self.source.machine_from)
        elif machine is None:
            machine = names["machine"]
        return self.source.names.get(machine, machine)

    def _taps_for(self, names: Mapping[str, str], vocabulary: Vocabulary) -> list[tuple[str, _Tap]]:
        if not self._names_monitor:
            taps = list(self._taps.items())
        elif self._taps:
            taps = self._by_name.get(names["monitor"].casefold(), [])
        else:
            taps = [(names["monitor"], self._any)]
        return taps if self._strict else [tap for tap in taps if vocabulary.knows(tap[0])]

    def _read_tap(
        self,
        item: Any,
        machine: str,
        sensor: Sensor,
        tap: _Tap,
        message: Message,
        events: list[Event],
    ) -> None:
        if not values.is_good(quality := find(tap.quality, item)):
            raise UnusableError("bad_quality", f"the quality is {shorten(quality)}")
        if type(item) is dict:
            raw = find(tap.value, item if self._within is None else find(self._within, item))
            if raw is None and self._tell_absent:
                raise UnusableError("absent", f"nothing at {tap.path}")
            if raw is None:
                return
        elif self._names_monitor or len(self._taps) == 1:
            raw = item  # a bare value
        else:
            raise UnusableError("not_a_reading", f"{shorten(item)} is not a JSON object")
        samples = raw if type(raw) is list else [raw]
        if len(samples) > self._limits.readings_per_message:
            raise UnusableError("too_large", "more samples than limits.readings_per_message")
        times = self._times(item, tap, len(samples), message)
        stated = find(tap.unit, item)
        unit = tap.usual_unit if stated is None or stated in (NULL, "") else str(stated)
        historical = type(item) is dict and item.get("historical") is True
        hold = tap.hold or self._holds.get(sensor.name.casefold())
        for sample, time in zip(samples, times, strict=True):
            reading = None
            try:
                value = self._value(sample, unit, sensor, tap)
                reading = Reading(machine, sensor.name, value, time, historical, hold)
                if time is not None:
                    timestamps.check_plausible(time, message, self._limits.clock_ahead)
                elif message.retained and sensor.name != RUNNING:
                    detail = "a retained value without a time may be of any age"
                    raise UnusableError("retained_unknown_age", detail)
                events.append(reading)
            except UnusableError as error:
                detail = f"{sensor.name}: {error.detail}"
                watched = reading if time is not None and sensor.name != RUNNING else None
                events.append(SetAside(error.reason, detail, machine, watched))

    def _times(self, item: Any, tap: _Tap, count: int, message: Message) -> list[int | None]:
        raw = find(self._time, item)
        if raw is None or raw is NULL:
            return [None] * count
        start = timestamps.device_time(raw, message.received, self.source.time_unit, self._zone)
        if count == 1:
            return [start]
        seconds = find(tap.step, item)
        step = tap.channel.step if seconds is None else round(values.number(seconds)[0] * SECOND)
        # With no step, a microsecond keeps samples in order, and equal ones from being duplicates.
        return [start + index * (step or 1) for index in range(count)]

    def _value(self, raw: Any, unit: str, sensor: Sensor, tap: _Tap) -> float:
        name, channel = sensor.name, tap.channel
        if name == RUNNING and (running := values.switch(raw)) is not None:
            return float(running)
        value, own_unit = (
            (values.register(raw, channel), None) if tap.is_register else values.number(raw)
        )
        if tap.is_scaled:
            value = units.tidy(value * channel.scale + channel.offset)
        if name == RUNNING:
            return float(value > channel.above)
        try:
            value = values.finite(units.convert(value, own_unit or unit, sensor.unit))
        except units.UnitError as error:
            raise UnusableError("bad_unit", str(error)) from None
        if sensor.positive and value <= 0:
            raise UnusableError("out_of_range", f"{value:g} comes from no running machine")
        _check_valid(value, sensor.valid, ())
        _check_valid(value, channel.range, channel.ignore)
        if self._valid and (valid := self._valid.get(name.casefold())):
            _check_valid(value, valid.range, valid.ignore)
        return value


def _check_valid(value: float, valid: Sequence[float] | None, ignored: Sequence[float]) -> None:
    if valid is not None and not valid[0] <= value <= valid[1]:
        raise UnusableError("out_of_range", f"{value:g} is outside {valid[0]:g} to {valid[1]:g}")
    if value in ignored:
        raise UnusableError("out_of_range", f"{value:g} is listed as one to ignore")


def _text(value: Any, path: str | None) -> str:
    if type(value) is not str and type(value) is not int:
        raise UnusableError("missing_field", f"no name at {path}")
    return str(value)
