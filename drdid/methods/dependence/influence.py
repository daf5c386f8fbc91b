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
from drdid.methods.dependence.model import Axis, PairModel
from drdid.methods.regression.algorithm import Solution
from drdid.methods.regression.influence import Linearised
from drdid.numerics.algebra import pseudo_inverse
from drdid.numerics.arrays import Floats, Ints, accumulate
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


class _ScoreChange(NamedTuple):
    """A cell's `row_sums`, and how its score moves.

    `by_rows` is the (pairs, q, B) change with its rows' weights. `crossed` holds the (pairs, q, q)
    derivatives in each margin's slopes.
    """

    row_sums: list[Floats]
    by_rows: Floats
    crossed: list[Floats]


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
        self._model, self._margins, self.position, self.at = model, margins, cell, at
        self.of_rows, self.size = of_rows, len(at[0])
        self._slopes = model.index.loading(cell) @ coefficients

    def fitted(self, which: slice, entries: slice) -> tuple[Floats, Quadrants, list[_Margin]]:
        """The columns of some entries, and at some pairs their quadrants and both margins."""
        patterns, axes = self.of_rows.rows.pattern[entries], self._model.axes
        by_axis = []
        for axis, margin, at in zip(axes, self._margins, self.at, strict=True):
            index = axis.index(margin, self.position, patterns)
            probability, score = axis.scores(index)
            by_threshold = probability, score, *axis.derivatives(index, score)
            by_axis.append([array.take(at[which], axis=1) for array in by_threshold])
        columns = self._model.index.matrices[self.position].columns[:, patterns]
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
                columns=axis.model.index.matrices[self.position].columns[:, patterns],
            )
            for axis, (_, score, density, score_change), (_, other, _, _) in zip(
                axes, by_axis, by_axis[::-1], strict=True
            )
        ]
        return columns, quadrants, margins

    def in_margins(self, gradients: Sequence[Floats]) -> list[Floats]:
        """For each margin, a (..., q) gradient in this cell's slopes as one in its coefficients.

        Its offset, which moves only the target's intercept, follows as a last coefficient.
        """
        is_target, results = self.position == self._model.index.table.target, []
        for axis, gradient in zip(self._model.axes, gradients, strict=True):
            parts = (
                gradient @ axis.model.drawn_loading(self.position),
                gradient[..., :1] * is_target,
            )
            results.append(np.concatenate(parts, axis=-1))
        return results


def _margin_change(axis: Axis, change: Linearised) -> Floats:
    """(J - 1, p + 1, B): the change in a margin's coefficients and offset, on the joint grid."""
    coefficients = change.coefficient_change[axis.model.place_in_span(axis.positions[:-1])]
    return np.concatenate([coefficients, change.offset_change[:, None]], axis=1)


def _add_margin(total: Floats, margin: Floats, at: Ints, gradients: Floats) -> None:
    """Add to a (pairs, B) `total` the (pairs, p + 1) `gradients` times a `margin`'s change."""
    for threshold in np.unique(at).tolist():
        total[at == threshold] += gradients[at == threshold] @ margin[threshold]


