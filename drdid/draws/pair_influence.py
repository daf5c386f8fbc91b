"""The first-order change in a pair's joint CDFs when the weights change.

The local correlation is fitted with the marginals held fixed, so it answers to its own score
and to the moves in both marginals' coefficients.
"""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from drdid.arrays import Bools, Floats, Ints, accumulate
from drdid.draws.influence import Linearised
from drdid.draws.perturbation import Perturbation
from drdid.parallel.slabs import sum_slabs
from drdid.solver.assembly import row_sums
from drdid.solver.bivariate_normal import normal_cdf, normal_tail
from drdid.solver.cluster_sums import rows_by_cluster
from drdid.solver.dependence import PairFit
from drdid.solver.marginal import Fit
from drdid.solver.newton import CONVERGED
from drdid.solver.pair_model import PairModel, slab_width
from drdid.solver.quadrants import Quadrants, signs
from drdid.solver.tally import Tally, at_or_below


class _Marginal(NamedTuple):
    """One outcome's (rows, thresholds) index, its probability, and the normal score of that."""

    linear_index: Floats
    probability: Floats
    score: Floats


class _Cell:
    """The fitted quadrants of one cell at the pairs of thresholds `at`."""

    def __init__(
        self,
        model: PairModel,
        margins: Sequence[Fit],
        cell: int,
        at: Sequence[Ints],
        coefficients: Floats,
        perturbation: Perturbation,
    ) -> None:
        self._model, self._margins, self._cell, self.at = model, margins, cell, at
        self.perturbation, self.size = perturbation, len(at[0])
        self.columns, self.loading = model.index.columns[cell], model.index.loading(cell)
        self.columns = self.columns.astype(perturbation.precision, copy=False)
        self._slopes = (self.loading @ coefficients).astype(perturbation.precision, copy=False)
        self._bins = [axis.bins[cell] for axis in model.axes]
        self._designs = [axis.model.index for axis in model.axes]
        self.tally = Tally(perturbation.weights, self._bins, model.shape)

    def _marginals(self, patterns: slice | Ints) -> list[_Marginal]:
        both = zip(self._model.axes, self._margins, strict=True)
        indexes = [(axis, axis.index(margin, self._cell, patterns)) for axis, margin in both]
        return [_Marginal(index, *axis.scores(index)) for axis, index in indexes]

    def quadrants(self, patterns: slice | Ints, which: slice = slice(None)) -> Quadrants:
        if not isinstance(patterns, slice) and self.perturbation.cell.pattern is not None:
            distinct, position = np.unique(patterns, return_inverse=True)
            return self._quadrants(distinct, which, self._marginals(distinct)).take(position)
        return self._quadrants(patterns, which, self._marginals(patterns))

    def _quadrants(
        self, patterns: slice | Ints, which: slice, marginals: Sequence[_Marginal]
    ) -> Quadrants:
        first, second = (
            [self._at(array, at[which]) for array in (each.probability, each.score)]
            for each, at in zip(marginals, self.at, strict=True)
        )
        return Quadrants(first, second, self.columns[:, patterns].T @ self._slopes[:, which])

    def _at(self, by_threshold: Floats, thresholds: Ints) -> Floats:
        return by_threshold.astype(self.columns.dtype, copy=False).take(thresholds, axis=1)

    @property
    def has_few_patterns(self) -> bool:
        """Whether a table of patterns by pairs by draws is less work than a pass over the rows."""
        cell, n_draws = self.perturbation.cell, self.perturbation.multipliers.normal.shape[1]
        return cell.pattern is not None and cell.n_patterns * n_draws <= max(len(cell.weights), 500)

    def quadrant_changes(self) -> list[tuple[list[Bools], Floats]]:
        """For each quadrant its two sides, and the (R, pairs, B) change in its weight."""
        cell = self.perturbation.cell
        shape = (cell.n_patterns, *self._model.shape)
        category = np.ravel_multi_index((np.asarray(cell.pattern), *self._bins), shape)
        table = self.perturbation.table(category, prod(shape)).reshape(*shape, -1)
        accumulate(table, (1, 2))
        (first, second), yes, no = self.at, np.array(True), np.array(False)
        both = table[:, first, second]
        only_first, only_second = table[:, first, -1] - both, table[:, -1, second] - both
        neither = table[:, -1, -1:] - both - only_first - only_second
        sides = [yes, yes], [yes, no], [no, yes], [no, no]
        return list(zip(sides, (both, only_first, only_second, neither), strict=True))

    def below(self, rows: Ints, which: slice) -> list[Bools]:
        each = zip(self._bins, self.at, self._model.shape, strict=True)
        return [at_or_below(bins[rows], at[which], n_bins) for bins, at, n_bins in each]

    def with_margin_terms(self, rows: slice) -> tuple[Quadrants, list[tuple[Floats, ...]]]:
        """The quadrants, and for each outcome two derivatives in its index, a score and columns.

        The derivatives are those of its marginal CDF and of the log of the joint CDF's slope in u.
        The score is the other outcome's, given this one at its threshold.
        """
        marginals = self._marginals(rows)
        quadrants = self._quadrants(rows, slice(None), marginals)
        # With ρ = tanh u, cosh u is 1 / √(1 - ρ²) and sinh u is ρ times that.
        half_exp = quadrants.terms.exp_u / 2
        half_inverse = 0.25 / half_exp
        cosh, sinh = half_exp + half_inverse, half_exp - half_inverse
        scores = (quadrants.h, quadrants.k)
        terms: list[tuple[Floats, ...]] = []
        for side, (axis, marginal) in enumerate(zip(self._model.axes, marginals, strict=True)):
            score, other = scores[side], scores[1 - side]
            by_threshold = axis.derivatives(marginal.linear_index, marginal.score)
            density, score_change = (self._at(array, self.at[side]) for array in by_threshold)
            given = other * cosh - score * sinh
            log_slope = score_change * cosh * (other * sinh - score * cosh)
            terms.append((density, log_slope, given, axis.model.index.columns[self._cell][:, rows]))
        return quadrants, terms

    def margin_change(self, side: int, changes: Sequence[Linearised]) -> Floats:
        """(pairs, q, B): the change in one outcome's coefficients on this cell's columns."""
        positions = self._model.axes[side].positions[:-1]
        loading = self._designs[side].untreated_loading(self._cell)
        change = loading @ changes[side].coefficient_change[:, positions].transpose(1, 0, 2)
        if self._cell == self._model.index.table.target:
            change[:, 0] += changes[side].offset_change
        return change[self.at[side]]


