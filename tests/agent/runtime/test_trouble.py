"""Ways in which a machine in trouble could be called healthy, each over a real Mosquitto."""

import json
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace

import pytest

import cbsm
from plant.formats.times import DAY, HOUR, MINUTE, SECOND, format_time, parse_time
from policies.policyfile import write_policy
from tests.support.agents import SetClock, agent_in_thread, config_of, logged, pump, verdict
from tests.support.mosquitto import Peer
from tests.support.needs import ROOT
from tests.support.processes import wait_for

LINES = (ROOT / "tests" / "cases" / "faults.jsonl").read_text().splitlines()
CASES = {case["id"]: case for case in map(json.loads, LINES)}
ZERO = parse_time("2026-12-13T04:08:26Z")
SOUND, HOT = {"temperature": 55, "vibration": 1.5}, {"temperature": 82, "vibration": 6}


@pytest.fixture
def plant(broker, db, tmp_path):
    """Starts an agent whose periods begin at `zero`, on a clock that `close` and `send` move."""

    @contextmanager
    def start(policy, period=DAY, text="", zero=ZERO, at=0):
        write_policy(policy, tmp_path / "policy")
        own = f"origin = '{format_time(zero)}'\nperiod = '{period}us'\ngrace = '0s'\n"
        config = config_of(f"broker.url = '{broker.url}'\n[agent]\n{own}{text}")
        clock = SetClock(zero + at)
        topics = ("cbsm/+/recommendation", "cbsm/+/alerts", "cbsm/_agents/status/+")
        with (
            Peer(broker.port, *topics) as peer,
            agent_in_thread(tmp_path / "policy", db, config, clock) as agent,
        ):
            wait_for(lambda: any(s.get("connected") for s in peer.json(topics[2])))

            def send(topic, payload, retain=False):
                before = agent.health.counts["messages"]
                peer.publish(topic, payload, retain)
                wait_for(lambda: agent.health.counts["messages"] > before)

            def read(values, time=None, machine="m"):
                for name, value in values.items():
                    stamp = {} if time is None else {"time": format_time(time)}
                    send(f"cbsm/{machine}/readings/{name}", {"value": value} | stamp)

            def latest(machine="m", flag=None):
                end = format_time(clock.time - (clock.time - zero) % period)
                heard = peer.json(f"cbsm/{machine}/recommendation")
                mine = [d for d in heard if d["period_end"] == end and flag in (None, *d["flags"])]
                return mine[-1] if mine else None

            def close(machine="m"):
                clock.go_to(clock.time + period - (clock.time - zero) % period)
                return wait_for(lambda: latest(machine), "a decision")

            def alerts(machine="m"):
                heard = peer.json(f"cbsm/{machine}/alerts")
                return {(a["kind"], a["sensor"]) for a in heard[-1]["alerts"]} if heard else set()

            yield SimpleNamespace(**locals())
        assert verdict(db).ok

    return start


@cache
def fan():
    """The README's fan."""
    history, log = (ROOT / "examples" / f"fan-{name}.csv" for name in ("history", "log"))
    return cbsm.solve(
        cbsm.fit(history, log=log, replace_cost=1200, failure_cost=9000).model, gap=50
    )


@pytest.mark.parametrize(
    ("policy", "kind"),
    [(fan, "trip"), (lambda: cbsm.load_policy(ROOT / "tests/formats/1/fitted.policy"), "extreme")],
)
def test_a_fan_in_trouble_from_first_contact_is_never_taken_for_its_own_baseline(
    plant, policy, kind
):
    with plant(policy()) as site:
        for period in range(12):
            site.read({"vibration": 12 + period / 100, "temperature": 95 + period / 100})
            decision = site.close()
            assert (decision["action"], decision["conditions"]["healthy"] < 0.05) == (
                "replace",
                True,
            )
            assert "abnormal_baseline:temperature" in decision["flags"]
        wait_for(lambda: (kind, "vibration") in site.alerts())


def test_a_jump_is_alerted_at_once_believed_at_the_close_and_stands_over_a_restart(plant, broker):
    with plant(pump(), 7 * DAY) as site:
        for value in [1.9] * 30 + [15] * 3:
            site.clock.go_to(site.clock.time + MINUTE)
            site.read({"temperature": 55, "vibration": value})
        wait_for(lambda: site.alerts() == {("alarm", "vibration"), ("trip", "vibration")})
        assert site.peer.json("cbsm/m/recommendation") == []
    broker.stop()
    for store in broker.log.parent.glob("mosquitto-*.db"):
        store.unlink()
    broker.start()
    with plant(pump(), 7 * DAY, at=HOUR) as site:
        wait_for(lambda: ("trip", "vibration") in site.alerts(), "the alerts to be sent again")
        decision = site.close()
    assert (decision["action"], decision["conditions"]["failing"] >= 0.95) == ("replace", True)
    assert "vibration has passed the trip limit of 11 mm/s" in decision["reason"]


