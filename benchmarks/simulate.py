"""The simulator's speed and memory, and with --cases its agreement with the solver on every case.

python -m benchmarks.simulate [--cases]
"""

import argparse
import statistics
import time
import tracemalloc

from threadpoolctl import threadpool_limits

from cbsm.features.simulate.api import CEILING, POMDP, simulate
from cbsm.features.solve import solve
from tests.support.cases import EXPECTED, load_case


def speed(name, machines=32_768, periods=300):
    policy, rates = solve(load_case(name)), []
    for seed in range(3):
        started = time.perf_counter()
        simulate(policy, machines=machines, periods=periods, seed=seed, with_baselines=False)
        rates.append(machines * periods / (time.perf_counter() - started) / 1e6)
    print(
        f"{name}: {statistics.median(rates):.1f} million machine-periods a second on one core "
        f"(target 5; median of 3 runs of {machines:,} machines for {periods} periods)"
    )


def memory(name, machines=2000):
    policy = solve(load_case(name))
    for periods in (100, 1000, 10_000):
        tracemalloc.start()
        simulate(policy, machines=machines, periods=periods, with_baselines=False)
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        print(f"{name}: peak {peak:.1f} MB allocated over {periods:,} periods (target: no growth)")


def agreement():
    print("\nIn standard errors. Targets: policy within 3, baselines below 3, ceiling above -3.")
    print(
        f"{'case':<14}{'policy - solver':>16}{'best baseline - policy':>24}{'ceiling - best':>16}"
    )
    for name in EXPECTED:
        run = simulate(solve(load_case(name), time_limit=10), machines=1000)
        scores = dict(run.scores)
        ours, ceiling = scores.pop(POMDP).discounted, scores.pop(CEILING).discounted
        rival = max(-s.behind.mean / (s.behind.standard_error or 1) for s in scores.values())
        best = max(ours.mean, *(score.discounted.mean for score in scores.values()))
        print(
            f"{name:<14}{(ours.mean - run.solver_value) / ours.standard_error:>16.1f}"
            f"{rival:>24.1f}{(ceiling.mean - best) / ceiling.standard_error:>16.1f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", action="store_true", help="also check all ten cases")
    cases = parser.parse_args().cases
    with threadpool_limits(1):
        speed("s3-m2x2-1")
        speed("s3-m3x3-1")
        memory("s3-m3x3-1")
    if cases:
        agreement()
