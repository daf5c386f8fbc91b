"""How multipliers move sums over a cell's rows, such as a model's scores."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from drdid.arrays import Floats, Ints, Precision
from drdid.caching import cached_property
from drdid.cells import Cell, Nonzeros
from drdid.draws import cell_changes
from drdid.draws.multipliers import MOST_SUMS, Multipliers
from drdid.parallel.slabs import SLAB, map_tasks, slices
from drdid.solver.cluster_sums import PatternValues, sums_by_cluster
from drdid.solver.weights import Weights

# (rows of a cell, their patterns, a slice of the m quantities) -> (rows, quantities).
RowValues: TypeAlias = Callable[[Ints, Ints, slice], Floats]
# A sparse matrix takes long to set up, and other threads wait meanwhile, so it serves a few slabs.
_SLABS = 3


@dataclass(frozen=True)
class Perturbation:
    """The multipliers of one cell's rows, times their weights in the estimate.

    Where the cell keeps totals by cluster they are used, and its rows are not read again.
    """

    multipliers: Multipliers
    weights: Weights
    float32: bool = False

    @property
    def precision(self) -> Precision:
        """The type for sums over patterns and buckets."""
        return np.float32 if self.float32 else np.float64

    @property
    def cell(self) -> Cell:
        """The cell."""
        return self.weights.cell

    @property
    def size(self) -> float:
        """The cell's total weight."""
        return self.cell.total * float(self.weights.scale[0])

    @cached_property
    def _of_clusters(self) -> Floats:
        """(G, B): the multipliers of the cell's clusters, on the scale of the weights."""
        return cell_changes.of_clusters(self.multipliers, self.cell) * self.weights.scale

    @cached_property
    def _sorted(self) -> tuple[Ints, Ints, Floats, Floats]:
        """The rows in order of bucket, their buckets renumbered, signed weights, and draws."""
        bucket, signed, normal = cell_changes.in_buckets(self.multipliers, self.cell)
        order = np.argsort(bucket.astype(np.int16), kind="stable")
        return order, bucket[order], signed[order] * self.size, normal

    def table(self, category: Ints, n_categories: int) -> Floats:
        """(categories, B): the change in the weight of the rows in each."""
        arguments = self.multipliers, self.cell, category, n_categories, self.float32
        return cell_changes.table_change(*arguments) * self.size

    def pattern_sums(self, values: PatternValues, n_values: int, columns: Floats) -> Floats:
        """As `sums`, for quantities that depend on the covariates alone."""
        cell = self.cell
        if (
            not cell.has_large_clusters
            or len(self._of_clusters) * len(columns) * n_values > MOST_SUMS
        ):
            return self.sums(lambda _, patterns, which: values(patterns, which), n_values, columns)
        columns = columns.astype(self.precision, copy=False)
        return self.of_cluster_sums(sums_by_cluster(cell, values, n_values, columns))

    def of_cluster_sums(self, sums: Floats) -> Floats:
        """(m, q, B): the change in the total of (G, q, m) sums under the cell's own weights."""
        by_cluster = sums.astype(self.precision, copy=False).reshape(len(sums), -1)
        changes = by_cluster.T @ self._of_clusters.astype(self.precision, copy=False)
        return changes.reshape(*sums.shape[1:], -1).transpose(1, 0, 2)

    def sums(self, values: RowValues, n_values: int, columns: Floats) -> Floats:
        """(m, q, B): the change in the weighted sums of m quantities times (q, R) `columns`."""
        by_row = np.ascontiguousarray(columns.T)
        positions = np.broadcast_to(np.arange(by_row.shape[1], dtype=np.int32), by_row.shape)
        return self._sums(values, n_values, Nonzeros(positions, by_row), by_row.shape[1])

    def term_sums(self, values: RowValues, n_values: int) -> Floats:
        """(m, Q, B): the same for the study's terms, in a cell where they are mostly zero."""
        assert self.cell.nonzeros is not None
        return self._sums(values, n_values, self.cell.nonzeros, self.cell.source.shape[1])

    def _sums(self, values: RowValues, n_values: int, columns: Nonzeros, width: int) -> Floats:
        normal = self._sorted[3]

        def drawn(which: slice) -> Floats:
            sums = self._by_bucket(values, which, columns, width).reshape(len(normal), -1)
            blocks = map_tasks(lambda block: sums[:, block].T @ normal, slices(sums.shape[1], 256))
            return np.vstack(list(blocks)).reshape(width, -1, normal.shape[1]).transpose(1, 0, 2)

        parts = slices(n_values, MOST_SUMS // (len(normal) * width))
        return np.concatenate([drawn(which) for which in parts], dtype=float)

    def _by_bucket(self, values: RowValues, which: slice, columns: Nonzeros, width: int) -> Floats:
        order, bucket, signed, normal = self._sorted
        n_values = which.stop - which.start

        def slab(part: slice) -> tuple[int, Floats]:
            rows, first = order[part], int(bucket[part.start])
            patterns = rows if self.cell.pattern is None else self.cell.pattern[rows]
            of_rows = values(rows, patterns, which)
            entries = columns.values.take(patterns, axis=0).astype(of_rows.dtype, copy=False)
            entries *= signed[part, None].astype(of_rows.dtype)
            targets = (bucket[part, None] - first) * width + columns.positions[patterns]
            starts = np.arange(0, entries.size + 1, entries.shape[1], dtype=np.int32)
            shape = (bucket[part.stop - 1] - first + 1) * width, len(rows)
            summing = sparse.csc_array((entries.ravel(), targets.ravel(), starts), shape=shape)
            return first * width, summing @ of_rows

        totals = np.zeros((len(normal) * width, n_values), normal.dtype)
        n_rows = max(_SLABS * SLAB * (1 + self.float32) // n_values, 64)
        for first, part in map_tasks(slab, slices(len(order), n_rows)):
            totals[first : first + len(part)] += part
        return totals
