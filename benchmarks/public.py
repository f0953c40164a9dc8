"""The default solver beside SARSOP on other people's problems, as a Markdown table.

python -m benchmarks.public [FILE ...] [--public FOLDER] [--seconds 10]

Each has the same seconds of solving, in a process of its own, after reading the file. SARSOP
(pomdpsol) uses one core and stops at a gap of 0.001; we use two. Then we solve again, for as long
as it takes to prove the gap that SARSOP ended with.
"""

import argparse
import os
import re
import subprocess
import tempfile

from benchmarks.solvers import has, ours, sarsop, with_public

MAINTENANCE = {"machine", "network", "smallwood-999", "bulkhead-999", "fatigue930", "imprl3"}
HEADER = (
    "| Problem | Our lower bound | SARSOP's | Our gap | SARSOP's | Its gap, proved in (s) "
    "| Times sooner | Our MB | Its MB |\n|---|---|---|---|---|---|---|---|---|"
)
_ROUNDING = 1e-5
"""SARSOP prints six digits."""


def is_discounted(model):
    """Read by the line, since a child's peak memory counts its parent's."""
    with model.open() as lines:
        stated = next(
            filter(None, map(re.compile(r"\s*discount\s*:\s*([\d.]+)").match, lines)), None
        )
    return stated is not None and float(stated[1]) < 1


def peer(model, seconds):
    """None if SARSOP cannot read the file, or has no bounds after six times the seconds."""
    try:
        return sarsop(model, seconds, cap=6 * seconds)
    except subprocess.CalledProcessError:
        return None


def row(model, seconds, compared):
    """The table's cells, and the targets that were missed."""
    own = ours(model, "--time-limit", seconds, "--gap", 0)
    name = model.stem + " (maintenance)" * (model.stem in MAINTENANCE)
    cells = [name, f"{own.value:.6g}", "none", f"{own.gap:.2g}", "none", "", ""]
    other, misses = peer(model, seconds) if compared else None, []
    if other is not None:
        leeway = 0.01 * other.gap + _ROUNDING * abs(other.value)
        again = ours(model, "--time-limit", 6 * seconds, "--gap", other.gap)
        sooner = other.solving / again.solving
        cells[2], cells[4] = f"{other.value:.6g}", f"{other.gap:.2g}"
        cells[5:] = f"{again.solving:.2f}", f"{sooner:.0f}" if sooner >= 10 else f"{sooner:.1g}"
        if other.solving < seconds:
            cells[6] += f" (it took {other.solving:g} s)"
        misses += ["a wider gap"] * (own.gap > other.gap + leeway)
        misses += ["a lower bound below SARSOP's"] * (own.value < other.value - leeway)
        misses += ["under 20 times sooner"] * (model.stem in MAINTENANCE and sooner < 20)
    cells += [f"{own.megabytes:.0f}", f"{other.megabytes:.0f}" if other else ""]
    return cells, [f"{model.stem}: {miss}" for miss in misses]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", metavar="FILE", help="default: all in the folder")
    parser.add_argument("--seconds", type=float, default=10)
    options = with_public(parser, needed=True)
    models = [options.public / name for name in options.files] or options.public.iterdir()
    models = sorted(filter(is_discounted, models), key=lambda m: m.name.casefold())
    compared, missed = has("pomdpsol"), []
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        ours(models[0], "--time-limit", 0.1)  # compile now, so that no figure includes it
        print(HEADER)
        for model in sorted(models, key=lambda m: m.stem not in MAINTENANCE):
            cells, misses = row(model, options.seconds, compared)
            print(f"| {' | '.join(cells)} |", flush=True)
            missed += misses
    if compared:
        print(f"\nTargets missed: {'; '.join(missed) or 'none'}.")
