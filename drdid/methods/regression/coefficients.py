"""The coefficient process, as results show it."""

import numpy as np

from drdid.core.cell_table import Block
from drdid.core.estimates import Coefficients
from drdid.core.index import Index
from drdid.methods.regression.model import Model
from drdid.methods.regression.separation import Separation
from drdid.numerics.arrays import Bools, Floats


def reported(model: Model, coefficients: Floats) -> Floats:
    """(fitted thresholds, reported, B): `in_own_units`, from all (p, K, B) `coefficients`."""
    return in_own_units(model.index, coefficients[:, model.fitted].swapaxes(0, 1))


def in_own_units(index: Index, within: Floats, *, in_terms: bool = False) -> Floats:
    """(m, reported, B): the target's coefficients, in the covariates' own units.

    `within` holds all (m, p, B) coefficients: those of the whitened columns, unless `in_terms`.
    """
    wanted = index.reported
    if not index.has_covariates or (in_terms and not index.origin.any()):
        return within if len(wanted) == index.n_coefficients else within[:, wanted]
    result, start = np.empty((len(within), len(wanted), within.shape[2])), 0
    for span in (span for span in index.spans if span.start in wanted):
        own = result[:, start : (start := start + span.stop - span.start)]
        if in_terms:
            own[:] = within[:, span]
        else:
            np.matmul(index.to_terms(span), within[:, span], out=own)
        own[:, 0] -= index.origin[span] @ own
    return result


def coefficient_process(model: Model, coefficients: Floats) -> Coefficients:
    """That of a (p, K, 1) estimate, without draws."""
    index, estimate = model.index, reported(model, coefficients)[:, :, 0].T.copy()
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
