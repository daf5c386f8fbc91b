"""Hand each kind of figure the frames that it draws."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from drdid.core.notes import check_choice, listing, show
from drdid.errors import DrdidError, warn
from drdid.inference import curves, hypotheses
from drdid.inference.contrast import Contrast, rearranged
from drdid.inference.densities import densities
from drdid.inference.intervals import check_level
from drdid.inference.paper import PaperBand
from drdid.inference.quantiles import BAND_QUANTILES, QuantileEffect
from drdid.inference.statistics import Statistic
from drdid.numerics.arrays import Bools
from drdid.report import canvas, distributions, periods, plots, ranges, surfaces
from drdid.results import frames, period_frames, statistics
from drdid.results.follow_ups import MAGNITUDES, FollowUps
from drdid.results.grouping import PATH, By
from drdid.results.joint_effects import JointEffects
from drdid.results.record import GroupedRecord
from drdid.results.statistics import Names

_OVERLAID = ("dte", "qte", "event")
_OVER_TIME = ("event", "heatmap", "paths")
_OF_STATISTICS = ("event", "paths", "sensitivity")
_OF_DESIGN = ("weights", "timing", "placebos")
_CURVES = ("cdf", "density", "quantiles", "lorenz", "bins", "monotonicity", "coef")
_KINDS = (*_OVERLAID, *_CURVES, "heatmap", "sensitivity", "paths", *_OF_DESIGN)
_WITH_LIMITS = tuple(kind for kind in _KINDS if kind not in _OF_DESIGN)
# The kinds that can use each option.
_USERS = {
    "level": _WITH_LIMITS,
    "bands": _WITH_LIMITS,
    "label": tuple(kind for kind in _KINDS if kind not in ("timing", "heatmap")),
    "q": ("qte", "quantiles", *_OF_STATISTICS),
    "statistic": _OF_STATISTICS,
    "edges": ("bins",),
    "m": ("sensitivity",),
    "terms": ("coef",),
    "cell": ("coef",),
}


def plot_result(
    fit: FollowUps,
    kind: str | None,
    ax: Any,
    *,
    level: float = 0.95,
    label: str | None = None,
    bands: bool | str = True,
    by: str | None = None,
    q: Any = None,
    statistic: Names = None,
    smooth: float = 0.0,
    edges: Any = None,
    m: Any = MAGNITUDES,
    terms: Sequence[str] | None = None,
    cell: tuple[object, ...] | None = None,
    **style: Any,
) -> Any:
    """The figure of `Result.plot`."""
    record = fit._record
    kind = _usual_kind(record) if kind is None else kind
    check_choice("kind", kind, _KINDS)
    parameters = statistics.take_parameters(style)
    given = {"level": level != 0.95, "bands": bands is not True, "m": m is not MAGNITUDES}
    others = {"label": label, "q": q, "statistic": statistic, "edges": edges, "terms": terms}
    given |= {name: value is not None for name, value in (others | {"cell": cell}).items()}
    _check(fit, kind, given, by, bands, smooth)
    check_level(level)
    if kind in _OF_STATISTICS:
        usual = [] if statistic is not None or fit._labels is None else [0.5]
        chosen = statistics.terms(record, usual if q is None else q, statistic, parameters)
        chosen = [each for each in chosen if statistic is not None or q is None or each.level]
    elif parameters:
        warn(f"{next(iter(parameters))}= was not used: it goes with statistic=.")
    is_calendar, by = by == "period", None if by == "period" else by
    contrast = fit._contrasts(None)[1][0]
    middle = [
        side.within_bins.quantiles(side.cdf[:1], np.array([0.05, 0.95])) for side in contrast.sides
    ]
    span = (float(np.min(middle)), float(np.max(middle)))
    is_net = kind == "paths" and record.rules.method.means_only and record.design.terms
    look = canvas.Look(
        fit.outcome + ", net of covariates" * bool(is_net), level, label, bands, style, span
    )
    if record.design.switchers:
        look = replace(look, sides=("Higher treatment", "Lower treatment"))
    levels = np.sort(np.atleast_1d(BAND_QUANTILES if q is None else q))
    steps = contrast.ties and bool(QuantileEffect(contrast, BAND_QUANTILES).near_mass_point.any())
    arguments: Any = {
        "level": level,
        "by": [*filter(None, [by]), "event"] if kind in _OVER_TIME else by,
    }
    fitted_until = -1 - record.options.anticipation if record.weights else None
    draw: Any
    match kind:
        case "cdf":
            draw, frame = (
                plots.cdfs,
                fit.cdf(**arguments).assign(extended=_extended(fit, by).ravel()),
            )
        case "dte" | "heatmap":
            draw = plots.distributional_effect if kind == "dte" else surfaces.heatmap
            frame = fit.dte(**arguments).assign(
                extended=_extended(fit, arguments["by"]).any(axis=1).ravel()
            )
        case "qte":
            draw = partial(plots.quantile_effect, steps=steps and not smooth, smooth=smooth)
            frame = fit.qte(levels, **arguments, smooth=smooth)
        case "quantiles":
            draw, frame = partial(plots.quantiles, steps=steps), fit.quantiles(levels, **arguments)
        case "coef":
            draw, frame = plots.coefficients, _chosen(fit.coef(level=level), terms, cell)
        case "monotonicity":
            draw, frame = (
                plots.monotonicity,
                _monotonicity(record, fit._contrasts(by)[0], record.as_observed(by), level),
            )
        case "bins":
            draw, frame = (
                ranges.bins,
                fit.bins(_edges(fit, contrast) if edges is None else edges, **arguments),
            )
        case "density":
            draw, frame = distributions.densities, _densities(fit, by, level)
        case "lorenz":
            draw, frame = distributions.lorenz, fit.lorenz(np.arange(51) / 50, **arguments)
        case "sensitivity":
            draw = ranges.sensitivity
            frame = period_frames.in_words(fit._bounds_by_size(m, chosen, level), chosen)
        case "weights":
            names = str(record.design.cluster), record.design.time
            draw, frame = partial(periods.weights, names=names), fit.weights()
        case "timing":
            names = record.design.time, "Switched" if record.design.switchers else "Treated"
            draw, frame = partial(periods.timing, names=names), period_frames.timing(record)
        case "placebos":
            fit._need_numbers("plot('placebos')")
            draw = partial(periods.placebos, fitted_until=fitted_until)
            frame = period_frames.ranked_paths(record)
            cohorts = frame["cohort"].map(show)
            if "subgroup" in frame:
                cohorts += ", " + frame["subgroup"].map(show)
            frame, by = frame.assign(cohort=cohorts), "cohort" if cohorts.nunique() > 1 else None
        case _:
            draw = partial(
                periods.events if kind == "event" else periods.paths, fitted_until=fitted_until
            )
            source = type(fit)(period_frames.AtAllPeriods.of(record)) if is_calendar else fit
            grouping = "period" if is_calendar else arguments["by"]
            frame = _over_time(source, chosen, level, grouping, smooth)
            frame = period_frames.on_the_calendar(frame, record) if is_calendar else frame
    if kind == "event":
        frame = frame.merge(period_frames.behind(record, arguments["by"]))
    if by is None:
        return draw(frame, ax, look)
    name, text = (
        record.design.subgroup if by == "subgroup" else by,
        str if kind == "placebos" else show,
    )
    parts = {f"{name} = {text(key)}": part for key, part in frame.groupby(by, sort=False)}
    if kind in _OVERLAID:
        for title, part in parts.items():
            ax = draw(part, ax, replace(look, label=look.named(title)))
        return ax
    axes = canvas.panels(ax, 1, len(parts), sharex=True, sharey=True)
    for number, (panel, (title, part)) in enumerate(zip(axes, parts.items(), strict=True)):
        canvas.as_panel(draw(part, panel, look), number, title)
    return axes


def _check(
    fit: FollowUps, kind: str, given: dict[str, bool], by: str | None, bands: object, smooth: float
) -> None:
    """Refuse what this kind cannot draw, and warn of the options that it has no use for."""
    if kind not in (*_OF_STATISTICS, *_OF_DESIGN) or given["q"]:
        fit._need_distribution(f"plot({kind!r}{', q=...' * given['q']})")
    check_choice("by", by, [None, "subgroup", "cohort", *PATH, *["period"] * (kind == "paths")])
    if isinstance(bands, str):
        check_choice("bands", bands, ["pointwise", "uniform"])
    if kind in _OVER_TIME and len(fit._record.design.periods) == 2:
        raise DrdidError(f"plot({kind!r}) needs more than two periods. Use 'qte' or 'dte' here.")
    if by and kind in ("coef", "sensitivity", *_OF_DESIGN):
        raise DrdidError(f"plot({kind!r}) takes no by=. Leave it out, or use another kind.")
    if smooth and not (
        kind == "qte" or (kind == "event" and given["q"] and not given["statistic"])
    ):
        raise DrdidError("smooth= averages quantile effects. Use it with plot('qte'), or with q=.")
    for name, kinds in _USERS.items():
        if given[name] and kind not in kinds:
            warn(f"{name}= was not used: plot({kind!r}) has no use for it.")
    if (kind, bands) in (("sensitivity", "uniform"), ("monotonicity", "pointwise")) or (
        kind == "heatmap" and isinstance(bands, str)
    ):
        warn(f"bands= was not used: plot({kind!r}) has only one kind of limits.")


def _over_time(
    fit: FollowUps, chosen: Sequence[Statistic], level: float, by: By, smooth: float
) -> pd.DataFrame:
    """The effects on some statistics by event time or period, under bands that hold over those."""
    if all(each.level for each in chosen):
        frame = fit.qte([each.level or 0.0 for each in chosen], level=level, by=by, smooth=smooth)
        frame = frame.assign(term=frames.terms(frame["quantile"]))
    else:
        rows = fit._rows(chosen, level, by, banded=True)
        rows.warned()
        frame = rows.frame(fit.outcome, banded=True)
    return period_frames.in_words(frame, chosen)


def _densities(fit: FollowUps, by: By, level: float) -> pd.DataFrame:
    """Each `distribution`'s density at each `y` or, where it `is_mass`, its share there."""
    blocks = []
    for key, contrast in zip(*fit._contrasts(by), strict=True):
        found = densities(contrast, level, is_ordered=fit._labels is not None)
        for y, both, is_mass in ((*found[:2], False), (*found[2:], True)):
            for name, columns in zip(frames.DISTRIBUTIONS, both, strict=False):
                keys = {"distribution": name, "y": fit._values(y), "is_mass": is_mass}
                blocks.append((key | keys, columns))
    return frames.long_frame(blocks, frames.CURVE)


