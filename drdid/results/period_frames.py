"""The frames behind the figures over time."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Real

import numpy as np
import pandas as pd

from drdid.core.estimates import ComparisonEstimate
from drdid.core.notes import count, show
from drdid.inference.statistics import Statistic
from drdid.results.grouping import By, Keys
from drdid.results.record import GroupedRecord
from drdid.results.synthetic import placebo_paths, placebos


@dataclass(frozen=True)
class AtAllPeriods(GroupedRecord):
    """A record whose groups by calendar period hold the cohorts before their treatment too."""

    @classmethod
    def of(cls, record: GroupedRecord) -> "AtAllPeriods":
        """The same fit."""
        return cls(**{each.name: getattr(record, each.name) for each in fields(record)})

    def members(self, by: By) -> list[tuple[Keys, list[ComparisonEstimate]]]:
        """See `GroupedRecord`."""
        return self.grouped(self.comparisons, by) if by else super().members(by)


def in_words(frame: pd.DataFrame, chosen: Sequence[Statistic]) -> pd.DataFrame:
    """With each `term` as a legend names it."""
    names = {each.name: "Quantile " * bool(each.level) + each.label for each in chosen}
    return frame.assign(term=frame["term"].map(names))


def on_the_calendar(frame: pd.DataFrame, record: GroupedRecord) -> pd.DataFrame:
    """With each `period`'s `position` on an axis, and whether it `is_start` of a treatment."""
    periods, starts = (
        record.design.periods,
        {comparison.cohort for comparison in record.comparisons},
    )
    at = frame["period"].map(periods.index)
    position = frame["period"] if all(isinstance(each, Real) for each in periods) else at
    return frame.assign(position=position, is_start=at.isin(starts), time=record.design.time)


def timing(record: GroupedRecord) -> pd.DataFrame:
    """The cells that are used, with each `cohort` in words."""
    design, rows = record.design, []
    clusters = {key["cohort"]: each.n_treated_clusters for key, each in record.groups("cohort")}
    is_counted = design.cluster and not design.subgroups
    for start, period in np.unique(design.cells[:, :2], axis=0).tolist():
        name = "Never"
        if start < len(design.periods):
            label = design.periods[start]
            name = label if isinstance(label, str) else show(label)
            name += (
                f" ({count(clusters[label], 'cluster')})"
                if is_counted and label in clusters
                else ""
            )
        rows.append((name, design.periods[period], period, period >= start))
    return pd.DataFrame(rows, columns=["cohort", "period", "position", "is_treated"])


def ranked_paths(record: GroupedRecord) -> pd.DataFrame:
    """The placebos' paths, with the `p_value` of each."""
    paths = placebo_paths(record)
    if not paths["is_effect"].any():
        return paths.assign(p_value=np.nan)
    return paths.merge(placebos(record))


def behind(record: GroupedRecord, by: By) -> pd.DataFrame:
    """The treated clusters behind each event time or, if they are many, the cohorts."""
    groups = record.groups(by)
    clusters = [aggregate.n_treated_clusters for _, aggregate in groups]
    frame = pd.DataFrame([keys for keys, _ in groups])
    if record.design.cluster is not None and max(clusters) < 1000:
        return frame.assign(**{"treated clusters": clusters})
    return frame.assign(
        cohorts=[len({comparison.cohort for comparison in m.comparisons}) for _, m in groups]
    )
