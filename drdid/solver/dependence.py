"""Algorithm 2: the local correlation of two outcomes, and their counterfactual joint CDF."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from drdid.arrays import Bools, Floats, Ints
from drdid.design.structure import LEVEL, TREATED_AFTER, UNTREATED, Cell, Index
from drdid.solver import bivariate_normal as normal
from drdid.solver.assembly import Assembly, penalise, row_sums
from drdid.solver.marginal import Fit, problems, weighted_sum
from drdid.solver.model import Model
from drdid.solver.newton import CONVERGED, DRAW_TOLERANCE, ESTIMATE_TOLERANCE, Need, maximise
from drdid.solver.slabs import sum_slabs
from drdid.solver.tally import Tally, cumulate, of_draws, pattern_weights

# Ridges per unit of `penalty`, chosen by benchmarks/dependence.py: on the coefficients that all
# pairs of thresholds share, and on each pair's departure from them.
COMMON_RIDGES = {"level": 0.01, "shifts": 1.0, "slopes": 32.0}
RIDGES = {"level": 1.0, "shifts": 16.0, "slopes": 32.0}
_COMMON_THRESHOLDS = 4
# Added to a quadrant's probability, so that one row the margins rule out cannot rule the fit.
FLOOR = 1e-10
_ROUGH_FLOOR = 1e-5
# An error in the index of a correlation moves a joint CDF by at most a sixth as much.
_SLACK = 100


@dataclass(frozen=True)
class Axis:
    """One outcome on the joint grid, whose J thresholds are at `positions` among its own."""

    model: Model
    positions: Ints

    @cached_property
    def bins(self) -> list[Ints]:
        """Each row's bin on the joint grid, by cell."""
        coarse = np.searchsorted(self.positions, np.arange(self.positions[-1] + 1)).astype(np.int16)
        return [coarse[bins] for bins in self.model.margin.bins]

    @cached_property
    def core(self) -> Ints:
        """The joint thresholds that lie in the outcome's core."""
        low, high = self.model.margin.core
        return np.flatnonzero((self.positions >= low) & (self.positions <= high))

    def index(self, result: Fit, cell: int, rows: slice | Ints = slice(None)) -> Floats:
        """(rows, (J - 1) B): the untreated index of the marginal fit."""
        design = self.model.margin.index
        coefficients = result.coefficients[:, self.positions[:-1]].reshape(len(design.block), -1)
        return design.columns[cell][:, rows].T @ (design.untreated_loading(cell) @ coefficients)

    def scores(self, index: Floats) -> tuple[Floats, Floats]:
        """The probability at an index, and its standard normal quantile."""
        probability = np.clip(self.model.link.cdf(index), 1e-14, 1 - 1e-14)
        return probability, special.ndtri(probability)


@dataclass(frozen=True)
class PairModel:
    """The dependence of two outcomes in one comparison.

    Each pair of thresholds is shrunk by `penalty` toward common coefficients, which are shrunk
    toward zero by `common_penalty`. If that is None, there is no shrinkage.
    """

    axes: tuple[Axis, Axis]
    index: Index
    penalty: Floats
    common_penalty: Floats | None

    @property
    def cells(self) -> tuple[Cell, ...]:
        """The comparison's cells."""
        return self.axes[0].model.cells

    @property
    def shape(self) -> tuple[int, int]:
        """The size of the joint grid."""
        return len(self.axes[0].positions), len(self.axes[1].positions)

    @cached_property
    def core(self) -> tuple[Ints, ...]:
        """The two joint thresholds of each pair that is fitted."""
        return tuple(at.ravel() for at in np.meshgrid(*(a.core for a in self.axes), indexing="ij"))

    @cached_property
    def central(self) -> tuple[Ints, ...]:
        """The two joint thresholds of the few pairs, spread over the core, that fit the common part."""
        shares = (np.arange(_COMMON_THRESHOLDS) + 0.5) / _COMMON_THRESHOLDS
        chosen = [np.unique(a.core[(shares * len(a.core)).astype(int)]) for a in self.axes]
        return tuple(at.ravel() for at in np.meshgrid(*chosen, indexing="ij"))

    @cached_property
    def interior(self) -> tuple[Ints, ...]:
        """The two joint thresholds of each pair short of the last row and column."""
        return tuple(at.ravel() for at in np.indices([size - 1 for size in self.shape]))

    @cached_property
    def nearest(self) -> Ints:
        """For each interior pair, the fitted pair whose coefficients it takes."""
        offsets = [at - axis.core[0] for at, axis in zip(self.interior, self.axes, strict=True)]
        return np.ravel_multi_index(offsets, [len(a.core) for a in self.axes], mode="clip")

    @cached_property
    def assembly(self) -> Assembly:
        """Places cell sums among the coefficients."""
        return Assembly([self.index.loading(cell) for cell in UNTREATED])


