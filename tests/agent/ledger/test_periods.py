import random

import pytest

from cbsm.features.solve import solve
from plant.errors import InputError
from plant.formats.times import HOUR, format_time
from plant.modelfile import parse_model
from tests.support.agents import Desk, day, logged, solved, verdict
from tests.support.bayes import posterior
from tests.support.cases import EXPECTED, SMALL, load_case

INITIAL = [0.8, 0.15, 0.05]
COOL = {"temperature": 60, "vibration": 2}
HOT = {"temperature": 90, "vibration": 9}


def belief(decision):
    return pytest.approx(list(decision["belief"].values()), abs=1e-8)


def policy_with(edit, **options):
    document = load_case().document()
    edit(document)
    return {None: solve(parse_model(document), **{"solver": "perseus"} | options)}


def test_the_reference_trace_is_decided_period_by_period_across_restarts(db):
    for index, period in enumerate(EXPECTED[SMALL]["trace"]):
        with Desk(db, now=day(index)) as desk:
            desk.read(index + 0.5, **period["readings"])
            if period["done"] != "keep":
                desk.report(index + 0.6, period["done"], state=period.get("state"))
            [decision] = desk.close(index + 1)
        assert period["belief"] == belief(decision)
        assert decision["period_start"] == format_time(day(index))
    assert verdict(db).ok


def test_a_reading_on_a_boundary_belongs_to_the_period_that_starts_there(desk):
    desk.read(0, temperature=60)
    desk.read(1, temperature=90)
    assert [d["readings"]["temperature"]["value"] for d in desk.close(2)] == [60, 90]


def test_periods_follow_the_origin(db):
    with Desk(db, "agent.origin = 2026-01-01T06:00:00+02:00") as desk:
        desk.read(0.5, **COOL)
        [decision] = desk.close(1.5)
    assert decision["period_start"] == "2026-03-10T04:00:00Z"


@pytest.mark.parametrize(
    ("aggregate", "value"),
    [("mean", 4), ("max", 7), ("min", 1), ("median", 4), ("rms", 22**0.5), ("last", 4)],
)
def test_readings_are_aggregated_in_their_own_time_order(db, aggregate, value):
    policies = policy_with(lambda d: d["monitors"]["vibration"].update(aggregate=aggregate))
    with Desk(db, policies=policies) as desk:
        for at, reading in ((0.9, 4), (0.1, 7), (0.5, 1)):
            desk.read(at, vibration=reading)
        heard = desk.close(1)[0]["readings"]["vibration"]
    assert heard == {"value": pytest.approx(value), "level": int(value >= 4.5), "count": 3}


def test_a_silent_monitor_is_summed_out_and_flagged(desk):
    desk.read(0.1, **COOL)
    desk.read(1.1, vibration=9)
    both, one, none = desk.close(3)
    assert posterior(posterior(INITIAL, readings=COOL), readings={"vibration": 9}) == belief(one)
    assert [both["flags"], one["flags"]] == [[], ["silent:temperature"]]
    assert none["flags"] == ["silent:temperature", "silent:vibration"]


@pytest.mark.parametrize(
    ("config", "followed"), [("", False), ("agent.assume_followed = true", True)]
)
def test_a_recommendation_is_an_action_only_if_the_config_says_so(db, config, followed):
    with Desk(db, config) as desk:
        desk.read(0.1, **HOT)
        first, second = desk.close(2)
    assert first["action"] != "keep"
    done = first["action"] if followed else "keep"
    assert posterior(posterior(INITIAL, readings=HOT), done) == belief(second)
    assert ("assumed_followed" in second["flags"]) == followed
    assert verdict(db).ok


def test_of_several_reports_the_most_thorough_counts(desk):
    desk.report(0.2, "regular")
    desk.report(0.4, "overhaul", state="medium")
    desk.report(0.6, "regular")
    [decision] = desk.close(1)
    assert (decision["done"], [0, 1, 0]) == ("overhaul", belief(decision))


def test_a_failure_puts_the_machine_in_its_worst_state_until_it_is_replaced(desk):
    desk.report(0.5, "failure")
    desk.report(1.2, "failure")
    desk.report(1.5, "replace")
    desk.report(2.3, "replace")
    desk.report(2.9, "failure")
    failed, mended, failed_again = desk.close(3)
    assert belief(failed_again) == [0, 0, 1]
    assert ([0, 0, 1], failed["flags"]) == (belief(failed), ["failed"])
    assert belief(mended) == [1, 0, 0]


def test_since_stands_with_the_advice_and_moves_when_the_work_was_done(desk):
    for index in range(4):
        desk.read(index + 0.5, **HOT)
    desk.report(4.5, "overhaul", state="broken")
    desk.report(5.5, "replace")
    decisions = desk.close(6)
    assert [d["action"] for d in decisions[2:]] == ["replace"] * 3 + ["keep"]
    assert len({d["since"] for d in decisions[2:5]}) == 1
    assert decisions[5]["since"] == decisions[5]["period_end"]
    assert len({d["id"] for d in decisions}) == 6
    desk.report(6.5, "overhaul", state="medium")
    desk.report(7.5, "regular", state="medium")
    first, again = desk.close(8)
    assert first["action"] == again["action"] == "regular"
    assert first["since"] != again["since"]


