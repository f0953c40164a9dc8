"""From a model to a policy."""

import math
import re
from collections.abc import Callable, Sequence
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from plant.arrays import Floats
from plant.errors import InputError, require
from plant.formats.cassandra.reader import LARGEST_FILE, read_pomdp
from plant.formats.files import read_text
from plant.model import Model, ordering_of, padded, pomdp_of
from plant.modelfile import parse_model, read_model
from plant.pomdp import Pomdp
from policies.alpha import Policy
from solvers.core.problem import ideal_of
from solvers.core.run import Progress, Stop
from solvers.methods import solve_pomdp
from solvers.monitors.bracket import lists, solve_between

_STATES = re.compile(r"^[ \t]*+states[ \t]*+:", re.MULTILINE | re.IGNORECASE)


class SolveInterrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `policy` is the best one found until then."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy


def load_model(path: str | PathLike[str], notes: list[str] | None = None) -> Model | Pomdp:
    """Read a model file or a .pomdp file. What had to be adjusted is appended to `notes`."""
    path = Path(path)
    suffix = path.suffix.lower()
    is_pomdp = suffix in (".pomdp", ".mdp") or (
        # Any other name, such as tiger.pomdp.txt, is judged by what the file holds.
        suffix != ".toml" and path.is_file() and _STATES.search(read_text(path, LARGEST_FILE))
    )
    return read_pomdp(path, notes) if is_pomdp else read_model(path, notes)


def with_discount(source: Model | Pomdp, discount: float | None) -> Model | Pomdp:
    """The same model with another discount; None leaves it as it is."""
    if discount is None or discount == source.discount:
        return source
    if not 0 <= discount <= 1:
        raise InputError(f"discount: is {discount:g}; give a number from 0 to 1, such as 0.95")
    if isinstance(source, Pomdp):
        return source.changed(discount=discount)
    return parse_model(source.document() | {"discount": float(discount)}, source.name)


def with_terminal(source: Model | Pomdp, terminal: Sequence[float] | Floats) -> Model | Pomdp:
    """The same model with another worth of each state at the end of a horizon."""
    values = np.array(terminal, dtype=object)
    if values.shape != (len(source.states),) or not all(
        isinstance(v, Real) and math.isfinite(v) for v in values
    ):
        raise InputError(
            f"terminal: should be {len(source.states)} numbers, the worth of each state at the end"
        )
    if isinstance(source, Pomdp):
        return source.changed(terminal=values.astype(np.float64))
    return parse_model(source.document() | {"resale": list(map(float, values))}, source.name)


def unused_keys(source: Model | Pomdp, horizon: int | None) -> list[str]:
    """Notes on what the model gives, but a solve with this horizon passes over."""
    if horizon is None and isinstance(source, Model) and source.file.resale is not None:
        return ["resale: is not used without --horizon, since the machine is then never sold"]
    return []


def solve(
    source: Model | Pomdp,
    *,
    solver: str = "auto",
    horizon: int | None = None,
    terminal: Sequence[float] | Floats | None = None,
    belief: Sequence[float] | Floats | None = None,
    discount: float | None = None,
    epsilon: float | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
) -> Policy:
    """Find a policy, with bounds on the best possible value at `belief` (default: the initial one).

    `horizon` is the number of decisions (default: no end), and `terminal` what each state is worth
    after the last, in place of a model's `resale`; a cost is negative.
    `epsilon`, the pruning tolerance, and
    `gap`, the distance wanted between the bounds (default: 0.01% of the value), are in the
    model's money. After `time_limit` seconds (default: 60) the best policy so far is returned.
    The outcome is in `policy.solution.provenance`. Ctrl-C raises SolveInterrupted.
    """
    require(source, (Model, Pomdp), "a model from cbsm.load_model")
    source = with_discount(source, discount)
    if terminal is not None:
        if horizon is None:
            raise InputError("terminal: is the worth after the last period; give --horizon too")
        source = with_terminal(source, terminal)
    if isinstance(source, Model):
        source = source.observing(None)
    outline = source.unmonitored if isinstance(source, Model) else source
    pomdp, ordering = pomdp_of(outline), ordering_of(outline)
    if horizon is not None and ordering is not pomdp:
        raise InputError(
            "horizon: cannot be planned with lead times or a window; leave out one or the other"
        )
    start = padded(pomdp.belief(belief), ordering)
    settings: dict[str, Any] = {
        "solver": solver,
        "horizon": horizon,
        "epsilon": epsilon,
        "gap": gap,
        "time_limit": time_limit,
        "seed": seed,
    }
    if isinstance(source, Model) and not lists(source, solver):
        source, solution = solve_between(source, start, progress, **settings)
    else:
        solution = solve_pomdp(
            ordering_of(source).priced(),
            start,
            periodic=pomdp if isinstance(source, Model) else None,
            progress=progress,
            **settings,
        )
    policy = Policy(source, solution.over(len(pomdp.states)))
    if solution.provenance.stop_reason == Stop.INTERRUPTED:
        raise SolveInterrupted(policy)
    return policy


def influenced_cost(policy: Policy) -> float:
    """How far the policy's value lies below that of a machine that never wore.

    For a .pomdp file, whose highest reward may be a rare prize, it is at most the value's own size.
    """
    value = policy.solution.provenance.value
    cost = max(ideal_of(policy.pomdp, policy.horizon) - value, 0.0)
    return cost if isinstance(policy.source, Model) else min(cost, abs(value))


def gap_share(policy: Policy) -> float | None:
    """The distance between the bounds as a share of `influenced_cost`; None if there is none."""
    found, cost = policy.solution.provenance, influenced_cost(policy)
    if found.upper_bound is None or found.lower_bound is None:
        return None
    gap = found.upper_bound - found.lower_bound
    return gap / cost if cost else None if gap else 0.0
