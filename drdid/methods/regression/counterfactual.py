"""From the coefficient process and the cells' own CDFs to the counterfactual distribution."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from drdid.core.cell_table import RankMap, Trend
from drdid.core.cells import CellOutcome, Distinct
from drdid.core.pools import merged
from drdid.core.study import Grid
from drdid.core.weights import Weights
from drdid.core.within_bins import ROUNDING, BinSample, WithinBins
from drdid.methods.observed import Observed, group_shares
from drdid.methods.ranks import Ranks, extended, moved_cdf
from drdid.methods.regression.model import Model
from drdid.methods.regression.separation import is_one_sided
from drdid.numerics.arrays import Bools, Floats, Ints, Precision, average, increments
from drdid.numerics.caching import shared
from drdid.numerics.links import odds_shifted
from drdid.numerics.newton import Newton, problems
from drdid.numerics.slabs import sum_slabs
from drdid.numerics.tally import of_draws, weighted_sum

# An index at which every link gives exactly 0 or 1.
_CERTAIN = 1e6
# So many quantiles of the controls stand for a bin without treated rows, which holds little mass.
_POINTS_PER_BIN = 8


def combine(model: Model, observed: Observed, predicted: Mapping[int, Floats]) -> Floats:
    """(K, B): the counterfactual CDF, given each cell's own CDF and the `predicted` ones.

    In the common support it is the model's. Beyond, the treated rows of each earlier period move by
    rank, and count by their share of the weight.
    """
    rank_maps, shares, cdf = (
        model.table.rank_maps,
        model.map_shares,
        predicted.get(model.table.target),
    )
    if cdf is not None and model.calibrated:
        fitted = average(shares, [predicted[rank_map.treated] for rank_map in rank_maps])
        seen = average(shares, [observed.cdfs[rank_map.treated] for rank_map in rank_maps])
        cdf = odds_shifted(cdf, fitted, seen)

    if cdf is None or model.uses_tail_rule:
        # The tails are not rescaled to meet the common support. The gap is mostly a row or two that
        # crossed the edge, and spreading it over a whole tail would add noise to the mean.
        (lower, upper), by_rank = model.outer_positions, model.by_rank
        cdf = np.empty(observed.cdfs[rank_maps[0].treated].shape) if cdf is None else cdf.copy()
        first, last = len(lower), len(cdf) - 1 - len(upper)
        if by_rank.size:
            at = slice(first, last) if len(by_rank) == last - first else by_rank
            cdf[at] = average(shares, _moved_by_rank(model, observed, predicted, at))
        # The outermost rows stay outermost, so that sorting cannot bring the scale into the common
        # support.
        if lower.size:
            cdf[:first] = np.minimum(_moved_by_value(model, observed, 0), cdf[first:last].min(0))
        if upper.size:
            cdf[last:-1] = np.maximum(_moved_by_value(model, observed, 1), cdf[first:last].max(0))
    else:
        cdf = cdf.copy()
    cdf[-1] = 1.0
    return cdf


def without_rounding(cdf: Floats, earlier: Floats) -> Floats:
    """A counterfactual that is exactly the treated group's `earlier` CDF where nothing changed."""
    return np.where(np.abs(cdf - earlier) < ROUNDING, earlier, cdf)


def _moved_by_value(model: Model, observed: Observed, which: int) -> Floats:
    """(m, B) or (1, 1): the CDF of the outermost treated rows, moved, in either tail."""
    positions = model.outer_positions[which]
    cdfs = [tail.cdf(model.grid, positions, observed) for tail in model.tail_shifts[which]]
    return average(model.map_shares, cdfs)


def _moved_by_rank(
    model: Model, observed: Observed, predicted: Mapping[int, Floats], tails: Ints | slice
) -> list[Floats]:
    """(m, B) for each rank map: the CDF of its treated rows, moved by rank, at the `tails`."""
    results = []
    known: dict[object, Ranks] = {}
    for rank_map, tail in zip(model.table.rank_maps, model.tail_shifts[1], strict=True):

        def ranks(trend: Trend, cells: tuple[int, ...], rank_map: RankMap = rank_map) -> Ranks:
            # One group's later ranks are the same for every rank map.
            if (key := cells if len(cells) == 1 else (cells, rank_map)) not in known:
                known[key] = _mixture_ranks(model, observed, predicted, cells, rank_map, trend)
            return known[key]

        controls, treated = rank_map.trends[0], observed.cdfs[rank_map.treated]
        later = ranks(controls, rank_map.after)
        if rank_map.further_trends:  # The changes are undone, from the last to the first.
            position, draw = problems(model.by_rank, treated.shape[1])
            places, thresholds = position + 1.0, model.grid.thresholds
            if model.data.moved_by_rank:  # So few rows have no ranks to go by, only a mean.
                values = thresholds[position] - tail.further_shift(observed, model.grid.step)[draw]
                places = np.interp(values, thresholds, np.arange(len(thresholds)) + 1.0, left=0.0)
            for trend in () if model.data.moved_by_rank else reversed(rank_map.further_trends):
                start, end = (
                    ranks(trend, cells) for cells in (trend.before, trend.after)[:: trend.sign]
                )
                places = start.places(end.at_each(places, draw), draw)
            reached = later.at_each(places, draw).reshape(-1, treated.shape[1])
        else:
            reached = later.at_edges[1:][tails]
        filled = model.data.by_cell[rank_map.treated].filled
        results.append(moved_cdf(treated, filled, ranks(controls, rank_map.before), reached))
    return results


