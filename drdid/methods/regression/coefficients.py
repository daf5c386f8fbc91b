"""Reduce the draws of a coefficient process to its spreads and largest deviations."""

import numpy as np

from drdid.core.cell_table import Block
from drdid.core.draws import rounded
from drdid.core.estimates import Coefficients
from drdid.methods.comparison import Estimator
from drdid.methods.regression.model import Model
from drdid.methods.regression.separation import Separation
from drdid.numerics.arrays import Bools, Floats
from drdid.numerics.caching import shared_by
from drdid.numerics.slabs import SLAB, slices
from drdid.schemes.fits import DrawnFits, mixed

# A large study takes each coefficient's band from half of its draws, but from no fewer than these.
# They leave about 3% of noise in the critical value, where 500 leave 2%.
_FEWEST_BAND_DRAWS = 250


def coefficient_process(
    estimator: Estimator, outcome: int, draws: DrawnFits | None, *, coarse: bool
) -> Coefficients:
    """The target's coefficients in the covariates' own units; if `coarse`, rounded for packing."""
    model = estimator.models[outcome]
    if not (model.data.moved_by_rank and model.is_saturated):
        return _process(estimator, outcome, draws, coarse)
    # The fit is then of the controls alone, so it serves all the cohorts with the same periods.
    causes = model.table, model.data.fitted_cells, draws and draws.directions
    return shared_by(causes, _process, estimator, outcome, draws, coarse)


def _process(
    estimator: Estimator, outcome: int, draws: DrawnFits | None, coarse: bool
) -> Coefficients:
    model = estimator.models[outcome]
    index, common_support = model.index, slice(model.fitted[0], model.fitted[-1] + 1)
    point = estimator.estimate.outcomes[outcome].coefficients[index.reported, common_support]
    estimate, to_units = point[:, :, 0], None
    if index.has_covariates:
        to_units = index.to_units[index.reported[:, None], index.reported]
        estimate = to_units @ estimate
    if (infinite := _infinite(model)) is not None:
        estimate = np.where(infinite, np.nan, estimate)
    if draws and not draws.placebo:
        drawn = draws.outcomes[outcome].coefficients[:, common_support]
        changes = drawn - point.astype(drawn.dtype, copy=False)
        spread, largest = _deviations(to_units, changes, draws, infinite, coarse=coarse)
    else:
        spread = np.full(estimate.shape, np.nan)
        largest = np.zeros((len(estimate), len(draws.size) if draws else 0))
    if coarse:  # Only the quantiles of the largest deviations are used.
        spread, largest = rounded(spread, 15), rounded(np.sort(largest), 8).astype(np.float16)
    blocks = tuple(model.table.blocks[at].value for at in index.block[index.reported].tolist())
    terms = tuple(index.terms[at] for at in index.reported)
    return Coefficients(blocks, terms, model.fitted, estimate, spread, largest)


def _infinite(model: Model) -> Bools | None:
    """(reported, fitted thresholds): where a block has absorbed one-sided cells, if any can."""
    index, table = model.index, model.table
    if not table.absorbs.take(index.block.take(index.reported), axis=0).any():
        return None
    cdfs = [(outcome.counts / outcome.counts[-1])[:, None] for outcome in model.data.by_cell]
    dropped = Separation.of(model, cdfs).block_dropped[:, model.fitted, 0]
    # A group's shift is measured from the level.
    dropped[table.of_kind(Block.GROUP)] |= dropped[table.of_kind(Block.LEVEL)]
    return dropped[index.block[index.reported]]


def _deviations(
    to_units: Floats | None,
    changes: Floats,
    draws: DrawnFits,
    infinite: Bools | None,
    *,
    coarse: bool,
) -> tuple[Floats, Floats]:
    """The `spread` and `largest` of `Coefficients`, from (p, m, B or D) whitened `changes`."""
    kind, n_draws = np.float32 if coarse else np.float64, len(draws.size)
    in_band = min(max(n_draws // 2, _FEWEST_BAND_DRAWS), n_draws) if coarse else n_draws
    changes, units = changes.astype(kind, order="C", copy=False), np.float64(1)
    if to_units is not None:
        units = np.abs(to_units).max(axis=1, keepdims=True)  # Single precision has a short range.
        flat = (to_units / units).astype(kind) @ changes.reshape(len(changes), -1)
        changes = flat.reshape(changes.shape)
    to_draws: Floats | None = None
    if draws.directions is None or changes.shape[2] == n_draws:
        squares, changes = np.einsum("pkb,pkb->pk", changes, changes), changes[:, :, :in_band]
    else:
        to_draws = draws.directions.to_draws[:, :in_band].astype(kind)
        squares = np.einsum("pkd,pkd->pk", mixed(changes, draws.directions.products), changes)
    spread = np.sqrt(squares / n_draws)
    if infinite is not None:
        spread[infinite] = np.nan
    changes /= np.where(spread > 0, spread, np.inf)[:, :, None]
    largest = np.empty((len(changes), in_band), kind)
    for part in slices(len(changes), 4 * SLAB // in_band // changes.shape[1]):
        deviations = mixed(changes[part], to_draws)
        np.abs(deviations, out=deviations).max(axis=1, out=largest[part])
    return spread * units, largest
