"""What a result keeps: estimates and draws, without the data.

An array of draws has 1 + B rows, and its first row is the point estimate.
"""

from dataclasses import dataclass

import numpy as np

from drdid.core.draws import Stored, unpacked
from drdid.core.within_bins import BinSample, WithinBins
from drdid.numerics.arrays import Floats, Ints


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
class Draws:
    """A distribution: its CDF at the K thresholds, (1 + B, K), and its shape between them."""

    stored: Stored
    sample: BinSample

    @property
    def cdf(self) -> Floats:
        """(1 + B, K)."""
        return unpacked(self.stored)

    @property
    def estimate(self) -> Floats:
        """(K,)."""
        return self.stored[0] if isinstance(self.stored, np.ndarray) else self.stored.estimate

    @property
    def within_bins(self) -> WithinBins:
        """How mass lies between the thresholds."""
        return self.sample.within_bins


@dataclass(frozen=True)
class RowMeans:
    """What the two means take from the rows, where the grid would blur it.

    Attributes
    ----------
    treated, counterfactual : (1 + B,), or (1,) if the draws are the grid's
        E(y - upper limit)⁺ - E(lower limit - y)⁺.
    limits
        Between these the mean is the grid's. If None, the rows give the whole mean.
    """

    treated: Floats
    counterfactual: Floats
    limits: tuple[float, float] | None


@dataclass(frozen=True)
class OutcomeEstimate:
    """One outcome in one comparison.

    Attributes
    ----------
    counterfactual : Draws
        Neither sorted nor clipped.
    second_order_term : (1 + B, K) or None
        That of multiplier draws with covariates. Statistics include it; bands, which allow
        for the skewness by their scale, do not.
    counts : (sides, K)
        Each side's rows at or below each threshold.
    means : (sides,)
        Each side's weighted mean.
    ties : bool
        Whether a single value holds enough rows to matter for quantiles.
    other_bound : Draws or None
        For changes-in-changes with ties, the counterfactual behind the upper bound; no draws.
    parameters : (float, float)
        The effective numbers of time and of group coefficients.
    identified_range : (float, float)
        The floor and the cap between which the counterfactual is identified; infinite if none.
    mean_errors : (B,) or None
        For placebo draws of single rows, the exact error in the counterfactual's mean. The CDF
        holds it only as far as the grid reaches.
    refined : (K,) or None
        The rearranged estimate at every value, read at the thresholds. Results report it, and
        centre the draws on it.
    """

    treated: Draws
    counterfactual: Draws
    second_order_term: Stored | None
    counts: Ints
    means: Floats
    common_support: tuple[int, int]
    ties: bool
    coefficients: Coefficients | None
    other_bound: Draws | None
    parameters: tuple[float, float]
    identified_range: tuple[float, float]
    mean_errors: Floats | None
    refined: Floats | None
    row_means: RowMeans | None

    @property
    def counterfactual_estimate(self) -> Floats:
        """(K,): rearranged."""
        if self.refined is not None:
            return self.refined
        return np.sort(self.counterfactual.estimate.clip(0, 1))

    def centred(self, cdf: Floats) -> Floats:
        """(1 + B, K) draws of the counterfactual, around any refined estimate."""
        return cdf if self.refined is None else cdf - cdf[0] + self.refined


@dataclass(frozen=True)
class PairEstimate:
    """Two outcomes in one comparison, on the joint grid short of its last row and column.

    Attributes
    ----------
    treated, counterfactual : (1 + B, J - 1, J' - 1)
    counts : (sides, J - 1, J' - 1)
    """

    treated: Stored
    counterfactual: Stored
    counts: Ints


@dataclass(frozen=True)
class ComparisonEstimate:
    """One comparison. `cohort`, `base` and `period` are positions among the periods.

    Attributes
    ----------
    size : (1 + B,)
        The weight of the treated cell.
    clusters : (float, float)
        The effective numbers of control and of treated clusters.
    placebo : (float, float, int) or None
        For placebo draws: the degrees of freedom of their variance, the excess kurtosis of a
        cluster's error, and the number of treated clusters.
    placebo_fallback
        For a cohort of very few clusters, the same under placebo draws, for averages of no more.
    subgroup, cluster_set, arm, shared_clusters, covariates, cohorts_used, periods_used
        Those of a `Comparison`. Results saved by the first release have no `covariates`.
    treated_clusters
        Their actual number, which those results lack too.
    """

    cohort: int
    base: int
    period: int
    size: Floats
    clusters: tuple[float, float]
    outcomes: tuple[OutcomeEstimate, ...]
    pairs: tuple[PairEstimate, ...]
    placebo: tuple[float, float, int] | None
    placebo_fallback: "ComparisonEstimate | None"
    subgroup: int
    cluster_set: int
    covariates: Floats | None
    treated_clusters: int | None
    cohorts_used: tuple[int, ...]
    periods_used: tuple[int, ...]
    arm: int
    shared_clusters: float

    @property
    def treated_key(self) -> tuple[int, int, int]:
        """Its stratum, and then what the comparisons of the same treated clusters share."""
        return self.cluster_set, self.arm, self.cohort

    @property
    def event(self) -> int:
        """Periods since treatment began."""
        return self.period - self.cohort

    @property
    def name(self) -> tuple[int, ...]:
        """What tells it from the others of a study; the period comes last."""
        return self.subgroup, self.cohort, self.period

    @property
    def is_reference(self) -> bool:
        """Whether it is a fixed base against itself, which is zero by construction."""
        return self.base == self.period
