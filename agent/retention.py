"""The [audit] table of the config: how long records stay in the database."""

from typing import Annotated

from pydantic import BeforeValidator

from plant.errors import InputError
from plant.formats.documents import Section
from plant.formats.times import DAY, parse_duration


def _age(value: object) -> int | None:
    if str(value).strip().casefold() == "never":
        return None
    try:
        if age := parse_duration(str(value)):
            return age
    except InputError:
        pass
    raise InputError('should be an age such as "30d", or "never"')


class AuditSettings(Section):
    seal_after: Annotated[int | None, BeforeValidator(_age)] = 30 * DAY
