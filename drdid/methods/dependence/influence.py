"""The first-order change in a pair's joint CDFs when the weights change.

The local correlation is fitted with the marginals held fixed, so it answers to its own score
and to the moves in both marginals' coefficients.
"""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import special

from drdid.core.method import Errors
from drdid.core.score_sums import ScoreSums
from drdid.methods import cell_changes
from drdid.methods.dependence.algorithm import PairSolution
from drdid.methods.dependence.model import PairModel
from drdid.methods.regression.algorithm import Solution
from drdid.methods.regression.influence import Linearised
from drdid.numerics.algebra import pseudo_inverse
from drdid.numerics.arrays import Floats, Ints, accumulate, runs
from drdid.numerics.coefficient_map import products
from drdid.numerics.quadrants import Quadrants


class _Margin(NamedTuple):
    """How one outcome's index moves the quadrants of some rows, as (rows, pairs) arrays.

    Attributes
    ----------
    density, log_slope
        The derivatives of its marginal CDF, and of the log of the joint CDF's slope in u.
    other_given
        The other outcome's normal score, given this one at its threshold.
    columns : (q, rows)
    """

    density: Floats
    log_slope: Floats
    other_given: Floats
    columns: Floats


class _Cell:
    """The fitted quadrants of one cell at the pairs of thresholds `at`."""

    def __init__(
        self,
        model: PairModel,
        margins: Sequence[Solution],
        cell: int,
        at: Sequence[Ints],
        coefficients: Floats,
        of_rows: ScoreSums,
    ) -> None:
        self._model, self._margins, self._cell, self.at = model, margins, cell, at
        self.of_rows, self.size = of_rows, len(at[0])
        self._slopes = model.index.loading(cell) @ coefficients

    def fitted(self, which: slice, entries: slice) -> tuple[Floats, Quadrants, list[_Margin]]:
        """The columns of some entries, and at some pairs their quadrants and both margins."""
        patterns, axes = self.of_rows.rows.pattern[entries], self._model.axes
        by_axis = []
        for axis, margin, at in zip(axes, self._margins, self.at, strict=True):
            index = axis.index(margin, self._cell, patterns)
            probability, score = axis.scores(index)
            by_threshold = probability, score, *axis.derivatives(index, score)
            by_axis.append([array.take(at[which], axis=1) for array in by_threshold])
        columns = self._model.index.matrices[self._cell].columns[:, patterns]
        quadrants = Quadrants(by_axis[0][:2], by_axis[1][:2], columns.T @ self._slopes[:, which])
        # With ρ = tanh u, cosh u is 1 / √(1 - ρ²) and sinh u is ρ times that.
        half_exp = quadrants.terms.exp_u / 2
        half_inverse = 0.25 / half_exp
        cosh, sinh = half_exp + half_inverse, half_exp - half_inverse
        margins = [
            _Margin(
                density=density,
                log_slope=score_change * cosh * (other * sinh - score * cosh),
                other_given=other * cosh - score * sinh,
                columns=axis.model.index.matrices[self._cell].columns[:, patterns],
            )
            for axis, (_, score, density, score_change), (_, other, _, _) in zip(
                axes, by_axis, by_axis[::-1], strict=True
            )
        ]
        return columns, quadrants, margins

    def through_margin(self, side: int, changes: Sequence[Linearised], slopes: Floats) -> Floats:
        """(pairs, r, B): some (pairs, r, q) `slopes` times the change in one outcome's own."""
        axis, at = self._model.axes[side], self.at[side]
        loading, change = axis.model.drawn_loading(self._cell), changes[side]
        result = np.empty((*slopes.shape[:2], change.counterfactual.shape[1]))
        for threshold in np.unique(at):
            own = loading @ change.coefficient_change[:, axis.positions[threshold]]
            if self._cell == self._model.index.table.target:
                own[0] += change.offset_change[threshold]
            pairs = at == threshold
            result[pairs] = (slopes[pairs].reshape(-1, len(own)) @ own).reshape(
                -1, *result.shape[1:]
            )
        return result


