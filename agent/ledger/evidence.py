"""From a period's stored readings to its evidence, and thinning them once they have counted."""

from collections.abc import Mapping

from agent.core.aggregates import Span
from agent.core.cases import Standing
from agent.core.evidence import Evidence, summarise
from agent.core.raw import Raw, fingerprint
from agent.core.stops import stops_of
from agent.events import RUNNING
from agent.ledger.books import Books
from agent.storage import blocks
from plant.model import Model


def evidence_of(
    model: Model, raw: Mapping[str, Raw], span: Span, before: Standing, holds: Mapping[str, int]
) -> Evidence:
    return summarise(model, raw, span, before.signal, before.tails, holds, fingerprint(raw))


def thin(
    books: Books,
    model: Model,
    place: tuple[int, int],
    raw: Mapping[str, Raw],
    before: Standing,
    counted_to: int | None = None,
) -> None:
    """Let the values of blocks go until a machine's period is within `readings_per_period`.

    Values stay where a decision needs more than their sums: for a median, near a limit, around a
    stop, and where a decision up to the record `counted_to` has counted them already.
    """
    excess = sum(each.size for each in raw.values()) - books.limits.readings_per_period
    if excess <= 0:
        return
    stops = stops_of(raw.get(RUNNING), before.signal)
    new = "late = 0" if counted_to is None else f"late > {counted_to:d}"
    sensors = {s.name: s for s in model.instruments.sensors if s.aggregate != "median"}
    digests = []
    for name, (tally, digest, _) in blocks.of_period(books.database, *place, new):
        is_cut = stops is not None and len(stops.between(tally.first, tally.last)) > 1
        if excess > 0 and name in sensors and not is_cut:
            limits = sensors[name].limits
            if all(k.well_inside(tally.low) and k.well_inside(tally.high) for k in limits):
                digests.append((name, digest))
                excess -= tally.size
    blocks.thin(books.database, *place, digests)
