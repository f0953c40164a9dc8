from datetime import datetime

import numpy as np
import openpyxl
import pytest

from learning.history import Columns, Sources, read_history
from plant.errors import InputError
from plant.formats.times import DAY, HOUR, SECOND, parse_time

CLEAN = """machine,time,temp,vib
Pümp 2,2026-03-12 08:00:00,61.5,2.25
Pümp 2,2026-03-13 08:00:00,62.5,
Pümp 10,2026-03-12 08:00:00,-60.5,1234.5
"""
START = parse_time("2026-03-12T08:00")
EXPECTED = [
    ("Pümp 2", [START, START + DAY], [[61.5, 2.25], [62.5, None]]),
    ("Pümp 10", [START], [[-60.5, 1234.5]]),
]
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)
LONG = """asset,timestamp,tag,value,unit,quality
Pümp 2,2026-03-12 08:00,temp,61.5,degC,Good
Pümp 2,2026-03-12 08:00,vib,2.25,mm/s,Good
Pümp 2,2026-03-13 08:00,temp,62.5,degC,Good
Pümp 2,2026-03-13 08:00,vib,0,mm/s,Bad
Pümp 10,2026-03-12 08:00,vib,1234.5,mm/s,Good
Pümp 10,2026-03-12 08:00,temp,-60.5,degC,Good
"""


def read(tmp_path, text, name="h.csv", **columns):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_history(tmp_path / name, Columns(**columns))


def plain(history):
    """Each machine's rows, with those of one time laid over each other."""
    machines = []
    for series in history.machines:
        times = np.unique(series.times).tolist()
        rows = [np.fmax.reduce(series.values[series.times == time]).tolist() for time in times]
        machines.append((series.machine, times, [[x if x == x else None for x in r] for r in rows]))
    return machines


VARIANTS = {
    "clean": CLEAN,
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "windows-1252": CLEAN.encode("cp1252"),
    "separate accents": CLEAN.replace("ü", "u\u0308"),
    "german": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "spaces": CLEAN.replace("62.5,", "62.5,I/O Timeout")
    .replace("Pümp ", '"Pümp ')
    .replace(",2026", '" 2026')
    .replace(",", "  "),
    "title and details": f"Pump readings\nExported,2026-04-01\nRows,3\n\n{CLEAN}",
    "groups above and units below": f",,Bearing,\n{HEADER},,°C,mm/s\n{BODY}",
    "totals and a footer": f"{CLEAN},,,\nTotal,,63.5,1236.75\nEnd of report\n",
    "unsorted and repeated": HEADER + "".join(reversed(ROWS)) + CLEAN,
    "historian's words": CLEAN.replace("62.5,", "62.5,Bad"),
    "a short row": CLEAN.replace("62.5,", "62.5"),
    "date and time apart": CLEAN.replace("time", "Date,Time").replace(" 08", ",08"),
    "day numbers": CLEAN.replace("2026-03-12 08:00:00", "46093.333333").replace(
        "2026-03-13 08:00:00", "46094.333333"
    ),
    "unix milliseconds": CLEAN.replace("2026-03-12 08:00:00", "1773302400000").replace(
        "2026-03-13 08:00:00", "1773388800000"
    ),
    "long": LONG,
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, variant):
    history = read(tmp_path, VARIANTS[variant])
    assert (history.sensors, history.scale, history.step) == (("temp", "vib"), "date", DAY)
    assert plain(history) == EXPECTED


def test_without_a_header_columns_go_by_number(tmp_path):
    history = read(tmp_path, BODY, unit="1", time="2", sensors=("3-4",))
    assert (history.sensors, plain(history)) == (("column_3", "column_4"), EXPECTED)


