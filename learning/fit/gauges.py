"""Candidate monitors: sensors as they are or fused into a wear index, and their thresholds."""

import math
import warnings
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy.optimize import nnls
from scipy.stats import rankdata

from learning.fit.steps import Steps
from plant.arrays import Floats, Ints
from plant.derived import LARGEST_VALUE, Derivation, fleet_prior
from plant.monitors import SILENT

NEAR_FAILURE = 0.05
"""The share of a mean life over which a failure is expected to show."""
MOST_FUSED = 24
LEAST_WEIGHT = 0.02
ALIKE = 0.3
"""Sensors that correlate more than this in healthy machines cannot be separate evidence."""
_FINE = 128
_FLEET = 3
"""Fewer lives than this say nothing of how machines differ."""


@dataclass(frozen=True)
class Recipe:
    """How monitors are made from sensors.

    kind   "separate": the best `count` sensors, each a monitor as it is;
           "mean" or "max": one index of the best `count` sensors, or of all that help if 0
    late   a mean is weighted to read alike on all machines about to fail; that takes many failures
    """

    kind: Literal["separate", "mean", "max"]
    count: int = 0
    ratio: bool = False
    baseline: int = 0
    smoothing: float = 0.0
    late: bool = False


@dataclass(frozen=True, eq=False)
class Gauge:
    """A monitor without its thresholds. `rises` says that it goes up with wear.

    `deviations` (2, K) has the spread and the noise behind the prior of a derivation's baseline.
    """

    columns: tuple[int, ...]
    derivation: Derivation | None = None
    rises: bool = True
    deviations: Floats | None = None

    def read(self, steps: Steps) -> Floats:
        """(R,) the monitor's value at each step, as the agent works it out."""
        values, derivation = steps.values[:, self.columns], self.derivation
        if derivation is None:
            return values[:, 0]
        index, new = np.empty(len(steps)), derivation.recall([{}])
        recall, births = new, set(steps.bounds.tolist())
        for start, end in pairwise(steps.spells.tolist()):
            recall = new if start in births else replace(recall, smoothed=new.smoothed)
            followed, recall = derivation.follow(values[start:end, None], recall)
            index[start:end] = followed[:, 0]
        return index


@dataclass(frozen=True, eq=False)
class Survey:
    """K sensors over the R steps whose `closeness` to failure is known.

    `terms` (R, K) is each one's distance from its reference; `merit` (K,) is how surely, and in
    which direction, that moves as failure nears; `waste` (K,) is the share of life that an alarm
    on it alone would give up.
    """

    columns: Ints
    names: list[str]
    normal: Floats
    terms: Floats
    closeness: Floats
    merit: Floats
    waste: Floats
    deviations: Floats | None


def survey(steps: Steps, ratio: bool, baseline: int) -> Survey | None:
    """Compare the sensors in lives of which some failed; None if no sensor can be compared so."""
    columns = np.flatnonzero(~np.isnan(steps.values).all(axis=0))
    if ratio:
        columns = columns[~(steps.values[:, columns] <= 0).any(axis=0)]
    if not len(columns):
        return None
    closeness = _closeness(steps)
    healthy = closeness < np.nanmedian(closeness) + 1e-9
    normal = np.array([_typical(steps.values[healthy, c], steps.values[:, c]) for c in columns])
    names = [steps.sensors[column].name for column in columns]
    ones = np.ones(len(columns))
    plain = Derivation(tuple(names), normal, ones, ones, ratio, baseline=baseline)
    new = plain.recall([{}])
    with np.errstate(all="ignore"):
        lives = np.split(steps.values[:, columns], steps.bounds[1:-1])
        terms = np.concatenate([plain.terms(life[:, None], new)[0][:, 0] for life in lives])
    known = ~np.isnan(closeness) & ~np.isnan(terms).all(axis=1)
    if np.count_nonzero(known) < 3:
        return None
    merit = np.array([_merit(term, closeness[known]) for term in terms[known].T])
    waste = _waste(terms * np.where(merit < 0, -1, 1), steps)
    deviations = _deviations(lives, normal, ratio, baseline) if baseline else None
    return Survey(columns, names, normal, terms[known], closeness[known], merit, waste, deviations)


