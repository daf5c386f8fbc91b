"""Widen an interval to allow for errors like those that the same comparison made before the policy.

An earlier one-step effect is an error of the assumption plus sampling noise. The errors are taken
to add up over the steps between the base and the estimate, as in a random walk. This is a
calibration on history, and no theorem.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from drdid.inference.effect_vector import EffectVector
from drdid.inference.intervals import normal_critical, spread
from drdid.numerics.arrays import Floats

# The mean square of a few steps is often too small by chance. Student's t with the steps alone made
# intervals twice as wide as they had to be on real splits.
_FURTHER_DF = 8


@dataclass(frozen=True)
class History:
    """Some earlier `steps`, with their (steps,) `lengths` in time and their `shares`."""

    steps: Sequence[EffectVector]
    lengths: Floats
    shares: Floats

    @property
    def _sizes(self) -> Floats:
        return np.array([step.estimate for step in self.steps])

    @property
    def error(self) -> Floats:
        """(terms,): the root mean square of a step of the usual length."""
        return np.asarray(np.sqrt(self.shares / self.lengths @ self._sizes**2))

    def excess(self, level: float) -> Floats:
        """(terms,): what a step's squared half-width must be, beyond that of its sampling noise."""
        noise = [
            np.nan_to_num(spread(s.errors)) if len(s.errors) else 0 * s.estimate for s in self.steps
        ]
        critical = special.stdtrit(len(self.steps) + _FURTHER_DF, 0.5 + level / 2)
        explained = normal_critical(level) ** 2 * (self.shares / self.lengths @ np.square(noise))
        return np.asarray(np.maximum((critical * self.error) ** 2 - explained, 0.0))

    @property
    def drift(self) -> Floats:
        """(terms,): the size of the mean step, less two of its standard errors."""
        rates, overlap = self._sizes / self.lengths[:, None], self.shares @ self.shares
        mean = self.shares @ rates
        if len(rates) == 1:
            return 0 * mean
        variance = self.shares @ (rates - mean) ** 2 * overlap / (1 - overlap)
        return np.asarray(np.maximum(np.abs(mean) - 2 * np.sqrt(variance), 0.0))

    def half_widths(
        self,
        usual: Floats,
        reach: Floats,
        lengths: Floats,
        level: float,
        units: Floats | float = 1.0,
    ) -> Floats:
        """(..., terms), from the `usual` ones, which are in some `units`.

        `reach` holds the share of the estimate that spans each step, and `lengths` their times. The
        result also leaves room for a steady drift to go on.
        """
        wandering = np.sqrt(usual**2 + self.excess(level) * (reach**2 @ lengths) / units**2)
        return np.asarray(np.maximum(wandering, usual + self.drift * (reach @ lengths) / units))
