"""How a load or an operating regime moves the readings of sound machines."""

from dataclasses import dataclass

import numpy as np

from plant.arrays import Floats


@dataclass(frozen=True, eq=False)
class LoadCurve:
    """What is added to K sensors at each of P loads: `at` (P,) rises, and `effects` is (K, P).

    The effect on a proportional sensor is on its logarithm. The curves run straight between their
    points, and flat beyond them.
    """

    name: str
    at: Floats
    effects: Floats

    def effect(self, load: Floats) -> Floats:
        """(N,) loads to (N, K)."""
        return np.column_stack([np.interp(load, self.at, curve) for curve in self.effects])

    def likeliest(self, changes: Floats, noise: Floats) -> Floats:
        """The (N,) loads that best explain (N, K) changes from the usual, NaN where unheard.

        This gives a machine the benefit of the doubt: only what no load explains counts as wear.
        """
        misfit = (changes[:, None, :] - self.effects.T) / noise
        return np.asarray(self.at[np.nansum(misfit**2, axis=2).argmin(axis=1)])
