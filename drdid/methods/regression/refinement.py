"""The point estimate with every value as a threshold, which no choice of grid can move.

A fitted CDF changes only at the values of the comparison's own rows. Fitting there gives the whole
counterfactual distribution, and leaves the study's grid to carry the draws.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drdid.core.cells import CellOutcome, Distinct
from drdid.core.common_support import find_common_support
from drdid.core.pools import merged
from drdid.core.study import MOST_VALUES, Grid, OutcomeData
from drdid.core.within_bins import BinSample
from drdid.methods.regression import algorithm, counterfactual
from drdid.methods.regression.algorithm import Solution
from drdid.methods.regression.model import Model
from drdid.methods.regression.starts import from_grid
from drdid.numerics.arrays import Floats
from drdid.numerics.newton import CONVERGED


class Refined(NamedTuple):
    """The rearranged counterfactual: its (K,) `cdf` on the study's grid, and its `sample`."""

    cdf: Floats
    sample: BinSample


def at_every_value(data: OutcomeData, grid: Grid) -> tuple[OutcomeData, Grid]:
    """The same data on the grid of its own values."""
    cells = {*data.table.untreated, *data.index.fitted}
    values = _thinned(merged([data.by_cell[cell].distinct for cell in cells]))
    thresholds = np.union1d(values, grid.extent[1:])
    by_cell = tuple(CellOutcome.of(y.cell, y.values, thresholds) for y in data.by_cell)
    counts = np.array(
        [sum(by_cell[c].counts for c in data.table.cells_on(side)) for side in data.table.all_sides]
    )
    common_support = find_common_support(data.table, by_cell, with_treated=not data.moved_by_rank)
    fine = replace(
        data,
        by_cell=by_cell,
        counts=counts,
        common_support=common_support.ends,
        support_rows=common_support.rows,
    )
    return fine, replace(grid, thresholds=thresholds, shown=len(thresholds))


def _thinned(sample: Distinct) -> Floats:
    """Its values or, of very many, those at even steps of rank and all the outermost."""
    if len(sample.values) <= MOST_VALUES:
        return sample.values
    steps = sample.rows * (MOST_VALUES / sample.rows.sum())
    kept = np.diff(np.floor(steps.cumsum()), prepend=-1) > 0
    kept[:-1] |= steps[1:] >= 1  # So that a mass point has a bin to itself.
    kept[: MOST_VALUES // 20] = kept[-MOST_VALUES // 20 :] = True
    return np.asarray(sample.values[kept])


def refined(model: Model, coarse: Model, estimate: Solution) -> Refined | None:
    """Fit a `model` at every value, starting from the `estimate` of the `coarse` one.

    None if that fails anywhere. The fit on the grid then stands instead, and reports itself.
    """
    near = None if model.is_saturated else from_grid(model, coarse, estimate.coefficients)
    fit, thresholds = algorithm.solve(model, model.weights, near=near), coarse.grid.thresholds
    if (fit.status != CONVERGED).any():
        return None
    cdf = np.sort(fit.counterfactual[:, 0].clip(0, 1))
    shape = counterfactual.bin_sample(model).within_bins
    masses = shape.masses(cdf)
    held = masses > 1e-14
    sample = BinSample(thresholds, shape.values[held], masses[held])
    return Refined(shape.cdf(cdf[None], thresholds)[0], sample)
