"""A design is the set of choices that validation makes. Here one is trained on some lives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from learning.fit import em
from learning.fit.em import Chain, Frame
from learning.fit.gauges import (
    Gauge,
    Recipe,
    even_thresholds,
    make_gauges,
    survey,
    tail_thresholds,
    telling_thresholds,
    to_levels,
    trending_gauges,
)
from learning.fit.steps import Steps
from plant.arrays import Floats, Ints
from plant.model import Model
from plant.monitors import SILENT

WARP = 4
"""The first guess shortens the states as failure nears, until about this many periods are left."""
ROUNDS = 12
"""Rounds of EM for many states. More would mostly fit the noise of a few lives."""
PATIENT_ROUNDS = 150
"""Rounds for a few states whose meaning is fixed, where the estimates themselves matter."""


@dataclass(frozen=True)
class Design:
    """`states` counts the working ones. Without a `recipe`, the base model's monitors are kept.

    `trust` is how many periods of evidence each row of the base model counts for.
    """

    recipe: Recipe | None
    states: int
    levels: int = 0
    trust: float = 0.0


@dataclass(frozen=True, eq=False)
class Panel:
    """Monitors with their thresholds. A channel is the monitors that share a likelihood table."""

    gauges: tuple[Gauge, ...]
    thresholds: tuple[Floats, ...]
    channels: tuple[tuple[int, ...], ...]

    @property
    def widths(self) -> list[int]:
        return [int(np.prod([len(self.thresholds[m]) + 1 for m in c])) for c in self.channels]

    def levels(self, values: list[Floats]) -> Ints:
        """Each gauge's (R,) values to (R, channels); a channel speaks if all its monitors do."""
        table = np.zeros((len(values[0]), len(self.channels)), dtype=np.int64)
        for column, channel in zip(table.T, self.channels, strict=True):
            for monitor in channel:
                level = to_levels(values[monitor], self.thresholds[monitor])
                joined = column * (len(self.thresholds[monitor]) + 1) + level
                column[:] = np.where((column < 0) | (level < 0), SILENT, joined)
        return table


@dataclass(frozen=True, eq=False)
class Trained:
    """`marginals` are the shares of each channel's levels, and `occupancy` those of the states."""

    panel: Panel
    frame: Frame
    chain: Chain
    marginals: tuple[Floats, ...]
    occupancy: Floats


