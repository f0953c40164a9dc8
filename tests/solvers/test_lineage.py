"""Vectors that are proved by all that they were built on, and finding the best of many."""

import numpy as np
import pytest

from cbsm.features.solve import solve
from solvers.core.blocks import Beliefs, Nodes, blocks_of
from solvers.core.problem import prepare
from solvers.core.shelves import best_nodes, stock_of
from solvers.pointbased import lower
from tests.solvers.hard_models import FAMILIES, chain, earned, optimum
from tests.solvers.references import random_pomdp
from tests.solvers.test_hard_models import assert_true_bounds, stop_after
from tests.solvers.test_methods import assert_closed
from tests.solvers.test_search import with_clock


@pytest.fixture
def lineage_only(monkeypatch):
    """No controller is wired after the first, however narrow the beliefs are."""
    for name in ("_WIDE_SAMPLE", "_DEAR_CONTROLLER", "_WORTH_BUILDING"):
        monkeypatch.setattr(lower, name, -1)
    monkeypatch.delattr(lower.LowerBound, "improve")


@pytest.mark.parametrize("seed", range(12))
def test_a_lineage_is_closed_wherever_it_is_stopped(monkeypatch, lineage_only, seed):
    pomdp = random_pomdp(seed, 0.95, 8)
    stop_after(monkeypatch, 30 + 15 * seed)
    reported = []
    policy = solve(pomdp, gap=0, progress=lambda step: reported.append(step.lower_bound))
    assert policy.solution.provenance.lower_bound >= reported[-1] - 1e-9 * abs(reported[-1])
    assert_closed(policy)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", ["sparse", "prohibitive", "badly_scaled"])
def test_its_policy_earns_what_it_proves(monkeypatch, lineage_only, family, seed):
    small = FAMILIES[family](seed)
    stop_after(monkeypatch, 100)
    policy = solve(with_clock(small, seed) if seed == 2 else small, gap=0)
    assert_true_bounds(policy, optimum(small), earned(policy))


def test_it_carries_a_distant_reward_back_to_the_start(lineage_only):
    pomdp = chain(1 + np.arange(120) % 2)
    found = solve(pomdp, gap=1e-3, time_limit=np.inf).solution.provenance
    assert found.lower_bound == pytest.approx(optimum(pomdp), abs=1e-3)


@pytest.mark.parametrize("count", [1, 15, 16, 17, 31, 32, 33, 64, 300])
def test_the_best_vector_is_found_among_any_number_in_each_block(count):
    random, large = np.random.default_rng(count), with_clock(FAMILIES["sparse"](1), 1)
    blocks = blocks_of(prepare(large, large.start, None), np.inf)
    homes = random.permutation(np.repeat(np.arange(blocks.count), count))
    vectors = (1e6 + random.normal(size=blocks.inside[homes].shape)) * blocks.inside[homes]
    places = random.integers(blocks.count, size=200)
    points = random.random(blocks.inside[places].shape) ** 4 * blocks.inside[places]
    stock = stock_of(blocks, Nodes(vectors, 0 * homes, homes))
    nodes, values = best_nodes(stock, Beliefs(points, places, np.ones(200)))
    scores = np.where(places[:, None] == homes, points @ vectors.T, -np.inf)
    assert (homes[nodes] == places).all()
    assert values == pytest.approx(scores.max(axis=1), rel=0, abs=1e-5)