def linearise_pair(
    model: PairModel,
    estimate: PairSolution,
    margins: Sequence[Solution],
    changes: Sequence[Linearised],
    score_sums: Sequence[ScoreSums],
) -> Errors:
    """The changes in both joint CDFs, given those of the marginals."""
    point = estimate.coefficients[:, :, 0]

    def linear(at: Sequence[Ints], where: Floats) -> tuple[Floats, Floats]:
        """Minus the Hessian, (pairs, p, p), and the (pairs, p, B) change in the score."""
        sums, score = [], np.zeros((len(at[0]), len(point), changes[0].counterfactual.shape[1]))
        for position in model.index.fitted:
            cell = _Cell(model, margins, position, at, where, score_sums[position])
            of_cell, change = _score_change(model, position, cell, changes)
            for own, source in runs(model.index.enters[position], model.index.column):
                score[:, own] += change[:, source]
            sums.append(of_cell)
        return model.coefficient_map(sums)[1].transpose(2, 0, 1), score

    curvature, score = linear(model.common_support, point)
    common = np.zeros(score.shape[1:])
    if model.common_penalty is not None:
        central = linear(model.central, np.tile(estimate.common, len(model.central[0])))
        common = np.linalg.solve(
            central[0].mean(axis=0) + model.common_penalty, central[1].mean(axis=0)
        )
    # Of all the coefficients' changes, only those of the target's slopes are needed.
    target = model.index.table.target
    to_slopes = model.index.loading(target) @ pseudo_inverse(curvature + model.penalty)
    slope_change = to_slopes @ score + to_slopes @ (model.penalty @ common)

    of_rows = score_sums[target]
    cell = _Cell(model, margins, target, model.interior, point[:, model.nearest], of_rows)

    def residuals(which: slice, entries: slice) -> list[Floats]:
        """The fitted joint CDF less its mean, and its derivatives in each of the three indexes."""
        columns, quadrants, both = cell.fitted(which, entries)
        weights = of_rows.rows.weight[entries]
        slopes = [(m.density * special.ndtr(m.other_given), m.columns) for m in both]
        return [
            quadrants.joint() - estimate.counterfactual[which, 0],
            *((x * weights) @ slope for slope, x in (*slopes, (quadrants.slopes[0], columns))),
        ]

    by_rows, _, *gradients = of_rows.change(residuals, cell.size, times_terms=False)
    counterfactual = by_rows + gradients[2].T[:, None] @ slope_change[model.nearest]
    for side in (0, 1):
        counterfactual += cell.through_margin(side, changes, gradients[side].T[:, None])
    return Errors(_treated_change(model, estimate, of_rows), counterfactual[:, 0] / of_rows.size)


def _treated_change(model: PairModel, estimate: PairSolution, of_rows: ScoreSums) -> Floats:
    """(interior pairs, B): the change in the target's own joint CDF."""
    bins = tuple(axis.bins[model.index.table.target] for axis in model.axes)
    category, size = np.ravel_multi_index(bins, model.shape), prod(model.shape)
    table = cell_changes.table_change(of_rows.multipliers, of_rows.cell, category, size)
    below = accumulate(table.reshape(*model.shape, -1), (0, 1))
    interior = below[:-1, :-1].reshape(len(estimate.treated), -1)
    return np.asarray(interior - estimate.treated * below[-1, -1])


def _score_change(
    model: PairModel, position: int, cell: _Cell, changes: Sequence[Linearised]
) -> tuple[list[Floats], Floats]:
    """A cell's `row_sums`, and the (pairs, q, B) change in its score."""
    tally = cell.of_rows.rows.tally([axis.bins[position] for axis in model.axes], model.shape)

    def derivatives(which: slice, entries: slice) -> list[Floats]:
        columns, quadrants, margins = cell.fitted(which, entries)
        (slope, log_slope), at = quadrants.slopes, [each[which] for each in cell.at]
        score, curvature, *crossed = np.zeros((4, *slope.shape))
        for below, share in tally.sides(entries, at, 0 * at[0]):
            inverse = quadrants.signed_inverse(below)
            row_score = slope * inverse
            weighted = share * row_score
            score += weighted
            curvature += weighted * (row_score - log_slope)
            for cross, margin, other_below in zip(crossed, margins, below[::-1], strict=True):
                sign = 2.0 * other_below - 1
                quadrant_change = sign * margin.density * special.ndtr(sign * margin.other_given)
                cross += weighted * (margin.log_slope - inverse * quadrant_change)
        weighted = columns * cell.of_rows.rows.weight[entries]
        return [
            score,
            weighted @ score,
            products(columns, weighted) @ curvature,
            *(
                (weighted[:, None] * margin.columns).reshape(-1, len(slope)) @ cross
                for margin, cross in zip(margins, crossed, strict=True)
            ),
        ]

    change, _, *sums = cell.of_rows.change(derivatives, cell.size, mapping=model.index.mapping)
    for side, cross in enumerate(sums[2:]):
        by_pair = cross.T.reshape(cell.size, model.index.n_columns, -1)
        change += cell.through_margin(side, changes, by_pair)
    return sums[:2], change
