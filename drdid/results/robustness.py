"""Several methods' effects side by side, with an average that follows their earlier errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from drdid.core.options import PLUG_INS
from drdid.errors import warn
from drdid.inference.statistics import Statistic
from drdid.numerics.arrays import Floats
from drdid.numerics.caching import cached_property
from drdid.report import comparison
from drdid.report.layout import RANGE_ROWS
from drdid.report.table import Table
from drdid.results.assumption import DEPENDS
from drdid.results.description import PLAIN, describe
from drdid.results.frames import DF, DISTRIBUTIONS, MARK, POINTWISE, QUANTILES, described
from drdid.results.grouping import By, key_names
from drdid.results.result import JointResult, Result
from drdid.results.statistics import Names, Parameters, take_parameters, terms
from drdid.results.table_notes import said_once
from drdid.results.table_options import TableOptions
from drdid.results.table_rows import COLUMNS, distinct, with_columns
from drdid.results.trends import earlier_steps, history_of

_FOR_READERS = ("Formula", "Design", "Rows", "Inference", *PLAIN)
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

    def tidy(
        self,
        q: ArrayLike = QUANTILES,
        *,
        level: float = 0.95,
        by: By = None,
        statistic: Names = None,
        **parameters: Unpack[Parameters],
    ) -> pd.DataFrame:
        """Each `method`'s rows of `Result.tidy` and, with a history, those of their "average".

        Parameters
        ----------
        q : float or sequence of float
            Quantile levels, between 0 and 1. They do not affect the weights.
        level : float
            The confidence level of the intervals.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" or "subgroup".
        statistic : str, callable or a list of them, optional
            Any of `Result.effect`'s, in place of the mean. Quantiles follow only if `q` is given.
        **parameters
            The `line`, `aversion` or `top` of those statistics.

        Examples
        --------
        >>> from drdid import robustness
        >>> two = robustness("fte ~ 1", stores, group="nj", time="post", methods=["cic", "shift"])
        >>> two.tidy([0.5]).query("term == 'mean'")[["method", "estimate"]].round(2)
          method  estimate
        0    cic      1.76
        2  shift      2.91
        """
        chosen = {
            outcome: terms(next(iter(fits.values()))._record, q, statistic, parameters)
            for outcome, fits in self._by_outcome.items()
        }
        frame, doubts = self._rows(chosen, level, by)
        for doubt in doubts:
            warn(doubt)
        labels = {each.name: each.label for own in chosen.values() for each in own}
        frame = frame.drop(columns=["treated", "counterfactual"])
        return described(frame, next(iter(chosen)), level, labels=labels)

    def _rows(
        self, chosen: Mapping[str, Sequence[Statistic]], level: float, by: By
    ) -> tuple[pd.DataFrame, list[str]]:
        """Those of each outcome's statistics, and why any is undefined."""
        blocks, keys = [], ["outcome", *key_names(by), "term"]
        doubts: dict[str, list[str]] = {method: [] for method in self.fits}
        for outcome, fits in self._by_outcome.items():
            history, each = self._histories[outcome], []
            for method, fit in fits.items():
                own = fit._rows(chosen[outcome], level, by)
                each.append(own.frame(outcome).assign(method=method))
                doubts[method] += [doubt for doubt in own.doubts if DEPENDS not in doubt]
            blocks.append(rows := pd.concat(each).join(history, on="method"))
            if "average" in history.index:
                blocks.append(_average(rows, keys).join(history, on="method"))
        frame = pd.concat(blocks, ignore_index=True)
        said = said_once([NAMES[method] for method in doubts], list(doubts.values()))
        return frame[["method", *frame.columns.drop("method")]], list(said)

    def summary(
        self,
        *,
        quantiles: Sequence[float] = QUANTILES,
        levels: Sequence[float] | float = 0.95,
        digits: int | None = None,
        labels: Mapping[Any, str] | None = None,
        std_errors: bool = False,
        caption: str | None = None,
        stars: bool = False,
        statistics: Names = None,
        counterfactual: bool = False,
        layout: Literal["rows", "columns"] = "rows",
        notes: str | Sequence[str] | None = None,
        **parameters: Unpack[Parameters],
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
            Display names by method, outcome or statistic.
        std_errors : bool
            Show standard errors in place of intervals.
        caption : str, optional
            The title of the table.
        stars : bool
            Mark the methods' p < 0.1, 0.05 and 0.01 with one, two and three stars.
        statistics : str, callable or a list of them, optional
            Any of `Result.effect`'s, after the quantiles, as in ``["gini", "90/10"]``.
        counterfactual : bool
            Add a row with the level that each effect is measured from.
        layout : {"rows", "columns"}
            Whether a method is a row, or a column as in most journals.
        notes : str or list of str, optional
            Text of your own, to end the notes.
        **parameters
            The `line`, `aversion` or `top` of the statistics.

        Examples
        --------
        >>> from drdid import robustness
        >>> methods = robustness("fte ~ 1", stores, group="nj", time="post", id="store", draws=50)
        >>> "QDiD" in methods.summary(caption="Other assumptions").to_latex()
        True
        """
        options = TableOptions(
            quantiles=quantiles,
            levels=levels,
            digits=digits,
            labels=labels or {},
            std_errors=std_errors,
            stars=stars,
            caption=caption,
            statistics=statistics,
            counterfactual=counterfactual,
            layout=layout,
            notes=notes,
            parameters=parameters,
        )
        every = [*self.fits, *self.left_out, "average"]
        shown = distinct([options.named(method, NAMES[method]) for method in every])
        names, first = dict(zip(every, shown, strict=True)), next(iter(self.fits.values()))
        margins = {name: next(iter(fits.values())) for name, fits in self._by_outcome.items()}
        chosen, parts = {name: options.chosen(fit._record) for name, fit in margins.items()}, []
        titles = {name: options.named(name, name) for name in margins}
        for level in options.shown_levels:
            rows, doubts = self._rows(chosen, level, None)
            parts.append(rows.assign(level=level, row=rows["method"].map(names)))
        frame = pd.concat(parts, ignore_index=True)
        if frame["weight"].isna().all():
            estimates = frame.groupby(["outcome", "term"], sort=False)["estimate"]
            ends = zip(RANGE_ROWS, (estimates.min(), estimates.max()), strict=True)
            ranges = (
                end.reset_index().assign(row=row, level=level, **{MARK: False}) for row, end in ends
            )
            frame = pd.concat([frame, *ranges], ignore_index=True)
        by_outcome = (
            with_columns(frame[frame["outcome"] == name], own, options).assign(
                panel=f"Effects on {titles[name]}"
            )
            for name, own in chosen.items()
        )
        frame = pd.concat(by_outcome).sort_index().filter([*COLUMNS, "earlier_error", "weight"])
        options.warn_of_unused(frame)
        header = {
            k: v for k, v in describe(first._record).items() if k not in ("Model", "Quantile band")
        }
        said = (*self._notes(names), *doubts)
        design = (f"{key}: {header[key]}." for key in header if key in _FOR_READERS)
        return Table(
            frame, header, (*said, *self._fits_notes(names)), options.style, (*design, *said)
        )

    def plot(
        self,
        ax: Any = None,
        *,
        q: ArrayLike = QUANTILES,
        level: float = 0.95,
        statistic: Names = None,
        **style: Any,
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
        statistic : str, callable or a list of them, optional
            Any of `Result.effect`'s, in place of the mean. Quantiles follow only if `q` is given.
        **style
            The `line`, `aversion` or `top` of those statistics, and keywords for matplotlib.

        Examples
        --------
        >>> from drdid import robustness
        >>> methods = robustness("fte ~ 1", stores, group="nj", time="post", id="store", draws=50)
        >>> methods.plot().get_ylabel()
        'Effect on fte, with 95% interval'
        """
        frame = self.tidy(q, level=level, statistic=statistic, **take_parameters(style))
        frame = frame.assign(term=frame["term"].map(frame.attrs["labels"]))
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
        usual = terms(fit._record, QUANTILES)
        quantiles = [each for each in usual if each.level]
        history = history_of(fit._record, shared, quantiles or usual)
        effects.append([step.estimate for step in history.steps])
    errors: Floats = np.abs(effects).mean(axis=2) @ history.shares
    # Methods without any error, as on a mass point, share all the weight.
    weights = (errors.min() / errors) ** 2 if errors.min() > 0 else 1.0 * (errors == 0)
    frame["earlier_error"], frame["weight"] = errors, weights / weights.sum()
    of_average = np.abs(np.tensordot(frame["weight"], effects, 1)).mean(axis=1) @ history.shares
    frame.loc["average"] = [of_average, np.nan]
    return frame


def _average(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The weighted mean of the methods that have an estimate, with an interval if all those do."""
    rows = rows[rows["weight"] > 0].reset_index(drop=True)
    is_known = rows["estimate"].notna()
    rows = rows[is_known | ~is_known.groupby([rows[key] for key in keys]).transform("any")]
    rows = rows.reset_index(drop=True)
    groups = rows.groupby(keys, sort=False, observed=True).ngroup()
    shares = rows["weight"] / rows["weight"].groupby(groups).transform("sum")
    numbers = rows[[*POINTWISE, *DISTRIBUTIONS[:2], MARK]].astype(float)
    means = (
        numbers.mul(shares, axis=0).groupby(groups).sum().mask(numbers.isna().groupby(groups).any())
    )
    first = rows.loc[~groups.duplicated(), keys].reset_index(drop=True)
    means[DF] = rows[DF].groupby(groups).min()
    return first.join(means).assign(method="average", **{MARK: means[MARK] > 0.5})
