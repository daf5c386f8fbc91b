"""Gaussian multipliers on sums of influence functions within clusters.

Each cluster has a bucket, whose multiplier it takes with a random sign. The rows are then read once
whatever the number of draws, and all outcomes, pairs and comparisons share the draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from drdid.core.cells import Cell
from drdid.core.draws import Normals, mixed
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property, shared

# More clusters are dealt at random into so many buckets, which leaves every covariance unbiased.
# It adds at most 1/√(2 × 2048), or 1.6%, of noise to a standard error.
BUCKETS = 2048
# With more buckets than this, a sum over few clusters skips the empty ones. It only saves time.
_FEW_BUCKETS = 64


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Each cluster's `bucket` and `sign`, and B standard `normals`.

    Those have a row for each of the `n_buckets`, and then some for the draws of a prior. The sign
    of a cluster that stands for n equal ones is divided by √n.
    """

    bucket: Ints
    sign: Floats
    normals: Floats
    n_buckets: int
    # Whether each row has multipliers of its own, as under replicate weights.
    is_by_row: ClassVar[bool] = False

    @cached_property
    def normal(self) -> Floats:
        """(buckets, B)."""
        return self.normals[: self.n_buckets].astype(float)

    @cached_property
    def prior(self) -> Floats:
        """(p, B)."""
        return self.normals[self.n_buckets :].astype(float)

    def change_in_sum(self, clusters: Ints, terms: Floats) -> Floats:
        """(B,): the change in a sum of `terms`, each of which belongs to one of the `clusters`."""
        signed, normal = terms * self.sign.take(clusters), self.normal
        sums = np.bincount(self.bucket.take(clusters), signed, self.n_buckets)
        if self.n_buckets > max(_FEW_BUCKETS, 4 * len(clusters)):
            (used,) = sums.nonzero()
            sums, normal = sums[used], normal.take(used, axis=0)
        return np.asarray(np.dot(sums, normal))

    @shared
    def growth(self, cell: Cell) -> Floats:
        """(B,): the relative change in a cell's total weight."""
        return self.change_in_sum(cell.clusters[0], cell.cluster_totals) / cell.total

    @shared
    def drawn_total(self, cell: Cell) -> Floats:
        """(B,): a cell's total weight after its linear change, which must leave it positive."""
        return np.asarray(cell.total * np.maximum(1 + self.growth(cell), 0.01))

    def directions(self, cells: Sequence[Cell]) -> "Directions":
        """Those in which a comparison of these cells can move."""
        clusters = np.concatenate([cell.clusters[0] for cell in cells])
        (buckets,) = np.bincount(self.bucket[clusters]).nonzero()
        used = np.append(buckets, np.arange(self.n_buckets, len(self.normals)))
        if not Normals.are_few(len(used), self.normals.shape[1]):
            return Directions(self, self, None)
        return self._along(tuple(used.tolist()))

    @shared
    def _along(self, used: tuple[int, ...]) -> "Directions":
        units = np.zeros((len(self.normals), len(used)))
        units[used, np.arange(len(used))] = 1.0
        return Directions(self, replace(self, normals=units), Normals(self.normals, np.array(used)))


@dataclass(frozen=True, eq=False)
class Directions:
    """The D directions in which linear algebra is done, once for each.

    They are a unit move in each of the `normals` that a comparison follows or, if those are many,
    the draws themselves. `along` has a column for each, and `drawn` one for each draw.
    """

    drawn: Multipliers
    along: Multipliers
    normals: Normals | None

    @property
    def nbytes(self) -> int:
        """What it takes besides the study's draws."""
        return 0 if self.normals is None else self.normals.nbytes + 2 * self.along.normals.nbytes

    @property
    def n_draws(self) -> int:
        """B."""
        return int(self.drawn.normals.shape[1])

    def mixed(self, changes: Floats) -> Floats:
        """(..., B) from (..., D)."""
        return mixed(changes, self.normals)

    def by_draw(self) -> "Directions":
        """With the draws as directions, for algebra that has a step which is not linear."""
        return replace(self, along=self.drawn)
