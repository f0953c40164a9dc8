import json
import tomllib

import numpy as np
import pytest

import cbsm as api
from plant.formats.documents import DocumentError
from plant.formats.times import DAY, YEAR, parse_duration
from plant.modelfile import parse_model
from plant.plausibility import mean_life, warnings_for
from policies.alpha import Policy
from policies.policyfile import dump_policy, parse_policy
from tests.support.agents import from_datasheet, sheet
from tests.support.needs import ROOT
from tests.support.plants import changed, load_plant
from tests.support.processes import cbsm

PERIODS = ["1h", "8h", "1d", "7d"]
KNOWN = ["--mtbf", "3y", "--pf-interval", "6w", "--failure-cost", 60000, "--replace-cost", 9000]


@pytest.mark.parametrize("period", PERIODS)
@pytest.mark.parametrize("more", [{}, {"sudden": 0.5, "pf_spread": 0.2}, {"mtbf": "100d"}])
def test_a_new_machine_has_the_stated_mean_life_at_any_period(period, more):
    reliability = sheet()["reliability"] | more
    model = parse_model(sheet(period=period, reliability=reliability))
    # A failure shows at the end of its period, which is half a period late on average.
    life = (mean_life(model) - 0.5) * model.period
    assert life == pytest.approx(parse_duration(reliability["mtbf"]), rel=1e-3)
    assert model.discount ** (YEAR / model.period) == pytest.approx(1 / 1.08)
    assert [text.split(":")[0] for text in warnings_for(model)] == ["period"] * (period == "7d")


@pytest.mark.parametrize("spread", [0.2, 0.35, 0.5])
def test_a_defect_takes_the_pf_interval_with_its_spread(spread):
    model = parse_model(
        sheet(period="1h", reliability=sheet()["reliability"] | {"pf_spread": spread})
    )
    chances, failed = np.eye(len(model.states))[model.state_index("defect_1")], []
    for _ in range(24 * 300):
        chances = chances @ model.actions[model.keep].transition
        failed.append(chances[-1])
    days, weights = np.arange(len(failed)) / 24, np.diff(failed, prepend=0)
    assert days @ weights == pytest.approx(42, rel=1e-3)
    assert np.sqrt((days - 42) ** 2 @ weights) / 42 == pytest.approx(spread, rel=0.02)


@pytest.mark.parametrize("period", PERIODS)
def test_production_and_emissions_are_for_a_day_and_lie_between_sound_and_failing(period):
    production = {"demand": [100, 60], "unit_cost": 10, "markup": 0.5}
    emissions = {"ghg": {"per_day": [1, 3], "penalty": 50, "limit": 2}}
    actions = {"replace": {"cost": 9000, "duration": "2d", "part_waste": 1.5}}
    model = parse_model(
        sheet(period=period, production=production, emissions=emissions, actions=actions)
    )
    shown = [model.state_index(name) for name in ("healthy", "defect_4", "defect_8")]
    a_day = (model.rewards.profit + model.rewards.failure)[model.keep, shown] * DAY / model.period
    assert a_day == pytest.approx([500 + 50, 400, 300 - 50])
    assert model.rewards.maintenance[1, shown] == pytest.approx([10_000, 9800, 9600])
    assert model.rewards.waste[1, 0] == 1.5


def test_repairs_cure_as_stated_and_the_best_one_mends_a_failure_if_nothing_is_replaced():
    actions = {"Regular": {"cost": 1, "cures": [0.8, 0.1]}, "overhaul": {"cost": 5}}
    _, regular, overhaul = parse_model(sheet(actions=actions)).actions
    assert regular.transition[[2, -2, -1], 0] == pytest.approx([0.8, 0.1, 0])
    assert overhaul.transition[[2, -2, -1], 0] == pytest.approx([0.98, 0.9, 1])


def test_the_period_hardly_changes_what_is_proved():
    daily, hourly = (from_datasheet(period).solution.provenance for period in ("1d", "1h"))
    assert hourly.value == pytest.approx(daily.value, rel=0.01)
    assert max((p.upper_bound - p.lower_bound) / -p.value for p in (daily, hourly)) < 0.03


def test_the_matrices_that_are_written_out_are_the_same_model(tmp_path):
    cbsm("convert", ROOT / "tests/cases/datasheet.toml", tmp_path / "matrices.toml")
    written, policy = api.load_model(tmp_path / "matrices.toml"), from_datasheet()
    assert "reliability" not in (tmp_path / "matrices.toml").read_text()
    twin, beliefs = Policy(written, policy.solution), [None, None]
    for day in range(40):
        readings = {"vibration": 1.9 * 1.04 ** max(day - 15, 0), "speed": 2900 + day}
        beliefs = [
            api.update_belief(p, b, readings) for p, b in zip((policy, twin), beliefs, strict=True)
        ]
        assert api.recommend(twin, beliefs[1]) == api.recommend(policy, beliefs[0])
    assert api.recommend(twin, beliefs[1]).action != "keep"
    assert parse_policy(dump_policy(policy), "p").model.document() == policy.model.document()


