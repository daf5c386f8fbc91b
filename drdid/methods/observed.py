"""What the counterfactual takes from the cells' own rows, under B draws of the weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from drdid.core.cell_table import RankMap, Trend
from drdid.core.cells import Cell, CellOutcome
from drdid.core.study import OutcomeData
from drdid.core.weights import Weights
from drdid.methods.ranks import Ranks
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import shared


@dataclass(frozen=True, eq=False)
class RowMean:
    """The mean over a `cell` of something that has these `values` in some `rows`, and is else 0."""

    cell: Cell
    rows: Ints | slice
    values: Floats
    estimate: float

    @classmethod
    def of(cls, cell: Cell, rows: Ints | slice, values: Floats) -> "RowMean":
        """With its estimate."""
        return cls(cell, rows, values, float(cell.weights[rows] @ values) / cell.total)

    @property
    def nbytes(self) -> int:
        """What its arrays take."""
        return 2 * self.values.nbytes


@dataclass(frozen=True)
class Observed:
    """Each cell's own (K, B) CDF, their (cells, B) total weights, and the (B,) `mean` of rows.

    `ranks` gives those in a cell's own CDF. `known` keeps what has been worked out from them all.
    """

    cdfs: Sequence[Floats]
    totals: Floats
    mean: Callable[[RowMean], Floats]
    ranks: Callable[[int], Ranks]
    known: dict[int, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, data: OutcomeData, weights: Sequence[Weights]) -> "Observed":
        """Those of one outcome."""
        cdfs = [w.cdf(outcome) for w, outcome in zip(weights, data.by_cell, strict=True)]
        by_cell = {of_cell.cell: of_cell for of_cell in weights}

        def mean(wanted: RowMean) -> Floats:
            of_cell = by_cell[wanted.cell]
            if of_cell.drawn is None:
                return np.array([wanted.estimate])
            return wanted.values @ of_cell.drawn[wanted.rows] * (of_cell.scale / of_cell.total)

        def ranks(cell: int) -> Ranks:
            outcome = data.by_cell[cell]
            return _ranks(outcome) if weights[cell].drawn is None else Ranks(cdfs[cell], (outcome,))

        return cls(cdfs, np.array([w.total for w in weights]), mean, ranks)


@shared
def _ranks(outcome: CellOutcome) -> Ranks:
    return Ranks(outcome.cdf, (outcome,))


def group_shares(rank_map: RankMap, trend: Trend, totals: Floats) -> Floats:
    """(groups, B): each group's share of the mixture in one of a rank map's trends.

    It is the same in both periods, and for the eligible and the others, so that a difference in the
    groups' sizes does not pass for a trend.
    """
    if len(trend.before) == 1:
        return np.ones((1, totals.shape[1]))
    sizes = totals[list(rank_map.before)] + totals[list(rank_map.after)]
    return np.asarray(sizes / sizes.sum(axis=0))
