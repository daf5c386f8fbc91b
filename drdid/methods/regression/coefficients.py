"""The coefficient process, as results show it."""

import numpy as np

from drdid.core.cell_table import Block
from drdid.core.estimates import Coefficients
from drdid.methods.regression.model import Model
from drdid.methods.regression.separation import Separation
from drdid.numerics.arrays import Bools, Floats


def reported(model: Model, coefficients: Floats) -> Floats:
    """(fitted thresholds, reported, B): the target's, among all the (p, K, B) `coefficients`."""
    within, wanted = coefficients[:, model.fitted[0] : model.fitted[-1] + 1], model.index.reported
    return (within if len(wanted) == len(within) else within[wanted]).swapaxes(0, 1)


def to_units(model: Model) -> Floats | None:
    """Turns those into the coefficients of the covariates in their own units, if there are any."""
    index = model.index
    return index.to_units[index.reported[:, None], index.reported] if index.has_covariates else None


def coefficient_process(model: Model, coefficients: Floats) -> Coefficients:
    """That of a (p, K, 1) estimate, without draws."""
    index, estimate = model.index, reported(model, coefficients)[:, :, 0].T
    estimate = estimate.copy() if (units := to_units(model)) is None else units @ estimate
    if (infinite := _infinite(model)) is not None:
        estimate[infinite] = np.nan
    return Coefficients(
        blocks=tuple(model.table.blocks[at].value for at in index.block[index.reported].tolist()),
        terms=tuple(index.terms[at] for at in index.reported),
        positions=model.fitted,
        estimate=estimate,
        spread=np.full(estimate.shape, np.nan),
        largest=np.zeros((len(estimate), 0)),
    )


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