def test_check_says_what_the_numbers_imply():
    found = json.loads(cbsm("check", ROOT / "tests/cases/datasheet.toml", "--json").stdout)
    assert found["mean_life_days"] == pytest.approx(1095, abs=1)
    assert found["profit_a_year_run_to_failure"] == pytest.approx(-60_000 / 3, rel=0.03)
    assert -9000 / 3 * 2 < found["profit_a_year"] < -2000 / 3
    shaking = found["acting"][0]
    assert (shaking["normal"] < shaking["reading"] < 4.5, shaking["warning_days"] > 10) == (
        True,
        True,
    )


def test_check_gives_a_matrix_models_life_in_days(tmp_path):
    text = (ROOT / "examples/pump.toml").read_text()
    for period, life in (("7d", "170 days"), ("1h", "1 days")):
        (tmp_path / "m.toml").write_text(text.replace('"7d"', f'"{period}"'))
        assert f"which is {life}" in cbsm("check", tmp_path / "m.toml").stdout


def test_a_matrix_model_takes_interest_in_place_of_a_discount():
    document = {k: v for k, v in load_plant().document().items() if k != "discount"}
    assert parse_model(document | {"interest": 0.1}).discount == pytest.approx(1.1 ** (-1 / 365))
    with pytest.raises(DocumentError, match="interest: stands in for discount"):
        changed(load_plant(), interest=0.1)
    with pytest.raises(DocumentError, match=r"interest: is 8; .* 0\.08 for 8%"):
        parse_model(document | {"interest": 8})


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"reliability": {"mtbf": "3y"}}, "reliability.pf_interval: is missing"),
        ({"reliability": {"mtbf": 3, "pf_interval": "6w"}}, "mtbf: '3' is not a duration"),
        ({"reliability": {"mtbf": "6w", "pf_interval": "3y"}}, "must be well short of the mtbf"),
        ({"period": "30d"}, "period: a defect could pass unseen; give 21d at most"),
        ({"interest": 8}, "interest: is 8"),
        ({"discount": 0.99}, "discount: is worked out .* give `interest`"),
        ({"actions": {}}, "actions: is empty"),
        ({"actions": {"overhall": {"cost": 1}}}, "did you mean 'overhaul'"),
        ({"actions": {"regular": {"cost": 1, "cures": 70}}}, "cures: is 70; write a fraction"),
        ({"actions": {"replace": {"cost": [1, 2, 3]}}}, "one number, or two"),
        ({"monitors": {"x": {"unit": "g"}}}, "x.alarm: is missing"),
        ({"monitors": {"x": {"alarm": 4, "trip": 7, "normal": 6.5}}}, "too near the trip limit"),
        ({"monitors": {"x": {"alarm": 4, "load": "X"}}}, "cannot be its own load"),
    ],
)
def test_a_slip_is_named_with_its_remedy(keys, fault):
    with pytest.raises(DocumentError, match=fault):
        parse_model(sheet(**keys))


def test_init_takes_flags_and_limits_by_machine_class(tmp_path):
    more = ["--class", "Medium Rigid", "--vibration-trip", 5, "--name", 'say "x"\n[failure]']
    cbsm("init", *KNOWN, *more, "--lead-time", "10d", "--load", "speed", cwd=tmp_path)
    written = tomllib.loads((tmp_path / "model.toml").read_text())
    assert written["monitors"] == {
        "vibration": {"unit": "mm/s", "alarm": 2.8, "trip": 5, "load": "speed"}
    }
    assert (written["failure"], written["name"]) == ({"cost": 51_000}, 'say "x"\n[failure]')
    assert parse_model(written).leads == (0, 10)
    assert (
        "needs --pf-interval"
        in cbsm("init", "x", *KNOWN[:2], *KNOWN[4:], cwd=tmp_path, status=2).stderr
    )


def test_init_asks_until_an_answer_can_be_read(tmp_path):
    answers = [
        "3",
        "3 years",
        "6w",
        "9,000",
        "9000",
        "60000",
        "5000",
        "",
        "",
        "huge",
        "",
        "",
        "",
        "80",
        "",
        "",
    ]
    done = cbsm("init", "--ask", cwd=tmp_path, input="\n".join(answers) + "\n")
    assert [part in done.stderr for part in ("not a duration", "thousands", "machine class")] == [
        True
    ] * 3
    model = api.load_model(tmp_path / "model.toml")
    assert (model.action_names, model.leads) == (("keep", "overhaul", "replace"), (0, 7, 7))
    limits = [[limit.level for limit in sensor.limits] for sensor in model.instruments.sensors]
    assert limits == [[4.5, 7.1], [80]]
