"""The page of `cbsm explain --report`."""

import numpy as np

from cbsm.display.page import Page
from cbsm.display.policymap import add_policy_map
from cbsm.display.style import BLUE, plain_numbers, short
from cbsm.display.wording import currency_of, period_label, title_of
from cbsm.features.explain import text as words
from cbsm.features.explain.api import Explanation
from cbsm.features.explain.thresholds import TITLE, account
from plant.arrays import Floats
from plant.model import Model
from policies.advice import format_money
from policies.forecast import chance_within


def explanation_page(explanation: Explanation) -> Page:
    policy, advice = explanation.policy, explanation.advice
    source, belief = policy.source, np.array(list(advice.belief.values()))
    page = Page(title_of(source, "What to do now, and why"), f"Policy {policy.id}")
    likeliest = max(advice.conditions, key=advice.conditions.__getitem__)
    worth = format_money(advice.allowed[advice.action], currency_of(source))
    page.headlines(
        [
            (advice.action, "is the advice"),
            (f"{advice.conditions[likeliest]:.0%}", f"chance of {likeliest}"),
            (worth, "expected profit from now on, at present value"),
        ]
    )
    page.text(advice.reason)
    page.table(*words.action_grid(explanation))
    if explanation.acting is not None:
        page.heading(TITLE)
        for part in account(explanation.acting, policy.model):
            if isinstance(part, str):
                page.text(part)
            else:
                page.table(*part)
    add_policy_map(page, policy, belief, explanation.periods_left)
    if (grid := words.profit_grid(explanation)) is not None:
        page.heading("What this period's profit is made of")
        page.table(*grid)
    if note := words.neglect_note(explanation):
        page.text(note)
    if (outlook := words.outlook(explanation)) and isinstance(source, Model):
        page.heading("If nothing is done")
        page.text(outlook)
        if advice.forecast and (life := advice.forecast["remaining_life"]["high"]):
            _add_forecast(page, source, belief, life)
    page.heading("About this policy")
    for text in words.remarks(explanation):
        page.text(text)
    return page


def _add_forecast(page: Page, model: Model, belief: Floats, reach: int) -> None:
    periods = np.unique(np.linspace(0, reach, 60).round().astype(int)).tolist()
    caption = f"The chance of having reached {model.states[-1]}, with no maintenance."
    with page.figure(caption, height=2.6) as figure:
        axes = figure.subplots()
        axes.plot(periods, 100 * chance_within(model, belief[None], periods)[0], color=BLUE)
        axes.set(xlim=(0, reach), ylim=(0, 100), ylabel=f"Chance of {short(model.states[-1])} (%)")
        axes.set_xlabel(period_label(model).replace("period", "Periods") + " from now")
        axes.grid()
        plain_numbers(axes.xaxis)
