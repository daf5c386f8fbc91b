"""Sum a logit's probabilities on the side of each threshold with fewer rows.

Near one, Λ has lost the digits that matter. So 1 - Λ is summed there, and taken from a total.
"""

from typing import NamedTuple

import numpy as np

from drdid.arrays import Bools, Floats, Precision
from drdid.solver.links import Logit


class ThinSide(NamedTuple):
    """For m thresholds: whether that side `is_upper`, and (q, m) slopes that rise away from it."""

    is_upper: Bools
    slopes: Floats

    @classmethod
    def of(cls, slopes: Floats, precision: Precision = np.float32) -> "ThinSide":
        """From the slopes of centred columns, the first of which is the constant."""
        is_upper = slopes[0] > 0
        return cls(is_upper, np.where(is_upper, slopes, -slopes).astype(precision, copy=False))

    def probabilities(self, rows: Floats, which: slice = slice(None)) -> Floats:
        """(n, m): that each of some (n, q) `rows` lies on the thin side."""
        return Logit.survival(rows @ self.slopes[:, which])

    def as_below(self, sums: Floats, totals: Floats) -> Floats:
        """Σ w x Λ, from the (..., m) `sums` of those `probabilities` and the `totals` Σ w x."""
        return np.asarray(np.where(self.is_upper, totals[..., None] - sums, sums))
