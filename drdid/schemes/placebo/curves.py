"""Clusters of many rows: each control's whole CDF, less its own counterfactual, is an error."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from drdid.core.cell_table import Side, in_treated_places
from drdid.core.cells import CellOutcome
from drdid.core.cluster_sums import by_cluster
from drdid.methods.dependence.model import PairModel
from drdid.methods.regression.algorithm import Fit
from drdid.methods.regression.model import Model
from drdid.numerics.arrays import Floats, Ints, average, increments
from drdid.numerics.links import odds_shifted
from drdid.numerics.tally import cumulate
from drdid.schemes.placebo.clusters import Clusters, Errors

# What is left of a curve after its shift varies about as much as this many independent numbers.
_REST_DF = 4.0
# Shares are kept this far from 0 and 1, where their log-odds would be infinite.
_EDGE = 1e-6


class Gaps(NamedTuple):
    """The controls' (G, K) CDFs, as `seen` and as `expected`.

    In a triple difference `of_places` is the part of their gap that the ineligible rows show too,
    and that is already in what is expected. `noise` is then that of `_relative_noise`.
    """

    seen: Floats
    expected: Floats
    of_places: Floats | None = None
    noise: Floats | float = 1.0


def curve_errors(clusters: Clusters, estimate: Fit, gaps: Gaps) -> tuple[Floats, Errors]:
    """(K, B) errors of the counterfactual, and the rescaling of their leading part.

    A shock mostly shifts a distribution, while the noise of a sample is rough. So the shift and
    the rest of each curve are rescaled apart.
    """
    ranks = np.sort(estimate.counterfactual[:, 0] + estimate.treated[:, 0]).clip(0, 2) / 2
    masses, variance = increments(ranks), ranks * (1 - ranks)

    def split(curves: Floats) -> tuple[Errors, Floats]:
        errors = _at_ranks(curves, (gaps.seen + gaps.expected) / 2, ranks)
        shift = errors @ masses / max(variance @ masses, 1e-300)
        return clusters.rescale(shift[:, None], shift**2), errors - shift[:, None] * variance

    leading, rest = split(gaps.seen - gaps.expected)
    others = clusters.rescale(rest, rest**2 @ (masses / np.maximum(variance, _EDGE)), _REST_DF)
    shifts = clusters.total(leading)
    if gaps.of_places is not None:  # Shocks to places cancel only if the shares are equal.
        shifts += clusters.total(split(gaps.of_places)[0], clusters.excess_shares)
    return variance[:, None] * shifts + np.asarray(gaps.noise).reshape(-1, 1) * clusters.total(
        others
    ), leading


def control_gaps(clusters: Clusters, model: Model, estimate: Fit) -> Gaps:
    """Each control's later CDF, and its earlier ones moved as all controls' were."""
    eligible = _along_trend(clusters, model, estimate, 0)
    if not model.table.base_map.ineligible_changes:
        return eligible
    others = _along_trend(clusters, model, estimate, 1)
    of_places = others.seen - others.expected
    noise: Floats | float = 1.0
    if model.link.name != "identity":  # To first order, the same gap in log-odds.
        noise = _relative_noise(model.data.counts, np.sort(estimate.counterfactual[:, 0]))
        pool = clusters.comparison.sides[Side.INELIGIBLE_CONTROL_AFTER]
        half_row = 0.5 / pool.cluster_rows[pool.locate(clusters.controls)[0], None]
        ours, theirs = ((each.seen + each.expected) / 2 for each in (eligible, others))
        of_places *= ours * (1 - ours) / np.maximum(theirs * (1 - theirs), half_row / 2)
    return Gaps(eligible.seen, eligible.expected + of_places, of_places, noise)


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


def _along_trend(clusters: Clusters, model: Model, estimate: Fit, at: int) -> Gaps:
    trends = [rank_map.trends[at] for rank_map in model.table.rank_maps]
    seen, target, _ = _in_period(clusters, model, estimate, trends[0].after)
    moved, weights = [], []
    for trend in trends:
        cdf, origin, weight = _in_period(clusters, model, estimate, trend.before)
        moved.append(shifted(model, cdf, origin, target))
        weights.append(weight[:, None])
    return Gaps(seen, average(np.array(weights) / sum(weights), moved))


def shifted(model: Model, cdf: Floats, origin: Floats, target: Floats) -> Floats:
    """A `cdf` under the shift that takes `origin` to `target`."""
    if model.link.name == "identity":
        return np.asarray(cdf + target - origin)
    return odds_shifted(cdf, origin, target)


def _in_period(
    clusters: Clusters, model: Model, estimate: Fit, cells: Sequence[int]
) -> tuple[Floats, Floats, Floats]:
    """Each control's CDF, that of all the `cells` at its covariates and group, and its weight."""
    pool, index = clusters.comparison.pool(cells), model.index
    below = pool.by_cluster(model.data.by_cell[cell].cluster_below for cell in cells)
    pooled = np.asarray(sum(model.data.by_cell[cell].below for cell in cells)) / pool.total
    if index.has_covariates or len(cells) > 1:
        sums = pool.by_cluster(fitted_by_cluster(model, estimate, c) for c in cells)
        fitted, mean = sums / pool.cluster_totals[:, None], sums.sum(axis=0) / pool.total
        pooled = shifted(model, pooled, mean, fitted)
    at, _ = pool.locate(clusters.controls)
    cdfs = below.take(at, axis=0)
    return (
        cdfs / cdfs[:, -1:],
        pooled if pooled.ndim == 1 else pooled[at],
        pool.of_clusters(pool.cluster_totals, clusters.controls),
    )


