"""The treated rows' own rank correlations, for any average of comparisons."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from drdid.inference.aggregate import Aggregate
from drdid.inference.joint import JointContrast, rank_correlations
from drdid.numerics.arrays import Floats
from drdid.numerics.caching import cached_property
from drdid.results.record import GroupedRecord


@dataclass(frozen=True)
class Correlations:
    """Those that a record holds, by the comparisons that they cover."""

    record: GroupedRecord

    @cached_property
    def _known(self) -> dict[frozenset[object], Floats]:
        return {
            _name(aggregate): values
            for by, stored in zip(self.record.groupings, self.record.correlations, strict=False)
            for (_, aggregate), values in zip(self.record.groups(by), stored, strict=True)
        }

    def of(self, aggregate: Aggregate) -> Floats:
        """(pairs, 2): Kendall's τ and Spearman's ρ.

        For an average that the fit did not foresee, they are those on the grid, plus the mean of
        what the grid misses in each of its parts.
        """
        if (known := self._known.get(_name(aggregate))) is not None:
            return known
        parts = [self.record.aggregate([comparison]) for comparison in aggregate.comparisons]
        missed = np.nan_to_num([self._known[_name(part)] - _on_the_grid(part) for part in parts])
        return np.clip(
            _on_the_grid(aggregate) + np.tensordot(aggregate.shares[:, 0], missed, 1), -1, 1
        )


def _name(aggregate: Aggregate) -> frozenset[object]:
    return frozenset(comparison.name for comparison in aggregate.comparisons)


def _on_the_grid(aggregate: Aggregate) -> Floats:
    aggregate = aggregate.as_observed
    pairs = enumerate(combinations(range(len(aggregate.grids)), 2))
    return np.vstack(
        [rank_correlations(JointContrast.of(aggregate, *pair).raw[0][:1]) for pair in pairs]
    )
