"""A cell's own distribution and quantile functions, in the estimate or in B draws.

The estimate is exact. A draw reweights bins of the cell's own ranks, which the study's thresholds
do not affect, and within a bin keeps the sample's shape.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from drdid.core.cells import CellOutcome
from drdid.core.within_bins import REACHED, WithinBins
from drdid.methods.plug_in import Resample
from drdid.numerics.arrays import Floats, Ints, clip_and_sort, increments
from drdid.numerics.caching import shared
from drdid.numerics.searching import bisect

# As in a study's own grid: so many bins, of which this share is spaced by the log-odds of rank.
_BINS, _TAIL_SHARE = 100, 0.25


class Binned(NamedTuple):
    """An `outcome` in its cell's own bins, and how its values lie `within` them."""

    outcome: CellOutcome
    within: WithinBins


@shared
def own_bins(outcome: CellOutcome) -> Binned:
    """A value that holds a bin's share of the rows has a bin to itself."""
    values, rows, weights = outcome.distinct
    ranks = (np.append(0.0, rows).cumsum() + 0.5) / (outcome.cell.size + 1)
    tails = special.logit(ranks) / (2 * special.logit(ranks[-1]))
    places = _BINS * ((1 - _TAIL_SHARE) * ranks + _TAIL_SHARE * tails)
    is_last = np.diff(np.floor(places)) > 0
    is_last[:-1] |= np.diff(places)[1:] >= 1
    is_last[-1] = True
    binned = CellOutcome.of(outcome.cell, outcome.values, values[is_last])
    return Binned(binned, WithinBins(values[is_last], values, weights))


@dataclass(frozen=True)
class CellDistribution:
    """The (D, K) `cdf` of D draws at the ends of the bins, and the shape `within` those.

    Methods take and give arrays with the draws first.
    """

    within: WithinBins
    cdf: Floats

    @classmethod
    def of(cls, outcome: CellOutcome, resample: Resample | None = None) -> "CellDistribution":
        """The estimate, or its draws."""
        binned, within = own_bins(outcome)
        cdf = binned.cdf if resample is None else resample.cdf(binned)
        cdf = clip_and_sort(np.array(cdf.T, order="C"))
        cdf[:, -1] = 1.0
        return cls(within, cdf)

    def ranks(self, points: Floats, *, strictly: bool = False) -> Floats:
        """The share at or below each point, or `strictly` below it."""
        flat = points.reshape(len(points), -1)
        ranks = self.within.cdf(self.cdf, np.nextafter(flat, -np.inf) if strictly else flat)
        return ranks.reshape(-1, *points.shape[1:])

    def first_value(self, ranks: Floats, *, exceeding: bool) -> Floats:
        """The first whose rank reaches each of some `ranks`, or is `exceeding` it.

        It is infinite for a rank of 0 or 1, which every value or none follows.
        """
        levels = ranks.reshape(len(ranks), -1) + (REACHED if exceeding else -REACHED)
        bins, lower, mass = self.bins_of(levels)
        places = bins + ((levels - lower) / np.maximum(mass, 1e-300)).clip(1e-12, 1.0)
        values = self.within.at_places(places).reshape(ranks.shape)
        return np.where(ranks <= 0, -np.inf, np.where(ranks >= 1 - REACHED, np.inf, values))

    def bins_of(self, levels: Floats) -> tuple[Ints, Floats, Floats]:
        """For (D, m) levels: the bin that reaches each, the mass below that, and its own."""
        size = self.cdf.shape[1]
        starts = size * np.arange(len(self.cdf))[:, None]
        bins = bisect(self.cdf.ravel(), starts.repeat(levels.shape[1], axis=1), size, levels)
        bins = np.minimum(bins, size - 1)
        mass = increments(self.cdf).take(starts + bins)
        return bins, self.cdf.take(starts + bins) - mass, mass
