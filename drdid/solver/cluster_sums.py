"""Sums within the few clusters of a cell, such as those of the fitted probabilities."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from drdid.arrays import Floats, Ints
from drdid.cells import Cell
from drdid.parallel.slabs import sum_slabs
from drdid.solver.links import Logit
from drdid.solver.marginal import Fit
from drdid.solver.model import Model
from drdid.solver.thin_side import ThinSide

# (patterns of a cell, a slice of the m quantities) -> (patterns, quantities).
PatternValues: TypeAlias = Callable[[Ints | slice, slice], Floats]


def sums_by_cluster(cell: Cell, values: PatternValues, n_values: int, columns: Floats) -> Floats:
    """(G, q, m): the weighted sums of m quantities times (q, R) `columns`, in their precision."""
    table, everything = cell.by_cluster, slice(0, n_values)
    if table.shape[0] * table.shape[1] <= 8 * table.nnz:  # Clusters share their patterns.
        dense = table.toarray().astype(columns.dtype, copy=False)
        by_column = np.ascontiguousarray(columns)

        def slab(part: slice) -> list[Floats]:
            weighted = dense[:, None, part] * by_column[:, part]
            return [weighted.reshape(-1, weighted.shape[2]) @ values(part, everything)]

        width = max(n_values, len(dense) * len(columns)) * columns.itemsize // 8
        return sum_slabs(slab, table.shape[1], width)[0].reshape(-1, len(columns), n_values)
    if len(columns) == 1:
        by_pattern = table.tocsc().astype(columns.dtype)

        def of_patterns(part: slice) -> list[Floats]:
            scaled = values(part, everything) * columns[0, part, None]
            return [(by_pattern[:, part] @ scaled).astype(float)]

        return sum_slabs(of_patterns, table.shape[1], n_values)[0][:, None]
    by_row = np.ascontiguousarray(columns.T)

    def of_cluster(entries: slice) -> Floats:
        patterns, weights = table.indices[entries], table.data[entries].astype(columns.dtype)

        def slab(part: slice) -> list[Floats]:
            weighted = by_row.take(patterns[part], axis=0).T * weights[part]
            of_rows = values(patterns[part], everything)
            return [(weighted.astype(of_rows.dtype, copy=False) @ of_rows).astype(float)]

        return sum_slabs(slab, len(patterns), n_values)[0]

    return np.array(list(map(of_cluster, map(slice, table.indptr[:-1], table.indptr[1:]))))


def rows_by_cluster(cell: Cell, rows: slice, columns: Floats, weighted: Floats) -> Floats:
    """(G, q, m): the sums of some rows' (rows, m) `weighted` values times (q, rows) `columns`."""
    (clusters, position), width = cell.clusters, len(columns)
    targets = position[rows, None] * width + np.arange(width, dtype=np.int32)
    starts = np.arange(0, columns.size + 1, width, dtype=np.int32)
    shape = len(clusters) * width, columns.shape[1]
    summing = sparse.csc_array((columns.T.ravel(), targets.ravel(), starts), shape=shape)
    return np.asarray(summing @ weighted).reshape(len(clusters), width, -1)


def fitted_by_cluster(model: Model, estimate: Fit, cell: int, width: int) -> Floats:
    """(G, `width`, K): a cell's fitted probabilities times its first columns.

    The scores need all the columns, and placebo draws the constant. The `estimate` keeps them, so
    that the rows are read once for both.
    """
    known = estimate.by_cluster.get(cell)
    if known is None or known.shape[1] < width:
        low, high = model.span
        slopes = model.index.loading(cell) @ estimate.coefficients[:, low : high + 1, 0]
        sums = _fitted_sums(model, cell, slopes, width)
        nearest = np.arange(len(estimate.treated)) - low
        known = estimate.by_cluster[cell] = sums.take(nearest, axis=2, mode="clip")
    return known[:, :width]


def _fitted_sums(model: Model, cell: int, slopes: Floats, width: int) -> Floats:
    rows, columns = model.index.cells[cell], model.index.columns[cell]
    by_row = np.ascontiguousarray(columns.T, model.precision)
    side = ThinSide.of(slopes) if model.float32 and isinstance(model.link, Logit) else None
    slopes = slopes.astype(model.precision)

    def probabilities(patterns: Ints | slice, which: slice) -> Floats:
        some = by_row[patterns] if isinstance(patterns, slice) else by_row.take(patterns, 0)
        if side is None:
            return model.link.cdf_of_product(some, slopes[:, which])
        return side.probabilities(some, which)

    sums = sums_by_cluster(rows, probabilities, slopes.shape[1], by_row.T[:width])
    return sums if side is None else side.as_below(sums, rows.by_cluster @ columns[:width].T)
