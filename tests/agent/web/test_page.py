"""The page in a real browser."""

import csv

import pytest
from selenium.webdriver import Keys
from selenium.webdriver.support.ui import Select

from agent.web.server import serving
from agent.web.tokens import add_token, tokens_path
from cbsm.cli import main
from cbsm.display.page import Page
from plant.formats.times import format_time
from policies.policyfile import write_policy
from tests.support.agents import day, from_datasheet, logged, verdict
from tests.support.browser import chromium, find, find_all, overflow, set_width, shows, text, until
from tests.support.mosquitto import Peer
from tests.support.processes import wait_for

HTML = '<img src=x onerror=alert(1)> & 100% "fan"?'
NOTE = "<script>alert(2)</script><b>bold</b>"
SOUND, PHONE, DESKTOP = 1.8, 375, 1280


@pytest.fixture(scope="module")
def browser():
    with chromium() as driver:
        driver.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": "Asia/Kolkata"})
        yield driver


@pytest.fixture(autouse=True)
def blank(browser):
    """Leave the last test's page, and drop the errors of its polling a server that has gone."""
    browser.get("about:blank")
    browser.get_log("browser")
    set_width(browser, DESKTOP)


def keys(browser, *typed):
    browser.switch_to.active_element.send_keys(*typed)


def answer(browser, button, **fields):
    """Press a button, fill in its dialog, and confirm."""
    find(browser, button).click()
    for name, value in fields.items():
        field = find(browser, f"dialog [name={name}]")
        if field.tag_name == "select":
            Select(field).select_by_value(value)
        else:
            field.clear()
            field.send_keys(value)
    find(browser, "#confirm").click()
    until(browser, "!seen('dialog').length")


def chart(browser, expression):
    return until(browser, f"((c) => c.data && {expression})(document.getElementById('chart'))")


