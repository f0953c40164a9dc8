"""Which job goes into which stop."""

from itertools import product

import numpy as np
import pytest

import cbsm
from plant.formats.times import DAY
from plant.modelfile import parse_model
from policies.planning.assignment import Option, assign
from policies.planning.planner import Cohort, Job, make_plan
from policies.planning.stops import Stop
from tests.support.agents import from_datasheet


def weekly(slots, weeks=60, first=10):
    return [Stop((first + 7 * week) * DAY, slots) for week in range(weeks)]


def order(stage, action="overhaul", due=None):
    """For a pump whose defect is in that stage of eight."""
    policy = from_datasheet()
    belief, index = np.eye(11)[1 + stage], policy.model.action_index(action)
    return Job(Cohort(policy, 0, DAY), belief, 0, index, due and due * DAY)


def days(jobs, stops, **sizes):
    return [b and b.due and b.due // DAY for b in make_plan(jobs, stops, sizes).bookings]


@pytest.mark.parametrize("seed", range(25))
def test_the_assignment_is_the_best_of_all_that_fit(seed):
    random = np.random.default_rng(seed)
    slots, sizes = random.integers(1, 4, 3).tolist(), random.integers(1, 3, 5).tolist()
    jobs = [
        [
            *(Option(random.uniform(0, 100), {k: size}, True) for k in range(3)),
            Option(-50, {}, True),
        ]
        for size in sizes
    ]

    def worth(options):
        fits = all(sum(o.load.get(k, 0) for o in options) <= slots[k] for k in range(3))
        return sum(option.worth for option in options) if fits else -np.inf

    chosen = [job[n] for job, n in zip(jobs, assign(jobs, slots).chosen, strict=True)]
    assert worth(chosen) == pytest.approx(max(map(worth, product(*jobs))), rel=1e-3)


@pytest.mark.parametrize("count", [12, 90])
def test_a_large_assignment_fits_and_is_close_to_what_can_be_proved(count):
    random, slots = np.random.default_rng(count), [count // 3 | 1] * 4
    jobs = [
        [Option(-loss * k, {k: size} if k < 4 else {}, True) for k in range(5)]
        for loss, size in zip(
            random.uniform(1, 9, count), random.integers(1, 3, count), strict=True
        )
    ]
    outcome = assign(jobs, slots)
    chosen = [job[n] for job, n in zip(jobs, outcome.chosen, strict=True)]
    assert all(sum(option.load.get(k, 0) for option in chosen) <= slots[k] for k in range(4))
    assert outcome.loss == pytest.approx(-sum(option.worth for option in chosen))
    assert outcome.least_loss <= outcome.loss <= 1.15 * outcome.least_loss


def test_the_job_that_loses_most_by_waiting_goes_first_and_none_before_its_lead_time():
    assert days([order(1), order(5), order(3)], weekly(1, first=3)) == [24, 10, 17]


def test_a_job_takes_all_its_slots_in_one_stop():
    jobs = [order(5, "replace"), order(4, "replace"), order(1)]
    assert days(jobs, weekly(3), replace=2) == [10, 17, 10]


def test_a_booked_date_moves_only_for_a_clear_gain():
    alike = order(3)._replace(belief=0.98 * order(3).belief + 0.02 * order(4).belief)
    assert days([order(3), alike], weekly(1)) == [17, 10]
    assert days([order(3, due=10), alike], weekly(1)) == [10, 17]
    assert days([order(1, due=10), order(5)], weekly(1)) == [17, 10]
    assert days([order(1, due=10)._replace(firm=True), order(5)], weekly(1)) == [10, 17]


def test_a_long_backlog_gets_dates_and_keeps_them():
    first = days([order(2)] * 40, weekly(1))
    assert sorted(first) == [10 + 7 * week for week in range(40)]
    assert days([order(2, due=due) for due in first], weekly(1)) == first
    assert days([order(2)] * 3, weekly(1, weeks=2)).count(None) == 1


def test_the_risk_and_the_worth_of_an_earlier_date_are_those_of_the_model():
    model = from_datasheet().model
    keep, job = model.actions[model.keep].transition, order(4, "replace")
    _, second = make_plan([order(5, "replace"), job], weekly(1, first=12), {}).bookings

    def failed(day):
        return (job.belief @ np.linalg.matrix_power(keep, day))[-1]

    assert (second.due, second.risk) == (19 * DAY, pytest.approx(failed(19)))
    assert second.extra_slot_worth == pytest.approx(51_000 * (failed(19) - failed(12)), rel=0.02)
    assert second.unplanned_stop_worth == pytest.approx(
        51_000 * (failed(19) - failed(10)), rel=0.02
    )


def test_work_is_pulled_forward_only_if_a_later_stop_will_be_full():
    """A part wears out in just 30 days, and these are 19 days old. Stops are today and weekly."""
    keep = np.eye(31, k=1)
    keep[-1, -1] = 1
    actions = {"keep": {"transition": keep.tolist()}, "replace": {"cost": 1000}}
    keys = {"period": "1d", "discount": 0.999, "failure": {"cost": 20_000}, "actions": actions}
    policy = cbsm.solve(parse_model(keys | {"states": [f"day_{n}" for n in range(31)]}))
    part = Job(Cohort(policy, 0, DAY), np.eye(31)[19], 0)

    def ordered_now(count):
        return sum(
            b is not None for b in make_plan([part] * count, weekly(2, first=0), {}).bookings
        )

    assert [ordered_now(count) for count in (1, 2, 3, 4)] == [0, 0, 1, 2]
