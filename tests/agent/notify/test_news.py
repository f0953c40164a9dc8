"""What is announced, and in which words."""

from datetime import datetime

import pytest

from agent.ledger.transfer import rename
from agent.storage import chain
from agent.storage.database import writing
from plant.formats.times import DAY, HOUR, MINUTE, SECOND, format_time
from tests.agent.core.test_orders import GROWING, desk_for, play
from tests.agent.ledger.test_responses import play as days
from tests.agent.notify.conftest import Office
from tests.support.agents import START, day, logged

SEEN = {"time": format_time(START), "by": "anna", "user": None}


def table(hook, keys="", name="crew"):
    return f"[[notify]]\nname = '{name}'\nurl = '{hook.url}'\n{keys}\n"


def shake(desk, machine="m", value=5, at=0.1):
    for step in range(3):
        desk.read(at + step / 1440, machine, vibration=value)


def restate(desk, **changes):
    """Record the machine's latest alert again, as an answer to it does."""
    record = chain.latest(desk.books.database, chain.ALERT)
    alert = record.parsed()[0]["alerts"][-1] | changes
    body = {"machine": record.machine, "alerts": [alert]}
    with desk.books.transaction():
        entry = chain.Entry(chain.ALERT, record.machine, desk.now, body, alert, None, True)
        chain.append(desk.books.database, [entry])


def order(desk, publish=True, **changes):
    body = {"id": "o1", "machine": "m", "action": "overhaul", "state": "open", "closed": None}
    body |= {"due": "2026-07-04T04:00:00Z", "reason": "It is worn."} | changes
    with desk.books.transaction():
        entry = chain.Entry(chain.ORDER, "m", desk.now, body, None, None, publish)
        chain.append(desk.books.database, [entry])


def test_an_alert_says_what_a_crew_needs(desk, office, hook):
    site = "agent.timezone = 'Europe/Berlin'\nhttp.public_url = 'https://plant.example/cbsm'\n"
    office.start(site + table(hook))
    shake(desk, "Kühl pump_1.", 5.25, at=0.25)
    office.turn()
    [message], [alert] = hook.taken, logged(desk.path, "alerts")
    assert (message["title"], message["type"]) == ("Alarm: Kühl pump_1., vibration", "warning")
    assert message["message"].splitlines() == [
        "Machine: Kühl pump_1.",
        "Reason: vibration reads 5.25 mm/s, past its alarm limit of 4.5 mm/s.",
        "Raised: Tue 2026-03-10 07:02 CET",
        f"Alert: {alert['id']}",
        "https://plant.example/cbsm/#machine=K%C3%BChl%20pump%5F1%2E",
    ]


def test_a_failing_pump_is_announced_once_at_each_stage(db, hook):
    with desk_for(db) as desk:
        office = Office(db)
        office.start(table(hook, "events = ['orders', 'Overdue', 'trip']"))
        for number, value in enumerate([*GROWING, 9.0, 10.0, 11.0, 12.0]):
            play(desk, [value], number)
            office.turn(DAY)
        desk.report(54.25, "replace")
        desk.close(55)
        office.turn(DAY)
    assert sorted(hook.titles) == [
        "New work order: overhaul m",
        "Overdue work order: overhaul m",
        "Trip: m, vibration",
    ]
    assert f"{logged(db, 'orders')[0]['due'][:10]} 00:00 UTC" in hook.taken[0]["message"]


def test_news_of_an_older_order_has_the_machines_latest_condition(db, hook):
    with desk_for(db) as desk:
        office = Office(db)
        office.start(table(hook, "events = ['orders', 'overdue']"))
        for number in range(26):
            days(desk, number, number + 1)
            office.turn(DAY)
        desk.report(26.2, "replace", id="W")
        days(desk, 26, 28)
        desk.respond(28.1, withdraw="W")
        office.turn(DAY)
    new, overdue, again, *_ = (message["message"] for message in hook.taken)
    assert ("Condition" in new, "\nReason: With the machine" in new) == (False, True)
    order = next(each for each in logged(db, "orders") if each["state"] == "overdue")
    then = next(each for each in logged(db) if each["period_end"] > order["due"])
    assert then["reason"] != order["reason"]
    assert overdue.replace(" 00:00 UTC", "").splitlines()[2:5] == [
        f"Condition on {datetime.fromisoformat(then['period_end']):%a %F}: {then['reason']}",
        f"Remaining life: about {then['forecast']['remaining_life']['median']} days",
        f"Reason when ordered: {order['reason']}",
    ]
    assert f"Condition on Tue 2026-04-07 00:00 UTC: {logged(db)[-1]['reason']}" in again


