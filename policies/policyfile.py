"""The policy file: one JSON document that holds the model, the vectors and their provenance."""

from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import orjson
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from plant.arrays import Floats, Ints, frozen
from plant.errors import InputError, shorten
from plant.formats.files import MEGABYTE, decode, read_bytes, write_atomically
from plant.model import Model
from plant.modelfile import parse_model
from plant.monitors import MOST_LISTED
from plant.pomdp import Pomdp
from plant.transitions import Transitions, entries_of, sparse
from policies.alpha import Policy, key_order
from policies.solution import PADDING, AnyStage, BlockStage, Provenance, Solution, Stage

KIND = "cbsm-policy"
FORMAT = 2
"""A file has the lowest format that holds it, so an older release still reads what it can."""
LARGEST_FILE = 512 * MEGABYTE
_ENTRIES = ("rows", "targets", "chances")


class _StageEntry(BaseModel):
    model_config = ConfigDict(defer_build=True)

    actions: list[int] = Field(min_length=1)
    vectors: list[Any]
    blocks: list[int] | None = None
    elsewhere: float = 0


class _PolicyFile(BaseModel):
    model_config = ConfigDict(defer_build=True)

    id: str
    provenance: Provenance
    horizon: Annotated[int, Field(ge=1)] | None
    model: dict[str, Any] | None = None
    order: dict[str, list[str]] = Field(default_factory=dict)
    merged: list[list[float]] | None = None
    pomdp: dict[str, Any] | None = None
    members: list[list[int]] | None = None
    stages: list[_StageEntry]


def dump_policy(policy: Policy) -> bytes:
    source, solution = policy.source, policy.solution
    document = {
        "kind": KIND,
        "format": _format_of(policy),
        "id": policy.id,
        "provenance": solution.provenance,
        "horizon": solution.horizon,
        **_source_entries(source),
        **_stage_entries(solution.stages),
    }
    options = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE
    return orjson.dumps(document, default=np.ndarray.tolist, option=options)


def _format_of(policy: Policy) -> int:
    source, pomdp = policy.source, policy.pomdp
    in_parts = pomdp.moves.is_sparse or isinstance(policy.solution.stages[0], BlockStage)
    if in_parts or pomdp.terminal is not None or pomdp.barred is not None:
        return FORMAT
    if isinstance(source, Pomdp):
        return 1
    return source.file.format if source.merged is None else FORMAT


def _source_entries(source: Model | Pomdp) -> dict[str, Any]:
    if isinstance(source, Pomdp):
        return {"pomdp": _pomdp_entries(source)}
    document = source.document()
    merged = {} if source.merged is None else {"merged": source.merged}
    return {"model": document, "order": key_order(document), **merged}


def _pomdp_entries(pomdp: Pomdp) -> dict[str, Any]:
    def entry(name: str) -> object:
        if name == "transition" and pomdp.moves.is_sparse:
            return dict(zip(_ENTRIES, entries_of(pomdp.moves.rows), strict=True))
        return getattr(pomdp, name)

    return {field.name: part for field in fields(pomdp) if (part := entry(field.name)) is not None}


def _stage_entries(stages: tuple[AnyStage, ...]) -> dict[str, Any]:
    """The stages of one policy are all whole, or all in the same blocks."""
    if not isinstance(stages[0], BlockStage):
        return {"stages": stages}
    entries = [
        {"vectors": s.rows, "actions": s.actions, "blocks": s.blocks, "elsewhere": s.elsewhere}
        for s in stages
        if isinstance(s, BlockStage)
    ]
    return {"members": stages[0].members, "stages": entries}


def write_policy(policy: Policy, path: Path) -> None:
    write_atomically(path, dump_policy(policy))


def read_policy(path: Path) -> Policy:
    return parse_policy(read_bytes(path, LARGEST_FILE), str(path))


