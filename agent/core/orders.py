"""Work orders. Advice is an opinion that may change each period; an order is a commitment.

An order opens when ordering is worth more than waiting. It keeps its id and its date, can be raised
to heavier work, and ends when work is reported or the evidence has clearly gone. Orders live in
real time: a correction may change what stands now, and never what was ordered when.

People answer orders between decisions (see responses.py). One that they have closed stays in the
book until a decision has drawn the consequences, and meanwhile no other opens.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

from agent.core.work import Work
from plant.formats.times import format_time, parse_time
from plant.model import KEEP, Model
from plant.monitors import Monitor
from policies.rules import CALM_TO_WITHDRAW

Json = dict[str, Any]

OPEN, OVERDUE, DONE, WITHDRAWN = "open", "overdue", "done", "withdrawn"
REJECTED = "rejected"
CALLED_NORMAL = "The crew has called this normal."
DIAGNOSIS = "diagnosis"
"""The key in which a closed order that may stand again keeps the reason that it had."""
CALM_TO_FORGET = 3
"""Work has had its effect once the evidence is clearly better so many times in a row."""
_RECENT, _WORSE = 5, 3
"""Readings are worse than after some work if they pass the last five before it three times in a
row, or once by two levels."""
_CLEARLY = 0.1
"""A value is clearly in a level if it stays there when moved by this share of the narrowest one."""
_TRIP = "/trip"


class Moment(NamedTuple):
    """What a decision tells its machine's orders.

    at       when it was made
    period   the clock time of one of the model's periods
    is_new   it is no correction
    stands   it is the latest, and not an earlier period of a correction
    known    it is a correction, and its work was known before
    planned  a plan gives orders their dates
    """

    body: Mapping[str, Any]
    work: Work
    tripped: bool
    at: int
    period: int
    is_new: bool
    stands: bool
    known: bool = False
    planned: bool = False


@dataclass
class Book:
    """One machine's orders.

    order        the one that stands
    levels       by monitor, how bad its level was when that opened, and `latest` when last heard
    tried        the work that ended the last order, while the readings have not got better since
    ineffective  they have been heard since that work, and were no better
    recent       the sums of the last few levels until that work
    calm, worse  how many times in a row the evidence was clearly better, or worse than those
    rejected     when the work that is `tried` was rejected, if it was never done
    answered     tells the last closing by a person whose consequences have been drawn
    """

    order: Json | None = None
    levels: dict[str, int] = field(default_factory=dict)
    latest: dict[str, int] = field(default_factory=dict)
    tried: str | None = None
    ineffective: bool = False
    recent: list[int] = field(default_factory=list)
    calm: int = 0
    worse: int = 0
    withdrawals: int = 0
    rejected: int = 0
    answered: str = ""

    def state(self) -> Json:
        return {key: value for key, value in vars(self).items() if value}


def as_booked(state: Mapping[str, Any], latest: Json | None) -> Mapping[str, Any]:
    """The book with the machine's `latest` order, which a plan or a person may have changed."""
    if latest is None or latest == state.get("order"):
        return state
    if latest["closed"] and closing_key(latest) in ("", state.get("answered")):
        return state
    return {**state, "order": latest}


def standing_order(state: Mapping[str, Any]) -> Json | None:
    order: Json | None = state.get("order")
    return None if order is None or order["closed"] else order


def diagnosis(order: Json) -> str:
    """A standing order's reason, without what the plan said of its date."""
    reason: str = order["reason"]
    return reason.removesuffix(order.get("booking", {}).get("note", "")).rstrip()


def commitments(state: Mapping[str, Any]) -> Json:
    """What outlives the belief: the order, and what people have said of the last one."""
    keys = ("order", "answered", *(("tried", "rejected") if "rejected" in state else ()))
    return {key: state[key] for key in keys if key in state}


def follow(model: Model, state: Mapping[str, Any], moment: Moment) -> tuple[Json, list[Json]]:
    """The book after a decision, and each order as it was changed by it."""
    if not state and moment.body["action"] == KEEP:
        return {}, []
    book = Book(**state)
    ended, is_done = None, False
    if book.order is not None:
        book.tried, book.ineffective, book.rejected = None, False, 0
        if book.order["state"] == REJECTED:
            _take_rejection(book, book.order)
    if book.order is not None and book.order["closed"]:
        if not (is_done := _take_completion(book, book.order, moment)):
            return book.state(), []
    elif not moment.known:
        ended = _end_by_work(model, book, moment)
    changes = [ended] if ended else []
    if moment.stands:
        levels = _levels(model, moment, 0)
        if moment.is_new and ended is None and not is_done:
            _weigh_evidence(model, book, moment, levels)
        if changed := (
            _reconsider(model, book, moment) if book.order else _open(model, book, moment, levels)
        ):
            changes.append(changed)
    return book.state(), changes


