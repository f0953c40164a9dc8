"""A fleet whose work waits for lead times, stops and a shared crew.

Advice opens an order, and heavier advice raises it. It is done in the period of the stop that it is
booked into, unless the advice has been to keep running for so long that it is withdrawn.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from plant.arrays import Floats, Ints
from plant.model import Model
from policies.alpha import Policy
from policies.planning.planner import Cohort, Diary, Job, make_plan
from policies.planning.stops import Crew, Stop
from policies.planning.worth import worth_of
from policies.rules import CALM_TO_WITHDRAW, Rule
from simulators.draws import Draws
from simulators.machines import Machines
from simulators.offline import Trial

_NO_DATE = 1 << 62


@dataclass(frozen=True)
class Site:
    """The first period begins at `start`."""

    model: Model
    crew: Crew
    start: int

    def slots(self, periods: int) -> Floats:
        """(periods,) the slots of the stops in each."""
        room, period = np.zeros(periods), self.model.period
        for stop in takewhile(lambda s: s.time < self.start + periods * period, self.stops(0)):
            room[(stop.time - self.start) // period] += stop.slots
        return room

    def stops(self, period: int) -> Iterator[Stop]:
        return self.crew.timetable.since(self.start + period * self.model.period)

    @property
    def sizes(self) -> Ints:
        """(A,) the slots that each action takes."""
        sizes = np.array([self.crew.sizes.get(name, 1) for name in self.model.action_names])
        sizes[self.model.keep] = 0
        return sizes


class Orders:
    """One fleet's, as views of (N,) arrays: the `action` or keep, when `opened`, and when `due`."""

    def __init__(self, site: Site, action: Ints, opened: Ints, due: Ints) -> None:
        self.site, self.action, self.opened, self.due = site, action, opened, due

    def waiting(self, now: int) -> list[int]:
        """Those whose date has not come, the oldest first."""
        some = np.flatnonzero((self.action != self.site.model.keep) & (self.due > now))
        return some[np.argsort(self.opened[some], kind="stable")].tolist()  # type: ignore[no-any-return]

    def free_stops(self, period: int, now: int) -> Iterator[Stop]:
        begun = int(self.site.sizes[self.action[self.due == now]].sum())
        return (Stop(t, slots - begun * (t == now)) for t, slots in self.site.stops(period))


Booker = Callable[[Orders, int, Any], None]
"""Gives one fleet's orders their dates in a period. It may look at the rule's memory of them."""


def first_come(orders: Orders, period: int, _: Any) -> None:
    """Each order in its turn takes the first stop with room, and moves up when it can."""
    model, sizes = orders.site.model, orders.site.sizes.tolist()
    now = orders.site.start + period * model.period
    if not (waiting := orders.waiting(now)):
        return
    diary, used = Diary(orders.free_stops(period, now)), dict[int, int]()
    leads, full_until = [action.lead_time for action in model.actions], now
    columns = (column[waiting].tolist() for column in (orders.action, orders.opened))
    for n, action, opened in zip(waiting, *columns, strict=True):
        ready, size = opened + leads[action], sizes[action]
        behind = ready <= full_until  # a backlog is passed over at once
        orders.due[n] = _NO_DATE
        for stop in diary.fitting(max(ready, full_until), 1):
            time, slots = diary.stops[stop]
            if used.get(stop, 0) + size <= slots:
                orders.due[n], used[stop] = time, used.get(stop, 0) + size
                break
            if behind := behind and used.get(stop, 0) == slots:
                full_until = time + 1


def by_plan(policy: Policy) -> Booker:
    """As the agent does it."""
    model, worth = policy.model, worth_of(policy)

    def book(orders: Orders, period: int, beliefs: Floats) -> None:
        now = orders.site.start + period * model.period
        cohort, waiting = Cohort(policy, now, model.period), orders.waiting(now)
        jobs = [
            Job(cohort, beliefs[n], int(orders.opened[n]), int(orders.action[n]), due, firm)
            for n in waiting
            for due in [None if orders.due[n] == _NO_DATE else int(orders.due[n])]
            for firm in [orders.due[n] < now + orders.site.crew.firm]
        ]
        others = np.flatnonzero(orders.action == model.keep)
        likely = others[worth.shortlist(beliefs[others])].tolist()
        if not (jobs := jobs + [Job(cohort, beliefs[n], now) for n in likely]):
            return
        stops, sizes = orders.free_stops(period, now), orders.site.crew.sizes
        plan = make_plan(jobs, stops, sizes, appraise=False)
        for n, job, booking in zip(waiting + likely, jobs, plan.bookings, strict=True):
            if booking is not None:
                orders.action[n], orders.opened[n] = booking.action, job.opened
                orders.due[n] = _NO_DATE if booking.due is None else booking.due

    return book


class Way(NamedTuple):
    """A way of running the fleet: what orders work, what books it, and whether orders may lapse."""

    rule: Rule[Any]
    book: Booker
    withdraws: bool = True


class Outcome(NamedTuple):
    """Means over each fleet's machines: (F, A * S) periods by action and state, the same
    discounted, and the (F, S) shares of the states in which the run ends."""

    visits: Floats
    discounted: Floats
    left: Floats


def run_fleets(
    site: Site, trial: Trial, fleets: int, way: Way, advance: Callable[[], None] = lambda: None
) -> Outcome:
    """Independent fleets of `trial.machines` each, side by side."""
    model, truth, count = site.model, trial.truth, fleets * trial.machines
    assert isinstance(truth, Model)
    machines = Machines(truth, trial.scenario, Draws(trial.seed, 0, count), at_once=True)
    action, opened, due, calm = (np.full(count, n) for n in (model.keep, 0, _NO_DATE, 0))
    parts = [slice(n, n + trial.machines) for n in range(0, count, trial.machines)]
    books = [Orders(site, action[part], opened[part], due[part]) for part in parts]
    memory, ranks, size = way.rule.begin(machines.states), model.thoroughness, len(model.states)
    fleet, cells = np.arange(count) // trial.machines, len(model.actions) * size
    visits, discounted = np.zeros((2, fleets * cells))
    patience = CALM_TO_WITHDRAW * model.instruments.window if way.withdraws else _NO_DATE
    for period in range(trial.periods):
        now, advice = site.start + period * model.period, way.rule.advise(memory, None)
        opened[action == model.keep] = now
        heavier = (ranks[advice] > ranks[action]) & (due > now)
        action[heavier] = advice[heavier]
        calm[:] = np.where((advice == model.keep) & (action != model.keep), calm + 1, 0)
        action[calm >= patience], due[calm >= patience] = model.keep, _NO_DATE
        for orders, part in zip(books, parts, strict=True):
            way.book(orders, period, memory[part])
        done = np.where(come := due < now + model.period, action, model.keep)
        action[come], due[come] = model.keep, _NO_DATE
        seen = np.bincount(fleet * cells + done * size + machines.states, minlength=len(visits))
        visits += seen
        discounted += model.discount**period * seen
        memory = way.rule.learn(memory, machines.step(done))
        advance()
    left = np.bincount(fleet * size + machines.states, minlength=fleets * size)
    return Outcome(
        *(each.reshape(fleets, -1) / trial.machines for each in (visits, discounted, left))
    )
