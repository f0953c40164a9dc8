"""A datasheet brought up to date with what its machines have done in service.

Each figure of the datasheet counts as a few observations of its own, so a short history moves it
little. Until a defect has been seen, a figure only moves the way that orders less.
"""

import copy
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from learning.fit.settings import Settings
from learning.lives import Life, Lives
from learning.notes import summed_up
from plant import windows
from plant.belief import advance
from plant.datasheet.schema import Datasheet
from plant.datasheet.wear import FIRST_STAGE, HEALTHY, UPSET, Wear
from plant.errors import InputError
from plant.formats.times import DAY, HOUR, MINUTE, SECOND, format_duration, parse_duration
from plant.model import FAILURE, KEEP, NORMAL, REPLACE, Model
from plant.modelfile import parse_model
from plant.monitors import Memory, own_note
from plant.ownlevel import Healthy, Level

_LIVES, _DEFECTS, _SUDDEN, _UPSETS, _MACHINES = 2, 3, 20, 10, 5
"""What the datasheet counts for: lives behind its mtbf, failures behind its P-F interval and its
share of sudden ones, upsets behind their rate, and machines behind the fleet's levels."""


@dataclass(frozen=True, eq=False)
class Revision:
    """`changes` has, by key, what it was and what it is. Times are in microseconds."""

    model: Model
    source: str
    machines: int
    sound_time: float
    defects: int
    failures: int
    changes: Mapping[str, tuple[Any, Any]]
    notes: tuple[str, ...]


@dataclass
class _Seen:
    """`warnings` has, for each failure that was watched, the periods since it looked sound."""

    sound: float = 0.0
    upsets: int = 0
    defects: int = 0
    warnings: list[int] = field(default_factory=list)
    levels: dict[str, list[Level]] = field(default_factory=dict)


def revise(base: Model, lives: Lives, settings: Settings) -> Revision:
    """The costs, lead time and currency that `settings` has replace the datasheet's."""
    sheet: dict[str, Any] = copy.deepcopy(base.file.datasheet or {})
    # The prior is always what was first stated, so that no history is counted twice.
    present, notes = sheet["reliability"], list(lives.notes)
    sheet["reliability"] = dict(sheet.setdefault("stated", present))
    wear = Wear(Datasheet.model_validate(sheet))
    seen = _follow(base, lives, notes)
    changes = {f"reliability.{key}": pair for key, pair in _reliability(base, wear, seen).items()}
    for path, (stated, new) in changes.items():
        key = path.partition(".")[2]
        sheet["reliability"][key], changes[path] = new, (present.get(key, stated), new)
    for name, levels in seen.levels.items():
        fleet = base.instruments.healthy[name]
        for key, new in _fleet(fleet, levels, seen.defects > 0).items():
            changes[f"monitors.{name}.{key}"] = (_rounded(getattr(fleet, key)), new)
            sheet["monitors"][name][key] = new
    _set_costs(sheet, base, settings.costs)
    settings.set_lead_time(sheet["actions"], lives)
    sheet |= {"currency": settings.currency} if settings.currency else {}
    if not seen.defects:
        notes.append("no defect was seen, so nothing has changed in a way that orders more")
    return Revision(
        parse_model(sheet, "the revised datasheet"),
        lives.source,
        len(lives.machines),
        seen.sound * base.period,
        seen.defects,
        sum(life.failed for life in lives.lives),
        {key: pair for key, pair in changes.items() if pair[0] != pair[1]},
        summed_up(notes),
    )


def _follow(model: Model, lives: Lives, notes: list[str]) -> _Seen:
    """All lives side by side, as the agent would follow them."""
    known = {name.casefold(): column for column, name in enumerate(lives.sensors)}
    names = [sensor.name for sensor in model.instruments.sensors]
    columns = {name: known[name.casefold()] for name in names if name.casefold() in known}
    if not lives.lives or (names and not columns):
        raise InputError(f"{lives.source}: has no two periods of the model's sensors to learn from")
    notes += [f"the history lacks {name}" for name in names if name not in columns]
    seen, feeds = _Seen(), [life.periods(columns) for life in lives.lives]
    beliefs = np.tile(model.initial_belief, (len(feeds), 1))
    memory: list[Memory] = [{} for _ in feeds]
    sound_at, heard_at = np.zeros((2, len(feeds)), dtype=np.int64)
    worked = np.zeros(len(feeds), dtype=np.bool_)
    for index in range(max(map(len, lives.lives))):
        alive = np.array([n for n, life in enumerate(lives.lives) if index < len(life)])
        periods = [_in_terms_of(model, next(feeds[n])) for n in alive]
        before = beliefs[alive]
        outcome = advance(model, before, [memory[n] for n in alive], periods)
        beliefs[alive] = after = outcome.belief
        was_sound, is_sound = (b[:, :FIRST_STAGE].sum(axis=1) > 0.5 for b in (before, after))
        spoke = np.array([bool(measured) for measured in outcome.measured])
        running = np.array([not period.stopped for period in periods])
        seen.sound += float((is_sound & running).sum())
        seen.upsets += int(((before[:, UPSET] > 0.5) & (after[:, HEALTHY] > 0.5)).sum())
        # A defect counts once work has removed it, and not because the model suspected one.
        worked[alive] |= ~was_sound & np.array([period.done != KEEP for period in periods])
        clear = np.array([all(m.level == 0 for m in each.values()) for each in outcome.measured])
        cured = alive[worked[alive] & spoke & is_sound & clear]
        seen.defects += len(cured)
        worked[
            [*cured, *(n for n, period in zip(alive, periods, strict=True) if period.normal)]
        ] = False
        sound_at[alive[spoke & clear]], heard_at[alive[spoke]] = index, index
        for row, n in enumerate(alive.tolist()):
            memory[n] = outcome.memory[row]
            if index == len(life := lives.lives[n]) - 1:
                watched = sound_at[n] > 0 and index - heard_at[n] <= 2 * model.instruments.window
                _end(
                    model,
                    seen,
                    life,
                    0 if is_sound[row] else index - int(sound_at[n]),
                    index - int(sound_at[n]) if watched else None,
                )
                _keep_levels(model, seen, memory[n])
    return seen


