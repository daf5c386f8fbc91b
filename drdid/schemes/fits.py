"""A comparison's fits under all the draws, however they were made."""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from drdid.core.multipliers import Directions
from drdid.methods.comparison import Estimator, Fits
from drdid.methods.dependence.algorithm import PairFit
from drdid.methods.regression.algorithm import Fit
from drdid.methods.regression.model import Model
from drdid.numerics.arrays import Floats, Ints, increments

AnyFit = TypeVar("AnyFit", Fit, PairFit)


class ShiftedBins(NamedTuple):
    """Draws of a CDF, as the (n, B) `bins` in which rows of some (n,) `weights` land.

    Their errors are measured from the (K,) `centre`, which is the estimate or a refined one.
    """

    bins: Ints
    weights: Floats
    centre: Floats

    def around(self, estimate: Floats) -> Floats:
        """(K, B): the draws of a (K, 1) `estimate`, made as runs between their steps."""
        (n_rows, n_draws), order, size = self.bins.shape, self.bins.argsort(axis=0), len(estimate)
        levels, edges = np.zeros((n_draws, n_rows + 1)), np.full((n_draws, n_rows + 1), size)
        levels[:, 1:] = (self.weights[order].cumsum(axis=0) / self.weights.sum()).round(12).T
        edges[:, :-1] = self.bins[order, np.arange(n_draws)].T
        cdfs = levels.repeat(increments(edges).ravel()).reshape(n_draws, size).T
        return np.asarray(cdfs + (estimate - self.centre[:, None]))


@dataclass(frozen=True)
class DrawnFits(Fits):
    """The fits under B draws, without nuisance coefficients.

    Attributes
    ----------
    directions
        For draws of low rank D. A single outcome's coefficients are then held only after a
        unit move in each direction. So is its treated CDF if it will be packed, and if the draws
        are `fully_linear` its counterfactual.
    second_order_terms
        For linear draws, each outcome's (K, B) term or None.
    placebo, mean_errors
        For placebo draws, as in `estimates.comparison`.
    shifted_bins
        For placebo draws of single rows, what stands for each outcome's counterfactual.
    """

    directions: Directions | None = None
    fully_linear: bool = False
    second_order_terms: tuple[Floats | None, ...] = ()
    placebo: tuple[float, float, int] | None = None
    mean_errors: tuple[Floats, ...] = ()
    shifted_bins: tuple[ShiftedBins, ...] = ()

    @property
    def to_draws(self) -> Floats | None:
        """(D, B): mixes the changes along the directions into the draws."""
        return None if self.directions is None else self.directions.to_draws


@dataclass(frozen=True)
class FittedComparison:
    """An estimate with any `draws`, and for a cohort of very few clusters placebo draws as well."""

    estimator: Estimator
    draws: DrawnFits | None
    placebo_fallback: DrawnFits | None = None


def without_nuisance(fit: Fit, model: Model) -> Fit:
    """The draws of one outcome with only the coefficients that results show."""
    if len(reported := model.index.reported) == len(fit.coefficients) or not fit.coefficients.size:
        return fit
    return replace(fit, coefficients=fit.coefficients[reported])


def mixed(changes: Floats, to_draws: Floats | None) -> Floats:
    """(..., B) from (..., D) changes along directions, or from draws if `to_draws` is None."""
    if to_draws is None:
        return changes
    flat = changes.reshape(-1, len(to_draws)) @ to_draws.astype(changes.dtype, copy=False)
    return np.asarray(flat.reshape(*changes.shape[:-1], -1))