def _usual_kind(record: GroupedRecord) -> str:
    return "paths" if record.rules.method.means_only else "cdf"


def _extended(fit: FollowUps, by: By) -> Bools:
    """(groups, sides, thresholds): where a CDF's band is only that of a neighbour."""
    return np.array(
        [
            [
                ~(side.curve.supported | side.curve.certain)
                if contrast.correction and not (contrast.is_shifted or contrast.paper)
                else np.zeros(len(side.well_estimated), dtype=bool)
                for side in contrast.sides
            ]
            for contrast in fit._contrasts(by)[1]
        ]
    )[:, :, : fit._record.grids[0].shown]


def _edges(fit: FollowUps, contrast: Contrast) -> list[Any]:
    """Thresholds at about equal distances, over the central 96% of the outcome."""
    if fit._labels is not None:
        return [-np.inf, *fit._labels]
    thresholds, ends = contrast.treated.within_bins.thresholds, np.array([0.02, 0.98])
    span = [side.within_bins.quantiles(side.cdf[:1], ends) for side in contrast.sides]
    at = np.unique(thresholds.searchsorted(np.linspace(np.min(span), np.max(span), 13)))
    return [-np.inf, *thresholds[at[at < len(thresholds) - 1]], np.inf]


def _monotonicity(
    record: GroupedRecord,
    keys: Sequence[dict[str, Any]],
    contrasts: Sequence[Contrast],
    level: float,
) -> pd.DataFrame:
    """The counterfactual before sorting, with its band where that is regular, and after."""
    y, blocks = {"y": frames.labelled(record.grids[0].thresholds, record.labels[0])}, []
    for key, contrast in zip(keys, contrasts, strict=True):
        side = contrast.counterfactual
        columns = {"estimate": side.raw[0], "sorted": rearranged(side.cdf[:1])[0]}
        if contrast.correction and contrast.paper:
            columns |= PaperBand([side.raw], [contrast.in_support]).columns(level)[0]
        elif contrast.correction:
            curve = hypotheses.unrearranged(side)
            critical = contrast.correction.normal_to_t(
                curves.critical_value([curve.standardised], level)
            )
            for name, limit in zip(("band_low", "band_high"), curve.limits(critical), strict=True):
                columns[name] = np.where(curve.well_estimated, limit, np.nan)
        blocks.append((key | y, columns))
    return frames.long_frame(blocks, ("estimate", "sorted", "band_low", "band_high"))