def closing_key(order: Json) -> str:
    """An order that stood again may be closed by a person once more."""
    return f"{order['id']}/{order['closed_by']['time']}" if "closed_by" in order else ""


def _take_rejection(book: Book, order: Json) -> None:
    """Rejected work is held back as work that changed nothing is."""
    book.order, book.answered, book.calm, book.worse = None, closing_key(order), 0, 0
    book.tried, book.rejected = order["action"], parse_time(order["closed"])
    book.levels, book.latest = book.latest, {}


def _take_completion(book: Book, order: Json, moment: Moment) -> bool:
    """False until the period of the work is decided, since the advice is out of date till then."""
    if parse_time(moment.body["period_end"]) <= parse_time(order["closed"]):
        return False
    book.answered = closing_key(order)
    _remember_work(book, moment.work, moment.work.done != KEEP)
    return True


def _remember_work(book: Book, work: Work, mends: bool) -> None:
    book.order, book.calm, book.withdrawals, book.ineffective = None, 0, 0, False
    book.levels, book.latest = book.latest, {}
    kept = any(book.levels.values()) and not work.failed and (mends or work.normal)
    book.tried = (work.done if mends and not work.normal else KEEP) if kept else None
    book.levels, book.recent = (book.levels, book.recent) if kept else ({}, [])


def _end_by_work(model: Model, book: Book, moment: Moment) -> Json | None:
    work, order = moment.work, book.order
    if work.failed:
        book.tried, book.ineffective, book.rejected = None, False, 0
    mends = work.done != KEEP and (
        model.mends(work.done) or (order is not None and work.done == order["action"])
    )
    if not (mends or work.normal):
        return None
    if order is None:
        if book.rejected and (moment.is_new or (work.time or 0) > book.rejected):
            book.rejected, book.latest = 0, book.levels
            _remember_work(book, work, mends)
        elif book.tried is not None and moment.is_new:
            heavier = _ranks(model)[work.done] >= _ranks(model).get(book.tried, 0)
            book.tried = KEEP if work.normal else work.done if heavier else book.tried
            book.ineffective = False
        return None
    opened = parse_time(order["opened"])
    when = parse_time(moment.body["period_start"]) if work.time is None else work.time
    if when < opened and not moment.is_new:
        book.calm = _calm_needed(book)  # had this been known, the order might never have opened
        return None
    _remember_work(book, work, mends)
    closed = {"closed": format_time(max(when, opened)), DIAGNOSIS: diagnosis(order)}
    if not mends:
        return order | closed | {"state": WITHDRAWN, "reason": CALLED_NORMAL}
    how = "taken to be done" if work.assumed else "reported done"
    return order | closed | {"state": DONE, "reason": f"The work, {work.done}, was {how}."}


def _weigh_evidence(model: Model, book: Book, moment: Moment, levels: dict[str, int]) -> None:
    if not levels or (book.order is None and book.tried is None):
        return
    if book.rejected and not book.recent:  # the order had not been weighed when it was rejected
        book.levels = {name: bad for name, bad in levels.items() if name != _TRIP}
        book.recent = [sum(book.levels.values())]
    # A monitor that gave cause must be heard to have got better.
    clearly = _levels(model, moment, _CLEARLY)
    heard = all(name in clearly or name == _TRIP for name, bad in book.levels.items() if bad)
    calm = heard and sum(clearly.values()) < max(sum(book.levels.values()), 1)
    if book.order is not None:
        book.latest = {n: bad for n, bad in book.latest.items() if n != _TRIP} | levels
        book.recent = [*book.recent, sum(levels.values())][-_RECENT:]
        book.calm = book.calm + 1 if calm and moment.body["action"] == KEEP else 0
    elif heard or book.rejected:
        rise = sum(_levels(model, moment, -_CLEARLY).values()) - max(book.recent, default=0)
        sudden = rise > 1 or (moment.tripped and _TRIP not in book.levels)
        book.worse = _WORSE if sudden else min(book.worse + 1, _WORSE) * (rise > 0)
        if book.rejected:  # it holds until there was cause for the order, and that has gone
            calm = calm and any(book.levels.values()) and moment.body["action"] == KEEP
        book.calm = (book.calm + 1) * calm
        book.ineffective = not (calm or book.rejected) and book.tried != KEEP
        if book.calm >= CALM_TO_FORGET:
            book.tried, book.levels, book.recent, book.calm, book.worse = None, {}, [], 0, 0
            book.rejected = 0


