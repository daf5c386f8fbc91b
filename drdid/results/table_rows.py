"""The rows of a table, keyed by panel, row, column and level: from a fit, or from a frame."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from drdid.core.notes import listing, show
from drdid.errors import DrdidError
from drdid.inference.statistics import MEAN, Statistic
from drdid.report.layout import BACKTEST, BOUNDS, DEPENDENCE, IN_UNITS
from drdid.results.backtests import backtest
from drdid.results.description import differences
from drdid.results.effects import Effects
from drdid.results.frames import DF, EFFECT, MARK
from drdid.results.grouping import PATH, key_names
from drdid.results.joint_effects import JointEffects
from drdid.results.table_options import TableOptions
from drdid.results.trends import earlier_steps

AnyEffects: TypeAlias = "Effects | JointEffects[Effects]"
COLUMNS = (
    "panel",
    "row",
    "column",
    "level",
    *EFFECT,
    MARK,
    *BACKTEST,
    *BOUNDS,
    DF,
    "counterfactual",
    "scale",
)
_MEASURES = {"kendall": "Kendall's τ", "spearman": "Spearman's ρ"}
_KEYS = ("method", "subgroup", *PATH, "event", "cohort", "period")


def margins(fit: AnyEffects) -> list[Effects]:
    """The result of each outcome."""
    return [fit[name] for name in fit.outcomes] if isinstance(fit, JointEffects) else [fit]


def distinct(names: Sequence[str], seen: Counter[str] | None = None) -> list[str]:
    """With a number on those that repeat."""
    seen, numbered = Counter() if seen is None else seen, []
    for name in names:
        seen[name] += 1
        numbered.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return numbered


def row_names(
    fits: Sequence[AnyEffects], given: Sequence[str] | None, options: TableOptions
) -> list[list[str]]:
    """A distinct name for each outcome of each fit."""
    outcomes = [[options.named(m.outcome, m.outcome) for m in margins(fit)] for fit in fits]
    repeats = Counter(name for own in outcomes for name in own)
    choices = [differences(fit._record) for fit in fits]
    varying = [key for key in choices[0] if len({choice[key] for choice in choices}) > 1]
    names, seen = [], Counter[str]()
    for number, own in enumerate(outcomes):
        tag = ", ".join(filter(None, (choices[number][key] for key in varying)))
        if given is not None:
            own = [given[number]] if len(own) == 1 else [f"{n} ({given[number]})" for n in own]
        elif tag:
            own = [f"{name} ({tag})" if repeats[name] > 1 else name for name in own]
        names.append(distinct(own, seen))
    return names


def with_columns(
    frame: pd.DataFrame, chosen: Sequence[Statistic], options: TableOptions
) -> pd.DataFrame:
    """A frame by `term`, with each one's `column` and `scale`."""
    names = [each.name for each in chosen]
    heads = distinct([options.named(each.name, each.label) for each in chosen])
    scales = [IN_UNITS if each is MEAN or each.level else each.name for each in chosen]
    return frame.assign(
        column=frame["term"].map(dict(zip(names, heads, strict=True))),
        scale=frame["term"].map(dict(zip(names, scales, strict=True))),
    )


def of_outcome(
    fit: Effects, name: str, options: TableOptions, *, with_backtest: bool
) -> tuple[list[pd.DataFrame], list[str]]:
    """The average at each level, and any groups; and what is doubtful in its statistics."""
    record, parts = fit._record, []
    doubts: list[str] = []
    chosen, levels, relative = options.chosen(record), options.shown_levels, options.relative
    what = options.by if isinstance(options.by, str) else " and ".join(options.by or ())
    title = f"{name}, by {what.replace('event', 'event time').replace('_', ' ')}"
    with_backtest = with_backtest and bool(fit.inference) and len(earlier_steps(record).used) > 1
    for level in levels:
        for by in [None, options.by] if key_names(options.by) else [None]:
            rows = fit._rows(chosen, level, by, relative)
            frame, doubts = rows.frame(fit.outcome), doubts + rows.doubts
            if with_backtest and not by and level == levels[0]:
                limits = backtest(record, rows, level, None, relative=relative)[0]
                frame[list(BACKTEST)] = limits[["conf_low", "conf_high"]]
            frame["counterfactual"] = _levels(frame["counterfactual"], fit, chosen * len(rows.keys))
            keyed = {"panel": title if by else "Effects", "row": _keys(frame, options) or name}
            parts.append(with_columns(frame, chosen, options).assign(level=level, **keyed))
    return parts, list(dict.fromkeys(doubts))


