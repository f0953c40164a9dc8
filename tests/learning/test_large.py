"""A table that is read in parts, and reduced to periods, gives what it gives when read whole."""

import gzip
import subprocess
import sys
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

from cbsm.features.fit.options import options_from
from learning.history import Columns, read_history, shelf
from learning.history import reading as histories
from plant.errors import InputError
from plant.formats.tables import parquet, reading, stream
from plant.formats.times import HOUR
from plant.monitors import AGGREGATES
from tests.learning.test_history import EXPECTED, VARIANTS, plain
from tests.support.exports import EXPORTS, LOG, assert_same, lives_of, outline, readings, write

START = datetime.fromisoformat("2024-03-01")
RANDOM = np.random.default_rng(0)
ROWS = [
    (machine, START + timedelta(minutes=97 * n, seconds=n % 60), *RANDOM.normal(50, 9, 2).round(3))
    for n in range(500)
    for machine in ("P1", "Pümp 2")
]


@pytest.fixture
def in_parts(monkeypatch):
    """A function after which every file counts as large."""

    def lower(reduce=False):
        monkeypatch.setattr(reading, "LARGE_FILE", 0)
        monkeypatch.setattr(stream, "PART", 7001)
        monkeypatch.setattr(parquet, "PART_CELLS", 1000)
        monkeypatch.setattr(shelf, "_IN_MEMORY", 1000)
        if reduce:
            monkeypatch.setattr(histories, "LARGE_HISTORY", 0)

    return lower


def text(time="%Y-%m-%d %H:%M:%S", separator=",", number=str, header="machine,time,x,y"):
    lines = [[m, t.strftime(time), number(x), number(y)] for m, t, x, y in ROWS]
    return "".join(separator.join(line) + "\n" for line in [header.split(","), *lines])


def spoilt(content, **lines):
    rows = content.splitlines()
    for line, row in lines.items():
        rows.insert(int(line[1:]), row)
    return "\n".join(rows)


