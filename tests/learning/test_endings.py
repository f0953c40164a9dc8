"""Histories that say by themselves where lives end, and how long a period is by default."""

import numpy as np
import pytest

from cbsm.features.fit.options import options_from
from learning.lives import cut
from learning.maintenance import Event, Log
from plant.errors import InputError
from plant.formats.times import DAY, HOUR
from tests.support.exports import lives_of, write
from tests.support.histories import history_of, write_rows


def shapes(lives):
    return [(life.readings[0, 0], len(life), life.origin, life.ending) for life in lives.lives]


@pytest.mark.parametrize(
    ("column", "yes", "no", "keywords"),
    [
        ("failure", 1, 0, {}),
        ("Machine failure", "TRUE", "FALSE", {}),
        ("failed", 1, "", {}),
        ("trip", "yes", "no", {"failed": "Trip"}),
        ("machine_status", "BROKEN", "NORMAL", {"failed": 3}),
    ],
)
def test_a_column_of_flags_says_failure_and_is_no_sensor(tmp_path, column, yes, no, keywords):
    rows = [[n, n, yes if n in (9, 29) else no] for n in range(40)]
    lives = lives_of(write(tmp_path / "h.csv", f"cycle,x,{column}", rows), **keywords)
    assert lives.sensors == ("x",)
    assert shapes(lives) == [
        (0, 10, "unknown", "failure"),
        (10, 20, "new", "failure"),
        (30, 10, "new", "open"),
    ]


def test_a_flag_that_stays_set_is_one_failure_and_the_log_does_not_double_it(tmp_path):
    rows = [[n, n, int(10 <= n < 20 or n >= 35)] for n in range(40)]
    path = write(tmp_path / "h.csv", "cycle,x,failure", rows)
    expected = [(0, 11, "unknown", "failure"), (20, 16, "new", "failure")]
    assert (
        shapes(lives_of(path))
        == shapes(lives_of(path, ends="failure", starts="unknown"))
        == expected
    )
    log = write(tmp_path / "log.csv", "cycle,action", [[11, "failure"], [19, "replace"]])
    assert shapes(lives_of(path, log=log)) == [(0, 12, "unknown", "failure"), expected[1]]


def test_a_column_that_only_has_a_flags_name_is_not_taken_for_one(tmp_path):
    path = write(tmp_path / "h.csv", "cycle,failure,why", [[1, 0.2, "seal"], [2, 0.4, "seal"]])
    assert lives_of(path).sensors == ("failure",)
    with pytest.raises(InputError, match="why has words such as 'seal'"):
        lives_of(path, failed="why")


@pytest.mark.parametrize(("sign", "limit"), [(1, "dp>=600"), (1, "DP > 0.59 kPa"), (-1, "dp<-590")])
def test_a_limit_ends_a_life_once_however_the_reading_wavers(tmp_path, sign, limit):
    values = [100, 200, 400, 600, 580, 620, 100, 300, 500, 700, 800]
    rows = [[n, sign * value, n] for n, value in enumerate(values)]
    path = write(tmp_path / "h.csv", "cycle,dp (Pa),x", rows)
    expected = [(0, 4, "unknown", "failure"), (6, 4, "new", "failure")]
    assert shapes(lives_of(path, fails_at=limit, sensors="x")) == expected
    assert lives_of(path, fails_at=[limit]).sensors == ("dp", "x")


@pytest.mark.parametrize(
    ("limit", "fault"), [("dp=6", "is no limit"), ("dp>1,000", "is no limit"), ("dq>6", "'dq'")]
)
def test_a_limit_that_cannot_be_understood_says_why(tmp_path, limit, fault):
    with pytest.raises(InputError, match=fault):
        lives_of(write(tmp_path / "h.csv", "cycle,dp", [[1, 2], [2, 3]]), fails_at=limit)


def test_the_order_of_rows_is_time_on_request_for_each_machine(tmp_path):
    path = write(tmp_path / "h.csv", "machine,x", [[m, x] for x in (5, 5, 7) for m in "AB"])
    with pytest.raises(InputError, match="or --time row"):
        lives_of(path)
    lives = lives_of(path, time="row", time_unit="1h")
    assert [life.readings[:, 0].tolist() for life in lives.lives] == [[5, 5, 7]] * 2
    assert (lives.period, lives.timed) == (HOUR, True)


