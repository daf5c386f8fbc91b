"""What the link's curvature adds to linear draws of the counterfactual."""

import numpy as np

from drdid.arrays import Floats
from drdid.draws.fits import mixed
from drdid.parallel.slabs import SLAB, slices
from drdid.solver.model import Model

# The treated rows that stand for all. The term is of second order, so it need not be exact, and
# where the fit is nearly linear a quarter as many serve.
_STAND_IN_ROWS = 64


def second_order_term(
    model: Model, coefficients: Floats, changes: Floats, to_draws: Floats | None
) -> Floats | None:
    """(K, B): the term at (p, K, 1) `coefficients` with their (p, K, B or D) `changes`.

    Where few rows of some kind lie beyond a threshold, their index is noisy and its noise is
    skewed on the scale of probabilities. For a change Δ in a cell's slopes the term is

        mean Λ(index + (x - x̄)'Δ) - mean Λ(index),

    where x̄ is the mean under the weights Λ'(index), so that the first order vanishes. The group's
    intercept absorbs the part that the earlier period shares, which is therefore subtracted.
    """
    index, table, core = model.index, model.table, model.fitted
    if not index.has_covariates or model.data.carried or model.link.name == "identity":
        return None
    columns, shares = _stand_ins(model)
    n_draws = changes.shape[2] if to_draws is None else to_draws.shape[1]
    term, changes = np.zeros((coefficients.shape[1], n_draws), np.float32), changes[:, core]
    for sign, cell in ((1, table.target), (-1, table.base_move.treated)):
        loading = index.untreated_loading(cell)
        row_index = (loading @ coefficients[:, core, 0]).T @ columns
        slope_weights = shares * model.link.density(row_index)
        centre = slope_weights @ columns.T
        centre /= np.maximum(slope_weights.sum(axis=1, keepdims=True), 1e-300)
        # The constant is centred away, so its place takes the index itself.
        rows = (columns.T - centre[:, None]).astype(np.float32)
        slopes = np.tensordot(loading, changes, 1).transpose(1, 0, 2).astype(np.float32)
        slopes = mixed(slopes, to_draws)
        rows[:, :, 0], slopes[:, 0] = row_index, 1.0
        unmoved = model.link.cdf(row_index) @ shares
        for part in slices(len(core), SLAB // n_draws // len(shares) * 2):
            means = shares.astype(np.float32) @ model.link.cdf_of_product(rows[part], slopes[part])
            term[core[part]] += sign * (means - unmoved[part, None])
    return term


def _stand_ins(model: Model) -> tuple[Floats, Floats]:
    """The (q, m) columns and (m,) shares of a few rows, spread evenly over the target's weight."""
    cell = model.data.target.cell
    columns, shares = model.index.columns[model.table.target], cell.totals / cell.total
    n_rows = _STAND_IN_ROWS // 4 if model.data.is_nearly_linear else _STAND_IN_ROWS
    if len(shares) <= n_rows:
        return columns, shares
    chosen = np.searchsorted(np.cumsum(shares), (np.arange(n_rows) + 0.5) / n_rows)
    return columns[:, chosen], np.full(n_rows, 1 / n_rows)
