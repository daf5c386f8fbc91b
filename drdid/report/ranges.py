"""Figures of ranges: the effects in bins of the outcome, and bounds under other trends."""

from typing import Any

import numpy as np
import pandas as pd

from drdid.report import bands, canvas
from drdid.report.canvas import Look, literal, positions


def bins(frame: pd.DataFrame, ax: Any, look: Look) -> Any:
    """A bar for each bin's effect, and their running sum from the lowest bin up."""
    ax = canvas.single(ax)
    high = positions(frame["high"])
    low = np.append(np.nan_to_num(positions(frame["low"])[0], nan=-1.0, neginf=-np.inf), high[:-1])
    widths = high - low
    typical = float(np.median(widths[np.isfinite(widths)])) if np.isfinite(widths).any() else 1.0
    left = np.where(np.isfinite(low), low, np.nan_to_num(high, posinf=typical) - typical)
    right = np.where(np.isfinite(high), high, left + typical)
    labelled = isinstance(frame["high"].dtype, pd.CategoricalDtype)
    middle = (left + right) / 2 + 0.5 * labelled
    colour = canvas.colour(ax)
    ax.bar(middle, frame["estimate"], 0.92 * (right - left), color=colour, alpha=0.25, linewidth=0)
    drawn = canvas.line(
        ax, middle, frame["estimate"], look.named("Effect in the bin"), look, marked=True
    )
    bands.bars(ax, middle, frame, drawn.get_color(), look, named=True)
    canvas.line(ax, middle, frame["estimate"].cumsum(), look.named("Running sum"), look, marker=".")
    canvas.zero_line(ax)
    bands.limit_height(ax)
    canvas.label_levels(ax.xaxis, frame["high"])
    open_ended = (
        "" if labelled or np.isfinite(widths).all() else " (open-ended bins at a typical width)"
    )
    ax.set(xlabel=literal(look.outcome + open_ended), ylabel="Effect on the share")
    canvas.legend(ax)
    return ax


def sensitivity(frame: pd.DataFrame, ax: Any, look: Look) -> Any:
    """Each term's bounds, as thick bars, within their confidence limits."""
    ax, terms = canvas.single(ax), frame.groupby("term", sort=False)
    sizes = np.unique(frame["m"])
    apart = 0.15 * (np.diff(sizes).min() if len(sizes) > 1 else 1.0)
    for number, (term, bounds) in enumerate(terms):
        x, first = bounds["m"] + apart * (number - (len(terms) - 1) / 2), canvas.n_series(ax) == 0
        colour = canvas.line(
            ax, x, bounds["estimate"], look.named(str(term)), look, marked=True, zorder=3
        ).get_color()
        ax.vlines(
            x,
            bounds["lower"],
            bounds["upper"],
            color=colour,
            linewidth=5,
            alpha=0.4,
            label="Bounds" if first else "_",
        )
        if look.bands and bounds["conf_low"].notna().any():
            label = literal(f"{look.percent} interval") if first else "_"
            ax.vlines(
                x, bounds["conf_low"], bounds["conf_high"], color=colour, linewidth=1, label=label
            )
    canvas.zero_line(ax)
    ax.set(xlabel="m: later departures from parallel trends, over the largest earlier one")
    ax.set_ylabel(literal(f"Effect on {look.outcome}"))
    canvas.legend(ax)
    return ax
