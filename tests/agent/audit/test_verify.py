import shutil
import sqlite3
from contextlib import closing

import pytest

from agent.audit.backup import back_up
from agent.audit.history import logged_periods
from agent.audit.verify import parse_head
from agent.storage.chain import Head, link
from agent.storage.database import reading, writing
from plant.errors import InputError
from tests.support.agents import Desk, logged, verdict


@pytest.fixture
def log(db):
    with Desk(db) as desk:
        for period in range(3):
            desk.read(period + 0.5, "a", temperature=60 + period, vibration=2)
            desk.read(period + 0.5, "b", temperature=90)
        desk.report(1.6, "regular", "b")
        desk.close(3)
        desk.report(1.7, "overhaul", "a")
    assert verdict(db).ok
    return db


def tampered(path, statement, *parameters, rehash=False):
    """A copy with one change. `rehash` is the forger who also mends the chain."""
    copy = shutil.copy(path, path.with_name("tampered.db"))
    with closing(sqlite3.connect(copy)) as connection, connection:
        assert connection.execute(statement, parameters).rowcount
        head = Head()
        for *columns, _ in connection.execute("SELECT * FROM records").fetchall() if rehash else ():
            head = Head(columns[0], link(head.hash, columns))
            connection.execute("UPDATE records SET hash = ? WHERE seq = ?", head[::-1])
            connection.execute("UPDATE meta SET value = ? WHERE key = 'head'", (str(head),))
    return copy


def test_deleting_any_record_or_editing_any_of_its_columns_is_named(log):
    edits = ["kind = 'x'", "machine = 'z'", "time = time + 1", "previous = 99", "hash = 'x'"]
    edits += ["publish = 1 - publish", "body = body || ' '", "inputs = '{}'", "seq = 99"]
    count = verdict(log).records
    assert count == 14
    for seq in range(1, count + 1):
        for change in ["DELETE FROM records", *(f"UPDATE records SET {edit}" for edit in edits)]:
            found = verdict(tampered(log, f"{change} WHERE seq = ?", seq))
            assert (found.ok, found.record) == (False, seq), change


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE readings SET value = 60.5 WHERE value = 61",
        "UPDATE readings SET time = time + 1 WHERE value = 61",
        "UPDATE readings SET late = 1 WHERE value = 61",
        "UPDATE readings SET value = 'x' WHERE value = 61",
        "DELETE FROM readings WHERE value = 61",
        "INSERT INTO readings SELECT period_end, machine, sensor, time + 1, value, 0 FROM readings",
        "UPDATE policies SET file = file || ' '",
        "DELETE FROM policies",
        "UPDATE machines SET last = last - 2",
        "UPDATE machines SET next = next + 1",
        "DELETE FROM machines WHERE name = 'a'",
        "INSERT INTO meta VALUES ('readings_cutoff', 9e18)",
        "UPDATE meta SET value = 'x' WHERE key = 'head'",
        "DELETE FROM meta WHERE key = 'head'",
    ],
)
def test_a_change_to_what_the_decisions_rest_on_fails(log, statement):
    assert not verdict(tampered(log, statement)).ok


@pytest.mark.parametrize(
    ("column", "path", "value", "problem"),
    [
        ("body", "$.action", "replace", "it advises replace"),
        ("body", "$.belief.medium", 0.5, "belief is"),
        ("body", "$.values.keep", 1.0, "values is"),
        ("body", "$.done", "replace", "the action done"),
        ("inputs", "$.prior[0]", 0.1, "its prior"),
        ("inputs", "$.sensors.temperature.value", 99.0, "raw readings"),
    ],
)
def test_a_forgery_with_a_mended_chain_is_caught_by_recomputing(log, column, path, value, problem):
    statement = f"UPDATE records SET {column} = json_set({column}, ?, ?) WHERE seq = 6"
    found = verdict(tampered(log, statement, path, value, rehash=True))
    assert (found.ok, found.record) == (False, 6)
    assert problem in found.problem


def test_a_head_kept_elsewhere_shows_a_log_cut_short_or_rewritten(log, tmp_path):
    early = back_up(log, tmp_path / "early.db")
    with Desk(log) as desk:
        desk.close(4)
    kept = parse_head(verdict(log).head)
    assert verdict(log, early).ok
    assert verdict(tmp_path / "early.db").ok
    assert "ends before the head that was kept" in verdict(tmp_path / "early.db", kept).problem
    reword = "UPDATE records SET body = json_set(body, '$.reason', 'x') WHERE seq = 5"
    assert not verdict(tampered(log, reword, rehash=True), kept).ok


def test_letting_raw_readings_go_leaves_verification_whole(db):
    with Desk(db, "agent.keep_readings = '2d'") as desk:
        for period in range(6):
            desk.read(period + 0.5, temperature=60 + period)
            desk.close(period + 1)
        assert desk.report(0.5, "regular") == ["corrected"]
    assert [reading["value"] for reading in logged(db, "readings")] == [64, 65]
    assert (verdict(db).ok, verdict(db).decisions) == (True, 12)
    assert not verdict(tampered(db, "DELETE FROM readings WHERE value = 64")).ok


def test_the_history_for_fitting_has_corrections_in_place(log):
    with reading(log) as database:
        periods = [entry.period for entry in logged_periods(database)["a"]]
    assert [period.done for period in periods] == ["keep", "overhaul", "keep"]
    assert periods[2].readings == {"temperature": (62,), "vibration": (2,)}


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 99", "upgrade cbsm"),
        ("PRAGMA application_id = 1", "another program"),
    ],
)
@pytest.mark.parametrize("opening", [reading, writing])
def test_a_database_that_is_not_ours_to_read_is_left_alone(log, opening, statement, message):
    with closing(sqlite3.connect(log)) as connection:
        connection.execute(statement)
    before = log.read_bytes()
    with pytest.raises(InputError, match=message), opening(log):
        pass
    assert log.read_bytes() == before
