"""From any message to the readings and reports in it, and the reasons for what is not."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from agent.config import Config
from agent.devices.influx import parse_lines
from agent.devices.maintenance import read_report
from agent.devices.mapping import SourceMapping, find
from agent.devices.patterns import topic_filter, topic_regex
from agent.devices.payloads import parse_json, text_of
from agent.devices.schema import Source
from agent.devices.vocabulary import Vocabulary, VocabularyOf
from agent.events import RUNNING, Event, Message, SetAside, UnusableError
from agent.mqtt.topics import check_level, without_overlap
from plant.errors import InputError

if TYPE_CHECKING:
    from agent.devices.sparkplug import Host

LONGEST_TOPIC = 1000


class Decoder:
    """Knows nothing of sockets, storage or the clock. Its only state is Sparkplug's births."""

    def __init__(
        self, config: Config, vocabulary_of: VocabularyOf, tell_absent: bool = False
    ) -> None:
        """`tell_absent` also sets aside, as "absent", each mapped monitor that a message lacks."""
        self._config = config
        self._topics = topics = config.topics
        self._vocabulary_of = vocabulary_of
        self._maintenance = topic_regex(topics.maintenance("{machine}"))
        own: list[dict[str, Any]] = [
            {"topic": topics.reading("{machine}", "{monitor}"), "unit_from": "unit"},
            {"topic": topics.running("{machine}"), "monitors": {RUNNING: "value"}},
        ]
        self._own = [
            SourceMapping(Source.model_validate(keys | {"time": "time"}), config, strict=True)
            for keys in own
        ]
        self._sources = [
            SourceMapping(source, config, tell_absent=tell_absent) for source in config.sources
        ]
        self._hears_sparkplug = any(source.format == "sparkplug" for source in config.sources)

    def filters(self, more: Sequence[str] = ()) -> list[str]:
        """What to subscribe to. An agent that lists its machines by name hears only those."""
        listed = dict.fromkeys((*self._config.agent.machines, *self._config.agent.include))
        topics, own = self._topics, []
        for machine in ["+"] if any(set(name) & set("*?[/+#") for name in listed) else listed:
            own += [
                topics.reading(machine, "+"),
                topics.running(machine),
                topics.maintenance(machine),
            ]
        patterns = [*(source.topic for source in self._config.sources), *more]
        return without_overlap(own, map(topic_filter, patterns))

    def reconnected(self) -> None:
        if self._hears_sparkplug:
            self._sparkplug.forget()

    def commands(self, now: int) -> list[tuple[str, bytes]]:
        """The rebirth requests that have fallen due since the last call."""
        if not self._hears_sparkplug or not self._sparkplug.to_ask:
            return []
        from agent.devices.sparkplug import rebirth_request

        topics, self._sparkplug.to_ask = self._sparkplug.to_ask, []
        return [(topic, rebirth_request(now)) for topic in topics]

    def decode(self, message: Message) -> list[Event]:
        """Never raises. The list is empty for a message that is meant for someone else."""
        try:
            return self._decode(message)
        except UnusableError as error:
            return [SetAside(error.reason, error.detail)]
        except Exception as error:  # a message that could stop us would be redelivered for ever
            return [SetAside("malformed", f"could not be read: {error!r:.200}")]

    @cached_property
    def _sparkplug(self) -> "Host":
        from agent.devices.sparkplug import Host  # protobuf is loaded only where it is used

        return Host()

    def _decode(self, message: Message) -> list[Event]:
        topic = message.topic
        if len(topic) > LONGEST_TOPIC:
            raise UnusableError("too_large", f"the topic is over {LONGEST_TOPIC} characters")
        if match := self._maintenance.fullmatch(topic):
            return self._report(match["machine"], message)
        # Several sources may share a topic, each with its own machine or part of the payload.
        for mappings in (self._sources, self._own):
            matches = [(m, match) for m in mappings if (match := m.topic.fullmatch(topic))]
            if matches and not self._topics.is_output(topic):
                return self._read(matches, message)
        if self._topics.is_output(topic):
            return []
        raise UnusableError("not_a_reading", "no source in the config has this topic")

    def _report(self, machine: str, message: Message) -> list[Event]:
        if (vocabulary := self._checked_vocabulary(machine)) is None:
            return []
        try:
            document = self._parse("json", message, False)[0]
            return [read_report(document, machine, vocabulary, message, self._config)]
        except UnusableError as error:
            return [SetAside(error.reason, error.detail, machine)]

    def _read(self, matches: list[tuple[SourceMapping, Any]], message: Message) -> list[Event]:
        events: list[Event] = []
        parsed: dict[str, list[Any]] = {}
        found_nothing = []
        for mapping, match in matches:
            source, names = mapping.source, match.groupdict()
            if source.format not in parsed:
                parsed[source.format] = self._parse(source.format, message, source.rebirth)
            if self._read_items(mapping, parsed[source.format], names, message, events):
                found_nothing.append(mapping.paths)
        if found_nothing and not events:
            raise UnusableError("missing_field", f"nothing at {' or '.join(found_nothing)}")
        return events

    def _read_items(
        self,
        mapping: SourceMapping,
        documents: list[Any],
        names: Mapping[str, str],
        message: Message,
        events: list[Event],
    ) -> bool:
        """Add each item's events. True if some item was ours, but held none of the values."""
        lacking = False
        for document in documents:
            if isinstance(document, UnusableError):
                events.append(SetAside(document.reason, document.detail))
                continue
            for item in _items(mapping, document):
                try:
                    found = mapping.read(item, names, message, self._checked_vocabulary)
                except UnusableError as error:
                    found = [SetAside(error.reason, error.detail)]
                lacking |= found == []
                events += found or ()
                if len(events) > self._config.limits.readings_per_message:
                    raise UnusableError("too_large", "more than limits.readings_per_message")
        return lacking

    def _parse(self, kind: str, message: Message, rebirth: bool) -> list[Any]:
        payload, limits = message.payload, self._config.limits
        if len(payload) > limits.payload_bytes:
            if len(payload) > (most := self._config.largest_message(message.topic)):
                key = "payload_bytes" if most == limits.payload_bytes else "bulk_bytes"
                raise UnusableError("too_large", f"the payload is over limits.{key} ({most})")
        if kind == "sparkplug" and payload:
            return self._sparkplug.metrics(message.topic, payload, message.received, rebirth)
        if kind == "influx" and (text := text_of(payload)) and text[0] not in "{[":
            return parse_lines(text)
        return [parse_json(payload, limits.nesting)]

    def _checked_vocabulary(self, machine: str) -> Vocabulary | None:
        try:
            return self._vocabulary_of(check_level(machine, "a machine's name"))
        except InputError as error:
            raise UnusableError("bad_machine", str(error)) from None


def _items(mapping: SourceMapping, document: Any) -> list[Any]:
    if mapping.each is not None and (document := find(mapping.each, document)) is None:
        raise UnusableError("missing_field", f"nothing at {mapping.source.each}")
    if document == []:
        raise UnusableError("empty", "the list is empty")
    return document if type(document) is list else [document]
