"""The frame of tests: each null in words, for all the groups at once and for each by itself."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from drdid.core.notes import listing
from drdid.errors import warn
from drdid.results.grouping import By, Keys, key_names
from drdid.results.record import GroupedRecord

NULLS = {
    "no_effect": "The distribution did not change",
    "constant_effect": "The effect is the same at all quantiles",
    "increase": "No quantile fell",
    "decrease": "No quantile rose",
    "monotonicity": "The counterfactual is a distribution",
    "equal_effects": "The subgroups have the same effects",
    "pretrend": "There was no effect before the policy",
}
ALL = "all"
# A record, a hypothesis and a grouping -> the statistic and the p-value.
Tester = Callable[[GroupedRecord, str, By], tuple[float, float]]


def verdicts(record: GroupedRecord, names: Sequence[str], by: By, test: Tester) -> pd.DataFrame:
    """A row for each hypothesis; and with `by`, one more for each group that can test it."""
    keys = key_names(by)
    rows = [(dict.fromkeys(keys, ALL), name, *test(record, name, by)) for name in names]
    if unknown := [name for _, name, _, p_value in rows if np.isnan(p_value)]:
        warn(
            f"The test of {listing(unknown)} is NaN: no point has a standard error to judge it by, "
            "as when a group is one cluster, or its quantiles sit on mass points or are "
            "extrapolated. Test an average over more cohorts, or read dte()."
        )
    for name in names if keys else ():
        for key, part in _parts(record, name, by):
            statistic, p_value = test(part, name, by)
            rows += [] if np.isnan(p_value) else [(key, name, statistic, p_value)]
    frame = pd.DataFrame([row[1:] for row in rows], columns=["hypothesis", "statistic", "p_value"])
    nulls = (
        NULLS | {"no_effect": "The mean did not change"}
        if record.rules.method.means_only
        else NULLS
    )
    frame["null"] = frame["hypothesis"].map(nulls)
    return frame.assign(**{key: pd.Series([r[0][key] for r in rows], dtype=object) for key in keys})


def _parts(record: GroupedRecord, name: str, by: By) -> list[tuple[Keys, GroupedRecord]]:
    """The record of each group by itself."""
    if name == "pretrend":
        groups = record.grouped(record.pretrend_comparisons, by)
        return [
            (key, replace(record, comparisons=tuple(part), backdated=tuple(part)))
            for key, part in groups
        ]
    if name == "equal_effects" and "subgroup" in key_names(by):
        return []
    return [(key, replace(record, comparisons=tuple(part))) for key, part in record.members(by)]
