"""A logit's sums over a cell whose distinct rows cross a few values with a few groups.

Age and its square take some fifty values, and the dummies for sex, race and schooling make some
forty groups. A row's odds are then its value's times its group's, and within a group only the terms
in age vary. So sums are taken on those few terms, and only then turned into sums on all columns.

Columns are those of the study's `Expansions`, and weights are the cell's own. Shapes use V for the
values, J for the groups and d for the terms that vary within a group, with a constant.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.cells import Cell, CellOutcome
from drdid.parallel.slabs import SLAB, even_slices
from drdid.solver.assembly import products, turning
from drdid.solver.links import Logit
from drdid.solver.small_cells import MOST_KEPT, KeptProducts
from drdid.solver.thin_side import ThinSide

# Crossing repays if the distinct rows fill this share of the table of groups by values, and no more
# than this share of the multiplications is left.
_LEAST_FILLED, _MOST_WORK = 0.5, 0.5
# Odds within e to this power are finite, and matter no more where their group's have overflowed.
_LARGEST_INDEX = 40.0


@dataclass(frozen=True)
class Crossing:
    """The terms that vary `within` groups, and the `value` and `group` of each row of a source."""

    within: Ints
    value: Ints
    group: Ints

    @classmethod
    def of(cls, cell: Cell, n_columns: int) -> "Crossing | None":
        """The best for a typical cell, among those that let the terms of most values vary."""
        if cell.pattern is None:
            return None
        codes = np.array([np.unique(term, return_inverse=True)[1] for term in cell.source.T])
        n_values = np.array([np.count_nonzero(np.bincount(term[cell.examples])) for term in codes])
        order = np.argsort(-n_values, kind="stable")
        values = list(accumulate(codes[order], _combined))
        groups = list(accumulate(codes[order[::-1]], _combined))[::-1]
        candidates = [
            cls(order[:size], values[size - 1], groups[size])
            for size in range(1, np.count_nonzero(n_values > 2) + 1)
        ]
        useful = [each for each in candidates if each.work(cell, n_columns) < np.inf]
        return min(useful, key=lambda each: each.work(cell, n_columns), default=None)

    def work(self, cell: Cell, n_columns: int) -> float:
        """The multiplications for a Hessian, as a share of the usual; infinite if it is no gain."""
        n_values, n_groups = (
            np.count_nonzero(np.bincount(codes[cell.examples]))
            for codes in (self.value, self.group)
        )
        n_within, n_pairs = (n * (n + 1) // 2 for n in (len(self.within) + 1, n_columns))
        size = n_groups * n_within * (n_values + n_pairs)
        share = size / (cell.n_patterns * n_pairs)
        is_filled = cell.n_patterns >= _LEAST_FILLED * n_values * n_groups
        return share if is_filled and share <= _MOST_WORK and size <= MOST_KEPT else np.inf


def _combined(first: Ints, second: Ints) -> Ints:
    """Number the distinct pairs of some codes."""
    return np.unique(first * len(second) + second, return_inverse=True)[1]


@dataclass(frozen=True)
class CrossedCell(KeptProducts):
    """A cell held as a table of groups by values, with the terms that vary within groups.

    `weighted` is (J, d, V), `products` (J, pairs of d, V) and `in_clusters` (J, d G, V).

    Attributes
    ----------
    of_values, of_groups : (V, q), (J, q)
        A row's columns are the sum of its value's and its group's.
    to_columns, to_products : (q, J d), (pairs of q, J pairs of d)
        Turn the groups' sums into the cell's, on its columns and on their products.
    """

    of_values: Floats
    of_groups: Floats
    to_columns: Floats
    to_products: Floats

    @classmethod
    def of(cls, outcome: CellOutcome, mapping: Floats, crossing: Crossing) -> "CrossedCell | None":
        """With the columns that a (q, Q) `mapping` makes of the terms, if the `crossing` suits."""
        cell, terms, within = outcome.cell, outcome.cell.terms, crossing.within
        if crossing.work(cell, len(mapping)) == np.inf:
            return None
        (_, with_value, value), (_, with_group, group) = (
            np.unique(codes[cell.examples], return_index=True, return_inverse=True)
            for codes in (crossing.value, crossing.group)
        )
        mean, shape = cell.summary[0, within], (len(with_group), len(with_value))
        of_values = (terms[with_value][:, within] - mean) @ mapping[:, within].T
        group_terms = terms[with_group]
        group_terms[:, within] = mean
        of_groups = group_terms @ mapping.T

        # The columns are whitened, so on orthonormal axes among them no digits are lost.
        axes = np.linalg.qr(mapping[:, within])[0]
        varying = np.vstack([np.ones(shape[1]), (of_values @ axes).T]).astype(np.float32)
        loadings = np.empty((shape[0], len(mapping), len(varying)), np.float32)
        loadings[:, :, 0], loadings[:, :, 1:] = of_groups, axes

        # Rows that differed only by rounding may share a place.
        place, size = group * shape[1] + value, shape[0] * shape[1]
        weights = np.bincount(place, cell.totals, size).reshape(shape).astype(np.float32)
        in_clusters = None
        totals: Floats = cell.totals[None] @ terms
        if (moments := outcome.cluster_moments) is not None and (
            size * len(varying) * len(moments) <= MOST_KEPT
        ):
            entry = cell.clusters[1] * size + place[cell.pattern]
            table = np.bincount(entry, cell.weights, len(moments) * size).astype(np.float32)
            by_cluster = table.reshape(-1, *shape).swapaxes(0, 1)
            in_clusters = (by_cluster[:, None] * varying[:, None]).reshape(shape[0], -1, shape[1])
            totals = moments[:, -1]
        return cls(
            of_values=of_values.astype(np.float32),
            of_groups=of_groups.astype(np.float32),
            weighted=weights[:, None] * varying,
            products=weights[:, None] * products(varying, varying),
            in_clusters=in_clusters,
            to_columns=_side_by_side(loadings),
            to_products=_side_by_side(turning(loadings.swapaxes(1, 2))),
            totals=totals @ mapping.T,
        )

    def sums(self, slopes: Floats, at: Ints) -> tuple[Floats, Floats]:
        """As in `LargeCell`."""
        side, size = ThinSide.of(slopes), slopes.shape[1]
        first, second = (
            np.empty((*each.shape[:2], size), np.float32) for each in (self.weighted, self.products)
        )
        for groups, probabilities in self._probabilities(side):
            np.matmul(self.weighted[groups], probabilities, out=first[groups])
            probabilities *= 1 - probabilities
            np.matmul(self.products[groups], probabilities, out=second[groups])
        fitted = side.as_below(self.to_columns @ first.reshape(-1, size), self.totals.sum(axis=0))
        return fitted, self.to_products @ second.reshape(-1, size)

    def by_cluster(self, slopes: Floats, at: Ints) -> Floats:
        """As in `LargeCell`."""
        assert self.in_clusters is not None
        side, (n_clusters, width) = ThinSide.of(slopes), self.totals.shape
        sums = np.empty((*self.in_clusters.shape[:2], slopes.shape[1]), np.float32)
        for groups, probabilities in self._probabilities(side):
            np.matmul(self.in_clusters[groups], probabilities, out=sums[groups])
        on_columns = self.to_columns @ sums.reshape(self.to_columns.shape[1], -1)
        return side.as_below(on_columns.reshape(width, n_clusters, -1).swapaxes(0, 1), self.totals)

    def _probabilities(self, side: ThinSide) -> Iterator[tuple[slice, Floats]]:
        """A few groups at a time, with the (groups, V, m) chances of lying on the thin side."""
        of_values, of_groups = self.of_values @ side.slopes, self.of_groups @ side.slopes
        slabs = even_slices(len(of_groups), 4 * SLAB // of_values.size)
        if not np.abs(of_values).max() < _LARGEST_INDEX:
            yield from ((at, Logit.survival(of_groups[at, None] + of_values)) for at in slabs)
            return
        with np.errstate(over="ignore", under="ignore"):
            of_values, of_groups = np.exp(of_values), np.exp(of_groups)
        for groups in slabs:
            odds = of_groups[groups, None].repeat(len(of_values), axis=1)
            with np.errstate(over="ignore", under="ignore"):
                odds *= of_values
                odds += 1.0
                np.divide(1.0, odds, out=odds)
            yield groups, odds


def _side_by_side(matrices: Floats) -> Floats:
    return matrices.swapaxes(0, 1).reshape(matrices.shape[1], -1)
