"""What either way of learning gives, and how a chain does on lives that it is checked against."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from learning.fit import em
from learning.fit.steps import Steps
from plant.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Check:
    """A chain's beliefs (R, S) about some steps, with the `keep` transition behind them.

    `information` is the log-likelihood gained over a model in which readings are unrelated to
    one another. Unlike the likelihood itself, it can be compared between thresholds and sensors.
    """

    steps: Steps
    belief: Floats
    keep: Floats
    information: float


@dataclass(frozen=True, eq=False)
class Learnt:
    """`monitors` has their tables without likelihoods, or is None where the base model's stay.

    fails    the last state is a failure that announces itself
    basis    what the advice rests on: "sensors", "age" or "nothing"
    designs  how many were compared
    """

    chain: em.Chain
    monitors: dict[str, dict[str, Any]] | None
    fails: bool
    checks: Sequence[Check]
    basis: str = "sensors"
    designs: int = 1


def level_shares(levels: Ints, chain: em.Chain) -> list[Floats]:
    """How often each level of each of the (R, channels) came."""
    return [
        em.rows(
            np.bincount(channel[channel >= 0], minlength=table.shape[1]).astype(np.float64) + 0.5
        )
        for channel, table in zip(levels.T, chain.emission, strict=True)
    ]


def check(
    chain: em.Chain, frame: em.Frame, steps: Steps, levels: Ints, shares: Sequence[Floats]
) -> Check:
    belief, likelihood = em.filtered(chain, frame, steps, levels)
    unrelated = sum(
        np.log(share[channel[channel >= 0]]).sum()
        for share, channel in zip(shares, levels.T, strict=True)
    )
    return Check(steps, belief, chain.transition[0], likelihood - float(unrelated))
