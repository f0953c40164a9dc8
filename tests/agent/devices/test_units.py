"""Right values come from the units' definitions, such as 1 inch = 25.4 mm."""

import math
import sys

import pytest

from plant.formats import units
from plant.formats.units import UnitError, convert
from tests.support.devices import brief, read

PSI = 0.45359237 * 9.80665 / 0.0254**2


@pytest.mark.parametrize(
    ("spellings", "wanted", "value"),
    [
        ("kHz|KHZ|khz", "Hz", 1000),
        ("Hz|1/s|s^-1|s⁻¹|rps|cps|rev/s", "rpm", 60),
        ("cpm|CPM|RPM|1/min|/min|min-1|min⁻¹|U/min|rev/min", "Hz", 1 / 60),
        ("rad/s", "Hz", 1 / (2 * math.pi)),
        ("MHz", "kHz", 1000),
        ("PSI|psi|Psi|psig|PSIA|psi (g)", "Pa", PSI),
        ("Bar|BAR|barg|bar(g)|bar g|bara|bar abs", "kPa", 100),
        ("barg", "bara", 2.01325),
        ("bar(a)", "kPag", -1.325),
        ("MPa|MPA|mpa|Mpa", "bar", 10),
        ("mPa", "Pa", 0.001),
        ("mbar|MBAR|mBar|hPa", "Pa", 100),
        ("kg/cm2|kg/cm²|kgf/cm2", "kPa", 98.0665),
        ("mmH2O|mmH₂O", "Pa", 9.80665),
        ("inH2O", "Pa", 25.4 * 9.80665),
        ("m³/h|m3/h|m^3/h|M3/H|m3/hr|m3 h-1", "l/min", 1000 / 60),
        ("gpm|GPM|gal/min", "L/min", 3.785411784),
        ("cfm|ft3/min|ft³/min", "m3/h", 0.3048**3 * 60),
        ("mil|mils|MILS|thou", "µm", 25.4),
        ("mils p-p|mil pk-pk|mils (peak to peak)", "um pk-pk", 25.4),
        ("in/s pk|ips peak", "mm/s pk", 25.4),
        ("m/s2|m/s²|m/s/s|m·s⁻²|m s-2|M/S2|m/s^2 RMS", "g", 1 / 9.80665),
        ("mm/sec|MM/S|mm/s (rms)", "in/s", 1 / 25.4),
        ("Nm|N·m|N m", "kN*m", 0.001),
        ("mA|MA", "Amps", 0.001),
        ("KW|kw", "W", 1000),
        ("S/m", "mS/cm", 10),
        ("deg F|℉|ºF", "°C", -31 / 1.8),
    ],
)
def test_units_as_plants_write_them(spellings, wanted, value):
    for unit in spellings.split("|"):
        assert convert(1, unit, wanted) == pytest.approx(value, rel=1e-5), unit
        assert convert(value, wanted, unit) == pytest.approx(1, rel=1e-4), unit


@pytest.mark.parametrize(
    ("unit", "wanted"),
    [("in/s pk", "mm/s"), ("Nm3/h", "m3/h"), ("mil", "deg"), ("Hz", "mm/s"), ("9**9**9", "m")],
)
def test_what_does_not_convert_is_refused(unit, wanted):
    with pytest.raises(UnitError):
        convert(1, unit, wanted)


def test_a_pint_that_does_not_load_is_not_blamed_on_the_unit(monkeypatch):
    monkeypatch.setitem(sys.modules, "pint", None)
    monkeypatch.setattr(units, "_load", units._load.__wrapped__)
    monkeypatch.setattr(units, "_rule", units._rule.__wrapped__)
    keys = "monitors = {temperature = {unit = 'F'}, vibration = {unit = 'MM/S'}}"
    events = read(keys, {"temperature": 100, "vibration": 2})
    assert brief(events) == ["broken_install", 2]
    assert "pint>=0.24.4" in events[0].detail