def linearise_pair(
    model: PairModel,
    estimate: PairFit,
    margins: Sequence[Fit],
    changes: Sequence[Linearised],
    perturbations: Sequence[Perturbation],
) -> PairFit:
    """The changes in the coefficients and both joint CDFs, given those of the marginals."""
    point = estimate.coefficients[:, :, 0]

    def linear(at: Sequence[Ints], where: Floats) -> tuple[Floats, Floats]:
        """Minus the Hessian, (pairs, p, p), and the (pairs, p, B) change in the score."""
        cells = [
            _Cell(model, margins, cell, at, where, perturbations[cell])
            for cell in model.index.fitted
        ]
        sums, scores = zip(*(_score_change(cell, changes) for cell in cells), strict=True)
        return np.asarray(model.assembly(sums)[1]).transpose(2, 0, 1), np.sum(scores, axis=0)

    curvature, score = linear(model.core, point)
    common = np.zeros(score.shape[1:])
    if model.common_penalty is not None:
        central = linear(model.central, np.tile(estimate.common, len(model.central[0])))
        common = np.linalg.solve(
            central[0].mean(axis=0) + model.common_penalty, central[1].mean(axis=0)
        )
    change = np.linalg.pinv(curvature + model.penalty, hermitian=True) @ (
        score + model.penalty @ common
    )

    target = model.index.table.target
    perturbation = perturbations[target]
    cell = _Cell(model, margins, target, model.interior, point[:, model.nearest], perturbation)

    def fitted_residuals(patterns: Ints | slice, which: slice) -> Floats:
        return cell.quadrants(patterns, which).joint() - estimate.counterfactual[which, 0]

    def sensitivities(rows: slice) -> list[Floats]:
        shares = cell.tally.total[rows, 0] / perturbation.size
        quadrants, both = cell.with_margin_terms(rows)
        terms = [(density * normal_cdf(given), columns) for density, _, given, columns in both]
        of_correlation = quadrants.slopes[0], cell.columns[:, rows]
        return [(columns * shares) @ slope for slope, columns in (*terms, of_correlation)]

    moves = [cell.margin_change(0, changes), cell.margin_change(1, changes)]
    moves.append((cell.loading @ change)[model.nearest])
    counterfactual = np.zeros((cell.size, change.shape[2]))
    if perturbation.cell.n_patterns > 1:
        by_rows = perturbation.pattern_sums(fitted_residuals, cell.size, cell.columns[:1])
        counterfactual += by_rows[:, 0] / perturbation.size
    gradients = sum_slabs(
        sensitivities, len(cell.tally.total), slab_width(cell.size, perturbation.precision)
    )
    for gradient, move in zip(gradients, moves, strict=True):
        counterfactual += np.einsum("qm,mqb->mb", gradient, move)
    return PairFit(
        change.transpose(1, 0, 2),
        common,
        _treated_change(model, estimate, perturbation),
        counterfactual,
        np.full((len(change), change.shape[2]), CONVERGED),
    )