class _Scores:
    """The fitted cells' score at some pairs, and minus its (pairs, p, p) Hessian: `curvature`."""

    def __init__(self, model: PairModel, cells: Sequence[_Cell], margins: Sequence[Floats]) -> None:
        self._at, self._margins = cells[0].at, margins
        self._cells = [
            (cell, model.index.loading(cell.position), _score_change(model, cell)) for cell in cells
        ]
        sums = [own.row_sums for _, _, own in self._cells]
        self.curvature = model.coefficient_map(sums)[1].transpose(2, 0, 1)

    def add_change(self, total: Floats, weights: Floats, pair: Ints) -> None:
        """Add to an (n, B) `total` the (n, p) `weights` times the score's change at each `pair`."""
        in_margins = []
        for cell, loading, own in self._cells:
            of_columns = (weights @ loading.T)[:, None]
            total += (of_columns @ own.by_rows[pair])[:, 0]
            in_margins.append(cell.in_margins([(of_columns @ x[pair])[:, 0] for x in own.crossed]))
        for margin, at, *gradients in zip(self._margins, self._at, *in_margins, strict=True):
            _add_margin(total, margin, at[pair], np.sum(gradients, axis=0))

    def mean_change(self) -> Floats:
        """(p, B): the change in the mean of the pairs' scores."""
        total, in_margins = np.zeros((self.curvature.shape[1], self._margins[0].shape[2])), []
        for cell, loading, own in self._cells:
            total += loading.T @ own.by_rows.sum(axis=0)
            in_margins.append(cell.in_margins([loading.T @ each for each in own.crossed]))
        for margin, at, *gradients in zip(self._margins, self._at, *in_margins, strict=True):
            gradient = np.sum(gradients, axis=0)
            for threshold in np.unique(at).tolist():
                total += gradient[at == threshold].sum(axis=0) @ margin[threshold]
        return total / len(self.curvature)


def linearise_pair(
    model: PairModel,
    estimate: PairSolution,
    margins: Sequence[Solution],
    changes: Sequence[Linearised],
    score_sums: Sequence[ScoreSums],
) -> Errors:
    """The changes in both joint CDFs, given those of the marginals."""
    point, target = estimate.coefficients[:, :, 0], model.index.table.target
    of_margins = list(map(_margin_change, model.axes, changes))

    def scores(at: Sequence[Ints], where: Floats) -> _Scores:
        cells = [_Cell(model, margins, c, at, where, score_sums[c]) for c in model.index.fitted]
        return _Scores(model, cells, of_margins)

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

    # The counterfactual moves with the target's rows, and with their margins.
    by_rows, _, *sums = of_rows.change(residuals, cell.size, times_terms=False)
    counterfactual, (*in_slopes, in_dependence) = by_rows[:, 0], (each.T for each in sums)
    for each in zip(of_margins, cell.at, cell.in_margins(in_slopes), strict=True):
        _add_margin(counterfactual, *each)

    # It moves with the local correlation too. Its gradient times the inverse Hessian is one row of
    # weights on the score, so the coefficients' own changes are never needed.
    local = scores(model.common_support, point)
    inverse = model.index.loading(target) @ pseudo_inverse(local.curvature + model.penalty)
    weights = (in_dependence[:, None] @ inverse[model.nearest])[:, 0]
    local.add_change(counterfactual, weights, model.nearest)
    if model.common_penalty is not None:
        central = scores(model.central, np.tile(estimate.common, len(model.central[0])))
        curvature = central.curvature.mean(axis=0) + model.common_penalty
        common = np.linalg.solve(curvature, central.mean_change())
        counterfactual += weights @ (model.penalty @ common)
    return Errors(_treated_change(model, estimate, of_rows), counterfactual / of_rows.size)


def _treated_change(model: PairModel, estimate: PairSolution, of_rows: ScoreSums) -> Floats:
    """(interior pairs, B): the change in the target's own joint CDF."""
    bins = tuple(axis.bins[model.index.table.target] for axis in model.axes)
    category, size = np.ravel_multi_index(bins, model.shape), prod(model.shape)
    table = cell_changes.table_change(of_rows.multipliers, of_rows.cell, category, size)
    below = accumulate(table.reshape(*model.shape, -1), (0, 1))
    interior = below[:-1, :-1].reshape(len(estimate.treated), -1)
    return np.asarray(interior - estimate.treated * below[-1, -1])


def _score_change(model: PairModel, cell: _Cell) -> _ScoreChange:
    tally = cell.of_rows.rows.tally([axis.bins[cell.position] for axis in model.axes], model.shape)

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
    crossed = [cross.T.reshape(cell.size, model.index.n_columns, -1) for cross in sums[2:]]
    return _ScoreChange(sums[:2], change, crossed)
