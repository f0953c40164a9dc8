"""Archives that are away, damaged, too far back or left by a crash; an export beside packing."""

import shutil
from unittest.mock import patch

import pytest
from structlog import wrap_logger
from structlog.testing import CapturingLogger

from agent.audit import queries
from agent.core.raw import BLOCK
from agent.ledger import corrections
from agent.runtime.health import Health
from agent.runtime.service import open_agent
from agent.runtime.upkeep import Sealer
from agent.storage import sealing
from agent.storage.archive import files
from agent.storage.database import archive_folder, reading, writing
from policies.policyfile import write_policy
from tests.agent.audit.logs import CONFIG, burst, desk_at, seal
from tests.support.agents import SetClock, config_of, day, logged, pump, verdict


@pytest.fixture(scope="module")
def first_log(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reach")
    with desk_at(folder / "audit.db") as desk:
        for n in range(8):
            desk.read(n + 0.5, vibration=2)
            desk.close(n + 1)
        assert len(seal(desk.books.database, 5, size=4)) == 2
    return folder


@pytest.fixture
def log(first_log, tmp_path):
    """Eight days of one machine, of which the first five are in two archives."""
    return shutil.copytree(first_log, tmp_path / "log") / "audit.db"


def quiet_log(lines):
    return wrap_logger(lines, processors=[])


def problems(desk):
    health = Health(quiet_log(CapturingLogger()))
    Sealer(desk.books, health).report()
    return health.problems


def work_done(path):
    in_force = {each["period_end"]: each["done"] for each in logged(path)}
    return {n: done for n, done in enumerate(in_force.values()) if done != "keep"}


def test_a_report_whose_archive_was_moved_away_is_set_aside_and_can_be_sent_again(log):
    with desk_at(log, 8.1) as desk:
        assert desk.report(0.5, "regular") == ["corrected"]  # so its first period is remembered
        away = archive_folder(log).rename(log.with_name("away"))
        assert desk.report(2.5, "overhaul") == ["too_late"]
        assert "put it back" in problems(desk)["archive"]
        assert len(desk.close(9)) == 1
        assert problems(desk) == {}
        away.rename(archive_folder(log))
        assert desk.report(2.5, "overhaul") == ["corrected"]
    assert work_done(log) == {0: "regular", 2: "overhaul"}


@pytest.mark.parametrize("harm", [lambda path: path.unlink(), lambda path: path.write_bytes(b"x")])
def test_a_correction_that_loses_its_archive_is_parked_until_that_is_back(log, harm):
    file = min(archive_folder(log).iterdir())
    data = file.read_bytes()
    with desk_at(log, 8.1) as desk:
        desk.corrects_at_once = False
        assert desk.report(1.5, "overhaul") + desk.report(6.5, "regular") == ["corrected"] * 2
        harm(file)
        assert len(desk.close(9)) == 1
        assert "parked" in problems(desk)["archive"]
    assert logged(log, since=day(7), until=day(7))[-1]["done"] == "regular"
    before = len(logged(log, since=day(7)))
    with desk_at(log, 9.1) as desk:
        assert len(desk.close(10)) == 1
        assert len(logged(log, since=day(7))) == before + 1
        assert "parked" in problems(desk)["archive"]
        file.write_bytes(data)
        desk.close(11)
        assert problems(desk) == {}
    assert work_done(log) == {1: "overhaul", 6: "regular"}
    assert verdict(log).problem is None


def test_a_report_too_far_into_the_archives_opens_none(log, monkeypatch):
    monkeypatch.setattr(corrections, "_SEALED_REACH", 4)
    with desk_at(log, 8.1) as desk:
        with patch.object(files, "row") as read:
            assert desk.report(1.5, "regular") == ["too_late"]
        assert (read.call_count, problems(desk)) == (0, {})
        assert desk.report(4.5, "regular") == ["corrected"]


def test_the_agent_warns_at_its_start_of_missing_archives(log):
    def warnings():
        lines = CapturingLogger()
        with open_agent(policy, log, config_of(CONFIG), quiet_log(lines), clock=SetClock(day(8.1))):
            return [(call.kwargs["count"], call.kwargs["first"]) for call in lines.calls]

    write_policy(pump(), policy := log.with_name("pump.policy"))
    assert warnings() == []
    first = min(archive_folder(log).iterdir())
    shutil.rmtree(archive_folder(log))
    assert warnings() == [(2, str(first))]


def test_the_file_that_a_crash_left_unlisted_is_removed_and_no_other(log):
    store, folder = sealing.store, archive_folder(log)

    def crash(path, data):
        store(path, data)
        path.with_name(f".{path.name}.1234abcd.tmp").touch()
        raise SystemExit

    (lost := folder / "000000000007-000000000099-0123abcd.zip").touch()  # as after a restore
    with writing(log) as database:
        with patch.object(sealing, "store", crash), pytest.raises(SystemExit):
            seal(database, 6)
        seal(database, 7)
        listed = {each.name for each in files.seals(database)}
    assert {path.name for path in folder.iterdir()} == listed | {lost.name}


def test_an_export_misses_no_reading_that_is_packed_meanwhile(db):
    with desk_at(db) as desk, reading(db, at_length=True) as database:
        burst(desk, 0.1, "a", BLOCK - 1)
        burst(desk, 0.1, "b", BLOCK - 1)
        expected = logged(db, "readings")
        export = queries.readings(database, queries.Selection())
        found = [next(export)]
        for machine in "ab":
            desk.read(0.5, machine, temperature=1)
        assert desk.books.database.value("SELECT count(*) FROM blocks") == 2
        assert [each for each in (*found, *export) if each["value"] != 1] == expected
