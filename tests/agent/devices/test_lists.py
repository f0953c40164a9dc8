"""Registers, rows and samples. Bytes are packed here with struct, apart from numpy."""

import base64
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from plant.errors import InputError
from plant.formats.times import SECOND
from tests.support.agents import START
from tests.support.devices import brief, read

CODES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "int64": "q", "uint64": "Q"}
CODES |= {"float32": "f", "float64": "d"}
ORDERS = {
    "ABCD": {2: "AB", 4: "ABCD", 8: "ABCDEFGH"},
    "little": {2: "BA", 4: "DCBA", 8: "HGFEDCBA"},
    "cdab": {2: "AB", 4: "CDAB", 8: "GHEFCDAB"},
    "BA DC": {2: "BA", 4: "BADC", 8: "BADCFEHG"},
}
ANY = "range = [-1e6, 1e6]"


def one(keys, raw):
    return brief(read(f"monitors.temperature = {{value = 'v', {ANY}, {keys}}}", {"v": raw}))


@given(st.sampled_from(list(CODES)), st.sampled_from(list(ORDERS)), st.integers(-32_000, 32_000))
def test_a_number_is_the_same_in_every_order_and_every_wrapping(kind, order, number):
    number = abs(number) if kind[0] == "u" else number / 4 if kind[0] == "f" else number
    plain = struct.pack(">" + CODES[kind], number)
    data = bytes(plain[ord(letter) - ord("A")] for letter in ORDERS[order][len(plain)])
    words = [list(struct.unpack(f">{len(data) // 2}{code}", data)) for code in "Hh"]
    forms = [
        ("", int.from_bytes(data)),
        ("", words[0]),
        ("", words[1]),
        (", word = 2", [7, 7, *words[0], 7]),
        (", byte = 1", [7, *data, 7]),
        (", hex = true", data.hex(" ")),
        (", hex = true", [f"0x{byte:02X}" for byte in data]),
        (", base64 = true, byte = 1", base64.b64encode(b"x" + data).decode()),
        *[("", list(data))] * (len(data) > 2),
    ]
    layout = f"type = '{kind}', byte_order = '{order}'"
    for keys, raw in forms:
        assert one(layout + keys, raw) == [number], (keys, raw)
    source = f"format = 'binary'\nmonitors.temperature = {{{ANY}, {layout}}}"
    assert brief(read(source, data)) == [number]


@pytest.mark.parametrize(
    ("keys", "raw", "expected"),
    [
        ("type = 'float32', byte_order = 'BCDA'", [0x9C, 0xCC, 0xCD, 0x42], [78.4]),
        ("type = 'float64', byte_order = 'EFGHABCD'", [0, 0, 0x4053, 0x8000], [78]),
        ("type = 'float32'", ["17052", "52429"], [78.4]),
        ("type = 'int16'", [65535, 300, 2], [-1, 300, 2]),
        ("type = 'int32', step = '1s'", [1, 2], [1, 2]),
        ("type = 'float32', word = 0, step = '1s'", [17052, 52429, 16256, 0], [78.4, 1]),
        ("hex = true", ["0237", "0238"], [567, 568]),
        ("type = 'int16'", [61, 62], [61, 62]),
        ("type = 'int16', byte = 0", [2, 55], [567]),
        ("type = 'int32'", [61, 62, 63], [61, 62, 63]),
        ("type = 'int32'", [0, 610, 0, 620], ["ambiguous_list"]),
        ("type = 'float32'", ["0x429C", "0xCCCD"], [78.4]),
        ("type = 'float32'", "0x429CCCCD", [78.4]),
        ("type = 'int16', word = 1", ["0x1", "0X4e"], [78]),
        ("type = 'float32'", [17052, 52429, 16256, 0], ["ambiguous_list"]),
        ("type = 'float32'", [17052, None], ["not_a_number"]),
        ("type = 'float32'", [17052], ["not_a_number"]),
        ("type = 'float32', byte_order = 'CDAB'", [17052, 0], ["not_a_number"]),
        ("type = 'float32', word = 1", [17052, 52429], ["not_a_number"]),
        ("type = 'float32'", [0x7FC0, 0], ["not_finite"]),
        ("type = 'int16', byte_order = 'BCDA'", 5, ["not_a_number"]),
        ("type = 'int16', base64 = true", "a!b?c*", ["not_a_number"]),
    ],
)
def test_a_list_is_what_its_keys_say_or_is_refused(keys, raw, expected):
    assert one(keys, raw) == expected


def test_a_bare_list_may_be_registers():
    assert brief(read("monitors.temperature.type = 'float32'", [17052, 52429])) == [78.4]


