"""The plain difference in differences of means, which tables give for reference, and its errors."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import TypeAlias

import numpy as np

from drdid.core.cell_table import SIGNS, Trend, in_treated_places
from drdid.core.cells import CellOutcome
from drdid.core.study import Comparison
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import shared

# Cells whose rows are pooled. A side's mean is the plain average of some such pools' means.
Pooled: TypeAlias = tuple[CellOutcome, ...]
# Some clusters, and a term for each -> the (B,) changes in the sum of those terms.
ChangeInSum: TypeAlias = Callable[[Ints, Floats], Floats]


def _sides(comparison: Comparison, outcome: int) -> list[list[Pooled]]:
    """All earlier periods count equally, and donors by their size."""
    if control := comparison.synthetic:
        periods = control.weights.earlier, [comparison.period]
        groups = control.donors, control.treated
        return [[(group[t][outcome],) for t in of] for group in groups for of in periods]
    data, rank_maps = comparison.outcomes[outcome], comparison.table.rank_maps

    def before_and_after(trends: Sequence[Trend]) -> list[list[Pooled]]:
        return [[data.in_cells(t.before) for t in trends], [data.in_cells(trends[0].after)]]

    controls, *others = zip(*(rank_map.trends for rank_map in rank_maps), strict=True)
    treated = [Trend(1, (rank_map.treated,), (data.table.target,)) for rank_map in rank_maps]
    return list(chain.from_iterable(map(before_and_after, (controls, treated, *others))))


def _total(cells: Pooled) -> float:
    return sum(y.cell.total for y in cells)


def _mean(cells: Pooled) -> float:
    if len(cells) == 1:
        return cells[0].mean
    return sum(y.mean * y.cell.total for y in cells) / _total(cells)


def side_means(comparison: Comparison, outcome: int) -> Floats:
    """(sides,)."""
    return np.array([sum(map(_mean, side)) / len(side) for side in _sides(comparison, outcome)])


def _residuals(y: CellOutcome, mean: float) -> Floats:
    """(G,): each cluster's weighted sum of the outcome less a `mean`."""
    return y.cluster_residuals + (y.mean - mean) * y.cell.cluster_totals


@shared
def _mean_errors(cells: Pooled, change_in_sum: ChangeInSum) -> Floats:
    mean = _mean(cells)
    changes = [change_in_sum(y.cell.clusters[0], _residuals(y, mean)) for y in cells]
    return np.asarray(np.sum(changes, axis=0) / _total(cells))


def plain_errors(comparison: Comparison, change_in_sum: ChangeInSum) -> Floats:
    """(outcomes, B): the first-order change in each one's plain difference, if it is an effect."""
    return np.array(
        [
            sum(
                sign / len(side) * _mean_errors(cells, change_in_sum)
                for sign, side in zip(SIGNS, _sides(comparison, outcome), strict=False)
                for cells in side
            )
            for outcome in range(len(comparison.outcomes) * comparison.is_effect)
        ]
    )


def plain_gaps(comparison: Comparison, outcome: int, controls: Ints) -> Floats:
    """(G,): the plain difference if each of some `controls` stood for the treated."""
    gaps = np.zeros(len(controls))
    for at, side in enumerate(_sides(comparison, outcome)):
        if not in_treated_places(at):
            gaps -= SIGNS[at] * _side_gaps(tuple(side), controls.astype(np.intp).tobytes())
    return gaps


@shared
def _side_gaps(side: tuple[Pooled, ...], clusters: bytes) -> Floats:
    gaps = np.array([_cluster_gaps(cells, np.frombuffer(clusters, np.intp)) for cells in side])
    return np.asarray(np.nansum(gaps, axis=0) / np.maximum((~np.isnan(gaps)).sum(axis=0), 1))


def _cluster_gaps(cells: Pooled, clusters: Ints) -> Floats:
    """Each one's mean less that of all; NaN if it has no rows there."""
    mean, present = _mean(cells), np.concatenate([y.cell.clusters[0] for y in cells])
    sums, totals = (
        np.bincount(present, np.concatenate(each), clusters.max() + 1)[clusters]
        for each in ([_residuals(y, mean) for y in cells], [y.cell.cluster_totals for y in cells])
    )
    return np.asarray(sums / np.where(totals > 0, totals, np.nan))