def _deviations(lives: list[Floats], normal: Floats, ratio: bool, baseline: int) -> Floats | None:
    """(2, K): how far baselines lie from `normal`, and how far readings lie from their baseline."""
    firsts = [np.log(life / normal) if ratio else life - normal for life in lives]
    firsts = [life[:baseline] for life in firsts if len(life) > 1]
    if len(firsts) < _FLEET:
        return None
    with warnings.catch_warnings(action="ignore"):  # a life may lack a sensor
        levels = np.array([np.nanmean(life, axis=0) for life in firsts])
        noise = np.nanmedian([np.nanstd(life, axis=0) for life in firsts], axis=0)
        spread = np.sqrt(np.nanmean(levels**2, axis=0))
    deviations = np.array([spread, noise])
    usable = np.isfinite(deviations).all() and spread.all()
    return rounded(deviations.ravel(), 3).reshape(2, -1) if usable else None


def make_gauges(recipe: Recipe, found: Survey) -> list[Gauge]:
    """There is no gauge if no sensor suits the recipe."""
    merit, columns = found.merit, found.columns
    order = np.argsort(found.waste if recipe.count else -np.abs(merit), kind="stable")
    if recipe.kind == "separate":
        apart = _unrelated(found, order)[: recipe.count]
        gauges = [Gauge((int(columns[k]),), rises=bool(merit[k] >= 0)) for k in apart]
        return gauges if len(gauges) == recipe.count else []
    order = order[: recipe.count or MOST_FUSED]
    order = order[np.abs(merit[order]) > 0.5 * np.abs(merit).max() * (recipe.kind == "max")]
    if not len(order):
        return []
    scale, weight = _blend(found.terms[:, order] * np.sign(merit[order]), found.closeness, recipe)
    used = np.flatnonzero(weight > LEAST_WEIGHT * weight.sum())
    if not len(used):
        return []
    used = used[np.argsort(order[used])]
    derivation = Derivation(
        inputs=tuple(found.names[k] for k in order[used]),
        normal=rounded(found.normal[order[used]], 7),
        scale=rounded((scale * np.sign(merit[order]))[used], 4),
        weight=rounded(weight[used] / weight[used].sum(), 3),
        ratio=recipe.ratio,
        largest=recipe.kind == "max",
        baseline=recipe.baseline,
        smoothing=recipe.smoothing,
    )
    deviations = None if found.deviations is None else found.deviations[:, order[used]]
    if deviations is not None:
        prior, farthest = fleet_prior(deviations[0], deviations[1], derivation.scale)
        derivation = replace(derivation, prior=prior, farthest=farthest)
    return [Gauge(tuple(columns[order[used]].tolist()), derivation, deviations=deviations)]


def trending_gauges(steps: Steps, count: int) -> list[Gauge]:
    """Without failures to go by: the sensors that move most surely as a machine is left to run."""
    merit = np.array([_merit(column, np.log1p(steps.age)) for column in steps.values.T])
    order = np.argsort(-np.abs(merit), kind="stable")[:count]
    return [Gauge((int(column),), rises=bool(merit[column] >= 0)) for column in order]


def tail_thresholds(values: Floats, rises: bool, levels: int, mean_life: float) -> Floats:
    """Thresholds that crowd towards the bad end, down to about one period of each life."""
    heard = values[~np.isnan(values)]
    rarest = min(max(1.5 / mean_life, 3 / max(len(heard), 1)), 1 / levels)
    tails = np.geomspace(1 - 1.5 / (levels + 1), rarest, levels - 1)
    return _between(heard, 1 - tails if rises else tails)


def even_thresholds(values: Floats, levels: int) -> Floats:
    return _between(values[~np.isnan(values)], np.arange(1, levels) / levels)


def telling_thresholds(values: Floats, hindsight: Floats, levels: int) -> Floats:
    """The thresholds whose levels tell most about the state, given its (R, S) probabilities.

    They maximise the mutual information, exactly over a fine grid, by dynamic programming.
    """
    fine, heard = even_thresholds(values, _FINE), ~np.isnan(values)
    counts = np.zeros((len(fine) + 2, hindsight.shape[1]))
    np.add.at(counts, to_levels(values[heard], fine) + 1, hindsight[heard])
    total = counts.cumsum(axis=0)
    inside = np.maximum(total[None, :] - total[:, None], 1e-12)  # from one edge up to another
    worth = (inside * np.log(inside / inside.sum(axis=2, keepdims=True))).sum(axis=2)
    worth[np.tril_indices(len(total))] = -np.inf
    best, choices = worth[0], []
    for _ in range(min(levels - 1, len(fine))):
        choices.append((best[:, None] + worth).argmax(axis=0))
        best = (best[:, None] + worth).max(axis=0)
    edges = [len(total) - 1]
    for choice in reversed(choices):
        edges.append(int(choice[edges[-1]]))
    return fine[[edge - 1 for edge in edges[:0:-1]]]


def to_levels(values: Floats, thresholds: Floats) -> Ints:
    """`Monitor.level` of many values."""
    return np.where(np.isnan(values), SILENT, np.searchsorted(thresholds, values, side="right"))


