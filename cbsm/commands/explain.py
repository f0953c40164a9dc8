"""`cbsm explain`."""

from typing import Annotated

import typer

from cbsm.console.options import AsJson, BeliefText, PolicyPath, belief_of
from cbsm.console.outputs import ReportPath, check_outputs
from cbsm.display.terminal import print_json, remark, say
from cbsm.features.explain.api import explain
from cbsm.features.explain.text import action_grid, outlook, profit_grid, remarks
from policies.policyfile import read_policy


def command(
    policy: PolicyPath,
    belief: BeliefText = None,
    periods_left: Annotated[
        int | None,
        typer.Option(metavar="N", help="With a finite horizon: decisions left, this one included."),
    ] = None,
    report: ReportPath = None,
    as_json: AsJson = False,
) -> None:
    """Show what a policy advises at a belief, and why."""
    solved = read_policy(policy)
    explanation = explain(solved, belief_of(belief, solved.pomdp.states), periods_left)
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
    for grid in (action_grid(explanation), profit_grid(explanation)):
        if grid is not None:
            say()
            grid.show()
    for text in filter(None, [outlook(explanation), *remarks(explanation)]):
        say(f"\n{text}")
