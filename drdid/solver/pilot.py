"""A quick, unpenalised fit of the slopes, from which the automatic ridge is chosen."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.caching import cached_property
from drdid.cells import CellOutcome
from drdid.solver.algebra import pseudo_inverse, regular_inverse
from drdid.solver.links import Link
from drdid.study import OutcomeData


@dataclass(frozen=True)
class Pilot:
    """Unpenalised (p,) slopes at one threshold, their information and clustered covariance.

    The `inverse_information` is None if that is singular.
    """

    slopes: Floats
    information: Floats
    inverse_information: Floats | None
    covariance: Floats

    def profiled(self, wanted: Ints) -> Floats:
        """The information on some coefficients when all the others are free."""
        if self.inverse_information is not None:
            return np.linalg.inv(self.inverse_information[np.ix_(wanted, wanted)])
        others = np.delete(np.arange(len(self.slopes)), wanted)
        cross = self.information[np.ix_(wanted, others)]
        rest = inverse(self.information[np.ix_(others, others)])
        return np.asarray(self.information[np.ix_(wanted, wanted)] - cross @ rest @ cross.T)


@dataclass(frozen=True)
class PilotModel:
    """Some `cells` of an outcome, whose weights have this `scale`, and the p `coefficients`."""

    data: OutcomeData
    link: Link
    cells: Sequence[int]
    coefficients: Ints
    scale: float

    @cached_property
    def _outcomes(self) -> list[CellOutcome]:
        return [self.data.by_cell[cell] for cell in self.cells]

    @cached_property
    def _loadings(self) -> list[Floats]:
        """(Q, p) for each cell: from the coefficients to those of the study's terms."""
        index = self.data.index
        return [index.mapping.T @ index.loading(cell)[:, self.coefficients] for cell in self.cells]

    @cached_property
    def grams(self) -> Floats:
        """(cells, p, p): X'WX in each."""
        both = zip(self._outcomes, self._loadings, strict=True)
        roots = np.array([outcome.cell.root @ loading for outcome, loading in both])
        return np.asarray(roots.transpose(0, 2, 1) @ roots * self.scale)

    def at(self, threshold: int) -> Pilot:
        """One scoring step from the fit without covariates, which no separation can send off."""
        shares = np.array([y.cdf[threshold, 0] for y in self._outcomes])
        shares = shares.clip(1e-6, 1 - 1e-6)
        densities = self.link.density(self.link.inverse(shares))
        precisions = densities**2 / (shares * (1 - shares))
        information = np.tensordot(precisions, self.grams, 1)
        regular = regular_inverse(information)
        bread = inverse(information) if regular is None else regular

        # A row's score is its terms times factor × (1 if below - share - density × its index).
        factors = precisions / densities * self.scale
        each = list(zip(self._outcomes, self._loadings, shares, densities, factors, strict=True))
        slopes = bread @ sum(
            factor * (outcome.moments[threshold] - share * outcome.moments[-1]) @ loading
            for outcome, loading, share, _, factor in each
        )
        scores = []
        for outcome, loading, share, density, factor in each:
            line = density * loading @ slopes
            line[0] += share
            scores.append(factor * _residual_sums(outcome, threshold, line))

        meat = np.zeros(information.shape)
        for one, other, first, second in self._shared_clusters:
            products = scores[one][first].T @ scores[other][second]
            part = self._loadings[one].T @ products @ self._loadings[other]
            meat += part if one == other else part + part.T
        rows = sum(outcome.cell.size for outcome in self._outcomes)
        covariance = bread @ meat @ bread * rows / max(rows - len(slopes), 1)
        return Pilot(slopes, information, regular, covariance)

    @cached_property
    def _shared_clusters(self) -> list[tuple[int, int, Ints | slice, Ints | slice]]:
        """Each two cells that share clusters, with the positions of those in either."""
        return list(_overlaps([outcome.cell.clusters[0] for outcome in self._outcomes]))


def _overlaps(clusters: Sequence[Ints]) -> Iterator[tuple[int, int, Ints | slice, Ints | slice]]:
    for one, other in combinations_with_replacement(range(len(clusters)), 2):
        first, second = clusters[one], clusters[other]
        if np.array_equal(first, second):
            yield one, other, slice(None), slice(None)
            continue
        position = np.full(max(first[-1], second[-1]) + 1, -1, np.int32)
        position[second] = np.arange(len(second))
        if (found := (at := position[first]) >= 0).any():
            yield one, other, np.flatnonzero(found), at[found]


def _residual_sums(outcome: CellOutcome, threshold: int, line: Floats) -> Floats:
    """(G, Q): each cluster's weighted terms times (1 if below the threshold - terms @ `line`)."""
    cell = outcome.cell
    if outcome.cluster_moments is not None:
        sums = outcome.cluster_moments[:, threshold] - cell.cluster_products @ line
    else:
        terms, table = cell.terms, cell.table(cell.clusters[1], len(cell.clusters[0]))
        table.data = table.data * ((outcome.bins <= threshold) - (terms @ line)[table.col])
        sums = table @ terms
    # A cluster that stands for n independent ones has 1/n of the variance of one so heavy.
    return np.asarray(
        sums if cell.copies is None else sums / cell.copies[cell.clusters[0], None] ** 0.5
    )


def inverse(matrix: Floats) -> Floats:
    """The inverse in the directions that the data can see."""
    return pseudo_inverse(matrix, 1e-10)
