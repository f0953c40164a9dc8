"""The policy files of a running agent, taken up again when they change."""

import time
from pathlib import Path

from agent.config import Config
from agent.ledger.books import Books
from agent.runtime.health import Health
from agent.storage import chain
from plant.errors import InputError
from plant.model import Model
from policies.alpha import Policy
from policies.policyfile import read_policy

_LOOK_EVERY = 1.0

_Stamp = tuple[int, int, int] | None


class PolicyFiles:
    """`policies` is keyed like `Config.policy_paths`."""

    def __init__(self, default: Path, config: Config) -> None:
        self._paths = config.policy_paths(default)
        self._stamps = {key: _stamp(path) for key, path in self._paths.items()}
        self.policies = {key: _read(path) for key, path in self._paths.items()}
        self._next_look = 0.0

    def reload(self, books: Books, health: Health, now: int) -> None:
        """A file that is bad, or does not fit, is refused, and the old policy keeps running."""
        if time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + _LOOK_EVERY
        for key, path in self._paths.items():
            if (stamp := _stamp(path)) != self._stamps[key]:
                self._take_up(key, path, books, health, now)
                self._stamps[key] = stamp

    def _take_up(
        self, key: Path | None, path: Path, books: Books, health: Health, now: int
    ) -> None:
        problem = f"policy:{path.name}"
        try:
            policy = _read(path)
            groups = books.fleet.successors(key, policy)
        except InputError as error:
            cause = str(error).removeprefix(f"{path}: ")
            health.report(problem, f"{path} was refused, and the old policy keeps running: {cause}")
            return
        with books.transaction():
            chain.keep_policy(books.database, policy, now)
        books.fleet.groups, self.policies[key] = groups, policy
        books.watches.take_up(now)
        health.clear(problem)
        health.log.info("policy reloaded", file=str(path), policy=policy.id)


def _stamp(path: Path) -> _Stamp:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_ctime_ns


def _read(path: Path) -> Policy:
    policy = read_policy(path)
    if not isinstance(policy.source, Model):
        raise InputError(
            f"{path}: was solved from a .pomdp file, which has no monitors or period; "
            "solve a model file instead"
        )
    return policy
