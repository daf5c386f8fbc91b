"""Gather the frames of one or several results into a table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias, Unpack

import pandas as pd

from drdid.core.notes import show
from drdid.errors import DrdidError
from drdid.parallel.blas import one_blas_thread
from drdid.report.table import Table
from drdid.results import table_rows
from drdid.results.base import BaseResult
from drdid.results.effects import Effects
from drdid.results.frames import QUANTILES
from drdid.results.grouping import By
from drdid.results.joint_effects import JointEffects
from drdid.results.statistics import Names, Parameters
from drdid.results.table_notes import annotate, gathered
from drdid.results.table_options import LEVELS, TableOptions, read_labels
from drdid.results.table_rows import COLUMNS, AnyEffects

Source: TypeAlias = BaseResult | pd.DataFrame


def table(
    fits: Source | Sequence[Source] | Mapping[str, Source],
    *,
    quantiles: Sequence[float] = QUANTILES,
    levels: Sequence[float] | float = LEVELS,
    digits: int | None = None,
    labels: Mapping[Any, str] | Sequence[str] | None = None,
    std_errors: bool = False,
    stars: bool = False,
    caption: str | None = None,
    by: By = None,
    relative: bool = False,
    statistics: Names = None,
    counterfactual: bool = False,
    layout: Literal["rows", "columns"] = "rows",
    notes: str | Sequence[str] | None = None,
    **parameters: Unpack[Parameters],
) -> Table:
    """Stack outcomes or specifications in one table, as the paper's Table 1 does.

    It ends with each fit's rows, clusters, plain difference of means and pre-trend p-value.

    Parameters
    ----------
    fits : list or dict of results, or of frames
        The keys of a dict name the rows. Otherwise rows are named by their outcome and by what
        tells their specification from the others. Frames are those of effects, as from `bins`,
        `compare` or `sensitivity`, and bring their own quantiles and level.
    quantiles : sequence of float
        The columns after the mean.
    levels : float or sequence of float
        A row of pointwise intervals is shown for each.
    digits : int, optional
        Decimals; by default enough for about three significant digits in each row.
    labels : dict or list, optional
        Display names by outcome, statistic or subgroup; or one name for each fit.
    std_errors : bool
        Show standard errors in place of intervals.
    stars : bool
        Mark p < 0.1, 0.05 and 0.01 with one, two and three stars.
    caption : str, optional
        The title of the table.
    by : {None, "event", "cohort", "period", "cell", "subgroup"} or a list of them
        With many periods, add a row for each of these below the average.
    relative : bool
        Show mean and quantile effects as shares of the counterfactual's absolute value.
    statistics : str, callable or a list of them, optional
        Any of `Result.effect`'s, after the quantiles, as in ``["gini", "90/10"]``.
    counterfactual : bool
        Add a row with the level that each effect is measured from.
    layout : {"rows", "columns"}
        Whether a fit is a row, or a column as in most journals.
    notes : str or list of str, optional
        Text of your own, to end the notes.
    **parameters
        The `line`, `aversion` or `top` of the statistics.

    Returns
    -------
    Table

    Examples
    --------
    >>> from drdid import drdid, table
    >>> probit = drdid("fte ~ 1", stores, group="nj", time="post", id="store", link="probit")
    >>> both = table({"Logit": fit, "Probit": probit}, quantiles=[0.5], std_errors=True)
    >>> both.to_frame()["row"].unique().tolist()
    ['Logit', 'Probit']
    """
    listed = [fits] if isinstance(fits, BaseResult | pd.DataFrame) else fits
    sources = list(listed.values() if isinstance(listed, Mapping) else listed)
    renamed, given = read_labels(labels, len(sources))
    options = TableOptions(
        quantiles=quantiles,
        levels=levels,
        digits=digits,
        labels=renamed,
        std_errors=std_errors,
        stars=stars,
        caption=caption,
        by=by,
        relative=relative,
        statistics=statistics,
        counterfactual=counterfactual,
        layout=layout,
        notes=notes,
        parameters=parameters,
    )
    if given is None and isinstance(listed, Mapping):
        given = [options.named(key, str(key)) for key in listed]
    results = [each for each in sources if isinstance(each, Effects | JointEffects)]
    frames = [each for each in sources if isinstance(each, pd.DataFrame)]
    if not sources or len(sources) not in (len(results), len(frames)):
        raise DrdidError(
            "table() takes a list or dict of one or more results of drdid(), or of their frames."
        )
    return of_fits(results, given, options) if results else _of_frames(frames, given, options)


@one_blas_thread()
def of_fits(
    fits: Sequence[AnyEffects],
    given: Sequence[str] | None,
    options: TableOptions,
    *,
    with_backtest: bool = False,
) -> Table:
    """`table`, perhaps with the average's backtest at the first level."""
    parts, annotated = [], []
    for fit, names in zip(fits, table_rows.row_names(fits, given, options), strict=True):
        own: list[pd.DataFrame] = []
        doubts: list[str] = []
        for margin, name in zip(table_rows.margins(fit), names, strict=True):
            rows, more = table_rows.of_outcome(margin, name, options, with_backtest=with_backtest)
            own, doubts = own + rows, doubts + more
        for level in options.shown_levels:
            own += table_rows.of_dependence(fit, names, level)
        by_level = sorted(own, key=lambda part: options.shown_levels.index(part["level"].iloc[0]))
        parts.append(pd.concat(by_level, ignore_index=True))
        annotated.append(annotate(fit, names, parts[-1], doubts, options))
    frame = pd.concat(parts, ignore_index=True).filter(COLUMNS)
    options.warn_of_unused(frame)
    header, notes, for_readers = gathered(annotated)
    facts = pd.concat([each.facts for each in annotated], ignore_index=True)
    return Table(frame, header, notes, options.style, for_readers, facts)


