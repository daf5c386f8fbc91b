"""Gaussian multipliers on sums of influence functions within clusters.

Up to BUCKETS clusters, each has its own multiplier. More are dealt at random into that many
buckets, each with a random sign, which leaves every covariance unbiased and adds an error of at
most 1/√(2 BUCKETS), or 1.6%, to a standard error. The rows are then read once whatever the
number of draws, and all outcomes, pairs and comparisons still share the same draws.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from drdid.arrays import Floats, Ints
from drdid.solver.slabs import SLAB, map_tasks, slices
from drdid.study import Cell

BUCKETS = 2048
_MOST_SUMS = 4_000_000

# (rows of a cell, their patterns, a slice of the m quantities) -> (rows, quantities).
RowValues: TypeAlias = Callable[[Ints, Ints, slice], Floats]


@dataclass(frozen=True)
class Multipliers:
    """Each cluster's `bucket` and `sign`, and the (buckets, B) standard `normal` draws."""

    bucket: Ints
    sign: Floats
    normal: Floats

    @classmethod
    def draw(cls, n_clusters: int, n_draws: int, entropy: int) -> "Multipliers":
        """Draw for a whole study."""
        rng = np.random.default_rng(entropy)
        bucket = (rng.permutation(n_clusters) % BUCKETS).astype(np.int16)
        sign = 2.0 * rng.integers(2, size=n_clusters) - 1
        return cls(
            bucket, sign, rng.standard_normal((n_draws, min(n_clusters, BUCKETS)), np.float32).T
        )


@dataclass(frozen=True)
class Perturbation:
    """The multipliers of one cell's rows, times their (n,) `weights`."""

    multipliers: Multipliers
    cell: Cell
    weights: Floats

    @cached_property
    def _sorted(self) -> tuple[Ints, Ints, Floats, Floats]:
        """The rows in order of bucket, their buckets renumbered, signed weights, and draws."""
        bucket = self.multipliers.bucket[self.cell.cluster]
        order, normal = np.argsort(bucket, kind="stable"), self.multipliers.normal
        present = np.bincount(bucket, minlength=len(normal)) > 0
        signed = self.weights * self.multipliers.sign[self.cell.cluster]
        renumbered = (np.cumsum(present) - 1).astype(np.int32)[bucket[order]]
        return order, renumbered, signed[order], normal if present.all() else normal[present]

    def total(self) -> Floats:
        """(B,): the change in the cell's total weight."""
        _, bucket, signed, normal = self._sorted
        return np.asarray(np.bincount(bucket, signed) @ normal)

    def cdf(self, bins: Ints, cdf: Floats) -> Floats:
        """(K, B): the change in the cell's own (K, 1) `cdf`, given each row's bin."""
        order, bucket, signed, normal = self._sorted
        masses = sparse.csr_array((signed, (bins[order], bucket)), shape=(len(cdf), len(normal)))
        below = np.cumsum(masses @ normal, axis=0)
        return np.asarray((below - cdf * below[-1]) / self.weights.sum())

    def mean(self, values: RowValues, n_values: int) -> Floats:
        """(m, B): the change in the weighted mean of m centred quantities."""
        return np.asarray(self.sums(values, n_values, None)[:, 0] / self.weights.sum())

    def sums(self, values: RowValues, n_values: int, columns: Floats | None) -> Floats:
        """(m, q, B): the change in the weighted sums of m quantities times (q, R) `columns`."""
        normal = self._sorted[3]
        width = 1 if columns is None else len(columns)

        def drawn(which: slice) -> Floats:
            sums = self._by_bucket(values, which, columns, width).reshape(len(normal), -1)
            blocks = map_tasks(lambda block: sums[:, block].T @ normal, slices(sums.shape[1], 256))
            return np.vstack(list(blocks)).reshape(width, -1, normal.shape[1]).transpose(1, 0, 2)

        parts = slices(n_values, _MOST_SUMS // (len(normal) * width))
        return np.concatenate([drawn(which) for which in parts], dtype=float)

    def _by_bucket(
        self, values: RowValues, which: slice, columns: Floats | None, width: int
    ) -> Floats:
        order, bucket, signed, normal = self._sorted
        n_values = which.stop - which.start

        def slab(part: slice) -> tuple[int, Floats]:
            rows, first = order[part], int(bucket[part.start])
            patterns = rows if self.cell.pattern is None else self.cell.pattern[rows]
            entries = signed[part, None] * (1.0 if columns is None else columns[:, patterns].T)
            targets = (bucket[part, None] - first) * width + np.arange(width, dtype=np.int32)
            starts = np.arange(0, entries.size + 1, width, dtype=np.int32)
            summing = sparse.csc_array(
                (entries.ravel(), targets.ravel(), starts), shape=(targets[-1, -1] + 1, len(rows))
            )
            return first * width, summing @ values(rows, patterns, which)

        totals = np.zeros((len(normal) * width, n_values), normal.dtype)
        for first, part in map_tasks(slab, slices(len(order), max(SLAB // n_values, 64))):
            totals[first : first + len(part)] += part
        return totals
