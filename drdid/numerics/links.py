"""Link functions, with the derivatives of a binary log-likelihood in the index."""

# ruff: noqa: D102 (each link inherits the docstrings)

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from drdid.numerics.arrays import Bools, Floats


class Link(ABC):
    """The function Λ in P(Y ≤ y) = Λ(index). A `canonical` link's score is 1(y ≤ threshold) - Λ.

    One that `is_bounded` lies between 0 and 1, so a cell on one side has an infinite index.
    """

    name: str
    canonical = False
    is_bounded = True

    @abstractmethod
    def cdf(self, index: Floats) -> Floats:
        """Λ."""

    @abstractmethod
    def density(self, index: Floats) -> Floats:
        """The derivative of Λ."""

    @abstractmethod
    def density_slope(self, index: Floats) -> Floats:
        """The derivative of the logarithm of the `density`."""

    @abstractmethod
    def inverse(self, probability: Floats) -> Floats:
        """The inverse of Λ."""

    def cdf_of_product(self, rows: Floats, slopes: Floats) -> Floats:
        """Λ(rows @ slopes)."""
        return self.cdf(rows @ slopes)

    def score(self, index: Floats, below: Bools) -> Floats:
        """The derivative of the log-likelihood of a row that is `below` the threshold, or not."""
        return below - self.cdf(index)

    def score_of_product(self, rows: Floats, slopes: Floats, below: Bools) -> Floats:
        """The `score` at the index rows @ slopes."""
        return self.score(rows @ slopes, below)

    def curvature(self, index: Floats, below: Bools, score: Floats) -> Floats:
        """Minus the derivative of the `score`."""
        return self.density(index)

    def binomial(self, index: Floats, share: Floats) -> tuple[Floats, Floats]:
        """The mean `score` and `curvature` of rows with one index, of which a `share` is below."""
        if self.canonical:
            return share - self.cdf(index), self.density(index)
        score, curvature = np.zeros_like(index), np.zeros_like(index)
        for below, weight in ((np.array(True), share), (np.array(False), 1 - share)):
            row_score = self.score(index, below)
            score += weight * row_score
            curvature += weight * self.curvature(index, below, row_score)
        return score, curvature


class Logit(Link):
    """The logistic distribution."""

    name = "logit"
    canonical = True

    @staticmethod
    def survival(index: Floats) -> Floats:
        """1 - Λ, in place. This is faster than scipy's expit, and without AVX-512 than tanh."""
        with np.errstate(over="ignore", under="ignore"):
            np.exp(index, out=index)
            index += 1.0
            return np.divide(1.0, index, out=index)

    def cdf(self, index: Floats) -> Floats:
        return self.survival(np.asarray(-index))

    def cdf_of_product(self, rows: Floats, slopes: Floats) -> Floats:
        return self.survival(rows @ -slopes)

    def score_of_product(self, rows: Floats, slopes: Floats, below: Bools) -> Floats:
        probability = self.cdf_of_product(rows, slopes)
        return np.subtract(below, probability, out=probability)

    def density(self, index: Floats) -> Floats:
        tail = self.survival(np.asarray(np.abs(index)))
        return np.asarray(tail * (1.0 - tail))

    def density_slope(self, index: Floats) -> Floats:
        return 1 - 2 * self.cdf(index)

    def inverse(self, probability: Floats) -> Floats:
        return np.asarray(special.logit(probability))


class Probit(Link):
    """The normal distribution."""

    name = "probit"

    def cdf(self, index: Floats) -> Floats:
        return np.asarray(special.ndtr(index))

    def density(self, index: Floats) -> Floats:
        return np.asarray(np.exp(-0.5 * index**2) / np.sqrt(2 * np.pi))

    def density_slope(self, index: Floats) -> Floats:
        return -index

    def inverse(self, probability: Floats) -> Floats:
        return np.asarray(special.ndtri(probability))

    def score(self, index: Floats, below: Bools) -> Floats:
        sign = 2.0 * below - 1.0
        return np.asarray(sign * np.sqrt(2 / np.pi) / special.erfcx(-sign * index / np.sqrt(2)))

    def curvature(self, index: Floats, below: Bools, score: Floats) -> Floats:
        return score * (score + index)


class Cloglog(Link):
    """The distribution of a minimum, 1 - exp(-exp(index))."""

    name = "cloglog"

    def cdf(self, index: Floats) -> Floats:
        return np.asarray(-np.expm1(-self._hazard(index)))

    def density(self, index: Floats) -> Floats:
        hazard = self._hazard(index)
        return np.asarray(hazard * np.exp(-hazard))

    def density_slope(self, index: Floats) -> Floats:
        return 1 - self._hazard(index)

    def inverse(self, probability: Floats) -> Floats:
        return np.asarray(np.log(-np.log1p(-probability)))

    def score(self, index: Floats, below: Bools) -> Floats:
        hazard = self._hazard(index)
        safe = np.clip(hazard, 1e-300, 700.0)
        return np.where(below, safe / np.expm1(safe), -hazard)

    def curvature(self, index: Floats, below: Bools, score: Floats) -> Floats:
        return np.where(below, score * (score + self._hazard(index) - 1), -score)

    @staticmethod
    def _hazard(index: Floats) -> Floats:
        return np.asarray(np.exp(np.minimum(index, 30.0)))


class Identity(Link):
    """The linear probability model, fitted by least squares."""

    name = "identity"
    canonical = True
    is_bounded = False

    def cdf(self, index: Floats) -> Floats:
        return index

    def density(self, index: Floats) -> Floats:
        return np.ones_like(index)

    def density_slope(self, index: Floats) -> Floats:
        return np.zeros_like(index)

    def inverse(self, probability: Floats) -> Floats:
        return probability


LINKS: dict[str, Link] = {link.name: link for link in (Logit(), Probit(), Cloglog(), Identity())}


def odds_shifted(cdf: Floats, origin: Floats, target: Floats) -> Floats:
    """`cdf` under the shift in log-odds that takes `origin` to `target`."""
    origin, target = (np.clip(share, 1e-12, 1 - 1e-12) for share in (origin, target))
    cdf = np.clip(cdf, 0.0, 1.0)
    below, above = cdf * target * (1 - origin), (1 - cdf) * (1 - target) * origin
    return np.asarray(below / (below + above))
