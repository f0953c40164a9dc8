import json
import random

import pytest

import cbsm as api
from plant.errors import InputError
from plant.formats.times import DAY, HOUR, SECOND, format_time, parse_time, wall_clock
from policies.policyfile import write_policy
from tests.support.agents import Desk, day, essence, logged, pump, verdict
from tests.support.needs import ROOT, shared
from tests.support.processes import cbsm

DAILY = "agent.period = '1d'\nmonitors.temperature.range = [0, 150]\n"


@pytest.fixture
def config(tmp_path):
    (tmp_path / "agent.toml").write_text(DAILY)
    return tmp_path / "agent.toml"


def table(path, rows, header="machine,time,temperature,vibration,running"):
    lines = (
        ",".join(["" if c is None else str(c) for c in (m, format_time(t), *rest)])
        for m, t, *rest in rows
    )
    path.write_text("\n".join([header, *lines]))
    return path


def eventful(seed):
    """Hourly rows with wear, spikes, fault codes, a dead sensor, a gap and a stop."""
    chance, rows = random.Random(seed), []
    for machine in "abc":
        gap, dead, stop = (chance.randrange(20, 250) for _ in range(3))
        for hour in range(chance.randrange(30), 12 * 24):
            level = 1.9 * 1.05 ** max(hour - 200 - 30 * "abc".index(machine), 0)
            shake = round(min(level, 14) * chance.choice([1] * 50 + [8]) + chance.random() / 5, 2)
            heat = None if dead < hour < dead + 30 else chance.choice([55, 56, 57] * 30 + [999])
            if not gap < hour < gap + 9:
                rows.append(
                    (machine, day(0) + hour * HOUR, heat, shake, int(not stop < hour < stop + 30))
                )
    return sorted(rows, key=lambda row: row[1])


@pytest.mark.parametrize("seed", range(3))
def test_a_replay_says_what_the_agent_says_of_the_same_messages(tmp_path, db, config, seed):
    rows = eventful(seed)
    (tmp_path / "log.csv").write_text(f"machine,time,action\na,{format_time(day(10.52))},overhaul")
    with Desk(db, DAILY, {None: pump()}) as desk:
        desk.report(10.52, "overhaul", "a")
        desk.now = day(0)
        for machine, time, heat, shake, running in rows:
            at = (time - day(0)) / DAY
            if time - desk.books.horizon >= DAY - HOUR and time % DAY == 0:
                desk.close(int(at))
            desk.wait(at - 1e-9)
            heard = {"running": bool(running), "temperature": heat, "vibration": shake}
            desk.read(at, machine, **{k: v for k, v in heard.items() if v is not None})
        desk.close(12)
    history, kept = table(tmp_path / "h.csv", rows), tmp_path / "kept.db"
    result = api.replay(pump(), history, log=tmp_path / "log.csv", config=config, db=kept)

    def said(path):
        return sorted(map(essence, logged(path)), key=lambda d: (d["machine"], d["period_end"]))

    assert said(kept) == said(db)
    assert verdict(kept).problem is None
    alerts = {(a["kind"], a["raised"], a["cleared"]) for a in result.machines["b"]["alerts"]}
    live = {a["id"]: a for a in logged(db, "alerts", machines=("b",))}.values()
    assert alerts == {(a["kind"], a["raised"], a["cleared"]) for a in live}
    assert {"trip", "silent"} < {a["kind"] for m in result.machines.values() for a in m["alerts"]}
    unkept = api.replay(pump(), history, log=tmp_path / "log.csv", config=config)
    assert unkept.machines == result.machines


