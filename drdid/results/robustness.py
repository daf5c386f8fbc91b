"""Several methods' effects side by side, with an average that follows their earlier errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from drdid.core.options import PLUG_INS
from drdid.numerics.arrays import Floats
from drdid.numerics.caching import cached_property
from drdid.report import comparison
from drdid.report.layout import RANGE_ROWS
from drdid.report.table import Table
from drdid.results.description import describe
from drdid.results.frames import MARK, POINTWISE, QUANTILES
from drdid.results.grouping import By, key_names
from drdid.results.remarks import DEPENDS
from drdid.results.result import JointResult, Result
from drdid.results.tables import table
from drdid.results.trends import earlier_steps, history_of

NAMES = {
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "Cloglog",
    "identity": "Identity",
    "cic": "CiC",
    "qdid": "QDiD",
    "shift": "Shift",
    "average": "Average",
}


@dataclass(frozen=True, eq=False, repr=False)
class Robustness:
    """The same study under several assumptions. `drdid.robustness` makes it.

    A method's `earlier_error` is its mean absolute effect on the five usual quantiles, over the
    steps before the policy. The "average" gives each a `weight` in proportion to one over its
    square. Its standard error and limits are the weighted means of the methods', which is cautious
    for given weights. No interval here allows for a failing assumption, as `backtest` does.

    Attributes
    ----------
    fits : dict
        The result of each method, by name.
    left_out : dict
        Why any other method could not serve.

    Examples
    --------
    >>> from drdid import robustness
    >>> methods = robustness("fte ~ owned", stores, group="nj", time="post", id="store", draws=0)
    >>> list(methods.fits), list(methods.left_out)
    (['logit', 'probit', 'identity', 'cic', 'shift'], ['qdid'])
    """

    fits: dict[str, Result | JointResult]
    left_out: dict[str, str]

    def tidy(self, q: ArrayLike = QUANTILES, *, level: float = 0.95, by: By = None) -> pd.DataFrame:
        """Each `method`'s rows of `Result.tidy` and, with a history, those of their "average".

        Parameters
        ----------
        q : float or sequence of float
            Quantile levels, between 0 and 1. They do not affect the weights.
        level : float
            The confidence level of the intervals.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" or "subgroup".

        Examples
        --------
        >>> from drdid import robustness
        >>> two = robustness("fte ~ 1", stores, group="nj", time="post", methods=["cic", "shift"])
        >>> two.tidy([0.5]).query("term == 'mean'")[["method", "estimate"]].round(2)
          method  estimate
        0    cic      1.76
        2  shift      2.91
        """
        blocks, keys = [], ["outcome", *key_names(by), "term"]
        for outcome, fits in self._by_outcome.items():
            history = self._histories[outcome]
            rows = pd.concat(
                fit.tidy(q, level=level, by=by).assign(method=m) for m, fit in fits.items()
            )
            rows = rows.join(history, on="method")
            blocks += [rows, _average(rows, keys).join(history, on="method")][
                : 1 + ("average" in history.index)
            ]
        frame = pd.concat(blocks, ignore_index=True)
        return frame[["method", *frame.columns.drop("method")]]

    def summary(
        self,
        *,
        quantiles: Sequence[float] = QUANTILES,
        levels: Sequence[float] | float = 0.95,
        digits: int | None = None,
        labels: Mapping[str, str] | None = None,
        std_errors: bool = False,
        caption: str | None = None,
    ) -> Table:
        """A row for each method, and then their average or, without a history, their range.

        Parameters
        ----------
        quantiles : sequence of float
            The columns after the mean.
        levels : float or sequence of float
            A row of pointwise intervals is shown for each.
        digits : int, optional
            Decimals; by default enough for about three significant digits.
        labels : dict, optional
            Display names by method or by outcome.
        std_errors : bool
            Show standard errors in place of intervals.
        caption : str, optional
            The title of the table.

        Examples
        --------
        >>> from drdid import robustness
        >>> methods = robustness("fte ~ 1", stores, group="nj", time="post", id="store", draws=50)
        >>> "QDiD" in methods.summary(caption="Other assumptions").to_latex()
        True
        """
        names, first = NAMES | dict(labels or {}), next(iter(self.fits.values()))
        alone = table(
            first,
            quantiles=quantiles,
            levels=levels,
            digits=digits,
            std_errors=std_errors,
            caption=caption,
        )
        wanted, parts = list(dict.fromkeys(np.atleast_1d(quantiles).tolist())), []
        for level in alone.to_frame()["level"].unique():
            rows = self.tidy(wanted or [0.5], level=level)
            rows = rows if wanted else rows[rows["term"] == "mean"]
            parts.append(rows.assign(level=level, row=rows["method"].map(names)))
        frame = pd.concat(parts, ignore_index=True)
        if frame["weight"].isna().all():
            terms = frame.groupby(["outcome", "term"], sort=False)["estimate"]
            ends = zip(RANGE_ROWS, (terms.min(), terms.max()), strict=True)
            ranges = (
                end.reset_index().assign(row=row, level=level, **{MARK: False}) for row, end in ends
            )
            frame = pd.concat([frame, *ranges], ignore_index=True)
        titles = frame["outcome"].map(
            lambda name: names.get(name, name) if labels and name in labels else name
        )
        frame["panel"] = "Effects on " + titles.astype(str)
        frame["column"] = frame["term"].str.removeprefix("q").replace("mean", "Mean")
        header = {
            k: v for k, v in describe(first._record).items() if k not in ("Model", "Quantile band")
        }
        notes = self._notes(names)
        return replace(
            alone,
            _frame=frame.filter([*alone.to_frame(), "earlier_error", "weight"]),
            _header=header,
            _notes=(*notes, *self._fits_notes(names)),
            _for_readers=(
                *(f"{k}: {header[k]}." for k in ("Formula", "Design", "Rows", "Inference")),
                *notes,
            ),
        )

    def plot(
        self, ax: Any = None, *, q: ArrayLike = QUANTILES, level: float = 0.95, **style: Any
    ) -> Any:
        """Each method's effects with their intervals, side by side at the mean and each quantile.

        Returns the matplotlib Axes, or with several outcomes an array of them.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; one for each outcome.
        q : float or sequence of float
            Quantile levels, between 0 and 1.
        level : float
            The confidence level of the intervals.
        **style
            Keywords for matplotlib.

        Examples
        --------
        >>> from drdid import robustness
        >>> methods = robustness("fte ~ 1", stores, group="nj", time="post", id="store", draws=50)
        >>> methods.plot().get_ylabel()
        'Effect on fte, with 95% interval'
        """
        frame = self.tidy(q, level=level)
        return comparison.methods(frame.assign(label=frame["method"].map(NAMES)), ax, level, style)

    def __repr__(self) -> str:
        return f"<Robustness of {', '.join(self.fits)}; see .summary() and .plot()>"

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    @cached_property
    def _by_outcome(self) -> dict[str, dict[str, Result]]:
        by_outcome: dict[str, dict[str, Result]] = {}
        for method, fit in self.fits.items():
            for margin in [fit] if isinstance(fit, Result) else [fit[name] for name in fit]:
                by_outcome.setdefault(margin.outcome, {})[method] = margin
        return by_outcome

    @cached_property
    def _histories(self) -> dict[str, pd.DataFrame]:
        return {outcome: _history(fits) for outcome, fits in self._by_outcome.items()}

    def _notes(self, names: Mapping[str, str]) -> list[str]:
        """What the reader of the table needs."""
        short = [m for m in PLUG_INS if m in self.fits and names[m] == NAMES[m]]
        notes = ["; ".join(f"{NAMES[m]}: {PLUG_INS[m]}" for m in short) + "."] * bool(short)
        if any("average" in history.index for history in self._histories.values()):
            notes.append(
                "A method's earlier error is its mean absolute quantile effect before the policy. "
                "The average has weights in proportion to 1 / error², and intervals that take "
                "those as given."
            )
        else:
            notes.append(
                "No earlier periods tell the methods apart, so the last rows give their range."
            )
        return notes + [f"{names[m]} is left out: {reason}" for m, reason in self.left_out.items()]

    def _fits_notes(self, names: Mapping[str, str]) -> list[str]:
        """Each of the fits' own notes once, with the methods that it concerns."""
        concerned: dict[str, list[str]] = {}
        for method, fit in self.fits.items():
            for note in (note for note in fit.notes if DEPENDS not in note):
                concerned.setdefault(note, []).append(names[method])
        return [
            note if len(methods) == len(self.fits) else f"{', '.join(methods)} – {note}"
            for note, methods in concerned.items()
        ]


