"""Weighted counts of a cell's rows on each side of the thresholds, for a block of draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, TypeAlias

import numpy as np

from drdid.arrays import Bools, Floats, Ints, accumulate
from drdid.caching import cached_property
from drdid.solver.weights import cumulate, of_draws, sum_by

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
