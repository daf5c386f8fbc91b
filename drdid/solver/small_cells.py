"""A logit's sums over a cell of few distinct rows, whose products are kept for all its fits.

Columns are those of the study's `Expansions`, and weights are the cell's own.
"""

from dataclasses import dataclass

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.cells import CellOutcome
from drdid.solver.assembly import products
from drdid.solver.thin_side import ThinSide

# Neither the products nor the columns by cluster may take more than 4 MB.
MOST_KEPT = 1_000_000
# A dense table of clusters by distinct rows repays its zeros if this share of it is filled.
_LEAST_FILLED = 1 / 8


@dataclass(frozen=True)
class KeptProducts:
    """What a cell's probabilities are multiplied by, in single precision.

    They are `weighted` terms, their `products` and, if clusters are few, the first `in_clusters`.
    `totals` holds the (G or 1, q) Σ w x in each of those, in double precision.
    """

    weighted: Floats
    products: Floats
    in_clusters: Floats | None
    totals: Floats

    @property
    def nbytes(self) -> int:
        """What its arrays take."""
        return sum(array.nbytes for array in vars(self).values() if array is not None)

    @property
    def is_by_cluster(self) -> bool:
        """Whether it can give sums `by_cluster`."""
        return self.in_clusters is not None


@dataclass(frozen=True)
class SmallCell(KeptProducts):
    """A cell held as its R distinct rows, with their (R, q) `columns`.

    `weighted` is (q, R), `products` (pairs, R) and `in_clusters` (G q, R).
    """

    columns: Floats

    @classmethod
    def of(cls, outcome: CellOutcome, mapping: Floats) -> "SmallCell | None":
        """With the columns that a (q, Q) `mapping` makes of the terms, if there is room."""
        cell, width = outcome.cell, len(mapping)
        if cell.n_patterns * width * (width + 1) // 2 > MOST_KEPT:
            return None
        exact = mapping @ cell.terms.T
        columns, weighted = exact.astype(np.float32), (exact * cell.totals).astype(np.float32)
        in_clusters, totals = None, (exact @ cell.totals)[None]
        if outcome.cluster_moments is not None:
            size = np.prod(cell.by_cluster.shape)
            if size * width <= MOST_KEPT and cell.by_cluster.nnz >= _LEAST_FILLED * size:
                weights = cell.by_cluster.toarray()
                in_clusters = (weights.astype(np.float32)[:, None] * columns).reshape(
                    -1, len(exact.T)
                )
                totals = weights @ exact.T
        return cls(weighted, products(columns, weighted), in_clusters, totals, columns.T.copy())

    def sums(self, slopes: Floats, at: Ints) -> tuple[Floats, Floats]:
        """As in `LargeCell`."""
        side = ThinSide.of(slopes)
        probabilities = side.probabilities(self.columns)
        fitted = side.as_below(np.dot(self.weighted, probabilities), self.totals.sum(axis=0))
        probabilities *= 1 - probabilities
        return fitted, np.dot(self.products, probabilities)

    def by_cluster(self, slopes: Floats, at: Ints) -> Floats:
        """As in `LargeCell`."""
        assert self.in_clusters is not None
        side = ThinSide.of(slopes)
        sums = np.dot(self.in_clusters, side.probabilities(self.columns))
        return side.as_below(sums.reshape(*self.totals.shape, -1), self.totals)
