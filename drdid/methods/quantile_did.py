"""Quantile difference in differences (Athey and Imbens 2006, section 3.3).

The counterfactual quantile function is Q₁₀ + Q₀₁ - Q₀₀, rearranged. Its mean is the plain
difference in differences, since tied rows are spread evenly over their ranks.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from drdid.core.method import Errors, Fit, OutcomeFit
from drdid.core.notes import Notes
from drdid.core.study import MOST_VALUES, Comparison, Grid, OutcomeData
from drdid.core.traits import MethodTraits
from drdid.core.weights import Weights
from drdid.core.within_bins import REACHED, BinSample
from drdid.methods.cell_distribution import CellDistribution
from drdid.methods.plug_in import PlugIn, Resample, routes, snapped
from drdid.numerics.arrays import Floats, Ints, increments
from drdid.numerics.searching import SortedTable

# What multiplies each cell's quantile function.
Signs = dict[int, float]


class QuantileDiD(PlugIn[Fit]):
    """Each quantile of the treated changes as that quantile of the controls did."""

    def __init__(self, *, is_rearranged: bool = True) -> None:
        self.traits = MethodTraits(is_rearranged=is_rearranged, is_additive=True)

    def fit(self, comparison: Comparison, grids: Sequence[Grid], weights: Sequence[Weights]) -> Fit:
        """See `Method`."""
        (data,), (grid,) = comparison.outcomes, grids
        parts = [(_quantiles(data, signs), share) for share, signs in _sums(data)]
        values = snapped(np.concatenate([values for (values, _), _ in parts]), grid)
        masses = np.concatenate([share * masses for (_, masses), share in parts])
        order = values.argsort()
        values, masses = values[order], masses[order]
        below = np.append(0.0, masses).cumsum()
        cdf = np.append(below[values.searchsorted(grid.thresholds[:-1], "right")] / below[-1], 1.0)
        mean = sum(factor * data.by_cell[cell].mean for cell, factor in _in_the_mean(data).items())
        outcome = OutcomeFit(
            treated=data.target.cdf[:, 0],
            counterfactual=cdf,
            sample=BinSample(grid.thresholds, *_thinned(values, masses)),
            common_support=data.common_support,
            row_means=np.array([data.target.mean, mean]),
        )
        return Fit(comparison, grids, (outcome,), (), Notes())

    def errors(self, fit: Fit, resample: Resample) -> list[Errors]:
        """See `PlugIn`."""
        (data,), (grid,) = fit.comparison.outcomes, fit.grids
        drawn, start = (
            sum(share * _cdf(data, signs, grid, each) for share, signs in _sums(data))
            for each in (resample, None)
        )
        in_the_mean = _in_the_mean(data).items()
        mean = sum(factor * resample.mean_errors(data.by_cell[c]) for c, factor in in_the_mean)
        means = np.array([resample.mean_errors(data.target), mean])
        return [Errors(resample.cdf_errors(data.target), np.transpose(drawn - start), means)]


def _sums(data: OutcomeData) -> list[tuple[float, Signs]]:
    """For each earlier treated cell, its share and the sum of quantile functions that moves it."""
    shares: dict[int, float] = defaultdict(float)
    signs: dict[int, Signs] = defaultdict(lambda: defaultdict(float))
    for share, treated, steps in routes(data):
        shares[treated] += share
        for cell, sign in [
            (treated, 1),
            *(end for step in steps for end in zip(step, (-1, 1), strict=True)),
        ]:
            signs[treated][cell] += sign * share
    return [
        (share, {c: sign / share for c, sign in signs[t].items()}) for t, share in shares.items()
    ]


def _in_the_mean(data: OutcomeData) -> Signs:
    factors: Signs = defaultdict(float)
    for share, signs in _sums(data):
        for cell, sign in signs.items():
            factors[cell] += share * sign
    return factors


def _quantiles(data: OutcomeData, signs: Signs) -> tuple[Floats, Floats]:
    """The values of a sum of quantile functions, and the lengths of rank over which it has them."""
    samples = {cell: data.by_cell[cell].distinct for cell in signs}
    steps = {c: sample.weights.cumsum() / sample.weights.sum() for c, sample in samples.items()}
    ends = np.concatenate(list(steps.values()))
    order = ends.argsort(kind="stable")
    ends, owner = ends[order], np.arange(len(steps)).repeat(list(map(len, steps.values())))[order]
    (new,) = (increments(ends) > REACHED).nonzero()
    # Up to each end, a cell is at the value that follows all its steps before that end.
    values = sum(
        sign * samples[cell].values.take(np.append(0, owner == at).cumsum()[new], mode="clip")
        for at, (cell, sign) in enumerate(signs.items())
    )
    return np.asarray(values), increments(ends[new])


def _thinned(values: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """A sorted sample or, if it is very large, its values at even steps of rank."""
    if len(values) <= MOST_VALUES:
        return values, masses
    levels = (np.arange(MOST_VALUES) + 0.5) / MOST_VALUES - REACHED
    return values[masses.cumsum().searchsorted(levels)], np.ones(MOST_VALUES)


def _cdf(data: OutcomeData, signs: Signs, grid: Grid, resample: Resample | None) -> Floats:
    """(D, K): that of the same sum, with each cell's quantile function a line across each bin.

    Between the ranks at which any cell's bin ends, the sum is a line too.
    """
    cells = [CellDistribution.of(data.by_cell[cell], resample) for cell in signs]
    ends = np.hstack([cell.cdf for cell in cells])
    order, draws = ends.argsort(axis=1, kind="stable"), np.arange(len(ends))[:, None]
    ends = ends.take(order + ends.shape[1] * draws)
    lengths, first, last = increments(ends), np.zeros(ends.shape), np.zeros(ends.shape)
    owner = np.arange(len(cells)).repeat([cell.cdf.shape[1] for cell in cells]).take(order)
    for at, (cell, sign) in enumerate(zip(cells, signs.values(), strict=True)):
        (least, most), size = cell.within.bin_ranges, cell.cdf.shape[1]
        bins = np.minimum((is_own := owner == at).cumsum(axis=1) - is_own, size - 1)
        flat = bins + size * draws
        slope = (sign * (most - least) / np.maximum(increments(cell.cdf), REACHED)).take(flat)
        value = (sign * most).take(bins) - slope * (cell.cdf.take(flat) - ends)
        last += value
        first += value - slope * lengths
    low, high = np.minimum(first, last), np.maximum(first, last)
    return _uniform_mixture(low, high, lengths, grid.thresholds + grid.rounding)


def _uniform_mixture(low: Floats, high: Floats, masses: Floats, thresholds: Floats) -> Floats:
    """(D, K): the CDFs of (D, m) `masses`, each spread evenly from `low` to `high`."""
    n_draws, size = len(low), len(thresholds)
    offsets = size * np.arange(n_draws)[:, None]
    table = SortedTable(thresholds[:-1])
    first, last = (table.search(end) + offsets for end in (low, high))

    def in_bins(positions: Ints, amounts: Floats | None) -> Floats:
        return np.bincount(positions, amounts, n_draws * size).reshape(n_draws, size).astype(float)

    # At a threshold that cuts it, a part adds its density × (threshold - low).
    (cut,), origin = (first < last).ravel().nonzero(), thresholds[size // 2]
    begin, end, low = first.take(cut), last.take(cut), low.take(cut)
    density = masses.take(cut) / (high.take(cut) - low)
    number, slopes, levels = (
        (in_bins(begin, each) - in_bins(end, each)).cumsum(axis=1)
        for each in (None, density, density * (low - origin))
    )
    whole = in_bins(last.ravel(), masses.ravel()).cumsum(axis=1)
    return np.asarray(whole + (number > 0) * (slopes * (thresholds - origin) - levels))
