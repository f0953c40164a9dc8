from itertools import product

import numpy as np
import pytest

from learning.fit import em
from learning.fit.steps import Steps, lay_out
from learning.fit.thresholds import informative_thresholds, to_levels
from plant.belief import UNSEEN, update
from plant.monitors import Sensor
from tests.support.cases import load_case
from tests.support.histories import failed_fans

MODEL = load_case()
CHAIN = em.Chain(
    MODEL.pomdp.transition, tuple(f.table for f in MODEL.instruments.factors), MODEL.initial_belief
)
FRAME = em.Frame(3, False, np.eye(3))
ACTION = np.array([0, 0, 1, 0, 2, 0])
LEVELS = np.array([[0, 1], [1, -1], [1, 1], [-1, -1], [-1, -1], [0, 0]])
SEEN = np.array([0, 0, 0, 0, 3, 0])  # the overhaul showed the second state
STEPS = Steps(
    (),
    MODEL.action_names,
    MODEL.states,
    np.empty((6, 0)),
    ACTION,
    SEEN,
    np.array([0, 6]),
    np.array([1]),
    np.array([True]),
)


def test_the_passes_agree_with_a_sum_over_every_path():
    evidence = MODEL.instruments.likelihood(LEVELS)
    evidence[4] *= [0, 1, 0]
    total, hindsight = 0, np.zeros((6, 3))
    for start, *path in product(range(3), repeat=7):
        moves = CHAIN.transition[ACTION, [start, *path[:-1]], path]
        chance = CHAIN.unknown[start] * moves.prod() * evidence[range(6), path].prod()
        total += chance
        hindsight[range(6), path] += chance
    assert em.filtered(CHAIN, FRAME, STEPS, LEVELS)[1] == pytest.approx(np.log(total))
    assert em.learn(CHAIN, FRAME, STEPS, LEVELS, 1)[1] == pytest.approx(hindsight / total)


def test_the_forward_pass_is_the_agents_belief():
    belief = MODEL.initial_belief[None]
    for step, ours in enumerate(em.filtered(CHAIN, FRAME, STEPS, LEVELS)[0]):
        seen = np.array([1 if SEEN[step] else UNSEEN])
        belief = update(MODEL, belief, ACTION[[step]], LEVELS[[step]], seen).belief
        assert ours == pytest.approx(belief[0])


def test_a_record_that_the_chain_calls_impossible_does_not_spoil_it():
    frozen = em.Chain(np.array([np.eye(3)] * 4), CHAIN.emission, np.eye(3)[0])
    chain, _ = em.learn(frozen, FRAME, STEPS, LEVELS, 3)
    assert chain.transition.sum(axis=2) == pytest.approx(1)


def test_wear_only_grows_and_every_state_can_fail_the_later_the_sooner():
    steps = lay_out(failed_fans(12).lives, {0: Sensor("vibration", "", "mean")}, lambda _: False)
    frame, levels = em.Frame(7, True, np.empty((0, 7))), to_levels(steps.values, np.arange(2, 7))
    first = em.from_labels(6 * steps.age // (steps.age + steps.left + 1), frame, steps, levels, [6])
    keep = em.learn(first, frame, steps, levels, 12)[0].transition[0]
    assert not np.tril(keep, -1).any()
    assert keep[0, -1] > 0
    assert (np.diff(keep[:, -1]) >= 0).all()


def test_thresholds_are_found_where_the_states_part():
    values = np.random.default_rng(0).uniform(0, 10, 5000)
    hindsight = np.eye(3)[np.searchsorted([1.5, 8.0], values)]
    assert informative_thresholds(values, hindsight, 3) == pytest.approx([1.5, 8.0], abs=0.08)
