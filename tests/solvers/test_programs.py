"""The three in-house linear programs, against scipy's HiGHS."""

import numpy as np
import pytest
from scipy.optimize import linprog

from solvers.core.native import kernel
from solvers.core.problem import prepare
from solvers.core.run import Run
from solvers.core.shelves import STRIDE, Shelves
from solvers.exact import avp
from solvers.exact.avp import BendersPruner
from solvers.exact.ip import ClassicPruner, best_at
from solvers.pointbased.interpolation import best_mixture, simplex_for
from tests.solvers.references import highs_margin, random_pomdp


@pytest.fixture(params=["ip", "avp"])
def pruner(request):
    pomdp = random_pomdp(0)
    problem = prepare(pomdp, pomdp.start, None)
    kind = ClassicPruner if request.param == "ip" else BendersPruner
    return kind(problem, Run(request.param, problem))


def vectors(random, count, states, tied):
    """Small integers, which tie and repeat, or tangents of a sphere, which are all needed."""
    if tied:
        return random.integers(-2, 3, (count, states)).astype(float)
    directions = random.random((count, states))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


@pytest.mark.parametrize("seed", range(60))
def test_the_witness_program_agrees_with_highs(pruner, seed):
    random = np.random.default_rng(seed)
    vector, *others = vectors(random, random.integers(2, 60), random.integers(1, 10), seed % 2)
    others = np.array(others)
    assert pruner.excess(vector[None], others) == pytest.approx(
        highs_margin(vector, others), abs=1e-8
    )


@pytest.mark.parametrize(("count", "states"), [(300, 6), (90, 7), (80, 8), (40, 23), (6, 150)])
def test_so_it_does_with_many_vectors_or_many_states(pruner, count, states):
    random = np.random.default_rng(count)
    tested, others = vectors(random, 3, states, False), vectors(random, count, states, False)
    for shift in (0, -0.3):
        expected = max(highs_margin(vector, others) for vector in tested) + shift
        assert pruner.excess(tested + shift, others) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_prohibitive_entries_blur_no_tolerance(pruner, seed):
    """Every face of the simplex keeps its value, though some vectors are of use only on one."""
    random, states = np.random.default_rng(seed), 3 + seed % 4
    left, right = (vectors(random, 15, states, False) for _ in range(2))
    for side in (left, right):
        side[:6] += 0.2
        side[np.arange(6), random.integers(2, size=6)] = -1e15 * random.random(6)
    kept = pruner.prune("here", left, right, left[:0], 1e-6)
    sums = left[kept.pairs[:, 0]] + right[kept.pairs[:, 1]]
    beliefs = random.dirichlet(np.ones(states), 2000)
    beliefs[:, :2] *= random.choice([0, 1e-17, 1e-16, 1], (2000, 2))
    beliefs /= beliefs.sum(axis=1, keepdims=True)
    best = (beliefs @ left.T).max(axis=1) + (beliefs @ right.T).max(axis=1)
    assert (best - (beliefs @ sums.T).max(axis=1)).max() - 1e-12 <= kept.loss <= 1e-6


def test_a_pruning_that_pauses_after_every_step_loses_no_more(monkeypatch):
    monkeypatch.setattr(avp, "_EFFORT_BETWEEN_CHECKS", 1)
    pomdp, random = random_pomdp(0), np.random.default_rng(0)
    problem = prepare(pomdp, pomdp.start, None)
    pruner = BendersPruner(problem, Run("avp", problem))
    left, right, rivals = (vectors(random, count, 4, False) for count in (9, 11, 3))
    for _ in ("without seeds", "with them"):
        kept = pruner.prune("here", left, right, 2 * rivals, 1e-4)
        sums = np.vstack([left[kept.pairs[:, 0]] + right[kept.pairs[:, 1]], 2 * rivals])
        lost = max(highs_margin(one + other, sums) for one in left for other in right)
        assert lost - 1e-8 <= kept.loss <= 1e-4


@pytest.mark.parametrize("epsilon", [1e-9, 0.02])
@pytest.mark.parametrize("seed", range(4))
def test_pruning_loses_no_more_than_it_reports(pruner, seed, epsilon):
    random = np.random.default_rng(seed)
    left, right = (vectors(random, 7, 2 + seed, seed % 2) for _ in range(2))
    kept = pruner.prune("here", left, right, left[:0], epsilon)
    sums = left[kept.pairs[:, 0]] + right[kept.pairs[:, 1]]
    lost = max(highs_margin(one + other, sums) for one in left for other in right)
    assert lost - 1e-8 <= kept.loss <= epsilon
    assert len(np.unique(sums, axis=0)) == len(sums) < 49


def test_ties_go_to_the_lexicographically_largest():
    tied = np.array([[1.0, 0, 5], [1, 2, 0], [1, 2, 1], [0, 9, 9]])
    assert best_at(tied, np.ones(4, dtype=bool), np.array([1.0, 0, 0])) == 2


@kernel("Simplex F1 int F2 F1 Shelves S2")
def mixture(lp, target, known, points, savings, shelves, offers):
    return best_mixture(lp, target, 0 * target, known, points, savings, shelves, offers, 0, 1e-12)


@pytest.mark.parametrize("seed", range(40))
def test_the_interpolation_program_agrees_with_highs(seed):
    random = np.random.default_rng(seed)
    states, count = random.integers(2, 14), random.integers(1, 300)
    points = random.dirichlet(np.ones(states), count + 1) * (
        random.random((count + 1, states)) < 0.9
    )
    points[:, 0] += 1e-3
    points /= points.sum(axis=1, keepdims=True)
    target, savings = 0.3 * points[-1:], 1 - (points**2).sum(axis=1)
    table = np.ascontiguousarray(np.pad(points[:count].T, ((0, 0), (0, STRIDE))), np.float32)
    offers = np.pad(savings, (0, STRIDE))[None].astype(np.float32)
    places = np.arange(count), np.array([0, count]), np.array([count])
    shelves = Shelves(np.array([0, states]), np.zeros(1), table, *places)
    lp, size = simplex_for(states, count), 0
    for _ in range(30):  # each call starts from the last one's mixture
        size = mixture(lp, target[0], size, points, savings, shelves, offers)
    members, weights = lp.members[:size], lp.weights[:size]

    best = linprog(-savings[:count], A_ub=points[:count].T, b_ub=target[0])
    assert weights @ savings[members] == pytest.approx(-best.fun, abs=1e-6)
    assert (weights >= 0).all()
    assert (weights @ points[members] <= target[0] * (1 + 1e-15)).all()