def parse_policy(data: bytes, source: str) -> Policy:
    """Read a policy file's bytes. One that was cut short or edited is refused."""
    remedy = "make one with `cbsm solve MODEL -o POLICY`"
    try:
        document = orjson.loads(decode(data))
    except orjson.JSONDecodeError:
        cause = "is cut short or damaged" if KIND.encode() in data[:100] else "is not a policy file"
        raise InputError(f"{source}: {cause}; {remedy}") from None
    if not isinstance(document, dict) or document.get("kind") != KIND:
        raise InputError(f"{source}: is not a policy file; {remedy}")
    version = document.get("format")
    if type(version) is int and version > FORMAT:
        raise InputError(
            f"{source}: has format {version}, but this version reads format {FORMAT}; upgrade cbsm"
        )
    if version not in range(1, FORMAT + 1):
        cause = f"its format is {shorten(version)}, not a number from 1 to {FORMAT}"
        raise InputError(f"{source}: is damaged ({cause}); {remedy}")
    try:
        return _build(_PolicyFile.model_validate(document))
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    except (ValueError, TypeError, KeyError, OverflowError) as error:
        cause = str(error)
    raise InputError(f"{source}: is damaged ({cause}); {remedy}")


def _merged(columns: list[list[float]], model: Model) -> Floats:
    table = frozen(columns)
    fits = table.ndim == 2 and len(table) <= MOST_LISTED and table.shape[1] == model.working
    if not (fits and (table >= 0).all() and np.abs(table.sum(axis=0) - 1).max() <= 1e-9):
        raise ValueError("the merged observations do not match the model")
    return table


def _moves(entries: dict[str, Any], states: int, actions: int) -> Transitions:
    rows, targets, chances = (np.array(entries[key]) for key in _ENTRIES)
    return Transitions(sparse((actions * states, states), rows, targets, chances))


def _members(table: list[list[int]], states: int) -> Ints:
    members = np.array(table, np.int64, ndmin=2)
    inside = members != PADDING
    is_packed = inside[:, :1].all() and (inside[:, :-1] >= inside[:, 1:]).all()
    if not (is_packed and np.array_equal(np.sort(members[inside]), np.arange(states))):
        raise ValueError("the blocks do not match the model")
    return members


def _stage(entry: _StageEntry, source: Model | Pomdp, members: Ints | None) -> AnyStage:
    vectors, actions = frozen(entry.vectors), np.array(entry.actions)
    width = len(source.states) if members is None else members.shape[1]
    known = actions.min() >= 0 and actions.max() < len(source.actions)
    if not (vectors.shape == (len(actions), width) and known and np.isfinite(vectors).all()):
        raise ValueError("the vectors do not match the model")
    if members is None:
        return Stage(vectors, actions)
    blocks = np.array(entry.blocks or [], np.int64)
    if len(blocks) != len(actions) or not np.array_equal(np.unique(blocks), range(len(members))):
        raise ValueError("the vectors do not match the blocks")
    return BlockStage(vectors, actions, blocks, members, entry.elsewhere)


def _build(file: _PolicyFile) -> Policy:
    source: Model | Pomdp
    if file.pomdp is not None:
        for key in ("states", "actions", "observations"):
            file.pomdp[key] = tuple(file.pomdp[key])
        if isinstance(entries := file.pomdp["transition"], dict):
            sizes = len(file.pomdp["states"]), len(file.pomdp["actions"])
            file.pomdp["transition"] = _moves(entries, *sizes)
        source = Pomdp(**file.pomdp)
    else:
        model = file.model or {}
        for key, names in file.order.items():
            if key in model:
                model[key] = dict.fromkeys(names) | model[key]
        source = parse_model(model)
        if file.merged is not None:
            source = source.observing(_merged(file.merged, source))
    members = None if file.members is None else _members(file.members, len(source.states))
    stages = tuple(_stage(entry, source, members) for entry in file.stages)
    if len(stages) != (file.horizon or 1):
        raise ValueError("the stages do not match the horizon")
    if len(file.provenance.belief) != len(source.states):
        raise ValueError("the belief that was solved for does not match the model")
    policy = Policy(source, Solution(stages, file.horizon, file.provenance))
    if policy.id != file.id:
        raise ValueError("the model or the vectors were changed after solving")
    return policy
