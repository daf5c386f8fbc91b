"""Hand each kind of figure the frames that it draws."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from drdid.core.notes import check_choice, listing, show
from drdid.errors import DrdidError
from drdid.inference import curves, hypotheses
from drdid.inference.contrast import Contrast, rearranged
from drdid.inference.intervals import check_level
from drdid.inference.paper import PaperBand
from drdid.inference.quantiles import BAND_QUANTILES, QuantileEffect
from drdid.numerics.arrays import Bools
from drdid.report import canvas, periods, plots, ranges, surfaces
from drdid.results import frames
from drdid.results.follow_ups import MAGNITUDES, FollowUps
from drdid.results.grouping import PATH, By
from drdid.results.joint_effects import JointEffects
from drdid.results.record import GroupedRecord

_OVERLAID = ("dte", "qte", "event")
_OVER_TIME = ("event", "heatmap", "paths")
_IN_PANELS = ("cdf", "quantiles", "bins", "heatmap", "monotonicity", "coef", "sensitivity", "paths")
_KINDS = (*_OVERLAID, *_IN_PANELS, "weights")


def plot_result(
    fit: FollowUps,
    kind: str | None,
    ax: Any,
    *,
    level: float = 0.95,
    label: str | None = None,
    bands: bool = True,
    by: str | None = None,
    q: Any = None,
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
    if kind not in ("event", "paths", "weights", "sensitivity") or q is not None:
        fit._need_distribution(f"plot({kind!r}{', q=...' * (q is not None)})")
    check_choice("by", by, [None, "subgroup", "cohort", *PATH])
    check_level(level)
    if kind in _OVER_TIME and len(record.design.periods) == 2:
        raise DrdidError(f"plot({kind!r}) needs more than two periods. Use 'qte' or 'dte' here.")
    if by and kind in ("coef", "sensitivity", "weights"):
        raise DrdidError(f"plot({kind!r}) takes no by=. Leave it out, or use another kind.")
    if smooth and not (kind == "qte" or (kind == "event" and q is not None)):
        raise DrdidError("smooth= averages quantile effects. Use it with plot('qte'), or with q=.")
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
        case "sensitivity":
            frame = fit.sensitivity(m, 0.5 if q is None else q, level=level)
            mean = frame["term"] == "mean"
            draw, frame = ranges.sensitivity, frame[mean if q is None and mean.any() else ~mean]
        case "weights":
            names = str(record.design.cluster), record.design.time
            draw, frame = partial(periods.weights, names=names), fit.weights()
        case _:
            last = -1 - record.options.anticipation if record.weights else None
            draw = partial(periods.events if kind == "event" else periods.paths, fitted_until=last)
            if q is None and fit._labels is None:
                frame = fit.effect("mean", **arguments)
            else:
                frame = fit.qte(0.5 if q is None else q, **arguments, smooth=smooth)
    if kind == "event":
        frame = frame.merge(_behind(fit._record, arguments["by"]))
    if by is None:
        return draw(frame, ax, look)
    name = fit._record.design.subgroup if by == "subgroup" else by
    parts = {f"{name} = {show(key)}": part for key, part in frame.groupby(by, sort=False)}
    if kind in _OVERLAID:
        for title, part in parts.items():
            ax = draw(part, ax, replace(look, label=look.named(title)))
        return ax
    axes = canvas.panels(ax, 1, len(parts), sharex=True, sharey=True)
    for number, (panel, (title, part)) in enumerate(zip(axes, parts.items(), strict=True)):
        canvas.as_panel(draw(part, panel, look), number, title)
    return axes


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


def _behind(record: GroupedRecord, by: By) -> pd.DataFrame:
    """The treated clusters behind each event time or, if they are many, the cohorts."""
    groups = record.groups(by)
    clusters = [aggregate.n_treated_clusters for _, aggregate in groups]
    frame = pd.DataFrame([keys for keys, _ in groups])
    if record.design.cluster is not None and max(clusters) < 1000:
        return frame.assign(**{"treated clusters": clusters})
    return frame.assign(
        cohorts=[len({comparison.cohort for comparison in m.comparisons}) for _, m in groups]
    )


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
    if kind == "weights":  # All the outcomes share them.
        return plot_result(fit[fit.outcomes[0]], kind, ax, **options)
    if kind in ("joint", "dependence"):
        pair, level = fit.outcomes[:2] if pair is None else pair, options.pop("level", 0.95)
        frame = (fit.joint_cdf if kind == "joint" else fit.local_correlation)(pair, level=level)
        return surfaces.pair(frame, ax, pair, correlations=kind == "dependence", style=options)
    axes = canvas.panels(ax, 1, len(fit.outcomes), sharey=kind in ("cdf", "dte", "monotonicity"))
    for number, (name, panel) in enumerate(zip(fit.outcomes, axes, strict=True)):
        plot_result(fit[name], kind, panel, **options)
        canvas.as_panel(panel, number, name)
    return axes
