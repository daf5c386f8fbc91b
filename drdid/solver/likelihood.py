"""Derivatives of the distribution-regression log-likelihood, at many thresholds and draws.

It is Σ w [I log Λ(index) + (1 - I) log(1 - Λ(index))], with I = 1(y ≤ threshold). A *problem* is
one threshold under one draw of the weights.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.caching import cached_property
from drdid.parallel.slabs import sum_slabs
from drdid.solver.assembly import Assembly, from_term_products, products
from drdid.solver.expansions import QuickCell, Turned
from drdid.solver.links import Link, Logit
from drdid.solver.newton import Need
from drdid.solver.separation import Separation
from drdid.solver.tally import Tally
from drdid.solver.thin_side import ThinSide
from drdid.solver.weights import Weights, of_draws


class Likelihood(Protocol):
    """The log-likelihood of one outcome's fitted cells, less any that drop out."""

    def derivatives(
        self, assembly: Assembly, coefficients: Floats, threshold: Ints, draw: Ints, need: Need
    ) -> tuple[Floats, Floats | None]:
        """The gradient and minus the Hessian in the directions of `assembly`, for m problems."""
        ...


def make_likelihood(
    separation: Separation,
    weights: Sequence[Weights],
    cdfs: Sequence[Floats],
    turned: Turned | None = None,
) -> Likelihood:
    """That of a model, given each cell's weights and its (K, B) CDF under them.

    For an estimate it may use a study's `turned` expansions.
    """
    if separation.model.index.has_covariates:
        return RowLikelihood(separation, weights, turned)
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

    def __init__(
        self, separation: Separation, weights: Sequence[Weights], turned: Turned | None
    ) -> None:
        model, self._dropped = separation.model, separation.cell_dropped
        kind = _LogitCell if isinstance(model.link, Logit) else _Cell
        self._cells = {
            cell: _QuickLogitCell(separation, cell, turned, quick)
            if turned and (quick := turned.quick_cell(cell))
            else kind(separation, cell, weights[cell])
            for cell in model.index.fitted
        }

    def by_cluster(self, coefficients: Floats) -> dict[int, Floats]:
        """`fitted_by_cluster` at the (p, K) solution, for the cells that give it quickly."""
        return {
            cell: likelihood.by_cluster(likelihood.loading @ coefficients)
            for cell, likelihood in self._cells.items()
            if isinstance(likelihood, _QuickLogitCell) and likelihood.is_by_cluster
        }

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


class _RowDerivatives(NamedTuple):
    """(rows, m) of each, to be multiplied by any (rows,) `weights`."""

    score: Floats
    curvature: Floats | None
    weights: Floats | float = 1.0


