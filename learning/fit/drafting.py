"""A trained chain as a model document, with its costs and the names that people see."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from learning.fit.designs import Trained
from learning.fit.gauges import Gauge, rounded
from learning.fit.steps import Steps
from plant.arrays import Floats, Ints
from plant.model import KEEP, REPLACE, Model
from plant.monitors import Sensor

CONDITIONS = ("healthy", "worn", "critical")
FAILED_STATE = "failed"
INDEX = "wear_index"
DIGITS = 4
_LIFE_LEFT = (0.5, 0.1)
"""The shares of a new machine's expected life at which it becomes worn, and critical."""
_PER_STATE = {"production", "emissions", "actions"}


def wear_document(trained: Trained, steps: Steps, costs: Mapping[str, float]) -> dict[str, Any]:
    """The states, actions and monitors of a model of wear and failure that has no base.

    `costs` has replace, failure (all told) and each repair that is to be in the model.
    """
    groups = group_states(trained.chain.transition[0], len(CONDITIONS))
    names, conditions = _name_states(groups, CONDITIONS)
    actions: dict[str, Any] = {}
    for name, transition in zip(steps.actions, trained.chain.transition, strict=True):
        if name == KEEP or name in costs:
            cost = {} if name == KEEP else {"cost": costs[name]}
            actions[name] = cost | {"transition": probabilities(transition)}
    return {
        "states": names,
        "discount": discount_for(trained.chain.transition[0]),
        "conditions": conditions,
        "failure": {"cost": costs["failure"] - costs[REPLACE]},
        "actions": actions | {REPLACE: {"cost": costs[REPLACE]}},
        "monitors": monitor_tables(trained, steps.sensors),
    }


def refined_document(
    base: Model, trained: Trained, steps: Steps, failure: float, learnt: Sequence[str]
) -> dict[str, Any]:
    """The base model with each of its states split into wear states, and a failed one added.

    Each wear state has the economics of the state that it came from, and the failed state those
    of the worst. An action that is not `learnt` moves between those groups as in the base.
    """
    keep, document = trained.chain.transition[0], base.document()
    groups = group_states(keep, len(base.states))
    names, conditions = _name_states(groups, base.states)
    parents = np.append(groups, len(base.states) - 1)
    for key in _PER_STATE & document.keys():
        document[key] = _spread(document[key], parents)
    for action in base.actions:
        section = document["actions"][action.name]
        if action.name in learnt:
            transition = trained.chain.transition[steps.actions.index(action.name)]
            section["transition"] = probabilities(transition)
        elif "transition" in section:
            assumed = _between_groups(action.transition, groups)
            section["transition"] = probabilities(keep @ assumed if action.produces else assumed)
    for key in ("initial_belief", "after_trip", "joint", "window"):
        document.pop(key, None)
    return document | {
        "states": names,
        "conditions": conditions,
        "failure": {"cost": failure},
        "monitors": monitor_tables(trained, steps.sensors),
    }


def updated_document(
    base: Model, trained: Trained, steps: Steps, own_monitors: bool, learnt: Sequence[str]
) -> dict[str, Any]:
    """The base model with the same states, and what was learnt in place of its own numbers."""
    document = base.document()
    for name in learnt:
        transition = trained.chain.transition[steps.actions.index(name)]
        document["actions"][name]["transition"] = probabilities(transition)
    if not own_monitors:
        for key in ("joint", "window"):
            document.pop(key, None)
        return document | {"monitors": monitor_tables(trained, steps.sensors)}
    sections = [section for section in document["monitors"].values() if "thresholds" in section]
    for factor, table in zip(base.instruments.factors, trained.chain.emission, strict=True):
        own = sections[factor.monitors[0]]
        (own if "likelihood" in own else document["joint"])["likelihood"] = probabilities(table)
    return document


def monitor_tables(trained: Trained, sensors: Sequence[Sensor]) -> dict[str, Any]:
    panel, tables = trained.panel, {}
    for gauge, thresholds, table in zip(
        panel.gauges, panel.thresholds, trained.chain.emission, strict=True
    ):
        name = INDEX if gauge.derivation else sensors[gauge.columns[0]].name
        learnt = {"thresholds": thresholds.tolist(), "likelihood": probabilities(table)}
        tables[name] = _source(gauge, sensors) | learnt
    return tables


