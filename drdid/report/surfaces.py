"""Figures of surfaces: heat maps over two outcomes, or over event time and one outcome."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from drdid.numerics.arrays import Floats
from drdid.report import canvas
from drdid.report.canvas import Look, literal, positions

_SIGNED = "PuOr_r"


def _edges(values: Floats) -> Floats:
    """Each value starts a tile, as a CDF's step does; the last tile is of typical width."""
    return np.append(values, values[-1] + (np.median(np.diff(values)) if len(values) > 1 else 1.0))


def _tiles(
    ax: Any, frame: pd.DataFrame, x: str, y: str, centred: Sequence[bool], style: dict[str, Any]
) -> Any:
    """Draw `estimate`, and hatch each tile whose band, if the frame has one, leaves out zero."""
    at = [np.unique(positions(frame[name]), return_inverse=True) for name in (x, y)]
    edges = [
        np.append(values - 0.5, values[-1] + 0.5) if is_centred else _edges(values)
        for (values, _), is_centred in zip(at, centred, strict=True)
    ]

    values = np.full((len(at[1][0]), len(at[0][0])), np.nan)
    values[at[1][1], at[0][1]] = frame["estimate"]
    if style.get("norm") is not None and not isinstance(style["norm"], str):
        style = {name: value for name, value in style.items() if name not in ("vmin", "vmax")}
    with canvas.users_keywords():
        mesh = ax.pcolormesh(*edges, values, **({"rasterized": True} | style))
    if "band_low" in frame:
        for hatch, away in (("///", frame["band_low"] > 0), ("\\\\\\", frame["band_high"] < 0)):
            column, row = (where[away] for _, where in at)
            corner = {"x": edges[0][column], "bottom": edges[1][row], "align": "edge"}
            size = {"width": np.diff(edges[0])[column], "height": np.diff(edges[1])[row]}
            ax.bar(**corner, **size, fill=False, hatch=hatch, linewidth=0, edgecolor="0.5")
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
        canvas.label_levels(axis, frame[name])
    return mesh


def _symmetric(frame: pd.DataFrame) -> dict[str, Any]:
    largest = float(frame["estimate"].abs().max()) or 1.0
    return {"cmap": _SIGNED, "vmin": -largest, "vmax": largest}


def _is_label(column: "pd.Series[Any]") -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def heatmap(frame: pd.DataFrame, ax: Any, look: Look) -> Any:
    """The distributional effect by event time and outcome."""
    from matplotlib.ticker import MaxNLocator

    ax = canvas.single(ax)
    frame = frame[canvas.within_view(positions(frame["y"]), look.middle)]
    frame = frame if look.bands else frame.drop(columns="band_low")
    mesh = _tiles(
        ax, frame, "event", "y", (True, _is_label(frame["y"])), _symmetric(frame) | look.style
    )
    ax.axvline(-0.5, color="black", linewidth=0.8, linestyle=":")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Periods since treatment began", ylabel=literal(look.outcome))
    if look.bands and frame["band_low"].notna().any():
        ax.set_title(
            literal(f"Hatched where the {look.percent} uniform band leaves out zero"),
            fontsize="small",
        )
    ax.figure.colorbar(mesh, ax=ax, label=literal("Treated − counterfactual CDF"))
    return ax


def pair(
    frame: pd.DataFrame, ax: Any, names: Sequence[str], *, correlations: bool, style: dict[str, Any]
) -> Any:
    """The treated and counterfactual surfaces on one scale, and their difference on its own."""
    axes = canvas.panels(ax, 1, 3, size=(4.0, 3.7), sharex=True, sharey=True)
    common = (
        {"cmap": _SIGNED, "vmin": -1, "vmax": 1}
        if correlations
        else {"cmap": "cividis", "vmin": 0, "vmax": 1}
    )
    centred = [_is_label(frame[name]) for name in ("y", "z")]
    what, meshes = "local correlation" if correlations else "joint CDF", []
    for number, (panel, (name, part)) in enumerate(
        zip(axes, frame.groupby("distribution", sort=False), strict=False)
    ):
        scale = _symmetric(part) if name == "difference" else common
        shown = part if name == "difference" else part.drop(columns="band_low", errors="ignore")
        meshes.append(_tiles(panel, shown, "y", "z", centred, scale | style))
        panel.set_xlabel(literal(names[0]))
        canvas.as_panel(
            panel, number, "Difference" if number == 2 else f"{str(name).capitalize()} {what}"
        )
    axes[0].set_ylabel(literal(names[1]))
    for name, setter, label in zip(("y", "z"), ("set_xlim", "set_ylim"), centred, strict=True):
        values = np.unique(positions(frame[name]))
        # The last threshold is the sample's largest value, which may be an outlier.
        if (
            not label
            and len(values) > 3
            and values[-1] - values[-2] > (width := values[-2] - values[0]) / 4
        ):
            for panel in axes:
                getattr(panel, setter)(values[0], values[-2] + width / 4)
    if meshes:
        axes[0].figure.colorbar(meshes[0], ax=list(axes[:2]), pad=0.02)
        axes[2].figure.colorbar(meshes[2], ax=axes[2], label=literal("Treated − counterfactual"))
    return axes
