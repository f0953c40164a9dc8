"""One source of the config, compiled: which machine and monitors an item is for."""

from collections.abc import Mapping

from agent.config import Config
from agent.devices.channels import Tap
from agent.devices.notes import Notes, Unmapped
from agent.devices.paths import Item, Path, Walk, optional_path, picks_from_list
from agent.devices.patterns import names_in, tag_regex, topic_regex
from agent.devices.schema import Channel, Source
from agent.devices.values import is_name
from agent.devices.vocabulary import Vocabulary, VocabularyOf
from agent.events import Event, Message, SetAside, UnusableError
from plant.formats.units import BrokenLibraryError


class SourceMapping:
    """`strict` sets aside a monitor that the model lacks; otherwise it is just not ours to read."""

    def __init__(self, source: Source, config: Config, strict: bool = False) -> None:
        self.source = source
        self.topic = topic_regex(source.topic)
        beside = (source.time, source.quality, source.unit_from, source.origin, source.machine_from)
        self.walk = Walk(source.each, source.value_paths, [path for path in beside if path])
        self.takes_lists = any(map(picks_from_list, source.value_paths)) or any(
            each.is_waveform or each.is_paced for each in source.monitors.values() if not each.value
        )
        self._strict = strict
        self._tag = tag_regex(source.tag) if source.tag else None
        self._tag_from = optional_path(source.tag_from)
        self._machine = optional_path(source.machine_from)
        self._origin = optional_path(source.origin)
        self._names_monitor = named = source.names_monitor
        bare = named or len(source.monitors) == 1
        self._taps = {
            monitor: Tap(channel, source, config, source.value if named else monitor, bare)
            for monitor, channel in source.monitors.items()
        }
        self._by_name: dict[str, list[tuple[str, Tap]]] = {}
        for monitor, tap in self._taps.items():
            name = (tap.channel.name or monitor).casefold()
            self._by_name.setdefault(name, []).append((monitor, tap))
        self._any = Tap(Channel(), source, config, source.value, bare)
        self.unitless_columns = {
            tap.path.text.removeprefix("@.").strip('"').casefold()
            for tap in self._taps.values() or [self._any]
            if not (tap.channel.unit or source.unit)
        }
        """The names or positions, such as [2], of values whose unit a row of units may give."""

    def read(
        self, item: Item, message: Message, vocabulary_of: VocabularyOf, notes: Notes
    ) -> list[Event] | None:
        """The events of one item, or None if it is for a machine or monitor that is not ours."""
        if self._tag is not None and self._tag_from is not None:
            if (tag := self._tag.fullmatch(_name(self._tag_from, item))) is None:
                return None
            item = Item(item.places, {**item.names, **names_in(tag)}, item.peers)
        machine = self.source.machine
        if machine is None:
            machine = item.names["machine"] if self._machine is None else _name(self._machine, item)
        if names := self.source.names:
            origin = self._origin and self._origin.nearest(item, is_name)
            origin = origin or item.names.get("origin")
            is_named = type(origin) is str and origin in names
            machine = names[str(origin)] if is_named else names.get(machine, machine)
            if is_named:  # the config says whose it is, so its origin casts no doubt
                item = Item(item.places, {**item.names, "named": machine}, item.peers)
        vocabulary = vocabulary_of(machine)
        if vocabulary is None:
            return None
        taps = self._taps_for(item.names, vocabulary)
        events: list[Event] = []
        for monitor, tap in taps:
            try:
                events += tap.read(item, machine, vocabulary.sensor(monitor), message, notes)
            except UnusableError as error:
                events.append(SetAside(error.reason, f"{monitor}: {error.detail}", machine))
            except BrokenLibraryError as error:
                events.append(SetAside("broken_install", f"{monitor}: {error}", machine))
        if notes is not None and not events:
            notes.append(Unmapped(machine))
        return events if taps else None

    @property
    def paths(self) -> str:
        """Where values are looked for, to tell the user when none is found."""
        paths = dict.fromkeys(tap.path.text for tap in self._taps.values() or [self._any])
        return " or ".join(paths) + (f" in {self.source.within}" if self.source.within else "")

    def _taps_for(self, names: Mapping[str, str], vocabulary: Vocabulary) -> list[tuple[str, Tap]]:
        if not self._names_monitor:
            taps = list(self._taps.items())
        elif self._taps:
            taps = self._by_name.get(names["monitor"].casefold(), [])
        else:
            taps = [(names["monitor"], self._any)]
        return taps if self._strict else [tap for tap in taps if vocabulary.knows(tap[0])]


def _name(path: Path, item: Item) -> str:
    value = path.nearest(item, is_name)
    if not is_name(value):
        raise UnusableError("missing_field", f"no name at {path.text}")
    return str(value)
