"""Derivatives of the distribution-regression log-likelihood, at many thresholds and draws.

It is Σ w [I log Λ(index) + (1 - I) log(1 - Λ(index))], with I = 1(y ≤ threshold). A *problem* is
one threshold under one draw of the weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from drdid.core.cells import Cell, CellOutcome
from drdid.core.weights import Weights
from drdid.methods.regression.separation import Separation
from drdid.numerics.arrays import Floats, Ints, Precision
from drdid.numerics.caching import cached_property
from drdid.numerics.coefficient_map import CoefficientMap, from_term_products, products
from drdid.numerics.links import Link, Logit
from drdid.numerics.slabs import sum_slabs
from drdid.numerics.tally import Tally, of_draws


class Likelihood(Protocol):
    """The log-likelihood of one outcome's fitted cells, less any that drop out."""

    def derivatives(
        self,
        coefficient_map: CoefficientMap,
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
        coefficient_map: CoefficientMap,
        coefficients: Floats,
        threshold: Ints,
        draw: Ints,
        precision: Precision,
    ) -> tuple[Floats, Floats]:
        """See `Likelihood`."""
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
                model.data.by_cell[cell],
                weights[cell],
                model.link,
                index.mapping,
                index.columns[cell],
            )
            for cell in index.fitted
        }

    def derivatives(
        self,
        coefficient_map: CoefficientMap,
        coefficients: Floats,
        threshold: Ints,
        draw: Ints,
        precision: Precision,
    ) -> tuple[Floats, Floats]:
        """See `Likelihood`."""
        by_cell, dropped = [], self._dropped[:, threshold, draw]
        for cell, sums in self._sums.items():
            slopes = self._index.loading(cell) @ coefficients
            by_cell.append(sums(slopes, coefficient_map.width, threshold, draw, precision))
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
    cell: Cell,
    mapping: Floats,
    all_columns: Floats,
    n_problems: int,
    width: int | None = None,
    precision: Precision = np.float64,
) -> list[Floats]:
    """The one pass over a cell's rows: `row_sums` of their `derivatives`, given their columns.

    The (q, Q) `mapping` has made the (q, R) columns from the terms. Sums are against the first
    `width` of them, or all.
    """
    width = width or len(mapping)
    is_sparse = width > 1 and cell.nonzeros is not None

    def slab(rows: slice) -> list[Floats]:
        columns = all_columns[:, rows].astype(precision, copy=False)
        score, curvature, weights = derivatives(columns, rows)
        weighted = columns[:width] * weights
        if is_sparse:
            second = cell.term_products[1][rows].T @ (curvature.T * weights).T
        else:
            second = products(columns[:width], weighted) @ curvature
        return [(weighted @ score).astype(float, copy=False), second.astype(precision, copy=False)]

    # Products are remade for each slab, so it takes a few hundred rows however many they are.
    numbers = max(n_problems, 0 if is_sparse else min(width**2 // 2, 2 * n_problems + 100))
    first, second = sum_slabs(slab, cell.n_patterns, numbers * np.dtype(precision).itemsize // 8)
    if is_sparse:
        second = from_term_products(second, cell.term_products[0], mapping[:width])
    return [first, second]


def cell_sums(
    outcome: CellOutcome,
    weights: Weights,
    link: Link,
    mapping: Floats,
    columns: Floats | None = None,
) -> "_Cell":
    """The derivatives of one cell's log-likelihood, on the `columns` that the `mapping` makes."""
    columns = mapping @ outcome.cell.terms.T if columns is None else columns
    return (_LogitCell if isinstance(link, Logit) else _Cell)(
        outcome, weights, link, mapping, columns
    )


@dataclass(frozen=True)
class _Cell:
    """One cell's sums under any link."""

    outcome: CellOutcome
    weights: Weights
    link: Link
    mapping: Floats
    columns: Floats

    def _summed(
        self,
        derivatives: Callable[[Floats, slice], RowDerivatives],
        n_problems: int,
        width: int,
        precision: Precision,
    ) -> list[Floats]:
        rows = self.outcome.cell, self.mapping, self.columns
        return sum_over_rows(derivatives, *rows, n_problems, width, precision)

    @cached_property
    def _tally(self) -> Tally:
        outcome = self.outcome
        return Tally(self.weights.rows, outcome.cell.pattern, [outcome.bins], [outcome.n_bins])

    def __call__(
        self, slopes: Floats, width: int, threshold: Ints, draw: Ints, precision: Precision
    ) -> list[Floats]:
        """The `row_sums` of the first `width` columns, at (q, m) `slopes`."""

        def derivatives(columns: Floats, rows: slice) -> RowDerivatives:
            index = columns.T @ slopes
            score, curvature = np.zeros_like(index), np.zeros_like(index)
            for (below,), weight in self._tally.sides(rows, [threshold], draw):
                row_score = self.link.score(index, below)
                score += weight * row_score
                curvature += weight * self.link.curvature(index, below, row_score)
            return RowDerivatives(score, curvature)

        return self._summed(derivatives, len(draw), width, np.float64)


class _LogitCell(_Cell):
    """The same sums in few steps: the logit's score is Σ w x I, which is fixed, less Σ w x Λ."""

    @cached_property
    def _moments(self) -> Floats:
        """(q, K B): Σ w x I."""
        if self.weights.drawn is None:
            return np.asarray(self.mapping @ self.outcome.moments.T * self.weights.scale)
        return self._tally.moments(self.columns).reshape(len(self.columns), -1)

    def __call__(
        self, slopes: Floats, width: int, threshold: Ints, draw: Ints, precision: Precision
    ) -> list[Floats]:
        total, negated = self.weights.patterns, -slopes.astype(precision, copy=False)

        def derivatives(columns: Floats, rows: slice) -> RowDerivatives:
            probability = Logit.survival(columns.T @ negated)
            curvature, weights = 1.0 - probability, total[rows].astype(precision, copy=False)
            if total.shape[1] > 1:
                probability *= of_draws(weights, draw)
            curvature *= probability
            # A single draw's weights go on the few columns, and not on the many problems.
            return RowDerivatives(
                probability, curvature, 1.0 if total.shape[1] > 1 else weights[:, 0]
            )

        fitted, curvature = self._summed(derivatives, len(draw), width, precision)
        observed = self._moments[:width].take(threshold * total.shape[1] + draw, axis=1)
        return [observed - fitted, curvature]
