"""The frame of `backtest`."""

import numpy as np
import pandas as pd

from drdid.errors import DrdidError
from drdid.inference.backtest import History
from drdid.numerics.arrays import Floats
from drdid.results.frames import MARK
from drdid.results.grouping import PATH, By, key_names
from drdid.results.record import GroupedRecord
from drdid.results.trends import Cohort, earlier_steps, history_of, reach_of


def backtest(
    record: GroupedRecord,
    rows: pd.DataFrame,
    levels: Floats,
    level: float,
    by: By,
    *,
    relative: bool = False,
) -> pd.DataFrame:
    """From the `rows` of `tidy`. One of a subgroup or a cohort has that one's own history."""
    if not earlier_steps(record).used:
        raise DrdidError(_no_history(record))
    names, groups = key_names(by), record.groups(by)
    terms = slice(record.labels[0] is not None, 1 if record.rules.method.means_only else None)
    histories: dict[tuple[int, ...], History | None] = {}
    columns = rows[["estimate", "conf_low", "conf_high"]].to_numpy().T.reshape(3, len(groups), -1)
    results = np.full((4, *columns.shape[1:]), np.nan)
    for at, (_, average) in enumerate(groups):
        apart = [name for name in ("subgroup", *PATH, "cohort") if name in names]
        key = tuple(getattr(average.comparisons[0], name) for name in apart)
        if key not in histories:
            cohorts: set[Cohort] = {
                c.name[:-1]
                for c in record.comparisons
                if tuple(getattr(c, n) for n in apart) == key
            }
            steps = earlier_steps(record, cohorts if apart else None).used
            histories[key] = history_of(record, steps, levels) if steps else None
        results[1, at] = 0
        if history := histories[key]:
            estimate, usual = columns[0, at], np.zeros((2, 1 + len(levels)))
            usual[:, terms] = np.abs(columns[1:, at] - estimate)
            units: Floats | float = 1.0
            if relative:
                side = record.contrast(average).counterfactual
                sizes = np.abs(np.append(side.mean()[0], side.quantiles(levels, slice(1))))
                units = np.where(sizes > 0, sizes, np.nan)
            below, above = history.half_widths(usual, *reach_of(record, average), level, units)[
                :, terms
            ]
            results[:2, at] = np.broadcast_arrays(history.error[terms], len(history.steps))
            results[2:, at] = estimate - below, estimate + above
    error, steps_used, low, high = results.reshape(4, -1)
    return rows[["outcome", *names, "term", "estimate"]].assign(
        earlier_error=error,
        steps=steps_used.astype(int),
        conf_low=low,
        conf_high=high,
        **{MARK: rows[MARK]},
    )


def _no_history(record: GroupedRecord) -> str:
    if record.weights:
        return (
            "With synthetic weights a backtest backdates the policy, which needs draws and a "
            "cohort with three periods before treatment."
        )
    return (
        "A backtest needs a cohort with two periods before treatment, to see how the comparison "
        "erred there. Add earlier periods, or widen events=. Without them, robustness() shows how "
        "far the answer depends on the assumption."
    )
