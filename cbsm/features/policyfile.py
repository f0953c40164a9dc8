"""Policy files, by any kind of path."""

from os import PathLike
from pathlib import Path

from plant.errors import require
from policies.alpha import Policy
from policies.policyfile import read_policy, write_policy


def load_policy(path: str | PathLike[str]) -> Policy:
    """Read a file that `cbsm solve` or `save_policy` wrote."""
    return read_policy(Path(path))


def save_policy(policy: Policy, path: str | PathLike[str]) -> None:
    """Write a policy file in one step, so that a running agent never reads half of it."""
    require(policy, Policy, "a Policy from cbsm.solve or cbsm.load_policy")
    write_policy(policy, Path(path))
