"""Gaussian multipliers on sums of influence functions within clusters.

Up to BUCKETS clusters, each has its own multiplier. More are dealt at random into that many
buckets, each with a random sign, which leaves every covariance unbiased. The rows are then read
once whatever the number of draws, and all outcomes, pairs and comparisons still share the draws.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from drdid.arrays import Floats, Ints, Precision
from drdid.caching import cached_property
from drdid.cells import Cell, CellOutcome, Nonzeros
from drdid.draws.matching import features_by_bucket, matched, orthogonal
from drdid.draws.seeds import n_prior_draws
from drdid.parallel.slabs import SLAB, map_tasks, slices
from drdid.solver.cluster_sums import PatternValues, sums_by_cluster
from drdid.solver.observed import RowMean
from drdid.solver.weights import Weights, sum_by
from drdid.study import Study

# They add at most 1/√(2 × 2048), or 1.6%, of noise to the part of a standard error not matched.
BUCKETS = 2048
# The matched part takes its covariance from finer buckets, whose noise is a quarter of that.
_FINE_BUCKETS = 16 * BUCKETS
# Sums by bucket are made in parts of at most 32 MB.
_MOST_SUMS = 4_000_000
# A dense table is the faster until it has this many entries for each row that goes into it.
_DENSE_ENTRIES = 20

# (rows of a cell, their patterns, a slice of the m quantities) -> (rows, quantities).
RowValues: TypeAlias = Callable[[Ints, Ints, slice], Floats]


@dataclass(frozen=True, eq=False)
class Directions:
    """The study's (all, B) `normal` draws, and the D rows that are `used` by a comparison."""

    normal: Floats
    used: Ints

    @cached_property
    def to_draws(self) -> Floats:
        """(D, B): mixes changes along the directions into draws."""
        return self.normal[self.used].astype(float)

    @cached_property
    def least_squares(self) -> Floats:
        """(D, B): regresses draws on the directions."""
        followed = self.to_draws
        return np.asarray(np.linalg.inv(followed @ followed.T) @ followed, dtype=np.float32)


