"""Payloads are encoded here byte by byte, apart from the protobuf library that reads them."""

import struct

import pytest

from agent.devices.decoder import Decoder
from agent.devices.vocabulary import Vocabulary
from agent.events import Message
from plant.formats.times import SECOND
from tests.support.agents import START, config_of
from tests.support.cases import load_case

INT8, INT32, INT64, UINT8, FLOAT = 1, 3, 4, 5, 9
NOW = START // 1000


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, value):
    if isinstance(value, float):
        return varint(number << 3 | 5) + struct.pack("<f", value)
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    data = value.encode() if isinstance(value, str) else value
    return varint(number << 3 | 2) + varint(len(data)) + data


def metric(**fields):
    numbers = {"name": 1, "alias": 2, "time": 3, "datatype": 4, "properties": 9, "int": 10}
    numbers |= {"long": 11, "float": 12, "boolean": 14, "template": 18}
    return field(2, b"".join(field(numbers[key], value) for key, value in fields.items()))


class Host:
    def __init__(self, keys=""):
        config = f"[[sources]]\npreset = 'sparkplug'\nmonitors.temperature = 'Motor/Temp'\n{keys}"
        self.decoder = Decoder(config_of(config), lambda _: Vocabulary(load_case()))

    def send(self, kind, seq, *metrics, now=START):
        topic = f"spBv1.0/g/{kind}/node" + "/pump" * kind.startswith("D")
        payload = field(1, NOW) + b"".join(metrics) + field(3, seq)
        events = self.decoder.decode(Message(topic, payload, now))
        return [getattr(event, "reason", None) or (event.machine, event.value) for event in events]


@pytest.mark.parametrize(
    ("datatype", "value", "expected"),
    [
        (INT8, {"int": 0xF9}, -7),
        (INT8, {"int": 0xFFFFFFF9}, -7),
        (UINT8, {"int": 0xF9}, 249),
        (INT64, {"long": 2**64 - 7}, -7),
        (FLOAT, {"float": 7.1}, 7.1),
    ],
)
def test_a_value_is_read_by_the_type_that_its_birth_gave(datatype, value, expected):
    host = Host()
    host.send("DBIRTH", 1, metric(name="Motor/Temp", alias=0, datatype=datatype))
    assert host.send("DDATA", 2, metric(alias=0, **value)) == [("pump", expected)]
    assert host.decoder.commands(START) == []


def test_the_births_unit_and_the_datas_quality_count():
    host = Host()
    unit = field(1, "engUnit") + field(2, field(8, "°F"))
    stale = field(1, "Quality") + field(2, field(3, 500))
    host.send("NBIRTH", 0, metric(name="Motor/Temp", alias=1, datatype=INT32, properties=unit))
    assert host.send("NDATA", 1, metric(alias=1, int=212)) == [("node", 100)]
    assert host.send("NDATA", 2, metric(alias=1, int=212, properties=stale)) == ["bad_quality"]


def test_members_of_a_template_are_named_below_it():
    member = metric(name="Temp", datatype=INT32, int=55)
    assert Host().send("DBIRTH", 1, metric(name="Motor", template=member)) == [("pump", 55)]


@pytest.mark.parametrize("cause", ["a new node birth", "a missed one", "a new connection"])
def test_aliases_are_forgotten_after(cause):
    host = Host()
    seq = 5 if cause == "a missed one" else 0
    host.send("DBIRTH", seq, metric(name="Motor/Temp", alias=1, datatype=INT32))
    if cause == "a new node birth":
        host.send("NBIRTH", 0)
    elif cause == "a new connection":
        host.decoder.reconnected()
    assert host.send("DDATA", 1, metric(alias=1, int=5)) == ["unknown_alias"]
    named = metric(name="Motor/Temp", datatype=INT32, int=5)
    assert host.send("DDATA", 2, named) == ["unknown_alias"]  # its unit is not known either


def test_an_unknown_alias_asks_for_a_rebirth_but_not_in_a_flood():
    host, data = Host(), metric(alias=9, int=1)
    request = metric(name="Node Control/Rebirth", time=NOW, datatype=11, boolean=1)
    host.send("DDATA", 1, data)
    assert host.decoder.commands(START) == [("spBv1.0/g/NCMD/node", field(1, NOW) + request)]
    host.send("DDATA", 2, data, now=START + 29 * SECOND)
    assert host.decoder.commands(START) == []
    host.send("DDATA", 3, data, now=START + 30 * SECOND)
    assert len(host.decoder.commands(START)) == 1


@pytest.mark.parametrize(
    ("keys", "seq", "asked"), [("", 0, 0), ("", 2, 1), ("rebirth = false", 2, 0)]
)
def test_a_gap_in_the_sequence_asks_for_a_rebirth(keys, seq, asked):
    host = Host(keys)
    host.send("DBIRTH", 255, metric(name="Motor/Temp", alias=1, datatype=INT32))
    assert host.send("DDATA", seq, metric(alias=1, int=5)) == [("pump", 5)]
    assert len(host.decoder.commands(START)) == asked


def test_commands_and_deaths_are_not_readings():
    named = metric(name="Motor/Temp", datatype=INT32, int=5)
    assert Host().send("DCMD", 0, named) == Host().send("NDEATH", 0, named) == []
