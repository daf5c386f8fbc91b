"""A method is an identifying assumption: it turns a comparison's cells into a counterfactual.

Shapes use K for the thresholds and B for the draws. A joint CDF is held without the last row and
column of its grid, flattened.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from drdid.core.draws import LinearPart
from drdid.core.estimates import Coefficients
from drdid.core.multipliers import Directions
from drdid.core.notes import Notes
from drdid.core.study import Comparison, Grid, OutcomeData
from drdid.core.traits import MethodTraits
from drdid.core.weights import Weights
from drdid.core.within_bins import BinSample
from drdid.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Cdfs:
    """The (K,) `treated` and `counterfactual` CDF, neither sorted nor clipped."""

    treated: Floats
    counterfactual: Floats


@dataclass(frozen=True)
class OutcomeFit(Cdfs):
    """The estimate of one outcome.

    Attributes
    ----------
    sample
        How the counterfactual lies within the bins.
    common_support
        The positions of the first and last threshold that need no tail rule.
    row_means, mean_limits
        The treated's and the counterfactual's (2,), and their limits, as in `estimates.RowMeans`.
    refined : (K,)
        The rearranged counterfactual from a fit at every value.
    coefficients
        The coefficient process.
    other_bound
        Where it is only bounded: the CDF and the sample behind the upper bound of the effect.
    parameters
        The effective numbers of time and of group coefficients.
    covariate_drift
        What the change in the treated's covariates adds to their mean, if the method leaves it out.
    """

    sample: BinSample
    common_support: tuple[int, int]
    row_means: Floats | None = None
    mean_limits: tuple[float, float] | None = None
    refined: Floats | None = None
    coefficients: Coefficients | None = None
    other_bound: tuple[Floats, BinSample] | None = None
    parameters: tuple[float, float] = (1.0, 1.0)
    covariate_drift: float = 0.0


@dataclass(frozen=True)
class Fit:
    """The estimates of one comparison: each of its `outcomes`, and each of their `pairs`.

    A method may extend it with whatever its draws will need.
    """

    comparison: Comparison
    grids: Sequence[Grid]
    outcomes: tuple[OutcomeFit, ...]
    pairs: tuple[Cdfs, ...]
    notes: Notes


@dataclass(frozen=True)
class Errors:
    """How far B draws of an outcome or a pair lie from the estimate.

    Where errors are linear in some `Directions`, they may have a column for each direction.

    Attributes
    ----------
    treated, counterfactual : (K, B)
    linear_part
        Any of the counterfactual's errors whose loadings are known, which saves finding them.
    row_means : (2, B)
    coefficients : (fitted thresholds, p, B)
    second_order_term : (K, B)
        What statistics add to the counterfactual's linear errors.
    displacement : (K, B)
        How far the counterfactual's values in each bin move besides, in units of the outcome's
        range. A CDF on a grid could not show a small move of a mass point.
    status : (any, B)
        What a solver reported.
    """

    treated: Floats
    counterfactual: Floats
    row_means: Floats | None = None
    coefficients: Floats | None = None
    second_order_term: Floats | None = None
    displacement: Floats | None = None
    linear_part: LinearPart | None = None
    status: Ints = field(default_factory=lambda: np.empty((0, 0), int))


AnyFit = TypeVar("AnyFit", bound=Fit)


class Method(ABC, Generic[AnyFit]):
    """What every method does. With only this, its draws are refits or placebos.

    Attributes
    ----------
    traits
    fits_treated
        Whether the index of a comparison is fitted on its target cell too.
    has_exact_mean
        Whether its mean comes from the rows, on any grid.
    takes_large_steps
        Whether threads can share its comparisons even without covariates.
    penalty_remedy
        If slopes are shrunk by a given amount, which needs more rows than a chosen one, what the
        caller can pass instead.
    """

    traits: MethodTraits
    fits_treated = False
    has_exact_mean = False
    takes_large_steps = False
    penalty_remedy: str | None = None

    @abstractmethod
    def fit(
        self, comparison: Comparison, grids: Sequence[Grid], weights: Sequence[Weights]
    ) -> AnyFit:
        """The estimate, under each cell's sampling `weights`."""

    @abstractmethod
    def refit(self, fit: AnyFit, weights: Sequence[Weights], prior_draws: Floats) -> list[Errors]:
        """Each outcome and then each pair, under B draws of the weights and of any prior."""

    def can_refine(self, data: OutcomeData) -> bool:
        """Whether it has a fit at every value to offer, besides that on the grid."""
        return False

    def fitted_by_cluster(self, fit: AnyFit, outcome: int, cell: int) -> Floats:
        """(G, K): the weight that it expects at or below each threshold, in a cell's clusters.

        Placebo gaps are measured from this.
        """
        of_cell = fit.comparison.outcomes[outcome].by_cell[cell]
        return np.outer(of_cell.cell.cluster_totals, of_cell.cdf)

    def check_refits(self, fit: AnyFit, errors: Sequence[Errors]) -> None:
        """Add to the fit's notes whatever went wrong in all its refits."""


class SmoothMethod(Method[AnyFit]):
    """A method with influence functions, which allow multiplier draws."""

    @abstractmethod
    def linearise(self, fit: AnyFit, directions: Directions) -> list[Errors]:
        """Each outcome and then each pair, to first order in the multipliers."""
