"""The figure that sets several methods side by side."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from drdid.report import canvas


def methods(frame: pd.DataFrame, ax: Any, level: float, style: dict[str, Any]) -> Any:
    """A panel for each outcome, from rows with a `label`, a `term` and a `weight`."""
    outcomes = list(frame.groupby("outcome", sort=False))
    axes = canvas.panels(ax, len(outcomes), 1, size=(7.6, 4.4))
    for panel, (outcome, rows) in zip(axes, outcomes, strict=True):
        look = canvas.Look(str(outcome), level, None, True, style, (0.0, 0.0))
        terms, series = rows["term"].unique().tolist(), list(rows.groupby("label", sort=False))
        panel.axhline(0, color="0.5", linewidth=0.8)
        for edge in np.arange(len(terms) - 1) + 0.5:
            panel.axvline(edge, color="0.9", linewidth=0.8, zorder=0)
        for at, (label, own) in enumerate(series):
            x = own["term"].map(terms.index) + 0.8 * ((at + 0.5) / len(series) - 0.5)
            weight, is_average = own["weight"].iloc[0], own["method"].iloc[0] == "average"
            name = str(label) if np.isnan(weight) else f"{label} ({weight:.0%})"
            stands_out = {"color": "black", "marker": "*", "markersize": 10} if is_average else {}
            points = canvas.line(
                panel,
                x,
                own["estimate"],
                name,
                replace(look, style=stands_out | style),
                marked=True,
            )
            panel.vlines(x, own["conf_low"], own["conf_high"], points.get_color(), linewidth=1.2)
            if (marked := own["extrapolated"]).any():
                crosses = x[marked], own["estimate"][marked]
                panel.plot(
                    *crosses,
                    "x",
                    color="0.2",
                    markersize=9,
                    label=canvas.once(panel, "Extrapolated"),
                )
        panel.set_xticks(range(len(terms)), list(map(canvas.literal, terms)))
        interval = f", with {look.percent} interval" * bool(rows["conf_low"].notna().any())
        panel.set(
            xlabel="Quantile" * any(term.startswith("0.") for term in terms),
            xlim=(-0.5, len(terms) - 0.5),
            ylabel=canvas.literal(f"Effect on {outcome}{interval}"),
        )
        title = "Method (weight)" if rows["weight"].notna().any() else "Method"
        handles = sorted(
            zip(*panel.get_legend_handles_labels(), strict=True),
            key=lambda h: h[1] == "Extrapolated",
        )
        outside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
        place = outside if panel.figure.get_layout_engine() else {"fontsize": "x-small"}
        panel.legend(*zip(*handles, strict=True), title=title, **place)
    return axes[0] if len(axes) == 1 else axes
