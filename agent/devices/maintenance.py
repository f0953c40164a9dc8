"""The payload of a maintenance report."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from agent.config import Config
from agent.devices import timestamps
from agent.devices.payloads import NULL
from agent.devices.vocabulary import Vocabulary
from agent.events import Message, Report, UnusableError

LONGEST_NOTE = 2000

_Short = Annotated[str, Field(max_length=200)]


class _Payload(BaseModel):
    model_config = ConfigDict(coerce_numbers_to_str=True, str_strip_whitespace=True)

    action: _Short
    state: _Short | None = None
    id: _Short | None = None
    note: Annotated[str, Field(max_length=LONGEST_NOTE)] | None = None


def read_report(
    document: Any, machine: str, vocabulary: Vocabulary, message: Message, config: Config
) -> Report:
    """A JSON object with keys in any letter case, or just the action's name."""
    if type(document) is not dict:
        document = {"action": document}
    fields = {k.casefold(): v for k, v in document.items() if v is not NULL and v != ""}
    try:
        payload = _Payload.model_validate(fields)
    except ValidationError as error:
        fault = error.errors()[0]
        reason = "missing_field" if fault["type"] == "missing" else "malformed"
        raise UnusableError(reason, f"{fault['loc'][0]}: {fault['msg']}") from None
    action = vocabulary.action(payload.action)
    state = vocabulary.state(payload.state) if payload.state else None
    time = None
    if "time" in fields:
        time = timestamps.device_time(fields["time"], message.received, zone=config.agent.timezone)
        timestamps.check_plausible(time, message, config.limits.clock_ahead)
    elif message.retained:
        raise UnusableError("retained_unknown_age", "a retained report needs a time")
    return Report(machine, action, state, time, payload.id, payload.note)
