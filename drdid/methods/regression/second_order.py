"""What the link's curvature adds to linear draws of the counterfactual."""

import numpy as np

from drdid.core.multipliers import Directions
from drdid.methods.regression.influence import Linearised
from drdid.methods.regression.likelihood import RowDerivatives, sum_over_rows
from drdid.methods.regression.model import Model
from drdid.numerics.arrays import Floats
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
    changes, n_draws = linearised.coefficient_change, linearised.counterfactual.shape[1]
    term = np.zeros((coefficients.shape[1], n_draws))
    for sign, cell in ((1, table.target), (-1, table.base_map.treated)):
        loading = index.untreated_loading(cell)
        forms = _curvature(model, loading @ coefficients[:, at, 0]) * (sign / 2)
        for part in slices(len(at), 4 * SLAB // (n_draws * index.n_columns)):
            slopes = directions.mixed(loading[1:] @ changes[:, at[part]].swapaxes(0, 1))
            term[at[part]] += np.einsum("kib,kib->kb", forms[part] @ slopes, slopes)
    variances = linearised.counterfactual.var(axis=1)
    term[np.einsum("kb,kb->k", term, term) < 2 * _NEGLIGIBLE * n_draws * variances] = 0.0
    return term


def _curvature(model: Model, slopes: Floats) -> Floats:
    """(m, q - 1, q - 1): the treated rows' mean Λ''(index) (x - x̄)(x - x̄)', at (q, m) `slopes`."""
    target, link = model.data.target.cell, model.link

    def derivatives(columns: Floats, rows: slice) -> RowDerivatives:
        index = columns.T @ slopes
        density, shares = link.density(index), target.totals[rows] / target.total
        return RowDerivatives(density, density * link.density_slope(index), shares)

    columns = model.index.columns[model.table.target]
    first, second = sum_over_rows(
        derivatives, target, model.index.mapping, columns, slopes.shape[1]
    )
    means, products = (first[1:] / np.maximum(first[0], 1e-300)).T, as_matrices(second)
    # The first column is the constant, so x̄ times its row centres the others.
    products = products[:, 1:] - means[:, :, None] * products[:, :1]
    return np.asarray(products[:, :, 1:] - products[:, :, :1] * means[:, None])
