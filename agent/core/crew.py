"""The config's [planning], checked against the models whose machines share the crew."""

from collections.abc import Sequence

from agent.config import Config
from plant.errors import InputError, index_of
from plant.model import KEEP, Model
from policies.planning.stops import Crew, Timetable


def crew_of(config: Config, models: Sequence[Model], period: int) -> Crew | None:
    """If work can be done at any time, a stop is a `period`."""
    if (planning := config.planning) is None:
        return None
    if len(currencies := sorted({model.file.currency for model in models} - {""})) > 1:
        raise InputError(
            f"config: planning: the models count in {' and '.join(currencies)}, so their losses "
            "cannot be compared; give them one currency"
        )
    entries = tuple(
        (stop.at, planning.jobs_per_stop if stop.jobs is None else stop.jobs)
        for stop in planning.stops
    )
    actions = list(dict.fromkeys(a for model in models for a in model.action_names if a != KEEP))
    sizes = {}
    for name, size in planning.slots.items():
        try:
            sizes[actions[index_of(name, actions, "action")]] = size
        except InputError as error:
            raise InputError(f"config: planning.slots: {error}") from None
        if size > (most := max(slots for _, slots in entries)):
            raise InputError(
                f"config: planning.slots.{name}: is {size}, but no stop has over {most}"
            )
    if not any(slots for _, slots in entries):
        raise InputError("config: planning.stops: none has room for a job")
    zone = planning.timezone or config.agent.timezone or "UTC"
    return Crew(Timetable(entries, zone, period, config.agent.origin), sizes, planning.late_risk)
