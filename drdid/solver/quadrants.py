"""The four probabilities into which a pair of thresholds cuts a bivariate normal."""

from collections.abc import Sequence
from copy import copy

import numpy as np
from scipy import special

from drdid.arrays import Bools, Floats, Ints
from drdid.caching import cached_property
from drdid.solver import bivariate_normal as normal

# Added to a quadrant's probability, so that one row the margins rule out cannot rule the fit. It is
# well above the rounding of the quadrature.
_FLOOR = 1e-10
# Single precision errs by up to some millionths, so a smaller probability is taken in double.
_IMPROBABLE = 1e-4
# So near the floor, a row's log-likelihood flattens out, and is no longer concave.
_NEAR_FLOOR = 100 * _FLOOR
# A quadrant's weight is a difference of sums, and below this it is only their rounding.
_NO_WEIGHT = 1e-9


class Quadrants:
    """The four probabilities around a pair of thresholds, for (rows, m) arrays.

    In single precision, `has_outliers` marks the (m,) at which `signed_inverse` has met a row that
    the fit all but rules out.
    """

    def __init__(self, first: Sequence[Floats], second: Sequence[Floats], u: Floats) -> None:
        (self.p_first, self.h), (self.p_second, self.k) = first, second
        self.u = u.clip(-normal.LARGEST_U, normal.LARGEST_U)
        self.terms = normal.Terms.of(self.h, self.k, self.u)
        self.excess = normal.excess(self.terms)
        self.has_outliers = np.zeros(u.shape[1], dtype=bool)

    @cached_property
    def slopes(self) -> tuple[Floats, Floats]:
        """The derivative of the joint CDF in u, and the derivative of its logarithm."""
        value, log_slope = normal.slope(self.terms)
        value[np.abs(self.u) == normal.LARGEST_U] = 0.0
        return value, log_slope

    def take(self, rows: Ints) -> "Quadrants":
        """The same quadrants with their rows picked or repeated, and nothing integrated again."""
        picked = copy(self)
        picked.p_first, picked.p_second = self.p_first[rows], self.p_second[rows]
        picked.h, picked.k, picked.u = self.h[rows], self.k[rows], self.u[rows]
        picked.excess = self.excess[rows]
        picked.slopes = (self.slopes[0][rows], self.slopes[1][rows])
        return picked

    def joint(self) -> Floats:
        """The probability that both outcomes are at or below their thresholds."""
        return self.p_first * self.p_second + self.excess

    def signed_inverse(self, below: Sequence[Bools], weight: Floats | None = None) -> Floats:
        """1 / a quadrant's probability, negative if that falls as the correlation rises.

        It need not be exact where the quadrant has no `weight`.
        """
        # p - 1 is minus the probability above, so the product carries the quadrant's sign.
        probability = (self.p_first - ~below[0]) * (self.p_second - ~below[1])
        probability += self.excess
        np.abs(probability, out=probability)
        if probability.dtype == np.float32:
            is_inexact = probability < _IMPROBABLE
            if weight is not None:
                is_inexact &= weight > _NO_WEIGHT
            if (at := np.flatnonzero(is_inexact)).size:
                probability.put(at, exact := self._in_double(below, at))
                self.has_outliers[at[exact < _NEAR_FLOOR] % self.u.shape[1]] = True
        probability += _FLOOR
        return np.divide(signs(below[0] == below[1], probability), probability, out=probability)

    def _in_double(self, below: Sequence[Bools], at: Ints) -> Floats:
        """A quadrant's probability at some flat positions."""
        first, second = (2.0 * np.broadcast_to(each, self.u.shape).flat[at] - 1 for each in below)
        h, k, u = (each.take(at)[None].astype(float) for each in (self.h, self.k, self.u))
        independent = special.ndtr(first * h) * special.ndtr(second * k)
        excess = first * second * normal.excess(normal.Terms.of(h, k, u))
        return np.asarray(np.abs(independent + excess)[0])


def signs(is_positive: Bools, like: Floats) -> Floats:
    """1 or -1, in the precision of another array."""
    return np.asarray(2 * is_positive.astype(like.dtype) - 1)
