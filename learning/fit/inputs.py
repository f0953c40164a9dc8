"""The inputs of a health index: its sensors, their healthy levels, and their loads."""

import warnings
from typing import Any

import numpy as np
from scipy.stats import rankdata

from learning.fit.loadcurves import find_loads
from learning.fit.steps import Steps
from learning.fit.thresholds import rounded
from learning.notes import listed
from plant.arrays import Bools, Floats
from plant.monitors import Sensor
from plant.schema.health import LONGEST_CONFIRMATION

BASELINE, FAST, SLOW = 0.1, 0.02, 0.08
"""The spans of a machine's own baseline and of the two averages, as shares of a failing life."""
CONFIRMATION = 0.25
"""The share of the lead time for which a slight rise must last."""
MOST_INPUTS = 32
_FLEET = 3
"""Fewer lives than this say nothing of how machines differ."""


def failing_life(steps: Steps) -> float:
    """The mean number of steps in the lives that ended in failure."""
    return float(np.diff(steps.bounds)[steps.failed].mean())


def describe_inputs(steps: Steps, lead: int, notes: list[str]) -> dict[str, Any]:
    """A health index's table in a model file, as yet without weights, trees and levels."""
    life = failing_life(steps)
    baseline, fast = max(round(BASELINE * life), 2), max(round(FAST * life, 1), 2)
    late = steps.failing & (steps.left > 0) & (steps.left <= fast)
    sound = (steps.age <= steps.left) & ~late
    logs = np.count_nonzero(steps.values <= 0, axis=0) == 0
    values = np.log(steps.values, where=logs, out=steps.values.copy())
    loads = find_loads(steps, logs, sound, late) if late.any() and sound.any() else []
    for load in loads:
        values[:, load.column] = steps.values[:, load.column]
        values = load.removed_from(values)
    sensors = [k for k in range(len(logs)) if all(k != load.column for load in loads)]
    with warnings.catch_warnings(action="ignore"):  # a life may lack a sensor
        columns = _worth_hearing(steps, values, late, sensors, notes)
        inputs = {
            steps.sensors[k].name: _figures(steps, values[:, k], bool(logs[k]), baseline, late)
            | sensor_keys(steps.sensors[k])
            for k in columns
        }
    forest: dict[str, Any] = {
        "fast": fast,
        "slow": max(round(SLOW * life, 1), 5),
        "confirm": min(1 + int(CONFIRMATION * lead), LONGEST_CONFIRMATION),
        "sensors": len(inputs),
        "failures": steps.failures,
    }
    for load in loads:
        sensor = steps.sensors[load.column]
        moved = (k for k in columns if load.effects[k].any())
        if effects := {steps.sensors[k].name: load.effects[k].tolist() for k in moved}:
            curves = sensor_keys(sensor) | {"at": load.at.tolist(), "effects": effects}
            forest.setdefault("loads", {})[sensor.name] = curves
    return {"baseline": baseline, "inputs": inputs, "forest": forest}


def sensor_keys(sensor: Sensor) -> dict[str, Any]:
    """What a model file says of a sensor, where that is not the default."""
    keys = {"unit": sensor.unit, "aggregate": sensor.aggregate, "valid": [*(sensor.valid or ())]}
    keys["codes_outside"] = [*(sensor.seen or ())]
    return {key: value for key, value in keys.items() if value and value != "mean"}


def _worth_hearing(
    steps: Steps, values: Floats, late: Bools, sensors: list[int], notes: list[str]
) -> list[int]:
    """All but those that are white noise up to the end; of very many, those that move most."""
    moves, is_noise = {}, {}
    for k in sensors:
        heard = ~np.isnan(values[:, k])
        ranks = (rankdata(values[heard, k]) - 0.5) / max(heard.sum(), 1) - 0.5
        last = ranks[late[heard] & (steps.left[heard] == 1)]
        # Ranks before a failure may lie to one side, or out at both.
        moves[k] = np.nan_to_num(
            np.sqrt(len(last))
            * max(abs(last.mean()) / ranks.std(), (np.abs(last).mean() - np.abs(ranks).mean()) * 7)
        )
        lingers = np.corrcoef(ranks[1:], ranks[:-1])[0, 1] if len(ranks) > 2 else 0
        is_noise[k] = not abs(lingers) > 0.05 + 2 / np.sqrt(len(ranks) + 1) and moves[k] < 3
    heard_at_all = [k for k in sensors if not np.isnan(values[:, k]).all()] or sensors
    kept = [k for k in heard_at_all if not is_noise[k]] or heard_at_all
    best = sorted(sorted(kept, key=lambda k: -moves[k])[:MOST_INPUTS])
    for dropped, why in (
        ([k for k in sensors if k not in kept], "only noise"),
        ([k for k in kept if k not in best], f"{MOST_INPUTS} others move more before a failure"),
    ):
        if dropped:
            notes.append(f"left out {listed(steps.sensors[k].name for k in dropped)}: {why}")
    return best


def _figures(steps: Steps, values: Floats, logs: bool, span: int, late: Bools) -> dict[str, Any]:
    """One sensor's keys, from its (R,) values without the load's effect."""
    heard = ~np.isnan(values)
    if not heard.any():
        return {"normal": 0.0}
    before = np.cumsum(heard) - heard
    early = heard & (before - before[steps.bounds[steps.life]] < span)
    life, lives = steps.life[early], len(steps.origin)
    counts = np.bincount(life, minlength=lives)
    own = np.bincount(life, values[early], lives) / counts
    normal = np.nanmedian(own)
    scatter = np.bincount(life, (values[early] - own[life]) ** 2, lives) / counts
    noise = np.nan_to_num(np.sqrt(np.nanmedian(scatter[counts > 1])))
    spread = np.sqrt(np.nanmean((own - normal) ** 2))
    change = np.nan_to_num(np.nanmedian((values - own[steps.life])[late & (steps.left == 1)]))
    upward = change or np.nanmean(values) - normal
    distinct = np.unique(values[heard])
    finest = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    scale = np.copysign(max(abs(change), np.hypot(spread, noise), finest), upward)
    knee = 3 * max(np.median(np.abs(values[heard] - np.median(values[heard]))), finest)
    figures = {"scale": scale, "noise": noise} | ({} if logs else {"knee": knee})
    figures |= {"spread": spread} if np.count_nonzero(counts) >= _FLEET and spread else {}
    short = dict(zip(figures, rounded(np.array([*figures.values()]), 3).tolist(), strict=True))
    level = float(f"{np.exp(normal) if logs else normal:.7g}")
    return {"normal": level, **short} | ({"proportional": True} if logs else {})