def _treated_change(model: PairModel, estimate: PairFit, perturbation: Perturbation) -> Floats:
    """(interior pairs, B): the change in the target's own joint CDF."""
    bins = tuple(axis.bins[model.index.table.target] for axis in model.axes)
    table = perturbation.table(np.ravel_multi_index(bins, model.shape), prod(model.shape))
    below = accumulate(table.reshape(*model.shape, -1), (0, 1)) / perturbation.size
    interior = below[:-1, :-1].reshape(len(estimate.treated), -1)
    return np.asarray(interior - estimate.treated * below[-1, -1])


def _score_change(cell: _Cell, changes: Sequence[Linearised]) -> tuple[list[Floats], Floats]:
    """A cell's `row_sums`, and the (pairs, p, B) change in its score."""
    perturbation = cell.perturbation
    # With few clusters, the pass that gives the derivatives can sum each one's scores as well.
    by_cluster = perturbation.cell.pattern is None and perturbation.cell.has_large_clusters

    def scores(rows: Ints, patterns: Ints, which: slice) -> Floats:
        quadrants = cell.quadrants(patterns, which)
        return quadrants.slopes[0] * quadrants.signed_inverse(cell.below(rows, which))

    def derivatives(rows: slice) -> list[Floats]:
        (quadrants, terms), columns = cell.with_margin_terms(rows), cell.columns[:, rows]
        slope, log_slope = quadrants.slopes
        score, curvature, *crossed = np.zeros((4, *slope.shape), slope.dtype)
        for below, weight in cell.tally.sides(rows, cell.at, 0 * cell.at[0]):
            inverse = quadrants.signed_inverse(below, weight)
            weighted = weight.astype(slope.dtype, copy=False) * slope * inverse
            score += weighted
            curvature += weighted * (slope * inverse - log_slope)
            for side, (density, log_change, given, _) in enumerate(terms):
                sign = signs(below[1 - side], given)
                quadrant_change = sign * density * normal_tail(sign * given)
                crossed[side] += weighted * (log_change - inverse * quadrant_change)
        sums = row_sums(columns, score, curvature) + [
            (columns[:, None] * term[-1]).reshape(-1, len(slope)) @ cross
            for term, cross in zip(terms, crossed, strict=True)
        ]
        if by_cluster:
            sums.append(rows_by_cluster(perturbation.cell, rows, columns, score))
        return sums

    sums = sum_slabs(
        derivatives, len(cell.tally.total), slab_width(cell.size, perturbation.precision)
    )
    if by_cluster:
        change = perturbation.of_cluster_sums(sums.pop() / perturbation.weights.scale)
    elif cell.has_few_patterns:
        quadrants = cell.quadrants(slice(None))
        by_pattern = sum(
            (quadrants.slopes[0] * quadrants.signed_inverse(below))[:, :, None] * weight
            for below, weight in cell.quadrant_changes()
        )
        change = np.tensordot(cell.columns, by_pattern, 1).transpose(1, 0, 2)
    else:
        change = perturbation.sums(scores, cell.size, cell.columns)
    for side, cross in enumerate(sums[2:]):
        by_pair = cross.T.reshape(cell.size, len(cell.columns), -1)
        change += by_pair @ cell.margin_change(side, changes)
    return sums[:2], cell.loading.T @ change
