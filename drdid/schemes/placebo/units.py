"""Move each unit as the others at its rank were moved."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property


def mid_ranks(values: Floats, weights: Floats) -> Floats:
    """Each row's share of the weight before it in order, plus half its own."""
    order, ranks = np.argsort(values, kind="stable"), np.empty(len(values))
    ranks[order] = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return ranks


class _Levels(NamedTuple):
    """The (L,) distinct `values`, each unit's `position` there, and the (L + 1,) weight `below`."""

    values: Floats
    position: Ints
    below: Floats


@dataclass(frozen=True, eq=False)
class Units:
    """The (G,) `values` of three or more units in one period, to leave each out in turn."""

    values: Floats
    weights: Floats

    @property
    def nbytes(self) -> int:
        """What it takes with all that it keeps."""
        return 4 * self.values.nbytes

    @cached_property
    def levels(self) -> _Levels:
        """Its distribution."""
        values, position = np.unique(self.values, return_inverse=True)
        below = np.append(0.0, np.bincount(position, self.weights).cumsum())
        return _Levels(values, position, below)

    def mean_of_the_others(self, start: Floats, end: Floats) -> Floats:
        """(..., G): for each unit, the others' mean between these amounts of their weight."""
        values, position, below = self.levels
        centre = values[len(values) // 2]
        sums = np.append(0.0, ((values - centre) * np.diff(below)).cumsum())
        ends = np.stack([start, end])
        left_out = self.weights * (ends > below[position])
        first, last = np.interp(ends + left_out, below, sums) - left_out * (self.values - centre)
        mean = centre + (last - first) / np.maximum(end - start, np.finfo(float).tiny)
        return np.asarray(mean.clip(values[0], values[-1]))


def moved_by_the_others(before: Units, after: Units) -> Floats:
    """(G,): each unit's earlier value, plus the change there among all the units but itself.

    The change at a value is the later mean over its range of ranks, less the value. A unit that
    ties with no other takes it from the values next to its own.
    """
    values, own, below = before.levels
    is_alone = np.bincount(own)[own] == 1
    lower, upper = own - is_alone, own + is_alone
    beside = np.stack(
        [np.where(lower < 0, upper, lower), np.where(upper < len(values), upper, lower)]
    )
    start = below[beside] - before.weights * (beside > own)
    end = below[beside + 1] - before.weights * (beside >= own)
    (low, high), changes = values[beside], after.mean_of_the_others(start, end) - values[beside]
    along = (before.values - low) / np.where(high > low, high - low, np.inf)
    return np.asarray(before.values + changes[0] + along * (changes[1] - changes[0]))
