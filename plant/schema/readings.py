"""The keys that say how a sensor's readings are taken in."""

from typing import Annotated, Literal

from pydantic import StrictStr, field_validator

from plant.errors import InputError
from plant.formats.documents import AnyCase, Section
from plant.schema.fields import numbers

Aggregate = Literal["mean", "max", "min", "median", "rms", "last"]


class ReadingSection(Section):
    unit: StrictStr = ""
    aggregate: Annotated[Aggregate, AnyCase] = "mean"
    valid: list[float] | None = None
    codes_outside: list[float] | None = None

    @field_validator("valid", "codes_outside", mode="before")
    @classmethod
    def _range(cls, value: object) -> list[float]:
        ends = numbers(value)
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise InputError("should be the lowest and the highest true reading, such as [0, 150]")
        return ends
