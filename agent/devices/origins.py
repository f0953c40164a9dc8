"""Noticing that a sensor's readings come from another device than before, or from two."""

from typing import Any, NamedTuple

from agent.events import Origin, UnusableError

NEW_ORIGIN, SHARED_ORIGIN = "new_origin", "shared_origin"
_REMEMBERED = 16

Known = dict[str, dict[str, Any]]
"""One sensor's origins as plain JSON, for each way by which the config reaches it.

heard   the origins since the last report of work, in the order in which they appeared
last    the origin of the last reading
beside  probes that were heard beside the sensor's own, and so measure something else
shared  whether an origin came back after another had taken its place
"""


class Doubt(NamedTuple):
    flag: str
    detail: str


def follow(known: Known, origin: Origin) -> tuple[Doubt | None, bool]:
    """Take a reading's origin. Returns what casts doubt on it, and whether `known` has changed.

    A probe that is known to measure something else is refused.
    """
    name, before = origin.name, known.get(origin.way)
    own = before or {"heard": [name], "last": name, "beside": [], "shared": False}
    if name != own["last"]:
        if name in own["beside"] or own["last"] in origin.beside:
            detail = (
                f"{name} is another probe than its own, {own['last']}; "
                "if it is the right one, pick it by its id in the config"
            )
            raise UnusableError("other_probe", detail)
        is_back = name in own["heard"]
        heard = own["heard"] if is_back else [*own["heard"], name][-_REMEMBERED:]
        own = own | {"heard": heard, "last": name, "shared": own["shared"] or is_back}
    if new := [each for each in origin.beside if each not in (name, *own["beside"])]:
        own = own | {"beside": [*own["beside"], *new][:_REMEMBERED]}
    known[origin.way] = own
    return _doubt(own), own != before


def accept(known: Known) -> bool:
    """After work on the machine, the latest origin is the sensor's own. True if that is news."""
    doubted = [own for own in known.values() if len(own["heard"]) > 1]
    for own in doubted:
        own.update(heard=[own["last"]], shared=False)
    return bool(doubted)


def _doubt(own: dict[str, Any]) -> Doubt | None:
    if len(own["heard"]) == 1:
        return None
    if own["shared"]:
        return Doubt(SHARED_ORIGIN, f"comes from {' and '.join(own['heard'])} in turn")
    return Doubt(NEW_ORIGIN, f"comes from {own['last']}, and came from {own['heard'][-2]} before")
