"""The order that would stand had a report never come, and changing the real one to match it.

The machine's twin begins with an order book from before the report. It goes through the corrected
periods as if each had been decided on time, and is given the same answers by people and the same
dates by the plan. The real order then follows the twin's, from now on: nothing is backdated.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from agent.core import orders
from agent.core.orders import OPEN, OVERDUE, REJECTED, WITHDRAWN, Moment, standing_order
from agent.core.responses import answer_order, standing_again, unbooked
from agent.core.work import Work
from agent.events import ACCEPT, DEFER, REOPEN
from plant.formats.times import format_time, parse_time
from plant.model import KEEP, Model

Json = dict[str, Any]

_MUCH_LESS = 0.1
"""An order that the plan opened rested on the report if, without that, ordering falls further
behind waiting by more than this share."""


class Answer(NamedTuple):
    """A person's `response`, and the real `order` as that left it."""

    response: Json
    order: Json


class Booked(NamedTuple):
    """A real order with its date in the plan. If the plan opened it, then on these `values`."""

    order: Json
    values: Mapping[str, float | None] | None


class Past(NamedTuple):
    """What befell the twin since it had this `book`, `before` and `after` the latest period was
    first decided. `real` has the ids of the orders that the machine really had."""

    book: Mapping[str, Any]
    before: Sequence[Moment | Answer | Booked]
    after: Sequence[Answer | Booked]
    real: frozenset[str]


def follow(
    model: Model, state: Mapping[str, Any], moment: Moment, past: Past | None
) -> tuple[Json, list[Json]]:
    """As `orders.follow`. With a `past`, this is the last period that a withdrawal corrects."""
    if past is None:
        return orders.follow(model, state, moment)
    real, changes = orders.follow(model, state, moment._replace(stands=False))
    twin = _twin(model, past, moment)
    order, wanted = real.get("order"), standing_order(twin)
    book = {key: value for key, value in twin.items() if key not in ("order", "answered")}
    book |= {"answered": real["answered"]} if "answered" in real else {}
    if order is not None and order["closed"]:  # completed, in a period that is yet to be decided
        # For a twin without an order, that work is a report like any other.
        taken = {"order": order} if "order" in twin else {"answered": orders.closing_key(order)}
        return book | taken, changes
    is_real = wanted is not None and wanted["id"] in past.real
    if order is not None and (reason := _why_it_goes(order, wanted, is_real)):
        closed = {"state": WITHDRAWN, "closed": format_time(moment.at), "reason": reason}
        changes.append(order | closed)
        order = None
    if wanted is not None:
        book["order"] = _like(model, order, wanted, moment, is_real)
        changes += [book["order"]] * (book["order"] != order)
    return book, changes


def on_time(moment: Moment, at: int) -> Moment:
    """A period's decision, as if it had been the first on that period, and made then."""
    return moment._replace(at=at, is_new=True, stands=True, known=False)


def _twin(model: Model, past: Past, latest: Moment) -> Json:
    book, values = dict(past.book), None
    rejected: dict[str, Json | None] = {}
    latest = on_time(latest, parse_time(latest.body["period_end"]))
    for step in (*past.before, latest, *past.after):
        if isinstance(step, Moment):
            book, values = orders.follow(model, book, step)[0], step.body["values"]
            if standing_order(book) or _has_worked(model, step.work):
                rejected = dict.fromkeys(rejected)
        elif isinstance(step, Answer) and step.response["response"] == REOPEN:
            book = _reopened(book, step.order, rejected)
        elif isinstance(step, Answer):
            had, book = standing_order(book), _answered(book, step)
            if step.order["state"] == REJECTED:
                rejected[step.order["id"]] = had
        else:
            book = _booked(book, step, values)
    if book.get("order", {}).get("state") == REJECTED:
        return orders.follow(model, book, latest._replace(stands=False, known=True))[0]
    return book


def _answered(book: Json, answer: Answer) -> Json:
    """What people said of an order that the twin did not have is forgotten."""
    (response, real), order = answer, standing_order(book)
    if order is None:
        return book
    if response["response"] == ACCEPT:
        order = order | {"accepted": order.get("accepted") or real["accepted"]}
    elif response["response"] == DEFER:
        order = answer_order(order, response, parse_time(real["due"]), None)
    else:
        order = order | {key: real[key] for key in ("state", "closed", "closed_by")}
    return book | {"order": order}


def _reopened(book: Json, real: Json, rejected: Mapping[str, Json | None]) -> Json:
    """It undoes what the rejection did to the twin, whose order may have been another, or none.

    By a real order's id, `rejected` has the twin's order that fell with it and can still return.
    An order that it does not list was rejected while the two were alike.
    """
    order = rejected.get(real["id"], real)
    if order is None or standing_order(book):
        return book
    is_same = (order["id"], order["action"]) == (real["id"], real["action"])
    return book | {"order": real if is_same else order}


def _has_worked(model: Model, work: Work) -> bool:
    return work.normal or (work.done != KEEP and model.mends(work.done))


def _booked(book: Json, booked: Booked, values: Mapping[str, float | None] | None) -> Json:
    (real, then), order = booked, standing_order(book)
    if order is not None and order["action"] == real["action"]:
        return book | {"order": order | {"due": real["due"]}}
    if then is None or "order" in book or "tried" in book:
        return book
    was, now = (_gain(each, real["action"]) for each in (then, values or then))
    is_warranted = was is None or (now is not None and now >= was - _MUCH_LESS * abs(was))
    return book | {"order": real} if is_warranted else book


def _gain(values: Mapping[str, float | None], action: str) -> float | None:
    value = values.get(action)
    return None if value is None else value - (values[KEEP] or 0.0)


def _why_it_goes(order: Json, wanted: Json | None, is_real: bool) -> str | None:
    """It gives way to an earlier order that the twin still has, unless a person has answered it."""
    if wanted is None:
        return "The report that it rested on was withdrawn."
    is_answered = order.get("accepted") or order.get("deferred")
    if is_real and wanted["id"] != order["id"] and not is_answered:
        return f"Order {wanted['id']} stands again in its place."
    return None


def _like(model: Model, order: Json | None, wanted: Json, moment: Moment, is_real: bool) -> Json:
    """The order that stands, or a new one, made as nearly the twin's as it can be."""
    action, body = wanted["action"], moment.body
    lead = model.lead_on_clock(action, moment.period) if action in model.action_names else 0
    if order is None and not is_real:
        due = None if moment.planned else moment.at + lead
        reason = f"Without the withdrawn report it would have been ordered. {body['reason']}"
        return orders.new_order(body["id"], body["machine"], action, moment.at, due, reason)
    if order is not None and order["action"] == action:
        return order
    if order is None:
        order = standing_again(wanted, "a report was withdrawn", moment.at)
    else:
        how = f"Changed from {order['action']}, because a report was withdrawn."
        order = unbooked(order) | {"action": action, "reason": f"{how} {body['reason']}"}
        order["accepted"] = wanted.get("accepted")
        if order["id"] == wanted["id"]:
            order["due"] = wanted["due"]
        elif moment.planned:
            order["due"] = None
        else:
            ready = format_time(parse_time(order["opened"]) + lead)
            dates = (wanted["due"], ready, (order.get("deferred") or {}).get("until"))
            order["due"] = max(filter(None, dates), key=parse_time)
    is_overdue = order["due"] is not None and parse_time(order["due"]) < moment.at
    return order | {"state": OVERDUE if is_overdue else OPEN}
