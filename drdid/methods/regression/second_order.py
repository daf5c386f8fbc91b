"""What the link's curvature adds to linear draws of the counterfactual."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from drdid.core.design_matrix import DesignMatrix
from drdid.core.multipliers import Directions
from drdid.methods.regression.influence import Linearised
from drdid.methods.regression.likelihood import RowDerivatives, sum_over_rows
from drdid.methods.regression.model import Model
from drdid.numerics.arrays import Floats, runs
from drdid.numerics.coefficient_map import as_matrices
from drdid.numerics.slabs import SLAB, slices

# Where the term would add under this share to a threshold's standard error, it is not kept.
_NEGLIGIBLE = 0.001


def second_order_term(
    model: Model, coefficients: Floats, linearised: Linearised, directions: Directions
) -> Floats | None:
    """(K, B): the term at (p, K, 1) `coefficients` with their `linearised` changes.

    Where few rows of some kind lie beyond a threshold, their index is noisy and its noise is
    skewed on the scale of probabilities. For a change Δ in a cell's slopes the term is

        mean Λ''(index) ((x - x̄)'Δ)² / 2

    over the treated rows, where x̄ is their mean under the weights Λ'(index). The group's intercept
    absorbs the part that the earlier period shares, which is therefore subtracted.
    """
    index, table, at = model.index, model.table, model.fitted
    if not index.has_covariates or model.data.moved_by_rank or not model.link.is_bounded:
        return None
    changes, n_draws = linearised.coefficient_change[model.fitted_in_span], directions.n_draws
    term = np.zeros((coefficients.shape[1], n_draws))
    for sign, cell in ((1, table.target), (-1, table.base_map.treated)):
        slopes = index.untreated_loading(cell) @ coefficients[:, at, 0]
        means, form = _curvature(model, slopes)
        enters = index.in_counterfactual if cell == table.target else index.enters[cell]
        slope_runs = runs(
            enters & ~index.is_intercept, index.places if model.factor else index.column
        )
        for part in slices(len(at), 2 * SLAB // (n_draws * means.shape[1])):
            own = changes[part]
            moves: Floats = np.zeros((len(own), means.shape[1], own.shape[2]))
            for source, place in slope_runs:
                moves[:, place] += own[:, source]
            moves[:, :1] = -means[part, None] @ moves  # So that x'Δ is (x - x̄)'Δ.
            moves = directions.mixed(moves)
            term[at[part]] += sign / 2 * np.einsum("kib,kib->kb", form(part, moves), moves)
    variances = linearised.counterfactual.var(axis=1)
    term[np.einsum("kb,kb->k", term, term) < 2 * _NEGLIGIBLE * n_draws * variances] = 0.0
    return term


def _curvature(model: Model, slopes: Floats) -> tuple[Floats, Callable[[slice, Floats], Floats]]:
    """At (q, m) `slopes`: the (m, q) x̄, and what multiplies by the mean Λ''(index) x x'.

    Under a factor x holds the terms, and the product serves only in a quadratic form.
    """
    target, link = model.data.target.cell, model.link
    matrix = model.index.matrices[model.table.target]
    by_pairs = bool(model.factor) and matrix.is_sparse
    if model.factor:
        terms = np.eye(matrix.mapping.shape[1])
        matrix, slopes = DesignMatrix(target, terms), matrix.mapping.T @ slopes

    def derivatives(index: Floats, rows: slice) -> RowDerivatives:
        density, shares = link.density(index), target.totals[rows] / target.total
        return RowDerivatives(density, density * link.density_slope(index), shares)

    first, second = sum_over_rows(derivatives, matrix, slopes, by_pairs=by_pairs)

    def product(part: slice, moves: Floats) -> Floats:
        if not by_pairs:
            return np.asarray(as_matrices(second[:, part]) @ moves)
        pairs, flat = target.term_products[0], moves.reshape(-1, moves.shape[2])
        entries = second[:, part].T * np.where(pairs[0] == pairs[1], 1, 2)
        at = (pairs[:, None] + moves.shape[1] * np.arange(len(moves))[:, None]).reshape(2, -1)
        triangle = sparse.coo_array((entries.ravel(), tuple(at)), shape=(len(flat),) * 2)
        return np.asarray(triangle @ flat).reshape(moves.shape)

    return (first / np.maximum(first[0], 1e-300)).T, product
