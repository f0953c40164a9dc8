import pytest
from typer.testing import CliRunner

from agent.audit.history import logged_periods
from agent.ledger import transfer
from agent.storage import chain
from agent.storage.database import reading, writing
from cbsm.commands.machines import command
from plant.errors import InputError
from plant.formats.times import format_time
from tests.agent.audit.test_verify import tampered
from tests.support.agents import Desk, day, essence, from_datasheet, logged, pump, verdict

CONFIG = "[planning]\nstops = ['Sat 06:00']"


def machines(*arguments):
    return CliRunner().invoke(command, [*map(str, arguments)], catch_exceptions=False).stdout


def desk_at(path, now=0):
    return Desk(path, CONFIG, {None: from_datasheet()}, day(now))


def first_half(path, name):
    """It ends with an order, an alarm, and an open period with a reading, a report and a remark."""
    with desk_at(path) as desk:
        for n, vibration in enumerate([2, 2, 2, 6, 6, 6]):
            desk.read(n + 0.5, name, vibration=vibration, temperature=55, speed=3000)
            desk.read(n + 0.5, "other", vibration=2)
            desk.close(n + 1)
        desk.read(6.2, name, vibration=6.5)
        desk.report(6.3, "keep", name, id="WO-1")
        desk.send(f"cbsm/{name}/readings/speed", "nonsense")


def second_half(path):
    with desk_at(path, 6.5) as desk:
        desk.read(6.7, "new", vibration=6.1)
        assert desk.report(6.8, "keep", "new", id="WO-1") == ["duplicate"]
        return [essence(each) for each in desk.close(8) if each["machine"] == "new"]


def test_a_renamed_machine_goes_on_as_if_it_had_always_had_that_name(db):
    first_half(always := db.with_name("always.db"), "new")
    first_half(db, "old")
    order, alert = logged(db, "orders")[-1], logged(db, "alerts")[-1]
    machines("rename", "old", "new", "--db", db)
    assert second_half(db) == second_half(always)
    assert {each["id"] for each in logged(db, "orders", machines=("new",))} == {order["id"]}
    carried = logged(db, "alerts", machines=("new",))[0]
    assert (carried["id"], carried["machine"]) == (alert["id"], "new")
    assert [job["machine"] for s in logged(db, "plans")[-1]["stops"] for job in s["jobs"]] == [
        "new"
    ]
    with reading(db) as database, reading(always) as expected:
        assert logged_periods(database) == logged_periods(expected)
    assert (verdict(db).problem, verdict(db).breaks) == (None, {"renamed": 1})
    forge = "UPDATE records SET body = json_set(body, '$.action', 'keep') WHERE kind = 'start'"
    assert "not that of the machine" in verdict(tampered(db, forge, rehash=True)).problem


def test_a_retired_machine_loses_its_order_and_its_place_in_the_plan(db):
    first_half(db, "old")
    assert "Retired old." in machines("retire", "ol*", "--db", db)
    with desk_at(db, 6.5) as desk:
        assert [each["machine"] for each in desk.close(7)] == ["other"]
        desk.read(7.5, "old", vibration=2)
        assert desk.close(8)[-1]["action"] == "keep"
    assert logged(db, "orders")[-1]["state"] == "withdrawn"
    assert not any(stop["jobs"] for stop in logged(db, "plans")[-1]["stops"])
    assert (verdict(db).problem, verdict(db).breaks) == (None, {"retired": 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["rename", "pump1", "x"], "did you mean 'pump-1'"),
        (["rename", "pump-1", "fan"], "retire that one first"),
        (["rename", "pump-1", "a/b"], "cannot be a machine's name"),
        (["retire", "fan", "pump1"], "has no machine 'pump1'"),
    ],
)
def test_a_slip_changes_nothing(db, arguments, message):
    with Desk(db) as desk:
        desk.read(0.5, "pump-1", vibration=2)
        desk.read(0.5, "fan", vibration=2)
    before = verdict(db)
    with pytest.raises(InputError, match=message):
        machines(*arguments, "--db", db)
    assert verdict(db) == before


def pumps(path, now=0):
    return Desk(path, "agent.period = '1d'", {None: pump()}, day(now))


def two_days(path):
    """Then a has a replacement in its open period, and b a regular service."""
    with pumps(path) as desk:
        for n in range(2):
            desk.read(n + 0.5, "a", vibration=9)
            desk.read(n + 0.5, "b", vibration=2)
            desk.close(n + 1)
        desk.report(2.1, "replace", "a", id="WO-1")
        desk.report(2.2, "regular", "b", id="WO-2")


