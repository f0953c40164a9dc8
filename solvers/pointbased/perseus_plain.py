"""Perseus as the paper gives it (Section 3.2 and Fig. 1, after Spaan and Vlassis, 2005).

One set of beliefs is collected by acting at random. The value starts as the single vector
min R / (1 - beta). A stage backs up one random belief at a time, among those that are still worth
less than in the stage before. It stops when no belief gains epsilon in a stage.

The last stage's vectors rest on earlier ones that have been dropped, so acting on them need not
earn their value. Once the search is over they are wired into a controller, whose value is proved.
"""

from dataclasses import dataclass

import numpy as np

from plant.arrays import Floats
from plant.errors import InputError
from policies.solution import Stage
from solvers.core.blocks import Beliefs, Nodes, blocks_of
from solvers.core.problem import Problem
from solvers.core.run import Result, Run, Stop, StoppedError
from solvers.core.shelves import stock_of
from solvers.pointbased.controller import one_plan_each
from solvers.pointbased.evaluation import evaluate
from solvers.pointbased.pointwise import plans_at

_BELIEFS = 1000
_MOST_STEPS = 10_000
"""Of all the random walks together, if they keep meeting the same beliefs."""
_DEFAULT_EPSILON = 1e-7
"""As a share of a typical reward."""
_PROOF_SHARE = 0.1
"""Of the time limit, which the search leaves for the proof."""


@dataclass(frozen=True, eq=False)
class _Iterate:
    """A stage, and the belief (K, S) that each of its vectors was made for."""

    stage: Stage
    sources: Floats


def solve(problem: Problem, run: Run) -> Result:
    if problem.horizon is not None:
        raise InputError(
            "perseus-plain plans for no end; leave out --horizon, or use --solver perseus"
        )
    worst = problem.reward.min() * problem.periods
    first = Stage(np.full((1, problem.states), worst), np.zeros(1, np.int64))
    latest = _Iterate(first, problem.start[None])
    epsilon, gain, count = _epsilon(problem, run), np.inf, 0
    with run.stoppable():
        beliefs = _random_beliefs(problem, run)
        values = np.full(len(beliefs), worst)
        while gain >= epsilon:
            latest, raised = _backup_stage(problem, run, latest.stage, beliefs, values)
            gain, values, count = (raised - values).max(), raised, count + 1
            run.report(f"stage {count}, {len(latest.sources)} vectors")
        run.reason = Stop.CONVERGED
    return Result([_proved(problem, run, latest, epsilon)], None)


def _epsilon(problem: Problem, run: Run) -> float:
    """Epsilon if given; a gap is spread over all the periods that count."""
    spread = _DEFAULT_EPSILON if run.gap is None else run.gap / problem.periods
    return max(spread if run.epsilon is None else run.epsilon, 1e-13 * problem.periods)


def _check(run: Run) -> None:
    run.check()
    if run.seconds_left < _PROOF_SHARE * run.time_limit:
        raise StoppedError(Stop.TIME_LIMIT)


def _random_beliefs(problem: Problem, run: Run) -> Floats:
    """The different beliefs on walks from the start, each as long as the discount looks ahead."""
    length, belief, met = max(10, round(5 * problem.periods)), problem.start, dict[bytes, Floats]()
    for step, action in enumerate(run.random.integers(problem.actions, size=_MOST_STEPS).tolist()):
        _check(run)
        met.setdefault(belief.round(12).tobytes(), belief)
        if len(met) == _BELIEFS:
            break
        predicted, branches = belief @ problem.moves[action], problem.branches(action)
        chances = np.append(branches @ predicted, problem.revealed[action] * predicted)
        seen = int(run.random.choice(len(chances), p=chances / chances.sum()))
        if (step + 1) % length == 0:
            belief = problem.start
        elif seen < len(branches):
            belief = predicted * branches[seen] / chances[seen]
        else:
            belief = np.eye(1, problem.states, seen - len(branches))[0]
    return np.array(list(met.values()))


def _backup_stage(
    problem: Problem, run: Run, old: Stage, beliefs: Floats, before: Floats
) -> tuple[_Iterate, Floats]:
    """Vectors under which no belief is worth less than before, and what each is now worth."""
    future = old.vectors
    linear = problem.linear_part(future.max(axis=0))
    owners = np.repeat(np.arange(problem.actions), np.diff(problem.first))
    values, waiting = np.full(len(beliefs), -np.inf), np.arange(len(beliefs))
    vectors, actions, sources = [], [], []
    while len(waiting):
        _check(run)
        drawn = waiting[run.random.integers(len(waiting))]
        belief = beliefs[drawn]
        scores = problem.successors(belief[None])[0] @ future.T
        ahead = np.bincount(owners, scores.max(axis=1), problem.actions)
        action = int((linear @ belief + problem.discount * ahead).argmax())
        following = future[scores[owners == action].argmax(axis=1)] * problem.branches(action)
        vector = linear[action] + problem.discount * (problem.moves[action] @ following.sum(0))
        if vector @ belief < before[drawn]:
            best = (future @ belief).argmax()
            vector, action = future[best], old.actions[best]
        vectors.append(vector)
        actions.append(action)
        sources.append(drawn)
        values = np.maximum(values, beliefs @ vector)
        waiting = waiting[(values[waiting] < before[waiting]) & (waiting != drawn)]
    return _Iterate(Stage(np.array(vectors), np.array(actions)), beliefs[sources]), values


def _proved(problem: Problem, run: Run, last: _Iterate, epsilon: float) -> Stage:
    """A controller with a node for each vector, which goes on as is best at its belief."""
    blocks, homes = blocks_of(problem), np.zeros_like(last.stage.actions)
    nodes = Nodes(last.stage.vectors, last.stage.actions, homes)
    stock, sources = (
        stock_of(blocks, nodes),
        Beliefs(last.sources.copy(), homes, np.ones(len(homes))),
    )
    plans = plans_at(blocks, stock, sources, nodes.actions, lambda: None)[0]
    controller = one_plan_each(blocks, plans, homes, stock.known)
    # If there is no time to solve for its value, the vectors are only moved by their residual.
    values = evaluate(blocks, controller, nodes.vectors, np.inf, lambda: None)
    with run.stoppable():
        values = evaluate(blocks, controller, nodes.vectors, epsilon, run.check)
    return Stage(values, nodes.actions)
