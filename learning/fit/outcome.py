"""What a fit hands back. Importing this loads neither numba nor scipy."""

from collections.abc import Mapping
from dataclasses import dataclass

from learning.fit.calibration import Calibration
from plant.model import Model


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model, and the account of how it came about.

    events       how often each action was done, and how many failures came
    learnt       the actions whose transitions come from the history; any other is assumed
    designs      how many were compared, which is one unless a base model's states stay
    basis        what the advice rests on: "sensors", "age" or "nothing"
    information  bits a period by which the model explains held-out readings better than chance
    calibration  of the forecasts of failure on held-out lives, if the model has a failed state
    mean_life    the periods for which the model expects a new machine to run until it fails
    """

    model: Model
    source: str
    machines: int
    lives: int
    periods: int
    events: Mapping[str, int]
    learnt: tuple[str, ...]
    designs: int
    basis: str
    information: float
    calibration: Calibration | None
    mean_life: float | None
    notes: tuple[str, ...]
