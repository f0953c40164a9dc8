"""The datasheet model on pumps that obey no Markov model, through `cbsm replay`.

python -m benchmarks.pumps [--periods 1h,8h,1d] [--sites usual,short,...] [--seeds 5]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import mean, median

import cbsm
from plant.modelfile import parse_model
from tests.support import pumps
from tests.support.agents import sheet

SITES = {
    "usual": pumps.USUAL,
    "short": pumps.Site(pf_days=0.7 * 42),
    "long": pumps.Site(pf_days=1.5 * 42),
    "quiet": pumps.Site(level=1.1),
    "rough": pumps.Site(level=2.8),
    "upsets": pumps.Site(upset_every_days=60),
}


def solved(period: str, folder: Path) -> Path:
    policy = cbsm.solve(parse_model(sheet(period=period)))
    proof = policy.solution.provenance
    gap = (proof.upper_bound - proof.lower_bound) / abs(proof.value)
    print(f"{period}: solved in {proof.seconds:.1f} s, within {gap:.2%}", flush=True)
    cbsm.save_policy(policy, folder / f"{period}.policy")
    return folder / f"{period}.policy"


def judged(policy: Path, folder: Path, site: pumps.Site) -> dict[str, float]:
    history, began = folder / "history.csv", time.perf_counter()
    command = [sys.executable, "-m", "cbsm", "replay", policy, history, "--json"]
    machines = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)[
        "machines"
    ]
    rate = history.read_bytes().count(b"\n") / (time.perf_counter() - began)
    truth = json.loads((folder / "truth.json").read_text())
    orders = {name: machine["orders"] for name, machine in machines.items()}
    return pumps.judge(truth, orders, site) | {"rate": rate}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--periods", default="1d")
    parser.add_argument("--sites", default=",".join(SITES))
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        policies = {period: solved(period, folder) for period in arguments.periods.split(",")}
        for site in arguments.sites.split(","):
            scores = {period: [] for period in policies}
            for seed in range(1, arguments.seeds + 1):
                pumps.write(folder, seed, SITES[site])
                for period, policy in policies.items():
                    scores[period].append(judged(policy, folder, SITES[site]))
            for period, each in scores.items():
                print(
                    f"{site} at {period}: {mean(s['prevented'] for s in each):.1%} prevented, "
                    f"{mean(s['false_orders_a_year'] for s in each):.3f} false orders a year, "
                    f"{median(s['rate'] for s in each):,.0f} rows a second",
                    flush=True,
                )


if __name__ == "__main__":
    main()
