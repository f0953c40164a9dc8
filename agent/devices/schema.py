"""The [[sources]] tables of a config file: where each reading stands in a device's messages."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, StrictInt, StrictStr

from agent.devices.paths import Path, Walk, picks_from_list
from agent.devices.patterns import tag_regex, topic_filter
from agent.devices.presets import PRESETS
from agent.settings import Duration, Hold, Numbers, Range, Words, Zone, listed
from plant.errors import InputError, suggestion
from plant.formats.documents import AnyCase, Location, Number, Section, fold_key


def _compiles(compile_text: Callable[[str], object]) -> AfterValidator:
    def check(text: str) -> str:
        compile_text(text)
        return text

    return AfterValidator(check)


def _byte_order(text: str) -> str:
    """As the letters of the bytes in the order in which they come; A is the most significant."""
    named = {"big": "ABCD", "little": "DCBA", "ab": "ABCD", "ba": "DCBA"}
    order = named.get(fold_key(text)) or re.sub(r"[\s_-]", "", text).upper()
    if "".join(sorted(order)) not in ("ABCD", "ABCDEFGH"):
        raise InputError('should be "big", "little", or the bytes as they come, such as "CDAB"')
    return order


def _separator(text: str) -> str:
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(text.casefold(), text)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError('should be one character, such as ";", or "tab"')
    return separator


def _band(value: tuple[float, ...]) -> tuple[float, ...]:
    if len(value) != 2 or not 0 < value[0] < value[1]:
        raise InputError("should be the lowest and the highest frequency in Hz, such as [10, 1000]")
    return value


def _or_off(value: object) -> object:
    if value is True:
        raise InputError("should be text in quotes, or false")
    return OFF if value is False else value


OFF = "none"
"""What `false` stands for, in a key that otherwise holds text."""
BURST = 5000
"""Samples no more than so many microseconds apart may be a waveform."""

JsonPath = Annotated[StrictStr, _compiles(Path)]
OriginPath = Annotated[JsonPath, BeforeValidator(_or_off)]
Register = Literal[
    "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"
]
Feature = Literal["rms", "velocity_rms", "peak", "peak_to_peak", "crest_factor", "kurtosis", "none"]
Format = Literal["json", "delimited", "binary", "influx", "opcua", "senml", "sparkplug", "tasmota"]
MayLack = Annotated[Literal["time", "quality", "unit_from"], AnyCase]
Place = Annotated[StrictInt, Field(ge=0)]


class ValidValues(Section):
    """Values are in the model's unit."""

    range: Range | None = None
    ignore: Numbers = ()
    hold: Hold | None = None


class Channel(ValidValues):
    """One monitor in a source's messages. Unset keys fall back on the source's."""

    name: StrictStr | None = None
    value: JsonPath | None = None
    time: JsonPath | None = None
    quality: JsonPath | None = None
    good: Words | None = None
    origin: OriginPath | None = None
    unit: StrictStr | None = None
    unit_from: JsonPath | None = None
    type: Annotated[Register, AnyCase] | None = None
    hex: StrictBool = False
    base64: StrictBool = False
    byte: Place | None = None
    word: Place | None = None
    byte_order: Annotated[StrictStr, AfterValidator(_byte_order)] = "ABCD"
    scale: Number = 1.0
    offset: Number = 0.0
    step: Duration | None = None
    step_from: JsonPath | None = None
    rate: Annotated[Number, Field(gt=0)] | None = None
    rate_from: JsonPath | None = None
    waveform: Annotated[Feature, AnyCase, BeforeValidator(_or_off)] | None = None
    band: Annotated[Numbers, AfterValidator(_band)] | None = None
    above: Number = 0.0

    @property
    def is_waveform(self) -> bool:
        return self.waveform not in (None, OFF)

    @property
    def is_paced(self) -> bool:
        return bool(self.step or self.step_from or self.rate or self.rate_from)

    @classmethod
    def key_faults(cls, table: Mapping[str, Any]) -> Iterator[tuple[Location, str]]:
        given = {key for key, value in table.items() if value is not False}
        if "band" in given and "waveform" not in given:
            yield ("band",), 'is for a waveform; add waveform = "rms" or another feature'
        spectral = "band" in given or fold_key(str(table.get("waveform"))) == "velocity_rms"
        if spectral and not given & {"step", "step_from", "rate", "rate_from"}:
            yield (), "needs the sampling rate; add rate (in Hz), rate_from, step or step_from"
        for pair in (("hex", "base64"), ("byte", "word"), ("step", "rate")):
            if given.issuperset(pair):
                yield (), f"has both {pair[0]} and {pair[1]}; remove one"
        if "word" in given and "type" not in given:
            yield ("word",), 'needs a type, such as type = "float32"'


