"""Copies of the study's normal draws: one for each treated cluster's own error."""

from dataclasses import dataclass

import numpy as np

from drdid.core.draws import Normals
from drdid.core.multipliers import Multipliers
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property, shared
from drdid.numerics.slabs import MOST_NUMBERS


@dataclass(frozen=True, eq=False)
class Copies:
    """(buckets, B) draws that are independent of the `multipliers` and of each other.

    Attributes
    ----------
    spare : (any, buckets, B)
        Those of the first units, which are exactly orthogonal. The others' are shuffled ones.
    units, in_use
        The study's `treated_units`, and those of them that the fitted comparisons have.
    """

    multipliers: Multipliers
    spare: Floats
    units: Ints
    in_use: Ints
    entropy: int

    def of(self, unit: int, buckets: Ints) -> Floats:
        """Some rows of one unit's copy."""
        if self._stacked is None:
            return self._made(unit, buckets).astype(float)
        first = (1 + int(self.in_use.searchsorted(unit))) * self.multipliers.n_buckets
        return self._stacked[first:].take(buckets, axis=0).astype(float)

    def normals(self, units: Ints, buckets: Ints) -> Normals | None:
        """Those `buckets` of the multipliers and then of each unit's copy, if they are few."""
        n_used, n_draws = (1 + len(units)) * len(buckets), self.spare.shape[2]
        if self._stacked is None or not Normals.are_few(n_used, n_draws):
            return None
        copies = np.append(0, 1 + self.in_use.searchsorted(units))
        return self._normals(
            tuple((copies[:, None] * self.multipliers.n_buckets + buckets).ravel().tolist())
        )

    @shared
    def _normals(self, used: tuple[int, ...]) -> Normals:
        assert self._stacked is not None
        return Normals(self._stacked, np.array(used))

    def _made(self, unit: int, buckets: Ints | slice) -> Floats:
        if (number := int(self.units.searchsorted(unit))) < len(self.spare):
            return np.asarray(self.spare[number, buckets])
        order = np.random.default_rng([self.entropy, 2, number]).permutation(self.spare.shape[2])
        return self.multipliers.normals[buckets].take(order, axis=1)

    @cached_property
    def _stacked(self) -> Floats | None:
        """The multipliers and then each copy in use, if they are not too many to keep."""
        rows = slice(self.multipliers.n_buckets)
        if (1 + len(self.in_use)) * self.multipliers.normal.size > MOST_NUMBERS:
            return None
        copies = (self._made(unit, rows) for unit in self.in_use)
        return np.vstack([self.multipliers.normals[rows], *copies])
