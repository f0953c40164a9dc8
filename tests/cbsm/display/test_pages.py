import base64
import copy
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from cbsm.display.grids import Grid, column
from cbsm.display.page import Page
from cbsm.display.policymap import add_policy_map
from cbsm.display.style import action_colours
from cbsm.features.explain.api import explain
from cbsm.features.explain.page import explanation_page
from cbsm.features.simulate.api import POMDP, simulate
from cbsm.features.simulate.page import simulation_page
from cbsm.features.solve import solve
from cbsm.features.sweep.api import sweep
from cbsm.features.sweep.page import sweep_page
from plant.modelfile import parse_model
from tests.support.cases import load_case
from tests.support.plants import FAILING, solved

MARKUP, MATH = "<script>x</script>", r"$\bad{ $ 摩耗"


class Parsed(HTMLParser):
    """A page's tags and text, and the text within each of its figures."""

    def __init__(self, page):
        super().__init__()
        self.tags, self.text, self.figures = set(), "", []
        self.feed(page.html())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        for name, value in attributes:
            if name in ("src", "href"):
                kind, data = value.split(",")
                assert kind == "data:image/svg+xml;base64"
                drawing = ElementTree.fromstring(base64.b64decode(data))
                self.figures.append(" ".join(drawing.itertext()))

    def handle_data(self, data):
        self.text += data


def test_users_names_stay_text_in_the_page_and_in_its_figures():
    document = copy.deepcopy(FAILING) | {"name": MARKUP, "currency": "$"}
    document["states"] = [MARKUP, MATH, "_cracked", "failed"]
    document["actions"]["_$x$"] = document["actions"].pop("regular")
    model = parse_model(document)
    policy = solve(model, solver="perseus")
    run = Parsed(simulation_page(simulate(policy, machines=5, periods=30)))
    swept = sweep(model, ["failure.cost"], [10, 50], monitors=False, solver="perseus", workers=1)
    swept = Parsed(sweep_page(swept))
    for page in (run, swept, Parsed(explanation_page(explain(policy)))):
        assert "script" not in page.tags
        assert MARKUP in page.text
    assert all(name in run.figures[-1] for name in (MARKUP, MATH, "_cracked", "_$x$"))
    assert "_$x$" in swept.figures[0]


@pytest.mark.parametrize("name", ["s2-m2x2-1", "s3-m2x2-1", "s10-m3x3-1"])
def test_the_simulation_page_has_the_comparison_the_map_and_the_timeline(name):
    run = simulate(solved(name), machines=20, periods=40)
    page = Parsed(simulation_page(run))
    comparison, policy_map, timeline = page.figures
    assert f"{run.scores[POMDP].discounted.mean:,.0f} ±" in page.text
    assert "Alarm thresholds" in comparison
    assert "Advice" in policy_map
    assert all(label in timeline for label in ("(degC)", "(mm/s)", "Belief (%)", "Period of 1d"))


def test_one_run_of_a_bare_pomdp_still_makes_a_page():
    policy = solve(load_case().pomdp, solver="perseus")
    page = Parsed(simulation_page(simulate(policy, machines=1, periods=5)))
    assert len(page.figures) == 3
    assert "nan" not in page.text.split()


def test_the_triangle_has_the_colour_of_the_advice_where_a_belief_is_marked(monkeypatch):
    drawn, policy = [], solved("s3-m3x3-1")
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.append(figure))
    advised = set()
    for belief in ([0.9, 0.05, 0.05], [0.1, 0.8, 0.1], [0.15, 0.25, 0.6], [0.02, 0.02, 0.96]):
        add_policy_map(Page(""), policy, np.array(belief))
        axes = drawn[-1].axes[0]
        image, (x, y) = axes.images[0], axes.lines[-1].get_xydata()[0]
        pixels = image.to_rgba(image.get_array())
        shown = pixels[int(y / image.get_extent()[3] * len(pixels)), int(x * pixels.shape[1])]
        action = explain(policy, belief).advice.action
        advised.add(action)
        assert to_hex(shown) == action_colours([action])[0].lower()
    assert len(advised) == 4


def test_the_sweep_page_has_the_papers_five_figures_the_frontiers_and_the_monitors():
    options = {"caps": {"ghg": 20}, "solver": "perseus", "workers": 1}
    page = Parsed(sweep_page(sweep(load_case(), values=[0, 1, 100, 300, 5000], **options)))
    assert "Discounted profit" in page.figures[0]
    for name in ("CO2", "Waste"):
        assert f"{name} over the limit (t)" in page.figures[1]
        assert f"{name} penalty" in page.figures[1]
    assert "best policy under the cap" in page.figures[2]
    assert "\\" not in "".join(page.figures)
    assert "From 5,000 on, it pays best to stop production" in page.text
    assert "all together" in page.text


def test_a_column_shares_its_decimals_and_shows_no_negative_zero():
    assert column([12.3456, -0.0001, None, float("nan")]) == ["12.35", "0.00", "", ""]


def test_a_narrow_terminal_cuts_no_number_short(capsys):
    Grid(["Name", *["A long title"] * 12], [["[bold]x", *["123,456,789 ± 12"] * 12]]).show()
    text = capsys.readouterr().out
    assert text.count("123,456,789 ± 12") == 12
    assert "[bold]x" in text
