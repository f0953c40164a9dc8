"""Choosing the monitors, the number of states and the levels by cross-validation.

One choice is searched at a time, from the best design so far, so the number of designs tried
does not grow with the data.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from learning.fit.designs import Design, Trained, Trainer
from learning.fit.gauges import Recipe
from learning.fit.scores import Trial, stopping_costs, surprise, try_out
from learning.fit.steps import Steps
from plant.arrays import Floats, Ints
from plant.model import Model

FOLDS = 4
STATES = (3, 6, 12, 24, 40)
STATES_IN_LEAD = 3
"""A chain has at least so many states for each period of lead time."""
LEVELS = (4, 8, 12, 20)
SMOOTHINGS = (0.5, 0.8)
TRUSTS = (1.0, 30.0, 1000.0)
MOST_COMBINATIONS = 150
"""Separate monitors multiply their levels, and the solver's work grows with the product."""
LEAST_FAILURES = 2
DOUBT = 2.5
"""A challenger must gain this many standard errors, over the same lives; there are many."""
LEAST_GAIN = 0.01
MANY_FAILURES = 30


@dataclass(frozen=True, eq=False)
class Candidate:
    """A design, its trial on each fold, and its `losses` on parts of the held-out data."""

    design: Design
    trials: Sequence[Trial]
    losses: Floats


class Search:
    """Finds the `best` design. With a cost `ratio` of failure to replacement it is the one that
    best foresees failure `lead` periods ahead; without one, the one that best explains the
    readings."""

    def __init__(
        self,
        steps: Steps,
        folds: Ints,
        base: Model | None,
        ratio: float | None,
        lead: int,
        progress: Callable[[str], None],
    ) -> None:
        self.steps, self.base, self.ratio, self.lead = steps, base, ratio, lead
        self._leaders: list[Candidate] = []
        self.tried: set[Design] = set()
        self._progress = progress
        held = [folds == fold for fold in np.unique(folds)]
        self._splits = [(Trainer(steps.select(~out), base), steps.select(out)) for out in held]
        if len(held) < 2:  # a single life can only be scored on itself
            self._splits = [(Trainer(steps, base), steps)]

    @property
    def best(self) -> Candidate | None:
        return self._leaders[-1] if self._leaders else None

    def consider(self, designs: Iterable[Design]) -> None:
        """Take the best of those designs that beat the present one by more than chance would.

        Among many designs and few lives, the lowest loss alone is mostly luck.
        """
        holder = self.best
        for design in designs:
            if design in self.tried or (candidate := self._try(design)) is None:
                continue
            if holder is None or self.best is None:
                holder = candidate
                self._leaders.append(candidate)
                continue
            gain = holder.losses - candidate.losses
            doubt = DOUBT * gain.std() / np.sqrt(max(len(gain) - 1, 1))
            sure = gain.mean() > max(doubt, LEAST_GAIN * abs(holder.losses.mean()))
            if sure and candidate.losses.mean() < self.best.losses.mean():
                self._leaders.append(candidate)

    def insist(self, design: Design) -> None:
        if (candidate := self._try(design)) is not None:
            self._leaders.append(candidate)

    def finish(self) -> tuple[Candidate, Trained] | None:
        """The best design, trained on all lives; failing that, the one that it displaced."""
        trainer = Trainer(self.steps, self.base)
        for candidate in reversed(self._leaders):
            if (trained := trainer.train(candidate.design)) is not None:
                return candidate, trained
        return None

    def _try(self, design: Design) -> Candidate | None:
        self.tried.add(design)
        self._progress(f"trying design {len(self.tried)}")
        trials = []
        for trainer, held_out in self._splits:
            if (trained := trainer.train(design)) is None:
                return None
            trials.append(try_out(trained, held_out))
        if self.ratio is None:
            return Candidate(design, trials, -np.array([trial.information for trial in trials]))
        life, lead = self.steps.mean_life, self.lead
        losses = [
            surprise(t, life, lead) + stopping_costs(t, self.ratio, life, lead) for t in trials
        ]
        return Candidate(design, trials, np.concatenate(losses))


