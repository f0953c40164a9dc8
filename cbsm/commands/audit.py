"""`cbsm audit`."""

import io
import sys
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from agent.audit import queries
from agent.audit.queries import Selection
from agent.storage.database import Database, reading
from cbsm.console.options import AsJson, DatabasePath, instant
from cbsm.console.outputs import check_outputs, progress_bar
from cbsm.display.terminal import print_json, say
from plant.errors import InputError
from plant.formats.files import replacing

command = typer.Typer(no_args_is_help=True, help="Read, verify or back up the audit log.")

Kind = Literal["decisions", "orders", "plans", "alerts", "reports", "readings", "set-aside"]
What = Annotated[Kind, typer.Option("--what", help="Which part of the log.")]
Machines = Annotated[
    list[str] | None,
    typer.Option("--machine", metavar="NAME", help="Only this machine. May be repeated."),
]
Since = Annotated[
    str | None,
    typer.Option(
        metavar="T",
        help="Only from this time on, as 2026-03-10 or 2026-03-10T08:00Z; with no offset, in "
        "this computer's zone. A decision's time is its period's end.",
    ),
]
Until = Annotated[str | None, typer.Option(metavar="T", help="Only up to this time.")]


def _selection(
    machines: list[str] | None, since: str | None, until: str | None, last: int | None = None
) -> Selection:
    first = None if since is None else instant(since, "--since")
    final = None if until is None else instant(until, "--until", end_of_day=True)
    return Selection(tuple(machines or ()), first, final, last)


def _entries(
    database: Database, what: Kind, selection: Selection, full: bool = False
) -> Iterator[dict[str, Any]]:
    if what == "decisions":
        return queries.decisions(database, selection, full)
    read: dict[str, Callable[[Database, Selection], Iterator[dict[str, Any]]]] = {
        "orders": queries.orders,
        "plans": queries.plans,
        "alerts": queries.alerts,
        "reports": queries.reports,
        "readings": queries.readings,
        "set-aside": queries.set_aside,
    }
    return read[what](database, selection)


@command.command()
def show(
    db: DatabasePath,
    what: What = "decisions",
    machine: Machines = None,
    since: Since = None,
    until: Until = None,
    last: Annotated[int, typer.Option(min=1, metavar="N", help="How many of the newest.")] = 20,
    as_json: AsJson = False,
) -> None:
    """Show the newest entries. It works beside a running agent."""
    from cbsm.display.auditviews import show_entries

    with reading(db) as database:
        entries = list(_entries(database, what, _selection(machine, since, until, last)))
    if as_json:
        print_json({what.replace("-", "_"): entries})
    elif entries:
        show_entries(what, entries)
        if len(entries) == last:
            say(f"These are the newest {last:,}; --last N shows more.")
    else:
        say(f"No {what} {'match' if machine or since or until else 'yet'}.")


@command.command()
def export(
    db: DatabasePath,
    style: Annotated[
        Literal["csv", "jsonl"] | None,
        typer.Option("--format", help="Default: csv if the output's name ends so, else jsonl."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Default: print it.")
    ] = None,
    what: What = "decisions",
    machine: Machines = None,
    since: Since = None,
    until: Until = None,
    full: Annotated[
        bool, typer.Option("--full", help="Add each decision's inputs, prior and hash.")
    ] = False,
) -> None:
    """Write the log as JSON Lines or CSV. It works beside a running agent."""
    from agent.audit.export import write_jsonl, write_table

    selection = _selection(machine, since, until)
    as_csv = style == "csv" or (style is None and str(output).lower().endswith(".csv"))
    if output is not None and output.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"--output: workbooks are not written; name it {output.stem}.csv")
    check_outputs(db, {"--output": output})

    def write(raw: Any, encoding: str) -> None:
        stream = io.TextIOWrapper(raw, encoding, newline="")
        if as_csv:
            write_table(stream, lambda: _entries(database, what, selection, full))
        else:
            write_jsonl(stream, _entries(database, what, selection, full))
        stream.detach().flush()

    with reading(db) as database:
        if output is None:
            write(sys.stdout.buffer, "utf-8")
        else:
            with replacing(output) as file:
                write(file, "utf-8-sig" if as_csv else "utf-8")  # Excel needs the mark


@command.command()
def verify(
    db: DatabasePath,
    head: Annotated[
        str | None,
        typer.Option(
            metavar="NUMBER:HASH",
            help="A head that the agent published and that was kept elsewhere. "
            "It shows a log that was cut short or rewritten.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Check the hash chain and recompute every decision. Exits with 1 if anything differs."""
    from agent.audit.verify import parse_head
    from agent.audit.verify import verify as verify_log

    kept = None if head is None else parse_head(head)
    with reading(db) as database, progress_bar("Verifying") as progress:
        verdict = verify_log(database, kept, progress)
    if as_json:
        print_json(asdict(verdict))
    elif verdict.ok:
        say(
            f"Verified {verdict.records:,} records, and recomputed {verdict.decisions:,} decisions."
        )
        say(f"Head: {verdict.head}")
    else:
        say(f"FAILED: {verdict.problem}")
    raise typer.Exit(0 if verdict.ok else 1)


@command.command()
def backup(
    db: DatabasePath,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The copy.")],
) -> None:
    """Copy the database as it is at one moment. It works beside a running agent."""
    from agent.audit.backup import back_up

    say(f"Wrote {output}, with head {back_up(db, output)}")
