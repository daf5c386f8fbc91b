"""What the counterfactual takes from the cells' own rows, under B draws of the weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.cell_table import Move, Trend
from drdid.solver.weights import Weights
from drdid.study import OutcomeData


@dataclass(frozen=True)
class RowMean:
    """The mean over a `cell` of something that has these `values` in some `rows`, and is else 0."""

    cell: int
    rows: Ints | slice
    values: Floats
    estimate: float

    @classmethod
    def of(cls, data: OutcomeData, cell: int, rows: Ints | slice, values: Floats) -> "RowMean":
        """With its estimate."""
        weights, total = data.index.cells[cell].weights, data.index.cells[cell].total
        return cls(cell, rows, values, float(weights[rows] @ values / total))


@dataclass(frozen=True)
class Observed:
    """Each cell's own (K, B) CDF, their (cells, B) total weights, and the (B,) `mean` of rows.

    `known` keeps what has been worked out from them.
    """

    cdfs: Sequence[Floats]
    totals: Floats
    mean: Callable[[RowMean], Floats]
    known: dict[int, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, data: OutcomeData, weights: Sequence[Weights]) -> "Observed":
        """Those of one outcome."""

        def mean(wanted: RowMean) -> Floats:
            of_cell = weights[wanted.cell]
            if of_cell.drawn is None:
                return np.array([wanted.estimate])
            return wanted.values @ of_cell.drawn[wanted.rows] * (of_cell.scale / of_cell.total)

        cdfs = [w.cdf(outcome) for w, outcome in zip(weights, data.by_cell, strict=True)]
        return cls(cdfs, np.array([w.total for w in weights]), mean)


def group_shares(move: Move, trend: Trend, totals: Floats) -> Floats:
    """(groups, B): each group's share of the mixture in one of a move's trends.

    It is the same in both periods, and for the eligible and the others, so that a difference in the
    groups' sizes does not pass for a trend.
    """
    if len(trend.before) == 1:
        return np.ones((1, totals.shape[1]))
    sizes = totals[list(move.before)] + totals[list(move.after)]
    return np.asarray(sizes / sizes.sum(axis=0))