def _history(fits: Mapping[str, Result]) -> pd.DataFrame:
    """By method, its `earlier_error` and `weight`, over the steps that all of them have."""
    steps = {method: earlier_steps(fit._record).used for method, fit in fits.items()}
    events = set.intersection(*({step.event for step in each} for each in steps.values()))
    frame = pd.DataFrame(np.nan, pd.Index(list(fits)), ["earlier_error", "weight"])
    if not events:
        return frame
    effects = []
    for method, fit in fits.items():
        shared = [step for step in steps[method] if step.event in events]
        history = history_of(fit._record, shared, np.array(QUANTILES))
        terms = slice(1) if fit._record.rules.method.means_only else slice(1, None)
        effects.append([step.estimate[terms] for step in history.steps])
    errors: Floats = np.abs(effects).mean(axis=2) @ history.shares
    # Methods without any error, as on a mass point, share all the weight.
    weights = (errors.min() / errors) ** 2 if errors.min() > 0 else 1.0 * (errors == 0)
    frame["earlier_error"], frame["weight"] = errors, weights / weights.sum()
    of_average = np.abs(np.tensordot(frame["weight"], effects, 1)).mean(axis=1) @ history.shares
    frame.loc["average"] = [of_average, np.nan]
    return frame


def _average(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The weighted mean of the methods' `rows`. It has no interval where one of them has none."""
    rows = rows[rows["weight"] > 0].reset_index(drop=True)
    groups = rows.groupby(keys, sort=False, observed=True).ngroup()
    shares = rows["weight"] / rows["weight"].groupby(groups).transform("sum")
    numbers = rows[[*POINTWISE, MARK]].astype(float)
    means = (
        numbers.mul(shares, axis=0).groupby(groups).sum().mask(numbers.isna().groupby(groups).any())
    )
    first = rows.loc[~groups.duplicated(), keys].reset_index(drop=True)
    return first.join(means).assign(method="average", **{MARK: means[MARK] > 0.5})
