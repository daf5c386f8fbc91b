"""Each control's change in the dependence of two outcomes is an error of their joint CDF."""

from collections.abc import Sequence

import numpy as np

from drdid.core.cells import CellOutcome
from drdid.numerics.arrays import Floats
from drdid.numerics.tally import cumulate
from drdid.schemes.placebo.clusters import Clusters
from drdid.schemes.placebo.curves import EDGE, REST_DF
from drdid.schemes.placebo.outcome import Outcome


def pair_errors(
    clusters: Clusters,
    two: Sequence[Outcome],
    joint: Floats,
    margins: Sequence[Floats],
    errors: Floats,
) -> Floats:
    """(interior pairs, B or D) errors of a counterfactual `joint` CDF.

    They are what the errors of its `margins` bring with them, and the controls' `errors` in
    dependence.
    """
    drawn = clusters.total(clusters.rescale(errors, (errors**2).mean(axis=1), REST_DF))
    interior = [each.grid.joint[:-1] for each in two]
    one, other = (margin[at] for margin, at in zip(margins, interior, strict=True))
    cdfs = (each.estimate.counterfactual[at] for each, at in zip(two, interior, strict=True))
    first, second = _slopes(joint.reshape(len(one), -1), *cdfs)
    brought = first[:, :, None] * one[:, None]
    brought += second[:, :, None] * other
    return np.asarray(drawn + brought.reshape(drawn.shape))


def dependence_errors(clusters: Clusters, two: Sequence[Outcome]) -> Floats:
    """(G, interior pairs): each control's change in dependence, against that of them all."""

    def gaps(cells: Sequence[int]) -> Floats:
        pool = clusters.comparison.pool(cells)
        by_cell = ([each.data.by_cell[cell] for each in two] for cell in cells)
        tables = pool.by_cluster(joint_cdfs_of(two, outcomes) for outcomes in by_cell)
        tables = tables[pool.locate(clusters.controls)[0]]
        tables /= tables[:, -1:, -1:]
        pooled = np.tensordot(clusters.seen.shares, tables, 1)
        return dependence_gaps(tables - pooled, pooled)

    trends = clusters.comparison.table.base_map.control_trends
    return np.asarray(sum(t.sign * (gaps(t.after) - gaps(t.before)) for t in trends))


def dependence_gaps(gaps: Floats, pooled: Floats) -> Floats:
    """(G, interior pairs): what marginals leave of (G, J, J') `gaps` from a `pooled` joint CDF."""
    first, second = _slopes(pooled[:-1, :-1], pooled[:-1, -1], pooled[-1, :-1])
    left = gaps[:, :-1, :-1] - first * gaps[:, :-1, -1:] - second * gaps[:, -1:, :-1]
    return np.asarray(left.reshape(len(gaps), -1))


def joint_cdfs_of(two: Sequence[Outcome], outcomes: Sequence[CellOutcome]) -> Floats:
    """(G, J, J'): each cluster's weight at or below the pairs of thresholds, in one cell."""
    cell = outcomes[0].cell
    ids, position = cell.clusters
    bins = [each.grid.joint_bins[y.bins] for each, y in zip(two, outcomes, strict=True)]
    table = cumulate(
        [position, *bins],
        (len(ids), *(len(each.grid.joint) for each in two)),
        cell.weights[:, None],
    )
    return np.diff(table[..., 0], axis=0, prepend=0.0)


def _slopes(joint: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """The joint CDF's derivatives in each marginal, at a constant odds ratio."""
    one, other = first[:, None], second[None]
    cells = [joint, one - joint, other - joint, 1 - one - other + joint]
    both, only_first, only_second, neither = (1 / np.maximum(mass, EDGE) for mass in cells)
    total = both + only_first + only_second + neither
    return (only_first + neither) / total, (only_second + neither) / total
