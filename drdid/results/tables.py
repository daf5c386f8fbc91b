"""Gather the frames of one or several results into a table."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from drdid.core.notes import listing, show
from drdid.errors import DrdidError
from drdid.numerics.arrays import is_whole
from drdid.parallel.blas import one_blas_thread
from drdid.report.layout import BACKTEST
from drdid.report.table import Style, Table
from drdid.results.backtests import backtest
from drdid.results.base import BaseResult
from drdid.results.description import describe, differences
from drdid.results.effects import Effects
from drdid.results.frames import EFFECT, MARK, QUANTILES, as_levels, as_points
from drdid.results.grouping import PATH, By
from drdid.results.joint_effects import JointEffects
from drdid.results.remarks import for_readers, for_table
from drdid.results.trends import earlier_steps

AnyEffects: TypeAlias = "Effects | JointEffects[Effects]"
_DIAGNOSTIC = ("Quantile band", "Plain mean DiD", "Plain triple difference")
_MEASURES = {"kendall": "Kendall's τ", "spearman": "Spearman's ρ"}


def table(
    fits: BaseResult | Sequence[BaseResult] | Mapping[str, BaseResult],
    *,
    quantiles: Sequence[float] = QUANTILES,
    levels: Sequence[float] | float = (0.95, 0.90),
    digits: int | None = None,
    labels: Mapping[str, str] | Sequence[str] | None = None,
    std_errors: bool = False,
    stars: bool = False,
    caption: str | None = None,
    by: By = None,
    relative: bool = False,
) -> Table:
    """Stack outcomes or specifications in one table, as the paper's Table 1 does.

    Parameters
    ----------
    fits : list or dict of results
        The keys of a dict name the rows. Otherwise rows are named by their outcome and by what
        tells their specification from the others.
    quantiles : sequence of float
        The columns after the mean.
    levels : float or sequence of float
        A row of pointwise intervals is shown for each.
    digits : int, optional
        Decimals; by default enough for about three significant digits in each row.
    labels : dict or list, optional
        Display names by outcome name, or one name for each fit.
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
    return make_table(
        fits,
        quantiles=quantiles,
        levels=levels,
        digits=digits,
        labels=labels,
        std_errors=std_errors,
        stars=stars,
        caption=caption,
        by=by,
        relative=relative,
    )


@one_blas_thread()
def make_table(
    fits: BaseResult | Sequence[BaseResult] | Mapping[str, BaseResult],
    *,
    quantiles: Sequence[float],
    levels: Sequence[float] | float,
    digits: int | None,
    labels: Mapping[str, str] | Sequence[str] | None,
    std_errors: bool,
    stars: bool,
    caption: str | None,
    by: By,
    relative: bool,
    with_backtest: bool = False,
) -> Table:
    """`table`, perhaps with the average's backtest at the first level."""
    fits = [fits] if isinstance(fits, BaseResult) else fits
    listed = list(fits.values() if isinstance(fits, Mapping) else fits)
    results = [fit for fit in listed if isinstance(fit, Effects | JointEffects)]
    if not results or len(results) < len(listed):
        raise DrdidError("table() takes a list or dict of one or more results of drdid().")
    if digits is not None and not (is_whole(digits) and digits >= 0):
        raise DrdidError(f"digits={digits!r} must be a whole number, 0 or more.")
    renamed = labels if isinstance(labels, Mapping) else {}
    given = list(fits) if isinstance(fits, Mapping) else None
    if labels is not None and not isinstance(labels, Mapping):
        given = [labels] if isinstance(labels, str) else list(labels)
        if len(given) != len(results):
            raise DrdidError(
                f"labels= has {listing(given)} for {len(results)} fits. Give one each."
            )
    names = _row_names(results, given, renamed)
    quantiles = list(dict.fromkeys(np.atleast_1d(quantiles).tolist()))
    wanted = as_points(levels, None, "levels").tolist()[: 1 if std_errors else None]
    parts = [
        part.assign(level=level)
        for fit, row_names in zip(results, names, strict=True)
        for level in dict.fromkeys(wanted)
        for part in _parts(
            fit, row_names, quantiles, level, by, relative, with_backtest and level == wanted[0]
        )
    ]
    frame = pd.concat(parts, ignore_index=True)
    frame = frame.filter(["panel", "row", "column", "level", *EFFECT, MARK, *BACKTEST])
    titles, described = (
        [" and ".join(row_names) for row_names in names],
        list(map(_described, results)),
    )
    # A base period and a mass point have no interval either, but their effect is zero.
    lacks_an_interval = bool((frame["conf_low"].isna() & frame["estimate"].ne(0)).any())
    remarks = [for_table(fit.notes, lacks_an_interval=lacks_an_interval) for fit in results]
    header, notes = _annotations(titles, described, remarks)
    brief = [{k: v for k, v in lines.items() if k not in _DIAGNOSTIC} for lines in described]
    shared, rest = _annotations(
        titles, brief, [for_readers(fit._record, fit.notes) for fit in results]
    )
    below = (*(f"{key}: {value}." for key, value in shared.items()), *rest)
    return Table(
        frame, header, notes, Style(digits, std_errors, stars, caption, relative=relative), below
    )


