"""What every solver is given besides the problem, and what it hands back."""

import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeVar

import numpy as np

from policies.solution import AnyStage
from solvers.core.problem import Problem

T = TypeVar("T")

DEFAULT_TIME_LIMIT = 60.0
DEFAULT_GAP = 1e-4
"""The distance wanted between the bounds, as a share of the value, unless one is asked for."""
_LEAST_INFLUENCE = 10
"""By default the gap is also at most so many DEFAULT_GAP of the cost that can be influenced."""
_RESOLUTION = 1e-11
"""Rounding hides differences smaller than this share of a typical value."""


class Stop(StrEnum):
    """Why a solver stopped."""

    HORIZON = "horizon"  # every stage was solved
    GAP = "gap"  # the bounds are as close as was asked
    CONVERGED = "converged"  # more of the same work would change nothing
    DIMINISHING_RETURNS = "diminishing_returns"  # only the proof still gains, and slowly
    TIME_LIMIT = "time_limit"
    SIZE_LIMIT = "size_limit"  # going on would take too much memory
    INTERRUPTED = "interrupted"


class StoppedError(Exception):
    """Unwinds a solver to its `Run.stoppable` block."""

    def __init__(self, reason: Stop) -> None:
        self.reason = reason


class CrossedBoundsError(RuntimeError):
    """A solver contradicts itself, so neither of its bounds can be trusted."""


class TooManyVectorsError(Exception):
    """An exact solver has outgrown the size that it was allowed to try."""


@dataclass(frozen=True)
class Progress:
    """How far a solver has come. Bounds are rewards, in the model's money."""

    solver: str
    message: str
    seconds: float = 0.0
    lower_bound: float | None = None
    upper_bound: float | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """Stages and an upper bound at the start belief, in the problem's units.

    Looking one step ahead on the stages earns at least what that lookahead expects, so the lower
    bound needs no field: it is read off the vectors.
    """

    stages: Sequence[AnyStage]
    upper: float | None


class Run:
    """One solver's tolerances (in the problem's units), clock, random numbers and reporting."""

    def __init__(
        self,
        solver: str,
        problem: Problem,
        *,
        epsilon: float | None = None,
        gap: float | None = None,
        time_limit: float | None = None,
        seed: int = 0,
        progress: Callable[[Progress], None] | None = None,
    ) -> None:
        self.solver = solver
        self.epsilon = None if epsilon is None else epsilon / problem.scale
        self.gap = None if gap is None else gap / problem.scale
        self.is_open_ended = gap is None and time_limit is None
        self.time_limit = DEFAULT_TIME_LIMIT if time_limit is None else time_limit
        self.random = np.random.default_rng(seed)
        self.reason = Stop.HORIZON
        self.threads = 1
        self._scale = problem.scale
        self._periods = problem.periods
        self._rounding = max(_RESOLUTION, 1e-14 * problem.periods)
        self._ideal = problem.ideal
        self._progress = progress
        self._started = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def seconds_left(self) -> float:
        return self.time_limit - self.seconds

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave the block's time off the clock."""
        before = self.seconds
        yield
        self._started = time.perf_counter() - before

    @contextmanager
    def within(self, share: float) -> Iterator[None]:
        """Let the block have only that share of the time limit."""
        whole, self.time_limit = self.time_limit, share * self.time_limit
        try:
            yield
        finally:
            self.time_limit = whole

    def stake(self, value: float) -> float:
        """What a gap is measured against: the value, unless nearly all of that is earned anyway."""
        return min(abs(value), _LEAST_INFLUENCE * abs(self._ideal - value))

    def wanted_gap(self, value: float, finer: float = 1) -> float:
        """`finer` divides the default, but not a gap that was asked for."""
        wanted = DEFAULT_GAP * self.stake(value) / finer if self.gap is None else self.gap
        return max(wanted, _RESOLUTION * max(self._periods, abs(value)))

    def above(self, lower: float, upper: float) -> float:
        """The upper bound, or the lower one if rounding has left that a hair higher."""
        if lower - upper <= self._rounding * max(self._periods, abs(lower)):
            return max(lower, upper)
        raise CrossedBoundsError(
            f"{self.solver} proved a lower bound of {lower * self._scale:.12g} and an upper bound "
            f"of {upper * self._scale:.12g}, which cannot both hold. This is a bug in cbsm: "
            "please report it with the model, and try another --solver meanwhile"
        )

    def check(self) -> None:
        """Leave the `stoppable` block if time is up, or after Ctrl-C."""
        if self.reason is Stop.INTERRUPTED:  # as another thread has found
            raise StoppedError(Stop.INTERRUPTED)
        if self.seconds_left <= 0:
            raise StoppedError(Stop.TIME_LIMIT)

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """A block that a limit or Ctrl-C may end at any point, which `reason` then records."""
        try:
            yield
        except StoppedError as stopped:
            self.reason = stopped.reason
            traceback.clear_frames(stopped.__traceback__)  # which may hold large arrays
        except (KeyboardInterrupt, SystemError) as error:
            if not _is_ctrl_c(error):
                raise
            self.reason = Stop.INTERRUPTED

    @contextmanager
    def alongside(self, second_core: Executor, work: Callable[[], T]) -> Iterator[Future[T]]:
        """Do work on another thread while the block runs, and wait for both."""
        self.threads = 2
        try:
            job = second_core.submit(work)
            yield job
            job.result()
        except (KeyboardInterrupt, SystemError) as error:
            if _is_ctrl_c(error):
                self.reason = Stop.INTERRUPTED  # which ends the other thread's work too
            raise

    def report(self, message: str, lower: float | None = None, upper: float | None = None) -> None:
        if self._progress is not None:
            low, high = (None if x is None else float(x) * self._scale for x in (lower, upper))
            self._progress(Progress(self.solver, message, self.seconds, low, high))


def _is_ctrl_c(error: BaseException | None) -> bool:
    """If it comes while a compiled kernel hands back its arrays, numba wraps it in SystemErrors."""
    while isinstance(error, SystemError):
        error = error.__cause__
    return isinstance(error, KeyboardInterrupt)
