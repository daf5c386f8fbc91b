"""Weighted counts of a cell's rows on each side of the thresholds, for a block of draws."""

from collections.abc import Sequence
from itertools import product
from math import prod
from typing import Any, TypeAlias

import numpy as np

from drdid.arrays import Bools, Floats, Ints, accumulate
from drdid.caching import cached_property
from drdid.solver.weights import Weights, cumulate, of_draws, sum_by

# Whether rows are at or below the threshold of each outcome, and how much they weigh.
Side: TypeAlias = tuple[Sequence[Bools], Floats]


def at_or_below(bins: Ints, thresholds: Ints, n_bins: int) -> Bools:
    """(rows, m): whether rows in these `bins` are at or below each of some thresholds."""
    if 2 * n_bins > len(bins):
        return bins[:, None] <= thresholds.astype(bins.dtype)
    # Copying each bin's answers takes under half as long as comparing.
    return np.take(np.arange(n_bins)[:, None] <= thresholds, bins, axis=0)


class Tally:
    """One or two outcomes in one cell, under (n, B) weights.

    Collapsed rows keep a table of counts, since one pattern has rows on every side. Other rows
    are compared with the thresholds as they are needed, so nothing of size n × K is stored.
    """

    def __init__(self, weights: Weights, bins: Sequence[Ints], shape: Sequence[int]) -> None:
        self._cell, self._bins, self._shape, self._weights = weights.cell, bins, shape, weights
        self.total = weights.patterns

    @cached_property
    def _table(self) -> Floats:
        """(R, *shape, B): each pattern's weight at or below the thresholds."""
        shape = (self._cell.n_patterns, *self._shape)
        category = np.ravel_multi_index((np.asarray(self._cell.pattern), *self._bins), shape)
        table = sum_by(category, prod(shape), self._weights.rows).reshape(*shape, -1)
        return accumulate(table, range(1, len(shape)))

    def moments(self, columns: Floats) -> Floats:
        """(q, K, B): the weighted sums of the (q, R) `columns` at or below each threshold."""
        if self._cell.pattern is not None:
            return np.tensordot(columns, self._table, axes=1)
        return np.array(
            [cumulate(self._bins, self._shape, self._weights.rows * c[:, None]) for c in columns]
        )

    def sides(self, rows: slice, thresholds: Sequence[Ints], draw: Ints) -> list[Side]:
        """The observed sides for a slab of patterns, as arrays that broadcast to (rows, m)."""
        if self._cell.pattern is None:
            each = zip(self._bins, thresholds, self._shape, strict=True)
            below = [at_or_below(bins[rows], at, n_bins) for bins, at, n_bins in each]
            return [(below, of_draws(self._weights.rows[rows], draw))]
        table = self._table[rows].reshape(rows.stop - rows.start, -1)
        shape: Sequence[int] = (*self._shape, self._weights.n_draws)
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
