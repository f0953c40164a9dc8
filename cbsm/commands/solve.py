"""`cbsm solve`: from a model to a policy file."""

import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from cbsm.console import options
from cbsm.console.outputs import check_outputs
from cbsm.display.terminal import err, print_json, remark, say
from cbsm.display.wording import currency_of
from cbsm.features.solve import (
    SolveInterrupted,
    gap_share,
    influenced_cost,
    load_model,
    solve,
    unused_keys,
)
from plant.errors import InputError, shorten
from plant.model import Model
from policies.advice import format_money
from policies.alpha import Policy, best_actions
from policies.policyfile import write_policy
from solvers.core.run import CrossedBoundsError, Progress, Stop
from solvers.methods import COMPILING, SOLVERS

_STOPS = {
    Stop.HORIZON: "every period was planned",
    Stop.GAP: "the bounds are close enough",
    Stop.CONVERGED: "it had stopped improving",
    Stop.DIMINISHING_RETURNS: "a closer proof would be slow; --gap or --time-limit makes it go on",
    Stop.TIME_LIMIT: "time was up; a longer --time-limit may do better",
    Stop.SIZE_LIMIT: "going on would take too much memory",
    Stop.INTERRUPTED: "it was interrupted; this is the best policy so far",
}


def command(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model file or a .pomdp file.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "-o",
            "--output",
            metavar="POLICY",
            help="Where to save the policy. Default: MODEL's name with .policy, in this folder.",
        ),
    ] = None,
    solver: Annotated[
        str, typer.Option(metavar="NAME", help=f"One of {', '.join(SOLVERS)}.")
    ] = "auto",
    horizon: Annotated[
        int | None,
        typer.Option(metavar="N", help="Periods until the machine retires. Default: no end."),
    ] = None,
    terminal: Annotated[
        str | None,
        typer.Option(
            metavar="V,V,...",
            help="With --horizon, what the machine is worth in each state when it retires. "
            "Default: the model's resale, or nothing.",
        ),
    ] = None,
    belief: options.BeliefText = None,
    discount: Annotated[
        float | None,
        typer.Option(
            metavar="B", help="What next period's money is worth now. Default: the model's."
        ),
    ] = None,
    epsilon: Annotated[
        float | None,
        typer.Option(
            metavar="E",
            help="Ignore plans that gain less than this much money (the pruning tolerance).",
        ),
    ] = None,
    gap: Annotated[
        float | None,
        typer.Option(
            metavar="G",
            help="Stop once the policy is proved to be within this much money of the best "
            "possible. Default: 0.01% of its value, or 0.1% of the cost that can be "
            "influenced if that is less.",
        ),
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(
            metavar="S",
            parser=options.seconds,
            help="Keep the best policy found in this many seconds, or in 5min. Default: 60.",
        ),
    ] = None,
    seed: options.Seed = 0,
    as_json: options.AsJson = False,
) -> None:
    """Work out the most profitable policy for a model, and prove how good it is."""
    notes: list[str] = []
    source = load_model(model, notes)
    for note in notes + unused_keys(source, horizon):
        remark(f"note: {note}")
    output = output or Path(f"{model.stem}.policy")
    check_outputs(model, {"--output": output})
    conditions = source.conditions if isinstance(source, Model) else None
    with _display() as progress:
        try:
            policy = solve(
                source,
                solver=solver,
                horizon=horizon,
                terminal=_terminal(terminal, len(source.states)),
                belief=options.belief_of(belief, source.states, conditions),
                discount=discount,
                epsilon=epsilon,
                gap=gap,
                time_limit=time_limit,
                seed=seed,
                progress=progress,
            )
        except SolveInterrupted as interrupted:
            policy = interrupted.policy
        except CrossedBoundsError as error:
            remark(f"error: {error}")
            raise typer.Exit(1) from None
    write_policy(policy, output)
    if as_json:
        print_json(_summary(policy) | {"output": str(output)})
    else:
        _describe(policy, output)