def rounded(values: Floats, digits: int) -> Floats:
    return np.array([float(f"{value:.{digits}g}") for value in values])


def _between(heard: Floats, shares: Floats) -> Floats:
    """Distinct thresholds near some quantiles, each between two readings, with few digits."""
    distinct = np.unique(heard)
    if len(distinct) < 2:
        return np.array([1.0])
    above = np.searchsorted(distinct, np.quantile(heard, shares), side="right")
    above = np.unique(above.clip(1, len(distinct) - 1))
    middles = (distinct[above - 1] + distinct[above]) / 2
    least = min(np.diff(middles).min(initial=np.inf), np.ptp(distinct) / 4)
    if middles[0] > 0:
        least = min(least, middles[0])
    decimals = 1 - math.floor(math.log10(least))
    return np.unique([round(float(middle), decimals) for middle in middles])


def _closeness(steps: Steps) -> Floats:
    """(R,) 1 at failure, fading to 0 well before; NaN where a failure may have been just ahead."""
    span = max(NEAR_FAILURE * steps.mean_life, 1.0)
    unsure = np.where(steps.left < 2 * span, np.nan, 0.0)
    return np.where(steps.doomed, np.exp(-steps.left / span), unsure)


def _typical(healthy: Floats, every: Floats) -> float:
    return float(np.nanmedian(every if np.isnan(healthy).all() else healthy))


def _merit(term: Floats, target: Floats) -> float:
    """The correlation of a sensor's rank with a target; a silent period counts as ordinary."""
    heard = ~np.isnan(term)
    if np.count_nonzero(heard) < 3 or not np.ptp(term[heard]) or not np.ptp(target[heard]):
        return 0.0
    share = (rankdata(term[heard]) - 0.5) / np.count_nonzero(heard)
    stretched = np.log(share / (1 - share))  # so that the ends count, and no single wild value
    return float(np.corrcoef(stretched, target[heard])[0, 1] * np.sqrt(heard.mean()))


def _unrelated(found: Survey, order: Ints) -> list[int]:
    healthy = np.nan_to_num(found.terms[found.closeness <= np.median(found.closeness)])
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        alike = np.abs(np.atleast_2d(np.corrcoef(healthy.T))) > ALIKE
    chosen: list[int] = []
    for sensor in order.tolist():
        if not alike[sensor, chosen].any():
            chosen.append(sensor)
    return chosen


def _waste(terms: Floats, steps: Steps) -> Floats:
    """For each rising term, the share of life lost to alarms that catch most or all failures."""
    spells = zip(np.split(terms, steps.spells[1:-1]), steps.doomed[steps.spells[:-1]], strict=True)
    highs = [
        np.maximum.accumulate(np.nan_to_num(t, nan=-LARGEST_VALUE)) for t, fails in spells if fails
    ]
    limits = np.quantile([high[-1] for high in highs], [0, 0.05, 0.1, 0.2], axis=0, method="lower")
    return np.asarray(
        (np.concatenate(highs) >= limits[:, None]).mean(axis=(0, 1)), dtype=np.float64
    )


def _blend(terms: Floats, closeness: Floats, recipe: Recipe) -> tuple[Floats, Floats]:
    """Each rising term's scale, at which all are alike near failure, and its weight."""
    heard = ~np.isnan(terms)
    filled = np.where(heard, terms, 0)
    filled = filled.clip(*np.quantile(filled, [0.001, 0.999], axis=0))
    scale = (closeness @ filled) / np.maximum(closeness @ heard, 1e-12)
    if recipe.kind == "max":  # equal false alarms, not equal rises: each may show its own fault
        scale = np.array([np.std(term[closeness <= np.median(closeness)]) for term in filled.T])
    usable = scale > 0
    scale = np.where(usable, scale, 1.0)
    weight = usable.astype(np.float64)
    if recipe.kind == "mean" and len(scale) > 1:
        stress = np.sqrt(closeness) + 0.01 if recipe.late else np.ones(len(closeness))
        centred = (filled - stress @ filled / stress.sum()) / scale * usable
        stressed = centred.T * stress
        # A ridge spreads the weight over sensors that agree, which averages out their noise.
        ridge = 0.03 if recipe.late else 0.1
        gram = stressed @ centred
        root = np.linalg.cholesky(gram + np.diag(ridge * gram.diagonal() + 1e-9))
        weight = nnls(root.T, np.linalg.solve(root, stressed @ closeness))[0]
    if recipe.ratio and weight.any():  # so that the index reads like a ratio of its inputs
        scale = scale / np.average(scale, weights=weight)
    return scale, weight
