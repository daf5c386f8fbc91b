"""Weighted counts of a cell's rows on each side of the thresholds, for a block of draws."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from math import prod
from typing import TypeAlias

import numpy as np

from drdid.arrays import Bools, Floats, Ints
from drdid.study import UNTREATED, Cell

# Whether rows are at or below the threshold of each outcome, and how much they weigh.
Side: TypeAlias = tuple[Sequence[Bools], Floats]


def scale_weights(cells: Sequence[Cell], draws: Floats | None = None) -> list[Floats]:
    """(n, B) weights per cell, from (clusters, B) `draws`; mean one on the untreated rows."""
    weights = [
        cell.weights[:, None] if draws is None else cell.weights[:, None] * draws[cell.cluster]
        for cell in cells
    ]
    total = sum(weights[cell].sum(axis=0) for cell in UNTREATED)
    n_rows = sum(len(weights[cell]) for cell in UNTREATED)
    return [own * (n_rows / total) for own in weights]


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
    for axis in range(len(shape)):
        np.cumsum(table, axis=axis, out=table)
    return table


def pattern_weights(cell: Cell, weights: Floats) -> Floats:
    """(R, B): the weight of each distinct covariate row."""
    return weights if cell.pattern is None else sum_by(cell.pattern, cell.n_patterns, weights)


def of_draws(weights: Floats, draw: Ints) -> Floats:
    """The column of `weights` for each problem; a single column is left to broadcast."""
    return weights if weights.shape[1] == 1 else weights.take(draw, axis=1)


def weighted_sum(weights: Floats, values: Floats) -> Floats:
    """(m,): the sum over rows of (rows, m) `values` under (rows, 1) or (rows, m) `weights`."""
    if weights.shape[1] == 1:
        return weights[:, 0] @ values
    return np.asarray(np.einsum("rm,rm->m", weights, values))


class Tally:
    """One or two outcomes in one cell, under (n, B) weights.

    Collapsed rows keep a table of counts, since one pattern has rows on every side. Other rows
    are compared with the thresholds as they are needed, so nothing of size n × K is stored.
    """

    def __init__(
        self, cell: Cell, bins: Sequence[Ints], shape: Sequence[int], weights: Floats
    ) -> None:
        self._cell, self._bins, self._shape, self._weights = cell, bins, shape, weights
        self.total = pattern_weights(cell, weights)

    @cached_property
    def _table(self) -> Floats:
        """(R, *shape, B): each pattern's weight at or below the thresholds."""
        shape = (self._cell.n_patterns, *self._shape)
        category = np.ravel_multi_index((np.asarray(self._cell.pattern), *self._bins), shape)
        table = sum_by(category, prod(shape), self._weights).reshape(*shape, -1)
        for axis in range(1, len(shape)):
            np.cumsum(table, axis=axis, out=table)
        return table

    def moments(self, columns: Floats) -> Floats:
        """(q, K, B): the weighted sums of the (q, R) `columns` at or below each threshold."""
        if self._cell.pattern is not None:
            return np.tensordot(columns, self._table, axes=1)
        return np.array(
            [cumulate(self._bins, self._shape, self._weights * c[:, None]) for c in columns]
        )

    def sides(self, rows: slice, thresholds: Sequence[Ints], draw: Ints) -> list[Side]:
        """The observed sides for a slab of patterns, as arrays that broadcast to (rows, m)."""
        if self._cell.pattern is None:
            below = [b[rows, None] <= at for b, at in zip(self._bins, thresholds, strict=True)]
            return [(below, of_draws(self._weights[rows], draw))]
        table = self._table[rows].reshape(rows.stop - rows.start, -1)
        shape = (*self._shape, self._weights.shape[1])
        corners = product(*((at, size - 1) for at, size in zip(thresholds, shape, strict=False)))
        counts = [table.take(np.ravel_multi_index((*at, draw), shape), axis=1) for at in corners]
        # Differencing along each outcome turns "at or below" and "anywhere" into the two sides.
        if len(thresholds) == 2:
            counts[2] -= counts[0]
            counts[3] -= counts[1]
        for position in range(1, len(counts), 2):
            counts[position] -= counts[position - 1]
        signs = product((np.array(True), np.array(False)), repeat=len(thresholds))
        return list(zip(signs, counts, strict=True))
