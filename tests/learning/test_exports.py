"""The same history, as historians and work-order systems export it."""

import gzip

import numpy as np
import openpyxl
import pytest

from learning.history import read_history
from learning.maintenance import read_log
from plant.errors import InputError
from tests.support.exports import (
    EXPORTS,
    LOG,
    MACHINES,
    ROWS,
    SENSORS,
    assert_same,
    lives_of,
    outline,
    write,
)

REF = EXPORTS / "ref.csv"
EVENTS = [line.split(",") for line in LOG.read_text().splitlines()[1:]]


@pytest.fixture(scope="module")
def expected():
    lives = lives_of(REF, log=LOG)
    assert (lives.machines, lives.sensors) == (MACHINES, ("vib", "temp"))
    assert (len(lives.lives), sum(life.failed for life in lives.lives)) == (8, 5)
    return lives


def own(machine):
    return [row for row in ROWS if row[0] == machine]


def wide(columns):
    """A row for each time, with a column for each (machine, sensor)."""
    cells = {(row[1], row[0], sensor): row[at] for row in ROWS for sensor, at in SENSORS.items()}
    times = sorted({row[1] for row in ROWS})
    return [[time, *(cells.get((time, *column), "") for column in columns)] for time in times]


@pytest.mark.parametrize(
    "name",
    ["long-tags.csv", "wide-per-machine.csv", "sheet-per-machine.xlsx", "per-machine-tagged"],
)
def test_the_log_names_the_machines_in_tags_columns_sheets_and_files(expected, name):
    lives = lives_of(EXPORTS / name, log=LOG)
    assert lives.machines == MACHINES
    assert_same(lives, expected)


def test_units_are_converted_to_the_commonest(expected):
    lives = lives_of(*sorted((EXPORTS / "per-machine-mixed-units").iterdir())[::-1], log=LOG)
    assert_same(lives, expected, tolerance=1e-3)
    assert lives.units == ("mm/s", "")
    assert "converted vib from in/s to mm/s" in lives.notes


def test_a_long_tables_units_are_converted_row_by_row_or_refused(tmp_path):
    rows = [["A", 1, "t", 100, "degC"], ["A", 2, "t", 90, "degC"], ["B", 1, "t", 212, "degF"]]
    header = "machine,cycle,tag,value,unit"
    history = read_history(write(tmp_path / "h.csv", header, rows))
    assert history.machines[1].values.tolist() == [[pytest.approx(100)]]
    with pytest.raises(InputError, match="'bar' cannot be converted to degC"):
        read_history(write(tmp_path / "h.csv", header, [*rows, ["C", 1, "t", 3, "bar"]]))


@pytest.mark.parametrize(
    ("name", "missing"), [("wide-quality.csv", 40), ("long-uncertain.csv", 32)]
)
def test_readings_of_bad_quality_are_missing(name, missing):
    history = read_history(EXPORTS / name)
    values = np.concatenate([series.values for series in history.machines])
    assert sorted(map(str.casefold, history.sensors)) == ["temp", "vib"]
    assert (np.isnan(values).sum(), (values == 0).sum()) == (missing, 0)
    assert history.notes == (f"{missing} reading(s) of bad quality count as missing",)


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [
        ("x_quality", "192", "64"),
        ("x.Quality", "216", "0"),
        ("Quality_x", "0", "0x40000000"),
        ("x_q", "0", "2147483648"),
        ("x (quality)", "Good", "Uncertain"),
        ("x status", "OK", "Comm Fail"),
        ("xQuality", "100", "0"),
        ("x_quality", "TRUE", "FALSE"),
        ("quality", "Good", "Substituted"),
        ("StatusCode", "0", "0x80000000"),
        ("quality", "\uff27ood", "Bad"),
    ],
)
def test_quality_is_understood_in_each_historians_way(tmp_path, column, good, bad):
    rows = [[n, n + 0.5, bad if n == 0 else good] for n in range(4)]
    history = read_history(write(tmp_path / "h.csv", f"cycle,x,{column}", rows))
    assert history.sensors == ("x",)
    assert np.isnan(history.machines[0].values[:, 0]).tolist() == [True, False, False, False]


