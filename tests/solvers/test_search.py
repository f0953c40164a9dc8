"""`bounded` on large sparse problems, on long lives and long horizons, and when it is wrong."""

from dataclasses import replace

import numpy as np
import pytest

from cbsm.features.solve import load_model, solve
from solvers.core.blocks import blocks_of
from solvers.core.problem import prepare
from solvers.core.run import CrossedBoundsError, Run
from solvers.pointbased.lower import LowerBound
from solvers.pointbased.upper import UpperBound
from tests.solvers.hard_models import FAMILIES, earned, optimum
from tests.solvers.references import pomdp_of, random_pomdp, slow_wear, tree_value
from tests.solvers.test_hard_models import stop_after
from tests.solvers.test_methods import assert_closed, outcome
from tests.support.cases import load_case
from tests.support.needs import shared


def with_clock(pomdp, seed, hours=40):
    """The same problem beside a clock that is always shown and changes nothing, in shuffled states.

    For an odd seed, the hour at the start is unknown.
    """
    random, hour = np.random.default_rng(seed), np.eye(hours)
    transition = np.array([np.kron(np.roll(hour, 1, axis=1), t) for t in pomdp.transition])
    observation = np.array([np.kron(hour, o) for o in pomdp.observation])
    start = np.kron(random.dirichlet(np.ones(hours)) if seed % 2 else hour[3], pomdp.start)
    order = random.permutation(len(start))
    tables = transition[:, order][:, :, order], observation[:, order]
    return pomdp_of(*tables, np.tile(pomdp.reward, hours)[:, order], pomdp.discount, start[order])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", ["sparse", "prohibitive", "badly_scaled"])
def test_a_known_part_of_the_state_splits_a_problem_and_keeps_its_value(family, seed):
    small = FAMILIES[family](seed)
    large, best = with_clock(small, seed), optimum(small)
    blocks = blocks_of(prepare(large, large.start, None), np.inf)
    assert blocks.inside.shape[1] <= len(small.states)
    size = max(abs(best), np.abs(small.reward.max(axis=0)).max())
    policy = solve(large, gap=1e-6 * size, time_limit=np.inf)
    found = policy.solution.provenance
    assert found.lower_bound - 1e-10 * size <= best <= found.upper_bound + 1e-10 * size
    assert found.upper_bound - found.lower_bound <= 1e-6 * size
    if family != "prohibitive":
        assert_closed(policy)


@pytest.mark.parametrize("seed", [2, 7])
def test_so_it_does_with_noisy_readings_and_a_horizon(seed):
    small = replace(load_case().pomdp, terminal=np.array([900.0, 300, -500]))
    large = with_clock(small, seed)
    # The order of the states is told by their rewards.
    kinds = np.abs(large.reward[0][:, None] - small.reward[0]).argmin(axis=1)
    found = outcome(replace(large, terminal=small.terminal[kinds]), horizon=3, time_limit=np.inf)
    best = tree_value(small, small.start, 3)
    assert found.lower_bound - 1e-6 <= best <= found.upper_bound + 1e-6
    assert found.lower_bound >= 0.9999 * best


def test_information_is_sought_that_the_first_policy_would_never_buy():
    """A sign at the end of a corridor of 12 tells which of two doors at its start is safe."""
    places, sides = np.eye(13), np.eye(2)
    onward, back = (places[np.clip(np.arange(13) + step, 0, 12)] for step in (1, -1))
    moves = [np.pad(np.kron(move, sides), (0, 1)) for move in (onward, back)]
    transition = np.array([*moves, np.zeros((27, 27)), np.zeros((27, 27))])
    transition[2:, :, 26] = transition[:, 26, 26] = 1
    reward = np.zeros((4, 27))
    reward[2:, :2] = [[100, -200], [-200, 100]]
    seen = np.eye(3)[[2] * 24 + [0, 1, 2]]
    pomdp = pomdp_of(transition, [seen] * 4, reward, 0.99, [0.5, 0.5] + [0] * 25)
    policy = solve(pomdp)
    found = policy.solution.provenance
    assert earned(policy) == pytest.approx(100 * 0.99**24)
    assert (found.lower_bound, found.upper_bound) == pytest.approx((earned(policy),) * 2, rel=1e-4)


@pytest.mark.parametrize(
    ("file", "low", "high"),
    [
        ("RockSample_4_4.pomdp", 17.9245, 17.9245),
        ("bulkhead-999.pomdp", -1341, 1906),
        ("fatigue930.pomdp", -23.43, -7.25),
        ("TagAvoid.pomdp", -6.37, -1.04),
        ("mit.POMDP", 0.76, 0.885),
    ],
)
def test_public_problems_reach_the_gap_that_sarsop_proved(file, low, high):
    found = outcome(load_model(shared("public-pomdp", file)), gap=high - low + 1e-6, time_limit=120)
    assert found.stop_reason == "gap"
    assert found.lower_bound <= high + 1e-4
    assert found.upper_bound >= low - 1e-4


