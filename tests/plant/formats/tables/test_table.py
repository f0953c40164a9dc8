import zipfile
from datetime import UTC
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from plant.errors import InputError
from plant.formats.tables import Dialect, read_table
from plant.formats.tables.cells import read_cells
from plant.formats.tables.dates import parse_dates
from plant.formats.tables.numbers import Ambiguous, parse_numbers
from plant.formats.times import format_time


def table(tmp_path, text, **dialect):
    (tmp_path / "t.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_table(tmp_path / "t.csv", Dialect(**dialect))


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1\u00a0234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1,23,456.5", 123456.5),
        ("0,125", 0.125),
        ("1,5E-3", 0.0015),
        ("\u22125.5", -5.5),
        ("(5.5)", -5.5),
        ("5.5-", -5.5),
        ("\uff11\uff12.5", 12.5),
        ("61.5 °C", 61.5),
        ("$1,250.50", 1250.5),
        ("1.234", 1.234),
    ],
)
def test_a_number_is_read_however_it_is_spelt(cell, value):
    assert parse_numbers([cell], set()).values.tolist() == [value]


def test_a_historians_words_are_missing_and_are_counted():
    cells = ["1", "Bad", "I/O Timeout", "#N/A", "", "inf", "1e999", "1_2", "about 3", "Bad"]
    numbers = parse_numbers(cells, set())
    assert np.isnan(numbers.values[1:]).all()
    assert (numbers.words["Bad"], numbers.words.total()) == (2, 8)


def test_three_decimals_follow_the_rest_of_the_table_or_are_refused(tmp_path):
    assert table(tmp_path, "t;a;b\n1;1,234;0,5\n").numbers(1).values.tolist() == [1.234]
    assert table(tmp_path, "t;a;b\n1;1.234;0,5\n").numbers(1).values.tolist() == [1234]
    assert table(tmp_path, "t;a;b\n1;1,234;0.5\n").numbers(1).values.tolist() == [1234]
    assert table(tmp_path, "t;a\n1;1,234\n", decimal="comma").numbers(1).values.tolist() == [1.234]
    with pytest.raises(InputError, match=r"line 2, column a: '1,234' could be 1234 or 1.234; give"):
        table(tmp_path, "t;a\n1;1,234\n").numbers(1)


@pytest.mark.parametrize(
    "cell",
    [
        "2026-03-13T14:05:00Z",
        "2026-03-13 15:05+01:00",
        "2026/3/13 14:05",
        "13.03.2026 14:05:00,000",
        "13.3.26 14:05",
        "13/03/2026 14:05",
        "3/13/2026 2:05 PM",
        "13-Mar-26 14:05:00",
        "13MAR2026:14:05:00",
        "13. März 2026, 14:05",
        "Fri, 13 Mar 2026 09:05:00 -0500",
        "March 13th, 2026 2:05pm UTC",
        "2026年3月13日 14:05",
        "20260313T140500",
    ],
)
def test_a_date_is_read_however_it_is_spelt(cell):
    assert format_time(parse_dates([cell], None, UTC)[0]) == "2026-03-13T14:05:00Z"


def test_one_telling_date_settles_the_order_of_its_column():
    assert format_time(parse_dates(["01/02/2026", "13/02/2026"], None, UTC)[0])[:10] == "2026-02-01"
    assert format_time(parse_dates(["01/02/2026", "02/13/2026"], None, UTC)[0])[:10] == "2026-01-02"
    assert format_time(parse_dates(["01/02/2026"], "mdy", UTC)[0])[:10] == "2026-01-02"


@pytest.mark.parametrize(
    ("cells", "fault"),
    [
        (["01/01/2026", "01/02/2026"], "give --dates dmy or --dates mdy"),
        (["26-03-13"], "--dates dmy or --dates ymd"),
        (["13/02/2026", "02/13/2026"], "spell all dates one way"),
    ],
)
def test_the_order_of_a_date_is_never_guessed(cells, fault):
    with pytest.raises(Ambiguous, match=fault):
        parse_dates(cells, None, UTC)


