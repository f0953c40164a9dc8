"""Work orders, through the ledger. A period is one day."""

import random

import pytest

from agent.ledger.transfer import adopt, release
from agent.storage.database import writing
from cbsm import solve
from plant.formats.times import DAY, format_time, parse_time
from plant.modelfile import parse_model
from tests.agent.audit.test_verify import tampered
from tests.support.agents import Desk, day, from_datasheet, logged, pump, sheet, verdict

DAILY = "agent.period = '1d'\n"
GROWING = [1.9] * 20 + [1.9 * 1.045**n for n in range(30)]


def play(desk, readings, first=0, crew=None):
    """One reading a day. The `crew` does each order's work on the day that it is due."""
    decisions = []
    for number, values in enumerate(readings, first):
        if crew and (order := standing(desk.path)) and parse_time(order["due"]) <= day(number):
            desk.report(number + 0.1, order["action"])
        plain = {"vibration": values, "temperature": 55 + number % 2}
        loaded = {"speed": 3000} if desk.books.fleet.groups[-1].vocabulary.knows("speed") else {}
        desk.read(number + 0.5, **loaded | (values if isinstance(values, dict) else plain))
        decisions += desk.close(number + 1)
    return decisions


def orders(path):
    return list({order["id"]: order for order in logged(path, "orders")}.values())


def standing(path):
    return next((order for order in orders(path) if order["closed"] is None), None)


def desk_for(path, policy=None, config="", **options):
    return Desk(path, DAILY + config, {None: policy or from_datasheet()}, **options)


def test_an_order_keeps_its_id_and_date_is_raised_and_overdue_and_ends_with_the_work(db):
    with desk_for(db) as desk:
        decisions = play(desk, [*GROWING, *[9.0 + n for n in range(4)]])
        desk.report(54.25, "replace")
        desk.close(55)
    changes = logged(db, "orders")
    first = next(each for each in decisions if each["action"] != "keep")
    assert [(each["action"], each["state"]) for each in changes] == [
        ("overhaul", "open"), ("overhaul", "overdue"), ("replace", "overdue"), ("replace", "done"),
    ]  # fmt: skip
    opened = parse_time(first["period_end"])
    assert {(each["id"], each["opened"], each["due"]) for each in changes} == {
        (changes[0]["id"], format_time(opened), format_time(opened + 10 * DAY))
    }
    assert [each["closed"] for each in changes] == [None] * 3 + [format_time(day(54.25))]
    assert verdict(db).ok


def test_readings_that_hover_at_a_threshold_give_one_order(db):
    low, high = {"temperature": 64.8, "vibration": 2.75}, {"temperature": 65.2, "vibration": 2.85}
    chance = random.Random(1)
    with desk_for(db, pump(limits=False)) as desk:
        decisions = play(
            desk, [low, high] * 3 + [chance.choice([low, low, high]) for _ in range(150)]
        )
    assert len({each["since"] for each in decisions if each["action"] != "keep"}) > 5
    assert [order["closed"] for order in orders(db)] == [None]


def test_an_order_is_withdrawn_only_once_the_evidence_has_clearly_gone(db):
    with desk_for(db) as desk:
        play(desk, GROWING[:35])
        play(desk, [1.9] * 3 + [{}] * 6, 35)
        assert standing(db) is not None
        play(desk, [1.9] * 10, 44)
    assert [order["state"] for order in orders(db)] == ["withdrawn"]
    assert verdict(db).ok


def test_a_brief_trip_forbids_keep_but_orders_nothing_and_a_lasting_one_does(db):
    with desk_for(db) as desk:
        play(desk, [3.3] * 20)
        for hour in range(24):
            desk.read(20 + hour / 24, vibration=7.3 if 5 <= hour < 9 else 3.3, speed=3000)
        [tripped] = desk.close(21)
        assert (tripped["action"] != "keep", tripped["conditions"]["healthy"] < 0.05) == (
            True,
            True,
        )
        assert (play(desk, [3.3] * 3, 21)[-1]["action"], orders(db)) == ("keep", [])
        play(desk, [15, 15], 24)
    assert standing(db)["action"] == "replace"


@pytest.mark.parametrize(
    ("policy", "config"),
    [(from_datasheet, ""), (pump, ""), (pump, "agent.assume_followed = true")],
)
def test_a_repair_that_changes_nothing_is_flagged_and_not_ordered_again(db, policy, config):
    rough = [{"vibration": 3.2 + n % 3 / 20, "temperature": 66 + n % 2} for n in range(120)]
    with desk_for(db, policy(), config) as desk:
        decisions = play(desk, [1.6] * 20 + rough, crew=not config)
    actions = [order["action"] for order in orders(db)]
    assert 1 <= len(actions) == len(set(actions)) <= 2
    flagged = [each for each in decisions if "repair_ineffective" in each["flags"]]
    assert len(flagged) > 50
    assert "did not lower its readings" in flagged[-1]["reason"]
    assert verdict(db).ok


def test_a_fault_that_grows_on_through_a_repair_gets_heavier_work(db):
    with desk_for(db) as desk:
        play(desk, GROWING, crew=True)
    assert [order["action"] for order in orders(db)] == ["overhaul", "replace"]


def test_a_repair_that_worked_is_not_held_against_the_next_defect(db):
    with desk_for(db) as desk:
        decisions = play(desk, GROWING[:36])
        desk.report(36.1, "overhaul")
        decisions += play(desk, GROWING[:36], 36)
    assert [(o["action"], o["state"]) for o in orders(db)] == [
        ("overhaul", "done"),
        ("overhaul", "open"),
    ]
    assert not any("repair_ineffective" in each["flags"] for each in decisions)


