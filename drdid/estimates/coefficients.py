"""Reduce the draws of a coefficient process to its spreads and largest deviations."""

import numpy as np

from drdid.arrays import Bools, Floats
from drdid.cell_table import Block
from drdid.draws.fits import DrawnFits, mixed
from drdid.estimates.comparison import Coefficients
from drdid.estimates.packing import rounded
from drdid.parallel.slabs import SLAB, slices
from drdid.solver.comparison import Estimator
from drdid.solver.model import Model
from drdid.solver.separation import Separation

# A large study takes each coefficient's band from half of its draws, but from no fewer than these.
# They leave about 3% of noise in the critical value, where 500 leave 2%.
_FEWEST_BAND_DRAWS = 250


def coefficient_process(
    estimator: Estimator, outcome: int, draws: DrawnFits | None, *, coarse: bool
) -> Coefficients:
    """The target's coefficients in the covariates' own units; if `coarse`, rounded for packing."""
    model = estimator.models[outcome]
    index, core = model.index, slice(model.fitted[0], model.fitted[-1] + 1)
    to_units = index.to_units[index.reported[:, None], index.reported]
    point = estimator.estimate.outcomes[outcome].coefficients[index.reported, core]
    estimate = np.where(_is_infinite(model), np.nan, to_units @ point[:, :, 0])
    spread: Floats = np.full(estimate.shape, np.nan)
    largest: Floats = np.zeros((len(estimate), len(draws.size) if draws else 0))
    if draws and not draws.placebo:
        drawn = draws.outcomes[outcome].coefficients[:, core]
        changes = drawn - point.astype(drawn.dtype)
        spread, largest = _deviations(to_units, changes, draws, np.isnan(estimate), coarse=coarse)
    if coarse:  # Only the quantiles of the largest deviations are used.
        spread, largest = rounded(spread, 15), rounded(np.sort(largest), 8).astype(np.float16)
    blocks = tuple(model.table.blocks[at].value for at in index.block[index.reported].tolist())
    terms = tuple(index.terms[at] for at in index.reported)
    return Coefficients(blocks, terms, model.fitted, estimate, spread, largest)


def _is_infinite(model: Model) -> Bools:
    """(reported, fitted thresholds): where a block has absorbed one-sided cells."""
    index, table = model.index, model.table
    if not table.absorbs[index.block[index.reported]].any():
        return np.array(False)
    cdfs = [(outcome.counts / outcome.counts[-1])[:, None] for outcome in model.data.by_cell]
    dropped = Separation.of(model, cdfs).block_dropped[:, model.fitted, 0]
    # A group's shift is measured from the level.
    dropped[table.of_kind(Block.GROUP)] |= dropped[table.of_kind(Block.LEVEL)]
    return dropped[index.block[index.reported]]


def _deviations(
    to_units: Floats, changes: Floats, draws: DrawnFits, infinite: Bools, *, coarse: bool
) -> tuple[Floats, Floats]:
    """The `spread` and `largest` of `Coefficients`, from (p, m, B or D) whitened `changes`."""
    kind, n_draws = np.float32 if coarse else np.float64, len(draws.size)
    in_band = min(max(n_draws // 2, _FEWEST_BAND_DRAWS), n_draws) if coarse else n_draws
    units = np.abs(to_units).max(axis=1, keepdims=True)  # Single precision has a short range.
    flat = changes.astype(kind, order="C", copy=False).reshape(len(changes), -1)
    changes = ((to_units / units).astype(kind) @ flat).reshape(changes.shape)
    to_draws: Floats | None = None
    if draws.directions is None or changes.shape[2] == n_draws:
        squares, changes = np.einsum("pkb,pkb->pk", changes, changes), changes[:, :, :in_band]
    else:
        to_draws = draws.directions.to_draws[:, :in_band].astype(kind)
        squares = np.einsum("pkd,pkd->pk", mixed(changes, draws.directions.products), changes)
    spread = np.where(infinite, np.nan, np.sqrt(squares / n_draws))
    changes *= 1 / np.where(spread > 0, spread, np.inf)[:, :, None]
    largest = np.empty((len(changes), in_band), kind)
    for part in slices(len(changes), 4 * SLAB // in_band // changes.shape[1]):
        deviations = mixed(changes[part], to_draws)
        largest[part] = np.abs(deviations, out=deviations).max(axis=1)
    return spread * units, largest