def done(decisions):
    return {each["machine"]: each["done"] for each in decisions}


def histories(path):
    with reading(path) as database:
        return {name: len(periods) for name, periods in logged_periods(database).items()}


def test_reports_follow_their_machines_through_a_swap_of_names(db):
    two_days(db)
    with writing(db) as database:
        transfer.rename(database, "a", "spare", day(2.3))
        transfer.rename(database, "b", "a", day(2.3))
    with pumps(db, 2.4) as desk:
        assert desk.report(2.25, "overhaul", "a") == ["former_name"]
        assert done(desk.close(3)) == {"spare": "replace", "a": "regular"}
        assert desk.read(2.5, "a", vibration=2) == ["corrected"]
    assert done(logged(db, last=1)) == {"a": "regular"}
    assert verdict(db).problem is None
    assert histories(db) == {"spare": 3, "a": 3}


def test_a_retired_machine_leaves_nothing_to_the_next_of_its_name(db):
    two_days(db)
    with writing(db) as database:
        transfer.retire(database, "a".__eq__, day(2.3))
    with pumps(db, 2.4) as desk:
        assert desk.read(2.5, "a", vibration=2) == ["stored"]
        assert done(desk.close(3)) == {"a": "keep", "b": "regular"}
    assert verdict(db).problem is None
    record = logged(db, "everything", machines=("a",), since=day(2.3), until=day(2.3))[-1]["seq"]
    assert histories(db) == {"a": 1, "b": 3, f"a (before record {record})": 2}


def test_verify_fails_where_a_report_counted_for_the_next_holder(db, monkeypatch):
    two_days(db)
    with writing(db) as database:
        transfer.retire(database, "a".__eq__, day(2.3))
    between = chain.reports_between
    with pumps(db, 2.4) as desk, monkeypatch.context() as patched:
        patched.setattr(chain, "reports_between", lambda *given: between(*given, after=0))
        desk.read(2.5, "a", vibration=2)
        assert done(desk.close(3))["a"] == "replace"
    assert "not what the reports say" in verdict(db).problem


def test_old_and_retained_messages_do_not_bring_a_former_name_back(db):
    two_days(db)
    with writing(db) as database:
        transfer.retire(database, "a".__eq__, day(2.3))
        transfer.rename(database, "b", "c", day(2.3))
    with pumps(db, 2.4) as desk:
        for name in "ab":
            assert desk.send(f"cbsm/{name}/running", "true", retained=True) == ["former_name"]
            assert desk.read(1.7, name, temperature=50) == ["former_name"]
            assert desk.report(2.25, "regular", name) == ["former_name"]
            ahead = {"value": 2, "time": format_time(day(900))}
            outcome = desk.send(f"cbsm/{name}/readings/vibration", ahead, retained=True)
            assert outcome == ["implausible_time"]
        assert [each["machine"] for each in desk.close(3)] == ["c"]


@pytest.mark.parametrize("way", ["renamed", "moved"])
def test_a_machine_that_comes_back_to_its_name_keeps_its_reports_and_messages(db, way):
    two_days(db)
    with writing(db) as database:
        if way == "renamed":
            transfer.rename(database, "a", "slip", day(2.3))
            transfer.rename(database, "slip", "a", day(2.3))
        else:
            transfer.release(database, "a".__eq__, db.with_name("a.json"), day(2.3))
            transfer.adopt(database, "a".__eq__, db.with_name("a.json"))
    with pumps(db, 2.4) as desk:
        assert desk.read(2.25, "a", vibration=2) == ["stored"]
        assert done(desk.close(3)) == {"a": "replace", "b": "regular"}
    assert verdict(db).problem is None
    assert histories(db) == {"a": 3, "b": 3}


def test_a_new_machine_is_not_backdated_into_the_periods_of_one_that_moved_away(db):
    two_days(db)
    with writing(db) as database:
        transfer.release(database, "a".__eq__, db.with_name("a.json"), day(2.3))
    with pumps(db, 2.4) as desk:
        desk.read(2.5, "a", vibration=2)
        assert desk.read(1.7, "a", temperature=50) == ["late"]
        assert desk.report(1.7, "regular", "a") == ["too_late"]
        desk.close(3)
    assert len({each["id"] for each in logged(db)}) == len(logged(db)) == 6
