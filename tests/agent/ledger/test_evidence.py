"""Every reading counts: however many come, however late, and in whatever order."""

import random
import statistics
from contextlib import suppress
from operator import methodcaller

import numpy as np
import pytest

from agent.ledger.corrections import correct
from plant.formats.times import DAY, SECOND, format_time
from tests.agent.audit.test_verify import tampered
from tests.support.agents import Desk, day, logged, pump, verdict, with_monitors

DAILY = "agent.period = '1d'\n"
LOGGER = """
[[sources]]
topic = "line/{machine}/log"
time = "start"
monitors.temperature = { value = "t", step = "1s" }
monitors.vibration = { value = "v", step = "1s" }
"""


def log(desk, start, **lists):
    desk.now = max(desk.now, start + max(map(len, lists.values())) * SECOND)
    return desk.send("line/m/log", {"start": format_time(start)} | lists)


def in_force(path):
    latest = {(each["machine"], each["period_end"]): each for each in logged(path)}
    return {key: (d["belief"], d["action"], d["readings"]) for key, d in latest.items()}


@pytest.fixture
def small_blocks(monkeypatch):
    for module in ("core.aggregates", "storage.readings"):
        monkeypatch.setattr(f"agent.{module}.BLOCK", 8)


class KilledError(Exception):
    pass


def killed_in(desk, work):
    """The work is done up to its commit, which never comes."""

    def die():
        raise KilledError

    desk.books.watches.save = die
    with desk, suppress(KilledError):
        work(desk)


@pytest.mark.parametrize("seed", range(24))
def test_delay_disorder_repeats_and_kills_end_in_the_beliefs_of_a_timely_run(
    tmp_path, small_blocks, seed
):
    chance = random.Random(seed)
    aggregate = ("mean", "max", "min", "median", "rms", "last")[seed % 6]
    policies = {None: with_monitors(pump(), vibration={"aggregate": aggregate})}
    sent = []
    for machine in "ab":
        for period in chance.sample(range(6), 5):
            level = chance.choice([2, 4, 9])
            for _ in range(chance.choice([1, 3, 25])):
                values = {"vibration": round(level * chance.uniform(0.6, 1.5), 2)}
                values |= {"temperature": chance.choice([60, 85])} if chance.random() < 0.3 else {}
                values |= {"running": chance.random() < 0.7} if chance.random() < 0.1 else {}
                sent.append((period + chance.random(), machine, values))
    # Thinning is exact but for a late stop, so it is tried on runs without any.
    config = DAILY + "limits.readings_per_period = 10" * (seed >= 18)
    if seed >= 18:
        sent = [
            (at, m, {k: v for k, v in values.items() if k != "running"}) for at, m, values in sent
        ]
    with Desk(tmp_path / "timely", config, policies) as desk:
        for at, machine, values in sorted(sent, key=lambda each: each[0]):
            desk.read(at, machine, **values)
        desk.close(10)
    copies = sent + chance.sample(sent, len(sent) // 3)
    arrivals = [
        (each[0] + chance.choice([0, 0, 0.3, 3]) * chance.random(), each) for each in copies
    ]
    desk, closed = Desk(tmp_path / "disturbed", config, policies), 0
    for arrival, (at, machine, values) in sorted(arrivals, key=lambda each: each[0]):
        steps = [methodcaller("read", at, machine, **values)]
        if closed < int(arrival):
            steps.insert(0, methodcaller("close", closed := int(arrival)))
        for step in steps:
            if chance.random() < 0.05:
                killed_in(desk, step)
                desk = Desk(tmp_path / "disturbed", config, policies, now=desk.now)
            desk.corrects_at_once = chance.random() < 0.2
            step(desk)
    with desk:
        desk.close(10)
    assert any("correction" in each["flags"] for each in logged(tmp_path / "disturbed"))
    assert in_force(tmp_path / "disturbed") == in_force(tmp_path / "timely")
    assert verdict(tmp_path / "disturbed").problem is None
    assert verdict(tmp_path / "timely").problem is None


def test_a_week_of_two_sensors_at_1_hz_is_counted_whole_and_its_copies_thinned(db):
    week, random_ = 7 * 86_400, np.random.default_rng(1)
    hot = np.arange(week) >= 3 * 86_400
    t = (np.where(hot, 79, 55) + random_.uniform(-0.5, 0.5, week)).round(1)
    v = (np.where(hot, 4.2, 1.5) + random_.uniform(-0.2, 0.2, week)).round(2)
    with Desk(db, f"agent.origin = '{format_time(day(0))}'" + LOGGER, {None: pump()}) as desk:
        for first in range(0, week, 4800):
            part = slice(first, first + 4800)
            log(desk, day(0) + first * SECOND, t=t[part].tolist(), v=v[part].tolist())
        [decision] = desk.close(7)
        assert set(log(desk, day(0), t=t[:50].tolist())) == {"duplicate"}
    assert decision["readings"] == {
        "temperature": {"value": pytest.approx(t.mean(), rel=1e-12), "level": 1, "count": week},
        "vibration": {"value": pytest.approx(v.mean(), rel=1e-12), "level": 1, "count": week},
    }
    assert decision["flags"] == []
    # The hot days lie close to the alarm limits, so their values stay.
    assert len(logged(db, "readings")) == pytest.approx(2 * hot.sum(), abs=2 * 4096)
    assert verdict(db).ok


@pytest.mark.parametrize(
    ("aggregate", "expected"),
    [
        ("mean", statistics.fmean),
        ("median", statistics.median),
        ("rms", lambda values: statistics.fmean(v * v for v in values) ** 0.5),
        ("max", max),
        ("min", min),
        ("last", lambda values: values[-1]),
    ],
)
def test_blocks_give_each_aggregate_of_the_running_time(db, small_blocks, aggregate, expected):
    values = np.random.default_rng(2).uniform(1, 4, 100).round(2).tolist()
    policy = with_monitors(pump(), vibration={"aggregate": aggregate})
    with Desk(db, DAILY + LOGGER, {None: policy}) as desk:
        log(desk, day(0), v=values)
        desk.read(20 / 86_400, running=False)
        desk.read(45 / 86_400, running=True)
        [decision] = desk.close(1)
    assert decision["readings"]["vibration"]["value"] == pytest.approx(
        expected(values[:20] + values[45:])
    )
    assert decision["left_out"] == {"stopped": 25}
    assert [reading["value"] for reading in logged(db, "readings", last=6)] == values[-6:]


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM blocks WHERE id = 1",
        "UPDATE blocks SET tally = json_set(tally, '$[5]', 3.5)",
        "UPDATE blocks SET packed_values = (SELECT packed_values FROM blocks WHERE id = 1)",
        "UPDATE blocks SET packed_times = x'00'",
        "UPDATE readings SET value = 3 WHERE late",
        "UPDATE watches SET alerts = json_set(alerts, '$.alerts', json('[]'))",
        "DELETE FROM watches",
    ],
)
def test_a_change_to_blocks_late_readings_or_standing_alerts_fails(db, small_blocks, statement):
    with Desk(db, DAILY + LOGGER, {None: pump()}) as desk:
        log(desk, day(0), v=[2 + n / 10 for n in range(40)])
        desk.close(1)
        desk.read(0.5, vibration=5)
    assert verdict(db).ok
    assert not verdict(tampered(db, statement)).ok