def test_a_time_without_an_offset_is_in_the_zone_given():
    instants = parse_dates(["2026-01-15 12:00", "15.07.2026 12:00"], None, ZoneInfo("Europe/Oslo"))
    assert [format_time(instant)[11:13] for instant in instants] == ["11", "10"]


def test_a_column_is_found_by_name_unit_or_number(tmp_path):
    read = table(tmp_path, "Time,Oil Temp [°C],x (in),x (out)\n1,2,3,4\n")
    assert read.names == ("Time", "Oil Temp", "x (in)", "x (out)")
    assert [read.find(name, "--x") for name in ("oil_temp", "Oil Temp [°C]", "2")] == [1, 1, 1]
    with pytest.raises(InputError, match=r"no column 'tine' for --time.*did you mean 'Time'"):
        read.find("tine", "--time")


def test_a_stray_semicolon_does_not_become_the_separator(tmp_path):
    assert table(tmp_path, "m,t\na,1\nb;c,2\na,3\n").texts(0) == ["a", "b;c", "a"]


def test_another_code_page_is_named_and_can_be_given(tmp_path):
    data = "machine,t\nНасос,1\n".encode("cp1251")  # noqa: RUF001
    assert "--encoding" in table(tmp_path, data).notes[0]
    assert table(tmp_path, data, encoding="cp1251").texts(0) == ["Насос"]  # noqa: RUF001


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("", "is empty"),
        ("machine,time\n", "no rows"),
        ("m,t,x\na,1,2.5\na,2,2,5\n", "line 3: has 4 cells, not 3; quote"),
        ("m,t,x\na,1,2,5\na,2,2,5\n", "line 2: has 4 cells, not 3; quote"),
        ("m t x y\na 1 2 3\na 2 3\n", "line 3: has 3 cells, not 4; with spaces"),
        ('m,t,x\na,1,2\n"a,2,2\na,3,2\na,4,2\n', "line 3: .* unclosed quote"),
        ("1," * 6000, "past the limit"),
        (b"\xd0\xcf\x11\xe0 an old workbook", "save it as xlsx or CSV"),
        (b"PK\x03\x04 cut short", "not a sound xlsx"),
    ],
)
def test_a_broken_table_is_refused_with_its_line_and_a_remedy(tmp_path, text, fault):
    with pytest.raises(InputError, match=fault):
        table(tmp_path, text)


def test_a_workbook_that_unpacks_past_the_limit_is_refused_unread(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * (5 << 20))
    with pytest.raises(InputError, match="unpacks to over 4 MB"):
        read_cells(tmp_path / "t.xlsx", Dialect(), limit=1 << 20)


@given(st.text(alphabet='0123,;.\t \n"-/:aT#(', max_size=80))
def test_any_text_is_read_or_refused_without_a_crash(tmp_path_factory, text):
    try:
        read = table(tmp_path_factory.getbasetemp(), text)
        lengths = {len(read.numbers(c).values) for c in range(len(read.names))}
        lengths.add(len(read.dates(0)[0]))
    except InputError:
        return
    assert lengths == {len(read.lines)}


@pytest.mark.parametrize(
    "odd",
    ["P7,1500,2.5", "Total,1500,9", "machine,time,x", "checked,,", "P7, 1500,2.5", ",,", "P7,1500"],
)
def test_a_long_table_reads_the_same_in_bulk_as_row_by_row(tmp_path, odd):
    rows = [f"P{n % 3},{n},{n / 7:.2f}" for n in range(2000)]
    rows[1500] = odd
    for name, header in (("bulk", "machine,time,x"), ("quoted", '"machine",time,x')):
        (tmp_path / name).write_text("\n".join([header, *rows, ""]))
    bulk, quoted = (read_table(tmp_path / name) for name in ("bulk", "quoted"))
    assert list(map(list, bulk.columns)) == list(map(list, quoted.columns))
    assert (bulk.lines, bulk.notes) == (quoted.lines, quoted.notes)
