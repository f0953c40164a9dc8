"""The page of `cbsm replay --report`."""

from collections.abc import Mapping

import numpy as np
from matplotlib.dates import ConciseDateFormatter

from cbsm.display.grids import in_units
from cbsm.display.page import Page
from cbsm.display.style import BLUE, INK, ORANGE, VERMILION, action_colours, short, state_colours
from cbsm.features.replay import text
from cbsm.features.replay.story import Story
from plant.formats.times import parse_time
from plant.limits import ALARM, TRIP
from plant.model import KEEP, Model

MOST_FIGURES, _MOST_SENSORS = 12, 4
_LIMITS = {ALARM: ORANGE, TRIP: VERMILION}


def replay_page(stories: Mapping[str, Story], models: Mapping[str, Model], rows: int) -> Page:
    page = Page("What the agent would have said", " ".join(text.summary(stories, rows)))
    if (standing := text.standing_grid(stories)).rows:
        page.heading("Machines that need attention at the end")
        page.table(*standing)
    drawn = [name for name, story in stories.items() if story.periods]
    drawn.sort(key=lambda name: -len(stories[name].advice) - len(stories[name].alerts))
    for name in drawn[:MOST_FIGURES]:
        page.heading(name)
        _add_figure(page, stories[name], models[name])
    if len(drawn) > MOST_FIGURES:
        page.note(f"These are the {MOST_FIGURES} most eventful machines; --machine picks others.")
    grid, earlier = text.events_grid(stories)
    if grid.rows:
        page.heading("What was said, and when")
        page.table(*grid)
    if earlier:
        page.note(f"{earlier:,} earlier events are not shown; --csv gives them all.")
    return page


def _add_figure(page: Page, story: Story, model: Model) -> None:
    ends, readings, conditions, advised, done = zip(*story.periods or (), strict=True)
    times = np.array(ends, dtype="datetime64[us]")
    sensors = model.instruments.sensors[:_MOST_SENSORS]
    caption = (
        "Each period's value, with the alarm and trip limits dashed and a triangle where an alert "
        "was raised. Below are the belief, and the work that was advised and done. Times are UTC."
    )
    with page.figure(caption, height=2.6 + 1.15 * len(sensors)) as figure:
        heights = [1.0] * len(sensors) + [1.1, 0.8]
        *gauges, belief, actions = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        for axes, sensor in zip(gauges, sensors, strict=True):
            axes.plot(
                times, [each.get(sensor.name, np.nan) for each in readings], color=BLUE, lw=0.9
            )
            for limit in (limit for limit in sensor.limits if limit.kind in _LIMITS):
                axes.axhline(limit.level, color=_LIMITS[limit.kind], ls="--", lw=0.8)
            for alert in story.alerts.values():
                if alert["sensor"] == sensor.name and alert["limit"] is not None:
                    raised = np.datetime64(parse_time(alert["raised"]), "us")
                    axes.plot(raised, alert["value"], "^", color=_LIMITS.get(alert["kind"], INK))
            axes.set_ylabel(in_units(short(sensor.name, 16), sensor.unit).replace(" (", "\n("))
        names = list(model.conditions)
        shares = [[100 * each[name] for each in conditions] for name in names]
        bands = belief.stackplot(times, shares, colors=state_colours(len(names)), step="pre", lw=0)
        belief.set(ylabel="Belief (%)", ylim=(0, 100))
        labels = [short(name) for name in names[::-1]]
        belief.legend(bands[::-1][:8], labels[:8], loc="upper left", bbox_to_anchor=(1.01, 1.05))
        work = [name for name in model.action_names if name != KEEP]
        for row, (name, colour) in enumerate(zip(work, action_colours(work), strict=True)):
            for said, style in ((advised, {"color": colour}), (done, {"mfc": "none", "ms": 11})):
                when = times[np.array(said) == name]
                actions.plot(when, np.full(len(when), row), "s", **{"ms": 4, "color": INK} | style)
        actions.set_yticks(range(len(work)), [short(name, 16) for name in work])
        actions.set_ylim(-0.6, max(len(work), 1) - 0.4)
        actions.grid(axis="y")
        actions.xaxis.set_major_formatter(ConciseDateFormatter(actions.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
