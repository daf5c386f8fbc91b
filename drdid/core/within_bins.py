"""How mass is spread between thresholds: as observed outcomes are, not evenly."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from drdid.numerics.arrays import Floats, Ints, increments
from drdid.numerics.caching import cached_property
from drdid.numerics.searching import SortedTable, bisect, interpolate_rows, suits_interpolation

# A CDF within this distance of q has reached q; sums of weights are no more exact.
REACHED = 1e-11
# A change in a fitted CDF that is smaller than this is the solver's rounding.
ROUNDING = 1e-9


@dataclass(frozen=True)
class WithinBins:
    """The values within each bin (the interval up to a threshold) and their relative weights.

    With a CDF at the K thresholds, a shape gives a whole distribution. Methods take the CDFs of
    D draws as a (D, K) array.

    Attributes
    ----------
    thresholds : (K,)
    values, weights : (V,)
        Increasing values, at least one in each bin, and positive weights. The last bin also holds
        any that lie beyond its threshold.
    """

    thresholds: Floats
    values: Floats
    weights: Floats

    @classmethod
    def of(cls, thresholds: Floats, values: Floats, weights: Floats) -> "WithinBins":
        """The shape of a sample. A bin without a value holds its threshold."""
        order, is_equal = values.argsort(kind="stable"), (weights == weights[0]).all()
        values, is_first = values[order], np.ones(len(values), dtype=bool)
        np.not_equal(values[1:], values[:-1], out=is_first[1:])
        weights = np.ones(len(values)) if is_equal else weights[order]
        if not is_first.all():
            values, weights = values[is_first], np.add.reduceat(weights, is_first.nonzero()[0])
        ends = np.append(values.searchsorted(thresholds[:-1], "right"), len(values))
        if (empty := increments(ends) == 0).any():
            values = np.concatenate([values, thresholds[empty]])
            order = values.argsort(kind="stable")
            values, weights = values[order], np.concatenate([weights, empty[empty]])[order]
        return cls(thresholds, values, weights)

    @classmethod
    def mixture(cls, shapes: Sequence["WithinBins"], cdfs: Floats) -> "WithinBins":
        """The shape of a mixture, given each part's CDF times its share."""
        if len(shapes) == 1:
            return shapes[0]
        masses = np.abs(increments(cdfs))
        masses[:, masses.max(axis=0) < ROUNDING] = 1.0
        weights = np.concatenate(
            [s.within * m[s.bins] for s, m in zip(shapes, masses, strict=True)]
        )
        values = np.concatenate([shape.values for shape in shapes])
        return cls.of(shapes[0].thresholds, values[weights > 0], weights[weights > 0])

    @cached_property
    def bins(self) -> Ints:
        """(V,): the bin of each value."""
        return np.arange(len(self._ends)).repeat(increments(self._ends))

    @cached_property
    def _ends(self) -> Ints:
        """(K,): the number of values in each bin and those before it."""
        return np.append(self.values.searchsorted(self.thresholds[:-1], "right"), len(self.values))

    @property
    def bin_ranges(self) -> tuple[Floats, Floats]:
        """(K,) each: the least and the greatest value in each bin."""
        return self.values[np.append(0, self._ends[:-1])], self.values[self._ends - 1]

    @cached_property
    def within(self) -> Floats:
        """(V,): each value's share of its bin."""
        return np.asarray(self.weights / np.bincount(self.bins, self.weights)[self.bins])

    @cached_property
    def _ladder(self) -> Floats:
        """(V,): the bin, plus the share of that bin at or below the value."""
        ladder = np.minimum(np.maximum(self.within.cumsum(), self.bins), self.bins + 1)
        ladder[self._ends - 1] = np.arange(len(self.thresholds)) + 1
        return np.asarray(ladder)

    @cached_property
    def _sorted(self) -> tuple[SortedTable, SortedTable]:
        """The values, and the ladder."""
        return SortedTable(self.values), SortedTable(self._ladder)

    def thinned(self, most: int) -> "WithinBins":
        """The same shape with each bin cut to at `most` so many evenly spaced quantiles."""
        crowded = np.bincount(self.bins) > most
        if not crowded.any():
            return self
        steps = (np.arange(most) + 0.5) / most
        chosen = np.searchsorted(self._ladder, (np.flatnonzero(crowded)[:, None] + steps).ravel())
        weights = np.where(crowded[self.bins], 0.0, self.weights)
        weights += np.bincount(chosen, minlength=len(weights))
        return WithinBins(self.thresholds, self.values[weights > 0], weights[weights > 0])

    def masses(self, cdf: Floats) -> Floats:
        """(..., V): the probability of each value."""
        return np.asarray(increments(cdf)[..., self.bins] * self.within)

    def expectation(self, cdf: Floats, function: Floats) -> Floats:
        """(D,): the expectations of a `function` given at the (V,) values."""
        by_bin = self.bin_means(function)
        return np.asarray(increments(cdf[0]) @ by_bin + (cdf - cdf[0]) @ summed_by_parts(by_bin))

    def bin_means(self, function: Floats) -> Floats:
        """(K,): the mean within each bin of a `function` given at the (V,) values."""
        return np.asarray(np.bincount(self.bins, self.within * function))

    @cached_property
    def centres(self) -> Floats:
        """(K,): the mean within each bin."""
        return self.bin_means(self.values)

    def mean(self, cdf: Floats) -> Floats:
        """(D,): the means."""
        return self.expectation(cdf, self.values)

    def nearest_bins(self, points: Floats) -> Ints:
        """The bin of the value that is nearest each point."""
        firsts = self._ends[:-1]
        return ((self.values[firsts - 1] + self.values[firsts]) / 2).searchsorted(points)

    def locate(self, points: Floats) -> Floats:
        """The position of each point on a scale where threshold k stands at k + 1."""
        return np.append(0.0, self._ladder).take(self._sorted[0].search(points, "right"))

    def cdf(self, cdf: Floats, points: Floats) -> Floats:
        """(D, m): the CDFs at any (m,) points, or at (D, m) that differ by draw."""
        position, (n_draws, size) = self.locate(points), cdf.shape
        lower, padded = position.astype(np.intp), np.zeros((n_draws, size + 2))
        padded[:, 1:-1], padded[:, -1] = cdf, cdf[:, -1]
        at = lower + (size + 2) * np.arange(n_draws)[:, None]
        start, end = padded.take(at), padded.ravel()[1:].take(at)
        return np.asarray(start + (position - lower) * (end - start))

    def quantiles(self, cdf: Floats, levels: Floats) -> Floats:
        """(D, m): the smallest value at which each CDF reaches each level, else the largest."""
        target = np.maximum(levels - REACHED, 0.5 * levels)
        return self.at_places(_places(cdf, target))

    def partial_means(self, cdf: Floats, levels: Floats) -> Floats:
        """(D, m): the integral of each quantile function up to each level."""
        places = _places(cdf, levels)
        bins, masses = np.ceil(places).astype(int) - 1, increments(cdf)
        whole = np.pad((masses * self.centres).cumsum(axis=1), [(0, 0), (1, 0)])
        ladder, sums = (
            np.append(0.0, x) for x in (self._ladder, (self.within * self.values).cumsum())
        )
        part = np.interp(places, ladder, sums) - np.interp(bins, ladder, sums)
        draws = np.arange(len(cdf))[:, None]
        return np.asarray(whole[draws, bins] + masses[draws, bins] * part)

    def at_places(self, places: Floats) -> Floats:
        """The first value that `locate` puts at or beyond each of some places."""
        return self.values.take(self._sorted[1].search(places))


