"""A Markov chain of wear whose states are bands of a health index, counted from its paths.

Moves between bands are counted as they came. Failures are not: each is spread over the bands as
the uncertain level of failure says. So the chain gives any limit on the index the running time that
history gave it, and a cautious chance of being too late.

With a lead time, a machine that passes its own level of failure enters a countdown of that length,
in which an order comes too late. Without those states the chain would be vague about when a machine
fails, and the policy would order early to be safe.
"""

import numpy as np
from scipy.optimize import isotonic_regression

from learning.fit.em import Chain, rows
from learning.fit.failurelevel import FailureLevel
from learning.fit.steps import FAILED, ORIGINS, Steps
from learning.fit.thresholds import to_levels
from plant.arrays import Bools, Floats, Ints

STATES = 28
LONGEST_COUNTDOWN = 20
"""A longer lead time is counted down in so many stages, each of uncertain length."""
NEARBY = 0.3
"""Moves imagined from each state, fewer by this factor for each state further away."""
LEAPS = 0.5
"""Moves imagined in all, from anywhere to anywhere, so that no reading is impossible."""
MENDED, RAISED, ALIKE = 0.5, 0.2, 0.15
"""A repair did something if an index that was raised fell below this share, and stayed there for
three periods. It speaks for states whose index is about so near."""
_RAREST = 1e-8
_SHARES = np.array([0.4, 0.2, 0.4])


def in_time(steps: Steps, lead: int) -> Bools:
    """(R,) the steps after which an order would still have come before any failure."""
    return np.asarray(~steps.failing | (steps.left > lead) | ((steps.age == 0) & (steps.left > 0)))


def filled(values: Floats, steps: Steps) -> Floats:
    """(R,) a silent step takes its spell's last value, or else its first, or else 0."""
    place, start = np.arange(len(steps)), np.arange(len(steps)) - steps.age
    heard = ~np.isnan(values)
    last = np.maximum.accumulate(np.where(heard, place, -1))
    following = np.minimum.accumulate(np.where(heard, place, len(steps))[::-1])[::-1]
    source = np.where(last >= start, last, np.where(following <= place + steps.left, following, -1))
    return np.where(source < 0, 0, values[source])


def failure_level(index: Floats, steps: Steps, lead: int) -> FailureLevel:
    """From a filled (R,) index."""
    last = np.flatnonzero(steps.seen == FAILED)
    return FailureLevel.of(index[last - np.minimum(lead + 1, steps.age[last])])


def least_cost_rate(index: Floats, steps: Steps, lead: int, ratio: float) -> float:
    """Of replacing at the best limit on a filled index, if a failure costs `ratio` replacements."""
    limits = np.linspace(index.min(), index.max(), 100)
    cost = steps.failures * (1 + (ratio - 1) * failure_level(index, steps, lead).below(limits))
    ran = np.zeros(len(limits))
    for life, failed in zip(np.split(index, steps.bounds[1:-1]), steps.failed, strict=True):
        first = np.searchsorted(np.maximum.accumulate(life), limits)
        ran += np.minimum(first + 1 + lead, len(life))
        cost += (first < len(life)) & ~failed
    return float((cost / ran).min())


def bands(index: Floats, level: FailureLevel, count: int, top: float) -> Floats:
    """The edges of so many bands, spread by three measures.

    Some lie evenly. Some lie where machines spend their time, so that the forecast of a sound one
    moves as it ages. The rest lie just below the level of failure, where a small step decides
    between life given up and a failure. The last starts `top` spreads above that level's centre.
    """
    low = float(index.min())
    high = max(min(level.centre + top * level.spread, float(index.max())), low + 0.01)
    near = min(max(level.centre - 5 * level.spread, low), low + 0.9 * (high - low))
    grid = np.linspace(low, high, 2000)
    spent = np.interp(grid, grid[::20], np.searchsorted(np.sort(index), grid[::20]) / len(index))
    measures = np.array([grid - low, spent, (grid - near).clip(0)])
    share = _SHARES @ (measures / measures[:, -1:].clip(1e-12))
    edges = np.interp(np.arange(1, count) / count, share / share[-1], grid)
    return edges.round(max(3, 1 - int(np.floor(np.log10(np.diff(edges).min(initial=1))))))


def with_countdown_levels(edges: Floats, index: Floats, steps: Steps, lead: int) -> Floats:
    """More thresholds above the last band's edge, which tell how far a countdown has come."""
    late = index[~in_time(steps, lead) & (steps.left > 0) & (index > edges[-1])]
    shares = np.arange(1, count := min(lead, 8)) / max(count, 1)
    more = np.quantile(late, shares).round(3) if len(late) else np.empty(0)
    return np.union1d(edges, more[more > edges[-1]])


def spread_failures(level: FailureLevel, edges: Floats, failures: int) -> Floats:
    """The number of failures to be expected from each band."""
    return failures * np.diff(level.below(edges), prepend=0, append=1)


