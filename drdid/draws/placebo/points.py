"""Clusters of a row or two, such as a state's yearly rate: errors are in the outcome's units."""

from collections.abc import Sequence
from math import prod

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.draws.placebo.clusters import Clusters, Errors
from drdid.solver.model import Model
from drdid.solver.ranks import mid_ranks, moved_by_the_others, moved_values
from drdid.solver.shape import Shape

# Among more controls than this, one's own part in the change at its rank is too small to repay
# leaving each out in turn, whose cost grows with their square.
_MOST_LEFT_OUT = 400


def moved_points(
    clusters: Clusters, model: Model, shape: Shape, cdf: Floats
) -> tuple[Ints, Floats, Errors]:
    """Move each treated row's counterfactual by an error of its cluster's own.

    Gives the (n, B) bins in which the rows land, the (B,) error of their mean, and the rescaling.
    """
    of_places = _residuals(clusters, model, 1) if model.table.base_move.corrections else None
    residuals = _residuals(clusters, model, 0) - (0.0 if of_places is None else of_places)
    errors = clusters.rescale(residuals[:, None], residuals**2, ranks=_ranks(clusters, model))
    earlier = model.data.by_cell[model.table.base_move.treated]
    ids, position = earlier.cell.clusters
    at, is_there = clusters.treated.locate(ids)

    def of_rows(errors: Errors) -> Floats:
        variance = np.where(is_there, errors.treated[at], errors.treated.mean())
        independent = np.vstack([clusters.of_treated(errors, cluster) for cluster in ids])
        return np.asarray((np.sqrt(variance)[:, None] * independent)[position])

    moves = clusters.of_controls(errors) + of_rows(errors)
    if of_places is not None:  # Only the places' average shock is taken out of each row.
        shocks = of_rows(clusters.rescale(of_places[:, None], of_places**2))
        moves += shocks - earlier.cell.weights @ shocks / earlier.cell.total
    ranks = mid_ranks(earlier.values, earlier.cell.weights)
    values = shape.quantiles(np.sort(cdf.T.clip(0, 1)), ranks)[0][:, None] + moves
    nearest = np.searchsorted((shape.values[1:] + shape.values[:-1]) / 2, values)
    return shape.bins[nearest], earlier.cell.weights @ moves / earlier.cell.total, errors


def cdf_of(bins: Sequence[Ints], shape: Sequence[int], weights: Floats) -> Floats:
    """(*shape, B): the CDF, or the joint CDF, of rows that land in these (n, B) `bins`."""
    n_draws = bins[0].shape[1]
    position = np.ravel_multi_index(tuple(bins), shape) * n_draws + np.arange(n_draws)
    rows = np.repeat(weights / weights.sum(), n_draws)
    table = np.bincount(position.ravel(), rows, prod(shape) * n_draws).reshape(*shape, n_draws)
    for axis in range(len(shape)):
        np.cumsum(table, axis=axis, out=table)
    return np.asarray(table.round(12), dtype=float)


def _ranks(clusters: Clusters, model: Model) -> tuple[Floats, Floats]:
    """The controls' and the treated clusters' earlier ranks among the controls, from -1 to 1."""
    move = model.table.base_move
    controls, _ = _cluster_means(clusters, model, move.before, clusters.controls)
    treated, is_there = _cluster_means(clusters, model, [move.treated], clusters.treated.clusters)
    ordered = np.sort(controls)

    def ranks(values: Floats) -> Floats:
        below, reached = ordered.searchsorted(values), ordered.searchsorted(values, "right")
        return np.asarray((below + reached) / len(ordered) - 1)

    return ranks(controls), ranks(treated) * is_there


def _residuals(clusters: Clusters, model: Model, at: int) -> Floats:
    """(G,): each control's later outcome less its counterfactual, in one of the moves' trends."""
    trends = [move.trends[at] for move in model.table.moves]
    later, _ = _cluster_means(clusters, model, trends[0].after, clusters.controls)
    errors, seen = [], []
    for trend in trends:
        earlier, is_there = _cluster_means(clusters, model, trend.before, clusters.controls)
        both, error = is_there > 0, np.zeros(len(later))
        before, after, weights = earlier[both], later[both], clusters.control_shares[both]
        if model.link.name == "identity" or len(before) < 3 or at:
            error[both] = after - before - np.average(after - before, weights=weights)
        else:
            error[both] = after - _left_out_in_turn(before, after, weights)
        errors.append(error)
        seen.append(is_there)
    return np.asarray(np.average(errors, axis=0, weights=seen))


def _cluster_means(
    clusters: Clusters, model: Model, cells: Sequence[int], wanted: Ints
) -> tuple[Floats, Floats]:
    pool, outcomes = clusters.comparison.pool(cells), [model.data.by_cell[cell] for cell in cells]
    sums = pool.by_cluster(
        np.bincount(y.cell.clusters[1], y.cell.weights * y.values).astype(float) for y in outcomes
    )
    position, is_there = pool.locate(wanted)
    return (sums / pool.cluster_totals)[position], is_there


def _left_out_in_turn(before: Floats, after: Floats, weights: Floats) -> Floats:
    """Each unit's earlier outcome, moved by the other units' change at its rank."""
    if len(before) > _MOST_LEFT_OUT:
        return moved_values(before, before, after, weights)
    return moved_by_the_others(before, after, weights)