def test_late_readings_wait_for_a_pause_and_make_one_published_correction(db):
    with Desk(db, DAILY, {None: pump()}) as desk:
        desk.read(0.5, vibration=2)
        desk.close(5)
        desk.corrects_at_once = False
        for index in range(40):
            desk.now += SECOND // 2
            desk.read(1 + index / 10, vibration=6)
            assert correct(desk.books, desk.now) == []
        assert correct(desk.books, desk.now + SECOND) == ["m"]
        query = "SELECT publish FROM records WHERE kind = 'decision'"
        assert [flag for (flag,) in desk.books.database.execute(query)] == [1] * 5 + [0, 0, 0, 1]


def test_a_reading_from_beyond_what_is_kept_is_left_out_aloud(db):
    with Desk(db, DAILY + "agent.keep_readings = '2d'", {None: pump()}) as desk:
        desk.read(0.5, vibration=2)
        desk.close(6)
        assert desk.read(0.6, vibration=6) == ["late"]
        desk.send("cbsm/m/readings/temperature", "hot")
        [decision] = desk.close(7)
    assert decision["left_out"] == {"too_late": 1, "not_a_number": 1}
    assert {"left_out:too_late", "left_out:not_a_number"} < set(decision["flags"])


def test_a_held_value_weighs_as_long_as_it_held_and_then_runs_out(db):
    with Desk(db, DAILY + "monitors.temperature.hold = '2d'", {None: pump()}) as desk:
        desk.read(0, temperature=50)
        desk.read(0.75, temperature=70)
        decisions = desk.close(4)
    heard = [each["readings"].get("temperature") for each in decisions]
    assert [each and (each["value"], each["count"]) for each in heard] == [
        (55, 2),
        (70, 0),
        (70, 0),
        None,
    ]
    assert verdict(db).ok


def test_a_replayed_stop_never_overrides_a_newer_signal(db):
    with Desk(db, DAILY, {None: pump()}) as desk:
        desk.read(0.1, running=True)
        for period in range(3):
            desk.read(period + 0.2, vibration=2)
            desk.send("cbsm/m/running", "false", retained=True)
            desk.read(period + 0.3, vibration=2.2)
            desk.now += DAY // 10
            assert desk.close(period + 1)[0]["readings"]["vibration"]["count"] == 2


def test_readings_past_a_trip_outweigh_even_a_fresh_stop(db):
    with Desk(db, DAILY, {None: pump()}) as desk:
        desk.read(0, running=False)
        for at in (0.1, 0.2, 0.3):
            desk.read(at, vibration=15)
        [decision] = desk.close(1)
    assert decision["action"] == "replace"
    assert "contradicts_stop:vibration" in decision["flags"]
    assert verdict(db).ok


def test_a_retained_start_puts_a_known_stop_in_doubt(db):
    with Desk(db, DAILY, {None: pump()}) as desk:
        desk.read(0.1, running=False)
        desk.close(1)
        desk.send("cbsm/m/running", "true", retained=True)
        desk.read(1.5, vibration=0.1, temperature=20)
        desk.read(2.5, vibration=9, temperature=95)
        cold, hot = desk.close(3)
    assert (cold["flags"], hot["action"] != "keep") == (["stopped"], True)
    assert verdict(db).ok


def test_readings_contradict_a_stop_also_in_the_period_in_which_it_began(db):
    with Desk(db, DAILY, {None: pump()}) as desk:
        desk.read(0.01, vibration=2)
        desk.read(0.02, running=False)
        desk.read(0.5, vibration=9)
        assert "contradicts_stop:vibration" in desk.close(1)[0]["flags"]


def test_a_heartbeat_never_outdates_a_later_reading(db):
    with Desk(db, DAILY + "monitors.temperature.hold = '2d'", {None: pump()}) as desk:
        desk.read(0.1, temperature=55)
        desk.now = day(0.6)
        assert desk.read(0.1, temperature=55) == ["stored"]
        desk.read(0.5, temperature=110)
        assert desk.close(2)[-1]["readings"]["temperature"]["value"] == 110
    assert verdict(db).ok
