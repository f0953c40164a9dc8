"""A year of ten pumps: the size of the live database, and of a decision once it is sealed.

python -m benchmarks.archive [matrix] [datasheet] [daily]
"""

import json
import sys
import tempfile
import time
from pathlib import Path

from agent.audit import queries
from agent.audit.verify import parse_head, verify
from agent.events import Message
from agent.ledger.intake import Parcel
from agent.storage import chain, marks
from agent.storage.archive import files
from agent.storage.database import reading
from agent.storage.sealing import seal_old
from plant.formats.times import DAY, HOUR, format_time, parse_time
from simulators import pumps
from simulators.messages import Reading
from tests.support.agents import Desk, day, from_datasheet, pump

MACHINES, DAYS = 10, 365
CASES = {
    "matrix": (pump, "1h", HOUR),
    "datasheet": (lambda: from_datasheet("1h"), "1h", HOUR),
    "daily": (from_datasheet, "1d", DAY),
}


def messages(fleet, number, desk):
    """A day's messages. The crew does each order when it is due."""
    orders = (
        json.loads(body) for (body,) in desk.books.database.execute("SELECT body FROM orders")
    )
    due = (o for o in orders if not o["closed"] and parse_time(o["due"]) <= day(number))
    work = {order["machine"]: order["action"] for order in due}
    for said in fleet.run_day(number, day(number), day(number + 1), work):
        if isinstance(said, Reading):
            topic, payload = f"readings/{said.sensor}", {"value": said.value}
            if not desk.books.fleet.groups[0].vocabulary.knows(said.sensor):
                continue
        else:
            topic, payload = "maintenance", {"action": said.action}
        text = json.dumps(payload | {"time": format_time(said.time)})
        yield Message(f"cbsm/{said.machine}/{topic}", text.encode(), said.time, False)


def year(path, policy, period, length):
    """Returns the database's size after each day, and the seconds of each step of sealing."""
    fleet, sizes, steps = pumps.Pumps([f"pump-{n}" for n in range(MACHINES)], 1), [], []
    with Desk(path, f"agent.period = '{period}'", {None: policy}) as desk:
        database, age = desk.books.database, desk.books.fleet.config.audit.seal_after
        database.execute("PRAGMA synchronous = OFF")
        for number in range(DAYS):
            heard = list(messages(fleet, number, desk))
            for start in range(day(number), day(number + 1), length):
                some = (each for each in heard if start <= each.received < start + length)
                desk.intake.take([Parcel(each, desk.decoder.decode(each)) for each in some])
                desk.close((start + length - day(0)) / DAY)
            for key in marks.LANES:  # as the broker would have confirmed
                database.put(key, chain.head(database).seq)
            began = time.process_time()
            for _ in seal_old(database, desk.now - age, age):
                steps.append(time.process_time() - began)
                began = time.process_time()
            sizes.append(database.value("PRAGMA page_count") * database.value("PRAGMA page_size"))
    return sizes, steps


def measure(name):
    solved, period, length = CASES[name]
    pumps.READINGS_A_DAY = 72  # so that every decision is on means, which have all their digits
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "audit.db"
        sizes, steps = year(path, solved(), period, length)
        with reading(path, at_length=True) as database:
            seals, began = files.seals(database), time.process_time()
            sealed = queries.Selection(head=seals[-1].last)
            texts = [
                len(r.body + r.inputs) for r in queries.records(database, ["decision"], sealed)
            ]
            read, began = time.process_time() - began, time.process_time()
            whole = verify(database)
            checked, began = time.process_time() - began, time.process_time()
            seq = whole.records * (DAYS - 7) // DAYS
            week = verify(database, start=parse_head(f"{seq}:{chain.hash_at(database, seq)}"))
            resumed = time.process_time() - began
            packed = sum((database.archive / seal.name).stat().st_size for seal in seals)
        assert whole.ok, whole
        assert week.ok, week
    count = len(texts)
    megabytes = ", ".join(f"{sizes[n - 1] / 1e6:.1f} on day {n}" for n in (90, 180, 270, DAYS))
    print(
        f"{name}: {whole.decisions:,} decisions, {count:,} of them in {len(seals)} archives\n"
        f"  a decision: {sum(texts) / count:,.0f} bytes of text, {packed / count:.0f} sealed\n"
        f"  live database, MB: {megabytes}\n"
        f"  sealing: {1e6 * sum(steps) / count:.0f} µs a decision, worst step {max(steps):.2f} s\n"
        f"  reading back: {1e6 * read / count:.0f} µs a decision\n"
        f"  verify: {checked:.1f} s for the year, {resumed:.1f} s for its last week",
        flush=True,
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        measure(name)
