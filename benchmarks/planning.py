"""The plan against the joint optimum, for 400 pumps, and at a large fleet's close.

python -m benchmarks.planning [small] [pumps] [close]
"""

import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np

import cbsm
from agent.ledger import closing, planning
from cbsm.features.crew import text
from cbsm.features.crew.bound import relaxed_bound
from plant.modelfile import parse_model
from simulators.workshop import by_plan, first_come
from tests.support.agents import Desk, config_of, from_datasheet, logged, sheet
from tests.support.joint import SmallFleet, machine

SMALL = [(2, 1, 0), (2, 3, 0), (2, 3, 1), (2, 5, 0), (2, 5, 1), (3, 2, 0)]


def small() -> None:
    print("Discounted costs, and percent above the best joint policy's, with two standard errors.")
    for machines, every, lead in SMALL:
        fleet = SmallFleet(machine(lead), machines, every)
        policy, joint = cbsm.solve(fleet.model), cbsm.solve(fleet.pomdp(), time_limit=10)
        proof, site = joint.solution.provenance, fleet.site
        bound = relaxed_bound(fleet.model, site.sizes, site.slots(1000) / machines).discounted
        ways = [fleet.value_of(policy, book, joint, 60) for book in (by_plan(policy), first_come)]
        plan, simple = (
            f"{100 * (value / proof.lower_bound - 1):.2f} ± {-200 * error / value:.2f}"
            for value, error in ways
        )
        print(
            f"{machines} machines, stop in {every}, lead {lead}: optimum {-proof.upper_bound:.0f} "
            f"to {-proof.lower_bound:.0f}, bound {-machines * bound:.0f}; "
            f"plan {plan}, first come {simple}",
            flush=True,
        )


def pumps() -> None:
    policy = cbsm.solve(parse_model(sheet(failure={"cost": 51_000, "downtime": 500})))
    config = config_of("[planning]\nstops = ['Sat 06:00']\njobs_per_stop = 3")
    began = time.perf_counter()
    text.show(cbsm.simulate_crew(policy, config, machines=400))
    print(f"It took {time.perf_counter() - began:.0f} s.")


def close() -> None:
    """Of 10,000 pumps, 500 run rough from their eighth day, and as many a little rough."""
    config = "[planning]\nstops = ['Sat 06:00']\njobs_per_stop = 60"
    times, random = [], np.random.default_rng(0)

    def timed(books: closing.Books) -> None:
        began = time.perf_counter()
        planning.replan(books)
        times.append(time.perf_counter() - began)

    closing.replan = timed
    with tempfile.TemporaryDirectory() as folder:
        path, rough = Path(folder) / "a.db", random.uniform(3.6, 6.5, 500)
        with Desk(path, config, {None: from_datasheet()}) as desk:
            for day in range(14):
                values = 1.9 * random.lognormal(0, 0.03, 10_000)
                if day >= 7:
                    values[:1000] = [*rough, *np.full(500, 1.9) * 1.022 ** (day - 7)]
                desk.read_fleet(day + 0.5, "vibration", values)
                desk.close(day + 1)
                [plan] = logged(path, "plans", last=1)
                jobs = sum(len(stop["jobs"]) for stop in plan["stops"])
                print(f"day {day + 1}: {jobs} jobs planned in {times[-1]:.2f} s", flush=True)
        print(f"Last three: median {median(times[-3:]):.2f} s, most {max(times[-3:]):.2f} s.")


if __name__ == "__main__":
    for part in (small, pumps, close):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
