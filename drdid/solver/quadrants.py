"""The four probabilities into which a pair of thresholds cuts a bivariate normal."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from drdid.arrays import Bools, Floats, Ints
from drdid.caching import cached_property
from drdid.solver import bivariate_normal as normal

# Added to a quadrant's probability, so that one row the margins rule out cannot rule the fit.
# Each is well above the rounding of the quadrature in its precision.
_FLOORS = {np.dtype(np.float64): 1e-10, np.dtype(np.float32): 1e-5}


class Quadrants:
    """The four probabilities around a pair of thresholds, for (rows, m) arrays."""

    def __init__(self, first: Sequence[Floats], second: Sequence[Floats], u: Floats) -> None:
        (self.p_first, self.h), (self.p_second, self.k) = first, second
        self.terms = normal.Terms.of(self.h, self.k, u.clip(-normal.LARGEST_U, normal.LARGEST_U))
        self.excess = normal.excess(self.terms)

    @cached_property
    def slopes(self) -> tuple[Floats, Floats]:
        """The derivative of the joint CDF in u, and the derivative of its logarithm."""
        value, log_slope = normal.slope(self.terms)
        value[np.abs(self.terms.u) == normal.LARGEST_U] = 0.0
        return value, log_slope

    def take(self, rows: Ints) -> "Quadrants":
        """The same quadrants with their rows picked or repeated, and nothing integrated again."""
        picked = copy(self)
        picked.p_first, picked.p_second = self.p_first[rows], self.p_second[rows]
        picked.excess = self.excess[rows]
        picked.slopes = (self.slopes[0][rows], self.slopes[1][rows])
        return picked

    def joint(self) -> Floats:
        """The probability that both outcomes are at or below their thresholds."""
        return self.p_first * self.p_second + self.excess

    def signed_inverse(self, below: Sequence[Bools]) -> Floats:
        """1 / a quadrant's probability, negative if that falls as the correlation rises."""
        # p - 1 is minus the probability above, so the product carries the quadrant's sign.
        signed = (self.p_first - ~below[0]) * (self.p_second - ~below[1])
        floor = _FLOORS[signed.dtype]
        return np.asarray(np.copysign(1 / (np.abs(signed + self.excess) + floor), signed))