def test_a_life_of_thousands_of_periods_is_proved_within_two_percent():
    policy = solve(slow_wear(10, 3000, 0.99995), gap=0.15, time_limit=120)
    found = policy.solution.provenance
    assert found.upper_bound - found.lower_bound <= 0.15 <= 0.02 * abs(found.value)
    assert_closed(policy)


def test_profit_that_is_earned_anyway_does_not_loosen_the_default_gap():
    pomdp = load_case().pomdp
    plain, rich = outcome(pomdp), outcome(replace(pomdp, reward=pomdp.reward + 1e7))
    cost = pomdp.reward.max() / (1 - pomdp.discount) - plain.value
    assert rich.upper_bound - rich.lower_bound <= 1e-3 * cost


@pytest.mark.parametrize("checks", [0, 300])
@pytest.mark.parametrize("discount", [0.95, 1])
@pytest.mark.parametrize("solver", ["bounded", "perseus"])
def test_periods_that_there_was_no_time_for_keep_true_bounds(monkeypatch, solver, discount, checks):
    pomdp = replace(random_pomdp(11, discount), terminal=None)
    pomdp, horizon = replace(pomdp, terminal=np.arange(len(pomdp.states)) * 5.0), 700
    exact = outcome(pomdp, solver="avp", horizon=horizon)
    stop_after(monkeypatch, checks)
    policy = solve(pomdp, solver=solver, horizon=horizon)
    found, rounding = policy.solution.provenance, 1e-9 * np.abs(pomdp.reward).max() * horizon
    assert found.stop_reason == "time_limit"
    assert found.lower_bound <= exact.upper_bound + rounding
    assert solver == "perseus" or found.upper_bound >= exact.lower_bound - rounding
    beliefs = np.random.default_rng(0).dirichlet(np.ones(len(pomdp.states)), 50)
    for left, stage in enumerate(policy.solution.stages, 1):
        own = (beliefs @ stage.vectors.T).max(axis=1)
        assert (own <= policy.action_values(beliefs, left).max(axis=1) + rounding).all(), left


def test_bounds_that_cross_are_reported_as_a_bug(monkeypatch):
    def begin(upper, begin=UpperBound.begin):
        values = begin(upper)
        upper.value /= 2
        return values

    monkeypatch.setattr(UpperBound, "begin", begin)
    with pytest.raises(CrossedBoundsError, match="This is a bug in cbsm"):
        solve(load_case())


@pytest.mark.parametrize("discount", [0.9, 1])
def test_they_follow_the_policy_for_no_end_whatever_a_wrong_door_costs(monkeypatch, discount):
    """Listen at a cost of 1, which tells all, and then open the door that pays 10."""
    transition = [np.eye(2), np.full((2, 2), 0.5), np.full((2, 2), 0.5)]
    reward = [[-1, -1], [10, -1e18], [-1e18, 10]]
    pomdp = pomdp_of(transition, [np.eye(2), *transition[1:]], reward, discount, [0.5, 0.5])
    stop_after(monkeypatch, 500)
    found = outcome(pomdp, solver="bounded", horizon=2000)
    assert found.stop_reason == "time_limit"
    assert found.value == pytest.approx(
        (np.tile([-1, 10], 1000) * discount ** np.arange(2000)).sum()
    )


def proved_by(upper):
    """What the upper bound's graph proves, worked out afresh from the problem's full tables."""
    blocks, graph, problem = upper.blocks, upper._graph, upper.blocks.problem
    points, values, d = graph.points[: upper.size], upper.values, blocks.dynamics
    corners = values[: problem.states]
    worth = points @ problem.revealing_values(corners).T
    savings = points @ corners - values
    for point, action in np.argwhere(graph.first_row[: upper.size] >= 0):
        predicted = points[point] @ problem.moves[action]
        for z, link in enumerate(range(*d.first_link[action : action + 2])):
            row = graph.first_row[point, action] + z
            own = slice(graph.places[row], graph.places[row] + graph.counts[row])
            weights, members = graph.weights[own], graph.members[own]
            target = predicted * problem.likelihood[d.branches[link]]
            assert (weights >= 0).all()
            assert (weights @ points[members] <= target * (1 + 1e-12)).all()
            worth[point, action] -= problem.discount * weights @ savings[members]
    residual = (worth.max(axis=1) - values).max()
    return worth[problem.states].max() + problem.discount * residual * problem.periods


@pytest.mark.parametrize("pomdp", [load_case("s10-m3x3-1").pomdp, slow_wear()])
def test_every_mixture_fits_under_its_belief_and_the_bound_follows_from_them(pomdp):
    problem = prepare(pomdp, pomdp.start, None)
    run, blocks = Run("bounded", problem), blocks_of(problem)
    lower, upper = LowerBound(blocks, run), UpperBound(blocks.apart(), run)
    lower.begin(upper.begin())
    seen = upper.value
    for _ in range(6):
        lower.improve(lower.sample(200), 1e-4, 1e-4)
        upper.tighten(lower.working, 1e-4)
    assert upper.value < (seen + lower.value) / 2
    assert upper.value == pytest.approx(proved_by(upper), abs=1e-3)
