"""Following one machine from Python, with the agent's own belief update and advice."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from plant.arrays import Floats
from plant.belief import Period, advance
from plant.errors import InputError, index_of, require, shorten
from plant.formats.documents import LARGEST_NUMBER
from plant.model import KEEP, NORMAL, Model
from plant.monitors import Memory
from plant.pomdp import Pomdp
from policies.advice import Advice, advise
from policies.alpha import Policy

BeliefLike = Mapping[str, float] | Sequence[float] | Floats | None


class Belief(Mapping[str, float]):
    """The chance of each state, by name. `memory` is what derived monitors carry along.

    `tripped` names the sensors that passed a trip limit in the period that led to it.
    """

    def __init__(
        self,
        chances: Mapping[str, float],
        memory: Memory | None = None,
        tripped: Sequence[str] = (),
    ) -> None:
        self._chances = dict(chances)
        self.memory: Memory = memory or {}
        self.tripped = tuple(tripped)

    def __getitem__(self, state: str) -> float:
        return self._chances[state]

    def __iter__(self) -> Iterator[str]:
        return iter(self._chances)

    def __len__(self) -> int:
        return len(self._chances)

    def __repr__(self) -> str:
        return f"Belief({self._chances})"


def update_belief(
    model: Model | Pomdp | Policy,
    belief: BeliefLike = None,
    readings: Mapping[str, float | Sequence[float] | Floats] | None = None,
    *,
    done: str = KEEP,
    state: str | None = None,
    stopped: bool = False,
    failed: bool = False,
) -> Belief:
    """The belief one period later. Pass the result back in for the next period.

    `belief` is by state name or in the model's order; None is the initial belief. `readings` has
    a value, or the period's values, for each sensor that spoke, in the model's units. `done` is
    the action done, or "normal" as the crew reports it, and `state` the state that it was
    seen to leave.
    """
    require(model, (Model, Pomdp, Policy), "a model from cbsm.load_model")
    source = model.source if isinstance(model, Policy) else model
    if not isinstance(source, Model):
        raise InputError("a .pomdp file has no monitors to read; load a model file instead")
    names = [sensor.name for sensor in source.instruments.sensors]
    heard = {
        names[index_of(name, names, "sensor")]: _numbers(name, values)
        for name, values in (readings or {}).items()
    }
    memory = belief.memory if isinstance(belief, Belief) else {}
    normal = done == NORMAL and NORMAL not in source.action_names
    period = Period(heard, KEEP if normal else done, state, stopped, failed, normal=normal)
    outcome = advance(source, _vector(source.pomdp, belief)[None], [memory], [period])
    chances = dict(zip(source.states, outcome.belief[0].tolist(), strict=True))
    return Belief(chances, outcome.memory[0], outcome.tripped[0])


def recommend(
    policy: Policy, belief: BeliefLike = None, *, periods_left: int | None = None
) -> Advice:
    """What to do at a belief, and why. `periods_left` is for a finite-horizon policy."""
    require(policy, Policy, "a Policy from cbsm.solve or cbsm.load_policy")
    tripped = belief.tripped if isinstance(belief, Belief) else ()
    return advise(policy, _vector(policy.pomdp, belief)[None], periods_left, [tripped])[0]


def _vector(pomdp: Pomdp, belief: BeliefLike) -> Floats:
    if not isinstance(belief, Mapping):
        return pomdp.belief(belief)
    chances = np.zeros(len(pomdp.states))
    for name, chance in belief.items():
        chances[index_of(name, pomdp.states, "state")] += chance
    return pomdp.belief(chances)


def _numbers(sensor: str, values: object) -> list[float]:
    array = np.ravel(np.array(values))
    if array.dtype.kind not in "iuf" or not (np.abs(array) <= LARGEST_NUMBER).all():
        remedy = "give finite numbers, and leave out a sensor that said nothing"
        raise InputError(f"{sensor}: {shorten(values)} is not a reading; {remedy}")
    return [float(value) for value in array]
