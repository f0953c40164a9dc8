import hashlib
import json
import shutil
import sqlite3
import struct
from contextlib import closing
from pathlib import Path

import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.audit import queries
from agent.audit.backup import back_up
from agent.audit.history import latest_policy, logged_periods
from agent.audit.verify import verify
from agent.storage import chain, sealing
from agent.storage.archive import templates
from agent.storage.archive.files import Archive, ArchiveError, Packer
from agent.storage.database import archive_folder, reading, writing
from agent.web.views import Views
from plant.formats.times import DAY
from tests.agent.audit.logs import desk_at, publish, seal
from tests.support.agents import Desk, day, from_datasheet, logged, verdict


def repacked(rows):
    packer = Packer("")
    for row in rows:
        packer.add(row)
    steps = packer.pack()
    try:
        while True:
            next(steps)
    except StopIteration as end:
        archive = Archive(Path("test.zip"), end.value)
    return [archive.row(row[0]) for row in rows]


NUMBERISH = st.text('0123456789,.-e :"%TZ[é', max_size=24)
ODD = ["2026-02-30T00:00:00Z", "0001-01-01T00:00:00Z", " 1,000 007 -0 1.50 1e999", "f" * 32]
LEAVES = st.floats() | st.integers(-(2**63), 2**64 - 1) | NUMBERISH | st.sampled_from(ODD)
KEYS = st.sampled_from(["belief", "digest", "period_start", "revision", "machine", "1", 'a"b'])
JSON = st.recursive(LEAVES, lambda each: st.lists(each) | st.dictionaries(KEYS, each), max_leaves=8)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.none() | NUMBERISH, JSON, st.none() | JSON), min_size=1, max_size=5))
def test_any_records_come_back_byte_for_byte(records):
    rows = [
        (seq, "decision", name, -seq, seq - 1 or None, 1, orjson.dumps(body).decode(), inputs)
        for seq, (name, body, more) in enumerate(records, 1)
        for inputs in [None if more is None else json.dumps(more)]
    ]
    assert repacked(rows) == rows


@pytest.mark.parametrize("text", ["0.0", "-0.00001234", "0.0001", "9.9e-6", "5e-324", "1.5e16"])
def test_floats_are_written_as_the_log_has_them(text):
    [bits] = struct.unpack("<q", struct.pack("<d", float(text)))
    assert templates.take_apart(f"[{text}]") == ("[\0]", "f", [bits])


def test_a_record_with_more_numbers_than_a_sheet_has_columns_survives():
    rows = [(n, "plan", None, 0, None, 1, str([*range(n * 700)]), None) for n in (1, 2, 3)]
    assert repacked(rows) == rows


def run(desk, first, last, machines="ab"):
    for n in range(first, last):
        for k, machine in enumerate(machines):
            worn = 7 * (k == 1 and 4 < n < 9)
            desk.read(n + 0.5, machine, temperature=58 + (n * 7 + k) % 5, vibration=2 + worn)
        desk.close(n + 1)


@pytest.fixture
def twins(first_twins, tmp_path):
    """Two logs of the same twelve days, the second sealed in several archives."""
    shutil.copytree(first_twins, tmp_path, dirs_exist_ok=True)
    return tmp_path / "plain.db", tmp_path / "sealed.db"


@pytest.fixture(scope="module")
def first_twins(tmp_path_factory):
    folder = tmp_path_factory.mktemp("twins")
    plain, sealed = folder / "plain.db", folder / "sealed.db"
    with desk_at(plain) as desk:
        run(desk, 0, 9)
        desk.report(8.7, "replace", "b", id="WO-1")
        run(desk, 9, 12)
    with writing(shutil.copy(plain, sealed)) as database:
        assert len(seal(database, 10, size=11)) > 2
        assert database.value("SELECT count(*) FROM records WHERE kind = 'decision'") == 6
    return folder


