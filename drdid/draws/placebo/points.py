"""Clusters of a row or two, such as a state's yearly rate: errors are in the outcome's units."""

from collections.abc import Sequence
from math import prod

import numpy as np

from drdid.arrays import Floats, Ints, increments
from drdid.caching import shared
from drdid.cells import CellOutcome
from drdid.draws.placebo.clusters import Clusters, Controls, Errors, controls_of
from drdid.pools import pool_of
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
    # Ranks only divide the variance among the treated clusters, so a single one needs none.
    ranks = _ranks(clusters, model) if len(clusters.treated.clusters) > 1 else None
    errors = clusters.rescale(residuals[:, None], residuals**2, ranks=ranks)
    earlier = model.data.by_cell[model.table.base_move.treated]
    ids, position = earlier.cell.clusters
    at, is_there = clusters.treated.locate(ids)

    def of_rows(errors: Errors) -> Floats:
        variance = np.where(
            is_there, errors.treated[at], errors.treated.sum() / len(errors.treated)
        )
        independent = np.concatenate([clusters.of_treated(errors, cluster) for cluster in ids])
        return np.asarray((np.sqrt(variance)[:, None] * independent)[position])

    moves = clusters.of_controls(errors) + of_rows(errors)
    if of_places is not None:  # Only the places' average shock is taken out of each row.
        shocks = of_rows(clusters.rescale(of_places[:, None], of_places**2))
        moves += shocks - earlier.cell.weights @ shocks / earlier.cell.total
    values = shape.quantiles(np.sort(cdf.T.clip(0, 1)), _mid_ranks(earlier))[0][:, None] + moves
    nearest = ((shape.values[1:] + shape.values[:-1]) / 2).searchsorted(values)
    return shape.bins[nearest], earlier.cell.weights @ moves / earlier.cell.total, errors


def cdf_of(bins: Ints, n_bins: int, weights: Floats) -> Floats:
    """(K, B): the CDF of rows that land in these (n, B) `bins`, as runs between their steps."""
    (n_rows, n_draws), order = bins.shape, bins.argsort(axis=0)
    levels, edges = np.zeros((n_draws, n_rows + 1)), np.full((n_draws, n_rows + 1), n_bins)
    levels[:, 1:] = (weights[order].cumsum(axis=0) / weights.sum()).round(12).T
    edges[:, :-1] = bins[order, np.arange(n_draws)].T
    return levels.repeat(increments(edges).ravel()).reshape(n_draws, n_bins).T


def joint_cdf_of(bins: Sequence[Ints], shape: Sequence[int], weights: Floats) -> Floats:
    """(*shape, B): the same for two outcomes."""
    n_draws = bins[0].shape[1]
    position = np.ravel_multi_index(tuple(bins), shape) * n_draws + np.arange(n_draws)
    rows = np.repeat(weights / weights.sum(), n_draws)
    table = np.bincount(position.ravel(), rows, prod(shape) * n_draws).reshape(*shape, n_draws)
    for axis in range(len(shape)):
        np.cumsum(table, axis=axis, out=table)
    return np.asarray(table.round(12), dtype=float)


@shared
def _mid_ranks(outcome: CellOutcome) -> Floats:
    return mid_ranks(outcome.values, outcome.cell.weights)


def _ranks(clusters: Clusters, model: Model) -> tuple[Floats, Floats]:
    """The controls' and the treated clusters' earlier ranks among the controls, from -1 to 1."""
    move, data = model.table.base_move, model.data
    controls, _ = _cluster_means(data.in_cells(move.before), clusters.controls)
    treated, is_there = _cluster_means(data.in_cells([move.treated]), clusters.treated.clusters)
    ordered = np.sort(controls)

    def ranks(values: Floats) -> Floats:
        below, reached = ordered.searchsorted(values), ordered.searchsorted(values, "right")
        return np.asarray((below + reached) / len(ordered) - 1)

    return ranks(controls), ranks(treated) * is_there


def _residuals(clusters: Clusters, model: Model, at: int) -> Floats:
    """(G,): each control's later outcome less its counterfactual, in one of the moves' trends."""
    controls, in_cells = controls_of(clusters.comparison), model.data.in_cells
    by_rank = model.link.name != "identity" and not at
    errors = [
        _errors(controls, in_cells(trend.before), in_cells(trend.after), by_rank)
        for trend in (move.trends[at] for move in model.table.moves)
    ]
    return np.asarray(sum(error for error, _ in errors) / sum(seen for _, seen in errors))


@shared
def _errors(
    controls: Controls,
    before: tuple[CellOutcome, ...],
    after: tuple[CellOutcome, ...],
    by_rank: bool,
) -> tuple[Floats, Floats]:
    """(G,) each: the residuals over one trend, and 1 where a control has one, else 0."""
    (earlier, is_there), (later, _) = (
        _cluster_means(y, controls.clusters) for y in (before, after)
    )
    both, errors = is_there > 0, np.zeros(len(later))
    earlier, later, weights = earlier[both], later[both], controls.shares[both]
    if by_rank and len(earlier) >= 3:
        errors[both] = later - _left_out_in_turn(earlier, later, weights)
    else:
        errors[both] = later - earlier - np.average(later - earlier, weights=weights)
    return errors, is_there


def _cluster_means(outcomes: tuple[CellOutcome, ...], wanted: Ints) -> tuple[Floats, Floats]:
    position, is_there = pool_of(tuple(outcome.cell for outcome in outcomes)).locate(wanted)
    return _all_cluster_means(outcomes)[position], is_there


@shared
def _all_cluster_means(outcomes: tuple[CellOutcome, ...]) -> Floats:
    pool = pool_of(tuple(outcome.cell for outcome in outcomes))
    sums = pool.by_cluster(
        np.bincount(y.cell.clusters[1], y.cell.weights * y.values).astype(float) for y in outcomes
    )
    return sums / pool.cluster_totals


def _left_out_in_turn(before: Floats, after: Floats, weights: Floats) -> Floats:
    """Each unit's earlier outcome, moved by the other units' change at its rank."""
    if len(before) > _MOST_LEFT_OUT:
        return moved_values(before, before, after, weights)
    return moved_by_the_others(before, after, weights)
