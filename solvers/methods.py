"""The one way in to every solver: checks the settings, runs the solver, and reports in money."""

import importlib
import math
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import cast

from plant.arrays import Floats
from plant.errors import InputError, index_of
from plant.pomdp import Pomdp
from policies.solution import Provenance, Solution
from solvers.core.induction import value_of
from solvers.core.problem import Problem, prepare
from solvers.core.run import Progress, Result, Run, Stop, TooManyVectorsError

_MODULES = {
    "perseus": "solvers.pointbased.perseus",
    "perseus-plain": "solvers.pointbased.perseus_plain",
    "ip": "solvers.exact.ip",
    "avp": "solvers.exact.avp",
    "dp": "solvers.exact.dp",
    "dp-compact": "solvers.exact.dp_compact",
    "bounded": "solvers.pointbased.bounded",
}
SOLVERS = ("auto", *_MODULES)
LONGEST_HORIZON = 100_000
COMPILING = "Compiling the solver for this computer. This takes up to a minute, once."

_MOST_STAGE_NUMBERS = 2_000_000
"""Horizon times states: a policy keeps at least a few vectors for every period."""
_HIGHEST_DISCOUNT = 0.999999999
_MOST_STATES = 5000
"""For the solvers whose every belief spans all the states."""
_FEW_STATES = 12
_FEW_SUMS = 20_000
"""For a finite horizon, auto is avp if there are few states, its cross sums stay small, and it
needs no more than half of the time."""


def solve_pomdp(
    pomdp: Pomdp,
    start: Floats,
    *,
    informed: Pomdp | None = None,
    periodic: Pomdp | None = None,
    solver: str = "auto",
    horizon: int | None = None,
    epsilon: float | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
) -> Solution:
    """Solve for the belief `start`. Loading and compiling are not counted as solving time.

    If `pomdp` hears less than the real monitors say, `informed` must hear at least as much.
    `periodic` is the POMDP of one period, where `pomdp` comes from a model of a machine.
    """
    solver = SOLVERS[index_of(solver.replace("_", "-"), SOLVERS, "solver")]
    _check(pomdp, solver, horizon, epsilon, gap, time_limit)
    from solvers.core.native import serial_blas  # loads numba, which importing this module must not

    problem = prepare(pomdp, start, horizon, informed, periodic)
    run = Run(
        solver,
        problem,
        epsilon=epsilon,
        gap=gap,
        time_limit=time_limit,
        seed=seed,
        progress=progress,
    )
    with serial_blas:
        result = _run(solver, problem, run)
        value = value_of(problem, result.stages)
    upper = result.upper
    if upper is not None and problem.informed is not None and run.solver != "bounded":
        upper = problem.ceiling()
    upper = None if upper is None else run.above(value, float(upper)) * problem.scale
    provenance = Provenance(
        solver=run.solver,
        belief=tuple(start.tolist()),
        value=value * problem.scale,
        lower_bound=value * problem.scale,
        upper_bound=upper,
        seconds=run.seconds,
        stop_reason=run.reason.value,
        settings={
            "solver": solver,
            "epsilon": epsilon,
            "gap": gap,
            "time_limit": run.time_limit if math.isfinite(run.time_limit) else None,
            "seed": seed,
            "threads": run.threads,
        },
    )
    return Solution(tuple(s.scaled(problem.scale) for s in result.stages), horizon, provenance)


def _run(solver: str, problem: Problem, run: Run) -> Result:
    if solver == "auto":
        if problem.horizon is not None and problem.states <= _FEW_STATES:
            with suppress(TooManyVectorsError), run.within(0.5):
                result = cast(Result, _load("avp", run).solve(problem, run, _FEW_SUMS))
                if run.reason is not Stop.TIME_LIMIT:
                    return result
        solver = "bounded"
    return cast(Result, _load(solver, run).solve(problem, run))


def _load(solver: str, run: Run) -> ModuleType:
    """Import a solver's module, which compiles its kernels and no others."""
    run.solver = solver
    with run.paused():
        from solvers.core.native import compiled_meanwhile, on_compiling

        with on_compiling(lambda: run.report(COMPILING)):
            if solver == "bounded":
                with compiled_meanwhile("solvers.pointbased.search"):
                    for module in ("lower", "markov"):
                        importlib.import_module(f"solvers.pointbased.{module}")
            return importlib.import_module(_MODULES[solver])


def _check(
    pomdp: Pomdp,
    solver: str,
    horizon: int | None,
    epsilon: float | None,
    gap: float | None,
    time_limit: float | None,
) -> None:
    if horizon is None and solver in ("dp", "dp-compact"):
        raise InputError(
            f"{solver} plans for a fixed number of periods; give --horizon, or use --solver auto"
        )
    if horizon is None and pomdp.discount >= 1:
        raise InputError(
            "with a discount of 1 (or none given), the value of an endless horizon is not finite; "
            "give --horizon N, or a --discount below 1"
        )
    if horizon is None and pomdp.discount > _HIGHEST_DISCOUNT:
        raise InputError(
            f"discount: is {pomdp.discount}, so near 1 that rounding would spoil the bounds; "
            f"give at most {_HIGHEST_DISCOUNT}, or use a longer period"
        )
    if len(pomdp.states) > _MOST_STATES and solver not in ("auto", "bounded"):
        raise InputError(
            f"{solver} takes up to {_MOST_STATES:,} states, and this model has "
            f"{len(pomdp.states):,}; use --solver auto"
        )
    longest = min(LONGEST_HORIZON, _MOST_STAGE_NUMBERS // len(pomdp.states))
    reason = f" for {len(pomdp.states):,} states" * (longest < LONGEST_HORIZON)
    if horizon is not None and not 1 <= horizon <= longest:
        raise InputError(
            f"horizon: is {horizon}; give 1 to {longest:,} periods{reason}, "
            "or leave it out for no end"
        )
    for name, amount in (("epsilon", epsilon), ("gap", gap)):
        if amount is not None and not 0 <= amount < math.inf:
            raise InputError(f"{name}: is {amount:g}; give an amount of money, 0 or more")
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"time limit: is {time_limit:g}; give a number of seconds above 0")