@dataclass(frozen=True)
class Multipliers:
    """Each cluster's `bucket` and `sign`, and the (buckets, B) standard `normal` draws.

    The sign of a cluster that stands for n equal ones is divided by √n. `prior` holds the (p, B)
    draws of the ridge's prior, and `spare` (copies, buckets, B) further ones, orthogonal to both.
    There are `n_copies` in all; see `copy`.
    """

    bucket: Ints
    sign: Floats
    normal: Floats
    prior: Floats
    spare: Floats
    n_copies: int
    entropy: int

    @classmethod
    def draw(cls, study: Study, n_draws: int, entropy: int, n_copies: int = 0) -> "Multipliers":
        """Draw for a whole study, with as many spare copies as are asked for and fit."""
        rng, copies = np.random.default_rng(entropy), study.copies
        fine = rng.permutation(study.n_clusters) % _FINE_BUCKETS
        sign = (2.0 * rng.integers(2, size=len(fine)) - 1) / np.sqrt(
            1 if copies is None else copies
        )
        n_buckets, n_prior = min(len(fine), BUCKETS), n_prior_draws(study.comparisons)
        n_rows = n_buckets + n_prior
        n_spare = int(np.clip((n_draws - 1 - n_rows) // n_buckets, 0, n_copies))
        normal: Floats = rng.standard_normal((n_rows + n_spare * n_buckets, n_draws), np.float32)
        if len(normal) < n_draws:
            normal = orthogonal(normal).astype(np.float32)
        elif (features := features_by_bucket(study, fine, sign, n_draws // 2)).any():
            coarse = sum_by(np.arange(len(features)) % BUCKETS, n_buckets, features)
            normal = matched(normal, np.pad(coarse, [(0, n_prior), (0, 0)]), features.T @ features)
        normal, prior, spare = np.split(normal, [n_buckets, n_rows])
        spare = spare.reshape(n_spare, n_buckets, n_draws)
        return cls((fine % BUCKETS).astype(np.int16), sign, normal, prior, spare, n_copies, entropy)

    def copy(self, number: int) -> Floats:
        """(buckets, B): draws that are independent of `normal` and of every other copy."""
        if number < len(self.spare):
            return np.asarray(self.spare[number])
        order = np.random.default_rng([self.entropy, 2, number]).permutation(self.normal.shape[1])
        return self.normal.take(order, axis=1)

    @cached_property
    def with_prior(self) -> Floats:
        """The rows of `normal` and then of `prior`, which linear draws follow."""
        return np.vstack([self.normal, self.prior], dtype=np.float32)

    @cached_property
    def with_copies(self) -> Floats | None:
        """The rows of `normal` and then of each copy, which placebo draws follow; if not many."""
        if (1 + self.n_copies) * self.normal.size > _MOST_SUMS:
            return None
        return np.vstack([self.normal, *map(self.copy, range(self.n_copies))], dtype=np.float32)

    def directions(self, used: Ints, *, of_copies: bool = False) -> Directions | None:
        """Some rows of `with_prior` or `with_copies`, if they are under half as many as the draws.

        The comparisons of a cohort mostly use the same rows, and so share the object.
        """
        normal = self.with_copies if of_copies else self.with_prior
        if normal is None or 2 * len(used) >= normal.shape[1]:
            return None
        last = self._last_directions.get(of_copies)
        if last is None or not np.array_equal(last.used, used):
            last = self._last_directions[of_copies] = Directions(normal, used)
        return last

    @cached_property
    def _last_directions(self) -> dict[bool, Directions]:
        return {}

    def of_copy(self, number: int, buckets: Ints) -> Floats:
        """Some rows of one copy."""
        if self.with_copies is None:
            return self.copy(number)[buckets]
        return self.with_copies[(1 + number) * len(self.normal) + buckets]

    def used_by(self, cells: Sequence[Cell]) -> Ints:
        """The buckets that hold rows of these cells."""
        clusters = np.concatenate([cell.clusters[0] for cell in cells])
        return np.flatnonzero(np.bincount(self.bucket[clusters]))

    def one_by_one(self, buckets: Ints, n_draws: int) -> "Multipliers":
        """Draws of which each moves one of the `buckets` by one, and any further ones none."""
        normal = np.zeros((len(self.normal), n_draws))
        normal[buckets, np.arange(len(buckets))] = 1.0
        return replace(self, normal=normal)


class CdfChange(NamedTuple):
    """The (K, B) change in a cell's own `cdf`, and the (B,) relative `growth` of its weight."""

    cdf: Floats
    growth: Floats


def grown(total: Floats, growth: Floats) -> Floats:
    """A total weight after a linear change, which must leave it positive."""
    return np.asarray(total * np.maximum(1 + growth, 0.01))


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
        multipliers, clusters = self.multipliers, self.cell.clusters[0]
        normal = multipliers.normal[multipliers.bucket[clusters]]
        return np.asarray(normal * multipliers.sign[clusters, None] * self.weights.scale)

    @cached_property
    def _sorted(self) -> tuple[Ints, Ints, Floats, Floats]:
        """The rows in order of bucket, their buckets renumbered, signed weights, and draws."""
        bucket = self.multipliers.bucket[self.cell.cluster]
        order, normal = np.argsort(bucket, kind="stable"), self.multipliers.normal
        present = np.bincount(bucket, minlength=len(normal)) > 0
        signed = self.weights.rows[:, 0] * self.multipliers.sign[self.cell.cluster]
        renumbered = (np.cumsum(present) - 1).astype(np.int32)[bucket[order]]
        return order, renumbered, signed[order], normal if present.all() else normal[present]

    def growth(self) -> Floats:
        """(B,): the relative change in the cell's total weight."""
        if self.cell.has_large_clusters:
            return np.asarray(self.cell.cluster_totals @ self._of_clusters / self.size)
        _, bucket, signed, normal = self._sorted
        return np.asarray(np.bincount(bucket, signed) @ normal / self.size)

    def table(self, category: Ints, n_categories: int) -> Floats:
        """(categories, B): the change in the weight of the rows in each."""
        order, bucket, signed, normal = self._sorted
        if n_categories * len(normal) > _DENSE_ENTRIES * max(len(order), 1000):
            shape = n_categories, len(normal)
            return np.asarray(sparse.coo_array((signed, (category[order], bucket)), shape) @ normal)
        position = category[order].astype(np.intp) * len(normal) + bucket
        masses = np.bincount(position, signed, n_categories * len(normal))
        by_bucket = masses.astype(self.precision, copy=False).reshape(n_categories, -1)
        return np.asarray(by_bucket @ normal, dtype=float)

    def cdf(self, outcome: CellOutcome) -> CdfChange:
        """The change in the cell's own CDF."""
        if outcome.cluster_moments is not None:
            below = outcome.cluster_moments[:, :, 0].T @ self._of_clusters
        else:
            below = np.cumsum(self.table(outcome.bins, outcome.n_bins), axis=0)
        below = below / self.size
        return CdfChange(below - self.weights.cdf(outcome) * below[-1], below[-1])

    def row_mean(self, wanted: RowMean, growth: Floats) -> Floats:
        """(B,): the change in a mean of rows, given the `growth` of the cell's weight."""
        multipliers, clusters = self.multipliers, self.cell.cluster[wanted.rows]
        signed = self.cell.weights[wanted.rows] * wanted.values * multipliers.sign[clusters]
        sums = np.bincount(multipliers.bucket[clusters], signed)
        used = np.flatnonzero(sums)
        return np.asarray(
            sums[used] @ multipliers.normal[used] / self.cell.total - wanted.estimate * growth
        )

    def pattern_sums(self, values: PatternValues, n_values: int, columns: Floats) -> Floats:
        """As `sums`, for quantities that depend on the covariates alone."""
        cell = self.cell
        if (
            not cell.has_large_clusters
            or len(self._of_clusters) * len(columns) * n_values > _MOST_SUMS
        ):
            return self.sums(lambda _, patterns, which: values(patterns, which), n_values, columns)
        columns = columns.astype(self.precision, copy=False)
        return self.of_cluster_sums(sums_by_cluster(cell, values, n_values, columns))

    def of_cluster_sums(self, sums: Floats) -> Floats:
        """(m, q, B): the change in the total of (G, q, m) sums under the cell's own weights."""
        return np.tensordot(sums.transpose(2, 1, 0), self._of_clusters, 1)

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

        parts = slices(n_values, _MOST_SUMS // (len(normal) * width))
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
        n_rows = max(SLAB * (1 + self.float32) // n_values, 64)
        for first, part in map_tasks(slab, slices(len(order), n_rows)):
            totals[first : first + len(part)] += part
        return totals
