"""A hidden Markov chain of wear, learnt by expectation-maximisation given the actions done.

Left alone, a machine only moves to later states. Every row is its expected counts plus a few
pseudo-counts, so that nothing which could happen gets probability 0 for never having been seen.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from learning.fit import kernel
from learning.fit.steps import FAILED, NOTHING, ORIGINS, Steps
from plant.arrays import Floats, Ints

TOLERANCE = 1e-5
"""EM stops once a round gains less log-likelihood than this for each step."""
UNSEEN_FAILURES = 0.05
"""Failures imagined to have struck at any time, so that every state can fail."""
EARLY_FAILURES = 1.0
"""Failures imagined to have come sooner than those seen, mostly when little life was left. The
next life has one chance in n + 1 of giving less warning than all n so far."""
UNSEEN_LEAPS = 2.0
"""Leaps that are imagined, from anywhere to anywhere later."""
NEIGHBOURS = 1.0
"""Readings imagined for each state, like those it has but a level or two away."""
STRAYS = 0.2
"""Readings imagined for each state, at any level."""


@dataclass(frozen=True, eq=False)
class Chain:
    """transition (A, S, S), emission: for each channel (S, levels), and unknown (S,).

    `unknown` is the state of a machine that is first met in the middle of its life.
    """

    transition: Floats
    emission: tuple[Floats, ...]
    unknown: Floats


@dataclass(frozen=True, eq=False)
class Frame:
    """What is fixed before learning.

    fails   the last state is a failure that announces itself
    reported  (reported states, S) 1 where a state fits the report
    prior   a chain that is believed as if each row had been seen `trust` times
    """

    states: int
    fails: bool
    reported: Floats
    prior: Chain | None = None
    trust: float = 0.0

    @property
    def working(self) -> int:
        return self.states - self.fails

    def allowed(self) -> Floats:
        table = np.concatenate([np.zeros((2, self.states)), self.reported])
        table[NOTHING, : self.working] = table[FAILED, -1] = 1
        return table


def filtered(chain: Chain, frame: Frame, steps: Steps, levels: Ints) -> tuple[Floats, float]:
    """The (R, S) belief after each step, and the log-likelihood of all of them."""
    belief, evidence = np.empty((2, len(steps), frame.states))
    return belief, _forward(chain, frame, steps, levels, belief, evidence)


def learn(
    chain: Chain, frame: Frame, steps: Steps, levels: Ints, rounds: int
) -> tuple[Chain, Floats]:
    """Improve a chain. Also gives the (R, S) probability of each state, in hindsight."""
    best, hindsight = -np.inf, np.empty((len(steps), frame.states))
    for _ in range(rounds):
        likelihood, moved, emitted, first = _expect(chain, frame, steps, levels, hindsight)
        chain = _estimate(frame, moved, emitted, first)
        if abs(likelihood - best) < TOLERANCE * len(steps):
            break
        best = likelihood
    return chain, hindsight


def expected_moves(chain: Chain, frame: Frame, steps: Steps, levels: Ints) -> Floats:
    """(A, S, S) how often each move was made, as far as the chain can tell."""
    return _expect(chain, frame, steps, levels, np.empty((len(steps), frame.states)))[1]


def _expect(
    chain: Chain, frame: Frame, steps: Steps, levels: Ints, belief: Floats
) -> tuple[float, Floats, list[Floats], Floats]:
    """The log-likelihood, and the expected counts of moves, of levels and of first states."""
    evidence, widths = np.empty_like(belief), [table.shape[1] for table in chain.emission]
    likelihood = _forward(chain, frame, steps, levels, belief, evidence)
    moved = np.zeros_like(chain.transition)
    emitted = np.zeros((len(widths), max(widths, default=0) + 1, frame.states))
    began = np.empty((len(steps.origin), frame.states))
    start = _starts(chain, steps)
    arrays = (steps.action, levels, steps.bounds, belief, evidence)
    kernel.backward(chain.transition, _first(chain), start, *arrays, moved, emitted, began)
    tables = [counts[:width].T for counts, width in zip(emitted, widths, strict=True)]
    unknown = began[steps.origin == ORIGINS.index("unknown")].sum(axis=0)
    return likelihood, moved * chain.transition, tables, unknown


def from_labels(
    labels: Ints, frame: Frame, steps: Steps, levels: Ints, widths: Sequence[int]
) -> Chain:
    """A first chain, from a rough guess at the state of each step."""
    size = frame.states
    labels = np.where(steps.seen == FAILED, size - 1, labels)
    before = np.roll(labels, 1)
    before[steps.bounds[:-1]] = np.choose(steps.origin, [0, labels[steps.bounds[:-1]], size - 1])
    moved = np.zeros((len(steps.actions), size, size))
    np.add.at(moved, (steps.action, before, labels), 1)
    moved[1:] += np.tri(size)  # a repair may lead to any better state
    tables = [
        np.bincount((labels * width + channel)[channel >= 0], minlength=size * width)
        .reshape(size, width)
        .astype(np.float64)
        for channel, width in zip(levels.T, widths, strict=True)
    ]
    return _estimate(frame, moved, tables, np.ones(size))


def softened(chain: Chain, frame: Frame) -> Chain:
    """A first chain like the one given, but with nothing ruled out that could happen."""
    return _estimate(frame, chain.transition, chain.emission, chain.unknown)


def _first(chain: Chain) -> NDArray[np.uint64]:
    return np.asarray((chain.transition > 0).argmax(axis=2), dtype=np.uint64)


def _starts(chain: Chain, steps: Steps) -> Floats:
    identity = np.eye(len(chain.unknown))
    return np.array([identity[0], chain.unknown, identity[-1]])[steps.origin]


def _forward(
    chain: Chain, frame: Frame, steps: Steps, levels: Ints, belief: Floats, evidence: Floats
) -> float:
    widest = max((table.shape[1] for table in chain.emission), default=0)
    emission = np.ones((len(chain.emission), widest + 1, frame.states))
    for packed, table in zip(emission, chain.emission, strict=True):
        packed[: table.shape[1]] = table.T
    model = (chain.transition, _first(chain), emission, frame.allowed(), _starts(chain, steps))
    return float(
        kernel.forward(*model, steps.action, levels, steps.seen, steps.bounds, belief, evidence)
    )


def _estimate(frame: Frame, moved: Floats, emitted: Sequence[Floats], unknown: Floats) -> Chain:
    prior, trust = frame.prior, frame.trust
    if prior is not None:
        moved = moved + trust * prior.transition
        if prior.emission:
            emitted = [c + trust * p for c, p in zip(emitted, prior.emission, strict=True)]
    keep = _wear(moved[0], frame)
    # Until the log shows otherwise, a repair does nothing.
    repairs = [rows(counts + keep) for counts in moved[1:]]
    unknown = unknown + 1 / frame.states
    unknown[frame.working :] = 0
    tables = tuple(map(_emission, emitted))
    return Chain(np.array([keep, *repairs]), tables, rows(unknown))


def _wear(counts: Floats, frame: Frame) -> Floats:
    working = frame.working
    ahead = np.arange(working) - np.arange(working)[:, None]
    possible = ahead >= 0
    if frame.prior is not None:
        possible |= frame.prior.transition[0, :working, :working] > 0
    imagined = 0.3 ** np.abs(ahead) * 0.5
    exposure = counts[:working].sum(axis=1) + 1
    moves = counts[:working, :working]
    if frame.fails:
        moves = _with_shared_leaps(moves, ahead, exposure)
    onward = rows((moves + imagined) * possible)
    if not frame.fails:
        return onward
    hazard = counts[:working, -1] / exposure + UNSEEN_FAILURES / exposure.sum()
    # An imagined early failure falls on a state by the inverse cube of the life that it has left.
    flow = np.eye(working) - onward * (1 - hazard[:, None])
    nearness = np.linalg.solve(flow, np.ones(working)) ** -3
    hazard = np.minimum(hazard + EARLY_FAILURES * nearness / (nearness @ exposure), 0.999)
    hazard = isotonic_regression(hazard, weights=exposure).x  # a later state is no safer
    keep = np.eye(frame.states)
    keep[:working] = np.column_stack([onward * (1 - hazard[:, None]), hazard])
    return keep


def _with_shared_leaps(counts: Floats, ahead: Ints, exposure: Floats) -> Floats:
    """Sudden damage that was seen to strike from some states may strike from any earlier one.

    Up to half of a state's leaps are exchanged for the common rate. To add them would shorten life.
    """
    leaps = ahead > max(len(counts) // 8, 1)
    arrivals = (counts * leaps).sum(axis=0) + UNSEEN_LEAPS / len(counts)
    common = np.outer(exposure, arrivals / np.maximum(exposure @ leaps, exposure.sum() / 2))
    share = np.minimum(exposure.mean() / exposure, 1)[:, None] / 2
    return np.asarray(counts + leaps * share * (common - counts))


def _emission(counts: Floats) -> Floats:
    """Smoothed lightly: a higher floor would pass off a last, single warning as noise."""
    width = counts.shape[1]
    nearby = rows(0.4 ** np.abs(np.arange(width) - np.arange(width)[:, None]))
    return rows(counts + NEIGHBOURS * rows(counts + 1e-9) @ nearby + STRAYS / width)


def rows(counts: Floats) -> Floats:
    """Counts as probabilities along the last axis."""
    shares: Floats = counts / counts.sum(axis=-1, keepdims=True)
    return shares