class TestAPump:
    @pytest.fixture
    def policy_file(self, tmp_path):
        write_policy(from_datasheet(), path := tmp_path / "pump.policy")
        return path

    def test_goes_from_a_rising_fault_through_a_mistake_to_its_repair(
        self, site, browser, db, tmp_path, capsys
    ):
        file = tokens_path(db, site.agent.books.fleet.config.http)
        tokens = {name: add_token(file, name, name != "cy", 0) for name in ("ann", "bob", "cy")}
        days = iter(range(99))

        def run(*shaking):
            for value in shaking:
                n = next(days)
                values = (55 + n % 3, value + n / 1000, 2950)
                site.period(n, pump=values, twin=values)

        def sign_in(name):
            find(browser, "[name=token]").send_keys(tokens[name], Keys.ENTER)
            shows(browser, "#who", name)

        def belief(machine):
            return logged(db, machines=(machine,))[-1]["belief"]

        run(*[SOUND] * 6)
        browser.get(site.serve())
        sign_in("ann")
        shows(browser, "#rows [data-key=pump]", "OK")
        run(2.2, 2.6, 3.2, 3.9, 4.3, 4.7)
        shows(browser, "#rows [data-key=pump] .status", "Alarm")
        shows(browser, "#rows [data-key=pump]", "4.71 mm/s")
        find(browser, "#rows [data-key=pump] [name=acknowledge]").send_keys(Keys.ENTER)
        assert not find(browser, "dialog").find_element("name", "by").is_displayed()
        keys(browser, "Heard it on my round", Keys.TAB)
        keys(browser, Keys.ENTER)
        shows(browser, "#rows [data-key=pump]", "Acknowledged by ann")
        assert text(browser, "#rows tr:first-child a") == "twin"

        order = logged(db, "orders", machines=("pump",))[-1]
        find(browser, "#to-plan").click()
        shows(browser, f"[data-key='{order['id']}']", "alarm: vibration")
        shows(browser, f"[data-key='{order['id']}']", "When ordered, ")
        answer(browser, f"[data-key='{order['id']}'] [name=accept]")
        shows(browser, f"[data-key='{order['id']}']", "Accepted by ann")
        saving = {"behavior": "allow", "downloadPath": str(tmp_path)}
        browser.execute_cdp_cmd("Browser.setDownloadBehavior", saving)
        for kind in ("csv", "ics"):
            find(browser, f"#{kind}").click()
            wait_for((tmp_path / f"plan.{kind}").exists, "the download")
        rows = csv.DictReader((tmp_path / "plan.csv").read_text("utf-8-sig").splitlines())
        assert {row["machine"]: row["accepted_by"] for row in rows} == {"pump": "ann", "twin": ""}
        assert f"UID:{order['id']}@" in (tmp_path / "plan.ics").read_text()

        find(browser, f"[data-key='{order['id']}'] a").click()
        shows(browser, "#name", "pump")
        find(browser, "#leave").click()
        sign_in("bob")
        answer(browser, "[name=report]", action="replace")
        shows(browser, "#order", "Reported: replace")
        assert find_all(browser, "#order [name=complete]") == []
        shows(browser, "#activity", "Acknowledged the alert “alarm: vibration”")
        run(4.8)
        assert belief("pump") != pytest.approx(belief("twin"), abs=0.1)
        shows(browser, "#order", "None is open")
        answer(browser, "#activity [name=withdraw]", note="Wrong pump")
        shows(browser, "#activity", "withdrawn")
        wait_for(lambda: belief("pump") == pytest.approx(belief("twin"), abs=1e-12), "the twin's")
        shows(browser, "#order", "Accepted by ann")

        answer(browser, "#order [name=complete]", action="overhaul")
        run(SOUND, SOUND, SOUND)
        shows(browser, "#urgency", "OK")
        shows(browser, "#condition", "% healthy")
        shows(browser, "#order", "was done")
        chart(browser, "c.data.find((t) => t.name === 'vibration').y.at(-2) < 2")
        drawn = text(browser, "#chart")
        assert all(w in drawn for w in ("alarm 4.5 mm/s", "trip 95 °C", "speed", "overhaul"))
        assert "replace" not in drawn

        find(browser, "#leave").click()
        sign_in("cy")
        shows(browser, "#who", "read only")
        shows(browser, "#activity li", "bob")
        find(browser, "#to-fleet").click()
        shows(browser, "#rows [data-key=twin]", "Work ordered")
        assert find_all(browser, "[data-respond]") == []
        assert [e for e in browser.get_log("browser") if "401" not in e["message"]] == []

        assert verdict(db).people == {"proved": {"ann": 2, "bob": 3}, "claimed": {}}
        with pytest.raises(SystemExit) as ended:
            main(["audit", "verify", "--db", str(db)])
        said = capsys.readouterr().out
        assert (ended.value.code, "ann" in said, "bob" in said) == (0, True, True), said


def test_users_text_stays_text_and_an_update_takes_neither_typing_nor_focus(site, browser):
    set_width(browser, PHONE)
    browser.get(site.serve())
    shows(browser, "#nobody", "No machine has sent")
    site.period(0, **{"quiet": (60, 2), HTML: (60, 2)})
    find(browser, "#rows [data-key=quiet] a").send_keys("")
    site.period(1, **{"quiet": (61, 15), HTML: (61, 2.1)})
    shows(browser, "#rows tr:first-child", "far out of range: vibration")
    assert browser.switch_to.active_element.text == "quiet"
    assert (text(browser, "#rows tr:last-child a"), overflow(browser)) == (HTML, 0)

    find(browser, "#rows tr:last-child a").click()
    shows(browser, "#name", HTML)
    find(browser, "[name=report]").click()
    Select(find(browser, "dialog [name=action]")).select_by_value("overhaul")
    find(browser, "dialog [name=note]").send_keys(NOTE[:9])
    site.period(2, **{HTML: (77.7, 2)})
    shows(browser, "#gauges", "77.7")
    keys(browser, NOTE[9:], Keys.TAB)
    keys(browser, HTML, Keys.ENTER)
    shows(browser, "#activity", NOTE)
    shows(browser, "#activity", f"{HTML} (name not proved)")
    shows(browser, "#advice", "Recorded: overhaul")
    assert browser.switch_to.active_element.text == "Record work"

    find(browser, "[data-respond][name=note]").click()
    assert find(browser, "dialog [name=by]").get_property("value") == HTML
    keys(browser, Keys.ESCAPE)
    trace = chart(browser, "c.data.findIndex((t) => t.hovertext) + 1") - 1
    hover = "Plotly.Fx.hover('chart', [{curveNumber: arguments[0], pointNumber: 0}], 'x2y')"
    browser.execute_script(hover, trace)
    until(browser, "seen('.hovertext')[0]?.textContent.includes(arguments[0])", HTML)
    assert find_all(browser, "body img, main script, main b") == []
    assert (overflow(browser), browser.get_log("browser")) == (0, [])