def _reconsider(model: Model, book: Book, moment: Moment) -> Json | None:
    order, body, ranks = book.order, moment.body, _ranks(model)
    assert order is not None
    if book.calm >= _calm_needed(book) and body["action"] == KEEP:
        book.order, book.levels, book.latest, book.recent, book.calm = None, {}, {}, [], 0
        book.withdrawals += 1
        reason = f"The evidence has gone. {body['reason']}"
        return order | {"state": WITHDRAWN, "closed": format_time(moment.at), "reason": reason}
    advised, changed = body["action"], dict(order)
    due = None if order["due"] is None else parse_time(order["due"])
    begins = moment.planned and due == moment.at  # its stop has no room for more than was booked
    if _pays(body, advised) and ranks[advised] > ranks.get(order["action"], 0) and not begins:
        changed |= {"action": advised, "reason": f"Raised from {order['action']}. {body['reason']}"}
        changed.pop("booking", None)
        if changed.get("accepted"):  # it was the lighter work that was accepted
            changed["accepted"] = None
        if due is not None and moment.at < due:  # a date that has come does not move
            ready = parse_time(order["opened"]) + _lead(model, advised, moment)
            due = None if moment.planned else max(due, ready)
    if due is None and not moment.planned:
        ready = parse_time(order["opened"]) + _lead(model, changed["action"], moment)
        due = max(ready, moment.at)
    changed["due"] = None if due is None else format_time(due)
    changed["state"] = OVERDUE if due is not None and moment.at > due else order["state"]
    book.order = changed
    return None if changed == order else changed


def new_order(key: str, machine: str, action: str, at: int, due: int | None, reason: str) -> Json:
    """`key` is the id of the decision that it follows from."""
    return {
        "id": hashlib.sha256(f"order/{key}".encode()).hexdigest()[:24],
        "machine": machine,
        "action": action,
        "state": OPEN,
        "opened": format_time(at),
        "due": None if due is None else format_time(due),
        "closed": None,
        "reason": reason,
        "accepted": None,
        "deferred": None,
    }


def _open(model: Model, book: Book, moment: Moment, levels: dict[str, int]) -> Json | None:
    body, action, reason = moment.body, moment.body["action"], moment.body["reason"]
    if not _pays(body, action):
        return None
    if book.tried is not None:
        # Work that changed nothing is not ordered again: only heavier work, or for worse readings.
        ranks, worse = _ranks(model), book.worse >= _WORSE
        tried = ranks.get(book.tried, 0)
        if not worse and (book.tried == KEEP or ranks[action] <= tried):
            return None
        heavier = [name for name in ranks if ranks[name] > tried and _pays(body, name)]
        if ranks[action] <= tried and heavier and not book.rejected:
            action = max(heavier, key=body["values"].__getitem__)
        if book.rejected:
            how = "has got worse" if worse else "has come to need heavier work"
            reason = f"It {how} since the order for {book.tried} was rejected. {reason}"
        elif book.tried != KEEP:
            how = "has got worse" if worse else "is no better"
            reason = f"It {how} since the {book.tried}. {reason}"
    due = None if moment.planned else moment.at + _lead(model, action, moment)
    book.order = new_order(body["id"], body["machine"], action, moment.at, due, reason)
    book.levels = book.latest = levels or book.levels
    book.recent = [sum(book.levels.values())]
    book.tried, book.ineffective, book.calm, book.worse = None, False, 0, 0
    book.rejected = 0
    return book.order


def _pays(body: Mapping[str, Any], action: str) -> bool:
    """A trip forbids keep as advice, but an order must be worth more than waiting."""
    values: Mapping[str, float] = body["values"]
    return action != KEEP and values.get(action) is not None and values[action] >= values[KEEP]


def _calm_needed(book: Book) -> int:
    """Each withdrawal doubles it."""
    return CALM_TO_WITHDRAW << min(book.withdrawals, 10)


def _lead(model: Model, action: str, moment: Moment) -> int:
    return model.lead_on_clock(action, moment.period)


def _ranks(model: Model) -> dict[str, int]:
    return dict(zip(model.action_names, model.thoroughness.tolist(), strict=True))


def _levels(model: Model, moment: Moment, margin: float) -> dict[str, int]:
    """By monitor that gave evidence, its level counted from the best one."""
    readings: Mapping[str, Json] = moment.body["readings"]
    counted = model.reads_during(moment.work.done) and not moment.work.failed
    monitors: Sequence[Monitor] = model.instruments.monitors if counted else ()
    levels = {
        m.name: _badness(m, readings[m.name]["value"], margin)
        for m in monitors
        if m.name in readings
    }
    return levels | {_TRIP: 1} if moment.tripped else levels


def _badness(monitor: Monitor, value: float, margin: float) -> int:
    ends = monitor.thresholds
    narrowest = min((b - a for a, b in pairwise(ends)), default=abs(ends[0]) / 2)
    level = monitor.level(value + monitor.sign * margin * narrowest)
    return level if monitor.sign > 0 else monitor.levels - 1 - level
