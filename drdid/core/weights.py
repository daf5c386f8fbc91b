"""The weights of a comparison's cells, for the estimate or for a block of draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drdid.core.cells import Cell, CellOutcome
from drdid.core.study import Comparison
from drdid.numerics.arrays import Floats
from drdid.numerics.caching import cached_property
from drdid.numerics.tally import cumulate, sum_by


@dataclass(frozen=True, eq=False)
class Weights:
    """A cell's (n, B) `drawn` weights, times a (B,) `scale`, and their (B,) `total`.

    The estimate is the one draw that leaves the weights alone. Its `drawn` is None, and its sums
    are those that the cell has kept. The comparisons under one block of draws share their
    `known_cdfs`.
    """

    cell: Cell
    drawn: Floats | None
    scale: Floats
    total: Floats
    known_cdfs: dict[CellOutcome, Floats]

    @property
    def n_draws(self) -> int:
        """B."""
        return len(self.scale)

    @cached_property
    def rows(self) -> Floats:
        """(n, B)."""
        return (self.cell.weights[:, None] if self.drawn is None else self.drawn) * self.scale

    @cached_property
    def patterns(self) -> Floats:
        """(R, B): the weight of each distinct covariate row."""
        if self.cell.pattern is None:
            return self.rows
        if self.drawn is None:
            return self.cell.totals[:, None] * self.scale
        return sum_by(self.cell.pattern, self.cell.n_patterns, self.drawn) * self.scale

    @cached_property
    def shares(self) -> Floats:
        """(R, B): each pattern's share of the cell."""
        return np.asarray(self.patterns / self.patterns.sum(axis=0))

    def cdf(self, outcome: CellOutcome) -> Floats:
        """(K, B): the cell's own CDF of an outcome."""
        if self.drawn is None:
            return outcome.cdf
        if outcome not in self.known_cdfs:
            below = cumulate([outcome.bins], [outcome.n_bins], self.drawn)
            self.known_cdfs[outcome] = below / below[-1]
        return self.known_cdfs[outcome]


def sampling_weights(comparison: Comparison) -> list[Weights]:
    """Those of the estimate."""
    return weigh(comparison.cells, comparison.table.untreated)


def weigh(
    cells: Sequence[Cell],
    untreated: Sequence[int],
    draws: Floats | None = None,
    known_cdfs: dict[CellOutcome, Floats] | None = None,
) -> list[Weights]:
    """Each cell's weights under (clusters, B) `draws`, with mean one in the `untreated`."""
    drawn = [None if draws is None else c.weights[:, None] * draws[c.cluster] for c in cells]
    totals = np.array(
        [
            [c.total] if rows is None else rows.sum(axis=0)
            for c, rows in zip(cells, drawn, strict=True)
        ]
    )
    n_rows = sum(cells[cell].size for cell in untreated)
    scale = n_rows / totals.take(untreated, axis=0).sum(axis=0)
    known_cdfs = {} if known_cdfs is None else known_cdfs
    return [
        Weights(cell, rows, scale, total, known_cdfs)
        for cell, rows, total in zip(cells, drawn, totals * scale, strict=True)
    ]
