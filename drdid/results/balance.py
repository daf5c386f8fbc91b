"""The covariates' means in each cell, and how far the groups are apart."""

import numpy as np
import pandas as pd

from drdid.core.cell_table import SIGNS, Side
from drdid.errors import DrdidError
from drdid.results.frames import long_frame
from drdid.results.grouping import By, key_names
from drdid.results.record import GroupedRecord

_CELLS = tuple(side.name.lower() for side in Side)


def balance(record: GroupedRecord, by: By) -> pd.DataFrame:
    """The frame of `Result.balance`."""
    if (terms := record.design.terms) is None:
        raise DrdidError(
            "This result was saved by an earlier release, which kept no covariate means. Refit it "
            "for balance()."
        )
    if record.has_falls and "direction" not in key_names(by):  # Their gaps would cancel.
        by = [*key_names(by), "direction"]
    blocks = []
    for keys, aggregate in record.groups(by):
        moments = [np.asarray(comparison.covariates) for comparison in aggregate.comparisons]
        means, variances = aggregate.average(moments, draws=False)
        scale = np.sqrt((variances[Side.CONTROL_BEFORE] + variances[Side.TREATED_BEFORE]) / 2)
        scale[scale <= 1e-12 * np.abs(means).max(axis=0)] = np.nan
        gap_before = means[Side.TREATED_BEFORE] - means[Side.CONTROL_BEFORE]
        columns = dict(zip(_CELLS, means, strict=False))
        columns |= {"level": gap_before / scale, "change": SIGNS[: len(means)] @ means / scale}
        blocks.append((keys | {"term": list(terms)}, columns))
    return long_frame(blocks, list(columns))
