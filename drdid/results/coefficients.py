"""The frame of the coefficient process."""

import numpy as np
import pandas as pd

from drdid.errors import DrdidError
from drdid.inference.aggregate import Aggregate
from drdid.inference.intervals import MaxT, normal_critical
from drdid.results import frames
from drdid.results.record import GroupedRecord


def coefficients(record: GroupedRecord, level: float) -> pd.DataFrame:
    """The frame of `Result.coef`."""
    blocks = []
    for keys, members in record.members(record.by_comparison):
        if members[0].is_reference:
            continue
        aggregate = Aggregate(tuple(members), record.rules, record.grids)
        process = members[0].outcomes[0].coefficients
        if process is None:
            raise DrdidError(
                f"method={record.options.method!r} has no coefficients. Use the default method."
            )
        columns = {"estimate": process.estimate}
        if (correction := aggregate.correction) and process.largest.size:
            uniform = np.array(
                [[MaxT(np.sort(draws)).critical(level)] for draws in process.largest]
            )
            columns["std_error"] = correction.std_error(process.spread)
            for name, critical in (("conf", normal_critical(level)), ("band", uniform)):
                half_width = correction.normal_to_t(critical) * process.spread
                columns[f"{name}_low"] = process.estimate - half_width
                columns[f"{name}_high"] = process.estimate + half_width
        threshold, term = np.nonzero(np.isfinite(process.estimate.T))
        y = frames.labelled(
            record.grids[0].thresholds[process.positions[threshold]], record.labels[0]
        )
        names = {
            "y": y,
            "block": np.array(process.blocks)[term],
            "term": np.array(process.terms)[term],
        }
        numbers = {name: values[term, threshold] for name, values in columns.items()}
        shown = {
            k: v
            for k, v in keys.items()
            if len(record.design.periods) > 2 or k not in ("cohort", "period")
        }
        blocks.append((shown | names, numbers))
    return frames.long_frame(blocks, frames.CURVE)
