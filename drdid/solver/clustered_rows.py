"""A logit's exact sums over a cell's rows, cluster by cluster and in single precision."""

from dataclasses import dataclass
from itertools import pairwise, starmap

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.cells import Cell
from drdid.parallel.slabs import SLAB, even_slices
from drdid.solver.assembly import packed, products
from drdid.solver.thin_side import ThinSide

# A slab in single precision has twice the numbers, and threads gain from twice that again.
_SLABS = 4


@dataclass(frozen=True)
class ClusteredRows:
    """A cell's (n, q) `columns` in single precision, and the same `weighted`, in (G,) `groups`.

    Each group is a cluster if those are few and large. Otherwise there is one, of all patterns.
    `totals` holds each one's (G, q) Σ w x, in double precision.
    """

    columns: Floats
    weighted: Floats
    groups: list[slice]
    totals: Floats

    @classmethod
    def of(cls, cell: Cell, mapping: Floats, *, by_cluster: bool) -> "ClusteredRows":
        """With the columns that a (q, Q) `mapping` makes of the terms."""
        examples, weights, ends = cell.examples, cell.totals, np.array([0, cell.n_patterns])
        if by_cluster:
            table = cell.by_cluster
            examples, weights, ends = examples[table.indices], table.data, table.indptr
        columns = cell.source.take(examples, axis=0) @ mapping.T
        weighted, groups = columns * weights[:, None], list(starmap(slice, pairwise(ends.tolist())))
        totals = np.array([weights[group] @ columns[group] for group in groups])
        return cls(columns.astype(np.float32), weighted.astype(np.float32), groups, totals)

    @property
    def nbytes(self) -> int:
        """What its arrays take."""
        return 2 * self.columns.nbytes

    def sums(self, slopes: Floats, curved: Ints | slice) -> tuple[Floats, Floats]:
        """At (q, m) `slopes`: each group's (G, q, m) Σ w x Λ, and its packed Σ w x x' Λ'.

        The second is only for the `curved` ones among the m.
        """
        side, fitted = ThinSide.of(slopes), np.zeros((len(self.groups), *slopes.shape))
        n_pairs, n_curved = len(slopes) * (len(slopes) + 1) // 2, slopes[0, curved].size
        curvatures = np.zeros((len(self.groups), n_pairs, n_curved), np.float32)
        most_rows = _SLABS * SLAB // max(slopes.shape[1], n_pairs * bool(n_curved))
        for total, curvature, group in zip(fitted, curvatures, self.groups, strict=True):
            columns, weighted = self.columns[group], self.weighted[group]
            for rows in even_slices(len(columns), most_rows):
                probability = side.probabilities(columns[rows])
                total += np.dot(weighted[rows].T, probability)  # `@` would keep other threads out.
                if n_curved:
                    some = probability if n_curved == slopes.shape[1] else probability[:, curved]
                    curvature += _curvature(columns[rows].T, weighted[rows].T, some * (1 - some))
        return side.as_below(fitted, self.totals), curvatures


def _curvature(columns: Floats, weighted: Floats, densities: Floats) -> Floats:
    """Packed, from (q, r) `columns` and (r, m) `densities`, in the order with fewer products."""
    width, n_problems = len(columns), densities.shape[1]
    weighted = np.ascontiguousarray(weighted)
    if 2 * n_problems > width:
        return np.asarray(np.dot(products(np.ascontiguousarray(columns), weighted), densities))
    scaled = (np.ascontiguousarray(densities.T)[:, None] * weighted).reshape(n_problems * width, -1)
    return packed(np.dot(scaled, columns.T).reshape(n_problems, width, width))
