"""Draw bands and intervals, and keep them from setting the scale of a figure."""

from typing import Any

import numpy as np
import pandas as pd

from drdid.numerics.arrays import Floats
from drdid.report import canvas
from drdid.report.canvas import Look, positions

_BAND, _POINTWISE, _CLIPPED = "drdid-band", "drdid-pointwise", "drdid-clipped"
NAMES = {"band": "uniform band", "conf": "pointwise interval"}
_EXTENDED = "Extrapolated; the band says little"
# A band is shown whole if it passes the intervals by no more than this share of their range.
_ROOM = 0.5


def curve(
    ax: Any,
    x: Floats,
    frame: pd.DataFrame,
    label: str | None,
    look: Look,
    *,
    step: str | None,
    pointwise: bool,
) -> None:
    """An estimate over its pale uniform band, and over its darker pointwise one if asked.

    Where the frame's column `extended` is true, the band says next to nothing, and is fainter.
    """
    from matplotlib.colors import to_rgba

    drawstyle = f"steps-{step}" if step else "default"
    drawn = canvas.line(ax, x, positions(frame["estimate"]), label, look, drawstyle=drawstyle)
    extended = frame["extended"].to_numpy() if "extended" in frame else np.zeros(len(x), dtype=bool)

    def paint(opacity: float, edge: float, name: str | None) -> dict[str, Any]:
        return {
            "facecolor": to_rgba(drawn.get_color(), opacity),
            "edgecolor": to_rgba(drawn.get_color(), edge),
            "linestyle": drawn.get_linestyle(),
            "linewidth": 0.5,
            "label": name or "_",
        }

    for kind in look.limits(pointwise=pointwise):
        opacity, edge = (0.14, 0.6) if kind == "band" else (0.22, 0.0)
        low, high = (positions(frame[f"{kind}_{end}"]) for end in ("low", "high"))
        if np.isnan(low).all():
            continue
        style = paint(opacity, edge, canvas.once(ax, f"{look.percent} {NAMES[kind]}"))
        if extended.any():
            for run in np.split(np.arange(len(x)), np.flatnonzero(np.diff(extended)) + 1):
                if not extended[run[0]]:
                    ax.fill(*_outline(x, low, high, run), **style)
                    style["label"] = "_"
            named = _EXTENDED in ax.get_legend_handles_labels()[1]
            style = paint(0.03, 0.25 * edge, None if named or kind != "band" else _EXTENDED)
        ax.fill_between(
            x, low, high, step=step, gid=_BAND if kind == "band" else _POINTWISE, **style
        )


def _outline(x: Floats, low: Floats, high: Floats, run: Any) -> tuple[Floats, Floats]:
    """The corners of a run of steps, each of which lasts until the next x."""
    along = np.repeat(x[np.append(run, min(run[-1] + 1, len(x) - 1))], 2)[1:-1]
    return np.append(along, along[::-1]), np.append(
        np.repeat(low[run], 2), np.repeat(high[run], 2)[::-1]
    )


def bars(ax: Any, x: Floats, frame: pd.DataFrame, colour: Any, look: Look, *, named: bool) -> None:
    """A thick bar for each pointwise interval, and a thin one for the uniform band."""
    for kind in look.limits() if frame["conf_low"].notna().any() else ():
        width, opacity = (1.0, 1.0) if kind == "band" else (5.0, 0.4)
        ax.vlines(
            x,
            frame[f"{kind}_low"],
            frame[f"{kind}_high"],
            color=colour,
            linewidth=width,
            alpha=opacity,
            label=canvas.literal(f"{look.percent} {NAMES[kind]}") if named else "_",
            gid=_BAND if kind == "band" else _POINTWISE,
        )


def limit_height(ax: Any, only: Any = (), foot: float = 0.0) -> None:
    """Fit the axis to the estimates and pointwise limits, or `only` some. Mark what passes it.

    A share `foot` of the height is left free at the bottom.
    """
    for old in [line for line in ax.lines if line.get_gid() == _CLIPPED]:
        old.remove()
    band, pointwise = (_corners(ax, kind) for kind in (_BAND, _POINTWISE))
    band, pointwise = band if len(band) else pointwise, pointwise if len(pointwise) else band
    limits = np.ravel(only) if np.size(only) else pointwise[:, 1]
    limits = limits[np.isfinite(limits)]
    if not (len(band) and len(limits)):
        return
    # Along a curve, one interval that reaches an outlier does not set the scale either.
    ends = np.quantile(limits, [0.03, 0.97] if len(limits) > 150 else [0, 1])
    shown = np.concatenate([ends, *canvas.estimates(ax)])
    low, high = np.nanmin(shown), np.nanmax(shown)
    if not (room := _ROOM * (high - low)):
        return
    bottom = min(low, band[:, 1].min()) if band[:, 1].min() >= low - room else low - room / 2
    top = max(high, band[:, 1].max()) if band[:, 1].max() <= high + room else high + room / 2
    margin = 0.05 * (top - bottom)
    bottom, top = bottom - margin, top + margin
    ax.set_ylim(bottom - foot / (1 - foot) * (top - bottom), top, auto=None)
    name = "Band runs past the axis"
    for marker, height, past in (
        ("v", foot + 0.015, band[:, 1] < bottom),
        ("^", 0.985, band[:, 1] > top),
    ):
        if (x := np.unique(band[past, 0])).size:
            x = x[:: -(-len(x) // 30)]
            style = {"color": "0.35", "markersize": 4, "gid": _CLIPPED, "label": name}
            ax.plot(
                x,
                np.full(len(x), height),
                marker,
                transform=ax.get_xaxis_transform(),
                scalex=False,
                scaley=False,
                **style,
            )
            name = "_"


def _corners(ax: Any, kind: str) -> Floats:
    paths = [
        path
        for collection in ax.collections
        if collection.get_gid() == kind
        for path in collection.get_paths()
    ]
    corners = np.vstack([np.empty((0, 2)), *(path.vertices for path in paths)])
    return np.asarray(corners[np.isfinite(corners).all(axis=1)])
