"""Several cells taken together, such as all the control cohorts in one period.

Everything is summed from what each cell keeps, so no row is read again.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from drdid.core.cells import Cell, Distinct
from drdid.numerics.arrays import Floats, Ints, are_equal
from drdid.numerics.caching import cached_property, shared

# The usual rule of thumb for trusting clustered errors. It decides a warning, and no number.
FEW_CLUSTERS = 30


@dataclass(frozen=True, eq=False)
class Pool:
    """The rows of some `cells`. Shapes and names are those of a `Cell`."""

    cells: tuple[Cell, ...]

    @cached_property
    def size(self) -> int:
        """The number of observations."""
        return sum(cell.size for cell in self.cells)

    @cached_property
    def total(self) -> float:
        """The total weight."""
        return sum(cell.total for cell in self.cells)

    @cached_property
    def extremes(self) -> Floats:
        """(2, Q): the least and the most of each term."""
        least, most = np.stack([cell.extremes for cell in self.cells], axis=1)
        return np.array([least.min(axis=0), most.max(axis=0)])

    @cached_property
    def summary(self) -> Floats:
        """(2, Q): the weighted means and variances of the terms."""
        if len(self.cells) == 1:
            return self.cells[0].summary
        shares = np.array([cell.total for cell in self.cells]) / self.total
        means, variances = np.stack([cell.summary for cell in self.cells], axis=1)
        mean = shares @ means
        return np.array([mean, shares @ (variances + (means - mean) ** 2)])

    @cached_property
    def clusters(self) -> Ints:
        """(G,): the clusters present, in order."""
        each = [cell.clusters[0] for cell in self.cells]
        return each[0] if len(each) == 1 else np.flatnonzero(np.bincount(np.concatenate(each)))

    def by_cluster(self, sums: Iterable[Floats]) -> Floats:
        """(G, ...): add up each cell's sums over its own clusters."""
        sums = list(sums)
        if len(sums) == 1:
            return sums[0]
        totals = np.zeros((len(self.clusters), *sums[0].shape[1:]))
        for cell, part in zip(self.cells, sums, strict=True):
            totals[self.clusters.searchsorted(cell.clusters[0])] += part
        return totals

    def locate(self, clusters: Ints) -> tuple[Ints, Floats]:
        """The positions of some clusters among the G, and 1 for each that is there, else 0."""
        if are_equal(clusters, self.clusters):
            return self._everywhere
        position = np.minimum(self.clusters.searchsorted(clusters), len(self.clusters) - 1)
        return position, 1.0 * (self.clusters[position] == clusters)

    def of_clusters(self, values: Floats, clusters: Ints) -> Floats:
        """Of the (G,) `values`, those of some clusters; 0 for any that is not there."""
        if are_equal(clusters, self.clusters):
            return values
        position, is_there = self.locate(clusters)
        return np.asarray(values[position] * is_there)

    @cached_property
    def _everywhere(self) -> tuple[Ints, Floats]:
        return np.arange(len(self.clusters)), np.ones(len(self.clusters))

    @cached_property
    def cluster_totals(self) -> Floats:
        """(G,): the weight of each cluster."""
        return self.by_cluster(cell.cluster_totals for cell in self.cells)

    @cached_property
    def cluster_rows(self) -> Floats:
        """(G,): Kish's effective number of observations in each cluster."""
        return self.cluster_totals**2 / self.by_cluster(cell.cluster_squares for cell in self.cells)

    @cached_property
    def median_rows(self) -> float:
        """The median of those."""
        return float(np.median(self.cluster_rows))

    @property
    def n_clusters(self) -> int:
        """G, or with copies the clusters that they stand for."""
        copies = self.cells[0].copies
        return len(self.clusters) if copies is None else int(copies[self.clusters].sum())

    @cached_property
    def effective_clusters(self) -> float:
        """Kish's effective number."""
        totals, copies = self.cluster_totals, self.cells[0].copies
        each = totals if copies is None else totals / copies[self.clusters]
        return float(totals.sum() ** 2 / (totals @ each))


@shared
def pool_of(cells: tuple[Cell, ...]) -> Pool:
    """The one pool of those cells."""
    return Pool(cells)


def merged(samples: Sequence[Distinct]) -> Distinct:
    """The distinct values of several samples taken together."""
    if len(samples) == 1:
        return samples[0]
    values, position = np.unique(np.concatenate([s.values for s in samples]), return_inverse=True)
    rows = np.bincount(position, np.concatenate([sample.rows for sample in samples]))
    weights = np.bincount(position, np.concatenate([sample.weights for sample in samples]))
    return Distinct(values, rows.astype(float), weights.astype(float))


def pooled_size(sizes: Floats | Ints, shares: Floats, cohorts: Sequence[Hashable]) -> float:
    """The effective size of an average of treated cells, which share units within a cohort."""
    numbers = {cohort: at for at, cohort in enumerate(dict.fromkeys(cohorts))}
    return float(
        1
        / (np.bincount([numbers[cohort] for cohort in cohorts], shares / np.sqrt(sizes)) ** 2).sum()
    )


def pooled_clusters(
    clusters: Sequence[tuple[float, float]], shares: Floats, cohorts: Sequence[tuple[int, ...]]
) -> tuple[float, float]:
    """The effective control and treated clusters of an average, given each comparison's.

    `cohorts` holds each one's `treated_key`. Different cluster sets share no clusters.
    """
    (control, treated), cluster_sets = np.array(clusters).T, [cohort[0] for cohort in cohorts]
    variance = np.bincount(cluster_sets, shares) @ np.bincount(cluster_sets, shares / control)
    return float(1 / variance), pooled_size(treated, shares, cohorts)
