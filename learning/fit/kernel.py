"""The forward and backward passes of Baum and Welch, with a transition for each action.

Steps r, states i and j, channels m. `emission` is (M, levels + 1, S); its last row, which level -1
picks, is all ones and stands for silence. `allowed` (reported, S) is 1 where a state fits what was
seen. `first` (A, S) is where each row of a transition stops being 0. Each forward vector is
scaled to sum to 1, which makes it the agent's belief.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numba import njit
from numpy.typing import NDArray

from plant.arrays import Floats, Ints

NEGLIGIBLE = 1e-30
TINY = 1e-100
"""Added where a zero would make a record that contradicts the model stop the whole fit."""


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp"}}
    try:
        return cast(Callable[..., Any], njit(cache=True, **options)(function))
    except RuntimeError:  # no folder for the cache can be written
        return cast(Callable[..., Any], njit(**options)(function))


@_compiled
def forward(
    transition: Floats,
    first: NDArray[np.uint64],
    emission: Floats,
    allowed: Floats,
    start: Floats,
    action: Ints,
    levels: Ints,
    seen: Ints,
    bounds: Ints,
    belief: Floats,
    evidence: Floats,
) -> float:
    """Fill the (R, S) beliefs and the (R, S) evidence over its chance; give the log-likelihood."""
    states = np.uint64(belief.shape[1])  # unsigned indices need no check for wrapping round
    before, now = np.empty(states), np.empty(states)
    total, product = 0.0, 1.0
    for life in range(len(bounds) - 1):
        for j in range(states):
            before[j] = start[life, j]
        for r in range(np.uint64(bounds[life]), np.uint64(bounds[life + 1])):
            a, report = np.uint64(action[r]), np.uint64(seen[r])
            for j in range(states):
                now[j] = TINY
                evidence[r, j] = allowed[report, j]
            for i in range(states):
                mass = before[i]
                if mass > NEGLIGIBLE:
                    for j in range(first[a, i], states):
                        now[j] += mass * transition[a, i, j]
            for m in range(levels.shape[1]):
                level = np.uint64(levels[r, m] if levels[r, m] >= 0 else emission.shape[1] - 1)
                for j in range(states):
                    evidence[r, j] *= emission[m, level, j]
            chance = 0.0
            for j in range(states):
                chance += now[j] * evidence[r, j]
            for j in range(states):
                evidence[r, j] /= chance
                belief[r, j] = before[j] = now[j] * evidence[r, j]
            product *= chance
            if product < 1e-30:
                total, product = total + np.log(product), 1.0
    return total + float(np.log(product))


@_compiled
def backward(
    transition: Floats,
    first: NDArray[np.uint64],
    start: Floats,
    action: Ints,
    levels: Ints,
    bounds: Ints,
    belief: Floats,
    evidence: Floats,
    moved: Floats,
    emitted: Floats,
    began: Floats,
) -> None:
    """Add the expected counts to `moved` (over the transition), `emitted` and `began`.

    `belief` becomes the probability of each state given the whole life.
    """
    states = np.uint64(belief.shape[1])
    later, weighed = np.empty(states), np.empty(states)
    for life in range(len(bounds) - 1):
        for j in range(states):
            later[j] = 1.0
        for step in range(bounds[life + 1] - 1, bounds[life] - 1, -1):
            r, a = np.uint64(step), np.uint64(action[step])
            for j in range(states):
                weighed[j] = evidence[r, j] * later[j]
                belief[r, j] *= later[j]
            for m in range(levels.shape[1]):
                level = np.uint64(levels[r, m] if levels[r, m] >= 0 else emitted.shape[1] - 1)
                for j in range(states):
                    emitted[m, level, j] += belief[r, j]
            total = 0.0
            for i in range(states):
                mass = start[life, i] if step == bounds[life] else belief[step - 1, i]
                ahead = 0.0
                if mass > NEGLIGIBLE:
                    for j in range(first[a, i], states):
                        ahead += transition[a, i, j] * weighed[j]
                        moved[a, i, j] += mass * weighed[j]
                later[i] = ahead
                total += ahead * mass
            if total < 0.5:  # the record broke with the model here, so what follows tells nothing
                for i in range(states):
                    later[i] = 1.0
        for i in range(states):
            began[life, i] = start[life, i] * later[i]
