"""Each machine against itself, at its load."""

import numpy as np
import pytest

import cbsm
from plant import windows
from plant.belief import Period, advance
from plant.modelfile import parse_model
from plant.monitors import abnormal_sensors, own_note
from tests.support.agents import pump, sheet, with_monitors

MODEL = parse_model(sheet())
FLEET = MODEL.instruments.healthy["vibration"]


def follow(days, model=MODEL, monitor="wear_index"):
    """A day is a vibration, or a Period. Returns each day's level, and the last memory."""
    belief, memory, levels = model.initial_belief[None], {}, []
    for day in days:
        period = day if isinstance(day, Period) else at(day)
        outcome = advance(model, belief, [memory], [period])
        belief, memory, measured = outcome.belief, outcome.memory[0], outcome.measured[0]
        levels.append(measured[monitor].level if monitor in measured else None)
    return levels, memory


def at(vibration, speed=3000, **more):
    readings = {"vibration": [vibration]} | ({} if speed is None else {"speed": [speed]})
    return Period(readings, **more)


def expected(memory):
    return own_note(memory)["expected"]["vibration"]


def test_the_level_and_the_effect_of_load_are_those_of_a_bayesian_regression():
    speeds = np.array([3000, 2000, 2600, 1900, 2900])
    readings = 3 * (speeds / 3000) ** 1.5 * np.exp([0.02, -0.03, 0.01, 0.02, -0.01])
    known = windows.level_of(own_note(follow(map(at, readings, speeds))[1]), "vibration", FLEET)
    design, prior = (
        np.column_stack([np.ones(5), np.log(speeds / 3000)]),
        np.diag([0.45**-2, 0.5**-2]),
    )
    precision = prior + design.T @ design / 0.06**2
    pull = prior @ [np.log(4.5 / 2.2), 1.2] + design.T @ np.log(readings) / 0.06**2
    assert [known.level, known.effect] == pytest.approx(np.linalg.solve(precision, pull), rel=0.01)


@pytest.mark.parametrize("level", [0.8, 1.9, 3.2, 4.3])
def test_a_steady_machine_is_sound_at_its_own_level_and_half_as_much_again_is_not(level):
    levels, memory = follow([level] * 30 + [1.5 * level])
    assert (set(levels[:-1]), levels[-1] >= 2) == ({0}, True)
    assert expected(memory) == pytest.approx(level, rel=0.01)


def test_a_speed_that_was_never_seen_is_no_defect():
    slow, fast = at(3.5 * 0.6**1.6, 1800), at(3.5, 3000)
    levels, _ = follow([slow] * 40 + [fast] * 20 + [slow] * 5 + [at(3.5 * 0.6**1.6 * 1.5, 1800)])
    assert (set(levels[:-1]), levels[-1] >= 2) == ({0}, True)


@pytest.mark.parametrize("growth", [0.001, 0.005, 0.04])
@pytest.mark.parametrize("greased", [False, True])
def test_a_growing_fault_is_never_learnt_however_slow_and_however_often_greased(growth, greased):
    readings = [1.5] * 20 + list(1.5 * np.exp(np.arange(0, 0.7, growth)))
    days = [
        at(x, done="regular" if greased and n % 7 == 3 else "keep") for n, x in enumerate(readings)
    ]
    levels, memory = follow([*days, readings[-1]])
    assert (expected(memory), levels[-1] >= 4) == (pytest.approx(1.5, rel=0.02), True)


def test_a_fault_that_grows_from_first_contact_is_found():
    levels, _ = follow(2 * np.exp(0.04 * np.arange(18)))
    assert levels[-1] >= 3


@pytest.mark.parametrize("first", [[1.0], [4.0], [0.5], [0.3, 0.6], [2.0, 0.4]])
def test_odd_first_days_do_not_spoil_the_level(first):
    levels, memory = follow(first + [2.0] * 60)
    assert (set(levels), expected(memory)) == ({0}, pytest.approx(2, rel=0.03))


def test_one_dip_below_the_alarm_does_not_make_a_machine_above_it_normal():
    assert abnormal_sensors(follow([5.2] * 10 + [4.4] + [5.2] * 10)[1]) == ["vibration"]


