"""Hand each kind of figure the frames that it draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from drdid.errors import DrdidError
from drdid.inference import curves, hypotheses
from drdid.inference.contrast import Contrast, rearranged
from drdid.inference.intervals import check_level
from drdid.inference.quantiles import BAND_QUANTILES, QuantileEffect
from drdid.notes import check_choice, listing, show
from drdid.report import canvas, plots, surfaces
from drdid.results import frames
from drdid.results.effects import Effects
from drdid.results.joint_effects import JointEffects
from drdid.results.record import Record

_KINDS = ("cdf", "dte", "qte", "quantiles", "coef", "monotonicity", "event", "heatmap")


def plot_result(
    fit: Effects,
    kind: str,
    ax: Any,
    *,
    level: float = 0.95,
    label: str | None = None,
    bands: bool = True,
    q: Any = None,
    terms: Sequence[str] | None = None,
    cell: tuple[object, object] | None = None,
    **style: Any,
) -> Any:
    """The figure of `Result.plot`."""
    check_choice("kind", kind, _KINDS)
    check_level(level)
    if kind in ("event", "heatmap") and len(fit._record.design.periods) == 2:
        raise DrdidError(f"plot({kind!r}) needs more than two periods. Use 'qte' or 'dte' here.")
    contrast = fit._contrasts(None)[1][0]
    middle = [side.shape.quantiles(side.cdf[:1], np.array([0.05, 0.95])) for side in contrast.sides]
    span = (float(np.min(middle)), float(np.max(middle)))
    look = canvas.Look(fit.outcome, level, label, bands, style, span)
    levels = np.sort(np.atleast_1d(BAND_QUANTILES if q is None else q))
    steps = contrast.ties and bool(QuantileEffect(contrast, BAND_QUANTILES).heaped.any())
    match kind:
        case "cdf":
            return plots.cdfs(fit.cdf(level=level), ax, look)
        case "dte":
            return plots.distributional_effect(fit.dte(level=level), ax, look)
        case "qte":
            return plots.quantile_effect(fit.qte(levels, level=level), ax, look, steps=steps)
        case "quantiles":
            return plots.quantiles(fit.quantiles(levels, level=level), ax, look, steps=steps)
        case "coef":
            return plots.coefficients(_chosen(fit.coef(level=level), terms, cell), ax, look)
        case "monotonicity":
            return plots.monotonicity(_monotonicity(fit._record, contrast, level), ax, look)
        case "event" if q is None and fit._labels is None:
            return plots.events(fit.att(level=level, by="event"), ax, look)
        case "event":
            return plots.events(fit.qte(0.5 if q is None else q, level=level, by="event"), ax, look)
    return surfaces.heatmap(fit.dte(level=level, by="event"), ax, look)


def _monotonicity(record: Record, contrast: Contrast, level: float) -> pd.DataFrame:
    """The counterfactual before sorting, with its band where that is regular, and after."""
    side, grid = contrast.counterfactual, record.grids[0]

    columns = {"estimate": side.raw[0], "sorted": rearranged(side.raw[:1])[0]}
    if contrast.correction:
        curve = hypotheses.unrearranged(side)
        critical = contrast.correction.widen(curves.critical_value([curve.standardised], level))
        for name, limit in zip(("band_low", "band_high"), curve.limits(critical), strict=True):
            columns[name] = np.where(curve.regular, limit, np.nan)
    y = {"y": frames.labelled(grid.thresholds, record.labels[0])}
    return frames.long_frame([(y, columns)], ("estimate", "sorted", "band_low", "band_high"))


def _chosen(
    frame: pd.DataFrame, terms: Sequence[str] | None, cell: tuple[object, object] | None
) -> pd.DataFrame:
    if "cohort" in frame:
        cells = list(dict.fromkeys(zip(frame["cohort"], frame["period"], strict=True)))
        cell = (
            next(c for c in [*(c for c in cells if c[0] == c[1]), *cells]) if cell is None else cell
        )
        if tuple(cell) not in cells:
            known = [f"({show(cohort)}, {show(period)})" for cohort, period in cells]
            raise DrdidError(f"cell={cell!r} is not among {listing(known, quote=False)}.")
        frame = frame[(frame["cohort"] == cell[0]) & (frame["period"] == cell[1])]
    known = frame["term"].unique().tolist()
    terms = (
        known[: plots.MOST_TERMS] if terms is None else [terms] if isinstance(terms, str) else terms
    )
    for term in terms:
        check_choice("terms", term, known)
    return frame[frame["term"].isin(terms)]


def plot_joint_result(
    fit: JointEffects[Effects],
    kind: str,
    ax: Any,
    *,
    pair: Sequence[str] | None = None,
    **options: Any,
) -> Any:
    """The figure of `JointResult.plot`."""
    check_choice("kind", kind, [*(k for k in _KINDS if k != "coef"), "joint", "dependence"])
    if kind in ("joint", "dependence"):
        pair, level = fit.outcomes[:2] if pair is None else pair, options.pop("level", 0.95)
        frame = (fit.joint_cdf if kind == "joint" else fit.local_correlation)(pair, level=level)
        return surfaces.pair(frame, ax, pair, correlations=kind == "dependence", style=options)
    axes = canvas.panels(ax, 1, len(fit.outcomes), sharey=kind in ("cdf", "dte", "monotonicity"))
    for number, (name, own) in enumerate(zip(fit.outcomes, axes, strict=True)):
        plot_result(fit[name], kind, own, **options)
        canvas.as_panel(own, number, name)
    return axes
