"""One monitor of a source, compiled: from its place in an item to its readings."""

import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from agent.config import Config
from agent.devices import timestamps, values, waveforms
from agent.devices.notes import Caution, Notes
from agent.devices.paths import Item, Path, Places, optional_path, picks_from_list
from agent.devices.payloads import NULL
from agent.devices.plausibility import check_valid, is_out_of_scale, why_impossible
from agent.devices.registers import Layout
from agent.devices.schema import OFF, Channel, Source
from agent.devices.undeclared import evident_feature
from agent.devices.values import converted
from agent.events import RUNNING, Event, Message, Origin, Reading, SetAside, UnusableError
from plant.arrays import Floats
from plant.errors import shorten
from plant.formats import units
from plant.formats.documents import LARGEST_NUMBER
from plant.formats.times import SECOND
from plant.monitors import Sensor

_LONGEST_ORIGIN = 200


class Tap:
    """A channel with its paths compiled. `takes_bare` lets an item that is no object be a value."""

    def __init__(
        self, channel: Channel, source: Source, config: Config, default_path: str, takes_bare: bool
    ) -> None:
        self.channel = channel
        self.path = Path(channel.value or default_path)
        self._source, self._limits = source, config.limits
        self._takes_bare = takes_bare and not picks_from_list(self.path.text)
        self._within, self._holder = optional_path(source.within), self.path.holder()
        self._time = optional_path(channel.time or source.time)
        self._zone = source.timezone or config.agent.timezone
        self._quality = optional_path(channel.quality or source.quality)
        good = channel.good or source.good
        self._good = {word.strip().casefold() for word in good} if good else None
        self._is_quality: Callable[[Any], bool] = (
            (lambda found: found is not NULL) if good else values.is_quality
        )
        self._needs = any(
            path and key not in source.optional
            for key, path in (("time", self._time), ("quality", self._quality))
        )
        self._usual_unit = channel.unit or source.unit or ""
        self._unit = optional_path(
            channel.unit_from or (None if channel.unit else source.unit_from)
        )
        origin = channel.origin or source.origin
        self._has_origin = origin != OFF
        self._origin = optional_path(origin if self._has_origin else None)
        way = (self.path.text, channel.name, origin, sorted(source.names.items()))
        self._way = f"{zlib.crc32(repr(way).encode()):x}"
        self._step, self._rate = optional_path(channel.step_from), optional_path(channel.rate_from)
        is_register = channel.hex or channel.base64 or channel.type is not None
        self._layout = Layout(channel) if is_register else None
        self._may_hold_many = is_register or channel.is_waveform
        self._is_placed = channel.value is None and (
            channel.is_waveform or channel.byte is not None or channel.word is not None
        )
        self._has_valid = channel.range is not None or bool(channel.ignore)
        self._is_scaled = (channel.scale, channel.offset) != (1, 0)
        self._valid = {name.casefold(): valid for name, valid in config.monitors.items()}

    def read(
        self, item: Item, machine: str, sensor: Sensor, message: Message, notes: Notes
    ) -> Iterator[Event]:
        places, inside = item.places, self._inside
        raw = self._locate(places)
        quality = self._quality and self._quality.nearest(item, self._is_quality, inside)
        qualities = quality if type(quality) is list else None
        # An optional quality with no value beside it is some other value's.
        if quality is not None and (raw is not None or "quality" not in self._source.optional):
            self._check_quality(None if qualities else quality)
        if raw is None:
            if notes is not None:
                notes.append(f"{sensor.name}: nothing at {self.path.text}")
            return
        stamp = self._time and self._time.nearest(item, lambda t: self._is_time(t, message), inside)
        stated = self._unit and self._unit.nearest(item, lambda u: self._is_unit(u, sensor), inside)
        unit = self._usual_unit if stated is None or stated in (NULL, "") else str(stated)
        is_expected = type(places[0]) is dict and "unit_from" not in self._source.optional
        if notes is not None and self._unit and stated is None and is_expected:
            taken = unit or sensor.unit or "the model's"
            notes.append(f"{sensor.name}: no unit at {self._unit.text}, so {taken} is assumed")
        lacks: tuple[str, ...] = ()
        if self._needs and (stamp is None or stamp is NULL or quality is None or quality is NULL):
            lacks = self._lacks(places[0], stamp, quality, sensor, notes)
        marks = places[0] if type(places[0]) is dict else {}
        if marks.get("unit_unknown") is True and not unit and sensor.unit:
            lacks += ("unit",)
            if notes is not None:
                notes.append(f"{sensor.name}: no birth gave its unit, so {sensor.unit} is assumed")
        samples, step, feature = [raw], None, None
        if type(raw) is list or self._may_hold_many:
            step = self._seconds_apart(item, sensor, notes)
            samples, feature = self._samples(raw, step, unit, sensor, notes)
            if notes is not None and len(samples) > 1 and not step and type(stamp) is not list:
                notes.append(
                    f"{sensor.name}: no step for its list, so all {len(samples)} entries count as "
                    "readings of one moment; if they are not, give a position, a type or a waveform"
                )
        if qualities is not None and (feature or len(qualities) != len(samples)):
            for each in qualities:
                self._check_quality(each)
            qualities = None
        if feature and type(stamp) is list and stamp:
            stamp = stamp[0]
        times = self._times(stamp, len(samples), step, message)
        origin = self._origin_of(item)
        how = (marks.get("from_arrival") is True, origin, lacks, feature)
        valid = self._valid.get(sensor.name.casefold()) if self._valid else None
        hold = self.channel.hold or self._source.hold or (valid.hold if valid else None)
        historical = marks.get("historical") is True
        for index, time in enumerate(times):
            reading = None
            try:
                if qualities is not None:
                    self._check_quality(qualities[index])
                value = samples[index] if feature else self._value(samples[index], unit, sensor)
                if sensor.name != RUNNING:
                    self._check_value(value, sensor)
                reading = Reading(machine, sensor.name, value, time, historical, hold, *how)
                if time is not None:
                    timestamps.check_plausible(time, message, self._limits.clock_ahead)
                elif message.retained and sensor.name != RUNNING:
                    detail = "a retained value without a time may be of any age"
                    raise UnusableError("retained_unknown_age", detail)
                yield reading
            except UnusableError as error:
                watched = reading if time is not None and sensor.name != RUNNING else None
                yield SetAside(error.reason, f"{sensor.name}: {error.detail}", machine, watched)

    def _locate(self, places: Places) -> Any:
        """The value."""
        item, root = places[0], places[-1]
        if type(item) is not dict and not self.path.is_rooted:
            raw = self.path.at(item, root) if type(item) is list else None
            if raw is not None or picks_from_list(self.path.text):
                return raw
            is_text = type(item) is str and (self.channel.hex or self.channel.base64)
            is_shared = type(item) is bytes or (self._is_placed and (type(item) is list or is_text))
            if not (self._takes_bare or is_shared or self.path.text == "@"):
                raise UnusableError("not_a_reading", f"{shorten(item)} is not a JSON object")
            return item
        return self.path.at(item if self._within is None else self._within.at(item, root), root)

    def _inside(self, places: Places) -> Places:
        """The objects in an item that hold the value, where its time, quality and unit may be."""
        item, root = places[0], places[-1]
        try:
            within = self._within and self._within.at(item, root)
            holder = self._holder and self._holder.at(within if self._within else item, root)
        except UnusableError:
            return None, None
        return holder, within

    def _is_time(self, found: Any, message: Message) -> bool:
        first = found[0] if type(found) is list and found else found
        time = timestamps.device_time(first, message.received, self._source.time_unit, self._zone)
        return abs(time - message.received) <= timestamps.OLDEST

    def _is_unit(self, found: Any, sensor: Sensor) -> bool:
        if type(found) is not str:
            return False
        if self.channel.waveform == "velocity_rms":
            return units.motion(found) is not None
        name = self.channel.waveform or OFF
        converted(1, units.plain(found, name), units.plain(sensor.unit, name))
        return True

    def _check_quality(self, quality: Any) -> None:
        if not values.is_good(quality, self._good):
            raise UnusableError("bad_quality", f"the quality is {shorten(quality, 150)}")

    def _lacks(
        self, item: Any, stamp: Any, quality: Any, sensor: Sensor, notes: Notes
    ) -> tuple[str, ...]:
        """The keys whose paths found nothing. A bare value has no room for a time or a quality."""
        if type(item) is not dict and type(item) is not list:
            return ()
        lacks: tuple[str, ...] = ()
        for key, path, found, outcome in (
            ("time", self._time, stamp, "its arrival counts"),
            ("quality", self._quality, quality, "the value is believed"),
        ):
            if path and (found is None or found is NULL) and key not in self._source.optional:
                lacks += (key,)
                if notes is not None:
                    notes.append(f"{sensor.name}: no {key} at {path.text}, so {outcome}")
        return lacks

    def _seconds_apart(self, item: Item, sensor: Sensor, notes: Notes) -> float | None:
        for path, wanted in ((self._rate, "Hz"), (self._step, "s")):
            if path and (found := path.nearest(item, _is_pace, self._inside)) is not None:
                number, unit = values.number(found)
                number = converted(number, unit or wanted, wanted)
                return (number if wanted == "s" else 1 / number) if number else None
            if path and notes is not None:
                notes.append(f"{sensor.name}: no sampling rate at {path.text}")
        channel = self.channel
        return 1 / channel.rate if channel.rate else channel.step / SECOND if channel.step else None

    def _samples(
        self, raw: Any, step: float | None, unit: str, sensor: Sensor, notes: Notes
    ) -> tuple[list[Any], str | None]:
        """The samples in a value; or a waveform's one number in the model's unit, and its name."""
        numbers = None if self._layout is None else self._layout.numbers(raw)
        entries = raw if type(raw) is list else [raw]
        count = len(entries) if numbers is None else len(numbers)
        if count > waveforms.MOST_SAMPLES:
            raise UnusableError("too_large", f"over {waveforms.MOST_SAMPLES:,} samples")
        name: str | None = self.channel.waveform
        if self.channel.is_waveform and count < waveforms.FEWEST_SAMPLES:
            detail = f"{shorten(raw)} is not a list of {waveforms.FEWEST_SAMPLES} samples or more"
            raise UnusableError("bad_waveform", detail)
        if name != OFF and count >= waveforms.FEWEST_SAMPLES and (name or sensor.name != RUNNING):
            wave = self._wave(entries, numbers, strict=name is not None)
            if wave is not None and (name := name or evident_feature(wave, step, unit, sensor)):
                return [self._reduce(name, wave, step, unit, sensor, notes)], name
        if count > self._limits.readings_per_message:
            raise UnusableError("too_large", "more samples than limits.readings_per_message")
        return (entries if numbers is None else list(numbers)), None

    def _wave(self, entries: list[Any], numbers: Floats | None, strict: bool) -> Floats | None:
        try:
            if numbers is None and self._layout is not None:
                numbers = self._layout.each_number(entries)
            elif numbers is None:
                plain = set(map(type, entries)) <= {int, float}
                numbers = np.array(entries if plain else [_unitless(e) for e in entries], float)
            if not (abs(numbers) <= LARGEST_NUMBER).all():
                raise UnusableError("not_finite", "the waveform holds a sample that is not finite")
        except UnusableError:
            if strict:
                raise
            return None
        return numbers * self.channel.scale + self.channel.offset

    def _reduce(
        self, name: str, wave: Floats, step: float | None, unit: str, sensor: Sensor, notes: Notes
    ) -> float:
        rate, band = 1 / abs(step) if step else None, self.channel.band
        rails = None
        if limits := self._layout and self._layout.limits:
            low, high = (end * self.channel.scale + self.channel.offset for end in limits)
            rails = (low, high)
        waveforms.check_alive(wave, rails)
        if name == "velocity_rms":
            if (order := units.motion(unit)) is None:
                detail = "velocity_rms needs the unit of the samples, such as g, mm/s or um"
                raise UnusableError("bad_unit", detail + f", not {shorten(unit)}" * bool(unit))
            value = waveforms.band_rms(wave, rate, band, order - 1)
            value, unit = 1000 * converted(value, unit, units.MOTION[order]), "mm/s"
        else:
            value = waveforms.feature(name, wave, rate, band)
        if name not in waveforms.RATIOS:  # a size about the mean has no zero point to convert
            unit, wanted = units.plain(unit, name), units.plain(sensor.unit, name)
            value = converted(value, unit, wanted) - converted(0, unit, wanted)
        if notes is not None:
            band = band or (waveforms.VELOCITY_BAND if name == "velocity_rms" else None)
            doubts = waveforms.cautions(wave, rails, rate, band)
            notes.extend(Caution(f"{sensor.name}: {doubt}") for doubt in doubts)
        return float(value > self.channel.above) if sensor.name == RUNNING else units.tidy(value)

    def _times(
        self, stamp: Any, count: int, step: float | None, message: Message
    ) -> list[int | None]:
        if stamp is None or stamp is NULL:
            return [None] * count
        clock = (message.received, self._source.time_unit, self._zone)
        if type(stamp) is list:
            if len(stamp) != count:
                raise UnusableError("bad_time", f"{len(stamp)} times stand beside {count} values")
            return [timestamps.device_time(each, *clock) for each in stamp]
        start = timestamps.device_time(stamp, *clock)
        if count == 1:
            return [start]
        # With no step, a microsecond keeps samples in order, and equal ones from being duplicates.
        apart = step * SECOND if step and abs(step * SECOND) >= 1 else 1
        return [start + round(index * apart) for index in range(count)]

    def _origin_of(self, item: Item) -> Origin | None:
        names = item.names
        if not self._has_origin or "named" in names:
            return None
        found = self._origin and self._origin.nearest(item, _is_origin, self._inside)
        if found is None and (found := names.get("origin")) is None:
            return None
        if type(found) is str:
            return Origin(found[:_LONGEST_ORIGIN], (), self._way)
        listed = found if type(found) is list else [found]
        ids = [str(each)[:_LONGEST_ORIGIN] for each in listed[:20] if type(each) in (str, int)]
        return Origin(ids[0], tuple(ids[1:]), self._way) if ids else None

    def _value(self, raw: Any, unit: str, sensor: Sensor) -> float:
        channel, own_unit = self.channel, None
        if sensor.name == RUNNING and (running := values.switch(raw)) is not None:
            return float(running)
        if self._layout is None:
            value, own_unit = values.number(raw)
        elif type(raw) is np.float64:  # the layout has read it already
            value = values.finite(float(raw))
        else:
            value = self._layout.number(raw)
        number = value
        if self._is_scaled:
            value = units.tidy(value * channel.scale + channel.offset)
        if sensor.name == RUNNING:
            return float(value > channel.above)
        value = converted(value, own_unit or unit, sensor.unit)
        if self._layout and is_out_of_scale(number, value, sensor):
            other = self._layout.in_another_order(number)
            if other is not None:
                detail = f"{number:.3g} is {other:.6g} in another order; check byte_order"
                raise UnusableError("out_of_range", detail)
        return value

    def _check_value(self, value: float, sensor: Sensor) -> None:
        values.finite(value)
        if sensor.positive and value <= 0:
            raise UnusableError("out_of_range", f"{value:g} comes from no running machine")
        if sensor.valid is not None:
            check_valid(value, sensor.valid, sensor.codes)
        if self._has_valid:
            check_valid(value, self.channel.range, self.channel.ignore)
        if valid := self._valid.get(sensor.name.casefold()):
            check_valid(value, valid.range, valid.ignore)
        if sensor.valid or self.channel.range or (valid and valid.range):
            return  # whoever gave a range has said what is possible
        if why := why_impossible(value, sensor, is_signed=self.channel.waveform == OFF):
            hint = "; check type and byte_order" * (self._layout is not None)
            raise UnusableError("out_of_range", f"{value:g} {sensor.unit} {why}{hint}")


def _is_pace(found: Any) -> bool:
    return values.number(found)[0] != 0


def _is_origin(found: Any) -> bool:
    return values.is_name(found) or type(found) is list


def _unitless(raw: Any) -> float:
    value, unit = values.number(raw)
    if unit:
        raise UnusableError("not_a_number", f"{shorten(raw)} is not a bare number")
    return value
