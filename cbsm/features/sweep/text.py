"""A sweep as tables and sentences."""

from collections.abc import Sequence

from cbsm.display.grids import Grid, column, in_units
from cbsm.display.wording import EMISSIONS, currency_of, per_year, period_label
from cbsm.features.sweep.api import Point, Sweep
from cbsm.features.sweep.caps import Capped
from cbsm.features.sweep.evaluation import Account
from cbsm.features.sweep.variants import only_penalties
from policies.advice import format_money
from solvers.core.run import Stop

_IN_TEXT = {"ghg": "CO2", "waste": "waste"}
_STOPPED = 0.01
"""A machine that produces in a smaller share of periods than this is as good as stopped."""


def parameter_label(result: Sweep) -> str:
    """What a value is, as an axis or a column is headed."""
    if result.scale or not only_penalties(result.parameters):
        return " and ".join(result.parameters) + " (factor)" * result.scale
    names = " and ".join(_IN_TEXT[key.casefold().split(".")[1]] for key in result.parameters)
    return f"Penalty on {names} ({currency_of(result.own.model) or 'money'} per ton)"


def setting(result: Sweep) -> str:
    model = result.own.model
    return (
        f"Figures are exact expectations for one machine, from the initial belief. A "
        f"{period_label(model)} counts {model.discount:g} times as much as the one before, "
        "in totals and in averages alike."
    )


def emitted(result: Sweep) -> dict[str, str]:
    """The emissions that the model has, with their names."""
    accounts = [result.own, *(point.account for point in result.points)]
    return {k: name for k, name in EMISSIONS.items() if any(a.totals[k] for a in accounts)}


def summary(result: Sweep) -> str:
    """From the first value to the last, and where production stops."""
    points, currency = result.points, currency_of(result.own.model)
    if not points:
        return "No parameter was swept. Penalties need [emissions]; name another with --parameter."
    running = [p for p in points if p.account.per_period("availability") > _STOPPED] or points
    first, last = running[0], running[-1]

    def change(key: str, unit: str) -> str:
        before, after = (point.account.per_period(key) for point in (first, last))
        return f"from {format_money(before)} to " * (first is not last) + format_money(after, unit)

    changes = [f"profit a period {'is' if first is last else 'goes'} {change('profit', currency)}"]
    changes += [f"{_IN_TEXT[key]} {change(key, 't')}" for key in emitted(result)]
    span = "at" if first is last else f"from {first.value:,.10g} to"
    text = f"{parameter_label(result)}: {span} {last.value:,.10g}, {', '.join(changes)}."
    if last is not points[-1]:
        stop = points[points.index(last) + 1].value
        text += f" From {stop:,.10g} on, it pays best to stop production altogether."
    return text


def totals_grid(result: Sweep) -> Grid:
    """The paper's Table 3."""
    totals = [point.account.totals for point in result.points]
    currency = currency_of(result.own.model)
    columns = {in_units("Profit", currency): column((t["profit"] for t in totals), 5)}
    for part, title in (("violation", "over limit (t)"), ("penalty", "penalty")):
        for key, name in emitted(result).items():
            columns[f"{name} {title}"] = column(t[f"{key}_{part}"] for t in totals)
    return _grid(result, result.points, columns)


def averages_grid(result: Sweep) -> Grid:
    accounts = [point.account for point in result.points]
    columns = {"Profit": column(a.per_period("profit") for a in accounts)}
    for key, name in emitted(result).items():
        columns[f"{name} (t)"] = column(a.per_period(key) for a in accounts)
    for action in result.own.model.action_names:
        columns[f"{action} (%)"] = [f"{100 * a.actions[action]:.1f}" for a in accounts]
    return _grid(result, result.points, columns)


