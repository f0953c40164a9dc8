"""A figure of one machine's readings, belief and actions."""

import numpy as np
from matplotlib.colors import ListedColormap

from cbsm.display.grids import in_units
from cbsm.display.page import Page
from cbsm.display.style import BLUE, GREY, INK, action_colours, short, state_colours
from cbsm.display.wording import period_label
from plant.model import KEEP, Model, pomdp_of
from plant.pomdp import Pomdp
from simulators.timeline import Timeline

_MOST_MONITORS, _MOST_BANDS = 4, 8


def add_timeline(page: Page, source: Model | Pomdp, story: Timeline) -> None:
    pomdp = pomdp_of(source)
    monitors = source.instruments.monitors[:_MOST_MONITORS] if isinstance(source, Model) else ()
    names, groups = _bands(source)
    colours, edges = state_colours(len(names)), np.arange(len(story.done) + 1)
    caption = (
        "The first simulated machine. Dashed lines are the monitors' thresholds. Each period's "
        "readings shape the belief, and so the action, of the next. The policy never sees the "
        "true state."
    )
    page.heading("One machine, period by period")
    with page.figure(caption, height=3.6 + 1.15 * len(monitors)) as figure:
        heights = [1.0] * len(monitors) + [1.3, 0.22, 0.9]
        *gauges, belief, truth, actions = figure.subplots(
            len(heights), sharex=True, height_ratios=heights
        )
        for axes, monitor, values in zip(gauges, monitors, story.values.T, strict=False):
            axes.plot(
                edges[1:] - 0.5, values, ".-", color=BLUE, lw=0.6, ms=min(400 / len(values), 4)
            )
            for threshold in monitor.thresholds:
                axes.axhline(threshold, color=GREY, ls="--", lw=0.6)
            axes.set_ylabel(in_units(short(monitor.name, 16), monitor.unit).replace(" (", "\n("))

        shares = 100 * story.beliefs @ np.eye(len(names))[groups]
        bands = belief.stackplot(
            edges, np.vstack([shares, shares[-1]]).T, colors=colours, step="post", lw=0
        )
        belief.set(ylabel="Belief (%)", ylim=(0, 100))
        labels = [short(name) for name in names]
        belief.legend(bands[::-1], labels[::-1], loc="upper left", bbox_to_anchor=(1.01, 1.05))

        truth.imshow(
            np.array(groups)[story.states][None],
            cmap=ListedColormap(colours),
            vmin=-0.5,
            vmax=len(names) - 0.5,
            extent=(0, edges[-1], 0, 1),
            aspect="auto",
            interpolation="nearest",
        )
        truth.set_yticks([0.5], ["true state"])

        shown = [a for a, name in enumerate(pomdp.actions) if name != KEEP] or [0]
        for row, action in enumerate(shown):
            when = np.flatnonzero(story.done == action) + 0.5
            colour = action_colours(pomdp.actions)[action]
            rows = np.full(len(when), row)
            actions.plot(when, rows, "s", mfc=colour, mec=INK, mew=0.5, ms=6, clip_on=False)
        actions.set_yticks(range(len(shown)), [short(pomdp.actions[a], 16) for a in shown])
        actions.set(ylim=(-0.6, len(shown) - 0.4), xlim=(0, edges[-1]))
        actions.set_xlabel(period_label(source).capitalize())
        actions.grid(axis="y")


def _bands(source: Model | Pomdp) -> tuple[list[str], list[int]]:
    """Few enough groups of states to tell apart by colour: their names, and each state's group."""
    if isinstance(source, Model) and len(source.conditions) <= _MOST_BANDS:
        return list(source.conditions), source.membership.argmax(axis=1).tolist()
    runs = np.array_split(source.states, min(len(source.states), _MOST_BANDS - 2))
    names = [str(run[0]) if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    return names, [group for group, run in enumerate(runs) for _ in run]
