"""The outbox: retries, the rate limit, restarts and reloads."""

import json
import random
import re
import shutil

import pytest

from agent.notify.courier import BURST, MOST_LISTED, TRIPS
from plant.errors import InputError
from plant.formats.times import HOUR, MINUTE, SECOND
from tests.agent.notify.test_news import order, restate, shake, table
from tests.support.agents import START, config_of
from tests.support.needs import ROOT
from tests.support.processes import wait_for
from tests.support.receivers import SECRET


def storm(desk, machines, value=5, at=0.1):
    for step in range(3):
        desk.read_fleet(at + step / 1440, "vibration", [value] * machines)


def test_nothing_is_sent_or_kept_unless_it_is_configured(desk, office):
    office.start("")
    shake(desk)
    office.turn(HOUR, broker="away")
    assert (office.notifier.status, office.outbox.exists()) == ({}, False)


def test_a_new_target_is_not_told_the_past_nor_one_that_comes_back(desk, office, hook):
    shake(desk, "old")
    office.start(table(hook))
    shake(desk, "old", 15, at=0.2)
    office.turn()
    office.start("")
    shake(desk, "missed", at=0.3)
    office.start(table(hook))
    office.turn()
    assert hook.titles == ["Trip: old, vibration"]


def test_a_wider_filter_after_a_crash_replays_nothing(desk, office, hook):
    office.start(table(hook, "events = 'trip'"))
    shake(desk)
    office.clock.go_to(office.clock.time + MINUTE)
    office.notifier.step({})
    office.start(table(hook))
    office.turn()
    assert hook.taken == []


def test_a_storm_is_one_digest_that_counts_all_and_lists_the_worst_first(desk, office, hook):
    office.start(table(hook))
    storm(desk, 1000)
    shake(desk, "last", 15, at=0.2)
    hook.status = 503
    office.turn()
    assert office.notifier.status["crew"]["waiting"] == 1002
    assert len(json.loads(office.outbox.read_text())["targets"]["crew"]["waiting"]) == MOST_LISTED
    hook.status = 200
    office.start(table(hook))
    office.turn()
    office.turn(HOUR)
    assert hook.titles == ["1 trip, 1,001 alarms"]
    first, *listed, last = hook.taken[0]["message"].splitlines()
    assert first.startswith("Trip: last, vibration. Reason: vibration reads 15 mm/s")
    assert last.startswith(f"Not listed here: {1001 - len(listed)} more.")


def test_retries_back_off_and_a_dead_target_holds_up_no_other(desk, office, hook, other):
    office.start(table(hook) + table(other, name="office"))
    hook.status = 500
    shake(desk)
    tries = []
    expected = [0, 5, 15, 35, 75, 155, 315, 635, 1235, 1835]
    for second in sorted([*expected, *(time - 1 for time in expected[1:])]):
        before = hook.asked
        office.turn(START + second * SECOND - office.clock.time)
        tries += [second] * (hook.asked - before)
    assert tries == expected
    assert "status 500" in office.notifier.problems["notify:crew"]
    assert office.notifier.status["crew"] == {
        "failing": True, "waiting": 1, "sent": 0, "failures": 10
    }  # fmt: skip
    assert other.titles == ["Alarm: m, vibration", "Agent unhealthy: hall-a"]
    said = (office.log.getvalue(), office.outbox.read_text(), office.notifier.problems, other.taken)
    assert SECRET not in str(said)
    hook.status = 200
    office.turn(10 * MINUTE)
    assert (hook.titles, office.notifier.problems) == (["Alarm: m, vibration"], {})


def test_a_target_stops_failing_once_all_it_was_owed_is_answered(desk, office, hook):
    office.start(table(hook))
    hook.status = 500
    shake(desk)
    office.turn()
    assert office.notifier.problems
    restate(desk, acknowledged={"by": "anna"})
    office.turn()
    assert not office.notifier.problems


def test_a_server_that_hangs_shows_and_what_came_meanwhile_follows(desk, office, hook, other):
    office.start(table(hook) + table(other, name="office"))
    hook.answers.clear()
    shake(desk, "first")
    office.notifier.step({})
    wait_for(lambda: hook.asked and other.taken)
    shake(desk, "second")
    office.clock.go_to(office.clock.time + MINUTE)
    office.notifier.step({})
    assert "waiting for over a minute" in office.notifier.problems["notify:crew"]
    hook.answers.set()
    office.turn()
    office.turn()
    assert hook.titles == other.titles == ["Alarm: first, vibration", "Alarm: second, vibration"]


@pytest.mark.parametrize("seed", range(3))
def test_each_event_arrives_once_within_the_limit_through_outages_and_restarts(
    desk, office, hook, seed
):
    chance, config, times = random.Random(seed), table(hook, "per_hour = 6"), []
    office.start(config)
    for number in range(60):
        order(desk, id=f"o{number}", action=f"job{number}")
        hook.status = chance.choice([200, 200, 500])
        if chance.random() < 0.2:
            office.start(config)
        office.turn(chance.randrange(4 * MINUTE))
        times += [office.clock.time] * (len(hook.taken) - len(times))
    hook.status = 200
    office.turn(HOUR)
    text = " ".join(message["title"] + message["message"] for message in hook.taken)
    assert [int(n) for n in re.findall(r"job(\d+)", text)] == list(range(60))
    assert len(times) > 2 * BURST
    for first, start in enumerate(times):
        for last, end in enumerate(times[first:], first):
            assert last - first + 1 <= BURST + (end - start) / (10 * MINUTE)


