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
# The most that sampling may add in any column: to the gradient, in its own standard errors, and to
# the curvature, as a share of it.
_GRADIENT_ERROR, _CURVATURE_ERROR = 0.004, 0.002
# The sample must itself hold this share of the curvature.
_LEAST_SEEN = 0.5
# A remainder is divided among the clusters by weight, if it is under this share of their spread.
_MOST_DIVIDED = 0.1
# A solution further than this from the last sums here was found some other way.
_LAST_STEP = 0.1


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
    """

    columns: Floats
    weighted: Floats
    products: Floats
    left_out: Floats

    @classmethod
    def of(cls, rows: ClusteredRows) -> "RowSample":
        """Taken systematically, so that it needs no seed."""
        leverage = np.einsum("nq,nq->n", rows.columns, rows.weighted).astype(float)
        chance = np.minimum(leverage * (_SAMPLE_ROWS / leverage.sum()), 1.0)
        (chosen,) = np.diff(np.floor(chance.cumsum() + 0.5), prepend=0.0).nonzero()
        columns, chance = rows.columns[chosen].T.copy(), chance[chosen].astype(np.float32)
        weighted = rows.weighted[chosen].T.copy() / chance
        return cls(columns, weighted, products(columns, weighted), 1 - chance)

    def probabilities(self, slopes: Floats) -> Floats:
        """(m, r): Λ at (q, m) `slopes`."""
        return Logit.survival(-slopes.T.astype(np.float32) @ self.columns)

    def std_error(self, factors: Floats, values: Floats) -> Floats:
        """(q, m): that of sums of (q, r) `factors` times (m, r) `values`, which it overwrites."""
        variances = np.dot(self.left_out * factors**2, np.square(values, out=values).T)
        return np.asarray(np.sqrt(variances))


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

    At each threshold a sum is reckoned from the last point at which all the rows gave it.
    """

    def __init__(
        self, rows: ClusteredRows, expanded: Sampled, scale: float, *, is_by_cluster: bool
    ) -> None:
        self._rows, self._scale, self.is_by_cluster = rows, scale, is_by_cluster
        self._sample, self._expanded, self._unexplained = expanded
        self._slopes, self._fitted = self._expanded.slopes.copy(), self._expanded.fitted.copy()
        self._curvature = self._expanded.curvatures.sum(axis=0, dtype=float)
        self._probabilities = self._sample.probabilities(self._slopes)
        self._densities = _density(self._probabilities)
        self._latest = self._slopes.copy(), self._fitted.sum(axis=0), self._curvature.copy()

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
        for kept, latest in zip(self._latest, (slopes, fitted, curvature), strict=True):
            kept[:, at] = latest
        return fitted, curvature

    def _sampled(
        self, slopes: Floats, at: Ints, probabilities: Floats
    ) -> tuple[Floats, Floats, Bools, Bools]:
        """The two sums by way of the sample, and the (m,) at which each needs all the rows."""
        sample, step, start = self._sample, slopes - self._slopes[:, at], self._probabilities[at]
        start_density, curvature = self._densities[at], self._curvature[:, at]
        remainder = probabilities - start
        remainder -= start_density * (step.T.astype(np.float32) @ sample.columns)
        fitted = self._fitted[:, :, at].sum(axis=0) + _times(curvature, step)
        fitted += np.dot(sample.weighted, remainder.T)
        density, squares = _density(probabilities), sample.weighted * sample.columns
        change = density - start_density
        curvature += np.dot(sample.products, change.T)

        information = diagonal(curvature) * self._unexplained[:, at]
        gradient_error = sample.std_error(sample.weighted, remainder)
        is_gradient_precise = self._scale * gradient_error**2 < _GRADIENT_ERROR**2 * information
        curvature_error = sample.std_error(squares, change)
        is_curvature_precise = curvature_error < _CURVATURE_ERROR * information
        # A sample that misses the few rows that matter would show no error either.
        is_curvature_precise &= np.dot(squares, density.T) >= _LEAST_SEEN * diagonal(curvature)
        return (
            fitted,
            curvature,
            ~np.all(is_gradient_precise, axis=0),
            ~np.all(is_curvature_precise, axis=0),
        )

    def by_cluster(self, slopes: Floats, at: Ints, observed: Floats) -> Floats:
        """(G, q, m): each cluster's Σ w x Λ at the solution, given its `observed` Σ w x I."""
        latest, total, curvature = (kept[:, at] for kept in self._latest)
        total += _times(curvature, slopes - latest)
        step = (slopes - self._slopes[:, at]).astype(np.float32)
        fitted = self._fitted[:, :, at] + _times(self._expanded.curvatures[:, :, at], step)
        remainder = total - fitted.sum(axis=0)
        weights = np.array([self._rows.weighted[group, 0].sum() for group in self._rows.groups])
        fitted += (weights / weights.sum())[:, None, None] * remainder
        is_small = np.abs(remainder) <= _MOST_DIVIDED * np.linalg.norm(observed - fitted, axis=0)
        is_small &= (np.abs(slopes - latest) < _LAST_STEP) & (self._unexplained[:, at] > 0)
        if (read := np.flatnonzero(~is_small.all(axis=0))).size:
            fitted[:, :, read] = self._rows.sums(slopes[:, read], read[:0])[0]
        return np.asarray(fitted)


def _density(probabilities: Floats) -> Floats:
    return probabilities * (1 - probabilities)


def _times(curvature: Floats, step: Floats) -> Floats:
    """(..., q, m): packed (..., pairs, m) matrices, each times its column of a (q, m) `step`."""
    return np.asarray(np.einsum("...ijm,jm->...im", as_square(curvature), step))
