"""A quick, unpenalised fit of the slopes, from which the automatic ridge is chosen."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement, repeat
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from drdid.core.cells import CellOutcome
from drdid.core.cluster_sums import by_cluster
from drdid.core.study import OutcomeData
from drdid.numerics.algebra import pseudo_inverse, regular_inverse
from drdid.numerics.arrays import Floats, Ints, are_equal
from drdid.numerics.caching import cached_property
from drdid.numerics.links import Link
from drdid.numerics.slabs import MOST_NUMBERS, slices


@dataclass(frozen=True)
class Pilot:
    """Unpenalised (m, p) slopes at m thresholds, their information and clustered covariance.

    The `inverse_information` is None if that is singular.
    """

    slopes: Floats
    information: Floats
    inverse_information: Floats | None
    covariance: Floats

    def profiled(self, wanted: slice) -> Floats:
        """(m, k, k): the information on some coefficients when all the others are free."""
        if self.inverse_information is not None:
            return np.linalg.inv(self.inverse_information[:, wanted, wanted])
        others = np.delete(np.arange(self.slopes.shape[1]), wanted)
        cross = self.information[:, wanted, others]
        rest = inverse(self.information[:, others[:, None], others])
        return np.asarray(self.information[:, wanted, wanted] - cross @ rest @ _transposed(cross))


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
    def _loadings(self) -> Floats:
        """(cells, Q, p): from the coefficients to those of the study's terms."""
        index, wanted = self.data.index, self.coefficients
        enters = index.enters[list(self.cells)][:, None, wanted]
        return np.asarray(index.mapping.T[:, index.column[wanted]] * enters)

    @cached_property
    def grams(self) -> Floats:
        """(cells, p, p): X'WX in each."""
        roots = np.array([outcome.cell.root for outcome in self._outcomes]) @ self._loadings
        return np.asarray(_transposed(roots) @ roots * self.scale)

    def at(self, thresholds: Ints) -> Pilot:
        """One scoring step from the fit without covariates, which no separation can send off."""
        shares = np.array([y.cdf[thresholds, 0] for y in self._outcomes]).clip(1e-6, 1 - 1e-6)
        densities = self.link.density(self.link.inverse(shares))
        precisions = densities**2 / (shares * (1 - shares))
        information = np.tensordot(precisions.T, self.grams, 1)
        regular = regular_inverse(information)
        bread = inverse(information) if regular is None else regular

        # A row's score is its terms times factor × (1 if below - share - density × its index).
        loadings = self._loadings[:, None] * (precisions / densities * self.scale)[..., None, None]
        moments = np.array([y.moments[np.append(thresholds, -1)] for y in self._outcomes])
        centred = moments[:, :-1] - shares[..., None] * moments[:, -1:]
        slopes = (bread @ _transposed((centred[:, :, None] @ loadings).sum(axis=0)))[..., 0]
        lines = densities[..., None] * (slopes @ _transposed(self._loadings))
        lines[..., 0] += shares

        by_threshold = zip(
            *map(_residual_sums, self._outcomes, repeat(thresholds), lines), strict=True
        )
        products = np.array(list(map(self._products, by_threshold)))
        influence = np.concatenate(loadings, axis=1) @ bread
        rows = sum(outcome.cell.size for outcome in self._outcomes)
        sandwich = _transposed(influence) @ products @ influence
        return Pilot(slopes, information, regular, sandwich * rows / max(rows - len(slopes.T), 1))

    def _products(self, sums: Sequence[Any]) -> Floats:
        """(cells Q, cells Q): the products of the cells' (G, Q) `sums`, added over clusters."""
        n_cells, n_terms, _ = self._loadings.shape
        products = np.zeros((n_cells, n_terms, n_cells, n_terms))
        for one, other, first, second in self._shared_clusters:
            left, right = sums[one][first].T, sums[other][second]
            # Among dense arrays `@` would hold other threads.
            part = left @ right if sparse.issparse(right) else left.dot(right)
            part = part.toarray() if sparse.issparse(part) else part
            products[one, :, other], products[other, :, one] = part, part.T
        return products.reshape(n_cells * n_terms, -1)

    @cached_property
    def _shared_clusters(self) -> list[tuple[int, int, Ints | slice, Ints | slice]]:
        """Each two cells that share clusters, with the positions of those in either."""
        return list(_overlaps([outcome.cell.clusters[0] for outcome in self._outcomes]))


def _overlaps(clusters: Sequence[Ints]) -> Iterator[tuple[int, int, Ints | slice, Ints | slice]]:
    for one, other in combinations_with_replacement(range(len(clusters)), 2):
        first, second = clusters[one], clusters[other]
        if are_equal(first, second):
            yield one, other, slice(None), slice(None)
            continue
        position = np.full(max(first[-1], second[-1]) + 1, -1, np.int32)
        position[second] = np.arange(len(second))
        if (found := (at := position[first]) >= 0).any():
            yield one, other, np.flatnonzero(found), at[found]


def _residual_sums(outcome: CellOutcome, thresholds: Ints, lines: Floats) -> Iterator[Any]:
    """(G, Q) for each threshold: the clusters' weighted terms times (1 if below - terms @ line)."""
    cell, rows = outcome.cell, by_cluster(outcome.cell)

    def residuals(which: slice, entries: slice) -> list[Floats]:
        fitted = rows.term_rows(entries) @ lines[which].T
        return [rows.mean_over_sides(outcome, entries, thresholds[which], lambda i: i - fitted)]

    slots, shape = rows.slots, (rows.n_groups, lines.shape[1])
    width = len(lines) + (
        lines.shape[1] if cell.nonzeros is None else cell.nonzeros.values.shape[1]
    )
    # n independent clusters have 1/n of the variance of one.
    scale = np.ones(shape[0]) if cell.copies is None else cell.copies[cell.clusters[0]] ** -0.5
    if rows.has_large_groups and cell.nonzeros is None:
        sums = rows.linear_residual_sums(outcome, thresholds, lines.T)
        yield from (sums * scale[:, None, None]).transpose(2, 0, 1)
        return
    for which in slices(len(lines), MOST_NUMBERS // (len(slots.term) if slots else prod(shape))):
        sums = rows.sums(partial(residuals, which), width, by_slot=True)[0]
        if slots:
            for each in sums.T * scale[slots.group]:
                yield sparse.csr_array((each, (slots.group, slots.term)), shape)
        else:
            yield from (sums if cell.copies is None else sums * scale[:, None, None]).transpose(
                2, 0, 1
            )


def _transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def inverse(matrix: Floats) -> Floats:
    """The inverse in the directions that the data can see."""
    return pseudo_inverse(matrix, 1e-10)
