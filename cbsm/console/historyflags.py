"""The flags that say how to read a history and what things cost, for `fit` and `backtest`."""

import functools
from pathlib import Path
from typing import Annotated

import typer

from cbsm.console.tableflags import TABLE_FLAGS, column_flag, flag
from cbsm.features.fit.options import HistoryOptions

Histories = Annotated[
    list[Path],
    typer.Argument(
        metavar="HISTORY",
        help="Tables of readings (CSV, TSV, text or xlsx), or an agent's audit database.",
    ),
]


_story = functools.partial(flag, "What happened")
_cost = functools.partial(flag, "Costs", "C")
_shape = functools.partial(flag, "The model")

HISTORY_FLAGS = TABLE_FLAGS | {
    "sensors": column_flag("COL,...", "Such as rms,temp or 6-26. Default: all other numbers."),
    "log": _story("FILE", "A table of machine, time and action, failures included."),
    "means": _story("WORD=ACTION", "What a word in the log means: an action, failure or ignore."),
    "ends": _story("failure|running", "Whether each machine's last row is its failure."),
    "starts": _story(
        "new|unknown", "Its state at its first row. Default: new with --ends failure."
    ),
    "gaps": _story("running|stopped", "What it did between rows."),
    "replace_cost": _cost("A planned replacement."),
    "failure_cost": _cost("A failure, its replacement included."),
    "currency": flag("Costs", "NAME", "Such as EUR."),
    "lead_time": _shape("LENGTH", "From ordering work to doing it: 10d, or a number of periods."),
    "period": _shape(
        "LENGTH", "Between decisions: 8h, or steps of a counter. Default: between rows."
    ),
    "aggregate": _shape("HOW", "mean, max, min, median, rms or last of a period's readings."),
    "states": _shape("N", "Wear states. Default: by validation."),
    "levels": _shape("N", "For each monitor. Default: by validation."),
}
HistoryFlags = Annotated[HistoryOptions, HISTORY_FLAGS]
