"""What a larger crew, or a shorter lead time, is worth to a fleet."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from agent.config import Config, read_config
from cbsm.features.crew.api import FLEETS, PLAN, CrewSimulation, estimate, flat, simulate_crew
from cbsm.features.parallel import in_parallel
from cbsm.features.solve import solve
from cbsm.features.sweep.variants import varied
from plant.arrays import Floats
from plant.errors import InputError
from plant.formats.documents import fold_key
from plant.model import Model
from policies.alpha import Policy

JOBS = "planning.jobs_per_stop"
MOST_POINTS = 50


@dataclass(frozen=True, eq=False)
class CrewSweep:
    """The same fleets, with the same luck, under the plan at each value."""

    parameters: tuple[str, ...]
    values: list[float]
    runs: list[CrewSimulation]

    def samples(self, index: int) -> dict[str, Floats]:
        """`gain` is the worth above that at the first value."""
        first, own = (self.runs[n].samples[PLAN] for n in (0, index))
        return own | {"gain": own["worth"] - first["worth"]}

    def fields(self) -> dict[str, Any]:
        points = [
            {"value": value, "per_period": {k: estimate(s) for k, s in self.samples(n).items()}}
            for n, value in enumerate(self.values)
        ]
        trial = self.runs[0].trial
        size = {"machines": trial.machines, "fleets": self.runs[0].fleets, "periods": trial.periods}
        return {"parameters": self.parameters, **size, "points": points}

    def records(self) -> list[dict[str, object]]:
        return [{"value": value} | flat(self.samples(n)) for n, value in enumerate(self.values)]


def sweep_crew(
    model: Model,
    config: Path,
    parameters: Sequence[str],
    values: Sequence[float] | None,
    *,
    machines: int | None = None,
    periods: int | None = None,
    fleets: int = FLEETS,
    seed: int = 0,
    workers: int | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> CrewSweep:
    """By default the crew is swept, from one job less than the config has to twice as many."""
    settings = read_config(config)
    if (planning := settings.planning) is None:
        raise InputError("--config: has no [planning], which gives the stops and the crew")
    keys = [key for key in parameters if fold_key(key) not in (JOBS, "jobs_per_stop")]
    has_jobs, own = len(keys) < len(parameters) or not parameters, planning.jobs_per_stop
    if values is None and not keys and "jobs_per_stop" in planning.model_fields_set:
        values = [max(own - 1, 1), own, own + 1, 2 * own]
    if not values or len(values := sorted(set(values))) > MOST_POINTS:
        raise InputError(f"--values: give 1 to {MOST_POINTS} of them")
    if has_jobs and not all(value >= 1 and float(value).is_integer() for value in values):
        raise InputError(f"--values: {JOBS} is a whole number, 1 or more")
    configs = [
        settings.model_copy(
            update={"planning": planning.model_copy(update={"jobs_per_stop": int(v)})}
        )
        if has_jobs
        else settings
        for v in values
    ]
    sources = [varied(model, keys, v) for v in values] if keys else [solve(model)] * len(values)
    run = partial(_point, machines=machines, periods=periods, fleets=fleets, seed=seed)
    finished = count(1)
    points = list(zip(sources, configs, strict=True))
    runs = in_parallel(run, points, workers, lambda: progress(next(finished) / len(points)))
    return CrewSweep(tuple(parameters or [JOBS]), list(values), runs)


def _point(point: tuple[Model | Policy, Config], **size: Any) -> CrewSimulation:
    source, config = point
    policy = source if isinstance(source, Policy) else solve(source)
    return simulate_crew(policy, config, with_baselines=False, **size)