def test_an_alarm_status_and_a_products_quality_lose_no_reading(tmp_path):
    rows = [[1, 2.5, "OK", 97], [2, 9.5, "High alarm", 80], [3, 2.5, "OK", 97]]
    history = read_history(write(tmp_path / "h.csv", "cycle,x,x_status,quality", rows))
    assert history.machines[0].values.tolist() == [[2.5, 97], [9.5, 80], [2.5, 97]]


@pytest.mark.parametrize(
    "tag", ["{m}.{s}", "{s}_{m}", "Site1/Area2/{m}/{s}", "{m} {s}", "U1:{m}:{s}", "{m}{s}"]
)
@pytest.mark.parametrize("shape", ["long", "wide"])
def test_a_machine_that_the_log_never_names_is_split_like_the_others(tmp_path, tag, shape):
    log = write(tmp_path / "log.csv", "machine,time,action", [e for e in EVENTS if e[0] != "P102"])
    if shape == "long":
        rows = [[tag.format(m=r[0], s=s), r[1], r[at]] for r in ROWS for s, at in SENSORS.items()]
        path = write(tmp_path / "h.csv", "TagName,DateTime,Value", rows)
    else:
        columns = [(machine, sensor) for machine in MACHINES for sensor in SENSORS]
        header = ",".join(["time", *(tag.format(m=m, s=s) for m, s in columns)])
        path = write(tmp_path / "h.csv", header, wide(columns))
    assert_same(lives_of(path, log=log), lives_of(REF, log=log))


def test_a_machine_may_stand_in_the_middle_of_a_tag(tmp_path):
    rows = [[f"{s}_{r[0]}.PV", r[1], r[at]] for r in ROWS for s, at in SENSORS.items()]
    lives = lives_of(write(tmp_path / "h.csv", "tag,time,value", rows), log=LOG)
    assert (lives.machines, lives.sensors) == (MACHINES, ("temp.PV", "vib.PV"))


def test_a_column_of_no_machine_is_every_machines(tmp_path):
    rows = [[*row, 20] for row in wide([(machine, "temp") for machine in MACHINES])]
    path = write(tmp_path / "h.csv", "time,P101_temp,P102_temp,P103_temp,ambient_temp", rows)
    lives = lives_of(path, log=LOG)
    assert (lives.machines, lives.sensors) == (MACHINES, ("temp", "ambient_temp"))


def test_machines_may_stand_above_their_sensors(tmp_path, expected):
    rows = wide([(machine, sensor) for machine in MACHINES for sensor in SENSORS])
    path = write(tmp_path / "h.csv", ",P101,,P102,,P103,", [["time", *[*SENSORS] * 3], *rows])
    assert_same(lives_of(path, log=LOG), expected)


def test_without_a_log_tags_are_split_only_on_request():
    path = EXPORTS / "long-tags.csv"
    assert "--names '{machine}.{sensor}'" in lives_of(path).notes[0]
    assert_same(lives_of(path, names="{machine}.{sensor}"), lives_of(REF))
    assert lives_of(path, names="{machine}.{sensor}", sensors="vib").sensors == ("VIB",)
    with pytest.raises(InputError, match="fits no names such as P101"):
        lives_of(path, names="{machine}:{sensor}")


@pytest.mark.parametrize("log", [LOG, None])
@pytest.mark.parametrize(
    ("file", "column"),
    [
        ("{m}_{s}.csv", "{s}"),
        ("{s}-{m}.csv", "{s}"),
        ("{m}/{s}.csv", "{s}"),
        ("{s}/{m}.csv", "{s}"),
        ("{m}_{s}.csv", "value"),
        ("{m}/{s}.csv", "value"),
        ("{m}.{s}.csv", "{m}.{s}"),
        ("machine={m}/{s}/part-0.csv", "{s}"),
    ],
)
def test_files_with_different_sensors_of_one_machine_are_that_machines(tmp_path, file, column, log):
    for m in MACHINES:
        for s, at in SENSORS.items():
            rows = [[row[1], row[at]] for row in own(m)]
            write(tmp_path / file.format(m=m, s=s), "time," + column.format(m=m, s=s), rows)
    assert_same(lives_of(tmp_path, log=log), lives_of(REF, log=log))


