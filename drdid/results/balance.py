"""The covariates' means in each cell, and how far the groups are apart."""

import numpy as np
import pandas as pd

from drdid.errors import DrdidError
from drdid.results.frames import long_frame
from drdid.results.grouping import By
from drdid.results.record import Record

_CELLS = ("control_before", "control_after", "treated_before", "treated_after")


def balance(record: Record, by: By) -> pd.DataFrame:
    """The frame of `Result.balance`."""
    if (terms := record.design.terms) is None:
        raise DrdidError(
            "This result was saved by an earlier release, which kept no covariate means. Refit it "
            "for balance()."
        )
    blocks = []
    for keys, mixture in record.groups(by):
        moments = [np.asarray(own.covariates) for own in mixture.comparisons]
        means, variances = mixture.average(moments, draws=False)
        scale = np.sqrt((variances[0] + variances[2]) / 2)
        scale[scale <= 1e-12 * np.abs(means).max(axis=0)] = np.nan
        gaps = means[2:] - means[:2]
        columns = dict(zip(_CELLS, means, strict=True))
        columns |= {"level": gaps[0] / scale, "change": (gaps[1] - gaps[0]) / scale}
        blocks.append((keys | {"term": list(terms)}, columns))
    return long_frame(blocks, (*_CELLS, "level", "change"))
