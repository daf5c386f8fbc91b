"""Move each unit as the others at its rank were moved, interpolating between single rows."""

from dataclasses import dataclass

import numpy as np

from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property

# Among more units than this, one's own part in the change at its rank is too small to repay
# leaving each out in turn, whose cost grows with their square.
_MOST_LEFT_OUT = 400


def mid_ranks(values: Floats, weights: Floats) -> Floats:
    """Each row's share of the weight before it in order, plus half its own."""
    order, ranks = np.argsort(values, kind="stable"), np.empty(len(values))
    ranks[order] = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return ranks


def moved_values(values: Floats, before: Floats, after: Floats, weights: Floats) -> Floats:
    """`values`, each plus the change at its rank among units that go from `before` to `after`.

    Tied units give their mean change, and a value beyond them all takes the outermost's.
    """
    levels, ties = np.unique(before, return_inverse=True)
    later_ranks = np.sort(mid_ranks(after, weights))
    shifted_bins = np.interp(mid_ranks(before, weights), later_ranks, np.sort(after))
    changes = np.bincount(ties, shifted_bins) / np.bincount(ties) - levels
    return np.asarray(values + np.interp(values, levels, changes))


@dataclass(frozen=True, eq=False)
class Units:
    """The (G,) `values` of three or more units in one period, to leave each out in turn."""

    values: Floats
    weights: Floats

    @property
    def are_few(self) -> bool:
        """Whether leaving each out repays."""
        return len(self.values) <= _MOST_LEFT_OUT

    @property
    def nbytes(self) -> int:
        """What it takes with all that it keeps."""
        return 4 * self.values.nbytes * (len(self.values) if self.are_few else 1)

    @cached_property
    def others(self) -> Ints:
        """(G, G - 1): for each unit, the others in order of their values."""
        order = np.tile(self.values.argsort(kind="stable"), (len(self.values), 1))
        return np.reshape(order[order != np.arange(len(order))[:, None]], (len(order), -1))

    @cached_property
    def other_values(self) -> Floats:
        """(G, G - 1)."""
        return self.values[self.others]

    @cached_property
    def ranks(self) -> Floats:
        """(G, G - 1): their mid-ranks, plus two for each row, so that one search serves all."""
        weights = self.weights[self.others]
        below = weights.cumsum(axis=1)
        return np.asarray((below - weights / 2) / below[:, -1:] + 2 * np.indices(below.shape)[0])

    @cached_property
    def interpolation_weights(self) -> Floats:
        """(G, G - 1): each one's weight in the change that is read off at the unit's own value.

        It is the mean over those that tie with the unit. If none does, the unit lies between the
        two values next to its own, or beyond one.
        """
        gaps = self.other_values - self.values[:, None]
        below = np.where(gaps <= 0, -gaps, np.inf).min(axis=1, keepdims=True)
        above = np.where(gaps > 0, gaps, np.inf).min(axis=1, keepdims=True)
        share_below = 1 / (1 + below / above)
        parts = (gaps == -below, share_below), (gaps == above, 1 - share_below)
        return np.asarray(
            sum(at * share / np.maximum(at.sum(axis=1, keepdims=True), 1) for at, share in parts)
        )


def moved_by_the_others(before: Units, after: Units) -> Floats:
    """`moved_values` of each unit, among all the units but itself if they are few."""
    if not before.are_few:
        return moved_values(before.values, before.values, after.values, after.weights)
    ranks = np.minimum(np.maximum(before.ranks, after.ranks[:, :1]), after.ranks[:, -1:])
    changes = np.interp(ranks, after.ranks.ravel(), after.other_values.ravel())
    changes -= before.other_values
    return np.asarray(before.values + (changes * before.interpolation_weights).sum(axis=1))
