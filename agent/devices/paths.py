"""Paths into a payload, and the walk from a message to its items."""

import json
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jmespath
from jmespath.exceptions import JMESPathError

from agent.events import UnusableError
from plant.errors import InputError, shorten

MOST_ITEMS = 200_000
_KEY = r'[^\W\d]\w*|"(?:[^"\\]|\\["\\])*"'
_STEP = rf"(\{{machine\}}|\{{monitor\}}|{_KEY})(?:\[\*?\])?"
_PLACEHOLDERS = ("{machine}", "{monitor}")


Places = tuple[Any, ...]
"""An item and then what lies around it, out to the whole message."""


class Path:
    """A key in any letter case, or a JMESPath expression.

    A leading `$` is the whole message, and a leading `@.` is the item and nothing around it.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.is_rooted = text == "$" or text.startswith(("$.", "$["))
        self._is_anchored = self.is_rooted or text.startswith("@.")
        own = (text[1:].removeprefix(".") or "@") if self._is_anchored else text
        self.is_key = re.fullmatch(r"\w[\w -]*", own) is not None
        self._own_key = own if self.is_key and not self.is_rooted else None
        self._search: Callable[[Any], Any]
        try:
            self._search = partial(_key, own) if self.is_key else jmespath.compile(own).search
        except (JMESPathError, RecursionError):
            raise InputError(
                f"{shorten(text)} is not a JMESPath expression; "
                'a key with other signs than letters and digits needs quotes, as in data."port[2]"'
            ) from None

    def at(self, place: Any, message: Any) -> Any:
        """What stands at the path from one place; None if nothing does."""
        if type(place) is dict and self._own_key in place:  # the usual case
            return place[self._own_key]
        try:
            return self._search(message if self.is_rooted else place)
        except (JMESPathError, TypeError, ValueError, OverflowError) as error:
            detail = f"a path does not fit: {shorten(str(error), 150)}"
            raise UnusableError("no_value", detail) from None

    def nearest(
        self,
        item: "Item",
        fits: Callable[[Any], bool],
        inside: Callable[[Places], Places] = lambda _: (),
    ) -> Any:
        """What the item has at the path, or else the nearest object `inside` or around it.

        The same key may mean something else there. So such a find counts only if it `fits`, and if
        no item of the message has one that is nearer. `fits` may say no by an UnusableError.
        """
        places, misfit = item.places, None
        if type(own := places[0]) is dict and (found := own.get(self._own_key)) is not None:
            return found
        try:
            if (found := self.at(own, places[-1])) is not None or self._is_anchored:
                return found
        except UnusableError as error:
            if self._is_anchored:
                raise
            misfit = error
        distance, found = self._first(places, fits, inside)
        if found is not None:
            least = item.peers.least_distance
            if self not in least:
                least[self] = min(self._first(each, fits, inside)[0] for each in item.peers.places)
            if distance <= least[self]:
                return found
        if misfit is not None:
            raise misfit
        return None

    def _first(
        self, places: Places, fits: Callable[[Any], bool], inside: Callable[[Places], Places]
    ) -> tuple[float, Any]:
        """How far from the item the first find is, and the find."""
        around = (place for place in places[1:] if type(place) is dict)
        for distance, place in enumerate((places[0], *inside(places), *around)):
            if not distance or type(place) is dict:
                with suppress(UnusableError):
                    found = self.at(place, None)
                    if found is not None and (not distance or fits(found)):
                        return distance, found
        return math.inf, None

    def holder(self) -> "Path | None":
        """The path to the object in which the last key of a.b.c stands."""
        match = re.fullmatch(rf"((?:(?:{_KEY})\.)*(?:{_KEY}))\.(?:{_KEY})", self.text)
        return Path(match[1]) if match else None


def optional_path(text: str | bool | None) -> Path | None:
    return Path(text) if isinstance(text, str) else None


def picks_from_list(text: str) -> bool:
    """Whether a path starts at a list, as [2], [0:2] and [?id == 'a'] do."""
    return re.search(r"(?:^|[(,\[])\s*@?\[\s*(?:[-\d:?\]]|\*\s*\])", text) is not None


def _key(key: str, item: Any) -> Any:
    """Letter case does not count, or "Unit": "F" would be passed over in silence."""
    if type(item) is not dict:
        return None
    if key in item:
        return item[key]
    folded = key.casefold()
    for other in item:
        if other.casefold() == folded:
            return item[other]
    return None


class Peers:
    """The places of all items in a message, and how near to any of them each path has a find."""

    __slots__ = ("least_distance", "places")

    def __init__(self) -> None:
        self.places: list[Places] = []
        self.least_distance: dict[Path, float] = {}


class Item(NamedTuple):
    """`names` has the machine and the monitor, as far as the topic and the keys have given them."""

    places: Places
    names: Mapping[str, str]
    peers: Peers


class Walk:
    """A source's `each`. A chain of keys is walked key by key, so that every level is in reach.

    `values` are the paths that will be used on the items, and say whether a list is one of them.
    `reserved` are keys that stand beside names and are none, such as that of the time.
    """

    def __init__(
        self, each: str | None, values: Collection[str] = (), reserved: Collection[str] = ()
    ) -> None:
        self._steps: list[str | Callable[[Any], Any]] = []
        if each is not None and re.fullmatch(rf"{_STEP}(?:\.{_STEP})*", each):
            for step in re.findall(_STEP, each):
                key = json.loads(step, strict=False) if step[0] == '"' else step
                self._steps.append(step[1:-1] if step in _PLACEHOLDERS else partial(_key, key))
        elif each is not None and any(name in each for name in _PLACEHOLDERS):
            raise InputError("may hold {machine} and {monitor} only among keys: plant.{machine}")
        elif each is not None:
            path = Path(each)
            self._steps.append(lambda place: path.at(place, place))
        self._reserved = {re.sub(r"^[$@]\.", "", key).casefold() for key in reserved}
        self._picks = any(map(picks_from_list, values))
        self._picks_rows = any(re.match(r"\[[^\]]*\]\[", path) for path in values)

    def items(self, document: Any, names: Mapping[str, str]) -> list[Item]:
        peers = Peers()
        items = self._walk(Item((document,), names, peers))
        peers.places = [item.places for item in items]
        return items

    def _walk(self, whole: Item) -> list[Item]:
        items = [whole]
        if not self._steps and type(whole.places[0]) is not list:
            return items
        for step in self._steps:
            if isinstance(step, str):
                items = [named for item in _spread(items) for named in self._named(item, step)]
                continue
            if isinstance(step, partial):  # a key, which is looked for in each entry of a list
                items = _spread(items)
            found = ((step(item.places[0]), item) for item in items)
            items = [
                Item((at, *item.places), item.names, item.peers)
                for at, item in found
                if at is not None
            ]
        if len(items) == 1 and type(items[0].places[0]) is not list:
            return items
        if len(items) == 1 and not items[0].places[0]:
            raise UnusableError("empty", "the list is empty")
        if len(items) == 1:
            return items if self._is_one(items[0].places[0]) else _spread(items)
        found_items: list[Item] = []
        for item in items:
            found_items += [item] if self._is_one(item.places[0]) else _spread([item])
            check_count(len(found_items))
        return found_items

    def _is_one(self, place: Any) -> bool:
        """A list of plain values is one item: a row, registers or samples, as the monitor says."""
        if type(place) is not list:
            return True
        kinds = set(map(type, place))
        if list in kinds:
            return self._picks_rows
        return bool(place) and (dict not in kinds or self._picks)

    def _named(self, item: Item, kind: str) -> Iterator[Item]:
        if type(table := item.places[0]) is not dict:
            return
        check_count(len(table))
        has_parts = kind == "machine" and "monitor" not in item.names
        nested = has_parts and any(type(each) in (dict, list) for each in table.values())
        for name, place in table.items():
            if name.casefold() not in self._reserved and (
                type(place) in (dict, list) or not nested
            ):
                yield Item((place, *item.places), {**item.names, kind: name}, item.peers)


def check_count(items: int) -> None:
    if items > MOST_ITEMS:
        raise UnusableError("too_large", f"the message has over {MOST_ITEMS:,} items")


def _spread(items: Sequence[Item]) -> list[Item]:
    """Each list gives way to its entries."""
    check_count(sum(len(item.places[0]) if type(item.places[0]) is list else 1 for item in items))
    return [
        each
        for item in items
        for each in (
            [Item((entry, *item.places), item.names, item.peers) for entry in item.places[0]]
            if type(item.places[0]) is list
            else [item]
        )
    ]
