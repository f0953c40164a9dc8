"""`cbsm init`."""

import shlex
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from cbsm.display.terminal import say
from plant.errors import InputError
from plant.formats.files import write_atomically


def command(
    path: Annotated[
        Path | None,
        typer.Argument(metavar="[FILE]", help="Default: model.toml, or agent.toml with --agent."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="The same as FILE.")
    ] = None,
    config: Annotated[
        bool, typer.Option("--agent", help="Write a config file for the agent instead.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Overwrite the file.")] = False,
) -> None:
    """Write a commented starter model to edit."""
    default = "agent.toml" if config else "model.toml"
    target = output or path or Path(default)
    target = target / default if target.is_dir() else target
    if target.exists() and not force:
        raise InputError(f"{target}: exists already; give another name, or add --force")
    starter = files("cbsm") / "starters" / ("agent.toml" if config else "pump.toml")
    write_atomically(target, starter.read_bytes())
    then = "listen --config" if config else "check"
    say(f"Wrote {target}. Put in your own values, then: cbsm {then} {shlex.quote(str(target))}")
