"""Failures that a history states itself: by a column of flags, or by a reading past a limit."""

import re
from typing import NamedTuple

import numpy as np

from plant.arrays import Bools, Floats
from plant.errors import InputError, shorten
from plant.formats.units import UnitError, convert

_LIMIT = re.compile(r"(.+?)\s*([<>]=?)\s*([-+]?\d*[.,]?\d+(?:e[-+]?\d+)?)\s*(\S{0,30})", re.I)
_COMPARE = {">": np.greater, ">=": np.greater_equal, "<": np.less, "<=": np.less_equal}


class Limit(NamedTuple):
    """A machine has failed when `sensor` `comparison` `level` holds."""

    sensor: str
    comparison: str
    level: float
    unit: str

    def in_unit(self, unit: str) -> "Limit":
        try:
            return self._replace(level=convert(self.level, self.unit, unit), unit=unit)
        except UnitError as error:
            raise InputError(f"--fails-at: {error}, the unit of {self.sensor}") from None

    def passed(self, readings: Floats) -> Bools:
        """From a reading past the limit until one is halfway back to the machine's sound level.

        So readings that waver about the limit are one failure.
        """
        past = _COMPARE[self.comparison](readings, self.level)
        sign = 1 if self.comparison.startswith(">") else -1
        within = sign * readings[~past & ~np.isnan(readings)]
        halfway = (np.quantile(within, 0.1) + sign * self.level) / 2 if len(within) else -np.inf
        return held(np.where(past, 1.0, np.where(sign * readings <= halfway, 0.0, np.nan)))


def parse_limit(text: str) -> Limit:
    typed = text.strip()[:200].replace("\u2265", ">=").replace("\u2264", "<=")
    match = _LIMIT.fullmatch(typed)
    if match is None or re.search(r"[1-9],\d{3}$", match[3]):
        raise InputError(
            f"--fails-at: {shorten(text)} is no limit; write it in quotes, as 'dp>=600' or "
            "'capacity<0.88'"
        )
    return Limit(match[1], match[2], float(match[3].replace(",", ".")), match[4])


def held(flags: Floats) -> Bools:
    """Whether the latest flag that is known is set."""
    latest = np.maximum.accumulate(np.where(np.isnan(flags), 0, np.arange(len(flags))))
    return np.asarray(np.nan_to_num(flags[latest]) != 0)
