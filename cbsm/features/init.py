"""A datasheet model's file, from the answers to a few questions."""

import tomllib
from dataclasses import dataclass

from learning.fit.modeltext import toml_value
from plant.errors import InputError, index_of
from plant.modelfile import parse_model

ISO_20816_3 = {
    "medium-rigid": (2.8, 4.5),
    "medium-flexible": (4.5, 7.1),
    "large-rigid": (4.5, 7.1),
    "large-flexible": (7.1, 11.0),
}
"""By machine class, the boundaries of zones B/C and C/D in mm/s RMS, which serve as alarm and trip.
Medium is the standard's group 2, 15 to 300 kW, and large its group 1."""


@dataclass(frozen=True)
class Answers:
    """A limit that is None comes from the `machine_class`. Without limits a sensor is left out."""

    mtbf: str | None = None
    pf_interval: str | None = None
    failure_cost: float | None = None
    replace_cost: float | None = None
    overhaul_cost: float | None = None
    regular_cost: float | None = None
    lead_time: str | None = None
    machine_class: str | None = None
    vibration_alarm: float | None = None
    vibration_trip: float | None = None
    temperature_alarm: float | None = None
    temperature_trip: float | None = None
    load: str | None = None
    name: str = "machine"
    currency: str = ""
    period: str = "1d"

    @property
    def missing(self) -> list[str]:
        needed = ("mtbf", "pf_interval", "failure_cost", "replace_cost")
        return [f"--{key.replace('_', '-')}" for key in needed if getattr(self, key) is None]


def class_named(name: str) -> str:
    classes = list(ISO_20816_3)
    return classes[index_of("-".join(name.replace("_", " ").split()), classes, "machine class")]


def datasheet_text(answers: Answers) -> str:
    """Commented TOML, which has been checked."""
    if answers.missing:
        raise InputError(f"a datasheet model also needs {' and '.join(answers.missing)}")
    machine_class = answers.machine_class and class_named(answers.machine_class)
    alarm, trip = ISO_20816_3.get(machine_class or "", (None, None))
    vibration = (answers.vibration_alarm or alarm, answers.vibration_trip or trip)
    limits = {
        ("vibration", "mm/s"): vibration,
        ("temperature", "degC"): (answers.temperature_alarm, answers.temperature_trip),
    }
    monitors = {key: pair for key, pair in limits.items() if pair != (None, None)}
    if not monitors:
        raise InputError("no sensor has limits; give --class, or --vibration-alarm and the like")
    if (answers.failure_cost or 0) <= (answers.replace_cost or 0):
        raise InputError(
            "--failure-cost: must be above --replace-cost, since it is all that a failure costs, "
            "the replacement included"
        )
    from jinja2 import Environment, PackageLoader, StrictUndefined

    costs = {name: getattr(answers, f"{name}_cost") for name in ("regular", "overhaul", "replace")}
    templates = Environment(
        loader=PackageLoader("cbsm", "starters"), undefined=StrictUndefined, trim_blocks=True
    )
    templates.filters["toml"] = toml_value
    text = templates.get_template("datasheet.toml.jinja").render(
        vars(answers),
        machine_class=machine_class,
        lead_time=answers.lead_time or "0",
        monitors=monitors,
        actions={name: cost for name, cost in costs.items() if cost is not None},
    )
    parse_model(tomllib.loads(text), "the answers")
    return text
