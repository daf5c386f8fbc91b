"""A comparison's fits under all the draws, however they were made."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from drdid.arrays import Floats
from drdid.draws.multipliers import Directions
from drdid.solver.comparison import Estimator, Fits
from drdid.solver.dependence import PairFit
from drdid.solver.marginal import Fit
from drdid.solver.model import Model

AnyFit = TypeVar("AnyFit", Fit, PairFit)


@dataclass(frozen=True)
class DrawnFits(Fits):
    """The fits under B draws, without nuisance coefficients.

    Attributes
    ----------
    directions
        For draws of low rank D. A single outcome's coefficients are then held only after a
        unit move in each direction, and if they are `fully_linear` so are their CDFs.
    second_order_terms
        For linear draws, each outcome's (K, B) term or None.
    placebo, mean_errors
        For placebo draws, as in `estimates.comparison`.
    """

    directions: Directions | None = None
    fully_linear: bool = False
    second_order_terms: tuple[Floats | None, ...] = ()
    placebo: tuple[float, float, int] | None = None
    mean_errors: tuple[Floats, ...] = ()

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