def _mixture_ranks(
    model: Model,
    observed: Observed,
    predicted: Mapping[int, Floats],
    cells: Sequence[int],
    rank_map: RankMap,
    trend: Trend,
) -> Ranks:
    """The ranks in the mixture of a trend's earlier or later cells, at the treated covariates."""
    if len(cells) == 1 and cells[0] not in predicted:
        return observed.ranks(cells[0])
    shares = group_shares(rank_map, trend, observed.totals)
    cdf = average(shares, [observed.cdfs[cell] for cell in cells])
    if cells[0] in predicted:
        fitted = average(shares, [predicted[cell] for cell in cells])
        cdf = extended(fitted, cdf, model.span)
    return Ranks(cdf, model.data.in_cells(cells))


def offsets(model: Model, coefficients: Floats, cdf: Floats, weights: Weights) -> Floats:
    """(K, B): the shifts of the treated rows' index at which their mean probability is the `cdf`.

    They are zero but at the model's `aligned` thresholds.
    """
    index, result = model.index, np.zeros(cdf.shape)
    if not model.aligned.size or not model.link.is_bounded:
        return result
    threshold, draw = problems(model.aligned, cdf.shape[1])
    certain = is_one_sided(cdf[threshold, draw])
    result[threshold, draw] = _CERTAIN * certain * np.sign(cdf[threshold, draw] - 0.5)
    threshold, draw = threshold[~certain], draw[~certain]
    if not threshold.size:
        return result
    columns = index.matrices[model.table.target].columns
    slopes = index.untreated_loading(model.table.target) @ coefficients[:, threshold, draw]
    shares, wanted = weights.shares, cdf[threshold, draw]

    def derivatives(point: Floats, which: Ints, _: Precision) -> tuple[Floats, Floats]:
        def slab(rows: slice) -> list[Floats]:
            shifted = columns[:, rows].T @ slopes[:, which] + point
            return [
                weighted_sum(of_draws(shares[rows], draw[which]), function(shifted))
                for function in (model.link.cdf, model.link.density)
            ]

        mean, slope = sum_slabs(slab, len(shares), len(which))
        scale = (wanted * (1 - wanted))[which]  # So that a far tail is solved as exactly.
        return ((wanted[which] - mean) / scale)[None], (slope / scale)[None, None]

    start = np.zeros((1, len(draw)))
    solution, _ = Newton(derivatives, np.ones(1)).maximise(start)
    result[threshold, draw] = solution[0]
    return result


def bin_sample(model: Model) -> BinSample:
    """How mass lies within each bin: as the treated rows did, else as the controls do or did.

    In the outer bins the rows count where they land.
    """
    by_cell, rank_map, thresholds = model.data.by_cell, model.table.base_map, model.grid.thresholds
    values, _, weights = by_cell[rank_map.treated].distinct
    filled = by_cell[rank_map.treated].bin_counts > 0
    added, inside = [(values[:0], weights[:0])], (-np.inf, np.inf)
    if model.uses_tail_rule:
        lower, upper = model.outer_positions
        first, last = len(lower), len(thresholds) - 1 - len(upper)
        inside = (thresholds[first - 1].item() if first else -np.inf, thresholds[last - 1].item())
        filled[:first] = filled[last:] = False
        for tail in chain(*model.tail_shifts):
            earlier, cell = (
                by_cell[tail.rank_map.treated].distinct,
                by_cell[tail.rank_map.treated].cell,
            )
            shifted = tail.sign * tail.shifted(tail.sign * earlier.values)
            outside = shifted > inside[1] if tail.sign > 0 else shifted <= inside[0]
            if outside.any():
                scale = cell.total / by_cell[tail.rank_map.treated].distinct_total
                added.append((shifted[outside], earlier.weights[outside] * scale))
                filled[thresholds.searchsorted(shifted[outside])] = True
    for cells in (rank_map.after, rank_map.before):
        if filled.all():
            break
        # One cell's values in all the bins serve other cohorts too. A mixture seldom recurs.
        bins = tuple((~filled).nonzero()[0].tolist()) if len(cells) > 1 else None
        controls = _thinned(model.data.in_cells(cells), model.grid, bins)
        wanted = ~filled[controls.bins]
        added.append((controls.values[wanted], controls.weights[wanted]))
        filled[controls.bins] = True
    added_values, added_weights = map(np.concatenate, zip(*added, strict=True))
    return BinSample(thresholds, values, weights, added_values, added_weights, inside)


class _Binned(NamedTuple):
    values: Floats
    weights: Floats
    bins: Ints


@shared
def _thinned(
    outcomes: tuple[CellOutcome, ...], grid: Grid, bins: tuple[int, ...] | None
) -> _Binned:
    """The values of some cells in some `bins` or in all, cut to a few quantiles in each."""
    wanted = np.zeros(len(grid.thresholds), dtype=bool)
    wanted[slice(None) if bins is None else list(bins)] = True
    values, _, weights = merged([_in_bins(y.distinct, grid.thresholds, wanted) for y in outcomes])
    reached = wanted & (sum(outcome.bin_counts for outcome in outcomes) > 0)
    shape = WithinBins(grid.thresholds[reached], values, weights).thinned(_POINTS_PER_BIN)
    return _Binned(shape.values, shape.weights, grid.thresholds.searchsorted(shape.values))


def _in_bins(sample: Distinct, thresholds: Floats, wanted: Bools) -> Distinct:
    (inside,) = wanted.repeat(increments(sample.values.searchsorted(thresholds, "right"))).nonzero()
    return Distinct(*(array[inside] for array in sample))
