"""A base model's own states, with their transitions and likelihoods learnt again.

Validation settles how far the base is trusted, and whether its monitors give way to new ones.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.stats import rankdata

from learning.fit import em
from learning.fit.index import follow
from learning.fit.inputs import sensor_keys
from learning.fit.learnt import Check, Learnt, check, level_shares
from learning.fit.steps import Steps
from learning.fit.thresholds import even_thresholds, informative_thresholds, to_levels
from plant.arrays import Floats, Ints
from plant.health import HealthIndex
from plant.model import Model
from plant.monitors import SILENT, Monitor
from plant.trends import VIEWS

TRUSTS = (1000.0, 30.0, 1.0)
"""The periods of evidence that each row of the base may count for."""
MOST_COMBINATIONS = 150
"""Separate monitors multiply their levels, and the solver's work grows with the product."""
DOUBT, LEAST_GAIN = 2.5, 0.01
"""A choice displaces an earlier one by a gain of so many standard errors, and of this share."""
ROUNDS, PATIENT_ROUNDS = 12, 150
"""Rounds of EM for many states, where more would fit the noise, and for up to 8."""


@dataclass(frozen=True)
class Choice:
    """The base's monitors, or else the `sensors` that move most, each in so many `levels`."""

    trust: float
    sensors: int = 0
    levels: int = 0


@dataclass(frozen=True, eq=False)
class Trained:
    """`cuts` has the thresholds of new monitors by column, and `occupancy` each state's share."""

    chain: em.Chain
    frame: em.Frame
    cuts: dict[int, Floats]
    shares: list[Floats]
    occupancy: Floats


def refit(
    base: Model,
    steps: Steps,
    folds: Ints,
    own_monitors: bool,
    levels: int | None,
    notes: list[str],
    progress: Callable[[str], None],
) -> Learnt:
    """`own_monitors` says that the history has all that the base's monitors need."""
    health = next((m.health for m in base.instruments.monitors if m.health), None)
    if own_monitors and health is not None and base.failure is not None:
        return _with_more_lives(base, steps, health)
    held = [folds == fold for fold in np.unique(folds)]
    splits = [(steps.select(~out), steps.select(out)) for out in held if not out.all()]
    if not splits:
        notes.append("with a single life nothing could be held out, so the scores are optimistic")
    choices = list(dict.fromkeys(_choices(base, steps, own_monitors, levels)))
    scored: list[tuple[Choice, list[Check]]] = []
    for number, choice in enumerate(choices, 1):
        progress(f"Trying design {number} of {len(choices)}")
        checks = []
        for some, rest in splits or [(steps, steps)]:
            trained = _train(base, some, choice)
            heard = _levels(base, rest, trained.cuts)
            checks.append(check(trained.chain, trained.frame, rest, heard, trained.shares))
        if not scored or _is_better(checks, scored[-1][1]):
            scored.append((choice, checks))
    choice, checks = scored[-1]
    trained = _train(base, steps, choice)
    if base.failure is None:
        seen = zip(base.states, trained.occupancy * len(steps), strict=True)
        notes += [f"state {s} was hardly seen, so its rows are guesses" for s, n in seen if n < 10]
    monitors: dict[str, dict[str, Any]] = {
        steps.sensors[column].name: {**sensor_keys(steps.sensors[column]), "thresholds": [*cuts]}
        for column, cuts in ((column, cuts.tolist()) for column, cuts in trained.cuts.items())
    }
    return Learnt(
        trained.chain, monitors or None, trained.frame.fails, checks, designs=len(choices)
    )


def _choices(base: Model, steps: Steps, own_monitors: bool, levels: int | None) -> Iterator[Choice]:
    if own_monitors:
        yield from map(Choice, TRUSTS)
    if base.failure is None or not own_monitors:
        for count in range(1, min(len(steps.sensors), 4) + 1):
            most = int(MOST_COMBINATIONS ** (1 / count) + 1e-9)
            for size in [levels] if levels else (2, 3, 5):
                yield Choice(TRUSTS[-1], count, min(size, most))


def _is_better(checks: list[Check], before: list[Check]) -> bool:
    new, old = (np.array([each.information for each in some]) for some in (checks, before))
    doubt = DOUBT * (new - old).std() / np.sqrt(max(len(new) - 1, 1))
    return bool((new - old).mean() > max(doubt, LEAST_GAIN * abs(old.mean())))


def _with_more_lives(base: Model, steps: Steps, health: HealthIndex) -> Learnt:
    """A health index stays as it is, and the new moves are added to those that it was built on."""
    frame = _frame(base, steps, Choice(0))
    prior, levels = frame.prior, _levels(base, steps, {})
    assert prior is not None
    staying = np.eye(frame.working) - prior.transition[0, :-1, :-1]
    visits = np.append(health.failures * np.linalg.pinv(staying)[0], 1).clip(1)
    weights = np.where(np.arange(len(steps.actions))[:, None] == 0, visits, 3.0)
    moved = em.expected_moves(prior, frame, steps, levels) + weights[..., None] * prior.transition
    used, age = set(health.forest.feature.tolist()) - {-1}, VIEWS * len(health.trends.own.inputs)
    basis = "nothing" if not used else "age" if used == {age} else "sensors"
    checked = check(prior, frame, steps, levels, level_shares(levels, prior))
    return Learnt(replace(prior, transition=em.rows(moved)), None, True, [checked], basis)


