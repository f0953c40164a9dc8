"""Which machines are this agent's, and the policy and calendar that each follows."""

import fnmatch
import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path

from agent.config import AgentSettings, Config, GroupSettings
from agent.core.crew import crew_of
from agent.devices.vocabulary import Vocabulary
from agent.events import RUNNING
from plant.errors import InputError, suggestion
from plant.formats.times import SECOND, format_duration
from plant.model import Model
from policies.alpha import Policy

LONGEST_DEFAULT_GRACE = 30 * SECOND


@dataclass(frozen=True)
class Calendar:
    """A period holds its start and not its end. All three are microseconds."""

    period: int
    origin: int
    grace: int

    def start_of(self, time: int) -> int:
        return time - (time - self.origin) % self.period

    def open_at(self, time: int) -> int:
        """The start of the first period that has not closed at this time."""
        return self.start_of(time - self.grace)

    def next_close(self, time: int) -> int:
        return self.open_at(time) + self.period + self.grace


@dataclass(frozen=True, eq=False)
class Group:
    """Machines that share a policy. `path` is the policy's file, if it has one of its own."""

    index: int
    path: Path | None
    policy: Policy
    calendar: Calendar
    assume_followed: bool
    retire: int | None
    stuck_after: int
    planned: bool = False

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.policy.model)

    @cached_property
    def terms(self) -> str:
        """What gives stored beliefs, periods and readings their meaning, as JSON."""
        period, origin = self.calendar.period, self.calendar.origin % self.calendar.period
        text = json.dumps([self.policy.model.states, period, origin])
        units = {sensor.name: sensor.unit for sensor in self.policy.model.instruments.sensors}
        return json.dumps([hashlib.sha256(text.encode()).hexdigest()[:8], units])

    def changed_units(self, terms: str) -> set[str]:
        """The sensors that had another unit under those terms."""
        then, now = json.loads(terms)[1], json.loads(self.terms)[1]
        return {name for name in then if now.get(name, then[name]) != then[name]}

    def continues(self, terms: str) -> bool:
        """Whether what was stored under those terms means the same now."""
        return json.loads(terms)[0] == json.loads(self.terms)[0] and not self.changed_units(terms)

    def periods_left(self, end: int, age: int) -> int | None:
        """Decisions left at the end of a machine's `age`-th period, for a finite horizon."""
        if self.policy.horizon is None:
            return None
        if self.retire is None:
            return self.policy.horizon - age
        return -((end - self.retire) // self.calendar.period)


def matcher(patterns: Sequence[str]) -> re.Pattern[str]:
    """Matches names against shell patterns, such as "pump-*"."""
    return re.compile("|".join(map(fnmatch.translate, patterns)) or "(?!)")


def partition_of(machine: str, agents: int) -> int:
    """From 1 to `agents`. By rendezvous hashing, so one more agent moves only its own share."""
    return max(
        range(1, agents + 1), key=lambda k: hashlib.sha256(f"{k}/{machine}".encode()).digest()
    )


class Ownership:
    def __init__(self, settings: AgentSettings) -> None:
        self._machines = matcher(settings.machines)
        self._include = matcher(settings.include)
        self._exclude = matcher(settings.exclude)
        self._share, self._agents = settings.partition

    def __contains__(self, machine: str) -> bool:
        if self._exclude.match(machine):
            return False
        if self._include.match(machine):
            return True
        shared_out = self._agents == 1 or partition_of(machine, self._agents) == self._share
        return shared_out and self._machines.match(machine) is not None


class Fleet:
    """`policies` has the default policy under None, and each group's own under its path."""

    def __init__(self, config: Config, policies: Mapping[Path | None, Policy]) -> None:
        self.config = config
        entries = [*config.groups, GroupSettings(machines=("*",))]
        self.groups = [
            _group(index, entry, config, policies[entry.policy])
            for index, entry in enumerate(entries)
        ]
        self._matchers = [matcher(entry.machines) for entry in entries]
        self._owned = Ownership(config.agent)
        self._index_of = lru_cache(maxsize=1 << 14)(self._find)
        models = [group.policy.model for group in self.groups]
        check_monitors(config, models)
        self.crew = crew_of(config, models, self.groups[-1].calendar.period)

    def group_of(self, machine: str) -> Group | None:
        """The first group that matches; None for a machine of another agent."""
        index = self._index_of(machine)
        return None if index is None else self.groups[index]

    def vocabulary_of(self, machine: str) -> Vocabulary | None:
        index = self._index_of(machine)
        return None if index is None else self.groups[index].vocabulary

    def successors(self, path: Path | None, policy: Policy) -> list[Group]:
        """The groups as they would be with a new policy from this path, if it can take over."""
        for group in self.groups:
            if group.path == path:
                _check_successor(group, policy)
        return [replace(g, policy=policy) if g.path == path else g for g in self.groups]

    def _find(self, machine: str) -> int | None:
        if machine not in self._owned:
            return None
        return next(i for i, names in enumerate(self._matchers) if names.match(machine))


def check_monitors(config: Config, models: Sequence[Model]) -> None:
    """A misspelt monitor in the config would otherwise be passed over in silence."""
    named = [(f"monitors.{name}", name) for name in config.monitors]
    for index, source in enumerate(config.sources, 1):
        named += [(f"sources[{index}].monitors.{name}", name) for name in source.monitors]
    sensors = [sensor.name for model in models for sensor in model.instruments.sensors]
    for key, name in named:
        if not any(Vocabulary(model).knows(name) for model in models):
            raise InputError(
                f"config: {key}: the model has no such monitor; {suggestion(name, sensors)}"
            )
    if RUNNING in (sensor.casefold() for sensor in sensors):
        raise InputError(f"a monitor is named {RUNNING!r}, like the running signal; rename it")


def _group(index: int, entry: GroupSettings, config: Config, policy: Policy) -> Group:
    agent, planned = config.agent, config.planning is not None
    period = entry.period or agent.period or policy.model.period
    grace = min(period // 4, LONGEST_DEFAULT_GRACE) if agent.grace is None else agent.grace
    retire = agent.retire if entry.retire is None else entry.retire
    _check_horizon(retire, policy)
    assume = agent.assume_followed if entry.assume_followed is None else entry.assume_followed
    calendar = Calendar(period, agent.origin, grace)
    return Group(index, entry.policy, policy, calendar, assume, retire, agent.stuck_after, planned)


def _check_horizon(retire: int | None, policy: Policy) -> None:
    if retire is not None and policy.horizon is None:
        raise InputError("retire is set, but the policy has no horizon; solve with --horizon N")


def _check_successor(group: Group, policy: Policy) -> None:
    old, new = group.policy.model, policy.model
    _check_horizon(group.retire, policy)
    if new.states != old.states:
        raise InputError("its states differ from those that the beliefs are over")
    if new.period != old.period:
        periods = f"{format_duration(new.period)}, not {format_duration(old.period)}"
        raise InputError(f"its period is {periods}")
    if missing := set(old.action_names) - set(new.action_names):
        raise InputError(f"it lacks the action {min(missing)!r}")
    units = {sensor.name: sensor.unit for sensor in new.instruments.sensors}
    for sensor in old.instruments.sensors:
        if sensor.name not in units:
            raise InputError(f"it lacks the monitor {sensor.name!r}")
        if units[sensor.name] != sensor.unit:
            raise InputError(f"its {sensor.name} is in {units[sensor.name]}, not {sensor.unit}")
