"""A logit's sums over a cell of many distinct rows, without reading most of them again.

The sums are known exactly, with their derivatives, where the cell was expanded. A comparison's fit
lies close by. What the expansion misses there is of second order, so a sample of the rows gives it
well enough, and gives its own standard error too. Where that is not tiny beside the estimate's,
as in the far tails, all the rows are read.

Columns are those of the study's `Expansions`, and weights are the cell's own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drdid.arrays import Bools, Floats, Ints
from drdid.solver.assembly import as_square, diagonal, products
from drdid.solver.clustered_rows import ClusteredRows
from drdid.solver.links import Logit

# So many rows give a remainder to about 5%. A cell is large if it has three times as many.
_SAMPLE_ROWS = 1_200
LARGE_PATTERNS = 3 * _SAMPLE_ROWS
# The most that sampling may add in any column: to the gradient and to the clusters' scores, in the
# gradient's standard errors, and to the curvature, as a share of it.
_GRADIENT_ERROR, _SCORE_ERROR, _CURVATURE_ERROR = 0.004, 0.02, 0.002
# The sample must itself hold this share of the curvature.
_LEAST_SEEN = 0.5


@dataclass(frozen=True)
class RowSample:
    """Some of a cell's rows, each chosen with a probability π that grows with its leverage.

    Attributes
    ----------
    columns, weighted : (q, r)
        The second times w / π.
    products : (pairs, r)
        Of each of the one with each of the other.
    left_out : (r,)
        1 - π.
    groups
        Those of the cell's `ClusteredRows`.
    """

    columns: Floats
    weighted: Floats
    products: Floats
    left_out: Floats
    groups: list[slice]

    @classmethod
    def of(cls, rows: ClusteredRows) -> "RowSample":
        """Taken systematically, so that it needs no seed."""
        leverage = np.einsum("nq,nq->n", rows.columns, rows.weighted).astype(float)
        chance = np.minimum(leverage * (_SAMPLE_ROWS / leverage.sum()), 1.0)
        (chosen,) = np.diff(np.floor(chance.cumsum() + 0.5), prepend=0.0).nonzero()
        columns, chance = rows.columns[chosen].T.copy(), chance[chosen].astype(np.float32)
        weighted = rows.weighted[chosen].T.copy() / chance
        groups = [slice(*chosen.searchsorted([each.start, each.stop])) for each in rows.groups]
        return cls(columns, weighted, products(columns, weighted), 1 - chance, groups)

    def probabilities(self, slopes: Floats) -> Floats:
        """(m, r): Λ at (q, m) `slopes`."""
        return Logit.survival(-slopes.T.astype(np.float32) @ self.columns)

    def std_error(self, factors: Floats, values: Floats) -> Floats:
        """(q, m): that of sums of (q, r) `factors` times (m, r) `values`, which it overwrites."""
        variances = np.dot(self.left_out * factors**2, np.square(values, out=values).T)
        return np.asarray(np.sqrt(variances))

    def sees(self, densities: Floats, curvature: Floats) -> Bools:
        """(m,): whether it has the rows that matter. One without them would show no error."""
        seen = np.dot(diagonal(self.products), densities.T)
        return np.asarray(np.all(seen >= _LEAST_SEEN * diagonal(curvature), axis=0))


@dataclass(frozen=True)
class ExactSums:
    """A cell's sums at (q, K) `slopes`.

    Attributes
    ----------
    fitted, curvatures : (G, q, K), (G, pairs, K)
        Each group's Σ w x Λ and packed Σ w x x' Λ'.
    """

    slopes: Floats
    fitted: Floats
    curvatures: Floats

    @classmethod
    def of(cls, rows: ClusteredRows, slopes: Floats) -> "ExactSums":
        """From all the rows."""
        return cls(slopes, *rows.sums(slopes, slice(None)))


class Sampled(NamedTuple):
    """What a large cell keeps for all its fits.

    `unexplained` holds the (q, K) share of each column's information that no other column has,
    against which errors are measured. It is zero at a threshold where no sample is trusted.
    """

    sample: RowSample
    sums: ExactSums
    unexplained: Floats


class LargeCell:
    """The sums of one such cell in one fit, whose weights have mean one if times `scale`.

    At each threshold a sum is reckoned from the last point at which all the rows gave it. The
    (K,) `tolerance` is the model's `hessian_tolerance`.
    """

    def __init__(
        self,
        rows: ClusteredRows,
        expanded: Sampled,
        scale: float,
        tolerance: Floats,
        *,
        is_by_cluster: bool,
    ) -> None:
        self._rows, self._scale, self.is_by_cluster = rows, scale, is_by_cluster
        self._curvature_error = tolerance * _CURVATURE_ERROR
        self._sample, self._expanded, self._unexplained = expanded
        self._slopes, self._fitted = self._expanded.slopes.copy(), self._expanded.fitted.copy()
        self._curvature = self._expanded.curvatures.sum(axis=0, dtype=float)
        self._probabilities = self._sample.probabilities(self._slopes)
        self._first_densities = _density(self._probabilities)
        self._densities = self._first_densities.copy()

    def sums(self, slopes: Floats, at: Ints) -> tuple[Floats, Floats]:
        """The (q, m) Σ w x Λ and the packed Σ w x x' Λ', for (q, m) `slopes` `at` m thresholds."""
        probabilities = self._sample.probabilities(slopes)
        fitted, curvature, needs_rows, needs_curvature = self._sampled(slopes, at, probabilities)
        if (read := np.flatnonzero(needs_rows | needs_curvature)).size:
            by_group, exact = self._rows.sums(
                slopes[:, read], np.flatnonzero(needs_curvature[read])
            )
            fitted[:, read], curvature[:, needs_curvature] = by_group.sum(axis=0), exact.sum(axis=0)
            self._slopes[:, at[read]], self._fitted[:, :, at[read]] = slopes[:, read], by_group
            self._probabilities[at[read]] = probabilities[read]
            self._curvature[:, at[needs_curvature]] = curvature[:, needs_curvature]
            self._densities[at[needs_curvature]] = _density(probabilities[needs_curvature])
        return fitted, curvature

    def _sampled(
        self, slopes: Floats, at: Ints, probabilities: Floats
    ) -> tuple[Floats, Floats, Bools, Bools]:
        """The two sums by way of the sample, and the (m,) at which each needs all the rows."""
        sample, step = self._sample, slopes - self._slopes[:, at]
        start_density, curvature = self._densities[at], self._curvature[:, at]
        remainder = self._remainder(probabilities, start_density, step, at)
        fitted = self._fitted[:, :, at].sum(axis=0) + _times(curvature, step)
        fitted += np.dot(sample.weighted, remainder.T)
        density = _density(probabilities)
        change = density - start_density
        curvature += np.dot(sample.products, change.T)

        information = diagonal(curvature) * self._unexplained[:, at]
        curvature_error = sample.std_error(diagonal(sample.products), change)
        allowed = self._curvature_error[at] * information
        is_curvature_precise = (curvature_error < allowed).all(axis=0)
        is_curvature_precise &= sample.sees(density, curvature)
        is_gradient_precise = self._is_within(_GRADIENT_ERROR, remainder, information)
        return fitted, curvature, ~is_gradient_precise, ~is_curvature_precise

    def by_cluster(self, slopes: Floats, at: Ints) -> Floats:
        """(G, q, m): each cluster's Σ w x Λ, from its own expansion and its own sampled rows."""
        sample, step = self._sample, (slopes - self._slopes[:, at]).astype(np.float32)
        probabilities, curvature = sample.probabilities(slopes), self._curvature[:, at]
        remainder = self._remainder(probabilities, self._first_densities[at], step, at)
        fitted = self._fitted[:, :, at] + _times(self._expanded.curvatures[:, :, at], step)
        for total, rows in zip(fitted, sample.groups, strict=True):
            total += sample.weighted[:, rows] @ remainder[:, rows].T
        information = diagonal(curvature) * self._unexplained[:, at]
        is_precise = self._is_within(_SCORE_ERROR, remainder, information)
        is_precise &= sample.sees(_density(probabilities), curvature)
        if (read := np.flatnonzero(~is_precise)).size:
            fitted[:, :, read] = self._rows.sums(slopes[:, read], read[:0])[0]
        return np.asarray(fitted)

    def _remainder(self, probabilities: Floats, density: Floats, step: Floats, at: Ints) -> Floats:
        """(m, r): the change in the sampled rows' Λ, less the part that is linear in the `step`."""
        remainder = probabilities - self._probabilities[at]
        remainder -= density * (step.T.astype(np.float32) @ self._sample.columns)
        return remainder

    def _is_within(self, std_errors: float, remainder: Floats, information: Floats) -> Bools:
        """(m,): whether the sample gives Σ w x `remainder` so well. That is overwritten."""
        error = self._sample.std_error(self._sample.weighted, remainder)
        return np.asarray(np.all(self._scale * error**2 < std_errors**2 * information, axis=0))


def _density(probabilities: Floats) -> Floats:
    return probabilities * (1 - probabilities)


def _times(curvature: Floats, step: Floats) -> Floats:
    """(..., q, m): packed (..., pairs, m) matrices, each times its column of a (q, m) `step`."""
    return np.asarray(np.einsum("...ijm,jm->...im", as_square(curvature), step))
