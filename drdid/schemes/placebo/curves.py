"""Clusters of many rows: each control's whole CDF, less its own counterfactual, is an error."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from drdid.core.cell_table import Side, in_treated_places
from drdid.core.method import Cdfs, OutcomeFit
from drdid.core.study import SMALL_SAMPLE_ROWS
from drdid.core.within_bins import summed_by_parts
from drdid.numerics.arrays import Floats, Ints, average, increments
from drdid.schemes.placebo.clusters import Clusters, Errors
from drdid.schemes.placebo.outcome import Outcome

# What is left of a curve after its shift varies about as much as this many independent numbers.
REST_DF = 4.0
# Shares are kept this far from 0 and 1, where their log-odds would be infinite.
EDGE = 1e-6


class Gaps(NamedTuple):
    """The controls' (G, K) CDFs, as `seen` and as `expected`.

    With further trends, `of_places` is the part of their gap that a cluster's other rows show too,
    and that is already in what is expected. `noise` is then that of `_relative_noise`.
    """

    seen: Floats
    expected: Floats
    of_places: Floats | None = None
    noise: Floats | float = 1.0


def curve_errors(clusters: Clusters, estimate: Cdfs, gaps: Gaps) -> tuple[Floats, Errors]:
    """(K, B or D) errors of the counterfactual, and the rescaling of their leading part.

    A shock mostly shifts a distribution, while the noise of a sample is rough. So the shift and
    the rest of each curve are rescaled apart.
    """
    ranks = np.sort(estimate.counterfactual + estimate.treated).clip(0, 2) / 2
    masses, variance = increments(ranks), ranks * (1 - ranks)

    def split(curves: Floats) -> tuple[Errors, Floats]:
        errors = _at_ranks(curves, (gaps.seen + gaps.expected) / 2, ranks)
        shift = errors @ masses / max(variance @ masses, 1e-300)
        return clusters.rescale(shift[:, None], shift**2), errors - shift[:, None] * variance

    leading, rest = split(gaps.seen - gaps.expected)
    others = clusters.rescale(rest, rest**2 @ (masses / np.maximum(variance, EDGE)), REST_DF)
    shifts = clusters.total(leading)
    if gaps.of_places is not None:  # Shocks to places cancel only if the shares are equal.
        shifts += clusters.total(split(gaps.of_places)[0], clusters.excess_shares)
    return variance[:, None] * shifts + np.asarray(gaps.noise).reshape(-1, 1) * clusters.total(
        others
    ), leading


def mean_errors(clusters: Clusters, estimate: OutcomeFit, gaps: Gaps) -> Floats:
    """(1, B or D): those of the counterfactual's mean, from the area of each control's gap.

    Where a CDF has few steps, or a panel's two nearly coincide, the gap is a row of slivers. Read
    at the treated's ranks they would lose their width. Areas are rescaled by standard deviations,
    each drawn to the controls' average as far as its rows are few. The treated's is only
    ever raised.
    """
    centres = estimate.sample.within_bins.centres
    centres = centres - increments(estimate.treated) @ centres
    pool = clusters.comparison.sides[Side.CONTROL_AFTER]
    rows = np.append(
        pool.of_clusters(pool.cluster_rows, clusters.controls), clusters.treated.cluster_rows.sum()
    )
    cdfs = [[gaps.seen, estimate.treated], [gaps.expected, estimate.counterfactual]]
    masses = increments(np.sort([np.vstack(each) for each in cdfs]).clip(0, 1))
    squares = rows * (masses @ centres**2 - (masses @ centres) ** 2).clip(0).mean(axis=0)
    usual = squares[:-1].sum() / max((rows[:-1] - 1).sum(), 1)
    variances = (squares + SMALL_SAMPLE_ROWS * usual) / (rows - 1 + SMALL_SAMPLE_ROWS)
    variances[-1] = max(variances[-1], squares[-1] / max(rows[-1] - 1, 1))
    scales = np.sqrt(variances[-1] / variances[:-1]) if usual > 0 else 1.0

    widths = summed_by_parts(centres)

    def rescaled(areas: Floats) -> Errors:
        return clusters.rescale(areas[:, None], areas**2)

    # Controls of one size cannot show how much of their error is the noise of a sample. The rows'
    # spread does, up to the whole error, and that much grows as a treated cluster is smaller.
    areas = (gaps.seen - gaps.expected) @ widths * scales
    of_one_row = min(2 * variances[-1], np.mean(areas**2) / np.mean(1 / rows[:-1]))
    own, noise = rescaled(areas), of_one_row / clusters.treated.cluster_rows
    errors = clusters.total(replace(own, treated=np.maximum(own.treated, noise)))
    if gaps.of_places is not None:
        errors += clusters.total(rescaled(gaps.of_places @ widths * scales), clusters.excess_shares)
    return errors


def control_gaps(clusters: Clusters, outcome: Outcome) -> Gaps:
    """Each control's later CDF, and its earlier ones moved as all controls' were."""
    first = _along_trend(clusters, outcome, 0)
    if not outcome.data.table.base_map.further_trends:
        return first
    others = _along_trend(clusters, outcome, 1)
    of_places = others.seen - others.expected
    noise: Floats | float = 1.0
    if not outcome.is_linear:  # To first order, the same gap in log-odds.
        noise = _relative_noise(outcome.data.counts, np.sort(outcome.estimate.counterfactual))
        pool = clusters.comparison.pool(outcome.data.table.base_map.trends[1].after)
        half_row = 0.5 / pool.cluster_rows[pool.locate(clusters.controls)[0], None]
        ours, theirs = ((each.seen + each.expected) / 2 for each in (first, others))
        of_places *= ours * (1 - ours) / np.maximum(theirs * (1 - theirs), half_row / 2)
    return Gaps(first.seen, first.expected + of_places, of_places, noise)


def _relative_noise(counts: Ints, counterfactual: Floats) -> Floats:
    """(K,): the sampling error in the treated places' log-odds, over the controls' at that rank.

    A side adds 1 / (n F (1 - F)) to the variance. Where the treated places' four sides overlap
    less than the controls' do, their tails are the noisier, which no control can show.
    """
    cdfs = counts / counts[:, -1:]
    cdfs[Side.TREATED_AFTER] = counterfactual.clip(0, 1)
    treated = [side for side in range(len(counts)) if in_treated_places(side)]
    controls = [side for side in range(len(counts)) if not in_treated_places(side)]
    at_rank = (
        cdfs[Side.CONTROL_AFTER].searchsorted(cdfs[Side.TREATED_AFTER]).clip(0, cdfs.shape[1] - 1)
    )
    ours, theirs = (
        np.sum(1 / (counts[treated, -1:] * each * (1 - each) + 1), axis=0)
        for each in (cdfs[treated], cdfs[controls][:, at_rank])
    )
    return np.asarray(np.sqrt(ours / theirs))


def _along_trend(clusters: Clusters, outcome: Outcome, at: int) -> Gaps:
    trends = [rank_map.trends[at] for rank_map in outcome.data.table.rank_maps]
    seen, target, _ = _in_period(clusters, outcome, trends[0].after)
    moved, weights = [], []
    for trend in trends:
        cdf, origin, weight = _in_period(clusters, outcome, trend.before)
        moved.append(outcome.shifted(cdf, origin, target))
        weights.append(weight[:, None])
    return Gaps(seen, average(np.array(weights) / sum(weights), moved))


def _in_period(
    clusters: Clusters, outcome: Outcome, cells: Sequence[int]
) -> tuple[Floats, Floats, Floats]:
    """Each control's CDF, that of all the `cells` at its covariates and group, and its weight."""
    pool, index = clusters.comparison.pool(cells), outcome.data.index
    below = pool.by_cluster(outcome.data.by_cell[cell].cluster_below for cell in cells)
    pooled = np.asarray(sum(outcome.data.by_cell[cell].below for cell in cells)) / pool.total
    if index.has_covariates or len(cells) > 1:
        sums = pool.by_cluster(outcome.fitted_by_cluster(c) for c in cells)
        fitted, mean = sums / pool.cluster_totals[:, None], sums.sum(axis=0) / pool.total
        pooled = outcome.shifted(pooled, mean, fitted)
    at, _ = pool.locate(clusters.controls)
    cdfs = below.take(at, axis=0)
    return (
        cdfs / cdfs[:, -1:],
        pooled if pooled.ndim == 1 else pooled[at],
        pool.of_clusters(pool.cluster_totals, clusters.controls),
    )


def _at_ranks(errors: Floats, cdfs: Floats, ranks: Floats) -> Floats:
    """Each cluster's error where its row of `cdfs` is nearest each of the target's `ranks`."""
    wanted = special.logit(ranks.clip(EDGE, 1 - EDGE))
    cdfs = np.maximum.accumulate(cdfs, axis=1).clip(EDGE, 1 - EDGE)
    odds, (n_clusters, size) = special.logit(cdfs), cdfs.shape
    # One search serves all the clusters, with their log-odds set apart by more than they span.
    cluster = np.arange(n_clusters)[:, None]
    apart = 3 * special.logit(1 - EDGE) * cluster
    midpoints = ((odds[:, 1:] + odds[:, :-1]) / 2 + apart).ravel()
    nearest = midpoints.searchsorted(wanted + apart) - (size - 1) * cluster
    first, last = (cdfs <= EDGE).sum(axis=1), (cdfs < 1 - EDGE).sum(axis=1) - 1
    at = nearest.clip(first[:, None], last[:, None])
    standardised = (errors / np.sqrt(cdfs * (1 - cdfs)))[cluster, at] * (first <= last)[:, None]
    return np.asarray(standardised * np.sqrt(ranks * (1 - ranks)))