def fitted_by_cluster(model: Model, estimate: Fit, cell: int) -> Floats:
    """(G, K): the sum of a cell's weighted, fitted probabilities in each of its clusters."""
    if cell in estimate.residuals:
        return model.data.by_cell[cell].cluster_below - estimate.residuals[cell]
    (low, high), rows = model.span, by_cluster(model.index.cells[cell])
    slopes = model.index.loading(cell) @ estimate.coefficients[:, low : high + 1, 0]
    on_terms = model.index.mapping.T @ slopes

    def probabilities(entries: slice) -> list[Floats]:
        return [model.link.cdf_of_product(rows.terms[entries], on_terms)]

    sums = rows.sums(probabilities, slopes.shape[1], times_terms=False)[0][:, 0]
    return sums.take(np.arange(len(estimate.treated)) - low, axis=1, mode="clip")


def _at_ranks(errors: Floats, cdfs: Floats, ranks: Floats) -> Floats:
    """Each cluster's error where its row of `cdfs` is nearest each of the target's `ranks`."""
    wanted = special.logit(ranks.clip(_EDGE, 1 - _EDGE))
    cdfs = np.maximum.accumulate(cdfs, axis=1).clip(_EDGE, 1 - _EDGE)
    odds, (n_clusters, size) = special.logit(cdfs), cdfs.shape
    # One search serves all the clusters, with their log-odds set apart by more than they span.
    cluster = np.arange(n_clusters)[:, None]
    apart = 3 * special.logit(1 - _EDGE) * cluster
    midpoints = ((odds[:, 1:] + odds[:, :-1]) / 2 + apart).ravel()
    nearest = midpoints.searchsorted(wanted + apart) - (size - 1) * cluster
    first, last = (cdfs <= _EDGE).sum(axis=1), (cdfs < 1 - _EDGE).sum(axis=1) - 1
    at = nearest.clip(first[:, None], last[:, None])
    standardised = (errors / np.sqrt(cdfs * (1 - cdfs)))[cluster, at] * (first <= last)[:, None]
    return np.asarray(standardised * np.sqrt(ranks * (1 - ranks)))


def pair_errors(
    clusters: Clusters, model: PairModel, joint: Floats, margins: Sequence[Floats], errors: Floats
) -> Floats:
    """(interior pairs, B) errors of a counterfactual `joint` CDF, given its marginals' draws.

    They are what the marginals' errors bring with them, and the controls' `errors` in dependence.
    """
    drawn = clusters.total(clusters.rescale(errors, (errors**2).mean(axis=1), _REST_DF))
    one, other = (cdf[axis.positions[:-1]] for cdf, axis in zip(margins, model.axes, strict=True))
    first, second = _slopes(joint.reshape(len(one), -1), one[:, 0], other[:, 0])
    brought = first[:, :, None] * (one[:, 1:] - one[:, :1])[:, None]
    brought += second[:, :, None] * (other[:, 1:] - other[:, :1])
    return np.asarray(drawn + brought.reshape(drawn.shape))


def dependence_errors(clusters: Clusters, model: PairModel) -> Floats:
    """(G, interior pairs): each control's change in dependence, against that of them all."""

    def gaps(cells: Sequence[int]) -> Floats:
        pool = clusters.comparison.pool(cells)
        by_cell = ([axis.model.data.by_cell[cell] for axis in model.axes] for cell in cells)
        tables = pool.by_cluster(joint_cdfs_of(model, outcomes) for outcomes in by_cell)
        tables = tables[pool.locate(clusters.controls)[0]]
        tables /= tables[:, -1:, -1:]
        pooled = np.tensordot(clusters.seen.shares, tables, 1)
        return dependence_gaps(tables - pooled, pooled)

    trends = model.index.table.base_map.control_trends
    return np.asarray(sum(t.sign * (gaps(t.after) - gaps(t.before)) for t in trends))


def dependence_gaps(gaps: Floats, pooled: Floats) -> Floats:
    """(G, interior pairs): what marginals leave of (G, J, J') `gaps` from a `pooled` joint CDF."""
    first, second = _slopes(pooled[:-1, :-1], pooled[:-1, -1], pooled[-1, :-1])
    left = gaps[:, :-1, :-1] - first * gaps[:, :-1, -1:] - second * gaps[:, -1:, :-1]
    return np.asarray(left.reshape(len(gaps), -1))


def joint_cdfs_of(model: PairModel, outcomes: Sequence[CellOutcome]) -> Floats:
    """(G, J, J'): each cluster's weight at or below the pairs of thresholds, in one cell."""
    cell = outcomes[0].cell
    ids, position = cell.clusters
    bins = [
        axis.positions.searchsorted(y.bins) for axis, y in zip(model.axes, outcomes, strict=True)
    ]
    table = cumulate([position, *bins], (len(ids), *model.shape), cell.weights[:, None])
    return np.diff(table[..., 0], axis=0, prepend=0.0)


def _slopes(joint: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """The joint CDF's derivatives in each marginal, at a constant odds ratio."""
    one, other = first[:, None], second[None]
    cells = [joint, one - joint, other - joint, 1 - one - other + joint]
    both, only_first, only_second, neither = (1 / np.maximum(mass, _EDGE) for mass in cells)
    total = both + only_first + only_second + neither
    return (only_first + neither) / total, (only_second + neither) / total
