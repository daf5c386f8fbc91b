"""Warn when a change in the mix of clusters passes for an effect."""

from collections.abc import Sequence

import numpy as np

from drdid.core.cell_table import SIGNS, in_treated_places
from drdid.core.cells import CellOutcome
from drdid.core.notes import Notes
from drdid.core.pools import pool_of
from drdid.core.study import Comparison, Study
from drdid.core.synthetic_control import cluster_means
from drdid.inference.intervals import spread
from drdid.numerics.arrays import Floats
from drdid.numerics.caching import shared
from drdid.reading.sample import Sample
from drdid.results.record import GroupedRecord

# Resampling allows for shares that move at random. They pass this t-ratio once in 50 samples.
_SYSTEMATIC = 2.33


def check_shares(sample: Sample, study: Study, record: GroupedRecord, notes: Notes) -> None:
    """Judge the move that composition= would make in the plain mean, against the effect's noise."""
    roles, formula = sample.roles, sample.formula
    covariates = [name for part in formula.parts for name in formula.uses(part)]
    is_held = sample.composition is not None or roles.cluster in (roles.id, *covariates)
    if is_held or roles.cluster is None or roles.is_survey:  # A survey's units are a sample.
        return
    effects, average = [c for c in study.comparisons if c.is_effect], record.groups(None)[0][1]
    shares = np.array([comparison.target.total for comparison in effects])
    for at, outcome in enumerate(sample.outcomes):
        by_cluster = np.zeros(study.n_clusters)
        for comparison, share in zip(effects, shares / shares.sum(), strict=True):
            by_cluster += comparison.direction * share * _moves(comparison, at, study.n_clusters)
        move, by_chance = by_cluster.sum(), np.linalg.norm(by_cluster)
        # Placebo errors are changes within clusters, and allow for no change of mix at all.
        is_unexplained = abs(move) > _SYSTEMATIC * by_chance * (not average.is_placebo)
        if outcome.labels is not None or abs(move) < study.grids[at].rounding or not is_unexplained:
            continue
        contrast = average.contrast(at)
        effect = contrast.treated.mean() - contrast.counterfactual.mean()
        if contrast.correction and abs(move) > contrast.correction.std_error(
            spread(effect[1:, None] - effect[0])
        ):
            notes.warn(
                f"The shares of the clusters of {roles.cluster!r} move between cells, which passes "
                f"for an effect: the mean effect on {outcome.name!r} is {effect[0]:.3g}, and with "
                f"the shares held it is about {effect[0] + move:.3g}. Pass "
                f"composition={roles.cluster!r}.",
                for_readers=True,
            )


def _moves(comparison: Comparison, outcome: int, n_clusters: int) -> Floats:
    """(clusters,): each one's part in what holding the later shares does to the plain mean."""
    data, moves = comparison.outcomes[outcome], np.zeros(n_clusters)
    for is_treated in (False, True):
        sides = [side for side in data.table.all_sides if in_treated_places(side) == is_treated]
        shares, gaps = np.array(
            [_by_cluster(data.in_cells(data.table.cells_on(side)), n_clusters) for side in sides]
        ).transpose(1, 0, 2)
        held = shares[1] * (shares > 0).all(axis=0)
        if held.sum() > 0.5:  # Otherwise each period has a sample of clusters of its own.
            moves += SIGNS[sides] @ ((held / held.sum() - shares) * gaps)
    return moves


@shared
def _by_cluster(outcomes: Sequence[CellOutcome], n_clusters: int) -> Floats:
    """(2, clusters): their shares of some cells, and their means less the cells' own."""
    pool, both = pool_of(tuple(y.cell for y in outcomes)), np.zeros((2, n_clusters))
    sums = pool.by_cluster(cluster_means(y) * y.cell.cluster_totals for y in outcomes)
    both[:, pool.clusters] = (
        pool.cluster_totals / pool.total,
        sums / pool.cluster_totals - sums.sum() / pool.total,
    )
    return both