def test_an_order_is_announced_once_it_has_a_date_in_the_zone_of_the_plan(desk, office, hook):
    office.start("agent.timezone = 'UTC'\nplanning.timezone = 'Europe/Berlin'\n" + table(hook))
    order(desk, publish=False, due=None)
    office.turn()
    assert hook.taken == []
    order(desk)
    office.turn()
    assert "Due: Sat 2026-07-04 06:00 CEST" in hook.taken[0]["message"]


@pytest.mark.parametrize("restarts", [False, True])
def test_an_answer_is_never_announced_as_new(desk, office, hook, restarts):
    def news():
        if restarts:
            office.start(table(hook))
        office.turn(HOUR)
        titles, hook.taken = hook.titles, []
        return titles

    office.start(table(hook))
    shake(desk)
    assert news() == ["Alarm: m, vibration"]
    for change in {"acknowledged": SEEN}, {"shelved_until": format_time(day(1))}:
        restate(desk, **change)
        assert news() == []
    restate(desk, id="raised-again-while-shelved", acknowledged=None)
    assert news() == []
    restate(desk, shelved_until=None)
    assert news() == ["Alarm no longer shelved: m, vibration"]
    for change, titles in [
        ({}, ["New work order: overhaul m"]),
        ({"due": "2026-07-11T04:00:00Z"}, []),
        ({"accepted": SEEN}, []),
        ({"accepted": SEEN, "state": "overdue"}, ["Overdue work order: overhaul m"]),
        ({"accepted": SEEN, "state": "overdue", "action": "replace"}, []),
        ({"deferred": SEEN}, []),
        ({"deferred": SEEN, "state": "overdue"}, ["Overdue work order: overhaul m"]),
        ({"state": "rejected", "closed": SEEN["time"]}, []),
    ]:
        order(desk, **change)
        assert news() == titles, change


def test_what_is_answered_while_it_waits_is_dropped_and_what_has_ended_says_so(desk, office, hook):
    office.start(table(hook))
    hook.status = 500
    shake(desk, "cleared")
    shake(desk, "answered")
    order(desk)
    office.turn()
    restate(desk, acknowledged=SEEN)
    order(desk, accepted=SEEN)
    shake(desk, "cleared", 2, at=0.5)
    hook.status = 200
    office.turn(MINUTE)
    assert hook.titles == ["Alarm: cleared, vibration"]
    assert "Cleared since: Tue 2026-03-10 12:02 UTC" in hook.taken[0]["message"]


def test_a_new_name_makes_no_new_alert(db, hook):
    with desk_for(db) as desk:
        office = Office(db)
        office.start(table(hook))
        shake(desk)
        office.turn()
    with writing(db) as database:
        rename(database, "m", "n", day(0.2))
    with desk_for(db, now=day(0.2)) as desk:
        office.start(table(hook))
        shake(desk, "m", at=0.3)
        shake(desk, "n", 8, at=0.4)
        office.turn()
    assert hook.titles == ["Alarm: m, vibration", "1 trip, 1 alarm"]
    assert "Alarm: n" not in hook.taken[1]["message"]


def test_each_target_gets_its_own_events_and_machines(desk, office, hook, other):
    office.start(table(hook, "machines = 'fan-*'") + table(other, "events = 'trip'", "on call"))
    shake(desk, "pump-1", 15)
    shake(desk, "fan-1")
    office.turn()
    office.turn(broker="away")
    office.turn(HOUR, broker="away")
    assert hook.titles == ["Alarm: fan-1, vibration", "Agent unhealthy: hall-a"]
    assert other.titles == ["Trip: pump-1, vibration"]


def test_a_problem_is_told_once_it_lasts_and_so_is_its_end_after_a_restart(office, hook):
    office.start(table(hook))
    for _ in range(5):
        office.turn(50 * SECOND, broker="a flicker")
        office.turn(50 * SECOND)
    assert hook.taken == []
    for seconds in 0, 59, 1, 3600:
        office.turn(seconds * SECOND, broker=f"no answer for {seconds}")
    for pause in 0, MINUTE:
        office.turn(pause, broker="no answer", storage="disk full")
    office.start(table(hook))
    for pause in 0, HOUR:
        office.turn(pause, storage="disk full")
    for pause in 0, HOUR, HOUR:
        office.turn(pause)
    assert [(m["title"], *m["message"].splitlines()[:-1]) for m in hook.taken] == [
        ("Agent unhealthy: hall-a", "Problem broker: no answer for 1"),
        ("Agent unhealthy: hall-a", "Problem broker: no answer", "Problem storage: disk full"),
        ("Agent unhealthy: hall-a", "Problem storage: disk full", "Ended: broker"),
        ("Agent healthy again: hall-a", "Ended: storage"),
    ]  # fmt: skip
