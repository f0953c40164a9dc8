"""From lives to a model: screen the sensors, learn from what is left, and write it."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from learning.fit import drafting
from learning.fit.afresh import learn_afresh
from learning.fit.calibration import calibrate, horizon_for, outcomes
from learning.fit.inputs import failing_life
from learning.fit.learnt import Learnt
from learning.fit.limits import add_limits
from learning.fit.outcome import Fit
from learning.fit.refit import refit
from learning.fit.screening import screen
from learning.fit.settings import Settings
from learning.fit.steps import Steps, assign_folds, lay_out
from learning.lives import Life, Lives
from learning.notes import summed_up
from plant.errors import InputError
from plant.formats.times import DAY, SECOND, format_duration
from plant.model import FAILURE, KEEP, OVERHAUL, REPLACE, Model
from plant.modelfile import parse_model
from plant.monitors import Sensor
from plant.schema.model import FORMAT

LEAST_EVENTS = 3
"""An action that was done fewer times than this is not learnt."""
LEAST_FAILURES, FEW_FAILURES = 2, 10
_FALLBACKS = {
    "age": "the sensors tell no more of a coming failure than age does, so the policy goes by age "
    "alone, and replaces at the best fixed age if any pays",
    "nothing": "neither the sensors nor age tell of a coming failure, so the policy plans no work, "
    "and replaces a machine when it has failed",
}


def fit(lives: Lives, settings: Settings, progress: Callable[[str], None] | None = None) -> Fit:
    """Learn a model from these lives and from nothing else. The same lives give the same model."""
    notes, base, tell = list(lives.notes), settings.base, progress or (lambda _: None)
    events = Counter(action for life in lives.lives for action in life.done.values())
    events[REPLACE] = sum(life.ending == "replace" for life in lives.lives)
    events[FAILURE] = sum(life.failed for life in lives.lives)
    costs = _costs(lives, settings, events, notes)
    sensors, usable = screen(lives, settings.aggregate, notes)
    kept, own_monitors = _kept_states(lives, settings, costs, sensors, notes)
    if not sensors:
        raise InputError(f"{lives.source}: no sensor can be learnt from ({'; '.join(notes[-3:])})")
    steps = lay_out(usable, sensors, lambda name: _reveals_state(name, base))
    if np.isnan(steps.values).all():
        raise InputError(f"{lives.source}: too few readings to learn from; give a longer history")
    folds = assign_folds([life.machine for life in usable], [life.failed for life in usable])
    learnt = _learnt(steps, events, costs, base, notes)
    with threadpool_limits(1, "blas"):
        if kept is None:
            lead, ratio = settings.lead(lives), costs[FAILURE] / costs[REPLACE]
            trained = learn_afresh(steps, folds, lead, ratio, settings, notes, tell)
        else:
            trained = refit(kept, steps, folds, own_monitors, settings.levels, notes, tell)
    if base is None:
        priced = {name: costs[name] for name in (*learnt[1:], REPLACE, FAILURE)}
        document = drafting.wear_document(trained, steps, priced)
    elif kept is None:
        failure = costs[FAILURE] - costs[REPLACE]
        document = drafting.refined_document(base, trained, steps, failure, learnt)
    else:
        document = drafting.updated_document(base, trained, steps, learnt)
        if FAILURE in settings.costs and FAILURE in costs:
            document["failure"]["cost"] = costs[FAILURE] - costs[REPLACE]
    _complete(document, lives, settings, notes)
    if kept is None:
        drafting.charge_downtime(document)
    if kept is None and all(life.origin != "new" for life in _firsts(usable)):
        document["initial_belief"] = drafting.probabilities(trained.chain.unknown[None])[0]
    document["format"] = FORMAT
    draft = parse_model(document, "the fitted model")
    add_limits(document, draft, base, usable, lives.sensors, lives.reduced)
    if lives.reduced and base is None:
        notes.append(
            "only each period's aggregate was kept, so set the alarm and trip limits yourself"
        )
    model = parse_model(document, "the fitted model")
    notes += _cautions(model, trained, steps)
    horizon = horizon_for(steps.mean_life if kept else failing_life(steps))
    forecasts = (
        outcomes(c.keep, c.belief, c.steps.left, c.steps.failing, horizon) for c in trained.checks
    )
    calibration = calibrate(forecasts, horizon) if trained.fails else None
    if calibration is not None and (caution := calibration.caution()):
        notes.append(caution)
    life = drafting.expected_life(trained.chain.transition[0])[0] if trained.fails else None
    return Fit(
        model=model,
        source=lives.source,
        machines=len(lives.machines),
        lives=len(usable),
        periods=sum(map(len, usable)),
        events=dict(+events),
        learnt=tuple(learnt),
        designs=trained.designs,
        basis=trained.basis,
        information=sum(c.information for c in trained.checks) / len(steps) / float(np.log(2)),
        calibration=calibration,
        mean_life=None if life is None else float(life),
        notes=summed_up(notes),
    )


def _kept_states(
    lives: Lives,
    settings: Settings,
    costs: Mapping[str, float],
    sensors: dict[int, Sensor],
    notes: list[str],
) -> tuple[Model | None, bool]:
    """The base model if its states are to stay, and whether its monitors can be read too.

    They give way to a new health index if the base has no failed state and is to get one, if its
    monitors cannot be used, or if its own index rests on no more failures than this history has.
    """
    base, failures = settings.base, sum(life.failed for life in lives.lives)
    if base is None or (base.failure is None and FAILURE in costs):
        return None, False
    can_learn = FAILURE in costs and failures >= LEAST_FAILURES
    indices = [monitor.health for monitor in base.instruments.monitors if monitor.health]
    if can_learn and indices and (settings.own_index or failures >= indices[0].failures):
        return None, False
    own_monitors = settings.levels is None and _adopt_sensors(base, lives, sensors, notes)
    if can_learn and not own_monitors:
        return None, False
    if settings.states not in (None, states := len(base.states) - (base.failure is not None)):
        raise InputError(f"--states: the base model has {states}, and they are kept; leave it out")
    if own_monitors and indices:
        notes.append(
            f"the health index rests on {indices[0].failures} failures and this history has "
            f"{failures}, so it stays as it is; give the older history too to learn it again"
        )
    return base, own_monitors


def _costs(
    lives: Lives, settings: Settings, events: Counter[str], notes: list[str]
) -> dict[str, float]:
    """The costs given, else those of the base model, else those logged; checked for enough."""
    base, costs = settings.base, settings.base_costs()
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


def _cautions(model: Model, trained: Learnt, steps: Steps) -> list[str]:
    if trained.basis in _FALLBACKS:
        return [_FALLBACKS[trained.basis]]
    notes = []
    keep = model.actions[model.keep].transition
    for action in (a for a in model.actions if a.name in steps.actions[1:] and a.name != REPLACE):
        if np.allclose(action.transition[:-1], keep[:-1], atol=0.01):
            notes.append(f"the history shows no effect of {action.name} on a worn machine")
    if trained.fails and trained.monitors is not None and steps.failures < FEW_FAILURES:
        notes.append(f"{steps.failures} failure(s) are few; fit again as more are recorded")
    if any(m.derivation and m.derivation.baseline for m in model.instruments.monitors):
        notes.append(
            "each machine is compared with its own first readings, so the agent should meet it "
            "while it is healthy, and be told of every replacement"
        )
    return notes
