"""The fit's speed and scaling, and with --accuracy the figures of docs/backtest.md.

python -m benchmarks.fit [--accuracy] [--history FOLDER]
"""

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from cbsm.features.fit.sources import load_lives
from cbsm.features.solve import solve
from learning.fit.pipeline import fit
from learning.fit.settings import Settings
from plant.modelfile import parse_model
from policies.advice import advise
from tests.support import histories
from tests.support.cases import load_case
from tests.support.needs import ROOT
from tests.support.processes import CBSM

PROTOCOL = ["--ends", "failure", "--replace-cost", "1", "--failure-cost", "10"]
TURBOFANS = ["train_FD001.txt", "--unit", "1", "--time", "2", *PROTOCOL]
BEARINGS = ["femto_features_10s.csv", "--time", "snapshot", "--period", "6", *PROTOCOL]


def run(folder, *arguments):
    started = time.perf_counter()
    command = [CBSM, *map(str, arguments), "--json"]
    done = subprocess.run(command, cwd=folder, capture_output=True, check=True)
    return time.perf_counter() - started, json.loads(done.stdout)


def scaling(scratch):
    """From reading the file to the fitted model, without the time that Python takes to start."""
    fit(histories.failed_fans(4), Settings(histories.COSTS))  # compiles the kernels
    before = None
    for machines in (20, 200):
        readings, log = histories.write_fan_plant(scratch / "r.csv", scratch / "l.csv", machines)
        started = time.perf_counter()
        lives = load_lives(readings, log=log)
        read = time.perf_counter() - started
        fitted = fit(lives, Settings(histories.COSTS))
        seconds = time.perf_counter() - started
        growth = f": {seconds / before:.1f} times as long (target about 10)" if before else ""
        print(f"{fitted.periods:,} rows: {seconds:.1f} s, of which reading {read:.2f} s{growth}")
        before = seconds


def advising():
    policy = solve(load_case())
    beliefs = np.random.default_rng(0).dirichlet([1, 1, 1], 100_000)
    started = time.perf_counter()
    for batch in np.split(beliefs, 100):
        advise(policy, batch)
    each = (time.perf_counter() - started) / len(beliefs) * 1e6
    print(f"advice, 3 states, by thousands: {each:.1f} microseconds a machine (target 20)")


def four_actions(scratch):
    for name in ("s3-m2x2-1", "s3-m3x3-1", "s5-m2x2-1"):
        truth, shares = load_case(name), []
        base = parse_model(histories.economics_only(truth))
        best = histories.earnings(truth, solve(truth), 2000).mean()
        for seed in range(3):
            files = histories.write_maintained_plant(
                truth, scratch / "r.csv", scratch / "l.csv", seed=seed
            )
            model = fit(load_lives(files[0], log=files[1], base=base), Settings(base=base)).model
            shares.append(f"{histories.earnings(truth, solve(model), 2000).mean() / best:.1%}")
        print(f"{name}: fitted policies earn {', '.join(shares)} of the true one's (target 98%)")


def backtests(folder):
    ordered = [*TURBOFANS, "--lead-time", "10"]
    runs = (TURBOFANS, 5), (ordered, 5), (BEARINGS, 17)
    for arguments, folds in runs:
        seconds, result = run(folder, "backtest", *arguments, "--folds", folds)
        print(f"{' '.join(arguments)}, {folds} folds, {seconds:.0f} s: {result['verdict']}")
        for name, score in result["policies"].items():
            low, high = score["excess_interval"]
            excess = f"{score['excess_percent']:.1f}% ({low:.1f} to {high:.1f})"
            print(f"  {name}: {excess} above perfect foresight, {score['failures']} failures")
    print("targets: turbofans at most 6% and no failure; bearings no worse than the threshold")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accuracy", action="store_true", help="takes a few minutes")
    parser.add_argument("--history", type=Path, default=ROOT.parent / "shared" / "history")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if options.accuracy:
            four_actions(scratch)
            backtests(options.history)
        else:
            scaling(scratch)
            seconds, _ = run(options.history, "fit", *TURBOFANS, "-o", scratch / "model.toml")
            print(f"cbsm fit on FD001: {seconds:.1f} s (target 30 s)")
            advising()