def test_sealing_changes_nothing_that_is_read(twins):
    plain, sealed = twins
    selections = [{}, {"last": 9}, {"machines": ("b",), "since": day(3), "until": day(6)}]
    selections += [{"until": day(7), "last": 2}, {"head": 20}]
    for what in ("decisions", "orders", "alerts", "reports", "everything"):
        assert logged(plain, what)
        for selection in selections:
            assert logged(sealed, what, **selection) == logged(plain, what, **selection)
    assert verdict(sealed) == verdict(plain)
    with reading(plain) as first, reading(sealed) as second:
        assert logged_periods(second) == logged_periods(first)
        assert latest_policy(second).id == latest_policy(first).id
        full = [[*queries.decisions(each, queries.Selection(), True)] for each in (first, second)]
        assert full[0] == full[1]


def test_a_late_report_corrects_sealed_periods_and_the_page_shows_them(twins):
    pages = []
    for path in twins:
        with desk_at(path, 12.1) as desk:
            assert desk.report(8.7, "replace", "b", id="WO-1") == ["duplicate"]
            assert desk.report(1.5, "overhaul", "a") == ["corrected"]
            page = Views(desk.books).machine("a", 100)
        pages.append([decision | {"hash": None} for decision in page["decisions"]])
    assert pages[0] == pages[1]
    assert len(pages[0]) == 12 + 11
    assert verdict(twins[1]).ok
    assert verdict(twins[1]) == verdict(twins[0])


def test_verifying_from_any_head_checks_just_what_follows(full):
    records = logged(full, "everything")
    with reading(full, at_length=True) as database:
        kinds = [record["kind"] for record in records]
        # After the first and the last record of each kind, and before the first order.
        ends = {kinds.index(k) + 1 for k in kinds} | {
            *{k: n for n, k in enumerate(kinds, 1)}.values()
        }
        for done in {*ends, kinds.index("order")}:
            record = records[done - 1]
            found = verify(database, start=chain.Head(record["seq"], record["hash"]))
            decisions = sum(each["kind"] == "decision" for each in records[done:])
            assert (found.problem, found.decisions) == (None, decisions), record
            assert (found.after, found.records) == (done, len(records) - done)
        for seq in (5, len(records) - 2):
            assert "not the one" in verify(database, start=chain.Head(seq, "0" * 64)).problem
        assert "lacks the head" in verify(database, start=chain.Head(999, "0" * 64)).problem


def test_without_old_archives_the_agent_goes_on_and_says_what_it_lacks(twins):
    _, path = twins
    kept = chain.Head(*map(logged(path, "everything")[-3].get, ("seq", "hash")))
    shutil.rmtree(archive_folder(path))
    with desk_at(path, 12.1) as desk:
        assert desk.report(1.5, "overhaul", "a") == ["too_late"]
        run(desk, 12, 13)
        assert len(Views(desk.books).machine("a", 100)["decisions"]) == 4
    assert "000000000001-000000000011" in verdict(path).problem
    with pytest.raises(ArchiveError, match="put it back"):
        logged(path)
    assert len(logged(path, since=day(12))) == 4
    with reading(path) as database:
        assert verify(database, start=kept).ok
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("UPDATE readings SET value = 1 WHERE period_end = ?", (day(13),))
    with reading(path) as database:
        assert "raw readings" in verify(database, start=kept).problem


def test_a_changed_archive_fails_even_if_its_listing_is_mended(twins):
    _, path = twins
    file = min(archive_folder(path).iterdir())
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)
    assert "not the archive that was sealed" in verdict(path).problem
    digest = hashlib.sha256(data).hexdigest()
    file.rename(file.with_name(f"{file.name[:26]}{digest[:8]}.zip"))
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("UPDATE archives SET sha256 = ? WHERE first = 1", (digest,))
    assert "cannot be unpacked" in verdict(path).problem


