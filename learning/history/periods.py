"""How long a period is by default, and a large history's readings reduced to one a period."""

from collections.abc import Sequence

import numpy as np

from learning.history.series import History
from plant.arrays import Floats, Ints
from plant.faultcodes import CODES
from plant.formats.times import DAY, HOUR, MINUTE, SECOND, format_duration

LONGEST_RECORD = 20_000
"""Where a typical life has more readings than this, the default period holds several."""
MOST_BY_DEFAULT = 300_000
"""The periods that a large history is reduced to, over all its machines."""
PERIODS_IN_A_LEAD = 8
_ROUND_PERIODS = (SECOND, 10 * SECOND, MINUTE, 10 * MINUTE, HOUR, 8 * HOUR, DAY, 7 * DAY)
_WILD = 1e30


def default_period(history: History, renewals: int, lead: int | None, notes: list[str]) -> int:
    """The time between rows, unless a lead time or the number of rows calls for a longer one."""
    step = max(history.step, 1000)
    nearest = min(_ROUND_PERIODS, key=lambda period: abs(period - step))
    period = step = nearest if abs(nearest - step) < 0.02 * step else step  # clocks jitter
    span = sum(extent.span for extent in history.extents)
    life = span / (len(history.extents) + renewals)
    reach = 0 if history.scale == "count" else (lead or 0) // PERIODS_IN_A_LEAD
    reason = "readings are dense"
    if (fitting := max((p for p in _ROUND_PERIODS if p <= reach), default=0)) > step:
        period, reason = fitting, f"the lead time is {format_duration(lead or 0)}"
    elif life > LONGEST_RECORD * step:
        period = _at_least(life / (LONGEST_RECORD / 10))
    if history.large and (least := _at_least(span / MOST_BY_DEFAULT)) > period:
        period, reason = least, "the history is large"
    if period != step:
        counted = history.scale == "count"
        length = f"{period // SECOND} steps" if counted else format_duration(period)
        notes.append(f"{reason}, so a period is {length}; --period chooses another")
    return period


def _at_least(length: float) -> int:
    return next((period for period in _ROUND_PERIODS if period >= length), _ROUND_PERIODS[-1])


def drop_fault_codes(values: Floats) -> int:
    """Blank, and count, codes such as -9999 that lie far from all of a sensor's other readings.

    Once it is in a period's mean, such a code can no longer be told from wear.
    """
    dropped = 0
    for column in values.T:
        coded = np.isin(column, CODES) | (np.abs(column) >= _WILD)
        plain = column[~coded & ~np.isnan(column)] if coded.any() else column[:0]
        if len(plain):
            reach = np.ptp(np.quantile(plain, [0.01, 0.99]))
            far = coded & ((column < plain.min() - reach) | (column > plain.max() + reach))
            column[far] = np.nan
            dropped += int(far.sum())
    return dropped


def reduced(when: Ints, values: Floats, aggregates: Sequence[str]) -> tuple[Ints, Floats]:
    """Each period that has rows, and each sensor's aggregate of its readings there."""
    import polars as pl

    def aggregate(column: int, how: str) -> pl.Expr:
        x = pl.col(f"x{column}")
        rms, last = (x * x).mean().sqrt(), x.drop_nulls().last()
        mean = x.mean().clip(x.min(), x.max())  # rounding must not move equal readings
        ways = {"mean": mean, "max": x.max(), "min": x.min(), "median": x.median()}
        return (ways | {"rms": rms, "last": last})[how]

    columns = [pl.Series(f"x{n}", column, nan_to_null=True) for n, column in enumerate(values.T)]
    rows = pl.DataFrame([pl.Series("when", when).set_sorted(), *columns])
    periods = rows.group_by("when", maintain_order=True).agg(
        aggregate(column, how) for column, how in enumerate(aggregates)
    )
    return periods["when"].to_numpy(), periods.drop("when").to_numpy(order="c", writable=True)
