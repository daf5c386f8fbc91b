"""Clusters of a row or two, such as a state's yearly rate: errors are in the outcome's units."""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np

from drdid.core.cells import CellOutcome
from drdid.core.pools import pool_of
from drdid.numerics.arrays import Floats, Ints, accumulate, are_equal
from drdid.numerics.caching import shared
from drdid.schemes.placebo.clusters import Clusters, Controls, Errors
from drdid.schemes.placebo.outcome import Outcome
from drdid.schemes.placebo.units import Units, mid_ranks, moved_by_the_others


def moved_points(clusters: Clusters, outcome: Outcome, cdf: Floats) -> tuple[Ints, Floats, Errors]:
    """Move each treated row's place in the counterfactual `cdf` by an error of its cluster's own.

    Gives the (n, B) bins in which the rows land, the (B,) error of their mean, and the rescaling.
    """
    of_places = (
        _residuals(clusters, outcome, 1) if outcome.data.table.base_map.further_trends else None
    )
    residuals = _residuals(clusters, outcome, 0) - (0.0 if of_places is None else of_places)
    # Ranks only divide the variance among the treated clusters, so a single one needs none.
    ranks = _ranks(clusters, outcome) if len(clusters.treated.clusters) > 1 else None
    errors = clusters.rescale(residuals[:, None], residuals**2, ranks=ranks)
    earlier = outcome.data.by_cell[outcome.data.table.base_map.treated]
    ids, position = earlier.cell.clusters

    def of_rows(errors: Errors) -> Floats:
        variance = errors.treated
        if not are_equal(ids, clusters.treated.clusters):  # One that has left takes the average.
            at, is_there = clusters.treated.locate(ids)
            variance = np.where(is_there, variance[at], variance.mean())
        independent = np.concatenate([clusters.of_treated(errors, cluster) for cluster in ids])
        return np.asarray((np.sqrt(variance)[:, None] * independent).take(position, axis=0))

    shifts = clusters.of_controls(errors) + of_rows(errors)
    if of_places is not None:  # Only the places' average shock is taken out of each row.
        shocks = of_rows(clusters.rescale(of_places[:, None], of_places**2))
        shifts += shocks - earlier.cell.weights @ shocks / earlier.cell.total
    within_bins = outcome.estimate.sample.within_bins
    values = within_bins.quantiles(np.sort(cdf[None].clip(0, 1)), _mid_ranks(earlier)).T + shifts
    return (
        within_bins.nearest_bins(values),
        earlier.cell.weights @ shifts / earlier.cell.total,
        errors,
    )


def joint_cdf_of(bins: Sequence[Ints], shape: Sequence[int], weights: Floats) -> Floats:
    """(*shape, B): the joint CDF of rows that land in these (n, B) `bins` of two outcomes."""
    n_draws = bins[0].shape[1]
    position = np.ravel_multi_index(tuple(bins), shape) * n_draws + np.arange(n_draws)
    rows = np.repeat(weights / weights.sum(), n_draws)
    table = np.bincount(position.ravel(), rows, prod(shape) * n_draws).reshape(*shape, n_draws)
    return accumulate(table.astype(float, copy=False), range(len(shape))).round(12)


@shared
def _mid_ranks(outcome: CellOutcome) -> Floats:
    return mid_ranks(outcome.values, outcome.cell.weights)


def _ranks(clusters: Clusters, outcome: Outcome) -> tuple[Floats, Floats]:
    """The controls' and the treated clusters' earlier ranks among the controls, from -1 to 1."""
    rank_map, data = outcome.data.table.base_map, outcome.data
    controls, _ = _cluster_means(data.in_cells(rank_map.before), clusters.controls)
    treated, is_there = _cluster_means(data.in_cells([rank_map.treated]), clusters.treated.clusters)
    ordered = np.sort(controls)

    def ranks(values: Floats) -> Floats:
        below, reached = ordered.searchsorted(values), ordered.searchsorted(values, "right")
        return np.asarray((below + reached) / len(ordered) - 1)

    return ranks(controls), ranks(treated) * is_there


def _residuals(clusters: Clusters, outcome: Outcome, at: int) -> Floats:
    """(G,): each control's later outcome less its counterfactual, in one of the trends."""
    controls, in_cells = clusters.seen, outcome.data.in_cells
    by_rank = not (outcome.is_linear or outcome.method.traits.is_additive or at)
    errors = [
        _errors(controls, in_cells(trend.before), in_cells(trend.after), by_rank)
        for trend in (rank_map.trends[at] for rank_map in outcome.data.table.rank_maps)
    ]
    sums, numbers = (reduce(np.add, part) for part in zip(*errors, strict=True))
    return np.asarray(sums / numbers)


@shared
def _errors(
    controls: Controls,
    before: tuple[CellOutcome, ...],
    after: tuple[CellOutcome, ...],
    by_rank: bool,
) -> tuple[Floats, Floats]:
    """(G,) each: the residuals over one trend, and 1 where a control has one, else 0."""
    is_there = pool_of(tuple(outcome.cell for outcome in before)).locate(controls.clusters)[1]
    both, errors = is_there > 0, np.zeros(len(is_there))
    present = controls if both.all() else Controls(controls.clusters[both], controls.shares[both])
    errors[both] = _unit_errors(_units(before, present), _units(after, present), by_rank)
    return errors, is_there


def _unit_errors(before: Units, after: Units, by_rank: bool) -> Floats:
    """Each one's later value, less its earlier one moved as the others at its rank were."""
    earlier, later, weights = before.values, after.values, after.weights
    if not by_rank or len(later) < 3:
        return np.asarray(later - earlier - np.average(later - earlier, weights=weights))
    return later - moved_by_the_others(before, after)


@shared
def _units(outcomes: tuple[CellOutcome, ...], controls: Controls) -> Units:
    return Units(_cluster_means(outcomes, controls.clusters)[0], controls.shares)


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
