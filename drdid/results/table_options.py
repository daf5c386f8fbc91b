"""The arguments that every table takes, and the warnings for those that it cannot use."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from drdid.core.notes import check_choice, listing
from drdid.errors import DrdidError, warn
from drdid.inference.statistics import MEAN, Statistic
from drdid.numerics.arrays import is_whole
from drdid.report.layout import Style
from drdid.report.page import as_texts
from drdid.results import statistics
from drdid.results.frames import QUANTILES, as_points
from drdid.results.grouping import By
from drdid.results.record import GroupedRecord
from drdid.results.statistics import Names, Parameters

LEVELS = (0.95, 0.90)


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """The fields are the arguments of `drdid.table`; `labels` holds only those by name."""

    quantiles: Sequence[float] = QUANTILES
    levels: Sequence[float] | float = LEVELS
    digits: int | None = None
    labels: Mapping[Any, str] = field(default_factory=dict)
    std_errors: bool = False
    stars: bool = False
    caption: str | None = None
    by: By = None
    relative: bool = False
    statistics: Names = None
    counterfactual: bool = False
    layout: str = "rows"
    notes: str | Sequence[str] | None = None
    parameters: Parameters = field(default_factory=Parameters)
    _labels_used: set[Any] = field(default_factory=set)

    def __post_init__(self) -> None:
        if self.digits is not None and not (is_whole(self.digits) and self.digits >= 0):
            raise DrdidError(f"digits={self.digits!r} must be a whole number, 0 or more.")
        check_choice("layout", self.layout, ["rows", "columns"])

    @property
    def style(self) -> Style:
        """Those that only change how it looks."""
        return Style(
            self.digits,
            self.std_errors,
            self.stars,
            self.caption,
            relative=self.relative,
            counterfactual=self.counterfactual,
            layout=self.layout,
            notes=as_texts(self.notes),
        )

    @property
    def shown_levels(self) -> list[float]:
        """The confidence levels, each once."""
        levels = list(dict.fromkeys(as_points(self.levels, None, "levels").tolist()))
        return levels[: 1 if self.std_errors else None]

    @property
    def shown_quantiles(self) -> list[float]:
        """Each once."""
        return list(dict.fromkeys(np.atleast_1d(self.quantiles).tolist()))

    def chosen(self, record: GroupedRecord) -> list[Statistic]:
        """The mean, the quantiles and the further statistics of one outcome."""
        further = statistics.read(record, statistics.as_list(self.statistics), self.parameters)
        has_usual = record.labels[0] is None or self.shown_quantiles or not further
        usual = statistics.terms(record, self.shown_quantiles) if has_usual else []
        return statistics.told_apart([*usual, *(s for s in further if not _repeats(s, usual))])

    def named(self, key: Any, default: str) -> str:
        """The user's label for an outcome, a statistic, a method or a group."""
        for each in (key, str(key)):
            if each in self.labels:
                self._labels_used.add(each)
                return str(self.labels[each])
        return default

    def warn_of_unused(self, frame: pd.DataFrame, others: Iterable[str] = ()) -> None:
        """Say which changed nothing in a table of this `frame`, besides some `others`."""
        unused = dict.fromkeys(others, "a frame has its own; pass it to the call that made that")
        has_levels = self.levels is not LEVELS and statistics.as_list(self.levels) != [0.95]
        if self.std_errors and has_levels:
            unused.setdefault("levels", "std_errors=True shows no intervals")
        for name, column, lacking in (
            ("std_errors", "std_error", "standard errors"),
            ("stars", "p_value", "p-values"),
            ("counterfactual", "counterfactual", "counterfactual levels"),
        ):
            if getattr(self, name) and (column not in frame or frame[column].isna().all()):
                unused[name] = f"this table has no {lacking}"
        if unknown := [key for key in self.labels if key not in self._labels_used]:
            unused["labels"] = f"no outcome, statistic or group here is named {listing(unknown)}"
        for name, reason in unused.items():
            warn(f"{name}= was not used: {reason}.")


def _repeats(statistic: Statistic, usual: Sequence[Statistic]) -> bool:
    is_usual = statistic is MEAN or statistic.level is not None
    return is_usual and statistic.name in [each.name for each in usual]


def read_labels(labels: Any, n_fits: int) -> tuple[Mapping[Any, str], list[str] | None]:
    """Those by name, or else one for each fit."""
    if labels is None or isinstance(labels, Mapping):
        return labels or {}, None
    given = [labels] if isinstance(labels, str) else list(map(str, labels))
    if len(given) != n_fits:
        raise DrdidError(f"labels= has {listing(given)} for {n_fits} fits. Give one each.")
    return {}, given
