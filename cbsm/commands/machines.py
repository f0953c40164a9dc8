"""`cbsm machines`."""

from pathlib import Path
from typing import Annotated

import typer

from agent.storage.database import reading, writing
from cbsm.console.connection import load_config
from cbsm.console.options import DatabasePath
from cbsm.display.terminal import say
from plant.errors import InputError
from plant.formats.times import wall_clock

command = typer.Typer(
    no_args_is_help=True, help="Move machines between agents, or retire them. Stop the agent first."
)


@command.command()
def release(
    db: DatabasePath,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="Where their state goes.")
    ],
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[MACHINE]...", help="Names, or patterns such as 'pump-*'."),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Release every machine that this config does not own."),
    ] = None,
) -> None:
    """Stop deciding for machines, and write their state to a file. Their records stay."""
    from agent.core.fleet import Ownership, matcher
    from agent.ledger.transfer import release as release_machines

    if not names and config is None:
        raise InputError("name the machines to release, or give --config")
    named, owned = matcher(names or ()), Ownership(load_config(config).agent)

    def chosen(name: str) -> bool:
        return name in (names or ()) or bool(named.match(name)) or name not in owned

    with reading(db):  # so that a misspelt path makes no database
        pass
    with writing(db) as database:
        released = release_machines(database, chosen, output, wall_clock())
    say(f"Released {_listed(released)} to {output}.")


@command.command()
def adopt(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="From `cbsm machines release`.")],
    db: DatabasePath,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Take only the machines that this config owns."),
    ] = None,
) -> None:
    """Take over released machines, with their beliefs and their undecided readings."""
    from agent.core.fleet import Ownership
    from agent.ledger.transfer import adopt as adopt_machines

    owned = Ownership(load_config(config).agent)
    with writing(db) as database:
        say(f"Adopted {_listed(adopt_machines(database, owned.__contains__, file))}.")


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
    return ", ".join(names[:5]) + more or "no machine"
