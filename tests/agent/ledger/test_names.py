import pytest
from typer.testing import CliRunner

from agent.audit.history import logged_periods
from agent.storage.database import reading
from cbsm.commands.machines import command
from plant.errors import InputError
from tests.agent.audit.test_verify import tampered
from tests.support.agents import Desk, day, essence, from_datasheet, logged, verdict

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