def test_the_hot_rest_of_a_crowded_week_counts(plant):
    sources = "[[sources]]" + CASES["period-cap"]["config"].partition("[[sources]]")[2]
    cool, hot = (json.loads(each["payload"]) for each in CASES["period-cap"]["messages"])
    with plant(pump(), 7 * DAY, sources) as site:
        for index in range(60):
            lists = {key: (cool if index < 25 else hot)[key] * 2500 for key in "tv"}
            site.clock.go_to(ZERO + (index + 1) * 10_000 * SECOND)
            site.send("line/fast/log", lists | {"start": ZERO // SECOND + index * 10_000})
        decision = site.close("fast")
    assert decision["readings"] == {
        "temperature": {"value": pytest.approx(55.25 + 40 * 35 / 60), "level": 2, "count": 300_000},
        "vibration": {"value": pytest.approx(1.55 + 7.5 * 35 / 60), "level": 2, "count": 300_000},
    }
    assert decision["action"] == "overhaul"


def test_a_logger_one_period_behind_gets_the_advice_of_a_timely_twin(plant):
    with plant(pump()) as site:
        site.read(SOUND, ZERO)
        site.read(SOUND, ZERO, "twin")
        site.close()
        site.read(HOT, site.clock.time, "twin")
        assert site.close()["action"] == "keep"
        assert wait_for(lambda: site.latest("twin"))["action"] == "overhaul"
        for _ in range(8):
            site.read(HOT, site.clock.time - DAY)
            decision = site.close()
            assert decision["action"] in ("overhaul", "replace")
            assert decision["flags"][:2] == ["late:temperature", "late:vibration"]


def test_a_clock_an_hour_slow_is_named_and_its_readings_count(plant):
    with plant(pump(), 20 * MINUTE) as site:
        for _ in range(6):
            site.read(HOT, site.clock.time - HOUR)
            decision = site.close()
        assert decision["action"] != "keep"
        assert {"late:vibration", "clock:vibration"} < set(decision["flags"])
        wait_for(lambda: {("clock", "vibration"), ("alarm", "vibration")} < site.alerts())


def test_sparkplug_history_after_an_outage_makes_one_correction(plant, db):
    case, born = CASES["late-sparkplug-history"], 1797739510300 * 1000
    messages = [(m["topic"], bytes.fromhex(m["payload"][4:])) for m in case["messages"]]
    with plant(pump(), 2 * SECOND, case["config"], zero=born - born % SECOND) as site:
        for message in messages[:2]:
            site.send(*message)
        assert [site.close("saf")["action"] for _ in range(4)] == ["keep"] * 4
        site.send(*messages[2])
        site.clock.go_to(site.clock.time + SECOND)
        correction = wait_for(lambda: site.latest("saf", "correction"))
    assert correction["action"] != "keep"
    assert len([d for d in site.peer.json("cbsm/saf/recommendation") if "corrects" in d]) == 1
    assert {"temperature": 95, "vibration": 9} in [
        {name: reading["value"] for name, reading in each["readings"].items()}
        for each in logged(db)
    ]


def test_an_old_retained_stop_blinds_no_machine_at_any_reconnect(plant, broker):
    stop, *readings = CASES["retained-stopped"]["messages"]
    with Peer(broker.port) as peer:
        peer.publish(stop["topic"], stop["payload"], retain=True)
    for period in range(2):
        with plant(pump(), at=period * DAY) as site:
            wait_for(lambda site=site: site.agent.health.counts["messages"])
            for message in readings:
                site.send(message["topic"], message["payload"])
            decision = site.close("idle")
        assert decision["action"] != "keep"
        assert "contradicts_stop:vibration" in decision["flags"]


def test_a_sensor_that_reports_on_change_gets_the_advice_of_one_that_repeats(plant):
    holds = "[monitors]\ntemperature.hold = 'forever'\nvibration.hold = 'forever'"
    with plant(pump(), text=holds) as site:
        for period in range(8):
            values = SOUND | ({"temperature": 82} if period else {})
            site.read(values, machine="twin")
            site.read([SOUND, {"temperature": 82}][period] if period < 2 else {})
            mine, twin = site.close(), wait_for(lambda: site.latest("twin"))
            assert (mine["belief"], mine["flags"]) == (twin["belief"], twin["flags"])
        assert mine["action"] != "keep"
        assert site.alerts() == {("alarm", "temperature")}


@pytest.mark.parametrize("hold", ["[monitors]\ntemperature.hold = '30h'", ""])
def test_a_heartbeat_that_repeats_its_time_renews_a_held_value_or_is_flagged(plant, hold):
    with plant(pump(), text=hold) as site:
        for _ in range(4):
            site.read({"temperature": 82}, ZERO)
            decision = site.close()
    assert ("temperature" in decision["readings"]) == bool(hold)
    assert ("repeating:temperature" in decision["flags"]) != bool(hold)


def test_a_machine_gone_silent_is_alerted_within_its_week(plant):
    with plant(pump(), 7 * DAY) as site:
        for _ in range(6):
            site.clock.go_to(site.clock.time + MINUTE)
            site.read(SOUND)
        site.clock.go_to(site.clock.time + HOUR)
        wait_for(lambda: site.alerts() == {("silent", None)})
        site.read(SOUND)
        wait_for(lambda: not site.alerts())


def test_hovering_readings_give_one_retained_order_which_a_report_closes(plant, broker):
    with plant(pump(limits=False)) as site:
        for index, message in enumerate(CASES["flapping"]["messages"] * 2, 1):
            site.send(message["topic"], message["payload"])
            if index % 2 == 0:
                site.close("flap")
        with Peer(broker.port, "cbsm/flap/order") as planner:
            standing = wait_for(lambda: planner.json("cbsm/flap/order"))[-1]
            assert (standing["action"], standing["closed"]) == ("regular", None)
            site.send("cbsm/flap/maintenance", "regular")
            site.close("flap")
            wait_for(lambda: planner.json("cbsm/flap/order")[-1]["state"] == "done")
    assert {order["id"] for order in logged(site.agent.books.database.path, "orders")} == {
        standing["id"]
    }
