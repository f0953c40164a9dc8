"""`cbsm convert`: models and policies to and from other solvers' files."""

from pathlib import Path
from typing import Annotated

import typer

from cbsm.display.terminal import remark, say
from cbsm.features.convert import convert


def command(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="IN",
            help="A model file, a .pomdp file, or a policy from cbsm, pomdp-solve or SARSOP.",
        ),
    ],
    target: Annotated[
        Path,
        typer.Argument(
            metavar="OUT",
            help="Its ending names the format: .pomdp or .toml for the model; .policy (cbsm), "
            ".alpha (pomdp-solve) or .xml (SARSOP) for the policy.",
        ),
    ],
    model: Annotated[
        Path | None,
        typer.Option(
            "--model", metavar="MODEL", help="The model that another solver's policy is for."
        ),
    ] = None,
) -> None:
    """Exchange models and policies with other POMDP solvers."""
    notes: list[str] = []
    convert(source, target, model, notes)
    for note in notes:
        remark(f"note: {note}")
    say(f"Saved {target}.")
