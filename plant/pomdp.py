"""A POMDP as plain arrays: what a model compiles to and what the solvers take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from plant.arrays import Bools, Floats, distribution, frozen
from plant.errors import InputError
from plant.transitions import Transitions

LARGEST_REWARD = 1e100
PROHIBITIVE = 1e30
"""What solvers are charged for a barred action, in typical rewards."""
RULED_OUT = 1e-24
"""A smaller chance counts as none. Any larger one makes the prohibitive cost outweigh all else."""


class _Table:
    """The field `transition`. Sparse Transitions are written out only if it is read."""

    def __get__(self, pomdp: "Pomdp | None", _: object = None) -> Floats:
        if pomdp is None:
            raise AttributeError("transition")  # so the field has no default
        held: Floats | Transitions = vars(pomdp)["transition"]
        return held.table if isinstance(held, Transitions) else held

    def __set__(self, pomdp: "Pomdp", given: Floats | Sequence[Any] | Transitions) -> None:
        states, actions = len(pomdp.states), len(pomdp.actions)
        if isinstance(given, list | tuple) and any(hasattr(each, "tocsr") for each in given):
            for matrix in given:
                _check_shape("an action's transition", np.shape(matrix), (states, states))
            given = Transitions.stacked(given)
        if isinstance(given, Transitions):
            _check_shape("transition", given.rows.shape, (actions * states, states))
            given = given if given.is_sparse else given.table
        else:
            given = frozen(given)
            _check_shape("transition", given.shape, (actions, states, states))
        vars(pomdp)["transition"] = given


def _check_shape(name: str, shape: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    if shape != wanted:
        raise InputError(f"{name} has shape {shape}; it should be {wanted}")


@dataclass(frozen=True, eq=False)
class Pomdp:
    """S states, A actions and Z observations. The arrays are read-only.

    transition  (A, S, S)  P(next state | action, state); `moves` has it as it is held
    observation (A, S, Z)  P(observation | action, next state)
    reward      (A, S)     expected reward of the action in the state; always to be maximised
    start       (S,)       the initial belief
    costs                  the source gave costs, and `reward` is their negative
    terminal    (S,)       what each state is worth when a finite horizon ends; None for nothing
    barred      (A, S)     the action is not chosen while the state may be this one; None for never
    """

    states: tuple[str, ...]
    actions: tuple[str, ...]
    observations: tuple[str, ...]
    transition: Floats
    observation: Floats
    reward: Floats
    discount: float
    start: Floats
    costs: bool = False
    terminal: Floats | None = None
    barred: Bools | None = None

    if not TYPE_CHECKING:  # which would take it for a default
        transition = _Table()

    def __post_init__(self) -> None:
        s, a, z = len(self.states), len(self.actions), len(self.observations)
        shapes = {"observation": (a, s, z), "reward": (a, s), "start": (s,)}
        shapes |= {} if self.terminal is None else {"terminal": (s,)}
        shapes |= {} if self.barred is None else {"barred": (a, s)}
        for name, shape in shapes.items():
            array = frozen(getattr(self, name))
            _check_shape(name, array.shape, shape)
            object.__setattr__(self, name, array > 0 if name == "barred" else array)
        object.__setattr__(self, "discount", float(self.discount))
        self._check_numbers()

    @property
    def moves(self) -> Transitions:
        held = vars(self)["transition"]
        return held if isinstance(held, Transitions) else Transitions.whole(held)

    def __repr__(self) -> str:
        return f"Pomdp({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"

    def changed(self, **fields: Any) -> "Pomdp":
        """As `dataclasses.replace`, but sparse transitions stay sparse."""
        fields.setdefault("transition", self.moves)
        return replace(self, **fields)

    def _check_numbers(self) -> None:
        if not 0 <= self.discount <= 1:
            raise InputError(f"discount: is {self.discount:g}; give 0 to 1, such as 0.95")
        if not (self.reward.size and (np.abs(self.reward) <= LARGEST_REWARD).all()):
            raise InputError(
                f"reward: needs a number within {LARGEST_REWARD:g} of 0 for every action and state"
            )
        if self.terminal is not None and not (np.abs(self.terminal) <= LARGEST_REWARD).all():
            raise InputError(
                f"terminal: needs a number within {LARGEST_REWARD:g} of 0 for each state"
            )
        if self.barred is not None and self.barred.any(axis=1).all():
            raise InputError("barred: leaves no action when the state is unknown; free one of them")
        tables: dict[str, Any] = {"transition": self.moves.rows, "observation": self.observation}
        for name, table in (tables | {"start": self.start}).items():
            if not (table.size and table.min() >= 0 and np.abs(table.sum(-1) - 1).max() <= 1e-9):
                raise InputError(f"{name}: every row must hold probabilities that sum to 1")

    def allowed(self, beliefs: Floats) -> Bools:
        """(N, S) beliefs to (N, A): whether each action may be chosen."""
        if self.barred is None:
            return np.ones((len(beliefs), len(self.actions)), dtype=np.bool_)
        return np.abs(beliefs) @ self.barred.T <= RULED_OUT

    def priced(self) -> "Pomdp":
        """With a prohibitive cost in place of each bar, for solvers, which know only rewards."""
        if self.barred is None:
            return self
        typical = float(np.abs(self.reward).max()) or 1.0
        cost = min(PROHIBITIVE * typical, LARGEST_REWARD)
        return self.changed(reward=np.where(self.barred, -cost, self.reward), barred=None)

    def belief(self, values: Sequence[float] | Floats | None) -> Floats:
        """Check a belief that a user gave; None stands for the initial one."""
        if values is None:
            return self.start
        if len(values) != len(self.states):
            raise InputError(
                f"belief: has {len(values)} numbers for {len(self.states)} states; give one "
                "probability for each state, with decimal points, such as 0.8,0.15,0.05"
            )
        try:
            return distribution(values)
        except InputError as error:
            raise InputError(f"belief: {error}") from None
