"""The [[sources]] tables of a config file: where each reading stands in a device's messages."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, StrictBool, StrictInt, StrictStr

from agent.devices.patterns import lookup, tag_regex, topic_filter
from agent.devices.presets import PRESETS
from agent.settings import Duration, Hold, Numbers, Range, Zone
from plant.errors import suggestion
from plant.formats.documents import AnyCase, Location, Number, Section, fold_key


def _compiles(compile_text: Callable[[str], object]) -> AfterValidator:
    def check(text: str) -> str:
        compile_text(text)
        return text

    return AfterValidator(check)


JsonPath = Annotated[StrictStr, _compiles(lookup)]
Register = Literal["int8", "uint8", "int16", "uint16", "int32", "uint32", "float32"]


class ValidValues(Section):
    """Values are in the model's unit."""

    range: Range | None = None
    ignore: Numbers = ()
    hold: Hold | None = None


class Channel(ValidValues):
    """One monitor in a source's messages. Unset keys fall back on the source's."""

    name: StrictStr | None = None
    value: JsonPath | None = None
    quality: JsonPath | None = None
    unit: StrictStr | None = None
    unit_from: JsonPath | None = None
    type: Annotated[Register, AnyCase] | None = None
    hex: StrictBool = False
    byte: Annotated[StrictInt, Field(ge=0)] = 0
    byte_order: Annotated[Literal["big", "little"], AnyCase] = "big"
    scale: Number = 1.0
    offset: Number = 0.0
    step: Duration | None = None
    step_from: JsonPath | None = None
    above: Number = 0.0


class Source(Section):
    preset: StrictStr | None = None
    topic: Annotated[StrictStr, _compiles(topic_filter)]
    format: Annotated[Literal["json", "influx", "sparkplug"], AnyCase] = "json"
    each: JsonPath | None = None
    machine: StrictStr | None = None
    machine_from: JsonPath | None = None
    names: dict[str, StrictStr] = Field(default_factory=dict)
    tag: Annotated[StrictStr, _compiles(tag_regex)] | None = None
    tag_from: JsonPath | None = None
    within: JsonPath | None = None
    value: JsonPath = "value"
    quality: JsonPath | None = None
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
        return self.format == "sparkplug"

    @classmethod
    def expand(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Lay the keys over their preset, and spell out `temperature = "temp_c"`."""
        preset = dict(PRESETS.get(fold_key(str(table.get("preset"))), {}))
        if "{machine}" in _patterns(table):
            preset.pop("machine_from", None)
        if "unit" in table:
            preset.pop("unit_from", None)
        table = preset | table
        if isinstance(table.get("monitors"), dict):
            short = "name" if "{monitor}" in _patterns(table) else "value"
            table["monitors"] = {
                name: {short: entry} if isinstance(entry, str) else entry
                for name, entry in table["monitors"].items()
            }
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
    return f"{table.get('topic')} {table.get('tag')}"
