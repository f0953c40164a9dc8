import random

import pytest

from agent.ledger.corrections import correct
from tests.support.agents import Desk, logged, verdict


def in_force(path):
    latest = {decision["period_start"]: decision for decision in logged(path)}
    return [(start, latest[start]["belief"], latest[start]["action"]) for start in sorted(latest)]


@pytest.mark.parametrize("seed", range(8))
def test_late_reports_in_any_order_end_where_timely_ones_would(tmp_path, seed):
    chance = random.Random(seed)
    readings = {
        n: {"temperature": chance.choice([60, 80])}
        for n in range(2, 9)
        if n == 2 or chance.random() < 0.8
    }
    reports = [
        (chance.uniform(0, 9), chance.choice(["regular", "overhaul", "replace", "failure"]))
        for _ in range(5)
    ]
    for name in ("timely", "late"):
        with Desk(tmp_path / name) as desk:
            for period, values in readings.items():
                desk.read(period + 0.5, **values)
            if name == "late":
                desk.close(9)
            for at, action in reports:
                assert desk.report(at, action) == ["corrected" if name == "late" else "stored"]
            desk.close(10)
        assert verdict(tmp_path / name).ok
    assert in_force(tmp_path / "late") == in_force(tmp_path / "timely")


def test_old_records_stay_and_only_the_last_correction_is_published(desk, db):
    desk.read(0.5, temperature=90, vibration=9)
    before = desk.close(3)
    desk.report(1.5, "replace")
    *old, middle, last = logged(db)
    assert old == before
    assert (middle["corrects"], last["corrects"]) == (before[1]["id"], before[2]["id"])
    assert last["id"] != before[2]["id"]
    assert "correction" in last["flags"]
    published = desk.books.database.execute("SELECT publish FROM records WHERE kind = 'decision'")
    assert [flag for (flag,) in published] == [1, 1, 1, 0, 1]


def test_a_correction_that_leaves_the_advice_keeps_its_work_order(desk, db):
    for period in range(6):
        desk.read(period + 0.5, temperature=90, vibration=9)
    standing = desk.close(6)[-1]
    desk.report(1.5, "regular", state="healthy")
    corrected = logged(db)[-1]
    assert (corrected["action"], corrected["since"]) == (standing["action"], standing["since"])


def test_a_report_from_too_long_ago_is_set_aside(db):
    with Desk(db, "limits.correction_periods = 2") as desk:
        desk.read(0.5, temperature=60)
        desk.close(5)
        assert desk.report(2.5, "replace") + desk.report(3.5, "replace") == [
            "too_late",
            "corrected",
        ]


def test_waiting_reports_make_one_correction_which_outlives_a_restart(db):
    with Desk(db) as desk:
        desk.read(0.5, temperature=60)
        desk.close(5)
        desk.corrects_at_once = False
        for at in (3.5, 1.5, 2.5):
            desk.report(at, "regular")
    assert verdict(db).ok
    with Desk(db) as desk:
        assert [correct(desk.books, desk.now), correct(desk.books, desk.now)] == [["m"], []]
    assert [d["done"] for d in logged(db)[5:]] == ["regular"] * 3 + ["keep"]
    assert verdict(db).ok


def test_a_report_from_long_before_the_machine_was_known_is_only_logged(desk, db):
    desk.read(0.5, temperature=60)
    desk.close(1)
    assert desk.report(-300, "replace") == ["late"]
    assert (len(logged(db)), len(logged(db, "reports"))) == (1, 1)
