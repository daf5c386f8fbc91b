"""Algorithm 2: the local correlation of two outcomes, and their counterfactual joint CDF."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drdid.core.weights import Weights
from drdid.methods.dependence.model import PairModel, slab_width
from drdid.methods.regression.algorithm import Solution
from drdid.numerics.arrays import Floats, Ints, Precision
from drdid.numerics.coefficient_map import penalise, row_sums
from drdid.numerics.newton import CONVERGED, Newton, problems
from drdid.numerics.quadrants import Quadrants
from drdid.numerics.slabs import sum_slabs
from drdid.numerics.tally import Tally, cumulate, of_draws, weighted_sum


@dataclass(frozen=True)
class PairSolution:
    """Two outcomes under B draws of the weights.

    Attributes
    ----------
    coefficients : (p, fitted pairs, B)
    common : (p, B)
    treated, counterfactual : (interior pairs, B)
    status : (fitted pairs, B)
    """

    coefficients: Floats
    common: Floats
    treated: Floats
    counterfactual: Floats
    status: Ints


def fit_pair(
    model: PairModel,
    weights: Sequence[Weights],
    margins: Sequence[Solution],
    estimate: PairSolution | None = None,
) -> PairSolution:
    """Fit every pair of fitted thresholds under every column of `weights`, given the marginals.

    This maximises the untreated rows' log-likelihood of the quadrant that each falls in, with
    correlation tanh(index), less d'Pd/2 for the departure d from the common coefficients.
    Shrinking toward zero instead would pull the counterfactual toward independence.
    """
    target = model.index.table.target
    n_draws = weights[target].n_draws
    pair, draw = problems(np.arange(len(model.common_support[0])), n_draws)
    cells = [_CellLikelihood(model, cell, weights[cell], margins) for cell in model.index.fitted]
    common, common_status = _fit_common(model, cells, n_draws, estimate)

    def derivatives(point: Floats, which: Ints, precision: Precision) -> tuple[Floats, Floats]:
        at = [thresholds[pair[which]] for thresholds in model.common_support]
        sums = [cell.sums(point, at, draw[which], precision) for cell in cells]
        return penalise(
            *model.coefficient_map(sums), model.penalty, point - common.take(draw[which], axis=1)
        )

    start = common[:, draw]
    if estimate is not None:
        start += estimate.coefficients[:, pair, 0] - estimate.common
    newton = Newton(derivatives, model.index.max_index_change)
    solution, status = newton.maximise(newton.approach(start))
    coefficients = solution.reshape(len(solution), -1, n_draws)
    table = cumulate([axis.bins[target] for axis in model.axes], model.shape, weights[target].rows)
    return PairSolution(
        coefficients,
        common,
        (table[:-1, :-1] / table[-1, -1]).reshape(-1, n_draws),
        _average(model, coefficients, weights[target], margins),
        np.maximum(status.reshape(-1, n_draws), common_status),
    )


def _fit_common(
    model: PairModel,
    cells: Sequence["_CellLikelihood"],
    n_draws: int,
    estimate: PairSolution | None,
) -> tuple[Floats, Ints]:
    """(p, B): the coefficients that maximise the mean log-likelihood of the central pairs."""
    start = np.zeros((len(model.penalty), n_draws)) + (0.0 if estimate is None else estimate.common)
    if (penalty := model.common_penalty) is None:
        return start, np.full(n_draws, CONVERGED)
    n_pairs = len(model.central[0])

    def derivatives(point: Floats, which: Ints, precision: Precision) -> tuple[Floats, Floats]:
        at = [np.repeat(thresholds, len(which)) for thresholds in model.central]
        sums = [
            cell.sums(np.tile(point, n_pairs), at, np.tile(which, n_pairs), precision)
            for cell in cells
        ]
        means = [
            [part.reshape(len(part), n_pairs, -1).mean(axis=1) for part in parts] for parts in sums
        ]
        return penalise(*model.coefficient_map(means), penalty, point)

    newton = Newton(derivatives, model.index.max_index_change)
    return newton.maximise(newton.approach(start))


class _CellLikelihood:
    """The log-likelihood of one untreated cell."""

    def __init__(
        self, model: PairModel, cell: int, weights: Weights, margins: Sequence[Solution]
    ) -> None:
        self._columns, self._loading = model.index.matrices[cell].columns, model.index.loading(cell)
        self._n_draws = weights.n_draws
        bins = [axis.bins[cell] for axis in model.axes]
        self._tally = Tally(weights.rows, weights.cell.pattern, bins, model.shape)
        self._scores = [
            axis.scores(axis.index(margin, cell))
            for axis, margin in zip(model.axes, margins, strict=True)
        ]

    def sums(
        self, point: Floats, at: Sequence[Ints], draw: Ints, precision: Precision
    ) -> list[Floats]:
        """The `row_sums` at the pairs of thresholds `at`."""
        slopes = (self._loading @ point).astype(precision, copy=False)
        positions = [threshold * self._n_draws + draw for threshold in at]

        def slab(rows: slice) -> list[Floats]:
            columns = self._columns[:, rows].astype(precision, copy=False)
            first, second = (
                [
                    array[rows].astype(precision, copy=False).take(position, axis=1)
                    for array in scores
                ]
                for scores, position in zip(self._scores, positions, strict=True)
            )
            quadrants = Quadrants(first, second, columns.T @ slopes)
            slope, log_slope = quadrants.slopes
            score, curvature = np.zeros_like(slope), np.zeros_like(slope)
            for below, weight in self._tally.sides(rows, at, draw):
                row_score = slope * quadrants.signed_inverse(below)
                weighted = row_score * weight.astype(precision, copy=False)
                score += weighted
                curvature += weighted * (row_score - log_slope)
            return row_sums(columns, score, curvature)

        return sum_slabs(slab, self._columns.shape[1], slab_width(len(draw), precision))


def _average(
    model: PairModel, coefficients: Floats, weights: Weights, margins: Sequence[Solution]
) -> Floats:
    """(interior pairs, B): the mean untreated joint CDF of the treated rows."""
    target, n_draws = model.index.table.target, weights.n_draws
    pair, draw = problems(np.arange(len(model.nearest)), n_draws)
    slopes = model.index.loading(target) @ coefficients[:, model.nearest[pair], draw]
    positions = [at[pair] * n_draws + draw for at in model.interior]
    total = weights.patterns

    def slab(rows: slice) -> list[Floats]:
        first, second = (
            [a.take(position, axis=1) for a in axis.scores(axis.index(margin, target, rows))]
            for axis, margin, position in zip(model.axes, margins, positions, strict=True)
        )
        u = model.index.matrices[target].columns[:, rows].T @ slopes
        return [weighted_sum(of_draws(total[rows], draw), Quadrants(first, second, u).joint())]

    sums = sum_slabs(slab, len(total), slab_width(len(draw)))[0]
    return np.asarray(sums.reshape(-1, n_draws) / total.sum(axis=0))
