"""Derivatives of the distribution-regression log-likelihood, at many thresholds and draws.

It is Σ w [I log Λ(index) + (1 - I) log(1 - Λ(index))], with I = 1(y ≤ threshold). A *problem* is
one threshold under one draw of the weights.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.parallel.slabs import SLAB, sum_slabs
from drdid.solver.assembly import Assembly, products, row_sums
from drdid.solver.links import Link, Logit
from drdid.solver.newton import Need
from drdid.solver.separation import Separation
from drdid.solver.tally import Tally
from drdid.solver.weights import Weights, of_draws


class Likelihood(Protocol):
    """The log-likelihood of one outcome's fitted cells, less any that drop out."""

    def derivatives(
        self, assembly: Assembly, coefficients: Floats, threshold: Ints, draw: Ints, need: Need
    ) -> tuple[Floats, Floats | None]:
        """The gradient and minus the Hessian in the directions of `assembly`, for m problems."""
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
        self, assembly: Assembly, coefficients: Floats, threshold: Ints, draw: Ints, need: Need
    ) -> tuple[Floats, Floats | None]:
        """See `Likelihood`."""
        problem = threshold * self._n_draws + draw
        share, weight = self._shares.take(problem, axis=1), self._weights.take(problem, axis=1)
        score, curvature = self._link.binomial(self._design @ coefficients, share)
        return assembly.place(weight * score, weight * curvature)


class RowLikelihood:
    """With covariates each cell is summed over its distinct rows, a slab at a time."""

    def __init__(self, separation: Separation, weights: Sequence[Weights]) -> None:
        model, self._dropped = separation.model, separation.cell_dropped
        kind = _LogitCell if isinstance(model.link, Logit) else _Cell
        self._cells = {cell: kind(separation, cell, weights[cell]) for cell in model.index.fitted}

    def derivatives(
        self, assembly: Assembly, coefficients: Floats, threshold: Ints, draw: Ints, need: Need
    ) -> tuple[Floats, Floats | None]:
        """See `Likelihood`."""
        by_cell, dropped = [], self._dropped[:, threshold, draw]
        for cell, likelihood in self._cells.items():
            slopes = likelihood.loading @ coefficients
            by_cell.append(likelihood.sums(slopes, assembly.width, threshold, draw, need))
            for total in by_cell[-1] if dropped[cell].any() else ():
                total[:, dropped[cell]] = 0.0
        return assembly(by_cell)


class _Cell:
    """One cell's sums under any link."""

    def __init__(self, separation: Separation, cell: int, weights: Weights) -> None:
        index = separation.model.index
        self.loading, self._columns = index.loading(cell), index.columns[cell]
        self._link: Link = separation.model.link
        self._outcome, self._mapping = separation.model.data.by_cell[cell], index.mapping
        self._weights = weights
        self._tally = Tally(weights, [self._outcome.bins], [self._outcome.n_bins])

    def sums(
        self, slopes: Floats, width: int, threshold: Ints, draw: Ints, need: Need
    ) -> list[Floats]:
        """The `row_sums` of the first `width` columns, at (q, m) `slopes`."""

        def slab(rows: slice) -> list[Floats]:
            index = self._columns[:, rows].T @ slopes
            score, curvature = np.zeros_like(index), np.zeros_like(index)
            for (below,), weight in self._tally.sides(rows, [threshold], draw):
                row_score = self._link.score(index, below)
                score += weight * row_score
                curvature += weight * self._link.curvature(index, below, row_score)
            return row_sums(self._columns[:width, rows], score, curvature)

        return sum_slabs(slab, self._columns.shape[1], len(draw))


class _LogitCell(_Cell):
    """The same sums in few passes: the logit's score is Σ w x I, which is fixed, less Σ w x Λ."""

    @cached_property
    def _moments(self) -> Floats:
        """(q, K B): Σ w x I."""
        if self._weights.drawn is None:
            return np.asarray(self._mapping @ self._outcome.moments.T * self._weights.scale)
        return self._tally.moments(self._columns).reshape(len(self._columns), -1)

    def sums(
        self, slopes: Floats, width: int, threshold: Ints, draw: Ints, need: Need
    ) -> list[Floats]:
        total, precision = self._tally.total, need.precision
        negated, with_curvature = (-slopes).astype(precision, copy=False), need is not Need.GRADIENT

        def one_draw(rows: slice) -> list[Floats]:
            """The weights go on the few columns, and not on the many problems."""
            columns, weighted, pairs = self._weighted(rows, width, precision, with_curvature)
            probability = Logit.survival(columns.T @ negated)
            sums = row_sums(weighted, probability, None)
            if with_curvature:
                probability *= 1.0 - probability
                sums.append(pairs @ probability)
            return sums

        def many_draws(rows: slice) -> list[Floats]:
            columns = self._columns[:, rows].astype(precision, copy=False)
            probability = Logit.survival(columns.T @ negated)
            weighted = of_draws(total[rows].astype(precision, copy=False), draw) * probability
            if not with_curvature:
                return row_sums(columns[:width], weighted, None)
            np.subtract(1.0, probability, out=probability)
            probability *= weighted
            return row_sums(columns[:width], weighted, probability)

        slab = one_draw if total.shape[1] == 1 else many_draws
        doubles_a_row = max(len(draw), width**2 // 2) * negated.itemsize // 8
        expected, *curvature = sum_slabs(slab, len(total), doubles_a_row)
        gradient = self._moments[:width].take(threshold * total.shape[1] + draw, axis=1)
        gradient -= expected
        return [gradient, *curvature]

    def _weighted(
        self, rows: slice, width: int, precision: type[np.floating[Any]], with_pairs: bool
    ) -> tuple[Floats, ...]:
        """The columns, the first `width` of them times the weights, and if asked their products.

        The steps in single precision share them, if they take no more than 32 MB.
        """
        is_small = self._columns.size * len(self._columns) < 128 * SLAB
        if is_small and precision is np.float32 and width == len(self._columns):
            return tuple(part[:, rows] for part in self._float32_parts)
        return self._parts(rows, width, precision, with_pairs)

    @cached_property
    def _float32_parts(self) -> tuple[Floats, ...]:
        return self._parts(slice(None), len(self._columns), np.float32, True)

    def _parts(
        self, rows: slice, width: int, precision: type[np.floating[Any]], with_pairs: bool
    ) -> tuple[Floats, ...]:
        columns = self._columns[:, rows].astype(precision, copy=False)
        weighted = columns[:width] * self._tally.total[rows, 0].astype(precision)
        return columns, weighted, products(columns[:width], weighted) if with_pairs else columns
