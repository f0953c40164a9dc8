"""A simulation as tables and sentences."""

import math
from collections.abc import Sequence

from cbsm.display.grids import Grid, column, decimals, in_units
from cbsm.display.wording import EMISSIONS, currency_of, per_year, period_label
from cbsm.features.simulate.api import CEILING, CONFIDENCE, POMDP, Simulation
from plant.model import Model
from policies.advice import format_money, gain_words, has_only_costs
from simulators.offline import Estimate
from simulators.scenario import AS_MODELLED

LABELS = {
    POMDP: "This policy",
    "run_to_failure": "Run to failure",
    "time_based": "Time-based",
    "alarm_thresholds": "Alarm thresholds",
    "most_likely_state": "Most likely state",
    "qmdp": "QMDP",
    CEILING: "Ceiling",
}
TRADITIONAL = ("run_to_failure", "time_based", "alarm_thresholds")

_OPERATION = {
    "availability": ("Availability (%)", 100),
    "defects": ("Defects a period", 1),
    "failures": ("Failures in 1,000 periods", 1000),
}
_FIGURE_SPACE = "\u2007"


def setting(run: Simulation) -> str:
    trial = run.trial
    return (
        f"{trial.machines:,} machine{'s' * (trial.machines > 1)}, each for {trial.periods:,} "
        f"{period_label(trial.source).replace('period', 'period' + 's' * (trial.periods > 1))}, "
        f"seed {trial.seed}; {trial.scenario.describe()}. "
        f"Figures are for one machine, with {CONFIDENCE:.0%} confidence intervals."
    )


def profit_grid(run: Simulation) -> Grid:
    scores, currency = list(run.scores.values()), currency_of(run.trial.source)
    behind = [Estimate(-score.behind.mean, score.behind.standard_error) for score in scores]
    columns = {
        in_units("Discounted profit", currency): _cells(run, [s.discounted for s in scores]),
        "Against this policy": ["", *_cells(run, behind[1:], digits=3, sign="+")],
        "Profit a period": _cells(run, [s.per_period["profit"] for s in scores]),
    }
    return _grid(run, columns)


def detail_grids(run: Simulation) -> dict[str, Grid]:
    """By title. What is zero under every rule is left out."""
    scores, currency = list(run.scores.values()), currency_of(run.trial.source)

    def measured(wanted: dict[str, tuple[str, int]]) -> dict[str, list[str]]:
        return {
            title: _cells(run, [score.per_period[key] for score in scores], scale, 3)
            for key, (title, scale) in wanted.items()
            if key in scores[0].per_period and any(s.per_period[key].mean for s in scores)
        }

    tables = {
        "Actions, in % of periods": {
            action: _cells(run, [score.actions[action] for score in scores], 100, 3)
            for action in scores[0].actions
            if any(score.actions[action].mean for score in scores)
        },
        "Operation": measured(_OPERATION),
    }
    for key, name in EMISSIONS.items():
        tables[f"{name}, in an average period"] = measured(
            {
                key: ("Tons", 1),
                f"{key}_excess": ("Tons over the limit", 1),
                f"{key}_violations": ("Periods over the limit (%)", 100),
                f"{key}_penalty": (in_units("Penalty", currency), 1),
            }
        )
    return {title: _grid(run, columns) for title, columns in tables.items() if columns}


def rules_grid(run: Simulation) -> Grid:
    rows = [(LABELS[name], score.description) for name, score in run.scores.items()]
    return Grid(["Rule", "What it does"], rows[1:], labels=2)


def best_traditional(run: Simulation) -> str | None:
    rivals = [name for name in TRADITIONAL if name in run.scores]
    return min(rivals, key=lambda name: run.scores[name].behind_per_period.mean, default=None)


def verdict(run: Simulation) -> str | None:
    """The policy against the best of the rules that plants use today."""
    source, name = run.trial.source, best_traditional(run)
    if name is None or not isinstance(source, Model):
        return None
    gain, currency = run.scores[name].behind_per_period, currency_of(source)
    opening = f"The best of the usual rules is: {LABELS[name].lower()}."
    if not abs(gain.mean) > run.margin(gain):
        return f"{opening} This run cannot tell its profit a period from the policy's."
    verb, way = gain_words(gain.mean, has_only_costs(source))
    return (
        f"{opening} The policy {verb}s {format_money(abs(gain.mean), currency)} "
        f"(± {format_money(run.margin(gain))}) {way} a period, "
        f"or {format_money(per_year(source, abs(gain.mean)), currency)} a year for each machine."
    )


def caveats(run: Simulation) -> list[str]:
    trial, texts = run.trial, []
    promised = format_money(run.solver_value, currency_of(trial.source))
    if run.left_out > 1e-3:
        texts.append(
            f"The solver's {promised} also counts the periods after this run, which carry "
            f"{100 * run.left_out:.2g}% of the weight of a discounted profit."
        )
    elif trial.scenario == AS_MODELLED:
        texts.append(f"The solver expects a discounted profit of {promised}.")
    else:
        texts.append(f"In a plant just as modelled, the solver expects {promised}.")
    if isinstance(trial.source, Model) and trial.source.ordering is not None:
        texts.append("Every rule but the ceiling waits for the lead times, and is tuned for them.")
    if isinstance(trial.source, Model) and any(m.health for m in trial.source.instruments.monitors):
        texts.append(
            "The alarm thresholds are on the learnt health index, so they come close to the "
            "policy. `cbsm backtest` compares it with alarms on the sensors themselves."
        )
    if trial.resale is not None:
        texts.append("Both profits include what the machine is worth after the last period.")
    if (
        isinstance(trial.source, Model)
        and len(trial.source.routine) < len(trial.source.actions) - 1
    ):
        texts.append(
            "Schedules and alarms cannot know the state, so they call for no work that is "
            "not allowed in some working state."
        )
    if trial.scenario.crew_delay:
        texts.append(
            "The usual rules are tuned for the crew's delay, but the policy does not know of it; "
            "--lead-time tells it."
        )
    if trial.pomdp.costs:
        texts.append("The model gives costs, which appear here as negative profits.")
    return texts


def _grid(run: Simulation, columns: dict[str, list[str]]) -> Grid:
    names = [LABELS[name] for name in run.scores]
    return Grid(["Rule", *columns], list(zip(names, *columns.values(), strict=True)), highlight=0)


def _cells(
    run: Simulation, estimates: Sequence[Estimate], scale: int = 1, digits: int = 4, sign: str = ""
) -> list[str]:
    """Such as "77,860 ± 207". Margins are rounded up, and padded to line the means up."""
    means = [scale * each.mean for each in estimates]
    margins = [scale * run.margin(each) for each in estimates]
    if not all(map(math.isfinite, margins)):
        return column(means, digits, sign)
    places = decimals([*means, *margins], digits)
    widths = [f"{math.ceil(m * 10**places - 1e-6) / 10**places:,.{places}f}" for m in margins]
    longest = max(map(len, widths), default=0)
    return [
        f"{mean:{sign}z,.{places}f} ± {width.rjust(longest, _FIGURE_SPACE)}"
        for mean, width in zip(means, widths, strict=True)
    ]
