"""A log that has gone backwards, as after a backup is restored."""

import hashlib
from contextlib import suppress
from typing import Any

from agent.core.decisions import Decision
from agent.core.orders import new_order
from agent.storage import chain, marks
from agent.storage.archive.files import ArchiveError
from agent.storage.chain import Head, Record
from agent.storage.database import Database
from plant.formats.times import format_time

RESTORED = "restored"
"""The flag of a decision on a period that the lost part of the log may have decided otherwise."""


def notice(database: Database, published: Head, when: int | None, now: int) -> Record | None:
    """Record it if the log does not pass through a head that was `published`, at the time `when`.

    Returns the new record. All that stands is then published again, in place of the lost advice.
    """
    with suppress(ArchiveError):  # the log reaches that far, and no more can be known
        if chain.hash_at(database, published.seq) == published.hash:
            return None
        last = chain.latest(database, chain.ROLLBACK)
        if last is not None and last.parsed()[0]["lost_head"] == str(published):
            return None
        body = {
            "lost_head": str(published),
            "published": None if when is None else format_time(when),
            "found_head": str(chain.head(database)),
        }
        time = max(now, 0 if last is None else last.time)
        database.put("resend", marks.REPLACE_RETAINED)
        seq = chain.append(database, [chain.Entry(chain.ROLLBACK, None, time, body)])
        return chain.record(database, seq)
    return None


def id_suffix(time: int, rollback: Record | None) -> str:
    """What goes into the id of something made for a time that the lost records may have reached."""
    return "" if rollback is None or time > rollback.time else f"/{rollback.seq}/{rollback.time}"


def set_apart(decision: Decision, end: int, rollback: Record | None) -> Decision:
    """A period that had ended by the last rollback gets new ids, for its decision and any order.

    The lost records may have said something else under the usual ones.
    """
    if not (suffix := id_suffix(end, rollback)):
        return decision
    body, inputs = decision
    key = hashlib.sha256(f"{body['id']}{suffix}".encode()).hexdigest()[:24]
    usual, own = (new_order(each, "", "", 0, None, "")["id"] for each in (body["id"], key))

    def renamed(order: dict[str, Any]) -> dict[str, Any]:
        return order | {"id": own} if order["id"] == usual else order

    if "orders" in inputs:
        inputs = inputs | {"orders": [renamed(order) for order in inputs["orders"]]}
        if "order" in (book := inputs["carried"].get("orders", {})):
            book = book | {"order": renamed(book["order"])}
            inputs["carried"] = inputs["carried"] | {"orders": book}
    return Decision(body | {"id": key, "flags": [*body["flags"], RESTORED]}, inputs)