def test_a_sensors_name_stays_whole_beside_a_reading_past_its_limit(site, browser):
    site.period(0, hot=(104.5, 14.35), **{f"pump-{n}": (60, 2) for n in range(7)})
    browser.get(site.serve())
    shows(browser, "#rows .beyond", "")
    lines = """return [...document.querySelectorAll('#rows .readings span.muted')].map((name) => {
        const range = document.createRange();
        range.selectNodeContents(name);
        return range.getClientRects().length;
    })"""
    for width in (320, 360, PHONE, DESKTOP):
        set_width(browser, width)
        assert (browser.execute_script(lines), overflow(browser)) == ([1] * 16, 0), width


def test_a_shelf_is_lifted_after_its_alert_and_barred_work_has_no_price(site, browser, db):
    for n, shaking in enumerate((2, 15, 15)):
        site.period(n, a=(60 + n, shaking))
    browser.get(f"{site.serve()}#machine=a")
    answer(browser, "#alerts [name=shelve]", **{"for": "7d"})
    site.period(3, a=(60, 2))
    shows(browser, "#alerts", "It has cleared, but stays shelved")
    answer(browser, "#alerts [name=unshelve]")
    until(browser, "!seen('#alerts .card').length")
    assert [each["response"] for each in logged(db, "responses")] == ["shelve", "unshelve"]
    rows = browser.execute_async_script("""
        import(new URL("machine.js", document.querySelector("script[type=module]").src)).then(
          async ({ load, show }) => {
            const machine = await load({ machine: "a" });
            Object.assign(machine.recommendation, { action: "keep" }).values.regular = null;
            show(machine, { machine: "a" });
            arguments[0]([...document.querySelectorAll("#advice td")].map((c) => c.textContent));
          });""")
    assert (rows[-1], rows.count("not allowed")) == ("not allowed", 1)


def test_the_range_is_kept_in_the_address_and_shown_in_local_time(site, browser):
    for n in range(3):
        site.period(n, a=(60 + n, 2))

    def plotted(*values):
        line = "c.data.find((t) => t.name === 'temperature').y.filter(Boolean)"
        chart(browser, f"{line}.join() === '{','.join(map(str, values))}'")

    browser.get(f"{site.serve()}#machine=a&from={format_time(day(0))}&to={format_time(day(2))}")
    plotted(60, 61)
    until(browser, "seen('#range [name=from]')[0].value === '2026-03-10T05:30'")
    browser.execute_script("arguments[0].value = '2026-03-11T05:30'", find(browser, "[name=from]"))
    find(browser, "#range button").click()
    plotted(61)
    assert browser.current_url.endswith("from=2026-03-11T00:00:00.000Z&to=2026-03-12T00:00:00.000Z")
    find(browser, "#presets [value='30d']").click()
    plotted(60, 61, 62)
    assert browser.current_url.endswith("#machine=a&last=30d")
    browser.back()
    plotted(61)
    browser.execute_script("location.hash = 'machine=a&last=soon'")
    shows(browser, "#chart-note", "is not a duration")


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
        until(browser, "!seen('#alarm').length")
    shows(browser, "#alarm", "No contact with the agent")
    assert text(browser, "#pulse") == "Not live"


