"""The bounds of changes-in-changes under ties."""

import numpy as np
import pandas as pd

from drdid.core.within_bins import WithinBins
from drdid.errors import DrdidError
from drdid.numerics.arrays import Floats
from drdid.results import frames
from drdid.results.grouping import By
from drdid.results.record import GroupedRecord


def bounds(record: GroupedRecord, levels: Floats, by: By) -> pd.DataFrame:
    """The frame of `Result.bounds`."""
    if not record.rules.method.has_bounds:
        raise DrdidError("bounds() is for method='cic'. The other methods give point estimates.")
    first = 0 if record.labels[0] is None else 1  # An ordered categorical has no mean.
    blocks = []
    for keys, aggregate in record.groups(by):
        parts = [comparison.outcomes[0] for comparison in aggregate.comparisons]
        values = []
        for side in zip(
            *((p.treated, p.counterfactual, p.other_bound or p.counterfactual) for p in parts),
            strict=True,
        ):
            cdfs = [draws.cdf.estimate[None] for draws in side]
            shape = WithinBins.mixture(
                [d.within_bins for d in side], np.vstack(cdfs) * aggregate.shares[:, :1]
            )
            cdf = aggregate.average(cdfs, draws=False)
            values.append(np.append(shape.mean(cdf), shape.quantiles(cdf, levels))[first:])
        # The estimate is the lower bound. In files of format 1 the other figure can fall below it.
        lower, upper = np.maximum.accumulate(values[0] - np.array(values[1:]))
        names = {"term": ["mean", *frames.terms(levels)][first:]}
        blocks.append((keys | names, {"lower": lower, "upper": upper}))
    return frames.long_frame(blocks, ("lower", "upper"))
