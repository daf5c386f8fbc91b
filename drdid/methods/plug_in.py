"""Methods that are a formula in the cells' own distributions.

A draw of one is the same formula in the drawn distributions, whether weights or multipliers drew
them. So one function gives both kinds of draws, and neither needs a refit.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from drdid.core.cell_table import RankMap
from drdid.core.cells import Cell, CellOutcome
from drdid.core.method import AnyFit, Errors, SmoothMethod
from drdid.core.multipliers import Directions, Multipliers
from drdid.core.study import Grid, OutcomeData
from drdid.core.weights import Weights
from drdid.methods import cell_changes
from drdid.methods.observed import RowMean, group_shares
from drdid.numerics.arrays import Floats
from drdid.numerics.caching import shared
from drdid.numerics.searching import SortedTable
from drdid.numerics.slabs import SLAB, slices
from drdid.numerics.tally import sum_by


class Resample(ABC):
    """B draws of the weights of a comparison's cells."""

    @abstractmethod
    def cdf(self, outcome: CellOutcome) -> Floats:
        """(K, B): a cell's CDF."""

    @abstractmethod
    def mean(self, wanted: RowMean) -> Floats:
        """(B,): a mean of rows."""

    @abstractmethod
    def weights(self, cell: Cell) -> Weights | None:
        """The drawn weights themselves, unless only first-order changes are wanted."""

    @abstractmethod
    def _changes(self, cell: Cell, factors: Floats | float) -> tuple[Any, Floats | None]:
        """Two matrices whose product is the (R, B) change in each pattern's weight × factor."""

    def change_in_sum(
        self, cell: Cell, values: Callable[[slice], Floats], factors: Floats | float = 1.0
    ) -> Floats:
        """(m, B): that of Σ weight × (n,) `factors` × the (patterns, m) `values` of a slab."""
        by_pattern, to_draws = self._changes(cell, factors)
        slabs = slices(cell.n_patterns, SLAB // 8)
        sums = np.asarray(sum(by_pattern[rows].T @ values(rows) for rows in slabs)).T
        return sums if to_draws is None else np.asarray(sums @ to_draws)

    def mean_errors(self, outcome: CellOutcome) -> Floats:
        """(B,): those of a cell's own mean."""
        return self.mean(_centred(outcome))

    def cdf_errors(self, outcome: CellOutcome) -> Floats:
        """(K, B): those of its CDF."""
        return self.cdf(outcome) - outcome.cdf


@dataclass(frozen=True)
class _Reweighted(Resample):
    by_cell: dict[Cell, Weights]

    def cdf(self, outcome: CellOutcome) -> Floats:
        return self.by_cell[outcome.cell].cdf(outcome)

    def mean(self, wanted: RowMean) -> Floats:
        weights = self.by_cell[wanted.cell]
        return np.asarray(wanted.values @ weights.rows[wanted.rows] / weights.total)

    def weights(self, cell: Cell) -> Weights:
        return self.by_cell[cell]

    def _changes(self, cell: Cell, factors: Floats | float) -> tuple[Any, None]:
        changes = ((np.asarray(self.by_cell[cell].drawn).T - cell.weights) * factors).T
        if cell.pattern is not None:
            changes = sum_by(cell.pattern, cell.n_patterns, changes)
        return changes, None


@dataclass(frozen=True)
class _Multiplied(Resample):
    multipliers: Multipliers

    def cdf(self, outcome: CellOutcome) -> Floats:
        return cell_changes.drawn_cdf(self.multipliers, outcome)

    def mean(self, wanted: RowMean) -> Floats:
        return cell_changes.drawn_mean(self.multipliers, wanted)

    def weights(self, cell: Cell) -> None:
        return None

    def _changes(self, cell: Cell, factors: Floats | float) -> tuple[Any, Floats]:
        bucket, signed, normal = cell_changes.in_buckets(self.multipliers, cell)
        pattern = np.arange(len(bucket)) if cell.pattern is None else cell.pattern
        entries = signed * cell.total * factors, (pattern, bucket)
        if (size := cell.n_patterns * len(normal)) <= len(bucket):
            table = np.bincount(pattern.astype(np.intp) * len(normal) + bucket, entries[0], size)
            return table.reshape(cell.n_patterns, -1), normal
        return sparse.csr_array(entries, (cell.n_patterns, len(normal))), normal


class PlugIn(SmoothMethod[AnyFit]):
    """A method whose draws all come from `errors`."""

    has_exact_mean = takes_large_steps = True

    @abstractmethod
    def errors(self, fit: AnyFit, resample: Resample) -> list[Errors]:
        """Those of each outcome."""

    def refit(self, fit: AnyFit, weights: Sequence[Weights], prior_draws: Floats) -> list[Errors]:
        """See `Method`."""
        return self.errors(fit, _Reweighted({each.cell: each for each in weights}))

    def linearise(self, fit: AnyFit, directions: Directions) -> list[Errors]:
        """See `SmoothMethod`. The cells' distributions are linearised, and the formula is not."""
        return self.errors(fit, _Multiplied(directions.drawn))


def routes(data: OutcomeData) -> list[tuple[float, int, list[tuple[int, int]]]]:
    """The ways from an earlier treated cell to the target: one for each group of controls.

    Each has a share, that cell, and the cells that its steps go from and to. A change that is taken
    off is a step from the later cell to the earlier.
    """
    totals, found = np.array([[outcome.cell.total] for outcome in data.by_cell]), []

    def steps(rank_map: RankMap, group: int) -> list[tuple[int, int]]:
        ends = ((t.before, t.after)[:: t.sign] for t in rank_map.trends)
        return [(start[group % len(start)], end[group % len(end)]) for start, end in ends]

    for rank_map, share in zip(data.table.rank_maps, data.map_shares, strict=True):
        for group, part in enumerate(group_shares(rank_map, rank_map.trends[0], totals)[:, 0]):
            found.append((float(share * part), rank_map.treated, steps(rank_map, group)))
    return found


def snapped(values: Floats, grid: Grid) -> Floats:
    """Sums of outcomes, with those that miss a threshold only by rounding put on it."""
    thresholds = grid.thresholds
    nearest = thresholds.take(SortedTable(thresholds).search(values - grid.rounding), mode="clip")
    return np.where(np.abs(values - nearest) <= grid.rounding, nearest, values)


@shared
def _centred(outcome: CellOutcome) -> RowMean:
    return RowMean(outcome.cell, slice(None), outcome.values - outcome.mean, 0.0)
