"""The mean shift: each earlier treated outcome moves by the controls' change in the mean.

That change is taken at the row's own covariates, from least squares on the untreated cells with the
same index as a distribution regression. Without covariates the mean effect is the plain difference
in differences.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drdid.core.cells import Cell, CellOutcome
from drdid.core.method import Errors, Fit, OutcomeFit
from drdid.core.notes import Notes
from drdid.core.study import Comparison, Grid, OutcomeData
from drdid.core.traits import MethodTraits
from drdid.core.weights import Weights
from drdid.core.within_bins import BinSample
from drdid.methods.observed import RowMean
from drdid.methods.plug_in import PlugIn, Resample, snapped
from drdid.numerics.algebra import scaled_inverse
from drdid.numerics.arrays import Floats, increments


@dataclass(frozen=True)
class ShiftFit(Fit):
    """With the (p,) `coefficients`, and each earlier treated cell's `moved` values."""

    coefficients: Floats
    moved: tuple[Floats, ...]


class MeanShift(PlugIn[ShiftFit]):
    """Trends are parallel in the mean, and the treated's distribution keeps its shape."""

    def __init__(self, *, is_rearranged: bool = True) -> None:
        self.traits = MethodTraits(is_rearranged=is_rearranged, is_additive=True)

    def fit(
        self, comparison: Comparison, grids: Sequence[Grid], weights: Sequence[Weights]
    ) -> ShiftFit:
        """See `Method`."""
        (data,), (grid,) = comparison.outcomes, grids
        index, target = data.index, data.table.target
        moments = sum(
            index.loading(cell).T @ index.matrices[cell].columns @ _by_pattern(data, cell)
            for cell in index.fitted
        )
        coefficients = scaled_inverse(_gram(data, None))[0] @ moments
        cells = [rank_map.treated for rank_map in data.table.rank_maps]
        moved = [
            snapped(data.by_cell[c].values + _by_row(data, c, _trend(data, c) @ coefficients), grid)
            for c in cells
        ]
        values = np.concatenate(moved)
        masses = np.concatenate([index.cells[cell].weights for cell in cells])
        masses /= masses.sum()
        cdf = np.bincount(grid.thresholds[:-1].searchsorted(values), masses, len(grid.thresholds))
        distinct, position = np.unique(values, return_inverse=True)
        drift = _mean_columns(data, target) - data.map_shares @ [
            _mean_columns(data, c) for c in cells
        ]
        outcome = OutcomeFit(
            treated=data.target.cdf[:, 0],
            counterfactual=cdf.cumsum() / cdf.cumsum()[-1],
            sample=BinSample(
                grid.thresholds, distinct, np.bincount(position, masses).astype(float)
            ),
            common_support=data.common_support,
            row_means=np.array([data.target.mean, masses @ values]),
            parameters=(max(int(_trend(data, cells[0]).any(axis=1).sum()), 1), 1.0),
            covariate_drift=float(drift @ index.untreated_loading(target) @ coefficients),
        )
        return ShiftFit(comparison, grids, (outcome,), (), Notes(), coefficients, tuple(moved))

    def errors(self, fit: ShiftFit, resample: Resample) -> list[Errors]:
        """See `PlugIn`. The moved rows are reweighted, and their moves' errors are kept apart."""
        (data,), (grid,) = fit.comparison.outcomes, fit.grids
        coefficients, parts = _coefficient_errors(data, fit.coefficients, resample), []
        for rank_map, values in zip(data.table.rank_maps, fit.moved, strict=True):
            cell, slopes = (
                data.by_cell[rank_map.treated].cell,
                _trend(data, rank_map.treated) @ coefficients,
            )
            moved = CellOutcome.of(cell, np.minimum(values, grid.thresholds[-1]), grid.thresholds)
            mean = resample.mean(
                RowMean(cell, slice(None), values - np.average(values, weights=cell.weights), 0.0)
            )
            mean = mean + _mean_columns(data, rank_map.treated) @ slopes
            displacement = _terms_by_rank(cell, moved) @ data.index.mapping.T @ slopes
            parts.append((resample.cdf_errors(moved), mean, displacement))
        cdf, mean, displacement = (
            np.tensordot(data.map_shares, part, 1) for part in zip(*parts, strict=True)
        )
        means = np.array([resample.mean_errors(data.target), mean])
        displacement /= np.ptp(grid.extent)
        return [Errors(resample.cdf_errors(data.target), cdf, means, displacement=displacement)]


def _trend(data: OutcomeData, cell: int) -> Floats:
    """(q, p): turns coefficients into the untreated change from an earlier cell to the target."""
    return data.index.untreated_loading(data.table.target) - data.index.loading(cell)


def _centred(data: OutcomeData, cell: int) -> Floats:
    """(n,): its outcomes less a level that all cells share, so that a change keeps its digits."""
    return data.by_cell[cell].values - data.by_cell[data.table.base_map.treated].mean


def _by_pattern(data: OutcomeData, cell: int) -> Floats:
    """(R,): the weighted sums of those."""
    rows = data.index.cells[cell]
    weighted = rows.weights * _centred(data, cell)
    return (
        weighted
        if rows.pattern is None
        else np.bincount(rows.pattern, weighted, rows.n_patterns).astype(float)
    )


def _by_row(data: OutcomeData, cell: int, slopes: Floats) -> Floats:
    values, pattern = slopes @ data.index.matrices[cell].columns, data.index.cells[cell].pattern
    return np.asarray(values if pattern is None else values[pattern])


def _mean_columns(data: OutcomeData, cell: int) -> Floats:
    return np.asarray(data.index.mapping @ data.index.cells[cell].summary[0])


def _gram(data: OutcomeData, resample: Resample | None) -> Floats:
    """(1 or B, p, p): X'WX over the untreated cells."""
    index, parts = data.index, []
    for cell in index.fitted:
        rows, columns, loading = (
            index.cells[cell],
            index.matrices[cell].columns,
            index.loading(cell),
        )
        weights = None if resample is None else resample.weights(rows)
        totals = rows.totals[None] if weights is None else (weights.patterns / weights.scale).T
        parts.append(loading.T @ np.array([columns * w @ columns.T for w in totals]) @ loading)
    return np.asarray(sum(parts))


def _coefficient_errors(data: OutcomeData, coefficients: Floats, resample: Resample) -> Floats:
    """(p, B): (X'WX)⁻¹ times the change in X'We, which under drawn weights is the refit."""
    index, scores = data.index, []
    for cell in index.fitted:
        residuals = _centred(data, cell) - _by_row(data, cell, index.loading(cell) @ coefficients)
        change = resample.change_in_sum(
            index.cells[cell], index.matrices[cell].columns.T.__getitem__, residuals
        )
        scores.append(index.loading(cell).T @ change)
    return np.asarray(scaled_inverse(_gram(data, resample)) @ np.sum(scores, 0).T[:, :, None])[
        ..., 0
    ].T


def _terms_by_rank(cell: Cell, moved: CellOutcome) -> Floats:
    """(K, Q): the mean terms at each bin's rank, from a parabola, since a bin has few rows."""
    masses = increments(moved.cdf[:, 0])
    powers = np.vander(moved.cdf[:, 0] - masses / 2 - 0.5, min(len(moved.filled), 3))
    sums = powers.T @ np.diff(moved.moments, axis=0, prepend=0) / cell.total
    return np.asarray(powers @ scaled_inverse(powers.T * masses @ powers) @ sums)
