"""Derivatives of the distribution-regression log-likelihood, at many thresholds and draws.

It is Σ w [I log Λ(index) + (1 - I) log(1 - Λ(index))], with I = 1(y ≤ threshold). A *problem* is
one threshold under one draw of the weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from drdid.core.cells import CellOutcome
from drdid.core.design_matrix import DesignMatrix
from drdid.core.weights import Weights
from drdid.methods.regression.factor import Factor
from drdid.methods.regression.separation import Separation
from drdid.numerics.arrays import Floats, Ints, Precision
from drdid.numerics.caching import cached_property
from drdid.numerics.coefficient_map import CoefficientMap, from_term_products, products
from drdid.numerics.links import Link, Logit
from drdid.numerics.slabs import sum_slabs
from drdid.numerics.tally import Tally, of_draws

# A sparse matrix takes long to set up, so it serves a few slabs.
_SPARSE_SLABS = 3


class Likelihood(Protocol):
    """The log-likelihood of one outcome's fitted cells, less any that drop out."""

    def derivatives(
        self,
        coefficient_map: CoefficientMap | Factor,
        coefficients: Floats,
        threshold: Ints,
        draw: Ints,
        precision: Precision,
    ) -> tuple[Floats, Floats]:
        """The gradient and minus the Hessian in the `coefficient_map`'s directions."""
        ...


def make_likelihood(
    separation: Separation, weights: Sequence[Weights], cdfs: Sequence[Floats]
) -> Likelihood:
    """That of a model, given each cell's weights and its (K, B) CDF under them."""
    if separation.model.index.has_covariates:
        return RowLikelihood(separation, weights)
    return ShareLikelihood(separation, weights, cdfs)


class ShareLikelihood:
    """Without covariates a cell is one binomial observation, and all cells are taken at once."""

    def __init__(
        self, separation: Separation, weights: Sequence[Weights], cdfs: Sequence[Floats]
    ) -> None:
        index, self._link = separation.model.index, separation.model.link
        fitted = list(index.fitted)
        totals = np.array([weights[cell].total for cell in fitted])
        self._design, self._n_draws = index.enters[fitted].astype(float), totals.shape[1]
        self._shares = np.array([cdfs[cell] for cell in fitted]).reshape(len(fitted), -1)
        weight = totals[:, None] * ~separation.cell_dropped[fitted]
        self._weights = weight.reshape(len(fitted), -1)

    def derivatives(
        self,
        coefficient_map: CoefficientMap | Factor,
        coefficients: Floats,
        threshold: Ints,
        draw: Ints,
        precision: Precision,
    ) -> tuple[Floats, Floats]:
        """See `Likelihood`."""
        assert isinstance(coefficient_map, CoefficientMap)
        problem = threshold * self._n_draws + draw
        share, weight = self._shares.take(problem, axis=1), self._weights.take(problem, axis=1)
        score, curvature = self._link.binomial(self._design @ coefficients, share)
        return coefficient_map.place(weight * score, weight * curvature)


class RowLikelihood:
    """With covariates each cell is summed over its distinct rows, a slab at a time."""

    def __init__(self, separation: Separation, weights: Sequence[Weights]) -> None:
        model, self._dropped = separation.model, separation.cell_dropped
        index = self._index = model.index
        self._sums = {
            cell: cell_sums(
                model.data.by_cell[cell], weights[cell], model.link, index.matrices[cell]
            )
            for cell in index.fitted
        }

    def derivatives(
        self,
        coefficient_map: CoefficientMap | Factor,
        coefficients: Floats,
        threshold: Ints,
        draw: Ints,
        precision: Precision,
    ) -> tuple[Floats, Floats]:
        """See `Likelihood`."""
        by_cell, dropped = [], self._dropped[:, threshold, draw]
        for cell, sums in self._sums.items():
            slopes = self._index.loading(cell) @ coefficients
            width, by_pairs = coefficient_map.width, coefficient_map.by_pairs
            by_cell.append(sums(slopes, width, threshold, draw, precision, by_pairs))
            for total in by_cell[-1] if dropped[cell].any() else ():
                total[:, dropped[cell]] = 0.0
        return coefficient_map(by_cell)


class RowDerivatives(NamedTuple):
    """(rows, m) of each, to be multiplied by any (rows,) `weights`."""

    score: Floats
    curvature: Floats
    weights: Floats | float = 1.0