class _Cell:
    """One cell's sums under any link."""

    def __init__(self, separation: Separation, cell: int, weights: Weights) -> None:
        index = separation.model.index
        self.loading, self._index, self._position = index.loading(cell), index, cell
        self._link: Link = separation.model.link
        self._outcome, self._mapping = separation.model.data.by_cell[cell], index.mapping
        self._weights, self._cell = weights, weights.cell

    @property
    def _columns(self) -> Floats:
        return self._index.columns[self._position]

    @cached_property
    def _tally(self) -> Tally:
        return Tally(self._weights, [self._outcome.bins], [self._outcome.n_bins])

    def sums(
        self, slopes: Floats, width: int, threshold: Ints, draw: Ints, need: Need
    ) -> list[Floats]:
        """The `row_sums` of the first `width` columns, at (q, m) `slopes`."""

        def derivatives(columns: Floats, rows: slice) -> _RowDerivatives:
            index = columns.T @ slopes
            score, curvature = np.zeros_like(index), np.zeros_like(index)
            for (below,), weight in self._tally.sides(rows, [threshold], draw):
                row_score = self._link.score(index, below)
                score += weight * row_score
                curvature += weight * self._link.curvature(index, below, row_score)
            return _RowDerivatives(score, curvature)

        return self._summed(derivatives, width, len(draw), Need.EXACT)

    def _summed(
        self,
        derivatives: Callable[[Floats, slice], _RowDerivatives],
        width: int,
        n_problems: int,
        need: Need,
    ) -> list[Floats]:
        """Sum scores against the columns, and curvatures against their products, slab by slab."""
        is_sparse = width > 1 and self._cell.nonzeros is not None

        def slab(rows: slice) -> list[Floats]:
            columns = self._columns[:, rows].astype(need.precision, copy=False)
            score, curvature, weights = derivatives(columns, rows)
            weighted = columns[:width] * weights
            sums = [(weighted @ score).astype(float, copy=False)]
            if curvature is not None and is_sparse:
                sums.append(self._cell.term_products[1][rows].T @ (curvature.T * weights).T)
            elif curvature is not None:
                sums.append(products(columns[:width], weighted) @ curvature)
            return sums

        # Products are remade for each slab, so it takes a few hundred rows however many they are.
        numbers = max(n_problems, 0 if is_sparse else min(width**2 // 2, 2 * n_problems + 100))
        doubles_a_row = numbers * np.dtype(need.precision).itemsize // 8
        sums = sum_slabs(slab, self._columns.shape[1], doubles_a_row)
        if is_sparse and len(sums) > 1:
            pairs = self._cell.term_products[0]
            sums[1] = from_term_products(sums[1], pairs, self._mapping[:width])
        return sums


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
        total, side = self._tally.total, ThinSide.of(slopes, need.precision)

        def derivatives(columns: Floats, rows: slice) -> _RowDerivatives:
            probability = side.probabilities(columns.T)
            curvature = None if need is Need.GRADIENT else 1.0 - probability
            weights = total[rows].astype(need.precision, copy=False)
            if total.shape[1] > 1:
                probability *= of_draws(weights, draw)
            if curvature is not None:
                curvature *= probability
            # A single draw's weights go on the few columns, and not on the many problems.
            return _RowDerivatives(
                probability, curvature, 1.0 if total.shape[1] > 1 else weights[:, 0]
            )

        expected, *curvature = self._summed(derivatives, width, len(draw), need)
        gradient = self._moments[:width].take(threshold * total.shape[1] + draw, axis=1)
        everywhere = self._moments[:width, -total.shape[1] :].take(draw, axis=1)
        gradient -= np.where(side.is_upper, everywhere - expected, expected)
        return [gradient, *curvature]


class _QuickLogitCell(_LogitCell):
    """The same for an estimate, which takes its steps in single precision on shared columns."""

    def __init__(self, separation: Separation, cell: int, turned: Turned, quick: QuickCell) -> None:
        super().__init__(separation, cell, separation.model.weights[cell])
        self._turned, self._quick, self._scale = turned, quick, float(self._weights.scale[0])
        self.is_by_cluster = quick.is_by_cluster

    def sums(
        self, slopes: Floats, width: int, threshold: Ints, draw: Ints, need: Need
    ) -> list[Floats]:
        if need is not Need.FLOAT32:
            return super().sums(slopes, width, threshold, draw, need)
        turn = self._turned.turn
        fitted, curvature = self._quick.sums(turn @ slopes, threshold)
        gradient = self._moments.take(threshold, axis=1) - self._scale * turn.T @ fitted
        return [gradient, self._turned.turn_pairs @ (self._scale * curvature)]

    def by_cluster(self, slopes: Floats) -> Floats:
        """(G, q, K) at (q, K) `slopes`, which beyond the fitted thresholds are the last's."""
        turn, at = self._turned.turn, self._turned.model.fitted
        fitted = turn.T @ self._quick.by_cluster(turn @ slopes[:, at], at)
        return np.asarray(fitted.take(np.arange(slopes.shape[1]) - at[0], axis=2, mode="clip"))
