"""Converting a reading to the unit of the model."""

import re
import unicodedata
from functools import cache, lru_cache
from typing import Any, NamedTuple

from plant.errors import InputError, shorten

MOTION = ("m", "m/s", "m/s**2")
"""Displacement, velocity and acceleration."""


def _meanings(spellings: dict[str, str]) -> dict[str, str]:
    return {word: unit for unit, words in spellings.items() for word in words.split()}


# What these mean on a sensor, in any letter case. To a physicist C is a coulomb and g a gram.
_WHOLE = _meanings(
    {
        "degC": "c °c oc degc deg_c deg.c celsius degreesc degreescelsius cel",
        "degF": "f °f of degf deg_f deg.f fahrenheit degreesf degreesfahrenheit",
        "kelvin": "k °k kelvin",
        "standard_gravity": "g gs g's gn",
        "millistandard_gravity": "mg",
        "mm/s": "mm_s mmps",
        "inch/s": "in_s ips",
        "rpm": "rpm cpm r/min u/min tr/min",
        "Hz": "cps rps r/s",
        "kgf/cm**2": "kg/cm2 kg/cm^2 ksc",
        "inch*kg/liter*standard_gravity": "inh2o inwc",
        "mm*kg/liter*standard_gravity": "mmh2o mmwc",
        "m*kg/liter*standard_gravity": "mh2o",
        "percent": "% %rh pct",
        "siemens/m": "s/m",
        "siemens/cm": "s/cm",
        "liter/min": "lpm",
        "liter/s": "lps",
        "gallon/min": "gpm usgpm",
        "gallon/hour": "gph",
        "foot**3/min": "cfm",
        "oil_barrel/day": "bpd b/d bopd",
        "oil_barrel/hour": "bph",
        "m**3/hour": "m3h cmh m3_h",
    }
)
# These may also be factors of a unit. To pint a mil is an angle, Nm a count of yarn, and a
# barrel 31.5 gallons. Mbbl is a thousand barrels to some and a million to others.
_FACTORS = _meanings(
    {
        "A": "a amp amps",
        "mA": "ma",
        "V": "v",
        "mV": "mv",
        "kV": "kv",
        "W": "w",
        "kW": "kw",
        "kWh": "kwh",
        "hp": "hp",
        "Hz": "hz",
        "kHz": "khz",
        "Pa": "pa",
        "hPa": "hpa",
        "kPa": "kpa",
        "MPa": "mpa",
        "bar": "bar bars",
        "mbar": "mbar",
        "psi": "psi",
        "mmHg": "mmhg",
        "inHg": "inhg",
        "torr": "torr",
        "thou": "mil mils thou",
        "micrometer": "um \u03bcm micron microns",
        "mm": "mm",
        "cm": "cm",
        "m": "m",
        "inch": "in",
        "foot": "ft",
        "s": "s sec",
        "min": "min",
        "hour": "h hr",
        "liter": "l",
        "gallon": "gal",
        "oil_barrel": "bbl bbls barrel barrels",
        "kilooil_barrel": "kbbl",
        "ambiguous": "mbbl",
        "day": "d day",
        "kg": "kg",
        "revolution": "rev",
    }
)
_AS_WRITTEN = {"mPa": "mPa", "MV": "MV", "Nm": "(N*m)", "NM": "(N*m)", "kNm": "(kN*m)"}
# pint evaluates arithmetic, so it is shown nothing but a few names with small powers.
_FACTOR = r"((?:[^\W\d]|%){1,24})(?:(?:\^|\*\*)?(-?[1-9]))?"
_UNIT = re.compile(rf"(?:1?/)?{_FACTOR}(?:[/*]{_FACTOR}){{0,3}}")
_REFERENCE = re.compile(
    r"(m?bar|psi|[hkm]?pa)[_(\[-]?(g|gauge|a|abs|absolute)[)\]]?", re.IGNORECASE
)
_AMPLITUDE = re.compile(
    r"(?<=.)[_(,]?(?:(rms)|(pk-?pk|p-p|peak-?(?:to-?)?peak)|(0-pk?|pk|peak))\)?$", re.IGNORECASE
)
_AMPLITUDES = ("rms", "peak_to_peak", "peak")
_TEMPERATURES: dict[str | None, tuple[float, float]] = {
    "degC": (0, 1),
    "degF": (32, 1.8),
    "kelvin": (273.15, 1),
}
"""Where 0 degC lies on each scale, and how many of its degrees make a kelvin."""


class UnitError(InputError):
    """One unit cannot be turned into another."""


class BrokenLibraryError(InputError):
    """pint is installed, but does not load."""


class _Spelt(NamedTuple):
    """`reference` is "g" or "a" for a pressure that says it is gauge or absolute.

    `amplitude` is 0 for RMS or a plain value, 1 for peak to peak, and 2 for peak.
    """

    unit: str | None
    reference: str
    amplitude: int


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