def test_an_agent_goes_on_from_a_replay_in_the_middle_of_a_period(tmp_path, db, config):
    now = wall_clock()
    today = now - now % DAY
    times = [*range(today - 5 * DAY, today, HOUR), today]
    history = table(tmp_path / "h.csv", [("m", time, 82, 6, None) for time in times])
    config.write_text(DAILY + "agent.grace = '0s'")
    last = api.replay(pump(), history, config=config, db=db).machines["m"]["recommendation"]
    assert (last["period_end"], last["action"] != "keep") == (format_time(today), True)
    with Desk(db, config.read_text(), {None: pump()}, now=now) as desk:
        desk.read((today + HOUR - day(0)) / DAY, vibration=7)
        assert desk.read((today - 1.5 * HOUR - day(0)) / DAY, vibration=7) == ["corrected"]
        [decision] = desk.close((today - day(0)) // DAY + 1)
        assert sorted(desk.alerts()) == ["+alarm:temperature", "+alarm:vibration"]
    assert decision["readings"]["vibration"] == {"value": 6.5, "level": 2, "count": 2}
    assert decision["action"] != "keep"
    assert verdict(db).ok


def test_the_command_prints_plots_and_converts_units(tmp_path, config):
    rows = [("<b>P1", day(0) + n * HOUR, 131, 1.9 if n < 100 else 15) for n in range(120)]
    history = table(tmp_path / "h.csv", rows, "Machine,Time,Heat (degF),Vibration (mm/s)")
    write_policy(pump(), tmp_path / "p")
    words = ["replay", "p", history, "--config", config, "--column", "temperature=heat"]
    shown = cbsm(*words, "--report", "r.html", "--csv", "r.csv", cwd=tmp_path).stdout
    assert "advised work for 1, opened 1 order and raised 2 alerts." in shown
    page = (tmp_path / "r.html").read_text()
    assert ("&lt;b&gt;P1" in page, "<b>P1" in page, "image/svg" in page) == (True, False, True)
    assert f"{format_time(day(5))},<b>P1,advice: replace" in (tmp_path / "r.csv").read_text()
    machine = json.loads(cbsm(*words, "--json", cwd=tmp_path).stdout)["machines"]["<b>P1"]
    assert machine["recommendation"]["readings"]["temperature"]["value"] == 55
    assert [(a["kind"], a["raised"]) for a in machine["alerts"]] == [
        (kind, format_time(day(0) + 102 * HOUR)) for kind in ("alarm", "trip")
    ]


@pytest.mark.parametrize(
    ("header", "time", "cause"),
    [
        ("machine,time,heat", day(0), "no column is named after a sensor"),
        ("machine,time,temperature (bar)", day(0), "'bar' cannot be converted to degC"),
        ("machine,time,temperature", parse_time("2100-01-01"), "in the future"),
    ],
)
def test_a_history_that_does_not_fit_is_refused_and_leaves_no_database(
    tmp_path, header, time, cause
):
    history = table(tmp_path / "h.csv", [("m", time + n * HOUR, 55) for n in range(3)], header)
    with pytest.raises(InputError, match=cause):
        api.replay(pump(), history, db=tmp_path / "new.db")
    assert [path.name for path in tmp_path.iterdir()] == ["h.csv"]


def test_a_database_that_exists_is_left_alone(tmp_path, db):
    db.write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        api.replay(pump(), table(tmp_path / "h.csv", []), db=db)
    assert db.read_text() == "mine"


def test_a_bearing_that_fails_below_the_thresholds_is_alerted_by_other_bearings_limits():
    policy = api.solve(api.load_model(ROOT / "examples" / "bearing.toml"), gap=1)
    options = {"time": "snapshot", "time_unit": "10s", "machines": ["Bearing2_2"]}
    history = shared("history", "femto_features_10s.csv")
    result = api.replay(policy, history, columns={"vibration": "rms_h"}, **options)
    first = next(a for a in result.machines["Bearing2_2"]["alerts"] if a["kind"] == "alarm")
    seconds = (parse_time(first["raised"]) - parse_time("2000-01-01")) / 1e6
    assert 0.9 * 7960 < seconds < 7960


@pytest.mark.parametrize(
    ("offset", "stood"),
    [(0, []), (20 * SECOND, []), (HOUR, [(day(3), day(3) + HOUR)])],
    ids=["on the stroke", "within the grace", "later"],
)
def test_a_sensor_that_moves_before_its_period_is_decided_is_not_called_stuck(
    tmp_path, db, config, offset, stood
):
    config.write_text(text := DAILY + "agent.stuck_after = 3")
    rows = [
        ("m", day(n / 4) + offset, 55 + n % 3, 2 + (n >= 12) * n / 100, None) for n in range(16)
    ]
    with Desk(db, text, {None: pump()}) as desk:
        for _, time, heat, shake, _ in rows:
            desk.close((time - day(0) - 30 * SECOND) // DAY)
            desk.read((time - day(0)) / DAY, temperature=heat, vibration=shake)
    replayed = api.replay(pump(), table(tmp_path / "h.csv", rows), config=config).machines["m"]
    for alerts in replayed["alerts"], {a["id"]: a for a in logged(db, "alerts")}.values():
        assert [(parse_time(a["raised"]), parse_time(a["cleared"])) for a in alerts] == stood
