"""Weighted counts of rows by category, and on each side of thresholds, for a block of draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, TypeAlias

import numpy as np

from drdid.numerics.arrays import Bools, Floats, Ints, accumulate
from drdid.numerics.caching import cached_property

# Whether rows are at or below the threshold of each outcome, and how much they weigh.
Counted: TypeAlias = tuple[Sequence[Bools], Floats]


def at_or_below(bins: Ints, thresholds: Ints, n_bins: int) -> Bools:
    """(rows, m): whether rows in these `bins` are at or below each of some thresholds."""
    if 2 * n_bins > len(bins):
        return bins[:, None] <= thresholds.astype(bins.dtype)
    # Copying each bin's answers takes under half as long as comparing.
    return np.take(np.arange(n_bins)[:, None] <= thresholds, bins, axis=0)


@dataclass(frozen=True, eq=False)
class Tally:
    """The (n,) `bins` of one or two outcomes, of which they have `shape`, under (n, B) `weights`.

    Rows that are collapsed to R patterns keep a table of counts, since one `pattern` has rows on
    every side. Other rows are compared with the thresholds as they are needed, so nothing of size
    n × K is stored.
    """

    weights: Floats
    pattern: Ints | None
    bins: Sequence[Ints]
    shape: Sequence[int]

    @property
    def nbytes(self) -> int:
        """About what it adds to its weights."""
        return (
            sum(bins.nbytes for bins in self.bins) if self.pattern is None else self._table.nbytes
        )

    @cached_property
    def _table(self) -> Floats:
        """(R, *shape, B): each pattern's weight at or below the thresholds."""
        pattern = np.asarray(self.pattern)
        shape = (int(pattern.max()) + 1, *self.shape)
        category = np.ravel_multi_index((pattern, *self.bins), shape)
        table = sum_by(category, prod(shape), self.weights).reshape(*shape, -1)
        return accumulate(table, range(1, len(shape)))

    def moments(self, columns: Floats) -> Floats:
        """(q, K, B): the weighted sums of the (q, R) `columns` at or below each threshold."""
        if self.pattern is not None:
            return np.tensordot(columns, self._table, axes=1)
        return np.array(
            [cumulate(self.bins, self.shape, self.weights * c[:, None]) for c in columns]
        )

    def sides(self, rows: slice, thresholds: Sequence[Ints], draw: Ints) -> list[Counted]:
        """The observed sides for a slab of patterns, as arrays that broadcast to (rows, m)."""
        if self.pattern is None:
            each = zip(self.bins, thresholds, self.shape, strict=True)
            below = [at_or_below(bins[rows], at, n_bins) for bins, at, n_bins in each]
            return [(below, of_draws(self.weights[rows], draw))]
        table = self._table[rows].reshape(rows.stop - rows.start, -1)
        shape: Sequence[int] = (*self.shape, self.weights.shape[1])
        corners: Any = product(*((at, n - 1) for at, n in zip(thresholds, shape, strict=False)))
        counts = [table.take(np.ravel_multi_index((*at, draw), shape), axis=1) for at in corners]
        # Differencing along each outcome turns "at or below" and "anywhere" into the two sides.
        if len(thresholds) == 2:
            counts[2] -= counts[0]
            counts[3] -= counts[1]
        for position in range(1, len(counts), 2):
            counts[position] -= counts[position - 1]
        signs = product((np.array(True), np.array(False)), repeat=len(thresholds))
        return list(zip(signs, counts, strict=True))


def sum_by(category: Ints, n_categories: int, weights: Floats) -> Floats:
    """(categories, B): the sums of (n, B) `weights` within each category."""
    n_draws = weights.shape[1]
    if n_draws == 1:
        return np.bincount(category, weights[:, 0], n_categories)[:, None].astype(float)
    position = category.astype(np.intp)[:, None] * n_draws + np.arange(n_draws)
    sums = np.bincount(position.ravel(), weights.ravel(), n_categories * n_draws)
    return sums.reshape(n_categories, n_draws).astype(float, copy=False)


def cumulate(bins: Sequence[Ints], shape: Sequence[int], weights: Floats) -> Floats:
    """(*shape, B): the weight at or below each threshold, or each pair of thresholds."""
    category = bins[0] if len(bins) == 1 else np.ravel_multi_index(tuple(bins), shape)
    table = sum_by(np.asarray(category), prod(shape), weights).reshape(*shape, -1)
    return accumulate(table, range(len(shape)))


def of_draws(weights: Floats, draw: Ints) -> Floats:
    """The column of `weights` for each problem; a single column is left to broadcast."""
    return weights if weights.shape[1] == 1 else weights.take(draw, axis=1)


def weighted_sum(weights: Floats, values: Floats) -> Floats:
    """(m,): the sum over rows of (rows, m) `values` under (rows, 1) or (rows, m) `weights`."""
    if weights.shape[1] == 1:
        return weights[:, 0] @ values
    return np.asarray(np.einsum("rm,rm->m", weights, values))
