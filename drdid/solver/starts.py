"""Where Newton's method starts."""

from collections.abc import Sequence

import numpy as np

from drdid.arrays import Floats
from drdid.solver.model import Model
from drdid.solver.separation import is_one_sided


def from_shares(model: Model, cdfs: Sequence[Floats]) -> Floats:
    """(p, K, B): the intercepts b that solve `enters` b = Λ⁻¹(F) over the fitted cells.

    With as many cells as blocks, that is the fit without covariates. With more it is solved by
    Berkson's weighted least squares. An empty side counts as a quarter of a row.
    """
    index, fitted = model.index, list(model.index.fitted)
    shares = np.array([cdfs[cell] for cell in fitted])
    rows = np.array([index.cells[cell].size for cell in fitted])[:, None, None]
    if model.link.name != "identity":
        shares = np.where(is_one_sided(shares), shares.clip(0.25 / rows, 1 - 0.25 / rows), shares)
    indexes = model.link.inverse(shares)
    coefficients = np.zeros((index.n_coefficients, *shares.shape[1:]))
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
