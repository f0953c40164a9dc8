"""`cbsm machines`."""

from pathlib import Path
from typing import Annotated

import typer

from agent.storage.database import rewriting, writing
from cbsm.console.connection import load_config
from cbsm.console.options import DatabasePath
from cbsm.display.terminal import say
from plant.errors import InputError, shorten, suggestion
from plant.formats.times import wall_clock

command = typer.Typer(
    no_args_is_help=True,
    help="Rename or retire machines, or move them between agents. Stop the agent first.",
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

    with rewriting(db) as database:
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


@command.command()
def rename(
    old: Annotated[str, typer.Argument(metavar="OLD", help="The machine's name.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="The name that it is to have.")],
    db: DatabasePath,
) -> None:
    """Give a machine another name. It keeps its belief, its order and its alerts."""
    from agent.ledger.transfer import rename as rename_machine

    with rewriting(db) as database:
        rename_machine(database, old, new, wall_clock())
    say(f"Renamed {old} to {new}. The agent clears the old retained topics when it next runs.")
    say(f"Messages that still name {old} would begin a new machine; check your devices and config.")


@command.command()
def retire(
    names: Annotated[
        list[str], typer.Argument(metavar="MACHINE...", help="Names, or patterns such as 'pump-*'.")
    ],
    db: DatabasePath,
) -> None:
    """Stop deciding for machines, withdraw their orders and clear their retained topics."""
    from agent.core.fleet import matcher
    from agent.ledger.transfer import retire as retire_machines

    with rewriting(db) as database:
        known = [name for (name,) in database.execute("SELECT name FROM machines")]
        chosen: set[str] = set()
        for name in names:
            found = [name] if name in known else list(filter(matcher([name]).match, known))
            if not found:
                raise InputError(f"{db}: has no machine {shorten(name)}; {suggestion(name, known)}")
            chosen.update(found)
        retired = retire_machines(database, chosen.__contains__, wall_clock())
    say(f"Retired {_listed(retired)}. The agent clears the retained topics when it next runs.")
    say("A message under a retired name begins a new machine, unless the config excludes it.")


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
    return ", ".join(names[:5]) + more or "no machine"
