"""From lives to a model: screen the sensors, choose a design, train it on all, and write it."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from learning.fit import drafting
from learning.fit.calibration import calibrate, horizon_for, outcomes
from learning.fit.designs import Design, Trained
from learning.fit.limits import add_limits
from learning.fit.outcome import Fit
from learning.fit.screening import screen
from learning.fit.selection import (
    LEAST_FAILURES,
    TRUSTS,
    Search,
    assign_folds,
    search_conditions,
    search_wear,
)
from learning.fit.settings import Settings
from learning.fit.steps import Steps, lay_out
from learning.lives import Life, Lives
from plant.errors import InputError
from plant.formats.times import DAY, SECOND, format_duration
from plant.model import FAILURE, KEEP, OVERHAUL, REPLACE, Model
from plant.modelfile import parse_model
from plant.monitors import Sensor
from plant.schema.model import FORMAT

LEAST_EVENTS = 3
"""An action that was done fewer times than this is not learnt."""
FEW_FAILURES = 10


def fit(lives: Lives, settings: Settings, progress: Callable[[str], None] | None = None) -> Fit:
    """Learn a model from these lives and from nothing else. It draws no random numbers."""
    notes, base = list(lives.notes), settings.base
    events = Counter(action for life in lives.lives for action in life.done.values())
    events[REPLACE] = sum(life.ending == "replace" for life in lives.lives)
    events[FAILURE] = sum(life.failed for life in lives.lives)
    costs = _costs(lives, settings, events, notes)
    # A base model's states stay, unless it has no failed state and is now to get one.
    kept = base if base and (base.failure is not None or FAILURE not in costs) else None
    sensors, usable = screen(lives, settings.aggregate, notes)
    own_monitors = kept is not None and _adopt_sensors(kept, lives, sensors, notes)
    if not sensors:
        raise InputError(f"{lives.source}: no sensor can be learnt from ({'; '.join(notes[-3:])})")
    steps = lay_out(usable, sensors, lambda name: _reveals_state(name, base))
    ratio = (
        costs[FAILURE] / costs[REPLACE]
        if FAILURE in costs and steps.failures >= LEAST_FAILURES
        else None
    )
    folds = assign_folds([life.machine for life in usable], [life.failed for life in usable])
    with threadpool_limits(1, "blas"):
        search = Search(
            steps, folds, kept, ratio, settings.lead(lives), progress or (lambda _: None)
        )
        _explore(search, settings, own_monitors)
        chosen = search.finish()
    if chosen is None:
        raise InputError(f"{lives.source}: too few readings to learn from; give a longer history")
    best, trained = chosen
    learnt = _learnt(steps, events, costs, base, notes)
    if base is None:
        priced = {name: costs[name] for name in (*learnt[1:], REPLACE, FAILURE)}
        document = drafting.wear_document(trained, steps, priced)
    elif kept is None:
        document = drafting.refined_document(
            base, trained, steps, costs[FAILURE] - costs[REPLACE], learnt
        )
    else:
        document = drafting.updated_document(
            base, trained, steps, best.design.recipe is None, learnt
        )
        if FAILURE in settings.costs and FAILURE in costs:
            document["failure"]["cost"] = costs[FAILURE] - costs[REPLACE]
    _complete(document, lives, settings, notes)
    if kept is None and all(life.origin != "new" for life in _firsts(usable)):
        document["initial_belief"] = drafting.probabilities(trained.chain.unknown[None])[0]
    add_limits(document, parse_model(document, "the fitted model"), base, usable, lives.sensors)
    model = parse_model(document | {"format": FORMAT}, "the fitted model")
    notes += _cautions(model, trained, steps, len(set(folds.tolist())))
    fails, horizon = trained.frame.fails, horizon_for(steps.mean_life)
    forecasts = (
        outcomes(t.keep, t.belief, t.steps.left, t.steps.doomed, horizon) for t in best.trials
    )
    calibration = calibrate(forecasts, horizon) if fails else None
    if calibration is not None and (caution := calibration.caution()):
        notes.append(caution)
    return Fit(
        model=model,
        source=lives.source,
        machines=len(lives.machines),
        lives=len(usable),
        periods=sum(map(len, usable)),
        events=dict(+events),
        learnt=tuple(learnt),
        designs=len(search.tried),
        information=sum(t.information for t in best.trials) / len(steps) / float(np.log(2)),
        calibration=calibration,
        mean_life=float(drafting.expected_life(trained.chain.transition[0])[0]) if fails else None,
        notes=tuple(notes),
    )


def _costs(
    lives: Lives, settings: Settings, events: Counter[str], notes: list[str]
) -> dict[str, float]:
    """The costs given, else those of the base model, else those logged; checked for enough."""
    base, costs = settings.base, dict(settings.costs)
    if not lives.lives:
        raise InputError(f"{lives.source}: no machine has two periods of readings; check --period")
    if base is None:
        for name, cost in lives.costs.items():
            if name not in costs and name != KEEP and cost > 0:
                costs[name] = cost
                notes.append(f"the cost of {name} is the log's mean, {cost:g}")
    else:
        for name in (name for name in events if name != FAILURE and events[name]):
            if name not in base.action_names and name != REPLACE:
                raise InputError(f"--base: has no action {name}, which the history has; add it")
        for state in {state for life in lives.lives for state in life.seen.values()}:
            try:
                base.state_index(state)
            except InputError as error:
                raise InputError(f"--log: for the base model, {error}") from None
        if REPLACE in base.action_names:
            paid = float(base.rewards.maintenance[base.action_index(REPLACE), -1])
            costs.setdefault(REPLACE, max(paid, 1e-9))
        if base.file.failure is not None and REPLACE in costs:
            costs.setdefault(FAILURE, costs[REPLACE] + base.file.failure.cost)
        if base.failure is not None or FAILURE not in costs:
            return dict(Settings(costs).costs) if REPLACE in costs else {}
    if events[FAILURE] < LEAST_FAILURES:
        raise InputError(
            f"{lives.source}: holds {events[FAILURE]} failure(s), too few to learn what comes "
            "before one; give --ends failure if each machine ran until it failed, list failures "
            "in a --log, or give a --base model that says what wear costs, and no --failure-cost"
        )
    if missing := [f"--{name}-cost" for name in (REPLACE, FAILURE) if name not in costs]:
        raise InputError(f"what does it cost? Give {' and '.join(missing)}")
    return dict(Settings(costs).costs)


def _adopt_sensors(base: Model, lives: Lives, sensors: dict[int, Sensor], notes: list[str]) -> bool:
    """Read the base model's sensors as it does, if the history has them all."""
    columns = {name.casefold(): column for column, name in enumerate(lives.sensors)}
    wanted = base.instruments.sensors
    if base.instruments.averages:
        notes.append("fitting learns no window or own level, so the monitors are learnt afresh")
        return False
    if absent := [sensor.name for sensor in wanted if sensor.name.casefold() not in columns]:
        notes.append(f"the history lacks {', '.join(absent)}, so the monitors are learnt afresh")
        return False
    sensors.update({columns[sensor.name.casefold()]: sensor for sensor in wanted})
    return bool(wanted)


