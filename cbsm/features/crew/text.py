"""A fleet with one crew, as tables, sentences and a page."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from cbsm.display.grids import Grid, decimals, in_units
from cbsm.display.terminal import say
from cbsm.display.wording import per_year
from cbsm.features.crew.api import ALARMS, FIRST_COME, PLAN, CrewSimulation, estimate
from cbsm.features.crew.sweep import CrewSweep
from cbsm.features.simulate.api import CONFIDENCE
from plant.arrays import Floats
from plant.formats.times import rough_duration
from policies.advice import format_money, gain_words, has_only_costs

LABELS = {PLAN: "The plan", FIRST_COME: "First come first served", ALARMS: "Alarm thresholds"}

Part = str | Grid


def parts_of(result: CrewSimulation | CrewSweep) -> list[Part]:
    if isinstance(result, CrewSweep):
        run, names = result.runs[0], [f"{value:g}" for value in result.values]
        rows = [result.samples(index) for index in range(len(names))]
        title, gain = ", ".join(result.parameters), f"Gain on {names[0]}"
        whole = run.trial.machines * per_year(run.site.model, 1) * rows[-1]["gain"]
        mean, top = _mean_and_top(whole)
        closing = (
            f"For the whole fleet, going from {names[0]} to {names[-1]} is worth "
            f"{format_money(mean, run.site.model.file.currency)} "
            f"(± {format_money(top - mean)}) a year."
        ) + " That could be luck; more --fleets narrow it." * (abs(mean) <= top - mean)
        return [_setting(run), *_grids(run, title, names, rows, gain), closing]
    names = [LABELS[name] for name in result.samples]
    rows = [each | {"gain": -result.behind(name)} for name, each in result.samples.items()]
    ways = "\n".join(f"{LABELS[name]}: {text}." for name, text in result.descriptions.items())
    grids = _grids(result, "Way", names, rows, "Against the plan")
    return [_setting(result), *grids, ways, *filter(None, [verdict(result)])]


def show(result: CrewSimulation | CrewSweep) -> None:
    for number, part in enumerate(parts_of(result)):
        if number:
            say()
        say(part) if isinstance(part, str) else part.show()


def save_report(result: CrewSimulation | CrewSweep, path: Path) -> None:
    from cbsm.display.page import Page  # loads matplotlib

    setting, *parts = parts_of(result)
    page = Page("A fleet with one crew", str(setting))
    for part in parts:
        page.text(part) if isinstance(part, str) else page.table(*part)
    page.write(path)


def verdict(run: CrewSimulation) -> str:
    model, sentences = run.site.model, []

    def yearly(samples: Floats) -> str:
        mean, high = (per_year(model, n) for n in _mean_and_top(samples))
        return f"{format_money(abs(mean), model.file.currency)} (± {format_money(high - mean)})"

    costs = has_only_costs(model)
    for name in (name for name in run.samples if name != PLAN):
        (low, high), rival = estimate(run.behind(name))["interval"], LABELS[name].lower()
        if low <= 0 <= high:
            sentences.append(f"This run cannot tell the plan from {rival}; more --fleets may.")
        else:
            verb, way = gain_words(low, costs)
            sentences.append(
                f"The plan {verb}s {yearly(run.behind(name))} a year {way} than {rival}."
            )
    if (best := run.best_possible) is not None:
        limit, amount = ("cost under", -best) if costs and best < 0 else ("earn over", best)
        sentences.append(
            f"No plan can {limit} {format_money(per_year(model, amount), model.file.currency)} a "
            f"year, which is {yearly(best - run.samples[PLAN]['worth'])} from this one. That bound "
            "lets work be done at once, and holds the crew to its limit only on average."
        )
    if (
        model.failure is not None
        and not model.rewards.profit[model.keep, model.failure] < 0
        and not model.rewards.revenue.any()
    ):
        sentences.append(
            "A failed machine loses nothing while it waits here; give failure.downtime."
        )
    return " ".join(sentences)


def _setting(run: CrewSimulation) -> str:
    trial, model = run.trial, run.site.model
    return (
        f"{run.fleets} fleets of {trial.machines:,}, each with its own crew, for "
        f"{rough_duration(trial.periods * model.period)}, seed {trial.seed}; "
        f"{trial.scenario.describe()}. Figures are for one machine and a year, with "
        f"{CONFIDENCE:.0%} confidence intervals. Profit is discounted, and counts the state in "
        "which the machines are left."
    )


def _grids(
    run: CrewSimulation,
    title: str,
    names: Sequence[str],
    rows: Sequence[Mapping[str, Floats]],
    gain: str,
) -> list[Grid]:
    year, currency = per_year(run.site.model, 1), run.site.model.file.currency
    money = {
        "worth": (in_units("Profit", currency), year),
        "gain": (gain, year),
        "cost": ("Work and failures", year),
    }
    operation = {
        "availability": ("Availability (%)", 100),
        "failures": ("Failures in 100", 100 * year),
        "crew_busy": ("Crew busy (%)", 100),
        "ghg": ("CO2 (t)", year),
        "waste": ("Waste (t)", year),
    }
    grids = []
    for wanted in (money, operation):
        columns = {
            label: _cells([scale * row[key] for row in rows], key == "gain")
            for key, (label, scale) in wanted.items()
            if any(key in row and row[key].any() for row in rows)
        }
        cells = list(zip(names, *columns.values(), strict=True))
        grids.append(Grid([title, *columns], cells, highlight=0))
    return grids


def _mean_and_top(samples: Floats) -> tuple[float, float]:
    found = estimate(samples)
    return found["mean"], found["interval"][1]


def _cells(samples: Sequence[Floats], against_first: bool) -> list[str]:
    figures = list(map(_mean_and_top, samples))
    places, sign = decimals([mean for mean, _ in figures], 4 - against_first), "+" * against_first
    cells = [f"{mean:{sign}z,.{places}f} ± {top - mean:,.{places}f}" for mean, top in figures]
    return ["", *cells[1:]] if against_first else cells