def sum_over_rows(
    derivatives: Callable[[Floats, slice], RowDerivatives],
    matrix: DesignMatrix,
    slopes: Floats,
    width: int | None = None,
    precision: Precision = np.float64,
    by_pairs: bool = False,
) -> list[Floats]:
    """The one pass over a cell's rows: `row_sums` of their `derivatives`, given their index.

    That has (q, m) `slopes`. Sums are against the first `width` columns, or all. If `by_pairs`, a
    sparse cell's second sums stay those of its `term_products`.
    """
    cell, width, n_problems = matrix.cell, width or len(slopes), slopes.shape[1]
    slopes = matrix.slopes(slopes).astype(precision, copy=False)

    def slab(patterns: slice) -> list[Floats]:
        rows = matrix.rows(patterns, precision)
        score, curvature, weights = derivatives(rows @ slopes, patterns)
        if matrix.is_sparse:
            first = _weighted_sums(rows, weights, score)
            second = _weighted_sums(cell.term_products[1][patterns], weights, curvature)
        else:
            columns = rows.T[:width]
            weighted = columns * weights
            first, second = weighted @ score, products(columns, weighted) @ curvature
        return [first.astype(float, copy=False), second.astype(precision, copy=False)]

    # Products are remade for each slab, so it takes a few hundred rows however many they are.
    numbers = max(n_problems, min(width**2 // 2, 2 * n_problems + 100))
    numbers = n_problems // _SPARSE_SLABS if matrix.is_sparse else numbers
    first, second = sum_slabs(slab, cell.n_patterns, numbers * np.dtype(precision).itemsize // 8)
    if matrix.is_sparse and not by_pairs:
        second = from_term_products(second, cell.term_products[0], matrix.mapping[:width])
    return [matrix.sums(first)[:width], second]


def _weighted_sums(rows: Any, weights: Floats | float, values: Floats) -> Floats:
    """(k, m), from sparse (n, k) `rows` that hold equally many entries."""
    entries = (rows.data.reshape(len(values), -1).T * weights).T.astype(values.dtype).ravel()
    return np.asarray(
        sparse.csc_array((entries, rows.indices, rows.indptr), rows.shape[::-1]) @ values
    )


def cell_sums(outcome: CellOutcome, weights: Weights, link: Link, matrix: DesignMatrix) -> "_Cell":
    """The derivatives of one cell's log-likelihood."""
    return (_LogitCell if isinstance(link, Logit) else _Cell)(outcome, weights, link, matrix)


@dataclass(frozen=True)
class _Cell:
    """One cell's sums under any link."""

    outcome: CellOutcome
    weights: Weights
    link: Link
    matrix: DesignMatrix

    @cached_property
    def _tally(self) -> Tally:
        outcome = self.outcome
        return Tally(self.weights.rows, outcome.cell.pattern, [outcome.bins], [outcome.n_bins])

    def __call__(
        self,
        slopes: Floats,
        width: int,
        threshold: Ints,
        draw: Ints,
        precision: Precision,
        by_pairs: bool = False,
    ) -> list[Floats]:
        """The `row_sums` of the first `width` columns, at (q, m) `slopes`."""

        def derivatives(index: Floats, rows: slice) -> RowDerivatives:
            score, curvature = np.zeros_like(index), np.zeros_like(index)
            for (below,), weight in self._tally.sides(rows, [threshold], draw):
                row_score = self.link.score(index, below)
                score += weight * row_score
                curvature += weight * self.link.curvature(index, below, row_score)
            return RowDerivatives(score, curvature)

        return sum_over_rows(derivatives, self.matrix, slopes, width, np.float64, by_pairs)


class _LogitCell(_Cell):
    """The same sums in few steps: the logit's score is Σ w x I, which is fixed, less Σ w x Λ."""

    @cached_property
    def _moments(self) -> Floats:
        """(q, K B): Σ w x I."""
        if self.weights.drawn is None:
            return np.asarray(self.matrix.mapping @ self.outcome.moments.T * self.weights.scale)
        return self._tally.moments(self.matrix.columns).reshape(len(self.matrix.mapping), -1)

    def __call__(
        self,
        slopes: Floats,
        width: int,
        threshold: Ints,
        draw: Ints,
        precision: Precision,
        by_pairs: bool = False,
    ) -> list[Floats]:
        total = self.weights.patterns

        def derivatives(negated_index: Floats, rows: slice) -> RowDerivatives:
            probability = Logit.survival(negated_index)
            curvature, weights = 1.0 - probability, total[rows].astype(precision, copy=False)
            if total.shape[1] > 1:
                probability *= of_draws(weights, draw)
            curvature *= probability
            # A single draw's weights go on the few columns, and not on the many problems.
            return RowDerivatives(
                probability, curvature, 1.0 if total.shape[1] > 1 else weights[:, 0]
            )

        fitted, curvature = sum_over_rows(
            derivatives, self.matrix, -slopes, width, precision, by_pairs
        )
        observed = self._moments[:width].take(threshold * total.shape[1] + draw, axis=1)
        return [observed - fitted, curvature]
