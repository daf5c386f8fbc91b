"""A cell's distribution given the covariates, from a distribution regression in that cell alone.

A logit is fitted at J knots. Between them a conditional rank is linear in the cell's own rank, both
in log-odds, and beyond them it moves one for one. So slopes of zero give the cell's own
distribution, and a transformation of the outcome changes no rank.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from drdid.core.cells import Cell, CellOutcome
from drdid.core.common_support import SUPPORT_ROWS, rows_a_side
from drdid.core.design_matrix import DesignMatrix
from drdid.core.weights import Weights, weigh
from drdid.core.within_bins import REACHED
from drdid.methods.cell_distribution import CellDistribution, own_bins
from drdid.methods.plug_in import Resample
from drdid.methods.regression.likelihood import cell_sums
from drdid.methods.regression.separation import is_one_sided
from drdid.methods.regression.starts import OWN_RIDGE, own_columns
from drdid.numerics.arrays import Floats, Ints, Precision
from drdid.numerics.caching import shared
from drdid.numerics.coefficient_map import as_matrices, penalise
from drdid.numerics.links import Logit
from drdid.numerics.newton import Newton, problems
from drdid.numerics.searching import bisect
from drdid.numerics.tally import sum_by

# Slopes change slowly with rank, and the cell's own CDF supplies all that lies between the knots.
_KNOTS = 25
# Means within so many groups by predicted rank keep over 99% of the variance of that prediction.
_TYPICAL_ROWS = 16
_LOGIT = Logit()


@dataclass(frozen=True)
class Conditional:
    """The distribution at R covariate rows. Its methods take (D or 1, R or 1, m) arrays.

    At the knots, `log_odds` holds the (D, 1, J) of the `marginal` and `index` the rows' (D, R, J).
    """

    marginal: CellDistribution
    log_odds: Floats
    index: Floats

    def ranks(self, points: Floats, *, strictly: bool = False) -> Floats:
        """See `CellDistribution`."""
        return _mapped(self.marginal.ranks(points, strictly=strictly), self.log_odds, self.index)

    def first_value(self, ranks: Floats, *, exceeding: bool) -> Floats:
        """See `CellDistribution`."""
        marginal = _mapped(ranks, self.index, self.log_odds)
        return self.marginal.first_value(marginal, exceeding=exceeding)


def _mapped(ranks: Floats, knots: Floats, images: Floats) -> Floats:
    """Ranks under the line through some `knots` and their `images`, which are log-odds."""
    if not (size := knots.shape[2]):
        return ranks + np.zeros((*np.broadcast_shapes(knots.shape, images.shape)[:2], 1))
    knots, images = map(np.ascontiguousarray, np.broadcast_arrays(knots, images))
    odds = special.logit(ranks.clip(1e-300, 1 - 1e-16)) + np.zeros((*knots.shape[:2], 1))
    starts = np.arange(0, knots.size, size).reshape(*knots.shape[:2], 1).repeat(odds.shape[2], 2)
    passed = bisect(knots.ravel(), starts, size, odds)
    low, high = starts + np.maximum(passed - 1, 0), starts + np.minimum(passed, size - 1)
    run, rise = knots.take(high) - knots.take(low), images.take(high) - images.take(low)
    slope = np.divide(rise, run, out=np.ones(odds.shape), where=run > 0)
    mapped = _LOGIT.cdf(images.take(low) + slope * (odds - knots.take(low)))
    return np.where(ranks <= 0, 0.0, np.where(ranks >= 1 - REACHED, 1.0, mapped))


@dataclass(frozen=True)
class CellRegression:
    """D draws of the `marginal`, its (D, J) `log_odds` at the knots, and (D, J, Q) `slopes`."""

    marginal: CellDistribution
    log_odds: Floats
    slopes: Floats

    @classmethod
    def of(cls, outcome: CellOutcome, resample: Resample | None = None) -> "CellRegression":
        """The estimate, or its draws."""
        fit, marginal = _estimate(outcome), CellDistribution.of(outcome, resample)
        least = 0.25 / outcome.cell.size  # An empty side counts as a quarter of a row.
        log_odds = special.logit(marginal.cdf[:, fit.knots].clip(least, 1 - least))
        coefficients = fit.coefficients[:, :, None]
        if resample is not None and fit.knots.size:
            coefficients = _drawn(fit, resample, log_odds.T)
        return cls(marginal, log_odds, coefficients.T @ fit.mapping)

    def given(self, terms: Floats) -> Conditional:
        """At some (R, Q) rows of the study's terms."""
        index = np.sort((self.slopes @ terms.T).transpose(0, 2, 1))
        return Conditional(self.marginal, self.log_odds[:, None], index)


