"""Clusters of many rows: each control's whole CDF, less its own counterfactual, is an error."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from drdid.arrays import Floats, Ints
from drdid.draws.placebo.clusters import Clusters, Errors
from drdid.solver.carrying import odds_shifted
from drdid.solver.cluster_sums import fitted_by_cluster
from drdid.solver.marginal import Fit
from drdid.solver.model import Model
from drdid.solver.pair_model import PairModel
from drdid.solver.weights import cumulate

# What is left of a curve after its shift varies about as much as this many independent numbers.
_REST_DF = 4.0
# Shares are kept this far from 0 and 1, where their log-odds would be infinite.
_EDGE = 1e-6


def curve_errors(clusters: Clusters, model: Model, estimate: Fit) -> tuple[Floats, Errors]:
    """(K, B) errors of the counterfactual, and the rescaling of their leading part.

    A shock mostly shifts a distribution, while the noise of a sample is rough. So the shift and
    the rest of each curve are rescaled apart.
    """
    seen, expected = _control_counterfactuals(clusters, model, estimate)
    ranks = np.sort(estimate.counterfactual[:, 0] + estimate.treated[:, 0]).clip(0, 2) / 2
    errors = _at_ranks(seen - expected, (seen + expected) / 2, ranks)
    masses, variance = np.diff(ranks, prepend=0.0), ranks * (1 - ranks)
    shift = errors @ masses / max(variance @ masses, 1e-300)
    rest = errors - shift[:, None] * variance
    leading = clusters.rescale(shift[:, None], shift**2)
    others = clusters.rescale(rest, rest**2 @ (masses / np.maximum(variance, _EDGE)), _REST_DF)
    return variance[:, None] * clusters.total(leading) + clusters.total(others), leading


def _control_counterfactuals(
    clusters: Clusters, model: Model, estimate: Fit
) -> tuple[Floats, Floats]:
    """(G, K): each control's later CDF, and its earlier ones moved as all controls' were."""
    seen, target, _ = _in_period(clusters, model, estimate, model.table.base_move.after)
    moved, weights = [], []
    for move in model.table.moves:
        cdf, origin, weight = _in_period(clusters, model, estimate, move.before)
        moved.append(_shifted(model, cdf, origin, target))
        weights.append(np.broadcast_to(weight[:, None], cdf.shape))
    return seen, np.average(moved, axis=0, weights=weights)


def _shifted(model: Model, cdf: Floats, origin: Floats, target: Floats) -> Floats:
    if model.link.name == "identity":
        return np.asarray(cdf + target - origin)
    return odds_shifted(cdf, origin, target)


def _in_period(
    clusters: Clusters, model: Model, estimate: Fit, cells: Sequence[int]
) -> tuple[Floats, Floats, Floats]:
    """Each control's CDF, that of all the `cells` at its covariates and group, and its weight."""
    pool, index = clusters.comparison.pool(cells), model.index
    below = pool.by_cluster(model.data.by_cell[cell].cluster_below for cell in cells)
    pooled = np.sum([model.data.by_cell[cell].below for cell in cells], axis=0) / pool.total
    if index.has_covariates or len(cells) > 1:
        sums = pool.by_cluster(fitted_by_cluster(model, estimate, c, 1)[:, 0] for c in cells)
        fitted, mean = sums / pool.cluster_totals[:, None], sums.sum(axis=0) / pool.total
        pooled = _shifted(model, pooled, mean, fitted)
    at, is_there = pool.locate(clusters.controls)
    cdfs = below[at] / below[at, -1:]
    return cdfs, np.broadcast_to(pooled, below.shape)[at], pool.cluster_totals[at] * is_there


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
    clusters: Clusters, model: PairModel, joint: Floats, margins: Sequence[Floats]
) -> Floats:
    """(interior pairs, B) errors of a counterfactual `joint` CDF, given its marginals' draws.

    They are what the marginals' errors bring with them, and each control's change in dependence.
    """
    changes, move = [], model.index.table.base_move
    tables = [_joint_cdfs(clusters, model, cells) for cells in (move.before, move.after)]
    for table in tables:
        pooled = np.tensordot(clusters.control_shares, table, 1)
        first, second = _slopes(pooled[:-1, :-1], pooled[:-1, -1], pooled[-1, :-1])
        gap = table - pooled
        changes.append(gap[:, :-1, :-1] - first * gap[:, :-1, -1:] - second * gap[:, -1:, :-1])
    errors = (changes[1] - changes[0]).reshape(len(tables[0]), -1)
    drawn = clusters.total(clusters.rescale(errors, (errors**2).mean(axis=1), _REST_DF))
    one, other = (cdf[axis.positions[:-1]] for cdf, axis in zip(margins, model.axes, strict=True))
    first, second = _slopes(joint.reshape(len(one), -1), one[:, 0], other[:, 0])
    brought = first[:, :, None] * (one[:, 1:] - one[:, :1])[:, None]
    brought += second[:, :, None] * (other[:, 1:] - other[:, :1])
    return np.asarray(drawn + brought.reshape(drawn.shape))


def _joint_cdfs(clusters: Clusters, model: PairModel, cells: Sequence[int]) -> Floats:
    """(G, J, J')."""

    def by_cluster(cell: int) -> Floats:
        ids, position = model.cells[cell].clusters
        bins: list[Ints] = [position, *(axis.bins[cell] for axis in model.axes)]
        table = cumulate(bins, (len(ids), *model.shape), model.cells[cell].weights[:, None])
        return np.diff(table[..., 0], axis=0, prepend=0.0)

    pool = clusters.comparison.pool(cells)
    table = pool.by_cluster(map(by_cluster, cells))[pool.locate(clusters.controls)[0]]
    return np.asarray(table / table[:, -1:, -1:])


def _slopes(joint: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """The joint CDF's derivatives in each marginal, at a constant odds ratio."""
    one, other = first[:, None], second[None]
    cells = [joint, one - joint, other - joint, 1 - one - other + joint]
    both, only_first, only_second, neither = (1 / np.maximum(mass, _EDGE) for mass in cells)
    total = both + only_first + only_second + neither
    return (only_first + neither) / total, (only_second + neither) / total
