"""The page of `cbsm sweep --report`."""

import numpy as np
from matplotlib.axes import Axes

from cbsm.display.grids import in_units
from cbsm.display.page import Page
from cbsm.display.style import BLUE, GREY, INK, VERMILION, action_colours, plain_numbers, short
from cbsm.display.wording import currency_of, title_of
from cbsm.features.sweep import text as words
from cbsm.features.sweep.api import Sweep
from plant.model import KEEP

_MARKERS = "osD^vP"


def sweep_page(result: Sweep) -> Page:
    model = result.own.model
    page = Page(title_of(model, "What if"), words.setting(result))
    page.text(words.summary(result))
    if result.capped is not None:
        page.heading("Meeting the cap")
        page.text(words.cap_text(result.capped))
    if result.points:
        add_sweep(page, result)
        _add_frontiers(page, result)
    if (grid := words.worth_grid(result)) is not None:
        page.heading("What each monitor is worth")
        page.text("The profit that is lost without a monitor, once the policy has adapted to that.")
        page.table(*grid)
    return page


def add_sweep(page: Page, result: Sweep) -> None:
    """The paper's Figures 4 to 8 and Table 3, and the actions behind them."""
    model, emissions = result.own.model, words.emitted(result)
    accounts, currency = [point.account for point in result.points], currency_of(model)

    def draw(axes: Axes, key: str, title: str) -> None:
        totals = [account.totals[key] for account in accounts]
        axes.plot(_across(axes, result), totals, "o-", color=BLUE, ms=4)
        axes.set_title(title)

    page.heading("Profit, and the actions behind it")
    with page.figure("The model is solved afresh at each point.") as figure:
        profit, mix = figure.subplots(1, 2)
        draw(profit, "profit", in_units("Discounted profit", currency))
        across = _across(mix, result)
        colours = action_colours(model.action_names)
        for index, action in enumerate(model.action_names):
            if action != KEEP:
                shares = [100 * account.actions[action] for account in accounts]
                style = _MARKERS[index % len(_MARKERS)] + "-"
                mix.plot(across, shares, style, color=colours[index], ms=4)
        mix.set_title("Maintenance (% of periods)")
        if len(model.actions) > 1:
            mix.legend(mix.lines, [short(name) for name in model.action_names if name != KEEP])
    page.table(*words.averages_grid(result))
    page.note("The table gives an average period.")
    page.heading("Limits and penalties" if emissions else "Totals")
    if emissions:
        caption = "Discounted totals of the tons over each limit, and of the penalty paid."
        with page.figure(caption, height=5.6) as figure:
            panels = figure.subplots(2, len(emissions), squeeze=False).T
            for (upper, lower), (key, name) in zip(panels, emissions.items(), strict=True):
                draw(upper, f"{key}_violation", f"{name} over the limit (t)")
                draw(lower, f"{key}_penalty", in_units(f"{name} penalty", currency))
    page.table(*words.totals_grid(result))
    page.note(" ".join(["The table gives discounted totals.", *words.caveats(result)]))


def _across(axes: Axes, result: Sweep) -> list[float]:
    """Set up the parameter's axis: logarithmic if its values span decades, but with room for 0."""
    values = [point.value for point in result.points]
    positive = [value for value in values if value > 0]
    label = short(words.parameter_label(result), 60)
    if min(values) >= 0 and positive and max(positive) > 200 * min(positive):
        least = 10 ** np.floor(np.log10(max(min(positive), max(positive) / 1e4)))
        axes.set_xscale("symlog", linthresh=least, linscale=0.6)
        axes.set_xlim(-0.25 * least, 1.5 * max(positive))
        label += ", log scale"
    axes.set_xlabel(label)
    axes.grid()
    plain_numbers(axes.xaxis)
    plain_numbers(axes.yaxis)
    return values


def _add_frontiers(page: Page, result: Sweep) -> None:
    for key, name in words.emitted(result).items():
        if (grid := words.frontier_grid(result, key)) is None:
            continue
        page.heading(f"Profit against {name if key == 'ghg' else name.lower()}")
        caption = "Each point is a policy, labelled with the value that induces it."
        with page.figure(caption, height=3.8) as figure:
            axes, points = figure.subplots(), result.frontier(key)
            places = np.array(
                [(p.account.per_period(key), p.account.before_penalties) for p in points]
            )
            axes.plot(*places.T, "o-", color=BLUE, ms=5, label="best trade-offs found")
            last = np.full(2, np.inf)
            for point, place in zip(points[::-1], places[::-1], strict=True):
                if np.abs((place - last) / np.ptp(places, axis=0)).max() > 0.06:
                    text, last = f"{point.value:,.6g}", place
                    axes.annotate(text, place, (5, -12), textcoords="offset points", fontsize=8)
            own = result.own.per_period(key), result.own.before_penalties
            axes.plot(*own, "o", ms=11, mfc="none", mec=INK, label="the model as it stands")
            if result.capped is not None and key in result.capped.caps:
                best = result.capped.best
                axes.axvline(result.capped.caps[key], color=GREY, ls="--", label="cap")
                if result.capped.met:
                    chosen = best.per_period(key), best.before_penalties
                    axes.plot(*chosen, "D", color=VERMILION, label="best policy under the cap")
            axes.set_xlabel(f"{name} a period (t)")
            title = in_units("Profit a period, before penalties", currency_of(result.own.model))
            axes.set_title(title)
            axes.margins(0.08)
            axes.grid()
            axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1))
            plain_numbers(axes.yaxis)
        page.table(*grid)
