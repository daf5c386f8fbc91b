"""Where Newton's method starts."""

from collections.abc import Sequence

import numpy as np

from drdid.arrays import Floats
from drdid.cell_table import Block
from drdid.solver.algebra import scaled_inverse
from drdid.solver.model import Model
from drdid.solver.separation import is_one_sided

# A discriminant that moves some row's index by more than this is too far from a logit to help.
_MOST_INDEX_CHANGE = 6.0


def from_shares(model: Model, cdfs: Sequence[Floats]) -> Floats:
    """(p, K, B): the intercepts b that solve `enters` b = Λ⁻¹(F) over the fitted cells.

    With as many cells as blocks, that is the fit without covariates. With more it is solved by
    Berkson's weighted least squares.
    """
    return _with_indexes(model, _indexes(model, cdfs))


def suits_discriminant(model: Model) -> bool:
    """Whether it is a logit with slopes, and with a ridge, so that any start leads to one fit."""
    return model.link.name == "logit" and model.index.has_covariates and model.shrinkage.has_ridge


def from_discriminant(model: Model) -> Floats:
    """(p, K, 1): the same for a logit's estimate, with the level slopes of Fisher's discriminant.

    They are the logit's if the covariates are normal on each side of a threshold, and they need
    only the cells' moments. Most fits then take two passes over the rows, and not four.
    """
    index = model.index
    level = np.flatnonzero(index.of_kind(Block.LEVEL) & ~index.is_intercept)
    mapping, outcomes = index.mapping[index.column[level]], model.data.fitted_cells
    roots = np.vstack([y.cell.root[1:] for y in outcomes]) @ mapping.T
    covariances = mapping @ np.sum([y.moments - y.cdf * y.moments[-1] for y in outcomes], axis=0).T
    variance = sum(y.cell.total * y.cdf[:, 0] * (1 - y.cdf[:, 0]) for y in outcomes)
    linear = scaled_inverse(roots.T @ roots) @ covariances
    residual = (variance - (linear * covariances).sum(axis=0)) / sum(y.cell.total for y in outcomes)
    slopes = linear / np.maximum(residual, 1e-12)
    changes = np.abs(slopes) * index.max_index_change[level, None]
    slopes *= changes.max(axis=0, initial=0.0) < _MOST_INDEX_CHANGE

    means = np.array([y.cell.summary[0] for y in outcomes]) @ mapping.T
    at_means = _indexes(model, model.observed.cdfs)[:, :, 0] * stretch(slopes)
    coefficients = _with_indexes(model, (at_means - means @ slopes)[:, :, None])
    coefficients[level] = slopes[:, :, None]
    return coefficients


def stretch(slopes: Floats) -> Floats:
    """(K,): a logit's index at the mean covariates over the log-odds of its mean probability.

    The (any, K) `slopes` are those of whitened columns (Zeger, Liang and Albert 1988).
    """
    return np.asarray(np.sqrt(1 + 0.35 * (slopes**2).sum(axis=0)))


def _indexes(model: Model, cdfs: Sequence[Floats]) -> Floats:
    """(fitted cells, K, B): Λ⁻¹(F). An empty side counts as a quarter of a row."""
    index = model.index
    shares = np.array([cdfs[cell] for cell in index.fitted])
    rows = np.array([index.cells[cell].size for cell in index.fitted])[:, None, None]
    if model.link.name != "identity":
        shares = np.where(is_one_sided(shares), shares.clip(0.25 / rows, 1 - 0.25 / rows), shares)
    return model.link.inverse(shares)


def _with_indexes(model: Model, indexes: Floats) -> Floats:
    index, fitted = model.index, list(model.index.fitted)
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