def motion(unit: str) -> int | None:
    """Which of MOTION a unit measures, if any."""
    return next((order for order, each in enumerate(MOTION) if _rule(unit[:100], each)), None)


def in_celsius(value: float, unit: str) -> float | None:
    """None if the unit is no temperature's. It needs no pint, so every reading may ask."""
    scale = _TEMPERATURES.get(_spelt(unit).unit)
    return None if scale is None else (value - scale[0]) / scale[1]


def has_reference(unit: str) -> bool:
    """Whether it is a pressure that says it is gauge or absolute."""
    return bool(_spelt(unit).reference)


def plain(unit: str, amplitude: str | None = None) -> str:
    """Without its mark of RMS, peak or peak to peak; with `amplitude`, only without that one."""
    match = _AMPLITUDE.search(bare := _bare(unit[:100]))
    if match is None or amplitude not in (None, _AMPLITUDES[(match.lastindex or 1) - 1]):
        return unit
    return bare[: match.start()]


def is_unit(text: str) -> bool:
    """Whether a word is the unit of something that has a dimension, or a percentage."""
    unit = _spelt(text[:100]).unit
    if unit is None or unit in _WHOLE.values() or unit in _FACTORS.values():
        return unit is not None
    try:
        return not _load().Quantity(1.0, unit).dimensionless
    except Exception:  # as in _rule
        return False


def _bare(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit).replace("\u2212", "-")
    return re.sub(r"\s", "", re.sub(r"[·⋅]", "*", text))


@lru_cache(maxsize=1024)
def _spelt(unit: str) -> _Spelt:
    bare, reference, amplitude = _bare(unit), "", 0
    if match := _AMPLITUDE.search(bare):
        bare, amplitude = bare[: match.start()], (match.lastindex or 1) - 1
    if match := _REFERENCE.fullmatch(bare):
        bare, reference = match[1], match[2][0].lower()
    if bare.casefold() in _WHOLE:
        return _Spelt(_WHOLE[bare.casefold()], reference, amplitude)
    if re.fullmatch(r"\w+ \w+\^?[-⁻\u2212][1-9¹²³]", unit):
        bare = _bare(unit.replace(" ", "*"))  # as in m s-2, which is no inverse square millisecond
    if not _UNIT.fullmatch(bare):
        return _Spelt(None, reference, amplitude)
    return _Spelt(re.sub(_FACTOR, _factor, re.sub("^/", "1/", bare)), reference, amplitude)


def _factor(match: re.Match[str]) -> str:
    name = _AS_WRITTEN.get(match[1]) or _FACTORS.get(match[1].casefold(), match[1])
    return f"{name}**{match[2]}" if match[2] else name


@cache
def _load() -> Any:
    """The registry, or the error that loading it gave."""
    try:
        import pint  # a quarter of a second, which a plant that sends the model's units never pays

        return pint.UnitRegistry()
    except Exception as error:  # 0.24 to 0.24.3 raise a TypeError beside flexparser 0.4
        return error


def _quantity(registry: Any, value: float, unit: str) -> Any:
    """To pint a hertz is one radian a second. On a machine, what is counted in time is turns."""
    quantity = registry.Quantity(value, unit)
    is_rate = quantity.dimensionality == {"[time]": -1}
    if is_rate and "radian" not in str(quantity.to_root_units().units):
        return quantity * registry.revolution
    return quantity


@lru_cache(maxsize=1024)
def _rule(unit: str, wanted: str) -> tuple[float, float] | None:
    """The scale and offset from one unit to another."""
    have, want = _spelt(unit), _spelt(wanted)
    if _bare(unit) == _bare(wanted) or (have == want and have.unit is not None):
        return 1, 0
    if have.unit is None or want.unit is None or have.amplitude != want.amplitude:
        return None  # peak and RMS are in proportion only for a pure sine
    if isinstance(registry := _load(), Exception):
        raise BrokenLibraryError(
            f"units cannot be converted, since pint does not load ({registry!r:.150}); "
            "run: pip install --upgrade 'pint>=0.24.4'"
        )
    try:
        target = _quantity(registry, 1.0, want.unit).units
        zero, half, full = (
            _quantity(registry, x, have.unit).m_as(target) for x in (0, 50.0, 100.0)
        )
        atmospheres = {"ga": 1, "ag": -1}.get(have.reference + want.reference)
        shift = registry.Quantity(atmospheres, "atm").m_as(target) if atmospheres else 0
    except Exception:  # pint raises errors of many unrelated types for text that is no unit
        return None
    linear = abs(zero + full - 2 * half) <= 1e-9 * abs(full - zero)
    return ((full - zero) / 100, zero + shift) if linear else None