@dataclass(frozen=True)
class PairFit:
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


def make_pair_model(axes: tuple[Axis, Axis], index: Index, penalty: float) -> PairModel:
    """Plan the fit of the dependence."""
    if not penalty:
        return PairModel(axes, index, index.unidentified, None)
    kinds = np.where(index.column > 0, "slopes", np.where(index.block == LEVEL, "level", "shifts"))
    local, common = (
        penalty * np.diag([own[kind] for kind in kinds]) for own in (RIDGES, COMMON_RIDGES)
    )
    return PairModel(axes, index, local, common)


class Quadrants:
    """The four probabilities around a pair of thresholds, for (rows, m) arrays."""

    def __init__(self, first: Sequence[Floats], second: Sequence[Floats], u: Floats) -> None:
        (self.p_first, self.h), (self.p_second, self.k) = first, second
        self.u = np.clip(u, -normal.LARGEST_U, normal.LARGEST_U)
        self._exponents = normal.exponents(self.h, self.k)
        self.excess = normal.excess(*self._exponents, self.u)

    @cached_property
    def slopes(self) -> tuple[Floats, Floats]:
        """The derivative of the joint CDF in u, and the derivative of its logarithm."""
        value, log_slope = normal.slope(*self._exponents, self.u)
        value[np.abs(self.u) == normal.LARGEST_U] = 0.0
        return value, log_slope

    def take(self, rows: Ints) -> "Quadrants":
        """The same quadrants with their rows picked or repeated, and nothing integrated again."""
        picked = copy(self)
        picked.p_first, picked.p_second = self.p_first[rows], self.p_second[rows]
        picked.excess = self.excess[rows]
        picked.slopes = (self.slopes[0][rows], self.slopes[1][rows])
        return picked

    def joint(self) -> Floats:
        """The probability that both outcomes are at or below their thresholds."""
        return self.p_first * self.p_second + self.excess

    def signed_inverse(self, below: Sequence[Bools]) -> Floats:
        """1 / a quadrant's probability, negative if that falls as the correlation rises."""
        # p - 1 is minus the probability above, so the product carries the quadrant's sign.
        signed = (self.p_first - ~below[0]) * (self.p_second - ~below[1])
        floor = FLOOR if signed.dtype == np.float64 else _ROUGH_FLOOR
        return np.asarray(np.copysign(1 / (np.abs(signed + self.excess) + floor), signed))


def fit_pair(
    model: PairModel,
    weights: Sequence[Floats],
    margins: Sequence[Fit],
    estimate: PairFit | None = None,
) -> PairFit:
    """Fit every pair of core thresholds under every column of `weights`, given the marginals.

    This maximises the untreated rows' log-likelihood of the quadrant that each falls in, with
    correlation tanh(index), less d'Pd/2 for the departure d from the common coefficients.
    Shrinking toward zero instead would pull the counterfactual toward independence.
    """
    n_draws = weights[0].shape[1]
    pair, draw = problems(np.arange(len(model.core[0])), n_draws)
    cells = [_CellLikelihood(model, cell, weights[cell], margins) for cell in UNTREATED]
    tolerance = _SLACK * (ESTIMATE_TOLERANCE if estimate is None else DRAW_TOLERANCE)
    common, common_status = _fit_common(model, cells, n_draws, estimate, tolerance)

    def derivatives(point: Floats, which: Ints, need: Need) -> tuple[Floats, Floats | None]:
        at = [thresholds[pair[which]] for thresholds in model.core]
        sums = [cell.sums(point, at, draw[which], need) for cell in cells]
        return penalise(
            *model.assembly(sums), model.penalty, point - common.take(draw[which], axis=1)
        )

    start = common[:, draw]
    if estimate is not None:
        start += estimate.coefficients[:, pair, 0] - estimate.common
    solution, status = maximise(derivatives, start, model.index.reach, tolerance)
    coefficients = solution.reshape(len(solution), -1, n_draws)
    table = cumulate(
        [axis.bins[TREATED_AFTER] for axis in model.axes], model.shape, weights[TREATED_AFTER]
    )
    return PairFit(
        coefficients,
        common,
        (table[:-1, :-1] / table[-1, -1]).reshape(-1, n_draws),
        _average(model, coefficients, weights[TREATED_AFTER], margins),
        np.maximum(status.reshape(-1, n_draws), common_status),
    )