@pytest.mark.parametrize("kind", ["report", "decision", "alert"])
def test_a_sealed_record_that_the_agent_still_needs_cannot_be_deleted(twins, kind):
    with closing(sqlite3.connect(twins[1])) as connection, connection:
        first = "SELECT min(seq) FROM records WHERE kind = ?"
        connection.execute(f"DELETE FROM records WHERE seq = ({first})", (kind,))
    assert "copy of it is changed or missing" in verdict(twins[1]).problem


def test_a_backup_has_the_archives(twins, tmp_path):
    plain, sealed = twins
    back_up(sealed, tmp_path / "copy.db")
    shutil.rmtree(archive_folder(sealed))
    assert verdict(tmp_path / "copy.db") == verdict(plain)
    with pytest.raises(ArchiveError):
        back_up(sealed, tmp_path / "second.db")
    assert not [*tmp_path.glob("*second*")]


def test_nothing_is_sealed_that_is_young_unpublished_broken_or_not_on_the_disk(twins):
    def sealed(until, patience=0):
        return [each for each in sealing.seal_old(database, day(until), patience) if each]

    with writing(twins[0]) as database:
        count = database.value("SELECT count(*) FROM records")
        assert sealed(10) == []
        publish(database)
        assert sealed(0.5) == sealed(10, patience=10 * DAY) == []
        database.archive.touch()
        with pytest.raises(ArchiveError, match="check the disk"):
            sealed(10)
        database.archive.unlink()
        database.execute("UPDATE records SET body = body || ' ' WHERE seq = 9")
        with pytest.raises(ArchiveError, match="broken at or before record 9"):
            sealed(10)
        assert database.value("SELECT count(*) FROM records") == count


def test_sealing_that_is_cut_short_at_any_step_loses_nothing(twins):
    with writing(twins[0]) as database:
        publish(database)
        before, steps = logged(twins[0], "everything"), 0
        while not database.value("SELECT 1 FROM archives"):
            steps += 37
            work = zip(range(steps), sealing.seal_old(database, day(10), 0), strict=False)
            assert [*work]
            assert logged(twins[0], "everything") == before
    assert steps > 50


def test_a_slow_reader_holds_no_snapshot_and_misses_nothing_that_is_sealed_meanwhile(
    twins, monkeypatch
):
    path, everything = twins[0], queries.Selection()
    monkeypatch.setattr(queries, "_ROWS_AT_ONCE", 3)
    monkeypatch.setattr("agent.audit.walk._BATCH", 5)
    expected = [logged(path), logged(path, "readings")]

    def is_emptied():
        desk.books.database.execute("PRAGMA busy_timeout = 0")
        return desk.books.database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone() == (
            0,
            0,
            0,
        )

    with desk_at(path, 12.1) as desk, reading(path, at_length=True) as database:
        exports = [queries.decisions(database, everything), queries.readings(database, everything)]
        first = [next(each) for each in exports]
        seal(desk.books.database, 5)
        assert is_emptied()
        assert [[one, *rest] for one, rest in zip(first, exports, strict=True)] == expected
        days = iter(range(12, 15))

        def meanwhile(_):
            if (n := next(days, None)) is not None:
                run(desk, n, n + 1)
                seal(desk.books.database, n - 2)
                assert is_emptied()

        found = verify(database, progress=meanwhile)
    assert (found.problem, found.decisions) == (None, 2 * 15 + 1)  # one is a correction


def test_a_decision_of_a_datasheet_model_is_sealed_in_under_250_bytes(db):
    with Desk(db, "", {None: from_datasheet()}) as desk:
        for n in range(40):
            for k, (sensor, level) in enumerate(
                [("vibration", 2), ("temperature", 55), ("speed", 3e3)]
            ):
                noise = [hash((n, k, machine)) % 997 / 9970 for machine in range(8)]
                desk.read_fleet(n + 0.5, sensor, [level * (1 + each) for each in noise])
            desk.close(n + 1)
        [archive] = seal(desk.books.database, 40)
    assert (archive_folder(db) / archive.name).stat().st_size < 250 * len(logged(db))
