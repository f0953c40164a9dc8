"""Patterns that pick a machine and a monitor out of a topic or a tag."""

import re
from collections import Counter

from plant.errors import InputError, shorten

_PLACEHOLDER = re.compile(r"\{(machine|monitor)\}")


def _check_placeholders(pattern: str) -> None:
    names = _PLACEHOLDER.findall(pattern)
    if names.count("monitor") > 1 or re.search(r"[{}]", _PLACEHOLDER.sub("", pattern)):
        raise InputError(f"{shorten(pattern)} may hold {{machine}}, and {{monitor}} once")


def _capture(text: str, anything: str) -> str:
    """A regular expression for literal text with placeholders."""
    parts = _PLACEHOLDER.split(text)
    return "".join(
        f"(?P<{part}>{anything})" if index % 2 else re.escape(part)
        for index, part in enumerate(parts)
    )


def topic_filter(pattern: str) -> str:
    """The MQTT filter for "plant/{machine}/#"."""
    _check_placeholders(pattern)
    levels = ["+" if "{" in level else level for level in pattern.split("/")]
    stray = any(len(level) > 1 and re.search("[+#]", level) for level in pattern.split("/"))
    if not pattern or not pattern.isprintable() or stray or "#" in levels[:-1]:
        raise InputError(f"{shorten(pattern)}: + must fill a whole level, and # the last one")
    if levels[0] == "$share":
        raise InputError(
            "a shared subscription would deal one machine's readings among agents; "
            "use agent.partition instead"
        )
    return "/".join(levels)


def topic_regex(pattern: str) -> re.Pattern[str]:
    *levels, last = pattern.split("/")
    tail = ("(?:/.*)?" if levels else ".*") if last == "#" else ""
    levels += [] if tail else [last]
    parts = ["(?P<any>[^/]*)" if level == "+" else _capture(level, "[^/]*") for level in levels]
    return _compile("/".join(parts) + tail)


def tag_regex(pattern: str) -> re.Pattern[str]:
    """In "*.{machine}.{monitor}", each part takes as little as it can, and the last the rest."""
    _check_placeholders(pattern)
    first, *parts = re.split(r"(\*|\{machine\}|\{monitor\})", pattern)
    steps = [
        ("(?P<any>.*?)" if part == "*" else f"(?P<{part[1:-1]}>.+?)") + re.escape(text)
        for part, text in zip(parts[::2], parts[1::2], strict=True)
    ]
    settled = [f"(?>{step})" for step in steps[:-1]]  # never going back keeps matching linear
    return _compile("".join([re.escape(first), *settled, *steps[-1:]]))


def names_in(match: re.Match[str]) -> dict[str, str]:
    """The machine and the monitor that a pattern picked out, and the text that qualifies the name.

    Of "Line1.Pump.Temp" under "*.{machine}.{monitor}", that `origin` is "Line1.Pump".
    """
    names = match.groupdict()
    if "machine" not in names or ("any" not in names and "machine2" not in names):
        return names
    last, number = "machine", 2
    while (group := f"machine{number}") in names:
        names["machine"] += f"-{names[group]}"
        last, number = group, number + 1
    if "any" in names and match.end("any") <= match.end(last):
        names["origin"] = match.string[: match.end(last)]
    return names


def _compile(expression: str) -> re.Pattern[str]:
    """Groups of one name are told apart by a number, from the second on."""
    seen = Counter[str]()

    def numbered(group: re.Match[str]) -> str:
        seen[group[1]] += 1
        return f"(?P<{group[1]}{seen[group[1]] if seen[group[1]] > 1 else ''}>"

    return re.compile(re.sub(r"\(\?P<(\w+)>", numbered, expression), re.DOTALL)
