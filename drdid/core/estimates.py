"""What a result keeps: estimates and draws, without the data."""

from dataclasses import dataclass

import numpy as np

from drdid.core.draws import Draws
from drdid.core.key import Key
from drdid.core.within_bins import BinSample, WithinBins
from drdid.numerics.arrays import Floats, Ints

# One treated cluster never varies in a resample, and two give one degree of freedom.
TOO_FEW_TO_RESAMPLE = 2


@dataclass(frozen=True)
class Coefficients:
    """The coefficient process in the covariates' own units, at m fitted thresholds.

    Attributes
    ----------
    positions : (m,)
    estimate, spread : (p, m)
        `spread` is the root mean square deviation of the draws. Infinite estimates are NaN.
    largest : (p, B or fewer)
        Each draw's largest deviation over the thresholds, in units of `spread`.
    """

    blocks: tuple[str, ...]
    terms: tuple[str, ...]
    positions: Ints
    estimate: Floats
    spread: Floats
    largest: Floats


@dataclass(frozen=True)
class DrawnDistribution:
    """A distribution: its `cdf` at the K thresholds, and a `sample` of its values between them."""

    cdf: Draws
    sample: BinSample

    @property
    def within_bins(self) -> WithinBins:
        """How mass lies between the thresholds."""
        return self.sample.within_bins


@dataclass(frozen=True)
class RowMeans:
    """What the two means take from the rows, where the grid would blur it.

    Attributes
    ----------
    treated, counterfactual
        E(y - upper limit)⁺ - E(lower limit - y)⁺. They have no draws if those are the grid's.
    limits
        Between these the mean is the grid's. If None, the rows give the whole mean.
    """

    treated: Draws
    counterfactual: Draws
    limits: tuple[float, float] | None


@dataclass(frozen=True)
class OutcomeEstimate:
    """One outcome in one comparison.

    Attributes
    ----------
    counterfactual
        Neither sorted nor clipped.
    second_order_term : (K,) or None
        That of multiplier draws with covariates. Statistics include it; bands, which allow
        for the skewness by their scale, do not.
    counts : (sides, K)
        Each side's rows at or below each threshold.
    means : (sides,)
        Each side's weighted mean.
    ties : bool
        Whether a single value holds enough rows to matter for quantiles.
    other_bound
        For changes-in-changes with ties, the counterfactual behind the upper bound; no draws.
    parameters : (float, float)
        The effective numbers of time and of group coefficients.
    identified_range : (float, float)
        The floor and the cap between which the counterfactual is identified; infinite if none.
    mean_errors
        For placebo draws of single rows, the exact error in the counterfactual's mean. The CDF
        holds it only as far as the grid reaches.
    refined : (K,) or None
        The rearranged estimate at every value, read at the thresholds. Results report it, and
        centre the draws on it.
    displacement, covariate_drift
        Those of the method's `Errors` and `OutcomeFit`.
    weighted_cdfs
        Each side's (K, 1) CDF, if weights make it differ from what the counts give.
    plain_errors
        The errors of the plain double or triple difference of the `means`, for an effect.
    """

    treated: DrawnDistribution
    counterfactual: DrawnDistribution
    second_order_term: Draws | None
    counts: Ints
    means: Floats
    common_support: tuple[int, int]
    ties: bool
    coefficients: Coefficients | None
    other_bound: DrawnDistribution | None
    parameters: tuple[float, float]
    identified_range: tuple[float, float]
    mean_errors: Draws | None
    refined: Floats | None
    row_means: RowMeans | None
    displacement: Draws | None
    covariate_drift: float
    weighted_cdfs: tuple[Floats, ...] | None
    plain_errors: Draws | None = None

    @property
    def distributions(self) -> tuple[DrawnDistribution, DrawnDistribution]:
        """The observed one and the counterfactual."""
        return self.treated, self.counterfactual

    @property
    def counterfactual_estimate(self) -> Floats:
        """(K,): rearranged."""
        if self.refined is not None:
            return self.refined
        return np.sort(self.counterfactual.cdf.estimate.clip(0, 1))

    def centred(self, cdf: Floats) -> Floats:
        """(1 + B, K) draws of the counterfactual, around any refined estimate."""
        return cdf if self.refined is None else cdf - cdf[0] + self.refined


@dataclass(frozen=True)
class PairEstimate:
    """Two outcomes in one comparison, on the joint grid short of its last row and column.

    Attributes
    ----------
    treated, counterfactual : (J - 1, J' - 1)
    counts : (sides, J - 1, J' - 1)
    """

    treated: Draws
    counterfactual: Draws
    counts: Ints


@dataclass(frozen=True, kw_only=True)
class ComparisonEstimate(Key):
    """One comparison.

    Attributes
    ----------
    size
        The weight of the treated cell.
    clusters : (float, float)
        The effective numbers of control and of treated clusters.
    placebo : (float, float, int) or None
        For placebo draws: the degrees of freedom of their variance, the excess kurtosis of a
        cluster's error, and the number of treated clusters.
    placebo_fallback
        For a cohort of very few clusters, the same under placebo draws, for averages of no more.
    shared_clusters, covariates, cohorts_used, periods_used
        Those of a `Comparison`. Results saved by the first release have no `covariates`.
    treated_clusters
        Their actual number, which those results lack too.
    treatment_change
        Among switchers, the target rows' mean distance from their first treatment.
    """

    size: Draws
    clusters: tuple[float, float]
    outcomes: tuple[OutcomeEstimate, ...]
    pairs: tuple[PairEstimate, ...]
    placebo: tuple[float, float, int] | None
    placebo_fallback: "ComparisonEstimate | None"
    covariates: Floats | None
    treated_clusters: int | None
    cohorts_used: tuple[int, ...]
    periods_used: tuple[int, ...]
    shared_clusters: float
    treatment_change: float = 1.0
