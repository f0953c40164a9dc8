"""Payloads are encoded here byte by byte, apart from the protobuf library that reads them."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.devices.decoder import Decoder
from agent.events import Message
from plant.formats.times import HOUR, MINUTE, SECOND
from tests.support.agents import START, config_of
from tests.support.devices import VOCABULARY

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
    numbers |= {"long": 11, "float": 12, "boolean": 14, "bytes": 16, "template": 18}
    return field(2, b"".join(field(numbers[key], value) for key, value in fields.items()))


class Host:
    def __init__(self, keys="", monitor="'Motor/Temp'"):
        config = f"[[sources]]\npreset = 'sparkplug'\nmonitors.temperature = {monitor}\n{keys}"
        self.decoder = Decoder(config_of(config), lambda _: VOCABULARY)

    def send(self, kind, seq, *metrics, now=START, time=NOW):
        topic = f"spBv1.0/g/{kind}/node" + "/pump" * kind.startswith("D")
        payload = field(1, time) + b"".join(metrics) + field(3, seq)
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
    assert host.send("DDATA", 2, metric(name="Motor/Temp", alias=1, int=5)) == [("pump", 5)]
    assert host.send("DDATA", 3, metric(alias=1, int=5)) == ["unknown_alias"]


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
    assert host.decoder.commands(START + SECOND) == []  # it may yet come
    assert len(host.decoder.commands(START + 2 * SECOND)) == asked
    assert host.decoder.commands(START + HOUR) == []


def test_commands_and_deaths_are_not_readings():
    named = metric(name="Motor/Temp", datatype=INT32, int=5)
    assert Host().send("DCMD", 0, named) == Host().send("NDEATH", 0, named) == []


TEMP = metric(name="Motor/Temp", alias=1, datatype=INT32, int=40)
OTHERS = [
    metric(
        name=f"Area {n // 100}/{'Packaging line/' * 4}Tag {n}", alias=n + 2, datatype=INT32, int=n
    )
    for n in range(3499)
]


def requests_over_a_day(host, each_minute):
    asked = []
    for minute in range(24 * 60):
        now = START + minute * MINUTE
        each_minute(minute, now, asked[-1:] == [minute - 1])
        asked += [minute] * len(host.decoder.commands(now + 5 * SECOND))
    return asked


def test_a_birth_of_3500_metrics_is_read():
    host = Host()
    assert sum(map(len, OTHERS)) > config_of().limits.payload_bytes
    assert host.send("NBIRTH", 0, *OTHERS, TEMP) == [("node", 40)]
    assert host.send("NDATA", 1, metric(alias=1, int=41)) == [("node", 41)]
    assert host.decoder.commands(START + HOUR) == []


def test_a_birth_past_the_limit_ends_the_old_aliases_and_is_not_asked_for_again():
    host = Host("[limits]\nbulk_bytes = 1")
    host.send("NBIRTH", 0, TEMP)
    assert host.send("NBIRTH", 0, *OTHERS, TEMP) == ["too_large"]

    def data(minute, now, _):
        assert host.send("NDATA", (minute + 1) % 256, metric(alias=1, int=5), now=now) == [
            "unknown_alias"
        ]

    assert requests_over_a_day(host, data) == []
    host.send("NBIRTH", 0, TEMP)
    assert host.send("NDATA", 1, metric(alias=1, int=5)) == [("node", 5)]


@pytest.mark.parametrize("fault", ["no answer", "an alias left out", "numbers skipped"])
def test_a_node_that_a_rebirth_does_not_mend_is_asked_five_times(fault):
    host, count = Host(), [0]
    host.send("NBIRTH", 0, TEMP)

    def data(_, now, was_asked):
        if was_asked and fault != "no answer":
            count[0] = 0
            host.send("NBIRTH", 0, TEMP, now=now)
        count[0] += 2 if fault == "numbers skipped" else 1
        alias = 1 if fault == "numbers skipped" else 9
        host.send("NDATA", count[0] % 256, metric(alias=alias, int=5), now=now)

    assert requests_over_a_day(host, data) == [0, 1, 2, 4, 8]


def test_a_node_that_loses_a_message_now_and_then_is_asked_each_time():
    host = Host()
    host.send("NBIRTH", 0, TEMP)

    count = [0]

    def data(minute, now, was_asked):
        if was_asked:
            count[0] = 0
            host.send("NBIRTH", 0, TEMP, now=now)
        count[0] += 1
        if minute % 120 != 7:
            assert host.send("NDATA", count[0], metric(alias=1, int=5), now=now) == [("node", 5)]

    assert requests_over_a_day(host, data) == list(range(8, 24 * 60, 120))


@given(st.permutations(range(1, 9)), st.integers(0, 255), st.lists(st.integers(1, 8), max_size=2))
def test_messages_in_any_order_and_repeated_keep_the_aliases(order, first, again):
    host = Host()
    host.send("DBIRTH", first, TEMP)
    for n in [*order, *again]:
        data = metric(alias=1, int=n)
        assert host.send("DDATA", (first + n) % 256, data, time=NOW + n) == [("pump", n)]
        assert host.decoder.commands(START + SECOND) == []
    assert host.decoder.commands(START + HOUR) == []


def test_a_straggler_from_before_the_birth_is_not_read_by_the_new_aliases():
    host = Host()
    host.send("NBIRTH", 0, TEMP)
    assert host.send("NDATA", 77, metric(alias=1, int=5), time=NOW - 10) == ["unknown_alias"]
    assert host.send("NDATA", 1, metric(alias=1, int=6)) == [("node", 6)]
    assert host.decoder.commands(START + HOUR) == []


def test_an_array_is_a_list_and_may_be_a_waveform():
    host = Host(monitor="{name = 'Wave', waveform = 'peak'}")
    wave = metric(name="Wave", datatype=23, bytes=struct.pack("<8h", *[300, -300] * 4))
    assert host.send("NBIRTH", 0, wave) == [("node", 300)]


DATA = metric(alias=1, int=5)
FAHRENHEIT = field(1, "engUnit") + field(2, field(8, "°F"))


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"float": 61.5}, ("pump", 61.5)),
        ({"int": 61}, ("pump", 61)),
        ({"int": 0xF9, "datatype": INT8}, ("pump", -7)),
        ({"float": 212.0, "properties": FAHRENHEIT}, ("pump", 100)),
        ({"int": 0xF9}, "unknown_alias"),
        ({"long": 2**64 - 7}, "unknown_alias"),
        ({"bytes": b"ab"}, "unknown_alias"),
    ],
)
def test_a_metric_that_bears_its_name_is_read_with_no_birth_and_one_is_asked_for(fields, expected):
    host = Host()
    assert host.send("DDATA", 9, metric(name="Motor/Temp", alias=1, **fields)) == [expected]
    assert len(host.decoder.commands(START)) == 1


@pytest.mark.parametrize(("keys", "value", "lacks"), [("", 50, ("unit",)), ("unit = 'F'", 10, ())])
def test_a_reading_says_that_its_unit_was_assumed(keys, value, lacks):
    payload = metric(name="Motor/Temp", float=50.0)
    [reading] = Host(keys).decoder.decode(Message("spBv1.0/g/NDATA/n", payload, START))
    assert (reading.value, reading.lacks) == (value, lacks)


def test_a_name_keeps_its_type_and_unit_over_a_reconnection():
    host = Host()
    host.send("NBIRTH", 0, metric(name="Motor/Temp", datatype=INT8, properties=FAHRENHEIT))
    host.decoder.reconnected()
    assert host.send("NDATA", 1, metric(name="Motor/Temp", int=256 - 40)) == [("node", -40)]
    assert host.send("NDATA", 2, metric(name="Motor/Temp", int=50)) == [("node", 10)]


def counted_up_to(last, keys=""):
    host = Host(keys)
    host.send("NBIRTH", 0, TEMP)
    for seq in range(1, last + 1):
        host.send("NDATA", seq)
    return host


@pytest.mark.parametrize("last", [2, 50, 128, 129, 200, 240, 241, 250, 255])
def test_a_missed_restart_ends_the_aliases_wherever_the_count_stood(last):
    host = counted_up_to(last, "rebirth = false")
    first = host.send("NDATA", 1, DATA, now=START + HOUR)
    assert first == [("node", 5) if last > 240 else "unknown_alias"]  # it may only have overtaken
    assert host.send("NDATA", 2, DATA, now=START + HOUR + 2 * SECOND) == ["unknown_alias"]
    host.send("NBIRTH", 0, TEMP)
    assert host.send("NDATA", 1, DATA) == [("node", 5)]


def test_a_device_birth_after_a_missed_restart_stands_and_the_older_aliases_do_not():
    host = counted_up_to(250, "rebirth = false")
    host.send("DBIRTH", 1, metric(name="Motor/Temp", alias=2, datatype=INT32))
    assert host.send("NDATA", 2, DATA) == ["unknown_alias"]
    assert host.send("DDATA", 3, metric(alias=2, int=5), now=START + HOUR) == [("pump", 5)]


@pytest.mark.parametrize(
    ("keys", "expected"), [("", "unknown_alias"), ("rebirth = false", ("node", 5))]
)
def test_a_confirmed_gap_ends_the_aliases_if_a_birth_is_asked_for(keys, expected):
    host = counted_up_to(1, keys)
    assert host.send("NDATA", 3, DATA) == [("node", 5)]
    assert host.send("NDATA", 4, DATA, now=START + 2 * SECOND) == [expected]


def test_a_node_that_answers_is_asked_again_an_hour_after_its_five_requests():
    host = Host()

    def data(minute, now, was_asked):
        if was_asked:
            host.send("NBIRTH", 0, TEMP, now=now)
        host.send("NDATA", 100, DATA, now=now)

    assert requests_over_a_day(host, data)[:6] == [0, 1, 2, 4, 8, 68]
