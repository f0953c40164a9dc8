"""`cbsm check`."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from cbsm.console.options import AsJson
from cbsm.display.terminal import err, print_json, say
from cbsm.display.wording import NOT_ALLOWED, counted
from plant.errors import InputError
from plant.formats.documents import DocumentError
from plant.formats.times import DAY, format_duration
from plant.model import Model, pomdp_of
from plant.plausibility import mean_life, warnings_for


def command(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model file or a .pomdp file.")],
    as_json: AsJson = False,
) -> None:
    """List every fault in a model, warn of what looks implausible, and say what it implies."""
    from cbsm.features import check
    from cbsm.features.solve import load_model, unused_keys

    notes: list[str] = []
    try:
        source = load_model(model, notes)
    except InputError as error:
        if as_json:
            faults = error.faults if isinstance(error, DocumentError) else [str(error)]
            print_json({"ok": False, "faults": faults, "warnings": [], "notes": notes})
        raise
    warnings = warnings_for(source) if isinstance(source, Model) else []
    notes += unused_keys(source, None)
    pomdp = pomdp_of(source)
    found = None
    if isinstance(source, Model) and source.file.datasheet is not None:
        with err.status("Solving, to see what the numbers imply"):
            found = check.implications(source)
    if as_json:
        verdict: dict[str, Any] = {"ok": True, "faults": [], "warnings": warnings, "notes": notes}
        allowed = True if pomdp.barred is None else ~pomdp.barred
        rows = np.where(allowed, pomdp.reward.astype(object), np.array(None)).tolist()
        profit = dict(zip(pomdp.actions, rows, strict=True))
        verdict |= {"mean_life_days": check.life_days(source)} if isinstance(source, Model) else {}
        verdict |= asdict(found) if found else {}
        print_json(verdict | {"states": pomdp.states, "actions": pomdp.actions, "profit": profit})
        return
    sizes = f"{counted(len(pomdp.states), 'state')}, {counted(len(pomdp.actions), 'action')}"
    if isinstance(source, Model):
        monitors, period = len(source.instruments.monitors), format_duration(source.period)
        say(f"{model} is valid: {sizes}, {counted(monitors, 'monitor')}, a period of {period}.")
        if found is None:
            _show_meaning(source)
        else:
            say("\n".join(check.sentences(source, found)))
    else:
        say(f"{model} is valid: {sizes}, {len(pomdp.observations)} observations.")
    for kind, remarks in (("note", notes), ("warning", warnings)):
        for text in remarks:
            say(f"{kind}: {text}")


def _show_meaning(model: Model) -> None:
    """What the numbers add up to, for their author to compare with experience."""
    from cbsm.display.grids import Grid, column, in_units

    if math.isfinite(life := mean_life(model)):
        days = life * model.period / DAY
        time = f"{days:,.0f} days" if days >= 10 else f"{days:.2g} days"
        say(
            f"Left to run, a new machine reaches {model.states[-1]!r} in about {life:,.0f} "
            f"periods, which is {time}."
        )
    count = len(model.states)
    shown = range(count) if count <= 8 else sorted({(count - 1) * k // 7 for k in range(8)})
    profit = np.where(model.barred, np.nan, model.rewards.profit)
    cells = [cell or NOT_ALLOWED for cell in column(profit[:, shown].T.ravel().tolist())]
    width = len(model.actions)
    rows = [[model.states[s], *cells[n * width : (n + 1) * width]] for n, s in enumerate(shown)]
    say()
    Grid([in_units("Profit a period", model.file.currency), *model.action_names], rows).show()
    say()