def test_a_trip_goes_at_once_when_other_news_has_used_up_the_limit(desk, office, hook):
    office.start(table(hook))
    for name in "abcd":
        shake(desk, name)
        office.turn()
    assert len(hook.taken) == BURST
    shake(desk, "a", 12, at=0.2)
    office.turn()
    assert hook.titles[BURST:] == ["1 trip, 1 alarm"]
    shake(desk, "e", at=0.3)
    office.turn(2 * MINUTE - 1)
    assert len(hook.taken) == BURST + 1
    office.turn(1)
    assert hook.titles[-1] == "Alarm: e, vibration"


def test_a_flood_of_trips_is_bounded_through_restarts_and_none_waits_long(desk, office, hook):
    config, sent = table(hook, "events = 'trip'\nper_hour = 1"), {}
    office.start(config)
    for number in range(42):
        if number < 36:
            shake(desk, f"m{number}", 12)
        if number % 7 == 0:
            office.start(config)
        office.turn(10 * SECOND)
        for name in re.findall(r"(?:Machine|Trip): m(\d+)", str(hook.taken)):
            sent.setdefault(int(name), number)
    waits = [10 * (sent[number] - number) for number in range(36)]
    assert (max(waits[: TRIPS.burst]), max(waits)) == (0, 50)
    assert len(hook.taken) == BURST + TRIPS.burst + 6  # one for each further minute


def test_a_trip_shortens_the_pause_after_a_failure(desk, office, hook):
    def tries(after):
        before = hook.asked
        office.turn(after * SECOND)
        return hook.asked - before

    office.start(table(hook))
    hook.status = 500
    shake(desk)
    assert [tries(600) for _ in range(8)] == [1] * 8
    shake(desk, value=12, at=0.2)
    assert [tries(seconds) for seconds in (4, 1, 59, 1)] == [0, 1, 0, 1]


def test_a_clock_that_goes_back_silences_nothing(desk, office, hook):
    office.start(table(hook))
    shake(desk, "a")
    office.turn()
    office.clock.time -= 1000 * HOUR
    shake(desk, "b")
    office.turn()
    office.turn(2 * MINUTE)
    assert len(hook.taken) == 2


def test_news_from_just_before_a_crash_is_sent_after_it(desk, office, hook):
    office.start(table(hook))
    shake(desk)
    office.start(table(hook))
    office.turn()
    assert hook.titles == ["Alarm: m, vibration"]


def test_an_outbox_of_another_log_replays_nothing_and_keeps_what_waits(desk, office, hook):
    for number in range(20):
        order(desk, id=f"o{number}")
    shutil.copy(ROOT / "tests/cases/format-1.outbox", office.outbox)
    office.start(table(hook))
    office.turn()
    assert hook.titles == ["1 trip, 1 alarm, 1 new order"]


@pytest.mark.parametrize(
    "damage", [lambda text: text[:40], lambda text: "[]", lambda t: t.replace("reason", "raison")]
)
def test_a_damaged_outbox_is_owned_up_to_and_stops_nothing(desk, office, hook, damage):
    office.outbox.write_text(damage((ROOT / "tests/cases/format-1.outbox").read_text()))
    office.start(table(hook))
    office.turn()
    assert hook.titles == ["Notifications may be missing: hall-a"]


def test_an_outbox_of_a_later_version_is_left_alone(office, hook):
    office.outbox.write_text('{"format": 2}')
    with pytest.raises(InputError, match="upgrade cbsm"):
        office.start(table(hook))
    assert office.outbox.read_text() == '{"format": 2}'


def test_an_outbox_that_cannot_be_written_stops_no_message(desk, office, hook):
    office.start(table(hook))
    office.outbox.unlink()
    office.outbox.mkdir()
    shake(desk)
    office.turn()
    assert (len(hook.taken), list(office.notifier.problems)) == (1, ["notify_outbox"])
    office.outbox.rmdir()
    office.turn()
    assert (office.notifier.problems, office.outbox.is_file()) == ({}, True)


def test_a_reload_mends_adds_and_removes_targets_or_is_refused_whole(desk, office, hook, other):
    def reload(text):
        office.notifier.reload(lambda: config_of(text))
        office.turn()

    office.start("")
    shake(desk, "early")
    reload(table(hook))
    hook.status = 500
    shake(desk, "a")
    office.turn()
    reload(table(other) + "[[notify]]\nurl = 'nonsense://x'")
    assert sorted(office.notifier.problems) == ["notify:crew", "notify_config"]
    reload("agent.grace = '1s'\n" + table(other) + table(hook, name="new"))
    assert (other.titles, office.notifier.problems) == (["Alarm: a, vibration"], {})
    assert '"tables": ["agent"]' in office.log.getvalue()
    shake(desk, "b")
    office.turn()
    reload(table(other))
    assert '"target": "new", "events": 1, "event": "a removed' in office.log.getvalue()