def _chosen(
    frame: pd.DataFrame, terms: Sequence[str] | None, cell: tuple[object, ...] | None
) -> pd.DataFrame:
    if keys := [key for key in ("subgroup", *PATH, "cohort", "period") if key in frame]:
        rows = list(frame[keys].itertuples(index=False, name=None))
        cells = list(dict.fromkeys(rows))
        if cell is None:
            cell = next(
                (
                    candidate
                    for candidate in cells
                    if "cohort" in keys and candidate[-2] == candidate[-1]
                ),
                cells[0],
            )
        if tuple(cell) not in cells:
            known = [f"({listing(candidate)})" for candidate in cells]
            raise DrdidError(f"cell={cell!r} is not among {listing(known, quote=False)}.")
        frame = frame[np.array([row == tuple(cell) for row in rows])]
    known = frame["term"].unique().tolist()
    terms = (
        known[: plots.MOST_TERMS] if terms is None else [terms] if isinstance(terms, str) else terms
    )
    for term in terms:
        check_choice("terms", term, known)
    return frame[frame["term"].isin(terms)]


def plot_joint_result(
    fit: JointEffects[FollowUps],
    kind: str | None,
    ax: Any,
    *,
    pair: Sequence[str] | None = None,
    **options: Any,
) -> Any:
    """The figure of `JointResult.plot`."""
    kind = _usual_kind(fit._record) if kind is None else kind
    check_choice("kind", kind, [*(k for k in _KINDS if k != "coef"), "joint", "dependence"])
    if kind in ("weights", "timing"):  # All the outcomes share them.
        return plot_result(fit[fit.outcomes[0]], kind, ax, **options)
    if pair is not None and kind not in ("joint", "dependence"):
        warn(f"pair= was not used: plot({kind!r}) has no use for it.")
    if kind in ("joint", "dependence"):
        pair, level = fit.outcomes[:2] if pair is None else pair, options.pop("level", 0.95)
        frame = (fit.joint_cdf if kind == "joint" else fit.local_correlation)(pair, level=level)
        return surfaces.pair(frame, ax, pair, correlations=kind == "dependence", style=options)
    axes = canvas.panels(ax, 1, len(fit.outcomes), sharey=kind in ("cdf", "dte", "monotonicity"))
    for number, (name, panel) in enumerate(zip(fit.outcomes, axes, strict=True)):
        plot_result(fit[name], kind, panel, **options)
        canvas.as_panel(panel, number, name)
    return axes