@pytest.mark.parametrize(
    "payload",
    [
        [92.5, 6.1, 1480],
        [[92.5, 6.1]],
        ["92.5", "6.1", None],
        "92.5,6.1,1480\r\n",
        "92,5;6,1;1480",
        "92,5\t6,1",
        "  92.5   6.1 ",
        "92.5 | 6.1",
        '"92,5","6,1"',
        "\x0292.5,6.1\x03",
        "\ufeff92.5, 6.1\n\n,\n",
        "92.5;6.1".encode("utf-16"),
    ],
)
def test_a_row_gives_each_monitor_its_position(payload):
    events = read("monitors = {temperature = '[0]', vibration = '[1]'}", payload)
    assert brief(events, "sensor") == [("temperature", 92.5), ("vibration", 6.1)]


@pytest.mark.parametrize(
    ("path", "payload", "expected"),
    [
        ("[5]", [1, 2], ["missing_field"]),
        ("[1]", 70, ["missing_field"]),
        ("max(@)", [1, 3, 2], [3]),
        ("[1][0]", [[1, 2], [3, 4]], [3]),
        ("[1]", [[1, 2], [3, 4]], [2, 4]),
        ("[?id == 'b'].v | [0]", [{"id": "a", "v": 1}, {"id": "b", "v": 2}], [2]),
        ("[0]", "92,5 6,1", ["malformed"]),
        ("[1]", "\t6.1\t7", [6.1]),
        ("[1]", "1,,3", ["no_value"]),
    ],
)
def test_a_path_into_a_bare_list_is_never_ignored(path, payload, expected):
    assert brief(read(f'monitors.temperature = "{path}"', payload)) == expected


def test_a_position_within_each_item_leaves_the_items_apart():
    keys = "within = 'regs'\nmonitors.temperature = '[1]'"
    assert brief(read(keys, [{"regs": [1, 2]}, {"regs": [3, 4]}])) == [2, 4]


@pytest.mark.parametrize(
    ("keys", "payload", "expected"),
    [
        ("columns = ['at', 'temp']", "1773100800,61.5\n1773100790,62", [(0, 61.5), (-10, 62)]),
        ("columns = ['at', 'temp']", "AT,Temp\n1773100800,61.5,", [(0, 61.5)]),
        ("columns = ['at', 'temp']", "1773100800,61,5\n1773100800,7", ["malformed", (0, 7)]),
        ("", "At;Temp\r\n2026-03-10 00:00:00Z;61,5", [(0, 61.5)]),
        ("", "SN42,at=2026-03-10T00:00:00Z,temp=142.7 F", [(0, 61.5)]),
        ("", "sep=;\n# v2\nLog: hall B;\nat;temp\n1773100800;61,5", [(0, 61.5)]),
        ("", 'at,note,temp\n1773100800,a;b,6\n1773100800,"c\nd",7', [(0, 6), (0, 7)]),
        ("separator = '&'", "at=1773100800&temp=61.5", [(0, 61.5)]),
        ("", "1773100800;61.5", ["malformed"]),
    ],
)
def test_fields_are_named_by_columns_a_header_or_themselves(keys, payload, expected):
    source = (
        "preset = 'delimited'\ntopic = 't/{machine}'\ntime = 'at'\nmonitors.temperature = 'temp'"
    )
    assert brief(read(f"{source}\n{keys}", payload), "time") == [
        each if isinstance(each, str) else (START + each[0] * SECOND, each[1]) for each in expected
    ]


def test_samples_may_have_a_time_and_a_quality_each():
    keys = "time = 'ts'\nquality = 'q'\nmonitors.temperature = 'v'"
    payload = {"v": [1, 2, 3], "ts": [1773100780, 1773100790, 1773100800], "q": [192, 0, 192]}
    assert brief(read(keys, payload), "time") == [
        (START - 20 * SECOND, 1),
        "bad_quality",
        (START, 3),
    ]
    assert brief(read(keys, payload | {"v": [1, 2], "q": 192})) == ["bad_time"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("byte_order = 'AABC'", 'such as "CDAB"'),
        ("word = 1", "needs a type"),
        ("type = 'int8', word = 1, byte = 0", "both byte and word"),
        ("waveform = 'velocity_rms'", "needs the sampling rate"),
        ("band = [10, 100], rate = 1000", "is for a waveform"),
        ("waveform = 'rms', band = [100, 10], rate = 1000", "lowest and the highest"),
        ("waveform = true", "text in quotes, or false"),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        one(keys, 1)