def _train(base: Model, steps: Steps, choice: Choice) -> Trained:
    frame = _frame(base, steps, choice)
    rounds = PATIENT_ROUNDS if frame.working <= 8 else ROUNDS
    cuts = {k: even_thresholds(steps.values[:, k], 10) for k in _trending(steps)[: choice.sensors]}
    levels = _levels(base, steps, cuts)
    assert frame.prior is not None
    if choice.trust > 1:
        chain = em.softened(frame.prior, frame)
    else:  # a first guess: each spell runs evenly through the states
        labels = frame.working * steps.age // (steps.age + steps.left + 1)
        own = [table.shape[1] for table in frame.prior.emission]
        chain = em.from_labels(labels, frame, steps, levels, own or _widths(cuts))
    chain, hindsight = em.learn(chain, frame, steps, levels, rounds)
    if cuts:
        cuts = {
            k: informative_thresholds(steps.values[:, k], hindsight, choice.levels) for k in cuts
        }
        levels = _levels(base, steps, cuts)
        guess = em.from_labels(hindsight.argmax(axis=1), frame, steps, levels, _widths(cuts))
        chain = replace(chain, emission=guess.emission)
        chain, hindsight = em.learn(chain, frame, steps, levels, rounds)
    return Trained(chain, frame, cuts, level_shares(levels, chain), hindsight.mean(axis=0))


def _widths(cuts: dict[int, Floats]) -> list[int]:
    return [len(thresholds) + 1 for thresholds in cuts.values()]


def _frame(base: Model, steps: Steps, choice: Choice) -> em.Frame:
    size = len(base.states)
    reported = np.zeros((len(steps.reported), size))
    groups = {name.casefold(): list(group) for name, group in base.conditions.items()}
    for row, name in zip(reported, steps.reported, strict=True):
        row[groups.get(name.casefold()) or base.state_index(name)] = 1
    transition = np.array([base.actions[base.action_index(a)].transition for a in steps.actions])
    tables = [factor.table.reshape(size, -1) for factor in base.instruments.factors]
    prior = em.Chain(transition, () if choice.sensors else tuple(tables), base.initial_belief)
    return em.Frame(size, base.failure is not None, reported, prior, choice.trust)


def _levels(base: Model, steps: Steps, cuts: dict[int, Floats]) -> Ints:
    """(R, channels). A channel is the monitors that share a likelihood, and speaks if all do."""
    if cuts:
        return np.column_stack([to_levels(steps.values[:, k], some) for k, some in cuts.items()])
    instruments = base.instruments
    table = np.zeros((len(steps), len(instruments.factors)), dtype=np.int64)
    for column, factor in zip(table.T, instruments.factors, strict=True):
        for monitor in (instruments.monitors[index] for index in factor.monitors):
            level = to_levels(_values(monitor, steps), np.array(monitor.thresholds))
            joined = column * monitor.levels + level
            column[:] = np.where((column < 0) | (level < 0), SILENT, joined)
    return table


def _values(monitor: Monitor, steps: Steps) -> Floats:
    """(R,) a monitor's value at each step, as the agent works it out."""
    names, derivation = [sensor.name for sensor in steps.sensors], monitor.derivation
    if monitor.health is not None:
        return follow(monitor.health, steps)
    if derivation is None:
        return steps.values[:, names.index(monitor.name)]
    values = steps.values[:, [names.index(name) for name in derivation.inputs]]
    index, new = np.empty(len(steps)), derivation.recall([{}])
    recall, births = new, set(steps.bounds.tolist())
    for start, end in pairwise(steps.spells.tolist()):
        recall = new if start in births else replace(recall, smoothed=new.smoothed)
        followed, recall = derivation.follow(values[start:end, None], recall)
        index[start:end] = followed[:, 0]
    return index


def _trending(steps: Steps) -> list[int]:
    """The columns, from that which moves most surely as a machine is left to run."""
    merit = [abs(_rank_correlation(column, np.log1p(steps.age))) for column in steps.values.T]
    return sorted(range(len(merit)), key=lambda column: -merit[column])


def _rank_correlation(values: Floats, target: Floats) -> float:
    """A silent period counts as ordinary."""
    heard = ~np.isnan(values)
    if np.count_nonzero(heard) < 3 or not np.ptp(values[heard]) or not np.ptp(target[heard]):
        return 0.0
    share = (rankdata(values[heard]) - 0.5) / np.count_nonzero(heard)
    stretched = np.log(share / (1 - share))  # so that the ends count, and no single wild value
    return float(np.corrcoef(stretched, target[heard])[0, 1] * np.sqrt(heard.mean()))
