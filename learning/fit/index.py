"""Learning a health index: extremely randomised trees (Geurts, Ernst and Wehenkel, 2006).

The trees predict minus the logarithm of the time that is left to order work. Each fold of lives
has a forest that never saw it, and only what that forest says of it is used to calibrate. A new
machine gets the mean of all the forests.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from learning.fit.inputs import failing_life
from learning.fit.steps import ORIGINS, Steps
from plant.arrays import Bools, Floats, Ints
from plant.forest import LEAF, Forest, Tree
from plant.health import HealthIndex
from plant.instruments import health_index
from plant.schema.fields import Context
from plant.schema.monitors import MonitorSection
from plant.trends import VIEWS

TREES, LEAVES, TRIED = 32, 128, 0.33
"""A forest's trees, their leaves, and the share of the features that a split tries."""
LEAST_ROWS, LEAST_SHARE = 4, 0.04
"""A leaf holds so many rows, and this share of a life's. So a few lives give a smooth index."""
ROWS = 4000
"""About so many steps are drawn for each forest, those that weigh most the likeliest."""
BLENDED, RIDGE, BLEND_TRIES = 4, 0.01, 3
"""A blend's fewest sensors, its weights' penalty, and how much oftener a split tries it."""
HORIZON = 0.6
"""A machine with more than this share of a life left counts as new."""
STRESS = 3
"""A step at the last chance weighs so much more than one of a sound machine."""
SURE = 2.33
"""Standard errors by which failing machines must stand out from others of their age."""
BETTER = 0.8
"""Or else the index's squared error must be below this share of that of age alone."""


@dataclass(frozen=True, eq=False)
class Index:
    """`table` is for the model file. `present` (R,) is what the forests say of lives that they
    never saw, before any peak is held, and NaN where the index is silent. It `informs` if that
    tells more than a machine's age does."""

    table: dict[str, Any]
    health: HealthIndex
    present: Floats
    informs: bool

    def held(self, steps: Steps, confirm: int) -> Floats:
        return _held(replace(self.health, confirm=confirm), self.present, steps)


def knows_age(steps: Steps) -> bool:
    """Age counts from a machine's first row, which means little unless most were new then."""
    return bool(np.mean(steps.origin == ORIGINS.index("new")) >= 0.5)


def learn_index(
    steps: Steps, table: dict[str, Any], folds: Ints, lead: int, progress: Callable[[str], None]
) -> Index:
    """`table` describes the inputs, and `folds` (N,) parts the lives."""
    features, known, fresh, heard = _features(compiled(table, [([LEAF], [0.0])]), steps)
    features[:, -1] *= knows_age(steps)
    target, weight = _targets(steps, lead)
    weight *= heard.any(axis=1)
    trees: list[Tree] = []
    blends: list[list[float]] = []
    present, importance = np.zeros(len(steps)), np.zeros(features.shape[1])
    for fold in (numbers := np.unique(folds).tolist()):
        progress(f"Learning the health index, part {fold + 1} of {len(numbers)}")
        unseen = folds[steps.life] == fold
        grown, gains = _grow(features, target, np.where(unseen, 0, weight), steps, fold, blends)
        present[unseen] = Forest.of(grown, blends).predict(features[unseen])
        trees, importance = trees + grown, importance + gains
    shares = importance[: VIEWS * fresh.shape[1]].reshape(VIEWS, -1).sum(axis=0) + 1e-12
    weights = np.maximum(shares / shares.sum(), 0.001).round(3).tolist()
    named = zip(table["inputs"].items(), weights, strict=True)
    table = table | {"inputs": {name: {"weight": share} | keys for (name, keys), share in named}}
    table["forest"] = table["forest"] | ({"blends": blends} if blends else {})
    index = compiled(table, trees)
    present = index.spoken(present, known, fresh, heard)
    held = _held(index, present, steps)
    informs = _stands_out(held, steps, lead) or _beats_age(present, target, weight, steps)
    return Index(with_trees(table, trees), index, present, informs)


