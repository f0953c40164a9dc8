"""`cbsm explain`."""

from typing import Annotated

import typer

from cbsm.console.options import AsJson, BeliefText, PolicyPath, belief_of
from cbsm.console.outputs import ReportPath, check_outputs
from cbsm.console.scenarioflags import named_numbers
from cbsm.display.grids import Grid
from cbsm.display.terminal import print_json, remark, say
from cbsm.features.explain.api import explain
from cbsm.features.explain.text import action_grid, neglect_note, outlook, profit_grid, remarks
from cbsm.features.explain.thresholds import TITLE, account
from plant.model import Model
from policies.policyfile import read_policy


def command(
    policy: PolicyPath,
    belief: BeliefText = None,
    healthy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SENSOR=READING",
            help="What your machine reads while it is sound, such as vibration=1.4. "
            "Default: the model's usual level. Repeatable.",
        ),
    ] = None,
    periods_left: Annotated[
        int | None,
        typer.Option(metavar="N", help="If solved with --horizon: the decisions left to make."),
    ] = None,
    report: ReportPath = None,
    as_json: AsJson = False,
) -> None:
    """Show at what readings a policy orders work, what it advises now, and why."""
    solved = read_policy(policy)
    levels = named_numbers(healthy or (), "--healthy", "vibration=1.4")
    conditions = solved.source.conditions if isinstance(solved.source, Model) else None
    chances = belief_of(belief, solved.pomdp.states, conditions)
    explanation = explain(solved, chances, periods_left, levels)
    check_outputs(policy, {"--report": report})
    if report is not None:
        from cbsm.features.explain.page import explanation_page

        explanation_page(explanation).write(report)
        remark(f"Saved {report}.")
    if as_json:
        print_json(explanation.fields())
        return
    say(f"Advice: {explanation.advice.action}")
    say(explanation.advice.reason)
    parts: list[Grid | str | None] = [action_grid(explanation), profit_grid(explanation)]
    parts += [neglect_note(explanation), outlook(explanation), *remarks(explanation)]
    if explanation.acting is not None:
        parts += [TITLE, *account(explanation.acting, solved.model)]
    for part in filter(None, parts):
        say()
        if isinstance(part, Grid):
            part.show()
        else:
            say(part)
