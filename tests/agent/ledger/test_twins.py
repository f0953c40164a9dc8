"""People answer orders between a mistaken report and its withdrawal. A twin never has the report.

The twin's order, if it has one, gets each answer that the machine's got. Completed work is reported
to the twin in any case, and its order is reopened only if the rejection had reached it.
"""

import random
from typing import NamedTuple

import pytest

from agent.storage import chain
from tests.agent.ledger.test_responses import WEEKLY, at, desk_for, play
from tests.support.agents import verdict

ANSWERS = ["accept", "defer", "reject"] * 2 + ["complete"] + [None] * 4


class Story(NamedTuple):
    """The pump runs at `level` from the day `rough`. `wrong` is reported on the day `made` and
    withdrawn on `noticed`. `answers` are by day, and any answer to a rejected order reopens it."""

    rough: int
    level: float
    wrong: str
    made: int
    noticed: int
    answers: dict
    config: str = ""


def story_of(seed):
    chance = random.Random(seed)
    rough, level = chance.choice([3, 3, 5, 8, 99]), chance.choice([3.6, 4.4, 6])
    wrong = chance.choice(["replace", "overhaul", "normal", "failure", "failure"])
    noticed = (made := chance.randrange(5, 14)) + chance.randrange(8)
    answers = {n: chance.choice(ANSWERS) for n in range(noticed + 1)}
    return Story(rough, level, wrong, made, noticed, answers, chance.choice(["", "", WEEKLY]))


def latest(desk):
    return chain.latest_order(desk.books.database, "m")


def standing(desk):
    order = latest(desk)
    return order if order and not order["closed"] else {}


def pick(order, *keys):
    return [order.get(key) for key in keys]


def tell(folder, story):
    """The two standing orders after the withdrawal and on the next four days, and whether every
    answer found the two with the same order."""
    pairs, is_alike, is_rejected = [], True, False
    with (
        desk_for(folder / "db", story.config) as desk,
        desk_for(folder / "t", story.config) as twin,
    ):
        for n in range(story.noticed + 4):
            if n == story.made:
                desk.report(n + 0.1, story.wrong, id="W")
            verb, order, other = story.answers.get(n), latest(desk), latest(twin)
            if verb and order:
                verb = "reopen" if order["state"] == "rejected" else verb
                more = {"defer": {"until": at(n + 25)}, "complete": {"action": order["action"]}}
                more = more.get(verb, {})
                if desk.respond(n + 0.2, **{verb: order["id"]}, **more) == "stored":
                    keys = ("id", "action", "closed")
                    is_alike &= pick(order, *keys) == pick(other or {}, *keys)
                    is_rejected = bool(standing(twin)) if verb == "reject" else is_rejected
                    if is_rejected if verb == "reopen" else standing(twin):
                        twin.respond(n + 0.2, **{verb: other["id"]}, **more)
                    elif verb == "complete":
                        twin.report(n + 0.2, order["action"])
            if n == story.noticed:
                assert desk.respond(n + 0.3, withdraw="W") in ("stored", "corrected")
                if story.made < n:  # else the period has yet to be decided
                    pairs.append((standing(desk), standing(twin)))
            for each in desk, twin:
                play(each, n, n + 1, story.level, rough_from=story.rough)
            if n >= story.noticed:
                pairs.append((standing(desk), standing(twin)))
    assert verdict(folder / "db").problem is None
    return pairs, is_alike


@pytest.mark.parametrize("seed", range(16))
def test_the_work_ordered_is_the_twins_and_so_are_answers_that_both_orders_got(tmp_path, seed):
    pairs, is_alike = tell(tmp_path, story_of(seed))
    for order, twins in pairs:
        assert order.get("action") == twins.get("action")
        if is_alike:
            assert pick(order, "accepted", "deferred") == pick(twins, "accepted", "deferred")
            assert order.get("id") != twins.get("id") or order.get("due") == twins.get("due")
        if order.get("deferred") and order["due"]:
            assert order["due"] >= order["deferred"]["until"]


def test_reopening_an_order_keeps_none_of_the_heavier_work_that_the_mistake_gave_it(tmp_path):
    story = Story(5, 3.6, "failure", 13, 16, {15: "reject", 16: "reopen"})
    order, twins = tell(tmp_path, story)[0][0]
    assert pick(order, "id", "action", "due") == pick(twins, "id", "action", "due")
    assert order["action"] == "overhaul"


def test_reopening_the_mistakes_own_order_lifts_no_earlier_rejection(tmp_path):
    story = Story(3, 6, "failure", 10, 13, {8: "reject", 9: "reject", 12: "reject", 13: "reopen"})
    assert tell(tmp_path, story)[0] == [({}, {})] * 5


def test_work_done_on_the_mistakes_own_order_counts_as_the_twins_report_does(tmp_path):
    story = Story(3, 6, "failure", 10, 12, {9: "reject", 12: "complete"})
    assert tell(tmp_path, story)[0] == [({}, {})] * 5


def test_a_deferral_stays_on_an_order_that_is_needed_anyway(tmp_path):
    order, twins = tell(tmp_path, Story(5, 3.6, "failure", 8, 14, {9: "defer"}))[0][0]
    assert (order["action"], order["due"]) == (twins["action"], at(34))
    assert (twins["action"], twins["deferred"]) == ("overhaul", None)