class _Estimate(NamedTuple):
    """A `binned` outcome's (q, J) `coefficients`, with their (J, q, q) `curvature`."""

    binned: CellOutcome
    knots: Ints
    mapping: Floats
    coefficients: Floats
    curvature: Floats


@shared
def _estimate(outcome: CellOutcome) -> _Estimate:
    binned, mapping = own_bins(outcome).outcome, own_columns(outcome.cell)[0]
    rows = rows_a_side(binned.counts)
    (inside,) = (rows >= np.clip(rows.max(), 1, SUPPORT_ROWS)).nonzero()
    knots = inside[np.linspace(0, len(inside) - 1, min(len(inside), _KNOTS)).round().astype(int)]
    start = np.zeros((len(mapping), len(knots)))
    start[0] = special.logit(binned.cdf[knots, 0])
    fit = _Estimate(binned, knots, mapping, start, np.empty(0))
    coefficients, curvature = _maximum(fit, weigh([outcome.cell], [0])[0])
    return fit._replace(coefficients=coefficients, curvature=curvature)


def _maximum(start: _Estimate, weights: Weights) -> tuple[Floats, Floats]:
    """The (q, J B) penalised logits under some weights, and their (J B, q, q) curvature."""
    (binned, knots, mapping, *_), size = start, len(start.mapping)
    sums, (knot, draw) = (
        cell_sums(binned, weights, _LOGIT, DesignMatrix(binned.cell, mapping)),
        problems(knots, weights.n_draws),
    )
    ridge, kept = np.diag(OWN_RIDGE * (np.arange(size) > 0)), np.empty((len(knot), size, size))

    def derivatives(point: Floats, which: Ints, precision: Precision) -> tuple[Floats, Floats]:
        score, products = sums(point, size, knot[which], draw[which], precision)
        score, curvature = penalise(score, as_matrices(products).transpose(1, 2, 0), ridge, point)
        kept[which] = curvature.transpose(2, 0, 1)
        return score, curvature

    newton = Newton(derivatives, np.abs(mapping @ binned.cell.outlying_terms.T).max(axis=1))
    return newton.maximise(start.coefficients.repeat(weights.n_draws, axis=1))[0], kept


def _drawn(fit: _Estimate, resample: Resample, log_odds: Floats) -> Floats:
    """(q, J, B) coefficients, whose intercepts agree with the drawn (J, B) marginal `log_odds`."""
    cell, estimate, share = fit.binned.cell, fit.coefficients[:, :, None], fit.binned.cdf[fit.knots]
    drawn_share, change = resample.cdf(fit.binned)[fit.knots], log_odds - special.logit(share)
    if (weights := resample.weights(cell)) is not None:
        weights = replace(weights, scale=weights.scale * cell.size / weights.total)
        refit = _maximum(fit, weights)[0].reshape(len(estimate), *log_odds.shape)
        shifted = estimate + np.eye(len(estimate))[:, :1, None] * change
        return np.where(is_one_sided(drawn_share), shifted, refit)
    columns = cell.terms @ fit.mapping.T
    scores = []
    for knot, coefficients in zip(fit.knots, fit.coefficients.T, strict=True):
        fitted = _LOGIT.cdf(columns @ coefficients)
        residuals = (fit.binned.bins <= knot) - (
            fitted if cell.pattern is None else fitted[cell.pattern]
        )
        scores.append(resample.change_in_sum(cell, columns.__getitem__, residuals))
    linear = np.linalg.solve(fit.curvature, np.array(scores) * (cell.size / cell.total))
    linear[:, 0] += change - (drawn_share - share) / (share * (1 - share))
    return np.asarray(estimate + linear.transpose(1, 0, 2))


def typical_rows(cell: Cell, regression: CellRegression) -> tuple[Floats, Floats]:
    """The mean terms, and the shares, of a cell's rows in a few groups by their predicted rank."""
    terms = cell.terms
    predicted = (terms @ regression.slopes[0].sum(axis=0)).round(6)
    position = np.unique(predicted, return_inverse=True)[1]
    shares = np.bincount(position, cell.totals) / cell.total
    # An irrational offset keeps equal weights off the groups' edges, where rounding would decide.
    group = (_TYPICAL_ROWS * (shares.cumsum() - shares / 2) + np.pi * 1e-6).astype(int)[position]
    sums = sum_by(group, _TYPICAL_ROWS + 1, terms * cell.totals[:, None])
    sums = sums[sums[:, 0] > 0]
    return sums / sums[:, :1], sums[:, 0] / cell.total