def test_a_counter_that_starts_again_starts_a_life(tmp_path):
    rows = [
        [m, n, n * (1 + life)]
        for m in "AB"
        for life, end in enumerate((9, 6, 7))
        for n in range(end)
    ]
    path = write(tmp_path / "h.csv", "machine,cycle,x", rows)
    own = [(0, 9, "unknown", "replace"), (0, 6, "new", "replace"), (0, 7, "new", "open")]
    assert (shapes(lives_of(path)), lives_of(path).machines) == (own * 2, ["A", "B"])
    assert all(life.failed for life in lives_of(path, ends="failure").lives)
    log = write(tmp_path / "log.csv", "machine,cycle,action", [["A", 5, "failure"]])
    with pytest.raises(InputError, match="could be in any life of A"):
        lives_of(path, log=log)
    alone = write(tmp_path / "rig.csv", "cycle,x", [row[1:] for row in rows[:22]])
    assert lives_of(alone).machines == ["rig-life-1", "rig-life-2", "rig-life-3"]


@pytest.mark.parametrize(
    "cycles",
    [
        [*range(20), *range(30)],
        [*range(15, 30), *range(15)],
        [*range(15), 0, *range(15, 30)],
        np.random.default_rng(0).permutation(30).tolist(),
        list(range(30))[::-1],
    ],
)
def test_rows_that_are_only_repeated_or_out_of_order_are_one_life(tmp_path, cycles):
    lives = lives_of(write(tmp_path / "h.csv", "cycle,x", [[n, n] for n in cycles]))
    assert shapes(lives) == [(0, 30, "unknown", "open")]


@pytest.mark.parametrize(
    ("keywords", "period"),
    [
        ({"lead_time": "10d"}, DAY),
        ({"lead_time": "7d"}, 8 * HOUR),
        ({"lead_time": "1d"}, HOUR),
        ({"lead_time": 240}, HOUR),
        ({"lead_time": "10d", "period": "2h"}, 2 * HOUR),
        ({}, HOUR),
    ],
)
def test_the_default_period_is_at_most_an_eighth_of_the_lead_time(tmp_path, keywords, period):
    lives = lives_of(write(tmp_path / "h.csv", "hours,x", [[n, 1] for n in range(99)]), **keywords)
    assert lives.period == period
    assert any("the lead time is" in note for note in lives.notes) == (period >= 8 * HOUR)


RANDOM = np.random.default_rng(1)
LEVEL = RANDOM.normal(50, 1, 60)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("x", np.concatenate([np.zeros(10), 800 + 8 * np.arange(50) // 3])),
        ("x", np.concatenate([np.zeros(10), LEVEL])),
        ("x", np.concatenate([LEVEL.round() * 8, np.zeros(5)]).repeat(3)),
        ("x", np.concatenate([RANDOM.poisson(12, 60), np.zeros(15), RANDOM.poisson(12, 60)])),
        ("error_rate", np.concatenate([LEVEL, np.zeros(5), LEVEL])),
    ],
)
def test_a_count_or_a_warning_makes_no_shutdown(name, values):
    assert not cut(history_of([values[:, None]], [name])).lives[0].stopped.any()


def test_a_warning_that_a_replacement_clears_makes_no_shutdown_but_a_stopped_shaft_does():
    values = np.concatenate([LEVEL, np.zeros(10), LEVEL])[:, None]
    renewed = cut(history_of([values], ["x"]), Log((Event("m0", 60 * DAY, "replace"),)))
    assert not any(life.stopped.any() for life in renewed.lives)
    assert cut(history_of([(values * 30).round()], ["rpm"])).lives[0].stopped.sum() == 10


def test_a_long_table_may_have_its_flags_as_tags_or_as_columns(tmp_path):
    rows = [["A", n, tag, n] for n in range(9) for tag in "xy"]
    tags = [["A", n, "failure", int(n == 4)] for n in range(9)]
    as_tags = write(tmp_path / "tags.csv", "machine,cycle,tag,value", rows + tags)
    rows = [[*row, int(row[1] == 4)] for row in rows]
    as_column = write(tmp_path / "column.csv", "machine,cycle,tag,value,failure", rows)
    first, second = lives_of(as_tags), lives_of(as_column)
    assert shapes(first) == shapes(second) == [(0, 5, "unknown", "failure"), (5, 4, "new", "open")]
    assert (first.sensors, first.notes) == (second.sensors, second.notes)


def test_a_stoppage_or_a_fault_code_below_the_limit_is_no_failure(tmp_path):
    rows = [("machine", "day", "pressure", "running")]
    for day in range(100):
        stands = day % 7 > 4 and day < 90
        pressure = -9999 if day == 30 else 0 if stands else round(5 - 3.05 * (day / 99) ** 4, 3)
        rows.append(("m", day, pressure, int(not stands)))
    path = write_rows(tmp_path / "p.csv", rows)
    lives = options_from({"fails_at": "pressure<2"}).lives([path]).lives
    assert [(len(life), life.failed) for life in lives] == [(100, True)]