class Source(Section):
    preset: StrictStr | None = None
    topic: Annotated[StrictStr, _compiles(topic_filter)]
    format: Annotated[Format, AnyCase] = "json"
    separator: Annotated[StrictStr, AfterValidator(_separator)] | None = None
    columns: Words | None = None
    each: Annotated[StrictStr, _compiles(Walk)] | None = None
    machine: StrictStr | None = None
    machine_from: JsonPath | None = None
    names: dict[str, StrictStr] = Field(default_factory=dict)
    tag: Annotated[StrictStr, _compiles(tag_regex)] | None = None
    tag_from: JsonPath | None = None
    within: JsonPath | None = None
    value: JsonPath = "value"
    quality: JsonPath | None = None
    good: Words | None = None
    origin: OriginPath | None = None
    optional: Annotated[tuple[MayLack, ...], BeforeValidator(listed)] = ()
    unit: StrictStr | None = None
    unit_from: JsonPath | None = None
    time: JsonPath | None = None
    time_unit: Annotated[Literal["auto", "s", "ms", "us", "ns"], AnyCase] = "auto"
    timezone: Zone | None = None
    hold: Hold | None = None
    rebirth: StrictBool = True
    monitors: dict[str, Channel] = Field(default_factory=dict)

    @property
    def is_bulk(self) -> bool:
        """Whether its messages are large by nature."""
        return self.format == "sparkplug" or any(
            each.is_waveform
            or each.step_from
            or each.rate
            or each.rate_from
            or 0 < (each.step or 0) <= BURST
            for each in self.monitors.values()
        )

    @property
    def value_paths(self) -> list[str]:
        """The paths that lead from an item towards its values."""
        if self.within is not None:
            return [self.within]
        return [self.value, *(each.value for each in self.monitors.values() if each.value)]

    @property
    def names_monitor(self) -> bool:
        return "{monitor}" in f"{self.topic} {self.tag} {self.each}"

    @classmethod
    def expand(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Lay the keys over their preset, and spell out `temperature = "temp_c"`."""
        preset = dict(PRESETS.get(fold_key(str(table.get("preset"))), {}))
        if "{machine}" in _patterns(preset | table):
            preset.pop("machine_from", None)
        if "optional" in preset:  # a path of one's own is meant to find something
            monitors = table.get("monitors")
            tables = [table, *(monitors.values() if isinstance(monitors, dict) else ())]
            own = {fold_key(key) for each in tables if isinstance(each, dict) for key in each}
            preset["optional"] = [key for key in preset["optional"] if key not in own]
        if table.get("each", preset.get("each")) != preset.get("each"):
            # The gateway's keys may now stand around the items.
            preset = {k: v.removeprefix("@.") if type(v) is str else v for k, v in preset.items()}
        if "unit" in table:
            preset.pop("unit_from", None)
        table = preset | table
        if isinstance(table.get("monitors"), dict):
            short = "name" if "{monitor}" in _patterns(table) else "value"
            table["monitors"] = {
                name: {short: entry} if isinstance(entry, str) else entry
                for name, entry in table["monitors"].items()
            }
            channels = (each for each in table["monitors"].values() if isinstance(each, dict))
            paths = [table.get("value"), *(each.get("value") for each in channels)]
            if "within" not in table and any(picks_from_list(str(path)) for path in paths):
                table.setdefault("format", "delimited")  # which reads JSON too
        if {"separator", "columns"} & set(table):
            table.setdefault("format", "delimited")
        return table

    @classmethod
    def key_faults(cls, table: Mapping[str, Any]) -> Iterator[tuple[Location, str]]:
        if "preset" in table and fold_key(str(table["preset"])) not in PRESETS:
            yield ("preset",), f"is unknown; {suggestion(str(table['preset']), PRESETS)}"
            return
        patterns = _patterns(table)
        if "{machine}" not in patterns and not {"machine", "machine_from"} & set(table):
            yield (), "names no machine; put {machine} in the topic, or set machine or machine_from"
        if "{monitor}" not in patterns and not table.get("monitors"):
            yield (), "names no monitor; put {monitor} in the topic, or add a monitors table"
        whole_nodes = re.fullmatch(r"[^/]+/([^/]+/(\+/[^/]+/)?)?#", str(table.get("topic")))
        if fold_key(str(table.get("format"))) == "sparkplug" and not whole_nodes:
            forms = "spBv1.0/#, spBv1.0/GROUP/# or spBv1.0/GROUP/+/NODE/#"
            yield ("topic",), f"must cover a node's births and all its data; write {forms}"
        if ("tag" in table) != ("tag_from" in table):
            yield (), "needs tag and tag_from together"


def _patterns(table: Mapping[str, Any]) -> str:
    return f"{table.get('topic')} {table.get('tag')} {table.get('each')}"
