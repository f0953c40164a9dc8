"""Beliefs that can be reached, found by simulation."""

import numpy as np

from plant.arrays import Floats, Ints
from policies.solution import Stage
from solvers.core.backup import distinct_rows
from solvers.core.native import kernel
from solvers.core.problem import Problem

_UNHEARD = 0.1
"""How often a wandering walk goes without its observation, as when monitors are silent."""
_WHIM = 0.12
"""How often a wandering walk takes up an action of its own, or goes back to the advice."""
_LONGEST = 60_000
"""Steps simulated so as to see whole lives, if the discount makes them count."""


def following(problem: Problem, random: np.random.Generator, count: int, policy: Stage) -> Floats:
    """`count` beliefs, each as often as the policy meets it in discounted time from the start."""
    stride = max(2, int(min(30 * problem.periods, _LONGEST) / count))
    return _sample(problem, random, count, stride, policy, problem.start[None], problem.periods, 0)


def wandering(problem: Problem, random: np.random.Generator, count: int, policy: Stage) -> Floats:
    """About `count` beliefs that a plant may meet though the policy would not.

    Walks set out from any known state, miss observations, and ignore the advice for a while.
    Some beliefs are simply scattered, since a user may ask about any.
    """
    origins = np.vstack([problem.landmarks, np.tile(problem.start, (problem.states // 3, 1))])
    found = _sample(problem, random, 2 * count, 2, policy, origins, 20, _WHIM)
    anywhere = random.dirichlet(np.full(problem.states, 1.5 / problem.states), count // 3)
    return np.vstack([found[random.permutation(different(found)[0])[:count]], anywhere])


def different(beliefs: Floats) -> tuple[Ints, Ints]:
    """The first of each set of beliefs that agree to nine digits, and the set of every belief."""
    return distinct_rows(np.rint(np.log(beliefs + 1e-300) * 1e9).astype(np.int64))


def _sample(
    problem: Problem,
    random: np.random.Generator,
    count: int,
    stride: int,
    policy: Stage,
    origins: Floats,
    length: float,
    whim: float,
) -> Floats:
    """Every `stride`-th belief, on walks from the origins that last `length` steps on average."""
    steps = count * stride
    restarts = np.where(
        random.random(steps) * length < 1, random.integers(len(origins), size=steps), -1
    )
    restarts[0] = 0
    # An own action holds until the next change of mind; a negative one means "as advised".
    minds = random.integers(-problem.actions, problem.actions, size=steps)
    minds[0] = -1
    own = minds[np.cumsum(random.random(steps) < whim) % steps]
    draws = random.random(steps)
    if whim:
        draws[random.random(steps) < _UNHEARD] = np.inf
    model = (problem.transition, problem.likelihood, problem.first, problem.revealed)
    return _walk(restarts, own, draws, stride, origins, policy.vectors, policy.actions, *model)


@kernel("I1 I1 F1 int F2 F2 I1 F3 F2 I1 F2")
def _walk(
    restarts: Ints,
    own: Ints,
    draws: Floats,
    stride: int,
    origins: Floats,
    vectors: Floats,
    actions: Ints,
    transition: Floats,
    likelihood: Floats,
    first: Ints,
    revealed: Floats,
) -> Floats:
    """A draw picks the observation; one beyond them all leaves the belief as predicted."""
    states = origins.shape[1]
    found = np.empty((len(draws) // stride, states))
    belief, predicted = np.empty(states), np.empty(states)
    for step in range(len(draws)):
        for s in range(states):
            if restarts[step] >= 0:
                belief[s] = origins[restarts[step], s]
            found[step // stride, s], predicted[s] = belief[s], 0
        action, best = own[step], -np.inf
        for k in range(len(vectors) if action < 0 else 0):
            worth = 0.0
            for s in range(states):
                worth += vectors[k, s] * belief[s]
            if worth > best:
                action, best = actions[k], worth
        for i in range(states):
            if belief[i] > 1e-100:
                for s in range(states):
                    predicted[s] += belief[i] * transition[action, i, s]
        draw = draws[step]
        for s in range(states):
            belief[s] = predicted[s]
        for z in range(first[action], first[action + 1]):
            chance = 0.0
            for s in range(states):
                chance += predicted[s] * likelihood[z, s]
            draw -= chance
            if draw < 0:
                for s in range(states):
                    belief[s] *= likelihood[z, s] / chance
                break
        for seen in range(states if draw >= 0 else 0):
            draw -= predicted[seen] * revealed[action, seen]
            if draw < 0:
                for s in range(states):
                    belief[s] = s == seen
                break
    return found