def wear_chain(
    steps: Steps,
    index: Floats,
    present: Floats,
    edges: Floats,
    thresholds: Floats,
    failures: Floats,
    lead: int,
) -> Chain:
    """`index` (R,) is filled. States are cut at `edges`, and the monitor's levels at `thresholds`.

    `present` is the index without its held peaks, which any work lets go of. `failures` is the
    number that each band is charged with.
    """
    size, stages = len(edges) + 1, min(lead, LONGEST_COUNTDOWN)
    state, early = to_levels(index, edges), in_time(steps, lead)
    exposure = np.bincount(state[early], minlength=size).astype(np.float64)
    hazard = _hazard(failures, exposure)
    keep = np.zeros((size + stages + 1,) * 2)
    keep[:size, :size] = _moves(steps, state, early, exposure) * (1 - hazard[:, None])
    keep[:size, size], keep[-1, -1] = hazard, 1
    for stage in range(size, size + stages):
        keep[stage, stage : stage + 2] = 1 - stages / lead, stages / lead
    counting = size + (lead - steps.left) * stages // max(lead, 1)
    whole = np.where(steps.seen == FAILED, len(keep) - 1, np.where(early, state, counting))
    repairs = [
        _repair(steps, action, present, edges, len(keep)) @ keep
        for action in range(1, len(steps.actions))
    ]
    met = steps.bounds[:-1][steps.origin == ORIGINS.index("unknown")]
    first = np.bincount(state[met], minlength=len(keep)).astype(np.float64)
    first[:size] += rows(exposure + 1)
    emission = _emission(whole, to_levels(index, thresholds), edges, thresholds, len(keep))
    return Chain(np.array([keep, *repairs]), (emission,), rows(first))


def _hazard(failures: Floats, exposure: Floats) -> Floats:
    """A later state is no safer. A band that no life was in gives its failures to the one below."""
    seen = np.flatnonzero(exposure)
    if not len(seen):
        return np.full(len(exposure), 0.5)
    charged = np.add.reduceat(failures, np.append(0, seen[1:]))
    rising = isotonic_regression(charged / exposure[seen], weights=exposure[seen]).x
    return np.interp(np.arange(len(exposure)), seen, rising).clip(_RAREST, 0.95)


def _moves(steps: Steps, state: Ints, early: Bools, exposure: Floats) -> Floats:
    size, before = len(exposure), np.roll(state, 1)
    before[steps.bounds[:-1]] = 0
    known_start = (steps.origin == ORIGINS.index("new"))[steps.life]
    counted = early & (steps.action == 0) & ((steps.life_age > 0) | known_start)
    counts = np.zeros((size, size))
    np.add.at(counts, (before[counted], state[counted]), 1)
    ahead = np.arange(size) - np.arange(size)[:, None]
    counts += (ahead >= 0) * NEARBY ** (1 + np.abs(ahead))
    return rows(rows(counts) + max(LEAPS / (exposure.sum() + 1) / size, 10 * _RAREST))


def _repair(steps: Steps, action: int, index: Floats, edges: Floats, states: int) -> Floats:
    """(S, S) where a repair leaves a machine, before the period's wear.

    Each one done speaks most for states like the one that it was done in. Until the log shows
    otherwise, a repair does nothing.
    """
    size, effect = len(edges) + 1, np.eye(states)
    done = np.flatnonzero(steps.action == action)
    after_failure = (steps.life_age[done] == 0) & (
        steps.origin[steps.life[done]] == ORIGINS.index("failed")
    )
    np.add.at(effect[-1], to_levels(index[done[after_failure]], edges), 1)
    done = done[steps.life_age[done] > 0]
    following = np.minimum(done[:, None] + np.arange(3), (done + steps.left[done])[:, None])
    before, after = index[done - 1], index[following].max(axis=1)
    helped = (before >= RAISED) & (after < MENDED * before)
    levels = np.append(0, edges)
    for state in range(states - 1):
        likeness = np.exp(-(((levels[min(state, size - 1)] - before) / ALIKE) ** 2))
        reached = np.where(helped, np.minimum(to_levels(after, edges), state), state)
        np.add.at(effect[state], reached, likeness)
    return rows(effect)


def _emission(state: Ints, level: Ints, edges: Floats, thresholds: Floats, states: int) -> Floats:
    """A band gives the levels that it overlaps. A countdown gives those that were read in one."""
    size, counts = len(edges) + 1, np.zeros((states, len(thresholds) + 1))
    np.add.at(counts, (state, level), 1)
    cuts = np.append(-np.inf, np.union1d(edges, thresholds))
    np.add.at(counts, (to_levels(cuts, edges), to_levels(cuts, thresholds)), 1)
    counts[size:] += rows(counts[size:].sum(axis=0) + 0.01) * 3
    return rows(counts)