def test_a_file_for_each_sensor_may_have_machines_in_a_column_or_in_its_header(tmp_path, expected):
    for sensor, at in SENSORS.items():
        rows = wide([(machine, sensor) for machine in MACHINES])
        write(tmp_path / "wide" / f"{sensor}.csv", "time,P101,P102,P103", rows)
        rows = [[*row[:2], row[at]] for row in ROWS]
        write(tmp_path / "rows" / f"{sensor}.csv", f"machine,time,{sensor}", rows)
    assert_same(lives_of(tmp_path / "wide", log=LOG), expected)
    assert_same(lives_of(tmp_path / "rows", log=LOG), expected)


@pytest.mark.parametrize("file", ["{m}_{part}.csv", "{part}/{m}.csv", "{m}/{part}.csv"])
def test_a_folder_is_read_without_its_log_and_its_notes_come_once(tmp_path, expected, file):
    for m in MACHINES:
        for part, rows in (("2024a", own(m)[:50]), ("2024b", own(m)[50:])):
            rows = [[*row[1:], "seen"] for row in [*rows, rows[-1]]]
            write(tmp_path / file.format(m=m, part=part), "time,vib,temp,remark", rows)
    (tmp_path / "README.txt").write_text("Exported for the pump study")
    (tmp_path / "log.csv.gz").write_bytes(gzip.compress(LOG.read_bytes()))
    lives = lives_of(tmp_path, log=tmp_path / "log.csv.gz")
    assert_same(lives, expected)
    assert [note for note in lives.notes if "remark" in note] == ["left out remark: not numbers"]
    assert "dropped 6 repeated row(s)" in lives.notes


def test_sheets_that_follow_each_other_are_one_machine_and_other_sheets_are_left(tmp_path):
    book = openpyxl.Workbook()
    for title, rows in (("Winter", own("P101")[:50]), ("Spring", own("P101")[50:])):
        sheet = book.create_sheet(title)
        for row in (["time", "vib", "temp"], *(row[1:] for row in rows)):
            sheet.append(row)
    sheet = book.create_sheet("Costs")
    for row in (["year", "cost"], [2023, 5], [2024, 6]):
        sheet.append(row)
    book.save(tmp_path / "P101.xlsx")
    history = read_history(tmp_path / "P101.xlsx")
    assert [(m.machine, len(m.times)) for m in history.machines] == [("P101", len(own("P101")))]
    assert "but not 'Costs'" in history.notes[0]


@pytest.mark.parametrize(
    "header", ["serial_number,Cycle_Index", "SerialNumber,cycle number", "Pump ID,Cycle", "id,t"]
)
def test_usual_names_are_found_in_any_spelling(tmp_path, header):
    rows = [[machine, n, 2.5] for machine in (1, 2) for n in (1, 2, 3)]
    history = read_history(write(tmp_path / "h.csv", header + ",x", rows))
    assert ([m.machine for m in history.machines], history.sensors) == (["1", "2"], ("x",))


@pytest.mark.parametrize(
    ("name", "keywords", "note"),
    [
        ("log-cancelled.csv", {}, "2 logged order(s) that were not carried out: CAN, WAPPR"),
        ("log-dash.csv", {}, "P-101 as P101"),
        ("log-twodates.csv", {}, ""),
        ("log-twodates.csv", {"log_time": "Completed Date", "log_unit": 1}, ""),
        ("maximo.csv", {"means": {"EM": "failure", "CM": "replace"}}, ""),
        ("maximo.csv", {"means": ["*seized=failure", "Replace pump=replace"]}, ""),
        ("sap-iw39.csv", {"means": ["PM02=failure", "PM01=replace"]}, ""),
        ("sap-iw39.csv", {"means": ["*trip*=failure", "repl*=replace"], "log_action": 3}, ""),
    ],
)
def test_work_order_exports_give_the_same_lives(expected, name, keywords, note):
    lives = lives_of(REF, log=EXPORTS / name, **keywords)
    assert_same(lives, expected)
    assert note in " ".join(lives.notes)