def test_a_stopped_machine_does_not_wear_and_its_readings_are_no_evidence(desk):
    desk.read(0.2, **COOL)
    desk.read(0.5, running=False)
    desk.read(0.7, **HOT)
    desk.read(1.5, **HOT)
    desk.read(3.5, running=True)
    partly, stopped, still, resumed = desk.close(4)
    after = posterior(INITIAL, readings=COOL)
    assert after == belief(partly)
    assert (after, stopped["left_out"]) == (belief(stopped), {"stopped": 2})
    assert partly["flags"] == [*(f"contradicts_stop:{name}" for name in HOT), "partly_stopped"]
    assert stopped["flags"] == ["stopped", *(f"contradicts_stop:{name}" for name in HOT)]
    assert still["flags"] == ["stopped"]
    assert after == belief(still)
    assert posterior(after) == belief(resumed)


def test_a_late_running_signal_holds_from_its_own_time_unless_a_newer_one_is_known(desk):
    desk.read(0.2, **COOL)
    desk.close(1)
    assert desk.read(0.5, running=False) == ["corrected"]
    assert desk.close(2)[0]["flags"] == ["stopped"]
    desk.read(0.4, running=True)
    assert desk.close(3)[0]["flags"] == ["stopped"]


def test_a_late_reading_corrects_its_period_once(desk, db):
    desk.read(0.5, **COOL)
    desk.close(1)
    assert desk.read(0.9, temperature=100) == ["corrected"]
    assert desk.read(0.5, temperature=60) + desk.read(0.9, temperature=100) == ["duplicate"] * 2
    first, corrected = logged(db)
    assert corrected["corrects"] == first["id"]
    assert posterior(INITIAL, readings={"temperature": 80, "vibration": 2}) == belief(corrected)
    assert desk.close(2)[0]["flags"] == ["late:temperature", "silent:vibration"]
    assert [r["value"] for r in logged(db, "readings") if r["late"]] == [100]
    assert verdict(db).ok


def test_an_old_first_message_does_not_open_closed_periods(desk):
    assert desk.read(-300, **COOL) == ["late", "late"]
    assert len(desk.close(1)) == 2  # the day before START was still within its grace


def test_a_machine_appears_with_its_earliest_message_in_whatever_order_they_come(desk):
    desk.read(2.5, **COOL)
    desk.read(0.5, **HOT)
    assert posterior(INITIAL, readings=HOT) == belief(desk.close(3)[0])


def test_equal_readings_without_a_time_all_count_but_a_redelivery_does_not(db):
    topic = "cbsm/m/readings/temperature"
    with Desk(db) as desk:
        assert desk.send(topic, "60", packet=1) + desk.send(topic, "60", packet=2) == ["stored"] * 2
    with Desk(db, now=day(0.1)) as desk:
        assert desk.send(topic, "60", packet=2, redelivered=True) == ["duplicate"]
        assert desk.send(topic, "60", packet=3, redelivered=True) == ["stored"]
        assert desk.close(1)[0]["readings"]["temperature"]["count"] == 3
        assert desk.send(topic, "60", packet=2, redelivered=True) == ["stored"]  # an id used anew


def test_a_report_counts_once_by_its_id_or_else_by_its_content(desk):
    assert desk.report(0.1, "regular", id="WO-1") == ["stored"]
    assert desk.report(1.1, "regular", id="WO-1") == ["duplicate"]
    assert desk.report(1.1, "regular", "other", id="WO-1") == ["stored"]
    assert desk.report(1.2, "overhaul") + desk.report(1.2, "overhaul") == ["stored", "duplicate"]


def test_a_stuck_sensor_is_flagged_until_it_moves(db):
    with Desk(db, "agent.stuck_after = 3") as desk:
        for index, temperature in enumerate([61, 61, 61, 61, 62]):
            desk.read(index + 0.5, temperature=temperature, vibration=2 + index / 10)
        flags = [decision["flags"] for decision in desk.close(5)]
    assert flags == [[], [], ["stuck:temperature"], ["stuck:temperature"], []]


def test_readings_that_the_model_keeps_finding_improbable_are_flagged(db):
    def agree(document):
        for monitor in document["monitors"].values():
            monitor["likelihood"] = [[0.999, 0.001], [0.999, 0.001], [0.001, 0.999]]

    with Desk(db, policies=policy_with(agree)) as desk:
        for index in range(4):
            desk.read(index + 0.5, temperature=90 + index, vibration=index)
        flags = [decision["flags"] for decision in desk.close(4)]
    assert flags == [[], [], ["improbable_evidence"], ["improbable_evidence"]]


