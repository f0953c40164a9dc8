"""How well a trained design does on lives that it has not seen."""

from dataclasses import dataclass

import numpy as np

from learning.fit import em
from learning.fit.designs import Trained
from learning.fit.steps import FAILED, Steps
from plant.arrays import Floats

CAUTIONS = (1 / 16, 1 / 4, 1.0, 4.0, 16.0)
"""The rule is tried as if failures cost this much more or less. A design that does well at all
of these has a margin on both sides, and did not just escape a failure by luck."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A design's beliefs (R, S) about held-out steps, with the `keep` transition behind them.

    `information` is the log-likelihood gained over a model in which readings are unrelated to
    one another. Unlike the likelihood itself, it can be compared between thresholds and sensors.
    """

    steps: Steps
    belief: Floats
    keep: Floats
    information: float


def try_out(trained: Trained, steps: Steps) -> Trial:
    levels = trained.panel.levels([gauge.read(steps) for gauge in trained.panel.gauges])
    belief, likelihood = em.filtered(trained.chain, trained.frame, steps, levels)
    unrelated = sum(
        np.log(shares[channel[channel >= 0]]).sum()
        for shares, channel in zip(trained.marginals, levels.T, strict=True)
    )
    return Trial(steps, belief, trained.chain.transition[0], likelihood - float(unrelated))


def stopping_costs(trial: Trial, ratio: float, mean_life: float, lead: int = 0) -> Floats:
    """(lives,) what a quick rule for replacing loses on each, against running it to its end.

    A replacement costs 1, a failure `ratio` in all, and a period is worth 1 / `mean_life`. The
    rule is optimal if the state were to be seen from the next period on, which is close to the
    solved policy and needs no solver. Its work is done `lead` periods after it is ordered.
    """
    steps = trial.steps
    starts, ends = steps.spells[:-1], steps.spells[1:]
    failed = steps.seen[ends - 1] == FAILED
    unfinished = np.isin(ends, steps.bounds[1:][steps.open])
    costs = np.zeros(len(starts))
    for caution in CAUTIONS:
        loss = _loss_of_going_on(trial.keep, caution * (ratio - 1), 1 / mean_life, lead)
        alarm = (trial.belief[:, :-1] @ loss > 0) & (steps.seen != FAILED)
        first = np.minimum.reduceat(np.where(alarm, np.arange(len(steps)), len(steps)), starts)
        done = first + lead
        costs += np.where(
            done < ends - failed, (ends - done - 1) / mean_life + unfinished, failed * (ratio - 1)
        )
    return np.add.reduceat(costs, np.searchsorted(starts, steps.bounds[:-1])) / len(CAUTIONS)


def _loss_of_going_on(keep: Floats, failure: float, rate: float, lead: int = 0) -> Floats:
    """For each working state, what one more period costs over replacing now.

    loss_i = failure * hazard_i - rate + sum_j P_ij min(loss_j, 0), where a period is worth `rate`.
    With a lead time, the period that ordering later adds is the one after that time.
    """
    moves, now = keep[:-1, :-1], failure * keep[:-1, -1] - rate
    now = np.linalg.matrix_power(moves, lead) @ now
    loss: Floats = now
    for _ in moves:  # policy iteration: the states in which to go on only grow
        going = loss < 0
        loss = np.linalg.solve(np.eye(len(moves)) - moves * going, now).astype(np.float64)
        if np.array_equal(going, loss < 0):
            break
    return loss


def surprise(trial: Trial, mean_life: float, lead: int = 0) -> Floats:
    """(lives,) the log loss of the forecasts of failure within 1, 2, 4, ... past the lead."""
    steps = trial.steps
    total, horizon, power = np.zeros(len(steps)), 1, trial.keep
    waiting = np.linalg.matrix_power(trial.keep, lead)
    while horizon <= max(0.1 * mean_life, 1):
        chance = (trial.belief @ (waiting @ power[:, -1])).clip(1e-9, 1 - 1e-9)
        came = steps.doomed & (steps.left <= lead + horizon)
        known = (steps.seen != FAILED) & (steps.doomed | (steps.left >= lead + horizon))
        total -= known * np.log(np.where(came, chance, 1 - chance)) / horizon
        horizon, power = 2 * horizon, power @ power
    return np.add.reduceat(total, steps.bounds[:-1]) / horizon.bit_length()
