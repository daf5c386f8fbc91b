"""Clusters of a row or two, such as a state's yearly rate: errors are in the outcome's units."""

from collections.abc import Sequence

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.cells import Observed
from drdid.inference.placebo.clusters import Clusters, Errors, among
from drdid.solver.model import Model
from drdid.solver.shape import Shape
from drdid.solver.weights import cumulate
from drdid.study import CONTROL_AFTER, TREATED_AFTER, TREATED_BEFORE, earlier_cells

# Among more controls than this, one's own part in the change at its rank is too small to matter.
_MOST_LEFT_OUT = 400


def moved_points(
    clusters: Clusters, model: Model, shape: Shape, cdf: Floats
) -> tuple[Ints, Floats, Errors]:
    """Move each treated row's counterfactual by an error of its cluster's own.

    Gives the (n, B) bins in which the rows land, the (B,) error of their mean, and the rescaling.
    """
    residuals = _residuals(clusters, model)
    errors = clusters.rescale(residuals[:, None], residuals**2)
    earlier = model.margin.observed[TREATED_BEFORE]
    ids, position = earlier.cell.clusters
    at, there = among(model.cells[TREATED_AFTER], ids)
    variance = np.where(there, errors.treated[at], errors.treated.mean())
    own = np.vstack([clusters.shuffled(errors.draws, int(key)) for key in ids])
    moves = (np.sqrt(variance)[:, None] * own + np.sqrt(errors.control) * errors.draws)[position]
    ranks = _mid_ranks(earlier.values, earlier.cell.weights)
    values = shape.quantiles(np.sort(cdf.T.clip(0, 1)), ranks)[0][:, None] + moves
    nearest = np.searchsorted((shape.values[1:] + shape.values[:-1]) / 2, values)
    return shape.bins[nearest], earlier.cell.weights @ moves / earlier.cell.total, errors


def cdf_of(bins: Sequence[Ints], shape: Sequence[int], weights: Floats) -> Floats:
    """(*shape, B): the CDF, or the joint CDF, of rows that land in these (n, B) `bins`."""
    n_draws = bins[0].shape[1]
    draw = np.broadcast_to(np.arange(n_draws), bins[0].shape)
    rows = np.repeat(weights / weights.sum(), n_draws)[:, None]
    table = cumulate([own.ravel() for own in (*bins, draw)], (*shape, n_draws), rows)[..., 0]
    return np.diff(table, prepend=0.0).round(12)


def _residuals(clusters: Clusters, model: Model) -> Floats:
    """(G,): each control's later outcome less its counterfactual, had it been the one treated."""
    later, _ = _means(model.margin.observed[CONTROL_AFTER], clusters.controls)
    errors, seen = [], []
    for control, _ in earlier_cells(len(model.cells)):
        earlier, there = _means(model.margin.observed[control], clusters.controls)
        own, error = there > 0, np.zeros(len(later))
        both = earlier[own], later[own], clusters.shares[0][own]
        if model.link.name == "identity" or own.sum() < 3:
            error[own] = both[1] - both[0] - np.average(both[1] - both[0], weights=both[2])
        else:
            error[own] = both[1] - _carried(*both)
        errors.append(error)
        seen.append(there)
    return np.asarray(np.average(errors, axis=0, weights=seen))


def _means(observed: Observed, clusters: Ints) -> tuple[Floats, Floats]:
    cell = observed.cell
    at, there = among(cell, clusters)
    sums = np.bincount(cell.clusters[1], cell.weights * observed.values)
    return (sums / cell.cluster_totals)[at], there


def _carried(earlier: Floats, later: Floats, weights: Floats) -> Floats:
    """Each unit's earlier outcome, moved by the others' change at its rank."""
    size, orders = len(earlier), [np.argsort(own, kind="stable") for own in (earlier, later)]
    carried = earlier.copy()
    for left_out in np.arange(size)[:, None] if size <= _MOST_LEFT_OUT else [np.arange(size)]:
        first, second = (own[own != left_out] if len(left_out) == 1 else own for own in orders)
        before, after = (np.cumsum(weights[own]) - weights[own] / 2 for own in (first, second))
        values, ties = np.unique(earlier[first], return_inverse=True)
        change = (
            np.bincount(ties, np.interp(before, after, later[second])) / np.bincount(ties) - values
        )
        carried[left_out] += np.interp(earlier[left_out], values, change)
    return carried


def _mid_ranks(values: Floats, weights: Floats) -> Floats:
    order, ranks = np.argsort(values, kind="stable"), np.empty(len(values))
    ranks[order] = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return ranks
