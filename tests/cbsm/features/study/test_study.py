import csv
import json

import numpy as np
import pytest

from cbsm.features.study import api as experiments
from cbsm.features.study.api import FACTORS, SHAPES, Attempt, ShapeRow, Study, shape_row, study
from cbsm.features.study.claims import claims
from cbsm.features.study.instances import instance
from cbsm.features.study.page import study_page
from tests.support.needs import shared
from tests.support.processes import cbsm


def test_the_shapes_are_those_of_the_papers_table_2():
    text = shared("paper.txt").read_text().split("Table 2. Computational results")[1]
    rows = [line.split("\t") for line in text.split("dot product")[0].splitlines()]
    printed = {int(row[0]): (int(row[1]), int(row[2])) for row in rows if row[0].isdigit()}
    assert printed == dict(enumerate(SHAPES, 1))


def test_each_instance_has_its_shape_and_depends_on_its_seed_and_row_alone():
    for number, (observations, actions) in enumerate(SHAPES, 1):
        model = instance(0, number, observations, actions)
        shape = len(model.states), len(model.instruments.combinations()), len(model.actions)
        assert shape == (3, observations, actions)
    rewards = [instance(*key, 4, 4).pomdp.reward for key in ((0, 1), (0, 1), (0, 2), (1, 1))]
    assert [np.array_equal(rewards[0], other) for other in rewards[1:]] == [True, False, False]


def test_the_solvers_of_table_1_agree_and_one_out_of_memory_is_not_tried_again(monkeypatch):
    monkeypatch.setattr(experiments, "HORIZONS", {(0.8, 0.15, 0.05): (4, 10, 11)})
    result = study([1], workers=1, time_limit=120)
    short, long, longer = result.horizons
    values = [attempt.value for attempt in short.attempts.values()]
    assert values == pytest.approx([values[0]] * 3, rel=1e-6)
    assert long.attempts["dp"].stop_reason == "size_limit"
    assert list(longer.attempts) == ["dp-compact", "avp"]
    assert [claim.holds for claim in claims(result)] == [True, False]
    assert "standard DP reached horizon 4 and modified DP 11" in study_page(result).html()


def test_a_row_of_table_2_brackets_the_optimum_with_every_solver():
    row = shape_row(0, 120, 1)
    lower, upper = row.optimum
    assert 0 <= upper - lower < 2e-6 * upper
    assert all(each.value == pytest.approx(lower, rel=1e-4) for each in row.attempts.values())
    assert all((each.upper_bound or upper) >= lower - 1e-6 for each in row.attempts.values())


@pytest.mark.parametrize(
    ("perseus", "avp", "verdicts"),
    [
        (9999.5, Attempt(9999, 10_000, 1, "gap"), [True, True, False]),
        (9990, Attempt(9999, 10_000, 9, "time_limit"), [False, False, True]),
    ],
)
def test_a_claim_holds_only_if_the_measurements_bear_it_out(perseus, avp, verdicts):
    attempts = {
        "perseus": Attempt(perseus, None, 1, "converged"),
        "ip": Attempt(9000, 11_000, 9, "time_limit"),
        "avp": avp,
    }
    result = Study(0, 9, [], [ShapeRow(n, 20 + n, 5, attempts) for n in (1, 2)], None)
    assert [claim.holds for claim in claims(result)] == verdicts
    assert result.records()[2][0]["error_at_most"] == pytest.approx((10_000 - perseus) / 100)
    assert "Table 2" in study_page(result).html()


def test_the_command_gives_table_3_and_the_verdicts_that_the_manual_states(tmp_path):
    flags = ["--table", 3, "--jobs", 1, "--json", "--csv", "s.csv", "--report", "s.html"]
    result = json.loads(cbsm("study", *flags, cwd=tmp_path).stdout)
    rows = list(csv.DictReader((tmp_path / "s-3.csv").open()))
    assert [float(row["value"]) for row in rows] == list(FACTORS)
    assert [float(row["objective"]) for row in rows] == [p["objective"] for p in result["table_3"]]
    assert [claim["holds"] for claim in result["claims"]] == [False, True, False, True]
    assert "Figures 4 to 8" in (tmp_path / "s.html").read_text()