def probabilities(table: Floats) -> list[list[float]]:
    """Rows of a few significant digits that still sum to 1, to within 1e-9."""
    result = []
    for row in table:
        short = rounded(np.where(row < 1e-9, 0, row), DIGITS).round(9)
        short[row.argmax()] = 0
        short[row.argmax()] = round(1 - short.sum(), 9)
        result.append(short.tolist())
    return result


def expected_life(keep: Floats) -> Floats:
    """For each working state, the mean number of periods until failure."""
    working = len(keep) - 1
    return np.linalg.solve(np.eye(working) - keep[:-1, :-1], np.ones(working)).astype(np.float64)


def discount_for(keep: Floats) -> float:
    """A discount that looks about ten lives ahead, so that the long-run cost rate counts."""
    share = float(f"{1 / (10 * min(expected_life(keep)[0], 1e6)):.1g}")
    return round(1 - share, 1 - math.floor(math.log10(share)))


def group_states(keep: Floats, count: int) -> Ints:
    """Each working state's group, by the life that it has left; no group is empty if avoidable."""
    life = expected_life(keep)
    left = np.minimum.accumulate(life) / life[0]
    limits = np.geomspace(*_LIFE_LEFT, count - 1) if count > 2 else np.array(_LIFE_LEFT[1:])
    groups = np.count_nonzero(left[:, None] <= limits, axis=1)
    if len(groups) < count:
        return np.round(np.linspace(0, count - 1, len(groups))).astype(np.int64)
    groups = np.maximum(groups, np.arange(count - len(groups), count))
    for state in range(1, len(groups)):
        groups[state] = min(groups[state], groups[state - 1] + 1)
    return np.asarray(groups, dtype=np.int64)


def _name_states(groups: Ints, titles: Sequence[str]) -> tuple[list[str], dict[str, list[str]]]:
    conditions: dict[str, list[str]] = {}
    for group in groups.tolist():
        members = conditions.setdefault(titles[group], [])
        members.append(f"{titles[group][:90]}_{len(members) + 1}")
    taken = FAILED_STATE in (title.casefold() for title in conditions)
    failed = f"{FAILED_STATE}_outright" if taken else FAILED_STATE
    conditions[failed] = [failed]
    return [state for members in conditions.values() for state in members], conditions


def _spread(section: Any, parents: Ints) -> Any:
    """A part of a document with each per-state list taken over to the new states."""
    if isinstance(section, dict):
        return {k: v if k == "transition" else _spread(v, parents) for k, v in section.items()}
    return [section[parent] for parent in parents] if isinstance(section, list) else section


def _between_groups(transition: Floats, groups: Ints) -> Floats:
    """A repair that betters the group leads to any of its states alike, and mends no failure."""
    size = len(groups) + 1
    result = np.eye(size)
    for state, group in enumerate(groups.tolist()):
        for better in np.unique(groups[groups < group]).tolist():
            members = np.flatnonzero(groups == better)
            result[state, members] += transition[group, better] / len(members)
            result[state, state] -= transition[group, better]
    return result.clip(0)


def _source(gauge: Gauge, sensors: Sequence[Sensor]) -> dict[str, Any]:
    keys = [
        {
            "unit": sensor.unit,
            "aggregate": sensor.aggregate,
            "valid": sensor.valid and [*sensor.valid],
        }
        for sensor in (sensors[column] for column in gauge.columns)
    ]
    keys = [
        {k: v for k, v in some.items() if v and (k, v) != ("aggregate", "mean")} for some in keys
    ]
    if (derived := gauge.derivation) is None:
        return keys[0]
    columns = {"normal": derived.normal, "scale": derived.scale, "weight": derived.weight}
    if gauge.deviations is not None:
        columns |= dict(zip(("spread", "noise"), gauge.deviations, strict=True))
    numbers = np.column_stack(list(columns.values())).tolist()
    return {
        "compare": "ratio" if derived.ratio else "difference",
        "combine": "max" if derived.largest else "mean",
        "baseline": derived.baseline,
        "smoothing": derived.smoothing,
        "inputs": {
            name: dict(zip(columns, row, strict=True)) | some
            for name, row, some in zip(derived.inputs, numbers, keys, strict=True)
        },
    }
