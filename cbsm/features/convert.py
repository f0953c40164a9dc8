"""Carrying models and policies to and from the files of other POMDP solvers."""

import re
from os import PathLike
from pathlib import Path

import numpy as np
import tomli_w

from cbsm.features.solve import load_model
from plant.errors import InputError
from plant.formats.cassandra.writer import format_pomdp
from plant.formats.files import decode, read_bytes, write_atomically
from plant.model import Model, ordering_of, pomdp_of
from plant.pomdp import Pomdp
from policies.alpha import Policy
from policies.peers import exported, format_alpha, format_sarsop, parse_peer_policy
from policies.policyfile import LARGEST_FILE, dump_policy, parse_policy

SUFFIXES = (".pomdp", ".toml", ".policy", ".alpha", ".xml")
_MISFIT = 0.01
"""A backup that moves imported values by more than this share suggests another model."""


def convert(
    source: str | PathLike[str],
    target: str | PathLike[str],
    model: str | PathLike[str] | None = None,
    notes: list[str] | None = None,
) -> None:
    """Write `source`, a model or a policy, in the format that `target`'s suffix names.

    Another solver's policy needs the `model` that it was solved from. What was assumed or could
    not be carried over is appended to `notes`.
    """
    source, target, notes = Path(source), Path(target), [] if notes is None else notes
    suffix = target.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{target}: names no format; end it in one of {', '.join(SUFFIXES)}")
    if target.resolve() in (Path(path).resolve() for path in (source, model) if path):
        raise InputError(f"{target}: is also an input, and would be lost; name another file")
    found = _read(source, model, notes)
    if suffix in (".pomdp", ".toml"):
        plant = found.source if isinstance(found, Policy) else found
        write_atomically(target, _model_text(plant, suffix, source, notes))
    elif not isinstance(found, Policy):
        raise InputError(f"{source}: is a model, not a policy; run `cbsm solve` on it first")
    elif suffix == ".policy":
        write_atomically(target, dump_policy(found))
    else:
        if found.horizon is not None:
            notes.append(f"{target} holds only the first of the policy's {found.horizon} stages")
        format_stage = format_alpha if suffix == ".alpha" else format_sarsop
        write_atomically(target, format_stage(exported(found)))


def _read(
    path: Path, model: str | PathLike[str] | None, notes: list[str]
) -> Model | Pomdp | Policy:
    """Policies are told apart by content, since SARSOP's files are named .policy too."""
    data = read_bytes(path, LARGEST_FILE)
    head = decode(data[:4096]).lstrip()
    is_peers = path.suffix.lower() in (".alpha", ".xml") or re.match(r"<|\d+\s*\n", head)
    if not is_peers:
        if model is not None:
            raise InputError(f"{path}: is not another solver's policy; leave out --model")
        return parse_policy(data, str(path)) if head.startswith("{") else load_model(path, notes)
    if model is None:
        raise InputError(f"{path}: holds no model; name the one it was solved from with --model")
    policy = parse_peer_policy(decode(data), str(path), load_model(model, notes))
    start = policy.pomdp.start
    own = float(np.max(policy.stage(0).vectors @ start))
    backed_up = policy.solution.provenance.value
    typical = np.abs(policy.ordering.reward.max(axis=0)).max()
    if abs(own - backed_up) > _MISFIT * typical:
        notes.append(
            f"{path} values the start at {own:.6g}, but one more step of {model} gives "
            f"{backed_up:.6g}: it is unfinished, for a finite horizon, or for another model"
        )
    return policy


def _model_text(plant: Model | Pomdp, suffix: str, source: Path, notes: list[str]) -> str:
    if suffix == ".toml":
        if isinstance(plant, Pomdp):
            raise InputError(
                f"{source}: has no monitors or period, so it cannot become a model file; "
                "`cbsm solve` takes a .pomdp file as it is"
            )
        return tomli_w.dumps({key: v for key, v in plant.document().items() if key != "datasheet"})
    pomdp = ordering_of(plant)
    if pomdp is not pomdp_of(plant):
        notes.append(
            f"a step of it is a window or a lead time, and {pomdp.states[-1]!r} only discounts"
        )
    if pomdp.costs:
        notes.append("the values are costs, which SARSOP reads as rewards")
    if isinstance(plant, Model) and plant.merged is not None:
        notes.append(
            f"the monitors' {plant.instruments.outcomes:,} combinations of levels are merged into "
            f"{len(plant.merged)} observations, which say a little less: a policy for this file "
            "earns at least its value on the model, but an upper bound does not carry over"
        )
    if pomdp.barred is not None:
        notes.append("the format cannot bar an action, so each not_in is a prohibitive cost")
    if pomdp.terminal is not None:
        notes.append("the format has no terminal values, so the resale is left out")
    return format_pomdp(pomdp.priced())
