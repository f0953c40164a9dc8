"""An explanation as tables and sentences."""

from functools import partial
from itertools import groupby

from cbsm.display.grids import Grid, column, in_units
from cbsm.display.wording import NOT_ALLOWED, currency_of, time_of
from cbsm.features.explain.api import Explanation
from policies.advice import has_only_costs

_MONEY = {
    "revenue": "Revenue",
    "production": "Production cost",
    "recall": "Recalls",
    "maintenance": "Maintenance, less salvage",
    "ghg_penalty": "CO2 penalty",
    "waste_penalty": "Waste penalty",
    "failure": "Failure and downtime",
    "neglect": "Charge for leaving it failed",
    "profit": "Profit",
}
_TONS = {"ghg_tons": "CO2 (t)", "waste_tons": "Waste (t)"}


def action_grid(explanation: Explanation) -> Grid:
    """Each action's expected profit from now on, best first."""
    advice, currency = explanation.advice, currency_of(explanation.policy.source)
    names = sorted(advice.allowed, key=lambda name: (name != advice.action, -advice.allowed[name]))
    totals = [advice.allowed[name] for name in names]
    behind = column([None, *(total - totals[0] for total in totals[1:])], 3)
    header = ["Action", in_units("Expected profit from now on", currency), "Against the best"]
    barred = [(name, NOT_ALLOWED, "") for name in advice.values if name not in names]
    return Grid(header, [*zip(names, column(totals), behind, strict=True), *barred], highlight=0)


def profit_grid(explanation: Explanation) -> Grid | None:
    """What the coming period's profit is made of. A bare POMDP has no parts to show."""
    periods = {name: parts for name, parts in explanation.this_period.items() if parts}
    parts = list(periods.values())
    if "revenue" not in parts[0]:
        return None
    parts = [part | {"failure": part.get("failure", 0) - part["neglect"]} for part in parts]
    money = [key for key in _MONEY if key == "profit" or any(part[key] for part in parts)]
    signed = [p[key] * (1 if key in ("revenue", "profit") else -1) for key in money for p in parts]
    cells = iter(column(signed))
    rows = [[_MONEY[key], *(next(cells) for _ in parts)] for key in money]
    if "resale" in parts[0]:
        rows.append(["Resale afterwards", *column(part["resale"] for part in parts)])
    for key, title in _TONS.items():
        if any(part[key] for part in parts):
            rows.append([title, *column((part[key] for part in parts), 3)])
    title = in_units("This period", currency_of(explanation.policy.source))
    return Grid([title, *periods], rows, highlight=len(money) - 1)


def neglect_note(explanation: Explanation) -> str | None:
    """What the charge for leaving a machine failed is, wherever the figures hold one."""
    if not any(parts and parts.get("neglect") for parts in explanation.this_period.values()):
        return None
    return (
        "Nobody pays the charge for leaving it failed. For each period in which a failed machine "
        "gets no repair, the solver counts the failure's cost again, and whatever waiting would "
        "save, so that it never advises leaving one broken. The charge also counts in those "
        "actions' expected profit from now on, and so in the advice's margin over them."
    )


def outlook(explanation: Explanation) -> str | None:
    """How long the machine has, if nothing is done."""
    if (forecast := explanation.advice.forecast) is None:
        return None
    life, state = forecast["remaining_life"], forecast["state"]
    if life["high"] == 0:
        return f"The machine is all but certain to be {state} already."
    span = partial(time_of, explanation.policy.model)
    within = forecast["chance_within"].items()
    chances = ", ".join(f"{chance:.0%} within {span(int(n))}" for n, chance in within)
    text = f"Left to run, its chance of being {state} is {chances}."
    if life["median"] is None or life["low"] is None:
        return f"{text} More likely than not, it never gets there."
    high = "or more" if life["high"] is None else f"to {span(life['high'])}"
    return (
        f"{text} Half of such machines get there within {span(life['median'])}, "
        f"and nine in ten take {span(life['low'])} {high}."
    )


def remarks(explanation: Explanation) -> list[str]:
    """What there is to say beside the tables."""
    texts = [explanation.always or _when_certain(explanation), explanation.quality]
    if explanation.periods_left is not None:
        texts.insert(0, f"Decisions left, this one included: {explanation.periods_left}.")
    if has_only_costs(explanation.policy.source):
        texts.append("The model gives costs, which appear here as negative profits.")
    return texts


def _when_certain(explanation: Explanation) -> str:
    advice = explanation.when_certain
    runs = [(action, list(states)) for action, states in groupby(advice, advice.__getitem__)]
    phrases = [
        f"{action} if " + (" or ".join(run) if len(run) < 3 else f"{run[0]} to {run[-1]}")
        for action, run in runs[:12]
    ]
    more = "; ..." * (len(runs) > 12)
    return f"If its state were known, the advice would be: {'; '.join(phrases)}{more}."