def _margins(fit: AnyEffects) -> list[Effects]:
    return [fit[name] for name in fit.outcomes] if isinstance(fit, JointEffects) else [fit]


def _row_names(
    fits: Sequence[AnyEffects], given: Sequence[str] | None, renamed: Mapping[str, str]
) -> list[list[str]]:
    """A distinct name for each outcome of each fit."""
    outcomes = [[str(renamed.get(m.outcome, m.outcome)) for m in _margins(fit)] for fit in fits]
    repeats = Counter(name for outcome_names in outcomes for name in outcome_names)
    choices = [differences(fit._record) for fit in fits]
    varying = [key for key in choices[0] if len({choice[key] for choice in choices}) > 1]
    names: list[list[str]] = []
    seen = Counter[str]()
    for number, row_names in enumerate(outcomes):
        tag = ", ".join(filter(None, (choices[number][key] for key in varying)))
        if given is not None:
            row_names = (
                [str(given[number])]
                if len(row_names) == 1
                else [f"{n} ({given[number]})" for n in row_names]
            )
        elif tag:
            row_names = [f"{name} ({tag})" if repeats[name] > 1 else name for name in row_names]
        names.append([])
        for name in row_names:
            seen[name] += 1
            names[-1].append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


def _parts(
    fit: AnyEffects,
    names: Sequence[str],
    quantiles: Sequence[float],
    level: float,
    by: By,
    relative: bool,
    with_backtest: bool,
) -> list[pd.DataFrame]:
    parts = []
    for margin, name in zip(_margins(fit), names, strict=True):
        for grouping in [None, by] if by else [None]:
            frame = margin.tidy(quantiles or [0.5], level=level, by=grouping, relative=relative)
            record = margin._record
            if (
                with_backtest
                and not grouping
                and margin.inference
                and len(earlier_steps(record).used) > 1
            ):
                at = as_levels(quantiles or [0.5])
                limits = backtest(record, frame, at, level, None, relative=relative)
                frame[list(BACKTEST)] = limits[["conf_low", "conf_high"]]
            frame = frame if quantiles else frame[frame["term"] == "mean"]
            column = frame["term"].str.removeprefix("q").replace("mean", "Mean")
            what = by if isinstance(by, str) else " and ".join(by or ())
            panel = (
                f"{name}, by {what.replace('event', 'event time').replace('_', ' ')}"
                if grouping
                else "Effects"
            )
            parts.append(frame.assign(panel=panel, row=_keys(frame) or name, column=column))
    if isinstance(fit, JointEffects) and not fit._record.rules.method.means_only:
        frame = fit.dependence(level=level)
        pairs = {fit._name(two): " and ".join(names[i] for i in two) for two in fit._pairs(None)}
        parts.append(
            frame.assign(
                panel="Dependence of " + frame["pair"].map(pairs),
                row=frame["measure"].map(_MEASURES),
                column=frame["distribution"].str.capitalize(),
            )
        )
    return parts


def _keys(frame: pd.DataFrame) -> list[str]:
    keys = [key for key in frame.columns if key in ("subgroup", *PATH, "event", "cohort", "period")]
    return [
        ", ".join(
            f"{key.replace('_', ' ')} {value if isinstance(value, str) else show(value)}"
            for key, value in zip(keys, row, strict=True)
        )
        for row in zip(*(frame[key] for key in keys), strict=True)
    ]


def _described(fit: AnyEffects) -> dict[str, str]:
    lines = describe(fit._record)
    if fit.inference and fit._record.pretrend_comparisons:
        p_value = fit._tests(["pretrend"], None, "combined")["pretrend"][1]
        how = ", with the policy backdated" * bool(fit._record.weights)
        lines |= {} if np.isnan(p_value) else {"Pre-trend test": f"p = {p_value:.3f}{how}"}
    return lines


def _annotations(
    names: Sequence[str], described: Sequence[dict[str, str]], remarks: Sequence[Sequence[str]]
) -> tuple[dict[str, str], tuple[str, ...]]:
    """What all fits share heads the table. The rest goes below it, under each fit's name."""
    header = {
        k: v for k, v in described[0].items() if all(other.get(k) == v for other in described)
    }
    shared = [note for note in remarks[0] if all(note in other for other in remarks)]
    notes = list(shared)
    for said, name, lines in zip(remarks, names, described, strict=True):
        particular = [
            f"{heading}: {text}." for heading, text in lines.items() if heading not in header
        ]
        particular += [note for note in said if note not in shared]
        notes += [f"{name} – {' '.join(particular)}"] if particular else []
    return header, tuple(notes)