def test_a_workbook_reads_like_a_clean_file(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Exported on", "2026-04-01"])
    sheet = book.create_sheet("Readings")
    for row in (["Pump readings"], [], HEADER.strip().split(",")):
        sheet.append(row)
    for machine, time, *values in (row.strip().split(",") for row in ROWS):
        sheet.append(
            [machine, datetime.fromisoformat(time), *(float(v) if v else None for v in values)]
        )
    book.save(tmp_path / "h.xlsx")
    assert plain(read_history(tmp_path / "h.xlsx")) == EXPECTED


def test_units_are_kept_and_names_are_fit_for_topics(tmp_path):
    assert read(tmp_path, LONG).units == ("degC", "mm/s")
    history = read(tmp_path, "time,in/out [bar],x\n1,2,3\n")
    assert (history.sensors, history.units) == (("in_out", "x"), ("bar", ""))
    assert read(tmp_path, "time,x\uff08bar\uff09\n1,2\n").units == ("bar",)


def test_what_is_left_out_is_told(tmp_path):
    text = "unit,cycle,x,remark\n1,1,2,fine\n1,1,2,fine\n1,2,Bad,fine\n1,3,4,\n1,,4,\n"
    notes = " | ".join(read(tmp_path, text).notes)
    for part in ("x: 1 cell(s) count as missing", "left out remark", "1 repeated", "on line 6"):
        assert part in notes


@pytest.mark.parametrize(
    ("column", "tick", "scale", "step"),
    [
        ("cycle", None, "count", 2 * SECOND),
        ("cycle", HOUR, "elapsed", 2 * HOUR),
        ("run_hours", None, "elapsed", 2 * HOUR),
        ("time (s)", None, "elapsed", 2 * SECOND),
    ],
)
def test_a_counter_has_the_unit_that_is_given_or_named(tmp_path, column, tick, scale, step):
    history = read(tmp_path, f"{column},x\n1,5\n3,6\n5,7\n", time=column, time_unit=tick)
    assert (history.scale, history.step) == (scale, step)


@pytest.mark.parametrize("times", ["86380 86390 0 10", "23:59:40 23:59:50 00:00:00 00:00:10"])
def test_a_clock_that_passes_midnight_runs_on(tmp_path, times):
    text = "clock_s,x\n" + "".join(f"{time},{x}\n" for x, time in enumerate(times.split()))
    series = read(tmp_path, text, time="clock_s").machines[0]
    assert np.diff(series.times).tolist() == [10 * SECOND] * 3
    assert series.values[:, 0].tolist() == [0, 1, 2, 3]


def test_a_stray_time_does_not_stretch_a_history(tmp_path):
    times = [*range(5000, 5100), 7, *range(5100, 5200)]
    history = read(tmp_path, "cycle,x\n" + "".join(f"{time},1\n" for time in times))
    assert history.machines[0].times[0] == 5000 * SECOND
    assert "dropped 1 row(s) whose time is far" in history.notes[-1]


def test_files_merge_by_machine_and_sensor(tmp_path):
    first = read(tmp_path, HEADER + ROWS[0] + ROWS[2])
    (tmp_path / "later.csv").write_text("Machine,Time,Temp\nPümp 2,2026-03-13 08:00,62.5\n")
    sources = Sources()
    sources.add(first)
    sources.read([tmp_path / "later.csv", tmp_path / "h.csv"])
    assert plain(sources.history()) == EXPECTED


@pytest.mark.parametrize(
    ("text", "columns", "fault"),
    [
        ("a,b\n1,2\n", {}, "which column is the time"),
        (
            CLEAN.replace("2026-03-13 08:00:00", "2026-13-13"),
            {},
            "line 3, column time: .* not a time",
        ),
        ("time,x\n01/02/2026,1\n", {}, "line 2, column time: .* give --dates"),
        (CLEAN, {"sensors": ("machine",)}, "no column or tag of readings 'machine'"),
        ("cycle,x,remark\n1,2,fine\n", {"sensors": ("remark",)}, "too few numbers"),
        (LONG, {"sensors": ("tmp",)}, "did you mean 'temp'"),
        (
            "day,x\n" + "".join(f"2026-03-{n % 30 + 1:02},{n}\n" for n in range(60)),
            {},
            "come round",
        ),
    ],
)
def test_a_history_that_cannot_be_understood_says_why(tmp_path, text, columns, fault):
    with pytest.raises(InputError, match=fault):
        read(tmp_path, text, **columns)