def _reveals_state(name: str, base: Model | None) -> bool:
    return base.actions[base.action_index(name)].reveals_state if base else name == OVERHAUL


def _explore(search: Search, settings: Settings, own_monitors: bool) -> None:
    base = search.base
    if base is None:
        search_wear(search, settings.states, settings.levels)
        return
    states = len(base.states) - (base.failure is not None)
    if settings.states not in (None, states):
        raise InputError(f"--states: the base model has {states}, and they are kept; leave it out")
    if own_monitors and settings.levels is None:
        search.consider(Design(None, states, trust=trust) for trust in reversed(TRUSTS))
    if search.ratio is not None:
        search_wear(search, states, settings.levels, TRUSTS[0])
    elif base.failure is None or search.best is None:
        search_conditions(search, states, settings.levels)


def _learnt(
    steps: Steps,
    events: Counter[str],
    costs: Mapping[str, float],
    base: Model | None,
    notes: list[str],
) -> list[str]:
    """keep, and the repairs that were done often enough and have a cost."""
    learnt = [KEEP]
    repairs = (
        [name for name, a in base.file.actions.items() if a.transition] if base else steps.actions
    )
    for name in (name for name in repairs if name != KEEP):
        if events[name] < LEAST_EVENTS:
            fate = "is assumed to be as in the base model" if base else "is left out"
            notes.append(
                f"{name} was done {events[name]} time(s), too few to learn from, and {fate}"
            )
        elif base is None and name not in costs:
            notes.append(f"{name} is left out, since it has no cost; give --{name}-cost")
        else:
            learnt.append(name)
    return learnt


def _complete(document: dict[str, Any], lives: Lives, settings: Settings, notes: list[str]) -> None:
    """Add the period, the name and the currency, and the costs that were given over a base's."""
    base = settings.base
    if base is None:
        document["name"] = Path(lives.source).stem
        document["period"] = format_duration(lives.period if lives.timed else DAY)
        if not lives.timed:
            notes.append(
                f"a period is {lives.period / SECOND:g} step(s) of the time column, and is written "
                "as 1d; correct `period` in the model, or give --time-unit"
            )
    else:
        for name in settings.costs.keys() - {FAILURE}:
            if name not in base.action_names:
                raise InputError(f"--{name}-cost: the base model has no {name}; add it there")
            document["actions"][name]["cost"] = settings.costs[name]
    settings.set_lead_time(document["actions"], lives)
    if settings.currency:
        document["currency"] = settings.currency


def _firsts(lives: Sequence[Life]) -> list[Life]:
    return list({life.machine: life for life in reversed(lives)}.values())


def _cautions(model: Model, trained: Trained, steps: Steps, folds: int) -> list[str]:
    notes = []
    if folds < 2:
        notes.append("with a single life nothing could be held out, so the scores are optimistic")
    if trained.frame.fails and steps.failures < FEW_FAILURES:
        notes.append(f"{steps.failures} failure(s) are few; fit again as more are recorded")
    if not trained.frame.fails:
        seen = zip(model.states, trained.occupancy * len(steps), strict=True)
        notes += [
            f"state {name} was hardly seen, so its rows are guesses" for name, n in seen if n < 10
        ]
    if any(m.derivation and m.derivation.baseline for m in model.instruments.monitors):
        notes.append(
            "each machine is compared with its own first readings, so the agent should meet it "
            "while it is healthy, and be told of every replacement"
        )
    return notes
