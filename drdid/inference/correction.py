"""The small-sample correction for a limited number of clusters."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from drdid.numerics.arrays import Floats


@dataclass(frozen=True)
class Correction:
    """Scales the draws' spread by `inflation`, and reads Student's t in place of the normal.

    Both fade as clusters grow many, so one rule serves every sample.
    """

    inflation: float | Floats
    df: float | Floats

    @classmethod
    def of(cls, clusters: Floats, fitted: Floats, shared: float, exponential: bool) -> "Correction":
        """The correction for the control and the treated group.

        `clusters` holds their effective numbers, which must exceed one, and `fitted` the factor
        (rows - coefficients) / (rows - 1) by which covariates shrink their residuals. A `shared`
        part of the treated lies in the controls' clusters, which count only once.
        """
        variance = 1 / (clusters - 1)
        # The variance that the draws give, over the unbiased one. Exponential weights lose twice.
        drawn = (clusters - 1) / clusters * fitted
        if exponential:
            drawn *= clusters / (clusters + 1) * fitted
        inflation = np.sqrt(variance.sum() / (variance * drawn).sum())
        satterthwaite = variance.sum() ** 2 / (variance**3).sum()
        df = (1 - shared) * satterthwaite + shared * (clusters.min() - 1)
        return cls(float(inflation), float(max(df, 1.0)))

    @classmethod
    def of_placebos(
        cls, df: float, kurtosis: float, treated: float, averaged: bool
    ) -> "Correction":
        """The correction for normal draws of errors that have this excess `kurtosis`.

        Heavy tails make the variance less sure, and stay in the mean of few `treated` clusters.
        If their errors are not `averaged`, as in a quantile of single rows, the tails stay whole,
        and the most extreme of several errors reaches further into them.
        """
        kurtosis = max(kurtosis, 1e-9)
        tails = 4 + 6 * (treated if averaged else 1) / kurtosis  # Student's t has that kurtosis.
        df = 1 / ((1 + kurtosis / 2) / df + 1 / tails)
        variance_of_t = 1 / (1 - 2 / (tails * (1 if averaged else treated)))
        return cls(float(variance_of_t**-0.5), max(df, 1.0))

    def std_error(self, spread: Floats) -> Floats:
        """The standard deviation. An inflation below one only gives Student's t that variance."""
        return np.asarray(np.maximum(self.inflation, 1.0) * spread)

    def with_draws(self, n_draws: int) -> "Correction":
        """The correction for a spread that is itself estimated from so many draws."""
        return replace(self, df=np.maximum(1 / (1 / self.df + 1 / n_draws), 1.0))

    def with_clusters(self, clusters: float | Floats | None) -> "Correction":
        """The correction for a spread that rests on only so many `clusters`, as a group's does."""
        if clusters is None:
            return self
        return replace(self, df=np.clip(np.subtract(clusters, 1), 1.0, self.df))

    def normal_to_t(self, critical: ArrayLike) -> Floats:
        """The multiple of the draws' spread that stands for a normal critical value."""
        tail = special.ndtr(-np.minimum(critical, 30.0))
        return np.asarray(-self.inflation * special.stdtrit(self.df, tail))

    def p_value(self, statistic: Floats) -> Floats:
        """The two-sided p-value of a ratio to the draws' spread."""
        return np.asarray(2 * special.ndtr(-self.t_to_normal(np.abs(statistic))))

    def t_to_normal(self, statistic: ArrayLike) -> Floats:
        """The inverse of `normal_to_t`."""
        tail = special.stdtr(self.df, -np.divide(statistic, self.inflation))
        return np.asarray(-special.ndtri(np.maximum(tail, 1e-300)))