def _places(cdf: Floats, levels: Floats) -> Floats:
    """(D, m): where (D, K) CDFs first reach the levels, with threshold k at k + 1."""
    (n_draws, size), never_falls = cdf.shape, (cdf[:, 1:] >= cdf[:, :-1]).all()
    if never_falls and suits_interpolation(cdf, levels):
        return interpolate_rows(cdf, levels)
    # A level's bin is the number of thresholds at which the CDF has not yet reached it.
    cdf, starts = np.ascontiguousarray(cdf), size * np.arange(n_draws)[:, None]
    reached = cdf if never_falls else np.maximum.accumulate(cdf, axis=1)
    bins = bisect(reached.ravel(), starts.repeat(len(levels), axis=1), size, levels)
    bins = np.minimum(bins, size - 1)
    lower = cdf.take(starts + bins - 1) * (bins > 0)
    share = (levels - lower) / np.maximum(cdf.take(starts + bins) - lower, 1e-300)
    # The least share that still shows when it is added to a bin's number.
    return np.asarray(bins + share.clip(max(1e-12, size * np.finfo(float).eps), 1.0))


def summed_by_parts(bin_means: Floats) -> Floats:
    """(K,): what multiplies a CDF to give its mean, since Σ m_k ΔF_k = Σ F_k (m_k - m_k+1)."""
    steps = bin_means.copy()
    steps[:-1] -= bin_means[1:]
    return steps


@dataclass(frozen=True)
class BinSample:
    """A shape as a result keeps it: a cell's sample, which others share, and a few values more.

    Of the sample, only the values in the half-open range `inside` count.
    """

    thresholds: Floats
    values: Floats
    weights: Floats
    added_values: Floats = field(default_factory=lambda: np.empty(0))
    added_weights: Floats = field(default_factory=lambda: np.empty(0))
    inside: tuple[float, float] = (-np.inf, np.inf)

    @cached_property
    def within_bins(self) -> WithinBins:
        """How mass lies within the bins."""
        counted = slice(*self.values.searchsorted(self.inside, "right"))
        values = np.concatenate([self.values[counted], self.added_values])
        weights = np.concatenate([self.weights[counted], self.added_weights])
        return WithinBins.of(self.thresholds, values, weights)
