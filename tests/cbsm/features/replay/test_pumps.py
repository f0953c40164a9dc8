"""The datasheet model on pumps that obey no Markov model, judged as a plant would."""

import pytest

import cbsm
from plant.formats.times import DAY, parse_duration, parse_time
from plant.modelfile import read_model
from tests.support import pumps
from tests.support.agents import from_datasheet
from tests.support.processes import cbsm as command


def orders_of(policy, folder, **options):
    machines = cbsm.replay(policy, folder / "history.csv", **options).machines
    return {name: machine["orders"] for name, machine in machines.items()}


@pytest.mark.parametrize(
    ("site", "prevented", "false"),
    [
        (pumps.USUAL, 0.95, 0.05),  # of only 60 failures; benchmarks/pumps.py judges 300
        (pumps.Site(healthy=30, pf_days=29.4, upset_every_days=60), 0.9, 0.1),
    ],
)
def test_failures_are_prevented_with_few_false_orders(tmp_path, site, prevented, false):
    truth = pumps.write(tmp_path, 21, site)
    score = pumps.judge(truth, orders_of(from_datasheet(), tmp_path), site)
    assert (score["prevented"] >= prevented, score["false_orders_a_year"] <= false) == (
        True,
        True,
    ), score


def test_hourly_and_daily_periods_open_the_same_orders_within_a_day(tmp_path):
    pumps.write(tmp_path, 22, pumps.Site(healthy=2, failing=6, days=60))
    daily, hourly = (orders_of(from_datasheet(period), tmp_path) for period in ("1d", "1h"))
    assert (
        sorted(map(len, daily.values())) == sorted(map(len, hourly.values())) == [0] * 2 + [1] * 6
    )
    for name in (name for name in daily if daily[name]):
        assert (
            abs(parse_time(daily[name][0]["opened"]) - parse_time(hourly[name][0]["opened"])) <= DAY
        )


def served(folder, seed, site):
    """The database of an agent that has watched such a site, with its failures reported."""
    truth = pumps.write(folder, seed, site)
    failures = [f"{name},{each['end']},failure" for name, each in truth.items() if each["defect"]]
    (folder / "log.csv").write_text("\n".join(["machine,time,action", *failures]))
    orders_of(
        from_datasheet(), folder, log=folder / "log.csv" if failures else None, db=folder / "a.db"
    )
    return folder / "a.db"


def test_healthy_service_lengthens_the_life_and_never_orders_more(tmp_path):
    level = 1.2
    database = served(tmp_path, 23, pumps.Site(healthy=24, failing=0, level=level))
    shown = command("fit", database, "-o", tmp_path / "revised.toml").stdout
    assert "reliability.mtbf: 3y is now" in shown
    assert "transition" not in (tmp_path / "revised.toml").read_text()
    revised = read_model(tmp_path / "revised.toml")
    # The datasheet counts for two lives, to which 24 pumps add 180 days each with no defect.
    life = parse_duration(revised.file.datasheet["reliability"]["mtbf"]) / DAY
    assert life == pytest.approx(1095 + 24 * 180 / 2, rel=0.02)
    again = cbsm.fit(database, base=revised).model.file.datasheet["reliability"]["mtbf"]
    assert parse_duration(again) / DAY == pytest.approx(life, rel=0.01)  # nothing counts twice
    pumps.write(tmp_path, 24, pumps.Site(healthy=12, failing=12, level=level, upset_every_days=15))
    before, after = (
        orders_of(policy, tmp_path) for policy in (from_datasheet(), cbsm.solve(revised))
    )
    for name in (name for name in after if after[name]):
        assert len(after[name]) <= len(before[name])
        assert parse_time(after[name][0]["opened"]) >= parse_time(before[name][0]["opened"])


def test_failures_in_service_move_the_datasheet_towards_what_was_seen(tmp_path):
    database = served(tmp_path, 25, pumps.Site(healthy=4, failing=30, pf_days=25, level=1.3))
    fitted = cbsm.fit(database, failure_cost=70_000)
    revised = fitted.model.file.datasheet
    assert (fitted.fields()["defects"], revised["failure"]["cost"]) == (30, 61_000)
    assert 20 < parse_duration(revised["reliability"]["pf_interval"]) / DAY < 32
    assert 120 < parse_duration(revised["reliability"]["mtbf"]) / DAY < 250
    assert 1.1 < revised["monitors"]["vibration"]["normal"] < 1.55
