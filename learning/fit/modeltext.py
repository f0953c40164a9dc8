"""A fitted model as a file that a person can read and edit."""

import json
import re
import textwrap
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import tomli_w

from plant.model import Model

_WIDTH = 100
_KEYS = {
    "period": "the time between decisions; every chance below is for one period",
    "discount": "what next period's money is worth now",
    "initial_belief": "for a machine that the agent meets for the first time",
    "compare": "how each input is set against its reference: difference or ratio",
    "combine": "the weighted mean of the inputs, or their max",
    "baseline": "the reference is the mean of a life's first so many readings; 0 uses normal",
    "smoothing": "the share of the last value that is kept",
    "downtime": "for each day that a failed machine waits; put your own figure here",
    "thresholds": "a value's level is the number of these at or below it",
    "alarm": "readings beyond this raise an alert as they arrive",
    "trip": "beyond this the machine is taken to be damaged, and is never told to keep running",
    "codes_outside": "codes for a fault, such as -9999, are passed over outside this range",
    "valid": "a reading outside this range is passed over",
}
_TABLES = {
    "conditions": "The names under which people see the states.",
    "failure": "The last state announces itself. Its cost comes on top of the replacement.",
    "monitors": "Learnt. A row of the likelihood is the chance of each level in one state.",
    "joint": "Learnt. A row is the chance of each combination of levels in one state.",
    "inputs": "The sensors to publish. Readings beyond `alarm` raise an alert, and beyond `trip` "
    "the advice is never keep. Those two, `unit` and `valid` are yours to change.",
    "forest": "Learnt: the trees of the health index. To change them, fit the model again.",
    "loads": "Publish this load too. At each of these values it adds the effects below.",
}


def model_text(model: Model, heading: Sequence[str], learnt: Collection[str]) -> str:
    """TOML for the model. An action that was not `learnt` is marked as assumed."""
    lines = [line for paragraph in heading for line in _comment(paragraph)]
    document = {"format": model.file.format} | model.document()
    return "\n".join([*lines, "", *_table((), document, model.states, learnt), ""])


_STATED = (
    "What was known before any history. Each fit starts from these figures, so give it all your "
    "history. Remove this table to have it start from [reliability] as that stands."
)


def datasheet_text(sheet: Mapping[str, Any], heading: Sequence[str]) -> str:
    lines = [line for paragraph in heading for line in _comment(paragraph)]
    stated = "\n".join([*_comment(_STATED), "[stated]"])
    return "\n".join([*lines, "", tomli_w.dumps(sheet).replace("[stated]", stated)])


def _table(
    path: tuple[str, ...], table: Mapping[str, Any], states: Sequence[str], learnt: Collection[str]
) -> Iterator[str]:
    inputs = len(path) == 3 and path[2] == "inputs"
    plain = {key: v for key, v in table.items() if inputs or not isinstance(v, dict)}
    if path and (plain or not table):
        yield ""
        if "transition" in table:
            source = "Learnt" if path[1] in learnt else "ASSUMED: the history has too few of these"
            yield from _comment(f"{source}. A row is the chance of each state a period later.")
        kind = path[0] if len(path) < 3 else path[2] if len(path) == 3 else ""
        yield from _comment(_TABLES.get("loads" if path[3::2] == ("loads",) else kind, ""))
        yield f"[{'.'.join(map(_key, path))}]"
    for key, value in plain.items():
        named_by_user = inputs or path == ("conditions",) or len(path) > 4
        if key in _KEYS and not named_by_user:
            yield from _comment(_KEYS[key])
        if isinstance(value, list) and isinstance(value[0], list) and key != "blends":
            yield f"{key} = ["
            yield from (
                f"  {toml_value(row)},  # {s}" for row, s in zip(value, states, strict=True)
            )
            yield "]"
        elif isinstance(value, list) and isinstance(value[0], dict | list):
            yield from (f"{key} = [", *(f"  {toml_value(each)}," for each in value), "]")
        else:
            uniform = path[:1] in (("production",), ("emissions",), ("actions",))
            same = uniform and isinstance(value, list) and len(set(value)) == 1
            yield f"{_key(key)} = {toml_value(value[0] if same else value)}"
    for key in sorted((key for key in table if key not in plain), key="forest".__eq__):
        yield from _table((*path, key), table[key], states, learnt)


def _comment(text: str) -> list[str]:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return [f"# {line}" for line in textwrap.wrap(printable, _WIDTH - 2, subsequent_indent="  ")]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_value(name)


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {toml_value(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    # JSON's escapes are all valid in TOML, which also wants one for DEL.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
