"""The four probabilities into which a pair of thresholds cuts a bivariate normal."""

from collections.abc import Sequence

import numpy as np

from drdid.numerics import bivariate_normal as normal
from drdid.numerics.arrays import Bools, Floats
from drdid.numerics.caching import cached_property

# Added to a quadrant's probability, so that one row the margins rule out cannot rule the fit. It is
# well above the rounding of the quadrature.
_FLOOR = 1e-10


class Quadrants:
    """The four probabilities around a pair of thresholds, for (rows, m) arrays."""

    def __init__(self, first: Sequence[Floats], second: Sequence[Floats], u: Floats) -> None:
        (self.p_first, self.h), (self.p_second, self.k) = first, second
        self.u = u.clip(-normal.LARGEST_U, normal.LARGEST_U)
        self.terms = normal.DensityTerms.of(self.h, self.k, self.u)
        self.dependence_term = normal.dependence_term(self.terms)

    @cached_property
    def slopes(self) -> tuple[Floats, Floats]:
        """The derivative of the joint CDF in u, and the derivative of its logarithm."""
        value, log_slope = normal.slope(self.terms)
        value[np.abs(self.u) == normal.LARGEST_U] = 0.0
        return value, log_slope

    def joint(self) -> Floats:
        """The probability that both outcomes are at or below their thresholds."""
        return self.p_first * self.p_second + self.dependence_term

    def signed_inverse(self, below: Sequence[Bools]) -> Floats:
        """1 / a quadrant's probability, negative if that falls as the correlation rises."""
        # p - 1 is minus the probability above, so the product carries the quadrant's sign.
        probability = (self.p_first - ~below[0]) * (self.p_second - ~below[1])
        probability += self.dependence_term
        np.abs(probability, out=probability)
        probability += max(_FLOOR, float(np.finfo(probability.dtype).eps))
        sign = 2 * (below[0] == below[1]).astype(probability.dtype) - 1
        return np.asarray(np.divide(sign, probability, out=probability))
