"""The point estimate with every value as a threshold, which no choice of grid can move.

A fitted CDF changes only at the values of the comparison's own rows. Fitting there gives the whole
counterfactual distribution, and leaves the study's grid to carry the draws.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drdid.arrays import Floats
from drdid.cells import CellOutcome
from drdid.core import find_core
from drdid.solver import counterfactual
from drdid.solver.marginal import Fit
from drdid.solver.model import Model
from drdid.solver.shape import BinSample
from drdid.study import Grid, OutcomeData


class Refined(NamedTuple):
    """The rearranged counterfactual: its (K,) `cdf` on the study's grid, and its `sample`."""

    cdf: Floats
    sample: BinSample


def at_every_value(data: OutcomeData, grid: Grid) -> tuple[OutcomeData, Grid]:
    """The same data on the grid of its own values."""
    cells = {*data.table.untreated, *data.index.fitted}
    values = [data.by_cell[cell].distinct.values for cell in cells]
    thresholds = np.unique(np.concatenate([*values, grid.extent[1:]]))
    by_cell = tuple(CellOutcome.of(y.cell, y.values, thresholds) for y in data.by_cell)
    counts = np.array(
        [sum(by_cell[c].counts for c in data.table.cells_on(side)) for side in data.table.all_sides]
    )
    core = find_core(data.table, by_cell, with_treated=not data.carried)
    fine = replace(data, by_cell=by_cell, counts=counts, core=core.ends, core_rows=core.rows)
    return fine, replace(grid, thresholds=thresholds, shown=len(thresholds))


def on_grid(model: Model, fit: Fit, grid: Grid) -> Refined:
    """The estimate of a model at every value, as the study's `grid` holds it."""
    cdf, shape = (
        np.sort(fit.counterfactual[:, 0].clip(0, 1)),
        counterfactual.bin_sample(model).shape,
    )
    masses = shape.masses(cdf)
    held = masses > 1e-14
    sample = BinSample(grid.thresholds, shape.values[held], masses[held])
    return Refined(shape.cdf(cdf[None], grid.thresholds)[0], sample)