class Trainer:
    """Trains designs on one set of lives, and remembers what several designs share.

    With a `base`, its states are kept. Without one, the last state is a failure.
    """

    def __init__(self, steps: Steps, base: Model | None = None) -> None:
        self.steps, self._base = steps, base
        self._survey = cache(partial(survey, steps))
        self._gauges: dict[Recipe | None, tuple[list[Gauge], list[Floats]]] = {}

    def train(self, design: Design) -> Trained | None:
        """None if the sensors do not suit the design's recipe."""
        steps, (gauges, values) = self.steps, self._read(design.recipe)
        if not gauges:
            return None
        frame = self._frame(design)
        panel = self._panel(design, frame, gauges, values)
        levels = panel.levels(values)
        patient = self._base is not None and frame.working <= 8
        rounds = PATIENT_ROUNDS if patient else ROUNDS
        if design.recipe is None and design.trust > 1 and frame.prior is not None:
            chain = em.softened(frame.prior, frame)
        else:
            labels = self._labels(frame)
            chain = em.from_labels(labels, frame, steps, levels, panel.widths)
        chain, hindsight = em.learn(chain, frame, steps, levels, rounds)
        if design.recipe is not None and not frame.fails:
            telling = (telling_thresholds(some, hindsight, design.levels) for some in values)
            panel = replace(panel, thresholds=tuple(telling))
            levels = panel.levels(values)
            guess = em.from_labels(hindsight.argmax(axis=1), frame, steps, levels, panel.widths)
            chain = replace(chain, emission=guess.emission)
            chain, hindsight = em.learn(chain, frame, steps, levels, rounds)
        marginals = tuple(
            em.rows(np.bincount(channel[channel >= 0], minlength=width).astype(np.float64) + 0.5)
            for channel, width in zip(levels.T, panel.widths, strict=True)
        )
        return Trained(panel, frame, chain, marginals, hindsight.mean(axis=0))

    def _read(self, recipe: Recipe | None) -> tuple[list[Gauge], list[Floats]]:
        if recipe not in self._gauges:
            if recipe is None:
                gauges = self._base_gauges()
            elif self.steps.failures and (self._base is None or self._base.failure is not None):
                found = self._survey(recipe.ratio, recipe.baseline)
                gauges = make_gauges(recipe, found) if found else []
            else:
                gauges = trending_gauges(self.steps, recipe.count) * (self._base is not None)
            self._gauges[recipe] = gauges, [gauge.read(self.steps) for gauge in gauges]
        return self._gauges[recipe]

    def _base_gauges(self) -> list[Gauge]:
        assert self._base is not None
        columns = {sensor.name: column for column, sensor in enumerate(self.steps.sensors)}
        gauges = []
        for monitor in self._base.instruments.monitors:
            inputs = monitor.derivation.inputs if monitor.derivation else (monitor.name,)
            gauges.append(Gauge(tuple(columns[name] for name in inputs), monitor.derivation))
        return gauges

    def _frame(self, design: Design) -> Frame:
        base, steps = self._base, self.steps
        if base is None:
            sights = np.ones((len(steps.sights), design.states + 1))
            sights[:, -1] = 0
            return Frame(design.states + 1, True, sights)
        size = len(base.states)
        sights = np.zeros((len(steps.sights), size))
        groups = {name.casefold(): list(group) for name, group in base.conditions.items()}
        for row, name in zip(sights, steps.sights, strict=True):
            row[groups.get(name.casefold()) or base.state_index(name)] = 1
        transition = np.array(
            [base.actions[base.action_index(a)].transition for a in steps.actions]
        )
        tables = [factor.table.reshape(size, -1) for factor in base.instruments.factors]
        prior = Chain(transition, () if design.recipe else tuple(tables), base.initial_belief)
        return Frame(size, base.failure is not None, sights, prior, design.trust)

    def _panel(
        self, design: Design, frame: Frame, gauges: list[Gauge], values: list[Floats]
    ) -> Panel:
        if design.recipe is None:
            assert self._base is not None
            instruments = self._base.instruments
            thresholds = tuple(np.array(monitor.thresholds) for monitor in instruments.monitors)
            return Panel(tuple(gauges), thresholds, tuple(f.monitors for f in instruments.factors))
        choose: Callable[[Gauge, Floats], Floats] = (
            (lambda g, v: tail_thresholds(v, g.rises, design.levels, self.steps.mean_life))
            if frame.fails
            else (lambda _, v: even_thresholds(v, 10))
        )
        channels = tuple((monitor,) for monitor in range(len(gauges)))
        return Panel(tuple(gauges), tuple(map(choose, gauges, values)), channels)

    def _labels(self, frame: Frame) -> Ints:
        """A first guess: each spell runs through the states, more quickly towards its end."""
        steps = self.steps
        length = steps.age + steps.left + 1
        if not frame.fails:
            return frame.working * steps.age // length
        typical = np.median(length[steps.doomed & (steps.left == 0)]) if steps.failures else 1
        ahead = np.where(
            steps.doomed, steps.left, np.maximum(typical - steps.age, steps.left + typical / 4)
        )
        whole = np.maximum(ahead + steps.age, 2)
        worn = 1 - np.log1p(np.maximum(ahead - 1, 0) / WARP) / np.log1p(whole / WARP)
        return np.asarray(np.minimum(frame.working * worn, frame.working - 1), dtype=np.int64)
