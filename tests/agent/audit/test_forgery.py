"""Changes by someone who keeps the chain whole, and records that rest on an operator's word."""

import json
import sqlite3
from contextlib import closing

import pytest
from typer.testing import CliRunner

from agent.storage import chain, readings, rollback
from agent.storage.database import writing
from cbsm.commands.audit import command
from plant.formats.times import format_time
from tests.agent.audit.logs import desk_at, publish
from tests.agent.audit.test_verify import tampered
from tests.support.agents import Desk, day, logged, verdict


def change(path, *statements):
    with closing(sqlite3.connect(path)) as connection, connection:
        for statement in statements:
            assert connection.execute(statement).rowcount


def audit(*arguments):
    result = CliRunner().invoke(command, [*map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture
def log(db):
    with Desk(db) as desk:
        for period in range(3):
            desk.read(period + 0.5, "a", temperature=60 + period, vibration=2)
            desk.read(period + 0.5, "b", temperature=61)
            desk.close(period + 1)
            if period == 0:
                publish(desk.books.database)
    return db


def test_swapping_two_machines_ids_fails(log):
    swap = ["UPDATE {0} SET {1} = -{1}", "UPDATE {0} SET {1} = 3 + {1}"]
    change(log, *(each.format("machines", "id") for each in swap))
    assert "the id under which the readings of" in verdict(log).problem


def test_a_forged_cutoff_covers_no_rewritten_reading_and_deleted_ones_are_told(log):
    with writing(log) as database, database.transaction():
        readings.record_cutoff(database, day(2), day(3))
    assert (verdict(log).ok, verdict(log).without_readings) == (True, 0)
    for edit in ("UPDATE readings SET value = 9", "DELETE FROM readings"):
        assert "raw readings" in verdict(tampered(log, f"{edit} WHERE value = 60")).problem
    change(log, f"DELETE FROM readings WHERE period_end <= {day(2)}")
    told = f"raw readings are gone: 4. The log lets readings go up to {format_time(day(2))}"
    assert told in " ".join(audit("verify", "--db", log).split())
    with writing(log) as database, database.transaction():
        readings.record_cutoff(database, day(9), day(3))
    assert "its cutoff" in verdict(log).problem


def test_readings_are_let_go_a_whole_period_of_a_machine_at_a_time(log, monkeypatch):
    monkeypatch.setitem(readings._AT_ONCE, "readings", 0)
    with writing(log) as database:
        for gone in range(1, 5):
            with database.transaction():
                assert readings.prune(database, day(2), day(3))
            assert (verdict(log).ok, verdict(log).without_readings) == (True, gone)
        assert not readings.prune(database, day(2), day(3))


def test_a_correction_without_raw_readings_cannot_bring_others(db):
    with Desk(db, "agent.keep_readings = '1d'") as desk:
        for period in range(4):
            desk.read(period + 0.5, temperature=60)
            desk.close(period + 1)
        desk.report(0.5, "regular")
    forge = "UPDATE records SET inputs = json_set(inputs, '$.digest', 'x') WHERE time = ? AND "
    found = verdict(tampered(db, forge + "inputs ->> 'revision' = 1", day(2), rehash=True))
    assert "not those that were decided on" in found.problem


@pytest.mark.parametrize("mark", [9, 1000, "x"])
def test_a_raised_mark_fails_and_the_agent_publishes_what_it_hid(log, mark):
    assert verdict(log).records == 9
    change(log, f"UPDATE meta SET value = {mark!r} WHERE key = 'published'")
    assert "meta.published" in verdict(log).problem
    with Desk(log) as desk:
        assert desk.books.database.get("published") == 0
    assert verdict(log).breaks == {"resend": 1}


def test_verify_counts_aloud_and_show_lists_every_kind(full):
    change(full, "UPDATE meta SET value = 1 WHERE key = 'published'")
    with Desk(full, "agent.period = '1d'", now=day(7.5), restart_beliefs=True):
        pass
    found = json.loads(audit("verify", "--db", full, "--json"))
    counts = {"retired": 1, "renamed": 1, "rollback": 1, "resend": 1, "restarted": 4}
    assert found["breaks"] == counts
    assert "Beliefs restarted: 4. See" in audit("verify", "--db", full)
    shown = {
        "starts": "restart",
        "releases": "retired",
        "rollbacks": "900:ff",
        "resends": "publish",
    }
    shown |= {"policies": "Sha256", "retention": "Until", "records": "start", "archives": "000001"}
    for what, word in shown.items():
        assert word in audit("show", "--db", full, "--what", what)
    records = json.loads(audit("show", "--db", full, "--what", "records", "--last", 999, "--json"))
    assert {record["kind"] for record in records["records"]} == {*chain.KINDS} - {"plan"}


def test_a_record_of_no_known_kind_fails(log):
    with writing(log) as database, database.transaction():
        chain.append(database, [chain.Entry("note", None, day(3), {})])
    assert "no known kind" in verdict(log).problem


def test_after_a_restore_no_id_says_two_things(db):
    def go_on(path, vibration):
        with desk_at(path, 1.1) as desk:
            for n in (1, 2):
                desk.read(n + 0.5, vibration=vibration, temperature=97)
            return desk.close(4)

    with desk_at(db) as desk:
        desk.read(0.5, vibration=2)
        desk.close(1)
        early = chain.head(desk.books.database)
    audit("backup", "--db", db, "-o", copy := db.with_name("restored.db"))
    lost = go_on(db, 12)
    with writing(db) as database:
        head = chain.head(database)
        assert rollback.notice(database, early, None, day(4)) is None
    with writing(copy) as database, database.transaction():
        assert rollback.notice(database, head, day(3), day(3.1))
        assert rollback.notice(database, head, day(3), day(3.2)) is None
    again = go_on(copy, 6)
    assert [a["id"] == b["id"] for a, b in zip(lost, again, strict=True)] == [False, False, True]
    assert ["restored" in each["flags"] for each in again] == [True, True, False]
    orders = [{order["id"] for order in logged(path, "orders")} for path in (db, copy)]
    assert all(orders)
    assert not orders[0] & orders[1]
    assert (verdict(copy).problem, verdict(copy).breaks) == (None, {"rollback": 1})
    assert "says that it went backwards" in verdict(copy, head).problem
