"""A cohort's synthetic control: its weights, and those of each donor when treated in its place.

Shapes use J for the donors, P for those that are treated in turn, and T for the earlier periods.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from drdid.core.cells import Cell, CellOutcome
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property


@dataclass(frozen=True, eq=False)
class SyntheticWeights:
    """The weights of one cohort, in row 0, and of the P placebos.

    Attributes
    ----------
    donors : (J,)
        Their clusters, in order.
    earlier : T periods
    placebos : (P,)
        Positions among the donors.
    of_donors, of_periods : (1 + P, J), (1 + P, T)
        Each row sums to one.
    misfits : (1 + P,)
        The squared distance from the synthetic control in the earlier periods, over what noise
        alone would give.
    is_backdated
        Whether the last untreated periods were held out, to test the weights on them.
    """

    donors: Ints
    earlier: tuple[int, ...]
    placebos: Ints
    of_donors: Floats
    of_periods: Floats
    misfits: Floats
    is_backdated: bool

    @property
    def misfit_rank(self) -> float:
        """The share of the placebos that fit better than the treated; NaN without any."""
        return float(np.mean(self.misfits[1:] < self.misfits[0])) if self.placebos.size else np.nan


@dataclass(frozen=True, eq=False)
class SyntheticControl:
    """The `weights`, with each outcome in the `donors`' and the `treated` cell of each period.

    These cells have the sampling weights alone.
    """

    weights: SyntheticWeights
    donors: Mapping[int, tuple[CellOutcome, ...]]
    treated: Mapping[int, tuple[CellOutcome, ...]]

    def placebo_cdfs(self, outcome: int, period: int) -> tuple[Floats, Floats]:
        """(P, K): the CDF of each placebo, and that of its synthetic control."""
        if (outcome, period) not in self._known:
            cdfs = cluster_cdfs(self.donors[period][outcome], self.treated[period][outcome].cell)
            weights = self.weights
            self._known[outcome, period] = cdfs[weights.placebos], weights.of_donors[1:] @ cdfs
        return self._known[outcome, period]

    def mean_gaps(self, n_periods: int) -> Floats:
        """(outcomes, 1 + P, periods): the treated's and each placebo's mean, less its control's.

        Each is net of its earlier gaps under its own weights. It is NaN where the cohort is unseen.
        """
        weights, n_outcomes = self.weights, len(next(iter(self.treated.values())))
        gaps = np.full((n_outcomes, len(weights.of_donors), n_periods), np.nan)
        for period, outcomes in self.treated.items():
            for at, treated in enumerate(outcomes):
                means = cluster_means(self.donors[period][at])
                own = np.append(treated.mean, means[weights.placebos])
                gaps[at, :, period] = own - weights.of_donors @ means
        earlier = (gaps[:, :, list(weights.earlier)] * weights.of_periods).sum(axis=2)
        return np.asarray(gaps - earlier[:, :, None])

    @cached_property
    def _known(self) -> dict[tuple[int, int], tuple[Floats, Floats]]:
        return {}


def cluster_means(outcome: CellOutcome) -> Floats:
    """(G,): the weighted mean in each of a cell's clusters."""
    cell = outcome.cell
    return np.bincount(cell.clusters[1], cell.weights * outcome.values) / cell.cluster_totals


def cluster_cdfs(outcome: CellOutcome, treated: Cell) -> Floats:
    """(G, K): each cluster's CDF, as it would be at the mean covariates of the `treated`.

    The slopes b are those of a linear probability model within clusters. To first order, moving the
    covariates' mean by Δ moves the log-odds by Δ'b / (F (1 - F)), for the cell's CDF F.
    """
    cell, below = outcome.cell, outcome.cluster_below
    cdfs = below / below[:, -1:]
    if cell.source.shape[1] == 1:
        return np.asarray(cdfs)
    sums = cell.table(cell.clusters[1], len(below)) @ cell.terms
    means, products = sums / cell.cluster_totals[:, None], cell.root.T @ cell.root
    size = np.sqrt(np.maximum(np.diag(products), 1e-300))
    variances, directions = np.linalg.eigh((products - sums.T @ means) / np.outer(size, size))
    varying = directions[:, variances > 1e-10] / size[:, None]
    slopes = (
        varying / variances[variances > 1e-10] @ varying.T @ (outcome.moments.T - means.T @ below)
    )
    pooled = outcome.below / outcome.below[-1]
    shifts = (treated.summary[0] - means) @ slopes / np.maximum(pooled * (1 - pooled), 1e-12)
    return np.asarray(special.expit(special.logit(cdfs) + shifts))