def assign_folds(machines: Sequence[str], failed: Sequence[bool]) -> Ints:
    """Each life's fold. A machine's lives stay together where enough machines have failed."""
    groups: Sequence[object] = machines
    telling = {
        name for name, fails in zip(machines, failed, strict=True) if fails or not any(failed)
    }
    if len(telling) < FOLDS:
        groups = range(len(machines))
    troubled = {group for group, fails in zip(groups, failed, strict=True) if fails}
    order = sorted(dict.fromkeys(groups), key=lambda group: group not in troubled)
    fold = {group: rank % FOLDS for rank, group in enumerate(order)}
    return np.array([fold[group] for group in groups])


def search_wear(search: Search, states: int | None, levels: int | None, trust: float = 0) -> None:
    """For lives that end in failure: the monitors first, then how finely to divide."""
    steps = search.steps
    sizes = [states] if states else [n for n in STATES if n <= max(steps.mean_life / 2, 3)]
    start = Design(None, min(sizes, key=lambda n: abs(n - 12)), levels or 12, trust)
    search.consider(_affordable(replace(start, recipe=recipe)) for recipe in _recipes(steps))
    if search.best is None or (recipe := search.best.design.recipe) is None:
        return
    if recipe.kind == "mean" and not recipe.count and len(steps.sensors) > 1:
        search.consider([replace(start, recipe=replace(recipe, late=not recipe.late))])
        recipe = search.best.design.recipe or recipe
    # A chain of few states is vague about when it fails, and orders early to be safe.
    sizes = [n for n in sizes if n >= min(STATES_IN_LEAD * search.lead, max(sizes))]
    if search.best.design.states not in sizes:
        search.insist(replace(search.best.design, states=sizes[0]))
    if recipe.kind != "separate":
        smoothed = [replace(recipe, smoothing=smoothing) for smoothing in SMOOTHINGS]
        search.consider([replace(search.best.design, recipe=recipe) for recipe in smoothed])
    search.consider([replace(search.best.design, states=n) for n in sizes])
    if levels is None:
        search.consider([_affordable(replace(search.best.design, levels=n)) for n in LEVELS])


def search_conditions(search: Search, states: int, levels: int | None) -> None:
    """For a base model's own states, without failures: which sensors, in how many levels."""
    for count in range(1, min(len(search.steps.sensors), 4) + 1):
        for size in [levels] if levels else (2, 3, 5):
            search.consider(
                [_affordable(Design(Recipe("separate", count), states, size, TRUSTS[0]))]
            )


def _recipes(steps: Steps) -> list[Recipe]:
    """The first that suits the sensors stands unless beaten, so the most general come first."""
    baselines = [0]
    if np.mean(steps.origin == 0) >= 0.6:  # a baseline means little unless lives start new
        own = sorted({max(round(share * steps.mean_life), 2) for share in (0.1, 1.0)})
        baselines = [*own, 0] if _lives_differ(steps, own[0]) else [0, *own]
    many = steps.failures >= MANY_FAILURES
    several = len(steps.sensors) > 1
    kinds = [("mean", 0), ("mean", 1), ("max", 0)] if several else [("mean", 0)]
    recipes = [
        Recipe(
            "max" if kind == "max" else "mean",
            count,
            ratio,
            baseline,
            late=many and (kind, count) == ("mean", 0),
        )
        for (kind, count), baseline, ratio in product(kinds, baselines, (True, False))
    ]
    return recipes + [Recipe("separate", n) for n in range(1, min(len(steps.sensors), 3) + 1)]


def _lives_differ(steps: Steps, early: int) -> bool:
    """Whether new machines differ from one another by more than half a reading's noise."""
    ratios = []
    for column in steps.values.T:
        firsts = (life[~np.isnan(life)][:early] for life in np.split(column, steps.bounds[1:-1]))
        moments = np.array([(some.mean(), some.var(ddof=1)) for some in firsts if len(some) > 1])
        if len(moments) > 1 and (noise := moments[:, 1].mean()) > 0:
            ratios.append(moments[:, 0].var(ddof=1) / noise - 1 / early)
    return bool(ratios) and bool(np.quantile(ratios, 0.75) > 0.5**2)


def _affordable(design: Design) -> Design:
    if design.recipe is None or design.recipe.kind != "separate":
        return design
    most = int(MOST_COMBINATIONS ** (1 / design.recipe.count) + 1e-9)
    return replace(design, levels=min(design.levels, most))
