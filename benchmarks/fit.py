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

from benchmarks.pumps import judged
from cbsm.features.backtest.text import LABELS
from cbsm.features.fit.sources import load_lives
from cbsm.features.solve import solve
from learning.fit.pipeline import fit
from learning.fit.settings import Settings
from plant.modelfile import parse_model
from policies.advice import advise
from tests.support import histories, pumps
from tests.support.cases import load_case
from tests.support.needs import ROOT
from tests.support.processes import CBSM

PRICES = ["--replace-cost", "1", "--failure-cost", "10"]
TURBOFANS = ["train_FD001.txt", "--unit", "1", "--time", "2", "--ends", "failure", *PRICES]
RULES = ("pomdp", "threshold", "cautious_limit", "age", "run_to_failure")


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


def league(folder):
    """Each set with its own flags and the default settings, at three seeds."""
    groups = json.loads((folder / "league.json").read_text())
    sets = {name: flags for group in groups.values() for name, flags in group.items()}
    sets["cmapss-fd001, lead time 10"] = [*sets["cmapss-fd001"], "--lead-time", "10"]
    print("Percent above perfect foresight, with the mean number of failures")
    print(f"| Set | {' | '.join(LABELS[rule] for rule in RULES)} | Slowest run |")
    ratios = {}
    for name, flags in sets.items():
        runs = [run(folder, "backtest", *flags, *PRICES, "--seed", seed) for seed in range(3)]
        excess, failures = (
            np.mean([[r["policies"][rule][key] for rule in RULES] for _, r in runs], axis=0)
            for key in ("excess_percent", "failures")
        )
        ratios[name] = 1 + excess / 100
        cells = (f"{e:,.1f} ({round(f, 1):g})" for e, f in zip(excess, failures, strict=True))
        print(f"| {name} | {' | '.join(cells)} | {max(s for s, _ in runs):.0f} s |", flush=True)
    means = np.exp(np.mean([np.log(ratios[name]) for name in groups["measured"]], axis=0))
    cells = " | ".join(f"{mean:.2f}" for mean in means)
    print(f"| Measured sets: cost over perfect foresight's, geometric mean | {cells} | |")
    print("targets: a mean of at most 1.40; FD001 4%, with lead time 7%; FD002 7%; 60 s a run")


def fitted_pumps(scratch):
    """Fitted to the pumps of one seed, and judged through `cbsm replay` on those of five others."""
    log = histories.write_rows(scratch / "log.csv", pumps.failure_log(pumps.write(scratch, 1)))
    costs = ["--replace-cost", 9000, "--failure-cost", 60_000, "--lead-time", "10d"]
    run(scratch, "fit", "history.csv", "--log", log, *costs, "-o", "pump.toml")
    run(scratch, "solve", "pump.toml", "-o", "pump.policy")
    for seed in range(2, 7):
        pumps.write(scratch, seed)
        score = judged(scratch / "pump.policy", scratch, pumps.USUAL)
        print(
            f"pumps, seed {seed}: {score['prevented']:.1%} prevented (target 97%), "
            f"{score['false_orders_a_year']:.3f} false orders a year (target 0.05)",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accuracy", action="store_true", help="takes about ten minutes")
    parser.add_argument("--history", type=Path, default=ROOT.parent / "shared" / "history")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if options.accuracy:
            league(options.history)
            fitted_pumps(scratch)
            four_actions(scratch)
        else:
            scaling(scratch)
            seconds, _ = run(options.history, "fit", *TURBOFANS, "-o", scratch / "model.toml")
            print(f"cbsm fit on FD001: {seconds:.1f} s (target 30 s)")
            advising()
