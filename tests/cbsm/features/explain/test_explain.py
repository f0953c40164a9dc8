import json
from dataclasses import replace

import numpy as np
import pytest

from cbsm.cli import main
from cbsm.display.wording import currency_of
from cbsm.features.explain.api import explain
from cbsm.features.explain.text import neglect_note, profit_grid
from cbsm.features.solve import solve
from plant.errors import InputError
from policies.advice import format_money
from policies.alpha import Policy
from policies.policyfile import write_policy
from tests.support.agents import from_datasheet
from tests.support.cases import EXPECTED, SMALL, load_case
from tests.support.plants import changed, solved
from tests.support.processes import cbsm


def test_the_command_gives_the_action_its_value_and_a_reason(tmp_path):
    write_policy(solved(), tmp_path / "p")
    result = json.loads(cbsm("explain", tmp_path / "p", "--json").stdout)
    best = EXPECTED[SMALL]["infinite"]["lower"]
    assert result["values"][result["action"]] == pytest.approx(best, rel=1e-4)
    assert result["belief"] == {"healthy": 0.8, "medium": 0.15, "broken": 0.05}
    assert result["always"] is None
    text = cbsm("explain", tmp_path / "p", "--belief", "0,0,1").stdout
    assert text.startswith(
        f"Advice: {result['when_certain']['broken']}\nWith the machine 100% broken"
    )
    assert "3 states" in cbsm("explain", tmp_path / "p", "--belief", "1,0", status=2).stderr


@pytest.mark.parametrize("name", [SMALL, "failing"])
def test_the_rows_shown_add_up_to_the_periods_profit(name):
    policy = solved(name)
    belief = np.full(len(policy.pomdp.states), 1 / len(policy.pomdp.states))
    grid = profit_grid(explain(policy, belief))
    money = np.array([[float(cell.replace(",", "")) for cell in row[1:]] for row in grid.rows])
    profit, slack = money[grid.highlight], 1e-3 * np.abs(money).max()
    assert money[: grid.highlight].sum(axis=0) == pytest.approx(profit, abs=slack)
    assert profit == pytest.approx(policy.pomdp.reward @ belief, abs=slack)


def test_with_one_period_left_the_values_are_that_periods_profits():
    explanation = explain(solved(horizon=5), periods_left=1)
    profits = {action: parts["profit"] for action, parts in explanation.this_period.items()}
    assert explanation.advice.values == pytest.approx(profits)
    with pytest.raises(InputError, match="should be 1 to 5"):
        explain(solved(horizon=5), periods_left=6)
    with pytest.raises(InputError, match="no last period"):
        explain(solved(), periods_left=2)


def test_one_action_everywhere_is_explained_by_what_the_next_best_would_cost():
    actions = {"keep": load_case().document()["actions"]["keep"], "replace": {"cost": 1e7}}
    policy = solve(changed(load_case(), actions=actions))
    now = policy.pomdp.reward[0, 2] - policy.pomdp.reward[1, 2]
    why = explain(policy).always
    assert f"In state broken the next best is replace, which earns {now:,.0f} less" in why
    assert "about 20 periods ahead" in why


def test_a_model_in_which_wear_costs_nothing_is_told_so():
    model = changed(load_case(), production={}, emissions={})
    assert "a worn machine costs no more than a new one" in explain(solve(model)).always


@pytest.mark.parametrize(
    ("lower", "upper", "words"),
    [
        (1000, 1010, "at least 1,000, and no policy can beat that by over 10.0 (2% of the cost"),
        (1000, 1000, "no policy can do better"),
        (1000, None, "To prove how much more is possible"),
        (None, None, "Nothing is proved"),
    ],
)
def test_only_what_was_proved_is_claimed(lower, upper, words):
    solution = solved().solution
    ideal = solved().pomdp.reward.max() / (1 - solved().pomdp.discount)
    bounds = {"lower_bound": lower, "upper_bound": upper}
    provenance = replace(solution.provenance, value=ideal - 500, **bounds)
    policy = Policy(solved().source, replace(solution, provenance=provenance))
    assert words in explain(policy).quality


def test_the_charge_for_leaving_a_machine_failed_is_set_apart_and_explained(tmp_path, capsys):
    policy = from_datasheet()
    failure, broken = policy.model.file.failure, np.eye(len(policy.pomdp.states))[-1]
    keep = explain(policy, broken).this_period["keep"]
    assert keep["failure"] - keep["neglect"] == failure.downtime  # of one day
    assert keep["neglect"] > failure.cost
    assert keep["profit"] == pytest.approx(-keep["failure"])
    assert neglect_note(explain(policy)) is None
    write_policy(policy, path := tmp_path / "p")
    with pytest.raises(SystemExit, match="0"):
        main(["explain", str(path), "--belief", "failed=1", "--report", str(tmp_path / "r.html")])
    for text in capsys.readouterr().out, (tmp_path / "r.html").read_text():
        assert "Charge for leaving it failed" in text
        assert "Nobody pays the charge" in text


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (solved, "earn {} more"),
        (from_datasheet, "cost {} less overall"),
        (lambda: Policy(solved().pomdp, solved().solution), "earn {} more"),
        (
            lambda: Policy(replace(solved().pomdp, costs=True), solved().solution),
            "cost {} less overall",
        ),
    ],
    ids=["sales", "datasheet", "rewards", "costs"],
)
def test_a_reason_speaks_of_earning_only_where_there_is_income(make, words):
    policy = make()
    advice = explain(policy).advice
    best, second, *_ = sorted(advice.allowed.values(), reverse=True)
    margin = format_money(best - second, currency_of(policy.source))
    assert f"{advice.action} is expected to {words.format(margin)} than" in advice.reason
