"""The bounds of changes-in-changes under ties."""

import numpy as np
import pandas as pd

from drdid.core.estimates import DrawnDistribution
from drdid.core.within_bins import WithinBins
from drdid.errors import DrdidError
from drdid.inference.aggregate import Aggregate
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
        ends = []
        for end in (1, -1):  # A fall turns a comparison's lower bound into its upper one.
            pairs = [
                (p.treated, p.counterfactual if sign == end else p.other_bound or p.counterfactual)
                for p, sign in zip(parts, aggregate.signs, strict=True)
            ]
            higher, lower = (_terms(aggregate, aggregate.sided(pairs, s), levels) for s in (0, 1))
            ends.append((higher - lower)[first:])
        # In files of format 1 the upper figure can fall below the lower.
        lower, upper = np.maximum.accumulate(ends)
        names = {"term": ["mean", *frames.terms(levels)][first:]}
        blocks.append((keys | names, {"lower": lower, "upper": upper}))
    return frames.long_frame(blocks, ("lower", "upper"))


def _terms(aggregate: Aggregate, parts: list[DrawnDistribution], levels: Floats) -> Floats:
    """The mean and the quantiles of an average."""
    cdfs = [part.cdf.estimate[None] for part in parts]
    shape = WithinBins.mixture(
        [part.within_bins for part in parts], np.vstack(cdfs) * aggregate.shares[:, :1]
    )
    cdf = aggregate.average(cdfs, draws=False)
    return np.append(shape.mean(cdf), shape.quantiles(cdf, levels))