def follow(index: HealthIndex, steps: Steps) -> Floats:
    """(R,) an index's value at each step, as the agent works it out."""
    features, *sensors = _features(index, steps)
    return _held(index, index.spoken(index.forest.predict(features), *sensors), steps)


def with_trees(table: dict[str, Any], trees: list[Tree]) -> dict[str, Any]:
    listed = [{"splits": splits, "values": values} for splits, values in trees]
    return table | {"forest": table["forest"] | {"trees": listed}}


def compiled(table: dict[str, Any], trees: list[Tree]) -> HealthIndex:
    """The index as it will be read from the model file, so that both give the same values."""
    keys = with_trees(table, trees) | {"thresholds": [1.0]}
    index = health_index(MonitorSection.model_validate(keys, context=Context(None, {}, None)))
    assert index is not None
    return index


def _features(index: HealthIndex, steps: Steps) -> tuple[Floats, Bools, Bools, Bools]:
    """Each step's features, and what `Trends.heard` says of its sensors."""
    trends, names = index.trends, [sensor.name for sensor in steps.sensors]
    readings = steps.values[:, [names.index(name) for name in trends.sensors]]
    recent = trends.recall([{}] * len(steps.origin))
    features: Any = np.empty((len(steps), trends.features(recent).shape[1]), dtype=np.float32)
    known, fresh, heard = np.empty((3, len(steps), len(trends.own.inputs)), dtype=np.bool_)
    for rows in steps.side_by_side():
        recent = recent.first(len(rows))
        recent = replace(recent, count=recent.count * (steps.action[rows, None] == 0))
        recent = trends.step(readings[rows], recent)
        features[rows] = trends.features(recent).clip(-1e30, 1e30)
        known[rows], fresh[rows], heard[rows] = trends.heard(recent)
    return features, known, fresh, heard


def _held(index: HealthIndex, present: Floats, steps: Steps) -> Floats:
    values, held = np.empty(len(steps)), np.zeros((index.confirm + 1, len(steps.origin)))
    for rows in steps.side_by_side():
        held = index.hold(present[rows], held[:, : len(rows)] * (steps.action[rows] == 0))
        values[rows] = held[0]
    return np.where(np.isnan(present), np.nan, values)


def _targets(steps: Steps, lead: int) -> tuple[Floats, Floats]:
    """Each step's index as hindsight gives it, and its weight. Every life weighs about the same.

    A spell that was cut short says only that the machine was sound some while before its end.
    """
    usual = min(steps.mean_life, np.diff(steps.bounds).max()) if knows_age(steps) else 0
    cap = max(HORIZON * max(failing_life(steps), usual), 4)
    left = np.where(steps.failing, (steps.left - lead).clip(1, cap), cap)
    target = 1 - np.log(left) / np.log(cap)
    known = np.where(steps.failing, steps.left > 0, steps.left >= np.minimum(cap + lead, steps.age))
    return target, known * (1 + STRESS * target) / np.diff(steps.bounds)[steps.life]


