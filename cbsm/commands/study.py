"""`cbsm study`."""

from pathlib import Path
from typing import Annotated

import typer

from cbsm.console.options import AsJson, Seed, seconds
from cbsm.console.outputs import ReportPath, Workers, check_outputs, progress_bar, save_csv
from cbsm.display.terminal import print_json, remark, say
from cbsm.features.study import text as words
from cbsm.features.study.api import DEFAULT_TIME_LIMIT, TABLES, study
from cbsm.features.study.claims import claims


def command(
    table: Annotated[
        list[int] | None,
        typer.Option(min=1, max=3, metavar="N", help="Run only this table. Repeatable."),
    ] = None,
    time_limit: Annotated[
        float, typer.Option(metavar="S", parser=seconds, help="Seconds allowed for each solve.")
    ] = DEFAULT_TIME_LIMIT,
    seed: Seed = 0,
    jobs: Workers = None,
    report: ReportPath = None,
    csv: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write each table: study.csv gives study-1.csv and so on."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run the paper's three experiments on seeded plants, and test its claims. Takes minutes."""
    check_outputs(None, {"--report": report, "--csv": csv})
    with progress_bar("Studying") as progress:
        result = study(
            table or TABLES, seed=seed, time_limit=time_limit, workers=jobs, progress=progress
        )
    saved = []
    if csv is not None:
        for number, records in result.records().items():
            saved.append(csv.with_stem(f"{csv.stem}-{number}"))
            save_csv(saved[-1], records)
    if report is not None:
        from cbsm.features.study.page import study_page

        study_page(result).write(report)
        saved.append(report)
    if as_json:
        print_json(result.fields() | {"claims": claims(result)})
    else:
        say(words.setting(result))
        for title, grid in words.grids(result).items():
            say(f"\n{title}")
            grid.show()
        for each in claims(result):
            say(
                f"\n{'Holds' if each.holds else 'Does not hold'} here: {each.claim}\n{each.finding}"
            )
    for path in saved:
        remark(f"Saved {path}.")