def _fit_common(
    model: PairModel,
    cells: Sequence["_CellLikelihood"],
    n_draws: int,
    estimate: PairFit | None,
    tolerance: float,
) -> tuple[Floats, Ints]:
    """(p, B): the coefficients that maximise the mean log-likelihood of the central pairs."""
    start = np.zeros((len(model.penalty), n_draws)) + (0.0 if estimate is None else estimate.common)
    if (penalty := model.common_penalty) is None:
        return start, np.full(n_draws, CONVERGED)
    n_pairs = len(model.central[0])

    def derivatives(point: Floats, which: Ints, need: Need) -> tuple[Floats, Floats | None]:
        at = [np.repeat(thresholds, len(which)) for thresholds in model.central]
        sums = [
            cell.sums(np.tile(point, n_pairs), at, np.tile(which, n_pairs), need) for cell in cells
        ]
        means = [
            [part.reshape(len(part), n_pairs, -1).mean(axis=1) for part in own] for own in sums
        ]
        return penalise(*model.assembly(means), penalty, point)

    return maximise(derivatives, start, model.index.reach, tolerance, rough=False)


class _CellLikelihood:
    """The log-likelihood of one untreated cell."""

    def __init__(
        self, model: PairModel, cell: int, weights: Floats, margins: Sequence[Fit]
    ) -> None:
        self._columns, self._loading = model.index.columns[cell], model.index.loading(cell)
        self._n_draws = weights.shape[1]
        bins = [axis.bins[cell] for axis in model.axes]
        self._tally = Tally(model.cells[cell], bins, model.shape, weights)
        self._scores = [
            axis.scores(axis.index(margin, cell))
            for axis, margin in zip(model.axes, margins, strict=True)
        ]

    def sums(self, point: Floats, at: Sequence[Ints], draw: Ints, need: Need) -> list[Floats]:
        precision = need.precision
        slopes = (self._loading @ point).astype(precision, copy=False)
        positions = [threshold * self._n_draws + draw for threshold in at]

        def slab(rows: slice) -> list[Floats]:
            columns = self._columns[:, rows].astype(precision, copy=False)
            first, second = (
                [array[rows].astype(precision, copy=False).take(own, axis=1) for array in scores]
                for scores, own in zip(self._scores, positions, strict=True)
            )
            quadrants = Quadrants(first, second, columns.T @ slopes)
            slope, log_slope = quadrants.slopes
            score, curvature = np.zeros_like(slope), np.zeros_like(slope)
            for below, weight in self._tally.sides(rows, at, draw):
                own = slope * quadrants.signed_inverse(below)
                weighted = own * weight.astype(precision, copy=False)
                score += weighted
                if need is not Need.GRADIENT:
                    curvature += weighted * (own - log_slope)
            return row_sums(columns, score, None if need is Need.GRADIENT else curvature)

        return sum_slabs(slab, self._columns.shape[1], len(draw) * slopes.itemsize // 2)


def _average(
    model: PairModel, coefficients: Floats, weights: Floats, margins: Sequence[Fit]
) -> Floats:
    """(interior pairs, B): the mean untreated joint CDF of the treated rows."""
    n_draws = weights.shape[1]
    pair, draw = problems(np.arange(len(model.nearest)), n_draws)
    slopes = model.index.loading(TREATED_AFTER) @ coefficients[:, model.nearest[pair], draw]
    positions = [at[pair] * n_draws + draw for at in model.interior]
    total = pattern_weights(model.cells[TREATED_AFTER], weights)

    def slab(rows: slice) -> list[Floats]:
        first, second = (
            [a.take(own, axis=1) for a in axis.scores(axis.index(margin, TREATED_AFTER, rows))]
            for axis, margin, own in zip(model.axes, margins, positions, strict=True)
        )
        u = model.index.columns[TREATED_AFTER][:, rows].T @ slopes
        return [weighted_sum(of_draws(total[rows], draw), Quadrants(first, second, u).joint())]

    sums = sum_slabs(slab, len(total), 2 * len(draw))[0]
    return np.asarray(sums.reshape(-1, n_draws) / total.sum(axis=0))