def _grow(
    features: Floats,
    target: Floats,
    weight: Floats,
    steps: Steps,
    seed: int,
    blends: list[list[float]],
) -> tuple[list[Tree], Floats]:
    """One forest, and the share of its gain that each feature brought. It may add to `blends`."""
    from sklearn.ensemble import ExtraTreesRegressor

    if not weight.any():
        return [([LEAF], [0.0])] * TREES, np.zeros(features.shape[1])
    # However rare failures are, they get half of the rows drawn. The weights make up for that.
    chance, failing = weight / weight.sum(), steps.failing
    if (share := chance[failing].sum()) and share < 0.5:
        chance *= np.where(failing, 0.5 / share, 0.5 / (1 - share))
    chance = np.minimum(ROWS * chance, 1)
    drawn = np.random.default_rng(seed).random(len(chance)) < chance
    rows, lives = int(drawn.sum()), len(np.unique(steps.life[drawn]))
    leaf = max(min(LEAST_ROWS, rows // 20), round(LEAST_SHARE * rows / max(lives, 1)), 1)
    known, target, weight = features[drawn], target[drawn], weight[drawn] / chance[drawn]
    size = features.shape[1]
    numbers, parts = np.arange(size + 1), np.zeros(size)
    if VIEWS * BLENDED < size <= len(np.unique(steps.life[drawn & failing])):
        blends.append(_blend(known, target, weight))
        parts = np.abs(blends[-1]) * known.std(axis=0)
        known = np.hstack([known, np.tile((known @ blends[-1])[:, None], BLEND_TRIES)])
        numbers = np.append(numbers, [size + len(blends)] * BLEND_TRIES)
    forest = ExtraTreesRegressor(
        TREES, min_samples_leaf=leaf, max_features=TRIED, max_leaf_nodes=LEAVES, random_state=seed
    ).fit(known, target, weight)
    nodes = [list(_nodes(each.tree_)) for each in forest.estimators_]
    trees: list[Tree] = [(numbers[[n[0] for n in t]].tolist(), [n[1] for n in t]) for t in nodes]
    own, blended = np.split(forest.feature_importances_, [size])
    return trees, own + blended.sum() * parts / max(parts.sum(), 1e-300)


def _blend(features: Floats, target: Floats, weight: Floats) -> list[float]:
    """The weights of a ridge regression, fitted mostly near failure.

    Trees are slow to average out the noise of many sensors, which a weighted sum does at once. It
    has a weight for each feature, and so is only made from at least as many failures.
    """
    weight = weight * (target + 0.002)
    centred = features - weight @ features / weight.sum()
    gram = (centred.T * weight) @ centred
    ridge = np.diag(RIDGE * gram.diagonal() + 1e-12 * weight.sum())
    solved = np.linalg.solve(gram + ridge, (centred.T * weight) @ target)
    return [float(f"{each:.4g}") for each in solved]


def _nodes(tree: Any) -> Iterator[tuple[int, float]]:
    """One of scikit-learn's trees, in the order that `plant.forest` reads."""
    left, right = tree.children_left.tolist(), tree.children_right.tolist()
    feature, threshold = tree.feature.tolist(), tree.threshold.tolist()
    value, waiting = tree.value.ravel().tolist(), [0]
    while waiting:
        if left[node := waiting.pop()] < 0:
            yield LEAF, round(value[node], 3) + 0.0
        else:
            yield feature[node] + 1, float(f"{threshold[node]:.4g}")
            waiting += [right[node], left[node]]


def _stands_out(held: Floats, steps: Steps, lead: int) -> bool:
    """A rank test of each failing machine at its last chance, among all that were as old."""
    rows = np.flatnonzero(~np.isnan(held))
    rows = rows[np.argsort(steps.life_age[rows], kind="stable")]
    ages, total, variance = steps.life_age[rows], 0.0, 0.0
    in_time = rows[steps.failing[rows] & (steps.left[rows] > lead)]
    for row in dict(zip(steps.life[in_time].tolist(), in_time.tolist(), strict=True)).values():
        age = steps.life_age[row]
        peers = held[rows[slice(*np.searchsorted(ages, [age, age + 1]))]]
        total += np.sign(held[row] - peers).mean() / 2
        variance += (1 - len(peers) ** -2) / 12
    return bool(total > SURE * np.sqrt(variance))


def _beats_age(present: Floats, target: Floats, weight: Floats, steps: Steps) -> bool:
    known = (weight > 0) & ~np.isnan(present)
    if not known.any():
        return False
    _, age = np.unique(steps.life_age[known], return_inverse=True)
    weight, target = weight[known], target[known]
    sums = np.bincount(age, weight)
    by_age = isotonic_regression(np.bincount(age, weight * target) / sums, weights=sums).x[age]
    return bool(weight @ (present[known] - target) ** 2 < BETTER * weight @ (by_age - target) ** 2)