def test_impossible_evidence_is_flagged(db):
    table = [[1, 0], [1, 0], [0, 1]]
    policies = policy_with(lambda d: d["monitors"]["temperature"].update(likelihood=table))
    with Desk(db, policies=policies) as desk:
        desk.read(0.5, **HOT)
        desk.read(1.5, **COOL)
        assert [d["flags"] for d in desk.close(2)] == [[], ["impossible_evidence"]]


@pytest.mark.parametrize(("config", "last"), [("", 3), ("agent.retire = 2026-03-14", 2)])
def test_a_machine_near_retirement_is_no_longer_worth_replacing(db, config, last):
    with Desk(db, config, policy_with(lambda _: None, solver="dp", horizon=5)) as desk:
        for index in range(6):
            desk.report(index + 0.5, "overhaul", state="broken")
        decisions = desk.close(6)
    assert decisions[0]["action"] != "keep"
    assert decisions[last]["action"] == "keep"
    assert decisions[last]["values"]["keep"] == pytest.approx(-1681.316395)
    assert decisions[last - 1]["values"]["keep"] < -3000
    assert [d["flags"] for d in decisions[last : last + 2]] == [[], ["past_horizon"]]
    assert verdict(db).ok


def test_each_group_follows_its_own_policy_and_period(db):
    config = "[[groups]]\nmachines = 'fan-*'\npolicy = 'fan.policy'\nperiod = '12h'"
    fans = solved("s2-m2x2-1")
    with Desk(db, config, {None: solved(), db.with_name("fan.policy"): fans}) as desk:
        desk.read(0.1, "fan-1", **COOL)
        desk.read(0.1, "pump-1", **COOL)
        made = [(d["machine"], d["policy"], len(d["belief"])) for d in desk.close(1)]
    assert made == [("fan-1", fans.id, 2)] * 2 + [("pump-1", solved().id, 3)]
    assert verdict(db).ok


def test_a_fleet_larger_than_one_piece_gets_one_decision_a_machine_and_period(db, monkeypatch):
    monkeypatch.setattr("agent.ledger.closing._MACHINES_AT_ONCE", 7)
    monkeypatch.setattr("agent.ledger.closing._READINGS_AT_ONCE", 5)
    monkeypatch.setattr("agent.ledger.closing._BATCHES_AT_ONCE", 2)
    chance, expected = random.Random(1), {}
    with Desk(db) as desk:
        for machine in map(str, range(30)):
            current = INITIAL
            for period in range(first := chance.randrange(3), 4):
                readings = chance.choice([COOL, HOT] + [{}] * (period > first))
                desk.read(period + 0.5, machine, **readings)
                current = expected[machine, format_time(day(period))] = posterior(
                    current, readings=readings
                )
        decisions = desk.close(4)
    assert len(decisions) == len(expected)
    assert all(expected[d["machine"], d["period_start"]] == belief(d) for d in decisions)


@pytest.mark.parametrize(
    ("limit", "send", "reason"),
    [
        ("machines", lambda desk, n: desk.read(0.1, f"m{n}", temperature=1), "too_many_machines"),
        ("reports_per_period", lambda desk, n: desk.report(n / 9, "regular"), "too_many_reports"),
    ],
)
def test_input_past_a_limit_is_set_aside(db, limit, send, reason):
    with Desk(db, f"limits.{limit} = 2") as desk:
        assert [send(desk, n) for n in range(3)] == [["stored"], ["stored"], [reason]]


def test_only_the_newest_of_what_was_set_aside_is_kept(db):
    with Desk(db, "limits.set_aside = 3") as desk:
        for index in range(10):
            desk.send("cbsm/m/readings/temperature", f"bad {index}")
    assert [row["payload"] for row in logged(db, "set_aside")] == ["bad 7", "bad 8", "bad 9"]


@pytest.mark.parametrize("change", [("agent.period = '1h'", SMALL), ("", "s2-m2x2-1")])
def test_beliefs_in_other_terms_go_on_only_by_consent(db, change):
    change = {"config": change[0], "policies": {None: solved(change[1])}}
    with Desk(db) as desk:
        desk.read(0.5, **HOT)
        [old] = desk.close(1)
        desk.read(1.5, **COOL)
    with pytest.raises(InputError, match="--restart-beliefs"):
        Desk(db, now=day(1.5), **change)
    with Desk(db, now=day(1.5) + HOUR // 2, restart_beliefs=True, **change) as desk:
        first = desk.close(2)[0]
    assert first["readings"]["temperature"]["value"] == 60
    assert next(iter(first["belief"].values())) > 0.9
    assert logged(db)[0] == old
    assert verdict(db).ok


def test_readings_in_an_old_unit_are_never_mixed_with_the_new(db):
    policies = policy_with(lambda d: d["monitors"]["temperature"].update(unit="degF"))
    with Desk(db) as desk:
        desk.read(0.2, temperature=60)
    with pytest.raises(InputError, match="units"):
        Desk(db, policies=policies)
    with Desk(db, policies=policies, now=day(0.3), restart_beliefs=True) as desk:
        desk.read(0.4, temperature=140)
        assert desk.close(1)[0]["readings"]["temperature"]["value"] == 140
