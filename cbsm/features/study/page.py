"""The page of `cbsm study --report`."""

from cbsm.display.page import Page
from cbsm.features.study import text as words
from cbsm.features.study.api import Study
from cbsm.features.sweep.page import add_sweep


def study_page(result: Study) -> Page:
    page = Page("The paper's experiments, run again", words.setting(result))
    page.table(*words.claims_grid(result))
    tables = list(words.grids(result).items())
    for title, grid in tables[:-1] if result.penalties else tables:
        page.heading(title)
        page.table(*grid)
    if result.penalties:
        page.heading("Table 3 and Figures 4 to 8: the penalty factors")
        page.text("Both penalties take each of the paper's values. Both limits are 25 tons.")
        add_sweep(page, result.penalties)
    return page