def _of_frames(
    frames: Sequence[pd.DataFrame], given: Sequence[str] | None, options: TableOptions
) -> Table:
    if given is None and len(frames) > 1:
        outcomes = (str(frame.attrs.get("outcome", "Effect")) for frame in frames)
        given = [options.named(outcome, outcome) for outcome in outcomes]
    names = [None] if given is None else table_rows.distinct(given)
    parts = [table_rows.of_frame(*both, options) for both in zip(frames, names, strict=True)]
    if len(subjects := {(_subject(f, options), bool(f.attrs.get("relative"))) for f in frames}) > 1:
        raise DrdidError("These frames hold different kinds of numbers. Make a table of each kind.")
    frame, (subject, relative) = pd.concat(parts, ignore_index=True).filter(COLUMNS), subjects.pop()
    defaults = TableOptions()
    fixed = "quantiles", "levels", "by", "relative", "statistics"
    passed = [name for name in fixed if getattr(options, name) is not getattr(defaults, name)]
    options.warn_of_unused(frame, [*passed, *options.parameters])
    has_errors, has_p_values = (bool(frame[c].notna().any()) for c in ("std_error", "p_value"))
    style = replace(
        options.style,
        std_errors=options.std_errors and has_errors,
        stars=options.stars and has_p_values,
        relative=relative,
        subject=subject,
    )
    return Table(frame, {}, (), style)


def _subject(frame: pd.DataFrame, options: TableOptions) -> str | None:
    """What a frame's numbers are, unless they are plain effects."""
    if compared := frame.attrs.get("compared"):
        first, second = (options.named(each, f"subgroup {show(each)}") for each in compared)
        return f"Effects on the treated in {first}, less those in {second}"
    subjects = {
        "m": (
            "In brackets, bounds on the effect if trends depart from parallel up to m times as "
            "fast as they did before the policy"
        ),
        "high": "Effects on the share of the treated in each bin",
        "p": "Effects on the share of the total that the lowest p of the treated have",
        "y": "Effects on the share of the treated at or below y",
        "steps": "Effects on the treated, with intervals that allow for errors like earlier ones",
    }
    return next((text for column, text in subjects.items() if column in frame), None)
