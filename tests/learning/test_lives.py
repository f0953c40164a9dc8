from dataclasses import replace

import numpy as np
import pytest

from learning.history import Series
from learning.lives import Cutting, cut
from learning.maintenance import Event, Log, read_log
from plant.errors import InputError
from plant.formats.times import DAY, HOUR
from tests.support.histories import history_of

HISTORY = history_of([np.arange(1.0, 61)[:, None]], ["x"])


def shapes(*events, **cutting):
    """Each life's first reading, length, origin and ending. The reading of day d is d + 1."""
    log = Log(tuple(Event("m0", day * DAY, action) for day, action in events))
    lives = cut(HISTORY, log, Cutting(**cutting)).lives
    return [(life.readings[0, 0], len(life), life.origin, life.ending) for life in lives]


def one_life(times, values, running=None, **cutting):
    flags = np.full(len(times), np.nan) if running is None else np.array(running, float)
    series = Series("m0", np.array(times), np.array(values, float).reshape(-1, 1), flags)
    return cut(replace(HISTORY, machines=(series,)), cutting=Cutting(**cutting)).lives[0]


def test_a_history_is_unfinished_unless_it_is_said_to_end_in_failure():
    assert shapes() == [(1, 60, "unknown", "open")]
    assert shapes(ends="failure") == [(1, 60, "new", "failure")]
    assert shapes((59, "failure"), ends="failure") == [(1, 60, "new", "failure")]
    assert shapes((60, "failure")) == [(1, 61, "unknown", "failure")]


def test_the_period_of_a_replacement_belongs_to_neither_life():
    assert shapes((20, "replace")) == [(1, 20, "unknown", "replace"), (22, 39, "new", "open")]
    assert shapes((-1, "replace")) == [(1, 60, "new", "open")]


@pytest.mark.parametrize(
    ("events", "after"),
    [
        ([(20, "replace")], (22, 39, "new", "open")),
        ([(23, "replace")], (25, 36, "new", "open")),
        ([(21, "failure"), (22, "replace")], (24, 37, "new", "open")),
        ([(20, "overhaul")], (22, 40, "failed", "open")),
        ([(22, "overhaul")], (24, 38, "failed", "open")),
        ([(50, "regular")], (22, 39, "new", "open")),
        ([], (22, 39, "new", "open")),
    ],
)
def test_a_failure_ends_a_life_and_the_next_begins_with_its_mending(events, after):
    assert shapes((20, "failure"), *events) == [(1, 21, "unknown", "failure"), after]


def test_of_several_jobs_in_a_period_the_most_thorough_counts():
    log = Log((Event("m0", 5 * DAY, "overhaul", "worn"), Event("m0", 5 * DAY + HOUR, "regular")))
    life = cut(HISTORY, log).lives[0]
    assert (life.done, life.seen) == ({5: "overhaul"}, {5: "worn"})


def test_periods_are_aligned_to_the_epoch_as_the_agents_are():
    life = one_life([23 * HOUR, 25 * HOUR, 47 * HOUR, 72 * HOUR], [1, 2, 3, 4], period=DAY)
    assert [period.readings["x"] for period in life.periods({"x": 0})] == [[1], [2, 3], [], [4]]


def test_a_gap_is_running_unless_the_machine_was_last_known_to_be_stopped():
    days = [0, DAY, 3 * DAY, 4 * DAY, 6 * DAY]
    life = one_life(days, [1, 2, 3, 4, 5], [1, np.nan, 0, np.nan, 1], period=DAY)
    assert life.stopped.tolist() == [0, 0, 0, 1, 1, 1, 0]
    assert np.isnan(life.readings[:, 0]).tolist() == [0, 0, 1, 1, 0]
    stopped = one_life(days, [1, 2, 3, 4, 5], period=DAY, gaps="stopped").stopped
    assert stopped.tolist() == [0, 0, 1, 0, 0, 1, 0]


def test_rows_near_zero_are_shutdowns_only_for_a_sensor_that_otherwise_keeps_its_level():
    random, days = np.random.default_rng(0), np.arange(200) * DAY
    steady = random.normal(5, 0.3, 200)
    steady[[50, 51]] = 0, 0.02
    assert np.flatnonzero(one_life(days, steady).stopped).tolist() == [50, 51]
    for values in (random.normal(0, 1, 200), random.integers(0, 3, 200), random.random(200) < 0.4):
        assert not one_life(days, values).stopped.any()


def test_a_wrong_year_is_refused_before_it_fills_the_memory():
    with pytest.raises(InputError, match="wrong time in m0"):
        one_life([0, HOUR, 2 * HOUR, 20_000 * DAY], [1, 2, 3, 4], period=HOUR)


def logged(tmp_path, text, **options):
    (tmp_path / "log.csv").write_text(text)
    return read_log(tmp_path / "log.csv", HISTORY, **options)


def test_a_log_is_read_in_the_plants_own_words(tmp_path):
    text = (
        "Asset;Date;Event;Cost\nM0;13.01.1970;Breakdown;\nm0;03.01.1970;New belt;1.250,50\n"
        "m0;03.01.1970;New belt;1.250,50\nm0;04.01.1970;Painted;\nm9;05.01.1970;Whatever;\n"
    )
    log = logged(tmp_path, text, words={"new belt": "Repair", "painted": "ignore"})
    assert log.events == (
        Event("m0", 2 * DAY, "regular", None, 1250.5),
        Event("m0", 12 * DAY, "failure"),
    )
    assert "'m9'" in log.notes[0]


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("machine,time,action\nm0,1970-01-05,painted\n", "line 2, column action: .* --means"),
        ("machine,time,action\nm0,5,replace\n", "plain counts, but those of fans.csv are dates"),
        ("machine,time,action\nx,1970-01-05,replace\n", "use the same names"),
        ("machine,time,action\nm0,1970-01-05,replace\nm0,,replace\n", "line 3, column time"),
        ("machine,time,what\nm0,1970-01-05,replace\n", "name the column with --log-action"),
    ],
)
def test_a_log_that_cannot_be_understood_says_why(tmp_path, text, fault):
    with pytest.raises(InputError, match=fault):
        logged(tmp_path, text)


def test_a_log_that_covers_only_part_of_the_readings_is_named():
    history = history_of([np.ones((400, 1))], "x")
    events = tuple(Event("m0", day * DAY, "failure") for day in range(200, 400, 20))
    assert "50% of the readings' time lies before 1970-07-20" in " ".join(
        cut(history, Log(events)).notes
    )