def frontier_grid(result: Sweep, emission: str) -> Grid | None:
    points = result.frontier(emission)[::-1]
    if len(points) < 2:
        return None
    tons = [point.account.per_period(emission) for point in points]
    profits = [point.account.before_penalties for point in points]
    costs = [
        (profits[0] - profit) / (tons[0] - less) if tons[0] - less > 1e-6 * tons[0] else None
        for profit, less in zip(profits, tons, strict=True)
    ]
    columns = {
        f"{EMISSIONS[emission]} a period (t)": column(tons, 5),
        "Profit a period, before penalties": column(profits, 5),
        "Cost of each ton saved": column(costs, 3),
    }
    return _grid(result, points, columns)


def worth_grid(result: Sweep) -> Grid | None:
    if not (worths := result.monitors):
        return None
    model = result.own.model
    names = [w.monitors[0] if len(w.monitors) == 1 else "all together" for w in worths]
    ranges = [" to ".join(column(w.interval)) if w.interval else "" for w in worths]
    columns = {
        in_units("Worth a period", currency_of(model)): column((w.per_period for w in worths), 3),
        "A year": column((per_year(model, w.per_period) for w in worths), 3),
        "Discounted total": column(w.worth for w in worths),
        **({"Proved range": ranges} if any(ranges) else {}),
    }
    return Grid(["Monitor", *columns], list(zip(names, *columns.values(), strict=True)))


def cap_text(capped: Capped) -> str:
    model = capped.best.model
    currency = currency_of(model)

    def tons(account: Account) -> str:
        return " and ".join(f"{account.per_period(k):.5g} t of {_IN_TEXT[k]}" for k in capped.caps)

    wanted = " and ".join(f"{cap:g} t of {_IN_TEXT[key]}" for key, cap in capped.caps.items())
    if capped.best is capped.uncapped and capped.met:
        return f"The model's own policy meets the cap of {wanted} a period, at {tons(capped.best)}."
    prices = " and ".join(
        f"{capped.penalties[key]:,.10g} {currency + ' ' * bool(currency)}a ton of {_IN_TEXT[key]}"
        for key in EMISSIONS
        if key in capped.caps or capped.penalties[key] != getattr(model.file.emissions, key).penalty
    )
    if not capped.met:
        return (
            f"No penalty tried meets the cap of {wanted} a period. "
            f"The closest is {tons(capped.best)}, at a penalty of {prices}."
        )
    cost = capped.cost_per_period
    running = [f"{a.per_period('availability'):.1%}" for a in (capped.best, capped.uncapped)]
    return (
        f"A penalty of {prices} meets the cap of {wanted} a period. Its policy emits "
        f"{tons(capped.best)}, against {tons(capped.uncapped)} now, and produces in {running[0]} "
        f"of periods, against {running[1]}. At the model's own penalties that costs "
        f"{format_money(cost, currency)} a period, or "
        f"{format_money(per_year(model, cost), currency)} a year."
    )


def caveats(result: Sweep) -> list[str]:
    points, texts = result.points, []
    if any(min(p.account.totals[f"{key}_penalty"] for key in EMISSIONS) < 0 for p in points):
        texts.append("A negative penalty is a credit for staying under the limit.")
    gaps = [
        p.solved.upper_bound - p.account.totals["profit"]
        for p in points
        if p.solved.upper_bound is not None
    ]
    if gaps and len(gaps) == len(points):
        most = format_money(max(*gaps, 0.0), currency_of(result.own.model))
        texts.append(f"Each profit is proved to be within {most} of the best possible.")
    if late := sum(point.solved.stop_reason == Stop.TIME_LIMIT for point in points):
        texts.append(f"Time ran out at {late} of the points; a longer --time-limit may do better.")
    return texts


def _grid(result: Sweep, points: Sequence[Point], columns: dict[str, list[str]]) -> Grid:
    values = [f"{point.value:,.10g}" for point in points]
    rows = list(zip(values, *columns.values(), strict=True))
    return Grid([parameter_label(result), *columns], rows, labels=0)