def test_logs_add_up_and_an_event_in_two_counts_once(tmp_path, expected):
    first = write(tmp_path / "a.csv", "machine,time,action", EVENTS[:6])
    second = write(tmp_path / "P103 log.csv", "time,action", [e[1:] for e in EVENTS[6:]])
    assert_same(lives_of(REF, log=[first, second]), expected)
    assert_same(lives_of(REF, log=[first, str(LOG)]), expected)
    assert_same(lives_of(REF, log=tmp_path), expected)
    assert outline(lives_of(REF, log=str(first))) != outline(expected)


def test_unknown_words_are_all_told_at_once(tmp_path):
    rows = [["P101", "2024-02-01", word] for word in ("painted", "greased", "greased")]
    other = write(tmp_path / "log.csv", "machine,time,action", rows)
    with pytest.raises(InputError) as error:
        lives_of(REF, log=[EXPORTS / "maximo.csv", other])
    assert "'EM' (5), 'CM' (5), 'greased' (2), 'painted' (1) are no known" in str(error.value)


def test_a_failure_is_dated_by_its_report_and_work_by_its_finish(tmp_path):
    rows = [
        ["P101", "2024-02-01", "2024-02-03", "breakdown", "TECO CNF"],
        ["P101", "2024-02-01", "2024-02-04", "replace", "REL CNF"],
        ["P101", "2024-03-01", "", "breakdown", "REL"],
        ["P101", "2024-03-01", "", "replace", "REL PRC"],
        ["P101", "2024-03-01", "2024-03-02", "replace", "TECO DLFL"],
        ["P1O1", "2024-03-01", "2024-03-02", "replace", "TECO"],
        ["UT-P102", "2024-03-01", "2024-03-02", "replace", "TECO"],
    ]
    header = "Equipment,Reported,Actual finish,Type,System status"
    history = read_history(REF)
    log = read_log(write(tmp_path / "log.csv", header, rows), history)
    days = [(e.time - history.machines[0].times[0]) // history.step for e in log.events]
    assert (days, [e.action for e in log.events]) == (
        [31, 34, 60],
        ["failure", "replace", "failure"],
    )
    assert "'UT-P102' (did you mean 'P102'?)" in log.notes[-1]


def test_a_spelling_that_fits_two_machines_is_given_to_neither(tmp_path):
    rows = [[machine, n, 2.5] for machine in ("P-1", "P_1", "Q1") for n in (1, 2)]
    history = read_history(write(tmp_path / "h.csv", "machine,cycle,x", rows))
    events = [["P 1", 2, "failure"], ["q-01", 2, "failure"]]
    log = read_log(write(tmp_path / "log.csv", "machine,cycle,action", events), history)
    assert [event.machine for event in log.events] == ["Q1"]


def test_a_column_that_sensors_leaves_out_is_not_read(tmp_path):
    path = write(
        tmp_path / "h.csv", "cycle,x,price,status", [[n, 2, "1,234", "Bad"] for n in (1, 2)]
    )
    assert lives_of(path, sensors="x").lives[0].readings.tolist() == [[2], [2]]


def test_a_log_may_have_a_spreadsheets_day_numbers(tmp_path):
    header, rows = "ASSETNUM,WORKTYPE,REPORTDATE,ACTFINISH", [["P101", "replace", 45300, 45302]]
    history = read_history(REF)
    (event,) = read_log(write(tmp_path / "log.csv", header, rows), history).events
    assert event.time == history.machines[0].times[10]
