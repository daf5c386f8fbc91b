"""Where Newton's method starts."""

from collections.abc import Sequence

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.caching import shared
from drdid.cells import CellOutcome
from drdid.solver.links import Link
from drdid.solver.model import Model
from drdid.solver.newton import Derivatives, Need, roughly_maximise
from drdid.solver.separation import is_one_sided
from drdid.solver.weights import Weights

# Knots are the thresholds that are solved first: one in so many, but no fewer than so many.
_KNOT_SPACING, _FEWEST_KNOTS = 16, 12
# With fewer rows times thresholds, the calls for the knots would cost more than they save.
_LEAST_KNOT_WORK = 50_000


def from_shares(model: Model, weights: Sequence[Weights]) -> Floats:
    """(p, K, B): the intercepts b that solve `enters` b = Λ⁻¹(F) over the fitted cells.

    With as many cells as blocks, that is the fit without covariates. With more it is solved by
    Berkson's weighted least squares.
    """
    index, fitted = model.index, list(model.index.fitted)
    indexes = np.array(
        [
            _estimated_index(outcome, model.link)
            if weights[cell].drawn is None
            else _index(weights[cell].cdf(outcome), outcome.cell.size, model.link)
            for cell, outcome in zip(fitted, model.data.fitted_cells, strict=True)
        ]
    )
    coefficients = np.zeros((index.n_coefficients, *indexes.shape[1:]))
    if np.count_nonzero(index.is_intercept) == len(fitted):
        intercepts = index.to_intercepts @ indexes.reshape(len(fitted), -1)
        coefficients[index.is_intercept] = intercepts.reshape(indexes.shape)
        return coefficients
    design = 1.0 * index.enters[fitted][:, index.is_intercept]
    totals = np.array([index.cells[cell].total for cell in fitted])[:, None, None]
    weighted = design.T * (totals * model.link.density(indexes)).T[:, :, None]
    solution = np.linalg.solve(weighted @ design, weighted @ indexes.T[..., None])
    coefficients[index.is_intercept] = solution[..., 0].T
    return coefficients


def _index(cdf: Floats, n_rows: int, link: Link) -> Floats:
    """Λ⁻¹ of a cell's (K, B) CDF. An empty side counts as a quarter of a row."""
    if link.name != "identity":
        cdf = np.where(is_one_sided(cdf), cdf.clip(0.25 / n_rows, 1 - 0.25 / n_rows), cdf)
    return link.inverse(cdf)


@shared
def _estimated_index(outcome: CellOutcome, link: Link) -> Floats:
    return _index(outcome.cdf, outcome.cell.size, link)


def suits_knots(model: Model) -> bool:
    """Whether starting `from_knots` repays. Only with a ridge does any start lead to one fit."""
    is_long = len(model.fitted) * model.data.work_per_threshold >= _LEAST_KNOT_WORK
    has_slopes = model.index.has_covariates and model.shrinkage.has_ridge
    return has_slopes and is_long and len(model.fitted) >= 3 * _FEWEST_KNOTS


def from_knots(model: Model, derivatives: Derivatives, start: Floats) -> Floats:
    """(p, m): starting values, by interpolating how far a few knots' fits lie from `start`.

    Neighbouring thresholds have much the same slopes, so most then take only two or three steps.
    """
    everywhere = np.arange(start.shape[1])
    n_knots = max(len(everywhere) // _KNOT_SPACING, _FEWEST_KNOTS)
    knots = np.linspace(0, everywhere[-1], n_knots).round().astype(np.intp)

    def at_knots(point: Floats, which: Ints, need: Need) -> tuple[Floats, Floats | None]:
        return derivatives(point, knots[which], need)

    first = start[:, knots]
    solved = roughly_maximise(at_knots, first, model.index.max_index_change, model.diagonal)
    changes = solved - first
    return np.asarray(start + [np.interp(everywhere, knots, row) for row in changes])
