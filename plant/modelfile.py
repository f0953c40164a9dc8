"""Loading a model from its file or from a document."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from plant.datasheet.compiler import compiled
from plant.datasheet.schema import Datasheet, matrix_faults
from plant.formats.documents import DocumentError, read_toml, validate
from plant.formats.files import MEGABYTE
from plant.formats.times import format_duration
from plant.model import KEEP, Model, build
from plant.schema.fields import folded
from plant.schema.model import FORMAT, ModelFile, context_for

LARGEST_FILE = 16 * MEGABYTE


def read_model(path: Path, notes: list[str] | None = None) -> Model:
    """Read a model file. What had to be adjusted is appended to `notes`."""
    return parse_model(read_toml(path, LARGEST_FILE), str(path), path.parent, notes)


def parse_model(
    document: Mapping[str, Any],
    source: str = "model",
    folder: Path | None = None,
    notes: list[str] | None = None,
) -> Model:
    """Check a model document, of matrices or of a datasheet.

    Matrices may name CSV files only if `folder` is given.
    """
    if "reliability" in folded(document):
        if faults := matrix_faults(document):
            raise DocumentError(source, faults)
        document = compiled(validate(Datasheet, document, source), source)
    context = context_for(document, folder)
    model = build(validate(ModelFile, document, source, context))
    if notes is not None and context.rescaled:
        notes += [
            f"{key}: sums to {context.rescaled[row]:.8g} as typed, and was scaled to 1"
            for key, row in _probability_rows(model.file)
            if row in context.rescaled
        ]
    return model


def _probability_rows(file: ModelFile) -> Iterator[tuple[str, tuple[float, ...]]]:
    yield "initial_belief", tuple(file.initial_belief or ())
    matrices = {f"actions.{name}.transition": a.transition for name, a in file.actions.items()}
    matrices |= {f"monitors.{name}.likelihood": m.likelihood for name, m in file.monitors.items()}
    matrices["joint.likelihood"] = file.joint.likelihood if file.joint else None
    for key, rows in matrices.items():
        for index, row in enumerate(rows or ()):
            yield f"{key}, row {index + 1} ({file.states[index]})", tuple(row)


def with_lead_times(model: Model, every: int | None = None, more: int = 0) -> Model:
    """The model with the lead time of `every` action set, or with so much `more` for each."""
    document = model.document()
    for action in (action for action in model.actions if action.name != KEEP):
        lead = (action.lead_time if every is None else every) + more
        for actions in (document["actions"], document.get("datasheet", {}).get("actions", {})):
            for name in (name for name in actions if name.casefold() == action.name.casefold()):
                actions[name].pop("lead_time", None)
                actions[name] |= {"lead_time": format_duration(lead)} if lead else {}
    return parse_model(document | {"format": FORMAT}, "with that lead time")
