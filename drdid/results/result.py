"""The results that users hold: the frames of effects, with their tables and figures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Unpack, cast

import pandas as pd
from numpy.typing import ArrayLike

from drdid.numerics.caching import cached_property
from drdid.report.table import Table
from drdid.results import figures
from drdid.results.base import BaseResult
from drdid.results.follow_ups import FollowUps
from drdid.results.frames import QUANTILES, stacked
from drdid.results.grouping import By
from drdid.results.joint_effects import JointEffects
from drdid.results.statistics import Names, Parameters
from drdid.results.table_options import LEVELS, TableOptions, read_labels
from drdid.results.table_rows import AnyEffects
from drdid.results.tables import of_fits

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Summarised(BaseResult):
    def summary(
        self,
        *,
        quantiles: Sequence[float] = QUANTILES,
        levels: Sequence[float] | float = LEVELS,
        digits: int | None = None,
        labels: Mapping[Any, str] | None = None,
        std_errors: bool = False,
        stars: bool = False,
        caption: str | None = None,
        by: By = "auto",
        relative: bool = False,
        statistics: Names = None,
        counterfactual: bool = False,
        layout: Literal["rows", "columns"] = "rows",
        notes: str | Sequence[str] | None = None,
        **parameters: Unpack[Parameters],
    ) -> Table:
        """The mean and quantile effects in the style of the paper's Table 1.

        With two or more steps before the policy, a row has the intervals of `backtest`.

        Parameters
        ----------
        quantiles : sequence of float
            The columns after the mean.
        levels : float or sequence of float
            A row of pointwise intervals is shown for each.
        digits : int, optional
            Decimals; by default enough for about three significant digits.
        labels : dict, optional
            Display names by outcome, statistic or subgroup.
        std_errors : bool
            Show standard errors in place of intervals.
        stars : bool
            Mark p < 0.1, 0.05 and 0.01 with one, two and three stars.
        caption : str, optional
            The title of the table.
        by : str or list of str or None
            Add rows for each "event", "cohort", "period", "cell" or "subgroup". By default there is
            a row for each subgroup or, with many periods, a compact line for each event time.
        relative : bool
            Give effects as shares of the counterfactual's absolute value.
        statistics : str, callable or a list of them, optional
            Any of `Result.effect`'s, after the quantiles, as in ``["gini", "90/10"]``.
        counterfactual : bool
            Add a row with the level that each effect is measured from.
        layout : {"rows", "columns"}
            Whether a fit or a group is a row, or a column as in most journals.
        notes : str or list of str, optional
            Text of your own, to end the notes.
        **parameters
            The `line`, `aversion` or `top` of the statistics.

        Examples
        --------
        >>> print(fit.summary(quantiles=[0.5], levels=0.95))
        Distributional difference-in-differences...
        >>> latex = fit.summary(labels={"fte": "Employment"}, caption="Effects").to_latex()
        """
        compact = by == "auto"
        renamed, given = read_labels(labels, 1)
        options = TableOptions(
            quantiles=quantiles,
            levels=levels,
            digits=digits,
            labels=renamed,
            std_errors=std_errors,
            stars=stars,
            caption=caption,
            by=self._record.summary_grouping if compact else by,
            relative=relative,
            statistics=statistics,
            counterfactual=counterfactual,
            layout=layout,
            notes=notes,
            parameters=parameters,
        )
        whole = of_fits([cast("AnyEffects", self)], given, options, with_backtest=True)
        return replace(whole, _style=replace(whole._style, compact=compact))

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self.summary()))


@dataclass(frozen=True, eq=False, repr=False)
class Result(FollowUps, _Summarised):
    """What a treatment did to the distribution of one outcome. `drdid.drdid` makes it.

    Methods return long frames: key columns, then `estimate` and `std_error`, the pointwise
    interval `conf_low` and `conf_high`, for curves the uniform band `band_low` and `band_high`,
    and for effects `p_value`. In `att`, `qte`, `effect` and `tidy`, `extrapolated` is true where a
    number rests on the tail rule, whose error its interval leaves out. Most take two arguments:

    level : float
        The confidence level. Changing it needs no refit.
    by : {None, "event", "cohort", "period", "cell", "subgroup"} or a list of them
        With many periods: the average over treated periods, or a result per event time (periods
        since treatment began), cohort, calendar period, or cohort and period. Bands are uniform
        over these too.

    Examples
    --------
    >>> from drdid import datasets, drdid
    >>> fit = drdid("fte ~ 1", datasets.card_krueger(), group="nj", time="post", id="store")
    >>> fit.cells
         group  period  rows
    0  control       0    78
    1  control       1    77
    2  treated       0   326
    3  treated       1   320
    """

    def plot(self, kind: str | None = None, ax: Axes | None = None, **options: Any) -> Any:
        """Draw a figure, and return its matplotlib Axes (an array of them for panels).

        Parameters
        ----------
        kind : str, optional
            "cdf", "density", "dte", "qte", "quantiles", "lorenz", "bins", "coef", "monotonicity" or
            "timing", which shows who is treated when; with many periods also "event", "paths",
            "heatmap" and "sensitivity"; with synthetic controls "weights" and "placebos". The
            default is "cdf", or "paths" for a fit of means only.
        ax : Axes, optional
            Where to draw. Fits drawn on the same Axes get different colours and dashes.
        **options
            Any other keyword goes to matplotlib. One that the kind cannot use gives a warning.

            - ``level``; ``label`` for the legend; ``bands``, False, "pointwise" or "uniform".
            - ``by``: "subgroup", "cohort" or "direction"; for "paths", "period" is calendar time.
            - ``q`` for "qte" and "quantiles"; ``smooth`` for quantile effects, as in `qte`.
            - ``q`` or ``statistic``, as in `tidy`, for "event", "paths" and "sensitivity", whose
              default is the mean.
            - ``edges`` for "bins"; ``m`` for "sensitivity"; ``terms`` and ``cell`` = (cohort,
              period) for "coef".

        Examples
        --------
        >>> fit.plot("qte", color="black").get_xlabel()
        'Quantile'
        """
        return figures.plot_result(self, kind, ax, **options)


@dataclass(frozen=True, eq=False, repr=False)
class JointResult(JointEffects[Result], _Summarised):
    """What a treatment did to several outcomes and their dependence. `drdid.drdid` makes it.

    ``fit["y"]`` is that outcome's `Result`, under the same draws. `level` and `by` are as there.
    A `pair` is two outcome names; with three or more outcomes the default is every pair.

    Examples
    --------
    >>> from drdid import datasets, drdid
    >>> joint = drdid("y + z ~ 1", datasets.simulate_joint(), group="group", time="post", id="id")
    >>> joint.outcomes
    ('y', 'z')
    >>> joint["z"].outcome
    'z'
    """

    def backtest(
        self,
        q: ArrayLike = QUANTILES,
        *,
        level: float = 0.95,
        by: By = None,
        statistic: Names = None,
        **parameters: Unpack[Parameters],
    ) -> pd.DataFrame:
        """That of each outcome; see `Result.backtest`.

        Parameters
        ----------
        q : float or sequence of float
            Quantile levels, between 0 and 1.
        level : float
            The confidence level of the intervals.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" or "subgroup".
        statistic : str, callable or a list of them, optional
            Any of `effect`'s, in place of the mean. Quantiles then follow only if `q` is given.
        **parameters
            The `line`, `aversion` or `top` of those statistics.

        Examples
        --------
        >>> from drdid import datasets, drdid
        >>> panel = datasets.simulate_staggered(units=600, periods=4, cohorts=[4])
        >>> panel["z"] = panel.y + panel.id % 9
        >>> both = drdid("y + z ~ 1", panel, cohort="cohort", time="period", id="id", draws=50)
        >>> both.backtest([0.5])["outcome"].tolist()
        ['y', 'y', 'z', 'z']
        """
        parts = [
            margin.backtest(q, level=level, by=by, statistic=statistic, **parameters)
            for margin in self._margins
        ]
        return stacked(parts)

    def plot(self, kind: str | None = None, ax: Any = None, **options: Any) -> Any:
        """Draw panels, and return their array of matplotlib Axes.

        Parameters
        ----------
        kind : str, optional
            "joint" for the two joint CDFs and their difference, "dependence" for the local
            correlations, or a kind of `Result.plot` for a panel per outcome.
        ax : array of Axes, optional
            One for each panel.
        **options
            ``pair`` for "joint" and "dependence", by default the first; otherwise those of
            `Result.plot`. Any other keyword goes to matplotlib.

        Examples
        --------
        >>> len(joint.plot("joint"))
        3
        """
        return figures.plot_joint_result(self, kind, ax, **options)

    @cached_property
    def _margins(self) -> list[Result]:
        return list(map(Result, self._record.margins))
