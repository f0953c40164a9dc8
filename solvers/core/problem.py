"""A POMDP in the form that every solver works on.

Rewards are divided by a typical reward, so that no tolerance depends on the unit of money.
Observations are reduced without loss: those that only one state gives lead to a known state, and
those that say the same thing (proportional likelihoods) are one *branch*.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from plant.arrays import Bools, Floats, Ints
from plant.pomdp import Pomdp
from plant.transitions import Matrix, Transitions, discounted_sum

PROHIBITIVE = 1e6
"""A cost of so many typical rewards is valued apart, or its rounding would drown the others."""
_VAST = 1e9
_POLICY_ITERATIONS = 100
_MOST_WORK = 100_000_000
_REWARD_BITS = 44
"""Scaled rewards keep 13 digits, so that a change of unit hardly ever changes even one bit."""


@dataclass(frozen=True, eq=False)
class Problem:
    """S states, A actions and M branches. Action a owns branches first[a] to first[a + 1] - 1.

    reward      (A, S)     in units of `scale`
    moves       (A, S, S)
    likelihood  (M, S)     P(branch | its action, next state)
    revealed    (A, S)     P(the next state becomes known | action, next state)
    start       (S,)       the belief that the value is wanted for
    terminal    (S,)       what each state is worth after the last decision, in units of `scale`
    ideal                  what the best period's reward in every period is worth, in those units
    horizon                the number of decisions; None for no end
    informed               None, or a problem that is worth at least as much, for upper bounds: one
                           whose monitors say more than the real ones, where these branches say less
    for_any_belief         the policy must serve beliefs that the start cannot lead to, as when
                           monitors fall silent
    """

    reward: Floats
    moves: Transitions
    likelihood: Floats
    first: Ints
    revealed: Floats
    start: Floats
    discount: float
    horizon: int | None
    scale: float
    terminal: Floats
    ideal: float
    informed: "Problem | None" = None
    for_any_belief: bool = False

    @property
    def states(self) -> int:
        return len(self.start)

    @property
    def actions(self) -> int:
        return len(self.reward)

    @property
    def widest(self) -> int:
        """The most branches that one action has."""
        return int(np.diff(self.first).max())

    @property
    def periods(self) -> float:
        """What a reward of 1 in every period is worth."""
        return annuity(self.discount, self.horizon)

    @cached_property
    def least_reward(self) -> float:
        return float(self.reward.min())

    @property
    def landmarks(self) -> Floats:
        """The start belief, then certainty of each state: beliefs that every solver looks at."""
        return np.vstack([self.start, np.eye(self.states)])

    def endless(self) -> "Problem":
        """The problem without its horizon, but with a discount that looks about as far ahead."""
        discount = min(self.discount, 1 - 0.5 / (self.horizon or np.inf))
        informed = self.informed and self.informed.endless()
        return replace(self, horizon=None, discount=discount, informed=informed)

    def branches(self, action: int) -> Floats:
        return self.likelihood[self.first[action] : self.first[action + 1]]

    def successors(self, beliefs: Floats) -> Floats:
        """(N, S) beliefs to (N, M, S): P(branch, next state), the next beliefs unnormalised."""
        joint = np.empty((len(beliefs), *self.likelihood.shape))
        for action, (low, high) in enumerate(pairwise(self.first)):
            predicted = beliefs @ self.moves[action]
            np.multiply(predicted[:, None], self.likelihood[low:high], out=joint[:, low:high])
        return joint

    def revealing_values(self, corners: Floats) -> Floats:
        """(A, S) each action's value if it revealed the next state, which is worth `corners`."""
        return self.reward + self.discount * self.moves.ahead(corners)

    def linear_part(self, corners: Floats) -> Floats:
        """(A, S) the reward, plus the future wherever the state becomes known.

        `corners` (S,) is the next period's value of being sure of each state.
        """
        return self.revealing_values(self.revealed * corners)

    def blind_values(self) -> Floats:
        """(A, S) the value of doing one action for ever, from below: a closed set of vectors."""
        huge = np.where(self.reward < -PROHIBITIVE, self.reward, 0)
        reward, moves, discount = self.reward - huge, self.moves, self.discount
        values = np.array([discounted_sum(moves[a], discount, r) for a, r in enumerate(reward)])
        residual = (reward + discount * moves.ahead(values) - values).min(axis=1, keepdims=True)
        values += np.minimum(residual, 0) * self.periods
        # Wherever a prohibitive cost can follow, it is taken to fall due in every period.
        exposed = np.array(list(map(_leading_to, moves, huge < 0)))
        blind: Floats = values + exposed * huge.min(axis=1, keepdims=True) * self.periods
        return blind

    def values_if_seen(self) -> Floats:
        """(A, S) at least each action's endless value if all later states were seen.

        Policy iteration climbs from below, so the values are lifted by what their residual allows.
        """
        everywhere, values = np.arange(self.states), self.reward
        for _ in range(_POLICY_ITERATIONS):
            policy = values.argmax(axis=0)
            reward = self.reward[policy, everywhere]
            corners = discounted_sum(self.moves.under(policy), self.discount, reward)
            values = self.revealing_values(corners)
            if (values.max(axis=0) - corners).max() <= 1e-13 * np.abs(corners).max():
                break
            # An iteration may carry a distant reward back by one state only; these carry it far.
            for _ in range(self.states // 4):
                values = self.revealing_values(corners := values.max(axis=0))
        residual = float((values.max(axis=0) - corners).max())
        return values + self.discount * residual / (1 - self.discount)

    def bound_if_seen(self, stages: int, corners: Floats) -> float:
        """An upper bound at the start, some stages before states are worth at most `corners`.

        Only so many stages are worked out. No earlier one gains more than the last of those did.
        """
        values, gain = corners[None], 0.0
        planned = min(stages, 1 + _MOST_WORK // (20_000 + self.moves.size))
        for _ in range(planned):
            values = self.revealing_values(corners)
            corners, gain = values.max(axis=0), float((values.max(axis=0) - corners).max())
        rest = self.discount * annuity(self.discount, stages - planned)
        return float((values @ self.start).max()) + gain * rest

    def ceiling(self) -> float:
        """What the start would be worth if every later state were seen. No monitors do better."""
        if self.informed is not None:
            return self.informed.ceiling()
        if self.horizon is None:
            return float((self.values_if_seen() @ self.start).max())
        return self.bound_if_seen(self.horizon, self.terminal)


def annuity(discount: float, periods: int | None) -> float:
    """What 1 in each of so many periods is worth; None is for ever."""
    if periods is None:
        return 1 / (1 - discount)
    if discount in (0, 1):
        return float(periods if discount else periods > 0)
    return -math.expm1(periods * math.log(discount)) / (1 - discount)


def ideal_of(pomdp: Pomdp, horizon: int | None) -> float:
    """The worth of the highest reward in every period, as of a machine that never wore."""
    ending = 0.0 if pomdp.terminal is None or horizon is None else float(pomdp.terminal.max())
    best = float(pomdp.reward.max())
    return best * annuity(pomdp.discount, horizon) + pomdp.discount ** (horizon or 0) * ending


def prepare(
    pomdp: Pomdp,
    start: Floats,
    horizon: int | None,
    informed: Pomdp | None = None,
    periodic: Pomdp | None = None,
) -> Problem:
    # The best reward of each state sets the scale; a prohibitive cost on some action does not.
    best, ruinous = pomdp.reward.max(axis=0), _ruinous(pomdp, start)
    sizes = (np.abs(best[~ruinous]).max(), np.abs(pomdp.reward[:, ~ruinous]).max(), 1)
    scale = float(next(size for size in sizes if size))
    fraction, exponent = np.frexp(pomdp.reward / scale)
    moves, observation = pomdp.moves.normalised(), _normalised(pomdp.observation)
    reduced = [_reduce(t, o) for t, o in zip(moves, observation, strict=True)]
    problem = Problem(
        reward=np.ldexp(np.round(np.ldexp(fraction, _REWARD_BITS)), exponent - _REWARD_BITS),
        moves=moves,
        likelihood=np.concatenate([branches for branches, _ in reduced]),
        first=np.cumsum([0] + [len(branches) for branches, _ in reduced]),
        revealed=np.array([revealed for _, revealed in reduced]),
        start=np.array(start),
        discount=pomdp.discount,
        horizon=horizon,
        scale=scale,
        terminal=np.zeros(len(start)) if pomdp.terminal is None else pomdp.terminal / scale,
        ideal=ideal_of(periodic or pomdp, horizon) / scale,
        for_any_belief=periodic is not None,
        informed=None if informed is None else prepare(informed, start, horizon),
    )
    if not ruinous.any():
        return problem
    # Milder costs keep their rounding out of the upper bound, and can only raise it.
    milder = np.where(ruinous, np.maximum(problem.reward, -PROHIBITIVE), problem.reward)
    return replace(problem, informed=replace(problem.informed or problem, reward=milder))


def _normalised(table: Floats) -> Floats:
    sums = table.sum(axis=2, keepdims=True)
    return table if np.abs(sums - 1).max() <= 3e-16 else table / sums


def _ruinous(pomdp: Pomdp, start: Floats) -> Bools:
    """(S,) the states with a vast cost on every action, if one action keeps clear of them all."""
    sizes = np.sort(np.abs(pomdp.reward[pomdp.reward != 0]))
    vast: Bools = pomdp.reward.max(axis=0) < -_VAST * (sizes[len(sizes) // 4] if len(sizes) else 0)
    is_avoidable = vast.any() and any(
        not start[_leading_to(moves, vast)].any() for moves in pomdp.moves
    )
    return vast & is_avoidable


def _leading_to(moves: Matrix, states: Bools) -> Bools:
    """(S,) these states, and all that can lead to one of them."""
    found = newest = states
    while newest.any():
        newest = (moves @ newest.astype(float) > 0) & ~found
        found = found | newest
    return found


def _reduce(moves: Matrix, observation: Floats) -> tuple[Floats, Floats]:
    """One action's branches (Z, S) and its chance (S,) of revealing each state."""
    columns = observation.T * (moves.sum(axis=0) > 0)
    sources = np.count_nonzero(columns, axis=1)
    merged: dict[bytes, Floats] = {}
    for column in columns[sources > 1]:
        fraction, exponent = np.frexp(column / column.max())
        shape = np.ldexp(fraction.round(14), exponent).tobytes()
        merged[shape] = merged.get(shape, 0) + column
    branches = np.array(list(merged.values())).reshape(len(merged), len(observation))
    return branches, columns[sources == 1].sum(axis=0)