@pytest.mark.parametrize("policy", [from_datasheet, pump])
def test_the_crew_can_call_it_normal_and_a_further_rise_is_still_found(db, policy):
    with desk_for(db, policy()) as desk:
        play(desk, [1.6] * 20 + [3.2] * 10)
        assert desk.report(30.1, "Normal") == ["stored"]
        decisions = play(desk, [3.2 + n % 2 / 20 for n in range(40)], 30)
        assert [order["state"] for order in orders(db)] == ["withdrawn"]
        assert "called_normal" in decisions[0]["flags"]
        play(desk, [6.0] * 8, 70)
    assert standing(db) is not None
    assert verdict(db).ok


def test_a_correction_opens_an_order_now_and_never_in_the_past(db):
    with desk_for(db) as desk:
        play(desk, GROWING[:20])
        desk.close(36)
        desk.now, desk.corrects_at_once = day(36.25), False
        for number in range(20, 36):
            desk.read(number + 0.5, vibration=GROWING[number], speed=3000)
        desk.corrects_at_once = True
        desk.read(35.6, temperature=55)
    [order] = logged(db, "orders")
    assert (order["opened"], order["due"]) == (format_time(day(36.25)), format_time(day(46.25)))
    assert verdict(db).ok


@pytest.mark.parametrize(("worked", "state"), [(35.2, "done"), (22.2, "open")])
def test_a_late_report_ends_an_order_if_the_work_came_after_it(db, worked, state):
    with desk_for(db) as desk:
        play(desk, GROWING[:35] + [1.9 if state == "done" else 3.7] * 2)
        first = standing(db)
        desk.report(worked, "overhaul")
    [order] = orders(db)
    assert (order["id"], order["state"]) == (first["id"], state)
    assert verdict(db).ok


def test_a_failure_is_ordered_for_and_an_old_models_order_is_due_at_once(db):
    with desk_for(db, pump(limits=False)) as desk:
        desk.report(0.5, "failure")
        desk.close(1)
    [order] = orders(db)
    assert (order["action"], order["due"]) == ("replace", order["opened"])


def test_an_order_moves_with_its_machine_and_outlives_restarted_beliefs(db, tmp_path):
    with desk_for(db) as desk:
        play(desk, GROWING[:36])
    with writing(db) as old, writing(tmp_path / "new.db") as new:
        release(old, lambda _: True, tmp_path / "moved.json", day(36))
        adopt(new, lambda _: True, tmp_path / "moved.json")
    with desk_for(tmp_path / "new.db", pump(), now=day(36), restart_beliefs=True) as desk:
        desk.report(36.5, "overhaul")
        desk.close(37)
    assert [(o["id"], o["state"]) for o in orders(tmp_path / "new.db")] == [
        (standing(db)["id"], "done")
    ]
    assert (verdict(db).ok, verdict(tmp_path / "new.db").ok) == (True, True)


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE records SET body = json_set(body, '$.due', '2030-01-01') WHERE kind = 'order'",
        "UPDATE records SET inputs = json_remove(inputs, '$.orders') WHERE kind = 'decision'",
        "UPDATE records SET inputs = json_remove(inputs, '$.carried.orders') WHERE seq > 30",
        "UPDATE records SET body = replace(body, 'due\":\"2026', 'due\":\"2027'), "
        "inputs = replace(inputs, 'due\":\"2026', 'due\":\"2027')",
        "DELETE FROM orders",
    ],
)
def test_verify_recomputes_orders_even_where_the_chain_was_mended(db, statement):
    with desk_for(db) as desk:
        play(desk, GROWING[:36])
    assert not verdict(tampered(db, statement, rehash=True)).ok


def test_a_late_reading_before_old_work_changes_no_order(db):
    with desk_for(db) as desk:
        play(desk, GROWING[:15])
        desk.report(15.1, "regular")
        play(desk, [*GROWING[15:30], 1.9, 1.9], first=15)
        desk.read(14.7, vibration=1.9)
        play(desk, [1.9, *GROWING[33:40]], first=32)
    assert [order["closed"] for order in orders(db)] == [None]
    assert verdict(db).ok


@pytest.mark.parametrize("seed", range(3))
def test_neither_noise_nor_a_correction_orders_ineffective_work_again(db, seed):
    noise = random.Random(seed)
    rough = [3.8 * noise.lognormvariate(0, 0.05) for _ in range(90)]
    with desk_for(db) as desk:
        play(desk, [1.9] * 5)
        desk.report(5.1, "failure")
        desk.report(5.2, "replace")
        play(desk, [1.9] * 20 + rough[:25], first=5, crew=True)
        desk.read(4.7, vibration=1.9)
        decisions = play(desk, rough[25:], first=50)
    assert [(each["action"], each["state"]) for each in orders(db)] == [("overhaul", "done")]
    assert "repair_ineffective" in decisions[-1]["flags"]
    assert verdict(db).ok


def test_work_that_a_new_policy_lacks_is_still_remembered(db):
    with desk_for(db) as desk:
        play(desk, [1.9] * 20 + [3.8] * 20, crew=True)
    document = sheet()
    del document["actions"]["overhaul"]
    with desk_for(db, solve(parse_model(document), time_limit=1), now=day(40.05)) as desk:
        desk.report(40.1, "regular")
        assert len(play(desk, [3.8] * 3, first=40)) == 3
    assert verdict(db).ok


def test_work_that_is_assumed_done_waits_for_its_lead_time(db):
    with desk_for(db, config="agent.assume_followed = true") as desk:
        decisions = play(desk, GROWING[:42])
    [order] = orders(db)
    assert (order["state"], order["closed"]) == ("done", order["due"])
    assert [each["period_start"] for each in decisions if each["done"] != "keep"] == [order["due"]]
    assert verdict(db).ok
