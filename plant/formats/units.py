"""Converting a reading to the unit of the model."""

import re
import unicodedata
from functools import cache, lru_cache
from typing import Any

from plant.errors import InputError, shorten

# What these mean on a sensor. To a physicist C is a coulomb, g a gram and a hertz one radian
# a second.
_SPELLINGS = {
    "degC": "c °c oc degc deg_c deg.c celsius degreesc degreescelsius cel",
    "degF": "f °f of degf deg_f deg.f fahrenheit degreesf degreesfahrenheit",
    "kelvin": "k kelvin",
    "standard_gravity": "g",
    "millistandard_gravity": "mg",
    "mm/s": "mm/s mm/sec mm_s mmps",
    "inch/s": "in/s in/sec in_s ips",
    "m/s**2": "m/s2 m/s^2",
    "revolution/s": "hz",
    "rpm": "rpm 1/min r/min",
    "A": "a amp amps",
}
_MEANING = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
# pint evaluates arithmetic, so it is shown nothing but a few names with small powers.
_FACTOR = r"(?:[^\W\d]|%){1,24}(?:(?:\^|\*\*)-?\d)?"
_UNIT = re.compile(rf"{_FACTOR}(?:[/*]{_FACTOR}){{0,3}}")


class UnitError(InputError):
    """One unit cannot be turned into another."""


def tidy(value: float) -> float:
    """Drop the noise that scaling leaves, which could take a value just below its threshold."""
    return float(f"{value:.12g}")


def convert(value: float, unit: str, wanted: str) -> float:
    if unit == wanted or not unit or not wanted:
        return value
    rule = _rule(unit[:100], wanted)
    if rule is None:
        raise UnitError(f"{shorten(unit)} cannot be converted to {wanted}")
    return value if rule == (1, 0) else tidy(value * rule[0] + rule[1])


def _spelt(unit: str) -> str:
    bare = re.sub(r"[\s(]*rms\)?$|\s", "", unicodedata.normalize("NFKC", unit), flags=re.IGNORECASE)
    return _MEANING.get(bare.casefold(), bare)


@cache
def _registry() -> Any:
    import pint  # a quarter of a second, which a plant that sends the model's units never pays

    return pint.UnitRegistry()


@lru_cache(maxsize=1024)
def _rule(unit: str, wanted: str) -> tuple[float, float] | None:
    """The scale and offset from one unit to another."""
    unit, wanted = _spelt(unit), _spelt(wanted)
    if unit == wanted:
        return 1, 0
    if not (_UNIT.fullmatch(unit) and _UNIT.fullmatch(wanted)):
        return None
    try:
        zero, half, full = (_registry().Quantity(x, unit).m_as(wanted) for x in (0.0, 50.0, 100.0))
    except Exception:  # pint raises errors of many unrelated types for text that is no unit
        return None
    linear = abs(zero + full - 2 * half) <= 1e-9 * abs(full - zero)
    return ((full - zero) / 100, zero) if linear else None