def _levels(values: "pd.Series[float]", fit: Effects, chosen: Sequence[Statistic]) -> Any:
    """Counterfactual levels, with the labels of an ordered outcome for its quantiles."""
    if fit._labels is None:
        return values
    both = zip(values, chosen, strict=True)
    labels = [str(fit._labels[int(v)]) if each.level and np.isfinite(v) else v for v, each in both]
    return pd.Series(labels, dtype=object)


def of_dependence(fit: AnyEffects, names: Sequence[str], level: float) -> Iterator[pd.DataFrame]:
    """The rank correlations of a joint result."""
    if isinstance(fit, JointEffects) and not fit._record.rules.method.means_only:
        frame = fit.dependence(level=level)
        pairs = {fit._name(two): " and ".join(names[i] for i in two) for two in fit._pairs(None)}
        yield frame.assign(
            panel="Dependence of " + frame["pair"].map(pairs),
            row=frame["measure"].map(_MEASURES),
            column=frame["distribution"].str.capitalize(),
            level=level,
            scale=DEPENDENCE,
        )


def _text(value: object) -> str:
    return value if isinstance(value, str) else show(value)


def _keys(frame: pd.DataFrame, options: TableOptions) -> list[str]:
    """Each row's group in words. Subgroups and methods take the user's labels."""

    def words(key: str, value: object) -> str:
        usual = _text(value) if key == "method" else f"{key.replace('_', ' ')} {_text(value)}"
        return options.named(value, usual) if key in ("subgroup", "method") else usual

    keys = [str(key) for key in frame.columns if key in _KEYS]
    groups = list(zip(*(frame[key] for key in keys), strict=True))
    each = list(dict.fromkeys(groups))
    names = distinct([", ".join(map(words, keys, group)) for group in each])
    return list(map(dict(zip(each, names, strict=True)).__getitem__, groups))


def of_frame(frame: pd.DataFrame, name: str | None, options: TableOptions) -> pd.DataFrame:
    """From a frame of effects, which may have the user's `name`."""
    about, frame = frame.attrs, frame.reset_index(drop=True)
    frame.attrs = {}
    outcomes = frame.get("outcome", pd.Series(about.get("outcome", "Effect"), frame.index))
    rows = [options.named(outcome, str(outcome)) for outcome in outcomes]
    if name is not None:
        rows = [name if outcomes.nunique() == 1 else f"{row} ({name})" for row in rows]
    keys, columns = _keys(frame, options), _columns(frame, about.get("labels", {}), options)
    if "m" in frame:
        sizes = [f"m = {show(m)}" for m in frame["m"]]
        keys = [", ".join(both) for both in zip(keys, sizes, strict=True)] if keys else sizes
    blank = {column: np.nan for column in EFFECT if column not in frame}
    keyed = {"panel": rows if keys else "Effects", "row": keys or rows}
    frame = frame.assign(level=about.get("level", 0.0), **blank, **columns, **keyed)
    if frame.duplicated(["panel", "row", "column"]).any():
        raise DrdidError(
            "table() found two rows of a frame for one cell. Pass the frame as it was returned, "
            "and several frames as a dict."
        )
    return frame.assign(**{MARK: frame.get(MARK, False)})


def _columns(
    frame: pd.DataFrame, labels: Mapping[str, str], options: TableOptions
) -> dict[str, Any]:
    """The `column` and the `scale` of each row."""
    known = "term", "statistic", "quantile", "p", "y", "high"
    key = next((name for name in known if name in frame), None)
    if "estimate" not in frame or "distribution" in frame or frame.empty:
        raise DrdidError(
            "table() takes a list or dict of results, or of frames of effects such as those of "
            f"bins(), compare() or sensitivity(). This frame has {len(frame)} rows, and the "
            f"columns {listing(frame.columns)}."
        )
    if key is None:
        return {"column": options.named("mean", "Mean"), "scale": IN_UNITS}
    names = list(map(_text, frame[key]))
    if key == "high":
        lows = ["" if pd.isna(low) else _text(low) for low in frame["low"]]
        names = list(map(_bin, lows, names))
    elif key in ("p", "y"):
        names = [f"{key} = {name}" for name in names]
    if key not in ("term", "statistic"):
        return {"column": names, "scale": IN_UNITS}
    if "line" in frame:
        both = zip(names, frame["line"], strict=True)
        names = [n if pd.isna(line) or n in labels else f"{n}({_text(line)})" for n, line in both]
    usual = {"mean": "Mean"} | _MEASURES | {n: n[1:] for n in names if n.startswith("q0.")}
    return {
        "column": [options.named(name, (usual | dict(labels)).get(name, name)) for name in names],
        "scale": [IN_UNITS if name in usual and name not in _MEASURES else name for name in names],
    }


def _bin(low: str, high: str) -> str:
    if low in ("", "-inf"):
        return f"Up to {high}"
    return f"Over {low}" if high == "inf" else f"({low}, {high}]"