def _in_terms_of(model: Model, period: Any) -> Any:
    if period.done in model.action_names:
        return period
    if period.done != NORMAL:
        raise InputError(f"--base: has no action {period.done}, which the history has; add it")
    return replace(period, done=KEEP, normal=True)


def _end(model: Model, seen: _Seen, life: Life, unsound: int, warning: int | None) -> None:
    """A defect that stands at the end counts if it has lasted a quarter of the P-F interval."""
    pf = parse_duration((model.file.datasheet or {})["reliability"]["pf_interval"])
    lasting = 4 * unsound * model.period >= pf
    seen.defects += life.failed or lasting or (unsound > 0 and life.ending == REPLACE)
    if life.failed and warning is not None:
        seen.warnings.append(warning * model.period)


def _keep_levels(model: Model, seen: _Seen, memory: Memory) -> None:
    for name, fleet in model.instruments.healthy.items():
        if (level := windows.level_of(own_note(memory), name, fleet)).learnt >= fleet.learn / 2:
            seen.levels.setdefault(name, []).append(level)


def _reliability(model: Model, wear: Wear, seen: _Seen) -> dict[str, tuple[Any, Any]]:
    stated, sound = wear.sheet.reliability, seen.sound * model.period
    pf, sudden = float(parse_duration(stated.pf_interval)), stated.sudden
    until_defect = 1 / wear.rates[HEALTHY, FIRST_STAGE:].sum()
    new_until_defect = (_LIVES * until_defect + sound) / (_LIVES + seen.defects)
    if seen.warnings:
        # A defect is older than its first trace by the share of stages that mostly show nothing.
        table = model.instruments.factors[0].table[FIRST_STAGE:-1]
        intervals = [warning / (1 - table[:, 0].mean()) for warning in seen.warnings]
        gradual = [each for each in intervals if each > pf * wear.late / wear.stages]
        sudden = (_SUDDEN * sudden + len(intervals) - len(gradual)) / (_SUDDEN + len(intervals))
        pf = (_DEFECTS * pf + sum(gradual)) / (_DEFECTS + len(gradual))
    life = new_until_defect + pf * (1 - sudden + sudden * wear.late / wear.stages)
    every = 1 / wear.rates[HEALTHY, UPSET]
    new_every = min(every, (_UPSETS * every + sound) / (_UPSETS + seen.upsets))
    figures: dict[str, tuple[Any, Any]] = {}
    for key, old, new in (
        ("mtbf", parse_duration(stated.mtbf), max(life, 1.1 * pf)),
        ("pf_interval", parse_duration(stated.pf_interval), pf),
        ("upset_every", every, new_every),
    ):
        if abs(new - old) > 0.01 * old:
            figures[key] = (getattr(stated, key) or _spelt(old), _spelt(new))
    return figures | ({"sudden": (stated.sudden, _rounded(sudden))} if seen.warnings else {})


def _fleet(fleet: Healthy, levels: Sequence[Level], bold: bool) -> dict[str, float]:
    """Unless `bold`, the normal level stays, and doubt only grows."""

    def pooled(prior: float, values: Sequence[float]) -> float:
        return (_MACHINES * prior + sum(values)) / (_MACHINES + len(values))

    stated = math.log(fleet.normal) if fleet.proportional else fleet.normal
    centre = pooled(stated, [each.level for each in levels]) if bold else stated
    spread = math.sqrt(pooled(fleet.spread**2, [(each.level - centre) ** 2 for each in levels]))
    noise = math.sqrt(
        pooled(
            fleet.noise**2, [statistics.median(k.scatter / k.learnt for k in levels)] * len(levels)
        )
    )
    figures = {
        "spread": spread if bold else max(spread, fleet.spread),
        "noise": max(noise, fleet.noise),
    }
    effects = [each.effect for each in levels if each.variances[2] < fleet.load_spread**2 / 4]
    if bold:
        figures["normal"] = math.exp(centre) if fleet.proportional else centre
    if effects and bold:
        figures["load_effect"] = pooled(fleet.load_effect, effects)
    return {key: _rounded(value) for key, value in figures.items() if value != getattr(fleet, key)}


def _set_costs(sheet: dict[str, Any], base: Model, costs: Mapping[str, float]) -> None:
    actions = {name.strip().casefold(): table for name, table in sheet["actions"].items()}
    for name in costs.keys() - {FAILURE}:
        if name not in actions:
            raise InputError(f"--{name}-cost: the base model has no {name}; add it there")
        actions[name]["cost"] = costs[name]
    if FAILURE in costs:
        mending = min(
            a["cost"][1] if isinstance(a["cost"], list) else a["cost"]
            for n, a in actions.items()
            if n == REPLACE or REPLACE not in base.action_names
        )
        sheet["failure"]["cost"] = costs[FAILURE] - mending


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _spelt(duration: float) -> str:
    """To about three digits."""
    unit = next((unit for unit in (DAY, HOUR, MINUTE, SECOND) if duration >= 30 * unit), 1000)
    return format_duration(min(round(duration / unit) * unit, 36_500 * DAY))
