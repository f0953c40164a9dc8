import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.stats import kstest

from simulators.draws import Categorical, Draws, Purpose, SparseCategorical


@given(st.integers(0, 2**70), st.integers(0, 40), st.integers(1, 20), st.integers(0, 10**9))
def test_a_machine_has_the_same_luck_in_any_batch(seed, first, count, period):
    whole = Draws(seed, 0, 60).uniform(period, Purpose.WEAR)
    draws = Draws(seed, first, count)
    draws.uniform(period + 1, Purpose.LEVEL)
    assert draws.uniform(period, Purpose.WEAR).tolist() == whole[first : first + count].tolist()


def test_draws_are_uniform_and_unrelated_across_seeds_periods_and_purposes():
    keys = [(s, t, p, i) for s in (0, 1) for t in (0, 1) for p in list(Purpose)[:3] for i in (0, 1)]
    rows = np.array([Draws(seed, 0, 20_000).uniform(*key) for seed, *key in keys])
    assert len(np.unique(rows)) == rows.size
    assert kstest(rows.ravel(), "uniform").pvalue > 0.001
    assert np.abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 4.5 / 20_000**0.5


@given(st.lists(st.integers(0, 9), min_size=1, max_size=20).filter(any))
def test_each_outcome_takes_its_share_of_the_unit_interval(weights):
    row = np.array(weights) / sum(weights)
    uniform = (np.arange(sum(weights)) + 0.5) / sum(weights)
    drawn = Categorical(np.array([row[::-1], row])).draw(np.ones(len(uniform), int), uniform)
    assert drawn.tolist() == np.repeat(range(len(row)), weights).tolist()


def test_an_impossible_outcome_is_not_drawn_even_at_the_ends():
    sampler = Categorical(np.array([[0.0] + [0.1] * 10 + [0.0]]))
    assert sampler.draw(np.zeros(2, int), np.array([0, np.nextafter(1, 0)])).tolist() == [1, 10]


def test_sparse_rows_give_the_same_outcomes():
    random = np.random.default_rng(0)
    table = (
        random.random((50, 30)) * (random.random((50, 30)) < 0.1) + np.eye(30)[np.arange(50) % 30]
    )
    table /= table.sum(axis=1, keepdims=True)
    rows, uniform = (
        random.integers(50, size=5000),
        np.append(random.random(4800), [0, 1 - 2**-53] * 100),
    )
    drawn = SparseCategorical(csr_array(table)).draw(rows, uniform)
    assert (drawn == Categorical(table).draw(rows, uniform)).all()