def _terminal(text: str | None, states: int) -> list[float] | None:
    """One number stands for every state."""
    if text is None:
        return None
    if ";" not in text and re.search(r"\d,0\d", text):
        raise InputError(f"--terminal: write {shorten(text)} without thousands separators")
    values = options.numbers(text, "--terminal", "6000,2500,0") or []
    return values * states if len(values) == 1 else values


@contextmanager
def _display() -> Iterator[Callable[[Progress], None]]:
    """A status line on a terminal; elsewhere, a line every ten seconds."""
    shown = 0.0

    def show(progress: Progress) -> None:
        nonlocal shown
        line = f"{progress.solver}, {progress.seconds:.0f} s: {progress.message}"
        if progress.lower_bound is not None:
            line += f", value {format_money(progress.lower_bound)}"
            if progress.upper_bound is not None:
                line += f", gap {format_money(progress.upper_bound - progress.lower_bound)}"
        if progress.message == COMPILING:
            remark(COMPILING)
        elif err.is_terminal:
            status.update(line)
        elif progress.seconds >= shown + 10:
            shown = progress.seconds
            remark(line)

    with err.status("Solving (Ctrl-C keeps the best policy so far)") as status:
        yield show


def _summary(policy: Policy) -> dict[str, Any]:
    """The outcome as the model counts it: for a file of costs, the value and bounds are costs."""
    found, pomdp = policy.solution.provenance, policy.pomdp
    value, lower, upper = found.value, found.lower_bound, found.upper_bound
    gap = None if lower is None or upper is None else upper - lower
    if pomdp.costs:
        value = 0 - value
        lower, upper = (None if bound is None else 0 - bound for bound in (upper, lower))
    advised = best_actions(policy.action_values(np.array([found.belief])))[0]
    return {
        "solver": found.solver,
        "value": value,
        "action": pomdp.actions[advised],
        "lower_bound": lower,
        "upper_bound": upper,
        "gap": gap,
        "influenced_cost": influenced_cost(policy),
        "gap_share": gap_share(policy),
        "objective": "cost" if pomdp.costs else "reward",
        "vectors": len(policy.solution.stages[-1].actions),
        "seconds": found.seconds,
        "threads": found.settings["threads"],
        "stop_reason": found.stop_reason,
        "horizon": policy.horizon,
        "discount": pomdp.discount,
        "policy": policy.id,
    }


def _describe(policy: Policy, output: Path) -> None:
    result, currency = _summary(policy), currency_of(policy.source)
    span = f"over {policy.horizon} period{'s' * (policy.horizon > 1)}" if policy.horizon else ""
    value, is_cost = result["value"], policy.pomdp.costs
    if isinstance(policy.source, Model) and policy.pomdp.reward.max() <= 0 and value < 0:
        value, is_cost = -value, True
    what = " ".join(["Expected", "discounted", "cost" if is_cost else "profit", span]).strip()
    say(f"{what}: {format_money(value, currency)}")
    say(_quality(result, currency))
    say(f"First action: {result['action']}")
    say(
        f"The {result['solver']} solver took {result['seconds']:.2f} s, "
        f"and stopped because {_STOPS[Stop(result['stop_reason'])]}."
    )
    say(f"Saved {output}. Next: cbsm explain {shlex.quote(str(output))}")


def _quality(result: dict[str, Any], currency: str) -> str:
    gap, share, cost = result["gap"], result["gap_share"], result["influenced_cost"]
    if gap is None:
        return "How far this is from the best possible is not proved; --solver auto proves it."
    if gap <= 1e-10 * abs(result["value"]):
        return "This is the best possible."
    proved = f"Proved to be within {format_money(gap, currency)} of the best possible"
    if share is None or share >= 1:
        return f"{proved}."
    step = 10 ** (np.floor(np.log10(100 * share)) - 1)
    percent = np.format_float_positional(np.ceil(100 * share / step) * step, 2, False, False, "-")
    cost = format_money(cost, currency)
    return f"{proved}, or {percent}% of the {cost} that decisions can influence."
