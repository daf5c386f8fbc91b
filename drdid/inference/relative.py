"""Effects as shares of their counterfactual values."""

import numpy as np

from drdid.inference.correction import Correction
from drdid.inference.curves import Columns, without_inference
from drdid.inference.intervals import normal_critical, spread
from drdid.numerics.arrays import Floats


def as_shares(effects: Floats, counterfactual: Floats) -> Floats:
    """(1 + B, m) effects over the counterfactual's absolute value, and zero where that is.

    Draws are linearised, so that none explodes.
    """
    base = np.where(_is_zero(counterfactual), np.inf, counterfactual[0])
    growth = (counterfactual - counterfactual[0]) / base
    return np.asarray((effects - effects[0] * growth) / np.abs(base))


def defined_shares(
    columns: Columns, counterfactual: Floats, correction: Correction | None, level: float
) -> Columns:
    """With no share of a counterfactual of zero, and no limits for one that may be zero."""
    zero = _is_zero(counterfactual)
    if correction:
        margin = correction.normal_to_t(normal_critical(level)) * spread(
            counterfactual[1:] - counterfactual[0]
        )
        columns = without_inference(columns, zero | (np.abs(counterfactual[0]) <= margin))
    return columns | {"estimate": np.where(zero, np.nan, columns["estimate"])}


def _is_zero(counterfactual: Floats) -> Floats:
    return np.asarray(np.abs(counterfactual[0]) <= 1e-12 * np.abs(counterfactual).max(axis=0))
