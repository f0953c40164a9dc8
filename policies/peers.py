"""Other solvers' policy files: pomdp-solve's .alpha and SARSOP's XML.

Both hold alpha vectors as rewards (costs negated), each with the index of its action, and neither
holds the model.
"""

from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from plant.arrays import Floats, frozen
from plant.errors import InputError, shorten
from plant.formats.cassandra.writer import format_row
from plant.model import Model, ordering_of
from plant.pomdp import Pomdp
from policies.alpha import Policy, best_actions
from policies.lookahead import Lookahead
from policies.solution import AnyStage, BlockStage, Provenance, Solution, Stage

_SAME_MODEL = "give the model that the policy was solved from"
_MOST_NUMBERS = 25_000_000

_Entry = tuple[str, str, Sequence[str]]
"""A vector's place in its file, its action and its values, as they were written."""


def exported(policy: Policy) -> AnyStage:
    """The first stage, for a peer that acts by its best vector without looking ahead.

    The belief that was solved for may straddle blocks, so it then gets a vector of its own.
    """
    pomdp, stages = policy.ordering, policy.as_solved().solution.stages
    if not isinstance(stages[-1], BlockStage):
        return stages[-1]
    belief = np.array(policy.solution.provenance.belief)
    action = int(best_actions(policy.action_values(belief[None]))[0])
    future, predicted = policy.future(None), belief @ pomdp.moves[action]
    heard = pomdp.observation[action].T
    ahead: Floats = np.sum([seen * future.best_at(predicted * seen) for seen in heard], axis=0)
    vector = pomdp.priced().reward[action] + pomdp.discount * (pomdp.moves[action] @ ahead)
    return Stage(np.vstack([stages[-1].vectors, vector]), np.append(stages[-1].actions, action))


def format_alpha(stage: AnyStage) -> str:
    pairs = zip(stage.actions, stage.vectors, strict=True)
    return "".join(f"{action}\n{format_row(vector)}\n\n" for action, vector in pairs)


def format_sarsop(stage: AnyStage) -> str:
    count, states = stage.vectors.shape
    lines = [
        '<?xml version="1.0" encoding="ISO-8859-1"?>',
        '<Policy version="0.1" type="value">',
        f'<AlphaVector vectorLength="{states}" numObsValue="1" numVectors="{count}">',
        *(
            f'<Vector action="{action}" obsValue="0">{format_row(vector)} </Vector>'
            for action, vector in zip(stage.actions, stage.vectors, strict=True)
        ),
        "</AlphaVector> </Policy>",
    ]
    return "\n".join(lines) + "\n"


def parse_peer_policy(text: str, name: str, source: Model | Pomdp) -> Policy:
    """A policy for `source` from the text of either format. It proves no bounds."""
    pomdp = ordering_of(source)
    is_xml = text.lstrip().startswith("<")
    entries = (
        _sarsop_entries(text, name, len(pomdp.states)) if is_xml else _alpha_entries(text, name)
    )
    stage = _stage(entries, name, pomdp)
    provenance = Provenance(
        solver="sarsop" if is_xml else "pomdp-solve",
        belief=tuple(pomdp.start.tolist()),
        value=float(Lookahead(pomdp, stage).values(pomdp.start[None]).max()),
        lower_bound=None,
        upper_bound=None,
        seconds=0.0,
        stop_reason="imported",
    )
    return Policy(source, Solution((stage,), None, provenance).over(len(source.states)))


def _alpha_entries(text: str, name: str) -> Iterator[_Entry]:
    lines = ((at, line.split()) for at, line in enumerate(text.split("\n"), 1) if line.strip())
    for number, action in lines:
        yield f"{name}, line {number}", " ".join(action), next(lines, (0, []))[1]


def _sarsop_entries(text: str, name: str, states: int) -> Iterator[_Entry]:
    try:
        root = ElementTree.fromstring(text.lstrip(), forbid_dtd=True)
    except ParseError as error:
        raise InputError(f"{name}: is not complete XML ({error}); save it again") from None
    except DefusedXmlException:
        raise InputError(f"{name}: has a DOCTYPE, which a policy never does; remove it") from None
    vectors = root.find("{*}AlphaVector")
    if vectors is None:
        raise InputError(f"{name}: has no AlphaVector element; give a file written by pomdpsol")
    if vectors.get("numObsValue", "1") != "1":
        raise InputError(f"{name}: is for a factored (POMDPX) model; solve the .pomdp file instead")
    length = vectors.get("vectorLength", str(states))
    if length != str(states):
        raise InputError(f"{name}: is for {shorten(length)} states, not {states}; {_SAME_MODEL}")
    if len(vectors) * states > _MOST_NUMBERS:
        raise InputError(f"{name}: holds more than the limit of {_MOST_NUMBERS:,} numbers")
    for number, vector in enumerate(vectors, 1):
        place = f"{name}, vector {number}"
        sparse = vector.tag.endswith("SparseVector")
        values = _dense(vector, place, states) if sparse else (vector.text or "").split()
        yield place, vector.get("action", ""), values


def _dense(vector: Element, place: str, states: int) -> list[str]:
    values = ["0"] * states
    for entry in vector:
        words = (entry.text or "").split()
        if len(words) != 2 or not _is_index(words[0], states):
            raise InputError(f"{place}: an Entry is not a state's index and a value; {_SAME_MODEL}")
        values[int(words[0])] = words[1]
    return values


def _is_index(word: str, count: int) -> bool:
    return word.isdecimal() and len(word) < 10 and int(word) < count


def _stage(entries: Iterator[_Entry], name: str, pomdp: Pomdp) -> Stage:
    actions, vectors = [], []
    for place, action, words in entries:
        if not _is_index(action, len(pomdp.actions)):
            raise InputError(
                f"{place}: {shorten(action)} is not an action's index, "
                f"0 to {len(pomdp.actions) - 1}; {_SAME_MODEL}"
            )
        if len(words) != len(pomdp.states):
            raise InputError(
                f"{place}: has {len(words)} values for {len(pomdp.states)} states; {_SAME_MODEL}"
            )
        try:
            vectors.append(np.asarray_chkfinite(np.array(words, dtype=np.float64)))
        except ValueError:
            raise InputError(
                f"{place}: a value is not a finite number; use the file as its solver wrote it"
            ) from None
        actions.append(int(action))
    if not actions:
        raise InputError(f"{name}: holds no vectors; solve again")
    return Stage(frozen(vectors), np.array(actions))
