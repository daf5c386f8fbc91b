"""Where Newton's method starts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from drdid.core.cells import Cell, CellOutcome
from drdid.core.design_matrix import DesignMatrix
from drdid.core.weights import Weights, weigh
from drdid.methods.regression.likelihood import cell_sums
from drdid.methods.regression.model import Model
from drdid.methods.regression.separation import Separation, is_one_sided
from drdid.numerics.arrays import Floats, Ints, Precision
from drdid.numerics.caching import shared
from drdid.numerics.coefficient_map import anchored, as_matrices, penalise
from drdid.numerics.links import Link
from drdid.numerics.newton import Newton, ascent

# A cell's own fit is solved at one threshold in so many, and interpolated between those.
_KNOT_SPACING = 12
# Its slopes have the ridge of so many rows, which keeps them finite.
OWN_RIDGE = 1.0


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
    if link.is_bounded:
        cdf = np.where(is_one_sided(cdf), cdf.clip(0.25 / n_rows, 1 - 0.25 / n_rows), cdf)
    return link.inverse(cdf)


@shared
def _estimated_index(outcome: CellOutcome, link: Link) -> Floats:
    return _index(outcome.cdf, outcome.cell.size, link)


def from_grid(model: Model, coarse: Model, coefficients: Floats) -> Floats:
    """(p, K): by interpolating how far a `coarse` model's `coefficients` lie from `from_shares`."""
    at, thresholds = coarse.fitted, coarse.grid.thresholds
    moves = (coefficients - from_shares(coarse, coarse.weights))[:, at, 0]
    between = [np.interp(model.grid.thresholds, thresholds[at], move) for move in moves]
    return np.asarray(from_shares(model, model.weights)[:, :, 0] + between)


def from_own_fits(separation: Separation, start: Floats) -> Floats:
    """(p, fitted thresholds): the maximum of the penalty and the cells' second-order expansions.

    The penalty ties a comparison's cells together, so their fits cannot be shared with others.
    The expansions around their own fits can. Where a cell has none, the `start` stays.
    """
    model = separation.model
    index, at, sums = model.index, model.fitted, []
    first, second = np.triu_indices(index.n_columns)
    for cell in index.fitted:
        own = _own_fit(model.data.by_cell[cell], model.link)
        to_columns = index.mapping @ own.to_terms
        weight = model.weights[cell].total * ~separation.cell_dropped[cell, at, 0]
        products = (to_columns @ own.curvature[at] @ to_columns.T)[:, first, second].T
        sums.append([to_columns @ own.linear[:, at] * weight, products * weight])
    gradient, curvature = model.coefficient_map(sums)
    penalise(gradient, curvature, model.penalty, 0 * start)
    anchored(gradient, curvature, separation.anchor_ridge(at, 0 * at), -start)
    return np.where(separation.unbounded[at, 0], start, ascent(curvature, gradient, model.diagonal))


class _OwnFit(NamedTuple):
    """A cell's mean log-likelihood is near b'c - c'Hc/2, for slopes c on k columns of its own.

    `linear` holds the (k, K) b, and `curvature` the (K, k, k) H. The (Q, k) `to_terms` makes the
    study's terms from those columns.
    """

    linear: Floats
    curvature: Floats
    to_terms: Floats


@shared
def _own_fit(outcome: CellOutcome, link: Link) -> _OwnFit:
    cell = outcome.cell
    mapping, to_terms = own_columns(cell)
    sums = cell_sums(outcome, weigh([cell], [0])[0], link, DesignMatrix(cell, mapping))
    ridge = np.diag(OWN_RIDGE * (np.arange(len(mapping)) > 0))
    inside, everywhere = np.flatnonzero(~is_one_sided(outcome.cdf[:, 0])), np.arange(outcome.n_bins)
    knots = np.union1d(inside[::_KNOT_SPACING], inside[-1:])

    def derivatives(point: Floats, which: Ints, precision: Precision) -> tuple[Floats, Floats]:
        score, products = sums(point, len(point), knots[which], 0 * which, precision)
        return penalise(score, as_matrices(products).transpose(1, 2, 0), ridge, point)

    slopes: Floats = np.zeros((len(mapping), len(everywhere)))
    slopes[0] = _estimated_index(outcome, link)[:, 0]
    if knots.size:
        newton = Newton(derivatives, np.abs(mapping @ cell.outlying_terms.T).max(axis=1))
        moves = newton.approach(slopes[:, knots]) - slopes[:, knots]
        slopes += [np.interp(everywhere, knots, move) for move in moves]
    score, products = sums(slopes, len(slopes), everywhere, 0 * everywhere, np.float32)
    curvature = as_matrices(products).astype(float) / cell.size
    return _OwnFit(
        score / cell.size + np.einsum("kij,jk->ik", curvature, slopes), curvature, to_terms
    )


def own_columns(cell: Cell) -> tuple[Floats, Floats]:
    """The (k, Q) map from the terms to the constant and columns white in this cell; and back."""
    means, root = cell.summary[0, 1:], cell.root[1:, 1:] / cell.total**0.5
    varies = cell.extremes[1, 1:] > cell.extremes[0, 1:]
    spread = np.where(varies, np.linalg.norm(root, axis=0), np.inf)
    _, sizes, directions = np.linalg.svd(root / spread)
    sizes, directions = sizes[sizes > 1e-6, None], directions[sizes > 1e-6]
    whitener, back = directions / sizes / spread, directions * sizes * np.where(varies, spread, 0)
    mapping, to_terms = block_diag(1.0, whitener), block_diag(1.0, back.T)
    mapping[1:, 0], to_terms[1:, 0] = -whitener @ means, means
    return mapping, to_terms
