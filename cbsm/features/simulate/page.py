"""The page of `cbsm simulate --report`."""

from matplotlib.axes import Axes

from cbsm.display.grids import in_units
from cbsm.display.page import Page
from cbsm.display.policymap import add_policy_map
from cbsm.display.style import BLUE, GREY, INK, plain_numbers
from cbsm.display.wording import currency_of, per_year, title_of
from cbsm.features.simulate import text as words
from cbsm.features.simulate.api import CEILING, POMDP, Simulation
from cbsm.features.simulate.timeline import add_timeline
from plant.model import Model
from policies.advice import format_money
from policies.rules import follow
from simulators.timeline import first_machine


def simulation_page(run: Simulation) -> Page:
    source = run.trial.source
    page = Page(title_of(source, "What the policy gains"), words.setting(run))
    page.headlines(_headlines(run))
    if verdict := words.verdict(run):
        page.text(verdict)

    page.heading("Profit under each rule")
    panels = {"profit": in_units("Profit a period", currency_of(source))}
    for key, title in (("ghg", "CO2 a period (t)"), ("waste", "Waste a period (t)")):
        if any(key in s.per_period and s.per_period[key].mean for s in run.scores.values()):
            panels[key] = title
    caption = (
        "Every rule runs the same machines with the same luck. Whiskers are confidence intervals."
        + " No real rule can reach the ceiling's profit." * (CEILING in run.scores)
    )
    with page.figure(caption, height=0.9 + 0.33 * len(run.scores)) as figure:
        row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        for axes, (key, title) in zip(row, panels.items(), strict=True):
            _bars(axes, run, key)
            axes.set_title(title)
        row[0].set_yticks(range(len(run.scores)), [words.LABELS[name] for name in run.scores])
        row[0].invert_yaxis()
    page.table(*words.profit_grid(run))
    page.note(" ".join(words.caveats(run)))
    if len(run.scores) > 1:
        page.heading("The other rules")
        page.table(*words.rules_grid(run))
        page.note("Intervals and thresholds are the most profitable ones found for the model.")
    for title, grid in words.detail_grids(run).items():
        page.heading(title)
        page.table(*grid)
    add_policy_map(page, run.policy)
    add_timeline(page, source, first_machine(run.trial, follow(run.policy)))
    return page


def _headlines(run: Simulation) -> list[tuple[str, str]]:
    source, ours = run.trial.source, run.scores[POMDP].per_period
    currency = currency_of(source)
    figures = [(format_money(ours["profit"].mean, currency), "profit a period, for each machine")]
    if not isinstance(source, Model):
        return figures
    if (rival := words.best_traditional(run)) is not None:
        gain = run.scores[rival].behind_per_period
        amount = format_money(per_year(source, gain.mean), currency)
        doubt = "" if abs(gain.mean) > run.margin(gain) else " (within the noise)"
        meaning = f"a year, against {words.LABELS[rival].lower()}{doubt}"
        figures.append(("+" * (gain.mean > 0) + amount, meaning))
    figures.append((f"{ours['availability'].mean:.1%}", "of periods in production"))
    if ours["ghg"].mean:
        figures.append((format_money(per_year(source, ours["ghg"].mean), "t"), "of CO2 a year"))
    return figures


def _bars(axes: Axes, run: Simulation, key: str) -> None:
    estimates = [score.per_period[key] for score in run.scores.values()]
    bars = axes.barh(
        range(len(estimates)),
        [each.mean for each in estimates],
        xerr=[run.margin(each) if run.trial.machines > 1 else 0 for each in estimates],
        color=[{POMDP: BLUE, CEILING: "white"}.get(name, "#C4CBD3") for name in run.scores],
        edgecolor=[BLUE if name == POMDP else GREY for name in run.scores],
        height=0.68,
        linewidth=0.7,
        error_kw={"ecolor": INK, "lw": 1, "capsize": 2},
    )
    axes.bar_label(bars, [format_money(each.mean) for each in estimates], padding=4, fontsize=8.5)
    axes.margins(x=0.22)
    axes.locator_params(axis="x", nbins=4)
    plain_numbers(axes.xaxis)
