"""The level of a signal at which machines fail, as an uncertain quantity.

The next machine may fail at a lower level than any so far. So the levels are taken as Student's t,
with their median, the spread of their lower half, and heavier tails the fewer they are.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from plant.arrays import Floats

FREEDOM = 1.4
"""Times the root of the number of failures, the degrees of freedom: 2 for two, and 14 for 100."""


@dataclass(frozen=True)
class FailureLevel:
    centre: float
    spread: float
    freedom: float

    @classmethod
    def of(cls, peaks: Floats) -> Self:
        """`peaks` has each failed life's highest signal while there was still time to act."""
        centre = float(np.median(peaks))
        spread = float(np.sqrt(np.mean((peaks[peaks <= centre] - centre) ** 2)))
        least = 1e-6 * abs(centre) or 1e-12
        return cls(centre, max(spread, least), FREEDOM * len(peaks) ** 0.5)

    def below(self, limits: Floats) -> Floats:
        """The chance that a machine fails without having reached each limit in time."""
        from scipy.special import stdtr

        return np.asarray(stdtr(self.freedom, (limits - self.centre) / self.spread))
