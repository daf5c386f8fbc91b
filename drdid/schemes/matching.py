"""Normal draws whose sample covariance is exact where it matters, so that the seed hardly does.

B independent draws give a standard error to within 1/√(2B), or 3% for 500. If there are fewer
clusters than draws, their rows of draws can be made orthogonal, and every linear statistic then has
exactly its sandwich variance. With more clusters that is done for a few hundred directions among
them, those in which means and quantiles mostly move. The rest of a statistic stays random and
unbiased, so a poor choice of directions costs only noise.
"""

import numpy as np
from scipy.linalg import solve_triangular

from drdid.core.cells import CellOutcome
from drdid.core.study import Study
from drdid.numerics.algebra import scaled_inverse
from drdid.numerics.arrays import Floats, Ints

# With so many tent functions of the rank, most of a quantile's variance is matched too.
_MOST_TENTS = 9


def orthogonal(normal: Floats) -> Floats:
    """(r, B) draws with mean zero and covariance exactly the identity, for r < B.

    This is Gram and Schmidt's process, so that no row depends on those after it.
    """
    centred = normal - normal.mean(axis=1, keepdims=True, dtype=float)
    root = np.linalg.cholesky(centred @ centred.T / normal.shape[1])
    return np.asarray(solve_triangular(root, centred, lower=True))


def _nearest_orthogonal(normal: Floats) -> Floats:
    """The same by the symmetric root, which turns with the rows whatever their basis."""
    centred = normal - normal.mean(axis=1, keepdims=True, dtype=float)
    variances, directions = np.linalg.eigh(centred @ centred.T / normal.shape[1])
    return np.asarray((directions / np.sqrt(variances)) @ (directions.T @ centred))


def matched(normal: Floats, features: Floats, products: Floats) -> Floats:
    """(n, B) draws Z, changed so that F'Z has the covariance `products`, for (n, r) `features` F.

    What is outside F is made uncorrelated with F'Z, and scaled up for the draws that this uses.
    """
    scale = 1 / np.sqrt(np.maximum(np.diag(products), 1e-300))
    variances, directions = np.linalg.eigh(products * scale * scale[:, None])
    kept = variances > 1e-9 * variances[-1]
    whitened = features @ (scale[:, None] * directions[:, kept] / np.sqrt(variances[kept]))
    dual = (whitened @ scaled_inverse(whitened.T @ whitened)).astype(np.float32)
    along = whitened.T.astype(np.float32) @ normal
    exact, n_draws = _nearest_orthogonal(along).astype(np.float32), normal.shape[1]
    rest = normal - dual @ along
    rest -= rest @ exact.T @ (exact / n_draws)
    return np.asarray(dual @ exact + rest * np.float32(n_draws / (n_draws - len(exact))) ** 0.5)


def features_by_bucket(study: Study, bucket: Ints, sign: Floats, most: int) -> Floats:
    """(buckets, at most `most`): signed sums of smooth functions of each cell's outcomes."""
    outcomes = dict.fromkeys(
        outcome
        for comparison in study.all_comparisons()
        if comparison.is_effect
        for data in comparison.outcomes
        for outcome in data.by_cell
    )
    largest = sorted(outcomes, key=lambda outcome: -outcome.cell.size)[:most]
    n_buckets, each = int(bucket.max()) + 1, most // max(len(largest), 1)
    columns: list[Floats | Ints] = [np.zeros((n_buckets, 0))]
    for outcome in largest:
        cell = outcome.cell
        rows, signed = bucket[cell.cluster], cell.weights * sign[cell.cluster]
        functions = _means(outcome)[:each]
        columns += [np.bincount(rows, signed * values, n_buckets)[:, None] for values in functions]
        if (n_tents := min(each - len(functions), _MOST_TENTS)) > 1:
            tent, share = np.divmod(outcome.bins * ((n_tents - 1) / outcome.n_bins), 1)
            at, size = rows * n_tents + tent.astype(np.intp), n_buckets * n_tents
            sums = np.bincount(at, signed * (1 - share), size)
            columns.append((sums + np.bincount(at + 1, signed * share, size)).reshape(-1, n_tents))
    return np.hstack(columns)


def _means(outcome: CellOutcome) -> list[Floats]:
    """The outcome less its mean and, given covariates, its residual from least squares on them."""
    cell, centred = outcome.cell, outcome.values - outcome.mean
    if cell.source.shape[1] == 1:
        return [centred]
    terms, weighted = cell.term_rows(), cell.weights * centred
    sums = weighted if cell.pattern is None else np.bincount(cell.pattern, weighted)
    fitted = terms @ (scaled_inverse(cell.root.T @ cell.root) @ (sums @ terms))
    return [centred - (fitted if cell.pattern is None else fitted[cell.pattern]), centred]
