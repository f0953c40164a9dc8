"""The page in a real browser."""

import pytest
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import Select

from agent.web.server import serving
from tests.support.agents import logged
from tests.support.browser import chromium
from tests.support.mosquitto import Peer
from tests.support.processes import wait_for

HTML = '<img src=x onerror=alert(1)> & 100% "fan"?'
NOTE = "<script>alert(2)</script><b>bold</b>"


@pytest.fixture(scope="module")
def browser():
    with chromium() as driver:
        yield driver


@pytest.fixture(autouse=True)
def blank(browser):
    """Leave the last test's page, and drop the errors of its polling a server that has gone."""
    browser.get("about:blank")
    browser.get_log("browser")


def text(browser, selector):
    script = "const e = document.querySelector(arguments[0]); return e?.checkVisibility() && e"
    return browser.execute_script(f"{script}.innerText", selector) or ""


def shows(browser, selector, wanted):
    wait_for(lambda: wanted in text(browser, selector), f"{selector} to show {wanted!r}")


def find(browser, selector):
    return browser.find_element(By.CSS_SELECTOR, selector)


def test_advice_changes_live_and_a_recorded_overhaul_moves_the_belief(site, browser, db):
    browser.get(site.serve())
    shows(browser, "#nobody", "No machine has sent")
    site.period(0, **{"quiet": (60, 2), HTML: (60, 2)})
    shows(browser, "#filters", "keep 2")
    for period in (1, 2, 3):
        site.period(period, **{"quiet": (60 + period, 2), HTML: (90 + period, 9)})
    shows(browser, "#rows tr:first-child .badge", "replace")
    assert text(browser, "#rows tr:first-child a") == HTML

    find(browser, "#rows tr:first-child a").click()
    shows(browser, "#name", HTML)
    shows(browser, "#advice", logged(db, machines=(HTML,))[-1]["reason"])
    shows(browser, "#condition", "Remaining life")
    wait_for(lambda: browser.find_elements(By.CSS_SELECTOR, "#chart .scatterlayer .trace"))
    Select(find(browser, "[name=action]")).select_by_value("overhaul")
    Select(find(browser, "[name=state]")).select_by_value("healthy")
    find(browser, "[name=note]").send_keys(NOTE)
    find(browser, "#report button").click()
    shows(browser, "#receipt", "Recorded")
    shows(browser, "#advice", "Recorded: overhaul")
    site.period(4)
    shows(browser, "#condition tr:first-child", "100%")
    shows(browser, "#advice .badge", "keep")
    shows(browser, "#trail", NOTE)

    assert browser.find_elements(By.CSS_SELECTOR, "main img, main script, #trail b") == []
    assert browser.get_log("browser") == []


def test_the_page_says_unmistakably_when_the_broker_or_the_agent_is_gone(site, browser, broker):
    site.period(0, a=(60, 2))
    with serving(site.agent, "0") as url:
        browser.get(url)
        shows(browser, "#pulse", "Live")
        assert text(browser, "#alarm") == ""
        broker.stop()
        shows(browser, "#alarm", "The broker is down")
        assert find(browser, "#rows").value_of_css_property("opacity") == "0.5"
        broker.start()
        wait_for(lambda: text(browser, "#alarm") == "", "the alarm to go")
    shows(browser, "#alarm", "No contact with the agent")
    assert text(browser, "#pulse") == "Not live"


def test_the_page_asks_for_its_token(site, browser, monkeypatch):
    monkeypatch.setenv("CBSM_HTTP_TOKEN", "sixteen-letters-or-more")
    site.period(0, a=(60, 2))
    browser.get(site.serve())
    shows(browser, "#login", "Access token")
    find(browser, "[name=token]").send_keys("sixteen-letters-or-more\n")
    shows(browser, "#rows", "keep")


def test_alerts_and_what_was_left_out_show_in_the_fleet_and_on_the_machine(site, browser):
    site.period(0, quiet=(60, 2), shaken=(60, 2))
    site.peer.publish("cbsm/quiet/readings/vibration", "rough")
    site.period(1, quiet=(60, 2), shaken=(60, 15))
    browser.get(site.serve())
    shows(browser, "#rows tr:first-child", "extreme: vibration")
    shows(browser, "#rows tr:last-child", "readings left out: not a number")
    find(browser, "#rows tr:first-child a").click()
    shows(browser, "#alerts", "vibration reads 15 mm/s, far beyond anything")


@pytest.mark.parametrize("planning", ["[planning]\nstops = 'Sat 06:00'\njobs_per_stop = 1"])
def test_the_plan_is_published_served_and_shown(site, browser, broker):
    browser.get(site.serve())
    for period in range(3):
        site.period(period, **{"other": (90 + period, 9), HTML: (90 + period, 9)})
    shows(browser, "#plan-summary", "The plan has 2 jobs")
    find(browser, "#plan-summary").click()
    shows(browser, "#jobs", HTML)
    assert text(browser, "#jobs").count("(1 of 1 slots)") == 2
    with Peer(broker.port, "cbsm/_agents/plan/+", "cbsm/+/order") as planner:
        dates = {"2026-03-14T06:00:00Z", "2026-03-21T06:00:00Z"}
        wait_for(lambda: {order["due"] for order in planner.json("cbsm/+/order")} == dates)
        plan = wait_for(lambda: planner.json("cbsm/_agents/plan/+"))[-1]
    assert {stop["time"] for stop in plan["stops"] if stop["jobs"]} == dates
