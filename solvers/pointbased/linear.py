"""Solving x = b + beta P x for a Markov chain P, by GMRES on Gauss-Seidel sweeps.

Sweeps alone converge no faster than the discount. Only a few eigenvalues are that slow, and GMRES
removes them one by one, so the work depends on how fast the chain mixes and not on the discount.
"""

from collections.abc import Callable

import numpy as np

from plant.arrays import Floats

Sweeps = Callable[[Floats, Floats, int], Floats]
"""(x, b, n) to x after n Gauss-Seidel sweeps; for n = 0, to b + beta P x. It leaves x as it is."""

_BASIS = 40
_SHORTEST_BASIS, _BASIS_NUMBERS = 10, 1_500_000
"""A large system gets a shorter basis, more restarts, and more sweeps for each step."""
_POWERS = (3, 3, 12, 12, 48, 48, 96, 96)
"""Sweeps for each step of GMRES, at each restart: a chain that mixes slowly gets more."""


def step_work(size: int) -> float:
    """What a step of GMRES costs beside its sweeps, in rough nanoseconds."""
    return 60_000 + 12 * size


def fixed_point(
    sweeps: Sweeps,
    b: Floats,
    guess: Floats,
    tolerance: float,
    check: Callable[[], None],
    patience: float = np.inf,
) -> tuple[Floats, bool]:
    """x, and whether its residual is within the tolerance (or within rounding) in every entry.

    It gives up after about `patience` sweeps. `check` is called often, and may raise.
    """
    x, zero = guess, np.zeros_like(b)
    steps = int(np.clip(_BASIS_NUMBERS // len(b), _SHORTEST_BASIS, _BASIS))
    for power in np.repeat(_POWERS, _BASIS // steps) * (1 + _BASIS // steps // 2):
        residual = sweeps(x, b, 0) - x
        worst = float(np.abs(residual).max())
        if worst <= max(tolerance, 1e-14 * np.abs(x).max()):
            return x, True
        if patience < steps * power / 2:
            break
        patience -= steps * power

        def apply(v: Floats, power: int = power) -> Floats:
            check()
            return v - sweeps(v, zero, power)

        x = x + _gmres(apply, sweeps(zero, residual, power), 0.3 * tolerance / worst, steps)
    return x, False


def _gmres(
    apply: Callable[[Floats], Floats], target: Floats, reduction: float, steps: int
) -> Floats:
    """Solve apply(x) = target until the residual shrinks by `reduction` or the basis is full."""
    size = np.linalg.norm(target)
    if not size:
        return target
    basis = np.empty((steps + 1, len(target)))
    hessenberg = np.zeros((steps + 1, steps))
    # The residual's norm is 1 / |y|, where y H = 0 and y[0] = 1.
    null = np.ones(steps + 1)
    basis[0] = target / size
    for k in range(1, steps + 1):
        vector = apply(basis[k - 1])
        hessenberg[:k, k - 1] = overlap = basis[:k] @ vector
        vector -= overlap @ basis[:k]
        hessenberg[k, k - 1] = length = np.sqrt(vector @ vector)
        if length < 1e-14:
            break
        basis[k] = vector / length
        null[k] = -(null[:k] @ overlap) / length
        if null[: k + 1] @ null[: k + 1] * max(reduction, 1e-10) ** 2 > 1:
            break
    weights = np.linalg.lstsq(hessenberg[: k + 1, :k], np.eye(k + 1)[0] * size)[0]
    solution: Floats = weights @ basis[:k]
    return solution
