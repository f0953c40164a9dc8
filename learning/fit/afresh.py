"""A model of wear learnt from lives that failed: one health index, and a chain over its bands."""

from collections.abc import Callable

import numpy as np

from learning.fit import em, wear
from learning.fit.age import age_model, weibull_shape
from learning.fit.index import Index, learn_index
from learning.fit.inputs import describe_inputs
from learning.fit.learnt import Learnt, check, level_shares
from learning.fit.settings import Settings
from learning.fit.steps import Steps
from learning.fit.thresholds import to_levels
from plant.arrays import Ints

INDEX = "wear_index"
"""The name under which the health index is published."""
WORTH_HASTE = 0.99


def learn_afresh(
    steps: Steps,
    folds: Ints,
    lead: int,
    ratio: float,
    settings: Settings,
    notes: list[str],
    progress: Callable[[str], None],
) -> Learnt:
    """A failure costs `ratio` replacements."""
    states = settings.states or wear.STATES
    index = learn_index(steps, describe_inputs(steps, lead, notes), folds, lead, progress)
    if index.informs:
        confirm = _confirmation(index, steps, lead, ratio)
        basis, unseen = "sensors", index.held(steps, confirm)
        values = wear.filled(unseen, steps)
        level = wear.failure_level(values, steps, lead)
        # Beside a countdown, fine bands would explain its readings better than it does itself.
        edges = wear.bands(values, level, states, top=-0.5 if lead else 1)
        if settings.levels:
            thresholds = wear.bands(values, level, settings.levels, top=1)
        else:
            thresholds = wear.with_countdown_levels(edges, values, steps, lead)
        failures = wear.spread_failures(level, edges, steps.failures)
        present = wear.filled(index.present, steps)
        chain = wear.wear_chain(steps, values, present, edges, thresholds, failures, lead)
        forest = index.table["forest"] | {"confirm": confirm}
        table, values = index.table | {"thresholds": thresholds.tolist(), "forest": forest}, unseen
    else:
        shape = weibull_shape(steps)
        basis = "age" if shape > 1 else "nothing"
        table, values, chain = age_model(steps, index.table, shape, states)
    size = len(chain.unknown)
    reported = np.ones((len(steps.reported), size))
    reported[:, -1] = 0
    levels = to_levels(values, np.array(table["thresholds"]))[:, None]
    checked = check(
        chain, em.Frame(size, True, reported), steps, levels, level_shares(levels, chain)
    )
    name = INDEX
    while name in (sensor.name.casefold() for sensor in steps.sensors):
        name += "_"
    return Learnt(chain, {name: table}, True, [checked], basis)


def _confirmation(index: Index, steps: Steps, lead: int, ratio: float) -> int:
    """A rise must last, unless the history has so few passing ones that waiting clearly costs."""
    if (patient := index.health.confirm) == 1:
        return 1
    at_once, waiting = (
        wear.least_cost_rate(wear.filled(index.held(steps, periods), steps), steps, lead, ratio)
        for periods in (1, patient)
    )
    return 1 if at_once < WORTH_HASTE * waiting else patient
