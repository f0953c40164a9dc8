"""`cbsm replay`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from cbsm.console.historyflags import LogFlags
from cbsm.console.options import AsJson, PolicyPath
from cbsm.console.outputs import CsvPath, ReportPath, check_outputs, deliver, progress_bar
from cbsm.console.scenarioflags import pairs
from cbsm.console.tableflags import Feeds, with_flags
from cbsm.display.terminal import remark
from plant.formats.tables import table_files


@with_flags
def command(
    table: LogFlags,
    policy: PolicyPath,
    histories: Annotated[
        list[Path],
        typer.Argument(
            metavar="HISTORY...",
            help="Tables of readings (CSV, text, xlsx, gzip or Parquet), or folders of them.",
        ),
    ],
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The agent's config, for its groups, periods and planning."
        ),
    ] = None,
    db: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Leave a new database, from which `cbsm run` goes on."),
    ] = None,
    machine: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this machine. Repeatable.")
    ] = None,
    column: Feeds = None,
    report: ReportPath = None,
    csv: CsvPath = None,
    as_json: AsJson = False,
) -> None:
    """Run recorded history through the agent, and see what it would have said and when."""
    from cbsm.features.replay.api import replay
    from policies.policyfile import read_policy

    for source in (policy, *table_files([*histories, *table.logs]), config):
        check_outputs(source, {"--report": report, "--csv": csv, "--db": db})
    with progress_bar("Replaying") as progress:
        result = replay(
            read_policy(policy),
            *histories,
            config=config,
            db=db,
            columns=pairs(column or (), "--column", "vibration=rms_h"),
            machines=machine,
            keep_periods=report is not None,
            progress=progress,
            **vars(table),
        )
    deliver(result, result.events, as_json, csv, report)
    if db is not None:
        words = ["cbsm", "run", policy, "--db", db, *(("--config", config) if config else ())]
        remark(f"Wrote {db}. Next: {shlex.join(map(str, words))}")
