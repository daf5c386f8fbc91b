"""Read the statistics that the user names, and say why any is undefined."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias, TypedDict, cast

import numpy as np
from numpy.typing import ArrayLike

from drdid.core.notes import listing, show
from drdid.errors import DrdidError, warn
from drdid.inference import statistics
from drdid.inference.statistics import AT_A_LINE, FIXED, MEAN, Statistic
from drdid.results import frames
from drdid.results.record import GroupedRecord

# A name, a quantile's level, or a function of values and their probabilities.
Named: TypeAlias = str | float | statistics.Function
Names: TypeAlias = Named | Sequence[Named] | None
AVERSION, TOP = 0.5, 0.1
_KNOWN = (*FIXED, "median", "atkinson", "top_share", *AT_A_LINE)
_NUMBER = r"(\d*\.?\d+(?:e-\d+)?)"


class Parameters(TypedDict, total=False):
    """The keywords that some statistics take."""

    line: object
    aversion: float
    top: float


def as_list(names: Any) -> list[Named]:
    """One, several or none."""
    return [] if names is None else list(names) if _is_list(names) else [names]


def _is_list(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def read(record: GroupedRecord, names: Sequence[Named], parameters: Parameters) -> list[Statistic]:
    """Those that the fit's first outcome can have. One that takes a line comes once for each."""
    _check_parameters(names, parameters)
    labels, line = record.labels[0], parameters.get("line")
    lines = [] if line is None else frames.as_points(line, labels, "line").tolist()
    chosen = []
    for name in names:
        if not (isinstance(name, str) and name in AT_A_LINE):
            chosen.append(_one(name, parameters))
        elif not lines:
            raise DrdidError(f"{name!r} needs the line, as in effect({name!r}, line=10).")
        else:
            shown = frames.labelled(np.array(lines), labels)
            chosen += [
                AT_A_LINE[name](*both) for both in zip(lines, map(_text, shown), strict=True)
            ]
    if record.rules.method.means_only and (others := [s.name for s in chosen if s is not MEAN]):
        raise DrdidError(f"The effect on {listing(others)} {frames.NEEDS_DISTRIBUTIONS}")
    if labels is not None and any(s.level is None and s.name != "share_below" for s in chosen):
        raise DrdidError(
            f"The outcome {record.grids[0].name!r} is an ordered categorical, so it has no mean or "
            "spread. Use cdf(), dte(), qte() or 'share_below', or convert it to numbers."
        )
    return chosen


def terms(
    record: GroupedRecord,
    q: ArrayLike,
    statistic: Names = None,
    parameters: Parameters | None = None,
) -> list[Statistic]:
    """The rows of a frame by `term`: the mean and the quantiles `q`, as far as the fit has them.

    Any `statistic` takes the mean's place, and then quantiles follow only if `q` was given.
    """
    named, means_only = (
        read(record, as_list(statistic), parameters or {}),
        record.rules.method.means_only,
    )
    is_empty = _is_list(q) and not np.size(q)
    levels = [] if is_empty or (named and q is frames.QUANTILES) else frames.as_levels(q).tolist()
    first = named or [MEAN] * (record.labels[0] is None)
    chosen = [*told_apart(first), *map(statistics.quantile, [] if means_only else levels)]
    if not chosen:
        raise DrdidError(f"q={q!r} must be one or more numbers, since the outcome has no mean.")
    return chosen


def told_apart(chosen: Sequence[Statistic]) -> list[Statistic]:
    """With a line, or else a number, in the names that would repeat."""
    names, distinct = [statistic.name for statistic in chosen], []
    for at, statistic in enumerate(chosen):
        if names.count(name := statistic.name) > 1 and not np.isnan(statistic.line):
            statistic = replace(statistic, name=f"{name}({show(statistic.line)})")
        elif number := names[:at].count(name):
            tag = f" ({number + 1})"
            statistic = replace(statistic, name=name + tag, label=statistic.label + tag)
        distinct.append(statistic)
    return distinct


def undefined(outcome: str, reasons: Iterable[dict[str, str]]) -> Iterator[str]:
    """A sentence for each statistic, from the first of some contrasts' `reasons` that has one."""
    first: dict[str, str] = {}
    for each in reasons:
        first = each | first
    for name, reason in first.items():
        yield f"The effect on the statistic {name!r} of {outcome!r} {reason}."


def _text(value: object) -> str:
    return value if isinstance(value, str) else show(value)


def _one(name: Any, parameters: Parameters) -> Statistic:
    if callable(name):
        return statistics.of_function(name)
    if isinstance(name, Real):
        return statistics.quantile(frames.as_levels(float(name)).item())
    text = name if isinstance(name, str) else ""
    if found := re.fullmatch(f"q{_NUMBER}", text.replace("median", "q0.5")):
        return statistics.quantile(frames.as_levels(float(found[1])).item())
    if found := re.fullmatch(f"{_NUMBER}/{_NUMBER}", text):
        if all(0 < float(each) < 100 for each in found.groups()):
            return statistics.ratio(text, float(found[1]) / 100, float(found[2]) / 100)
    elif text == "atkinson":
        return statistics.atkinson(parameters.get("aversion", AVERSION))
    elif text == "top_share":
        return statistics.top_share(parameters.get("top", TOP))
    elif text in FIXED:
        return FIXED[text]
    raise DrdidError(
        f"statistic={name!r} is not known. Use one of {listing(_KNOWN, 20)}, a quantile such as "
        "'q0.25', a ratio of percentiles such as '90/50', or a function of (values, probabilities)."
    )


def _check_parameters(names: Sequence[Named], parameters: Parameters) -> None:
    if unknown := sorted(set(parameters) - set(Parameters.__annotations__)):
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    aversion, top = parameters.get("aversion", AVERSION), parameters.get("top", TOP)
    if not (isinstance(aversion, Real) and 0 < float(aversion) < np.inf):
        raise DrdidError(f"aversion={aversion!r} must be a positive number, as in aversion=0.5.")
    if not (isinstance(top, Real) and 0 < float(top) < 1):
        raise DrdidError(f"top={top!r} must lie strictly between 0 and 1, as in top=0.1.")
    for name, is_given, takers in (
        ("line", parameters.get("line") is not None, list(AT_A_LINE)),
        ("aversion", aversion != AVERSION, ["atkinson"]),
        ("top", top != TOP, ["top_share"]),
    ):
        if is_given and not any(isinstance(each, str) and each in takers for each in names):
            warn(f"{name}= was not used: it goes with the statistic {listing(takers)}.")


def take_parameters(keywords: dict[str, Any]) -> Parameters:
    """Remove those of the statistics from some keywords."""
    taken = {name: keywords.pop(name) for name in Parameters.__annotations__ if name in keywords}
    return cast(Parameters, taken)
