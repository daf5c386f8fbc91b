"""What a result keeps: estimates and draws, without the data.

An array of draws has 1 + B rows, and its first row is the point estimate.
"""

from dataclasses import dataclass

from drdid.arrays import Floats, Ints
from drdid.inference.packing import Packed, unpacked
from drdid.solver.shape import Shape, Spread


@dataclass(frozen=True)
class Coefficients:
    """The coefficient process in the covariates' own units, at m fitted thresholds.

    Attributes
    ----------
    positions : (m,)
    estimate, spread : (p, m)
        `spread` is the root mean square deviation of the draws. Infinite estimates are NaN.
    largest : (p, B)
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

    stored: Floats | Packed
    spread: Spread

    @property
    def cdf(self) -> Floats:
        """(1 + B, K)."""
        return unpacked(self.stored)

    @property
    def shape(self) -> Shape:
        """How mass lies between the thresholds."""
        return self.spread.shape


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
    counts : (4, K)
        Each cell's rows at or below each threshold.
    means : (4,)
        Each cell's weighted mean.
    ties : bool
        Whether a single value holds enough rows to matter for quantiles.
    other_bound : Draws or None
        For changes-in-changes with ties, the counterfactual behind the upper bound; no draws.
    parameters : (float, float)
        The effective numbers of time and of group coefficients.
    known : (float, float)
        The floor and the cap between which the counterfactual is identified; infinite if none.
    """

    treated: Draws
    counterfactual: Draws
    second_order_term: Floats | Packed | None
    counts: Ints
    means: Floats
    core: tuple[int, int]
    ties: bool
    coefficients: Coefficients | None
    other_bound: Draws | None
    parameters: tuple[float, float]
    known: tuple[float, float]


@dataclass(frozen=True)
class PairEstimate:
    """Two outcomes in one comparison, on the joint grid short of its last row and column.

    Attributes
    ----------
    treated, counterfactual : (1 + B, J - 1, J' - 1)
    counts : (4, J - 1, J' - 1)
    """

    treated: Floats | Packed
    counterfactual: Floats | Packed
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
    """

    cohort: int
    base: int
    period: int
    size: Floats
    clusters: tuple[float, float]
    outcomes: tuple[OutcomeEstimate, ...]
    pairs: tuple[PairEstimate, ...]