def test_with_the_single_token_an_alert_is_shelved_under_a_claimed_name(site, browser, monkeypatch):
    monkeypatch.setenv("CBSM_HTTP_TOKEN", "sixteen-letters-or-more")
    site.period(0, quiet=(60, 2), shaken=(60, 2))
    site.peer.publish("cbsm/quiet/readings/vibration", "rough")
    site.period(1, quiet=(60, 2), shaken=(60, 15))
    browser.get(site.serve())
    find(browser, "[name=token]").send_keys("sixteen-letters-or-more\n")
    shows(browser, "#rows tr:last-child", "readings left out: not a number")
    find(browser, "#rows tr:first-child a").click()
    shows(browser, "#alerts", "vibration reads 15 mm/s, far beyond anything")
    answer(browser, "[name=shelve]", by="Dee", **{"for": "1d"})
    shows(browser, "#alerts", "Shelved until Fri, Mar 13, 05:30")
    answer(browser, "[name=unshelve]")
    shows(browser, "#activity li", "off the shelf\nDee (name not proved)")
    shows(browser, "#urgency", "Far out of range")
    answer(browser, "[name=report]", action="failure")
    shows(browser, "#urgency", "Broken down")
    shows(browser, "#condition", "Broken down")


@pytest.mark.parametrize("planning", ["[planning]\nstops = 'Sat 06:00'\njobs_per_stop = 1"])
def test_the_plan_is_published_and_shown_and_its_jobs_are_deferred_and_rejected(
    site, browser, broker
):
    set_width(browser, PHONE)
    for period in range(3):
        site.period(period, **{"other": (90 + period, 9), HTML: (90 + period, 9)})
    browser.get(f"{site.serve()}#plan")
    shows(browser, "#plan-summary", "2 jobs are open")
    shows(browser, "#jobs", HTML)
    assert (text(browser, "#jobs").count("1 of 1 slot taken"), overflow(browser)) == (2, 0)
    with Peer(broker.port, "cbsm/_agents/plan/+", "cbsm/+/order") as planner:
        dates = {"2026-03-14T06:00:00Z", "2026-03-21T06:00:00Z"}
        wait_for(lambda: {order["due"] for order in planner.json("cbsm/+/order")} == dates)
        plan = wait_for(lambda: planner.json("cbsm/_agents/plan/+"))[-1]
    assert {stop["time"] for stop in plan["stops"] if stop["jobs"]} == dates

    find(browser, "[name=defer]").click()
    date = find(browser, "dialog [name=until]")
    browser.execute_script("arguments[0].value = '2026-03-01T00:00'", date)
    find(browser, "#confirm").click()
    shows(browser, "#refusal", "has passed already")
    browser.execute_script("arguments[0].value = '2026-03-25T00:00'", date)
    find(browser, "#confirm").click()
    shows(browser, "[data-key='2026-03-28T06:00:00Z']", "Deferred by someone unnamed")
    shows(browser, "#receipt", "now due at Sat, Mar 28, 11:30")
    answer(browser, "[name=reject]")
    shows(browser, "#plan-summary", "1 job is open")
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    printed = text(browser, "body")
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    assert ("Stop on Saturday, March 28" in printed, "Reject" in printed) == (True, False)
    find(browser, "#to-fleet").click()
    shows(browser, "#rows", "was rejected\nBy someone unnamed")
    answer(browser, "[name=reopen]")
    find(browser, "#to-plan").click()
    shows(browser, "#plan-summary", "2 jobs are open")


def test_a_report_fits_a_phone_with_figures_that_can_be_read(browser, tmp_path):
    page = Page("x" * 80)
    page.table([f"Column {n}" for n in range(12)], [["1,000,000"] * 12])
    for columns in (1, 2):
        with page.figure("A figure") as figure:
            for axes in figure.subplots(1, columns, squeeze=False)[0]:
                axes.plot([0, 1], label="line")
                axes.legend()
    page.write(tmp_path / "report.html")
    set_width(browser, PHONE)
    browser.get((tmp_path / "report.html").as_uri())
    scales = browser.execute_script(
        "return [...document.images].map(i => i.width / i.naturalWidth)"
    )
    assert (overflow(browser), len(scales)) == (0, 2)
    assert min(scales) > 0.7