OSLO = {"timezone": "Europe/Oslo"}
FILES = {
    "plain": (text(), {}),
    "summer time": (text(), OSLO),
    "offsets": (text("%Y-%m-%dT%H:%M:%S.25+05:30"), {}),
    "month first, a 13th only later": (text("%m/%d/%Y %I:%M:%S %p"), OSLO),
    "day first": (text("%d/%m/%y %H:%M"), {}),
    "sas": (text("%d%b%Y:%H:%M:%S"), {}),
    "date and time apart": (text("%d.%m.%Y,%H:%M:%S", header="machine,date,time,x,y"), {}),
    "german": (
        text("%d.%m.%Y %H:%M", ";", lambda x: f"{x * 25:_.2f}".replace(".", ",").replace("_", ".")),
        {},
    ),
    "three decimals after a comma": (
        text(separator=";", number=lambda x: f"{x:.3f}".replace(".", ",")),
        {"decimal": "comma"},
    ),
    "thousands": (text(number=lambda x: f'"{x * 25:,.2f}"'), {}),
    "padded": (text(separator=", "), {}),
    "padded and quoted": (text(separator=", ", number=lambda x: f'"{x}"'), {}),
    "words": (text(number=lambda x: "I/O Timeout" if x > 62 else "" if x < 38 else f"{x} bar"), {}),
    "spaces": (text(separator="  ").replace("Pümp 2", "P2"), {}),
    "utf-16": (text(separator="\t").replace("\n", "\r\n").encode("utf-16"), {}),
    "windows-1252": (text().encode("cp1252"), {}),
    "mac roman": (text().replace("\n", "\r").encode("mac_roman"), {"encoding": "mac_roman"}),
    "no header": (text().partition("\n")[2], {"unit": 1, "time": 2}),
    "asides": (
        spoilt(
            text(),
            l0="Export",
            l400="machine,time,x,y",
            l500="",
            l600="Total,,1,2",
            l700="checked",
            l800="P1,,1,2",
            l900="P1,2024-05-01,1",
            l999=",,,",
        ),
        {},
    ),
    "a remark of two lines": (text(number=lambda x: '"a\nb"' if x > 65 else str(x)), {}),
    "names like queries": (text(header="machine,time,^x.*$,*"), {}),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_reads_the_same_in_parts(tmp_path, in_parts, name):
    content, keywords = FILES[name]
    data = content if isinstance(content, bytes) else content.encode()
    (tmp_path / "h.csv").write_bytes(data)
    (tmp_path / "h.csv.gz").write_bytes(gzip.compress(data))
    columns = options_from(keywords).columns()
    whole = read_history(tmp_path / "h.csv", columns)
    assert [len(series.times) >= 500 for series in whole.machines] == [True, True]
    in_parts()
    parts = read_history(tmp_path / "h.csv.gz", columns)
    assert (parts.sensors, sorted(parts.notes)) == (whole.sensors, sorted(whole.notes))
    for ours, theirs in zip(parts.machines, whole.machines, strict=True):
        assert (ours.machine, ours.times.tolist()) == (theirs.machine, theirs.times.tolist())
        np.testing.assert_array_equal(ours.values, theirs.values)


@pytest.mark.parametrize("variant", VARIANTS)
def test_files_as_people_save_them_read_the_same_in_bulk(tmp_path, in_parts, variant):
    content = VARIANTS[variant]
    (tmp_path / "h.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    in_parts()
    assert plain(read_history(tmp_path / "h.csv")) == EXPECTED


@pytest.mark.parametrize(
    "content",
    [
        spoilt(text(), l900="P1,2024-05-01,1,5,2"),
        spoilt(text(), l900="P1,2024-05-01,1,5,,2"),
        spoilt(text(), l900="P1,2024-13-41 10:00:00,1,5"),
        spoilt(text(), l900='P1,2024-05-01,"1,5'),
        "".join(text("%d/%m/%Y %H:%M").splitlines(keepends=True)[:340]),
    ],
    ids=["cells", "cells after a gap", "time", "quote", "order"],
)
def test_a_fault_is_told_the_same_in_parts(tmp_path, in_parts, content):
    (tmp_path / "h.csv").write_text(content)
    with pytest.raises(InputError) as whole:
        read_history(tmp_path / "h.csv")
    in_parts()
    with pytest.raises(InputError) as parts:
        read_history(tmp_path / "h.csv")
    assert str(parts.value) == str(whole.value)


@pytest.mark.parametrize(
    "name", ["long-tags.csv", "long-uncertain.csv", "wide-quality.csv", "per-machine-tagged"]
)
def test_exports_give_the_same_lives_when_they_are_large(in_parts, name):
    whole = lives_of(EXPORTS / name, log=LOG)
    in_parts(reduce=True)
    parts = lives_of(EXPORTS / name, log=LOG)
    assert (parts.reduced, outline(parts), parts.notes[:-1]) == (True, outline(whole), whole.notes)
    np.testing.assert_array_equal(readings(parts), readings(whole))


def test_a_quality_of_0_is_bad_if_a_192_comes_only_in_a_later_part(tmp_path, in_parts):
    rows = [[n, 2.5, 0 if n < 1500 else 192] for n in range(2000)]
    in_parts()
    history = read_history(write(tmp_path / "h.csv", "cycle,x,x_quality", rows))
    assert np.isnan(history.machines[0].values).sum() == 1500


@pytest.mark.parametrize("aggregate", AGGREGATES)
def test_a_large_history_is_reduced_as_the_agent_aggregates(tmp_path, in_parts, aggregate):
    random = np.random.default_rng(2)
    rows = [
        [m, t, "" if random.random() < 0.3 else x, y, "off" if n % 200 > 170 else "on"]
        for n, (m, t, x, y) in enumerate(ROWS)
    ]
    shuffled = [rows[n] for n in random.integers(0, len(rows), 1500)]
    path = write(tmp_path / "h.csv", "machine,time,x,y,running", shuffled)
    log = write(tmp_path / "log.csv", "machine,time,action", [["P1", "2024-03-20", "failure"]])
    keywords = {"log": log, "period": "8h", "aggregate": aggregate}
    whole = lives_of(path, **keywords)
    in_parts(reduce=True)
    said = []
    large = options_from(keywords).lives([path], progress=said.append)
    assert {text.split()[0] for text in said} == {"Reading", "Sorting", "Reducing"}
    assert [life.ending for life in large.lives] == ["failure", "open", "open"]
    for ours, theirs in zip(large.lives, whole.lives, strict=True):
        sensors = {"x": 0, "y": 1}
        for one, all_of in zip(ours.periods(sensors), theirs.periods(sensors), strict=True):
            assert (one.stopped, one.failed) == (all_of.stopped, all_of.failed)
            for name, values in all_of.readings.items():
                expected = [AGGREGATES[aggregate](values)] if values else []
                assert one.readings[name] == pytest.approx(expected)


def test_a_code_for_a_fault_does_not_get_into_a_mean(tmp_path, in_parts):
    rows = [[n, {7: -9999, 9: -127}.get(n, 50 + n % 2), 900 if n == 3 else 5] for n in range(20)]
    in_parts(reduce=True)
    lives = lives_of(write(tmp_path / "h.csv", "cycle,x,y", rows), period=10)
    assert lives.lives[0].readings.tolist() == [[50.375, 94.5], [50.5, 5]]


def test_a_large_history_gets_a_period_that_leaves_few_enough(tmp_path, in_parts, monkeypatch):
    path = write(tmp_path / "h.csv", "minutes,x", [[n, 1] for n in range(3000)])
    in_parts(reduce=True)
    monkeypatch.setattr("learning.history.periods.MOST_BY_DEFAULT", 100)
    assert lives_of(path, time=1).period == lives_of(path, time=1, lead_time="2h").period == HOUR


@pytest.mark.parametrize("time", ["text", "naive", "zoned", "date"])
def test_parquet_reads_like_csv(tmp_path, in_parts, time):
    frame = pl.read_csv(EXPORTS / "ref.csv").with_columns(pl.col("machine").cast(pl.Categorical))
    naive = pl.col("time").str.to_datetime(time_unit="ns")
    zoned = naive.dt.replace_time_zone("Europe/Oslo").dt.convert_time_zone("Asia/Tokyo")
    times = {"text": pl.col("time"), "naive": naive, "zoned": zoned, "date": naive.dt.date()}
    path, log = tmp_path / "[a]*.parquet", tmp_path / "log.parquet"
    more = {"running": True, "samples": [1, 2], "__index_level_0__": pl.int_range(pl.len())}
    with path.open("wb") as file:
        frame.with_columns(times[time], **more).write_parquet(file)
    pl.read_csv(LOG, try_parse_dates=True).write_parquet(log)
    expected = lives_of(EXPORTS / "ref.csv", log=LOG, **OSLO)
    in_parts()
    assert_same(lives_of(path, log=log, **OSLO), expected)


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        (b"PAR1 and no more", "not a sound Parquet file"),
        (gzip.compress(text().encode())[:-500], "not a whole gzip file"),
        (gzip.compress(b"x" * (2 << 20)), "a line of over 1 MB"),
        (b"\n" * 9000, "has no rows"),
    ],
    ids=["parquet", "gzip", "line", "blank"],
)
def test_a_damaged_file_says_so(tmp_path, in_parts, content, fault):
    (tmp_path / "h").write_bytes(content)
    in_parts()
    with pytest.raises(InputError, match=fault):
        read_history(tmp_path / "h", Columns())


def test_a_small_table_does_not_load_polars():
    code = (
        "import sys, pathlib, learning.lives, learning.history as h;"
        "learning.lives.cut(h.read_history(pathlib.Path(sys.argv[1])));"
        "sys.exit('polars' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, EXPORTS / "ref.csv"], check=True)