@pytest.mark.parametrize(
    ("before", "work", "after"),
    [
        (1.9, "regular", [3.9] * 30),  # greased because it had begun to be noisy
        (4.0, "overhaul", [4.0] * 20 + [3.0] + [4.0] * 9),  # one low day, long after
        (4.0, "overhaul", [3.2] * 30),  # only partly mended
        (4.0, "overhaul", [1.9, 3.5] + [4.2] * 28),  # back at once
    ],
)
def test_a_fault_that_outlasts_work_or_comes_with_light_work_is_not_learnt(before, work, after):
    levels, memory = follow([1.9] * 20 + [before] * 5 + [at(before, done=work), *after])
    assert (levels[-1] >= 3, expected(memory)) == (True, pytest.approx(1.9, rel=0.01))


def test_a_level_that_was_learnt_in_logarithms_is_not_read_as_a_plain_one():
    document = sheet()
    document["monitors"]["vibration"]["proportional"] = False
    memory = follow([1.9] * 20)[1]
    outcome = advance(parse_model(document), MODEL.initial_belief[None], [memory], [at(1.9)])
    assert outcome.measured[0]["wear_index"].level == 0


def test_a_machine_past_its_alarm_from_first_contact_is_not_its_own_measure():
    levels, memory = follow([6.9] * 30)
    assert (min(levels) >= 2, abnormal_sensors(memory)) == (True, ["vibration"])
    levels, memory = follow([6.9] * 5 + [at(6.9, normal=True)] + [6.9] * 20)
    assert (set(levels[6:]), abnormal_sensors(memory)) == ({0}, [])


@pytest.mark.parametrize("work", ["overhaul", "replace"])
@pytest.mark.parametrize(("before", "after"), [(5, 2.6), (5, 1.0), (1.6, 2.9)])
def test_the_level_is_learnt_again_after_work_that_changed_it(work, before, after):
    levels, memory = follow([1.6] * 20 + [before] * 5 + [at(before, done=work)] + [after] * 20)
    assert (levels[25], set(levels[26:])) == (None, {0})
    assert expected(memory) == pytest.approx(after, rel=0.02)


def test_work_that_changed_nothing_teaches_nothing():
    levels, memory = follow([1.6] * 20 + [3.2] * 5 + [at(3.2, done="overhaul")] + [3.2] * 30)
    assert (min(levels[26:]) >= 4, expected(memory)) == (True, pytest.approx(1.6, rel=0.01))


def test_a_missing_load_widens_the_doubt_and_is_noted():
    levels, memory = follow([at(2)] * 20 + [at(2.8), at(2.8, None), at(5.5, None)])
    assert (levels[-3] > 0, levels[-2], levels[-1] > 0) == (True, 0, True)
    assert own_note(memory)["no_load"] == ["vibration"]


def test_a_machine_without_speed_is_standing_and_says_nothing():
    assert follow([2] * 20 + [at(0.05, 0), 2])[0][-2:] == [None, 0]


def test_the_hours_of_a_window_give_the_evidence_of_their_day():
    hours = (
        np.random.default_rng(3).lognormal(0.6, 0.1, (30, 24)) * np.linspace(1, 2, 30)[:, None] ** 2
    )
    daily, hourly = (
        follow(hours.mean(axis=1))[0],
        follow(hours.ravel(), parse_model(sheet(period="1h")))[0],
    )
    assert (hourly[23::24], set(hourly) - {*daily}) == (daily, {None})
    assert max(daily) > 3


def test_a_matrix_models_monitor_can_be_corrected_for_load():
    model = with_monitors(pump(), vibration={"load": "speed"}).model
    days = [at(3.2 * (speed / 3000) ** 1.3, speed) for speed in [3000, 2000, 3600] * 8]
    assert set(follow(days, pump().model, "vibration")[0]) == {0, 1}
    assert follow([*days, at(7)], model, "vibration")[0] == [0] * 24 + [1]


def test_a_program_can_call_a_machine_normal():
    belief = None
    for day in range(30):
        done = "normal" if day == 15 else "keep"
        readings = {"vibration": 2 if day < 10 else 4, "speed": 3000}
        belief = cbsm.update_belief(MODEL, belief, readings, done=done)
        assert (belief["healthy"] > 0.9) == (not 10 <= day < 15)
