"""Figures of curves. Each draws the values of one frame and nothing else."""

from typing import Any

import numpy as np
import pandas as pd

from drdid.core.notes import show
from drdid.numerics.arrays import Floats
from drdid.report import bands, canvas
from drdid.report.canvas import Look, literal, positions

# More rows of panels than this do not fit a page.
MOST_TERMS = 8
_EXTRAPOLATED = "Extrapolated"
_BLOCKS = {
    "alpha": "Level, α",
    "beta": "Time, β",
    "gamma": "Group, γ",
    "theta": "Effect, θ",
    "delta": "Place's trend, δ",
}


def cdfs(frame: pd.DataFrame, ax: Any, look: Look) -> Any:
    """Both CDFs as steps, with their joint band."""
    ax = canvas.single(ax)
    for name, (_, series_rows) in zip(
        look.sides, frame.groupby("distribution", sort=False), strict=True
    ):
        label = look.named(name)
        bands.curve(
            ax, positions(series_rows["y"]), series_rows, label, look, step="post", pointwise=False
        )
    return _finish_cdf(ax, frame, look)


def monotonicity(frame: pd.DataFrame, ax: Any, look: Look) -> Any:
    """The counterfactual before sorting, its band, and the sorted one that should lie inside."""
    ax, y = canvas.single(ax), positions(frame["y"])
    bands.curve(ax, y, frame, look.named("Not rearranged"), look, step="post", pointwise=False)
    canvas.line(ax, y, frame["sorted"], look.named("Rearranged"), look, drawstyle="steps-post")
    return _finish_cdf(ax, frame, look)


def _finish_cdf(ax: Any, frame: pd.DataFrame, look: Look) -> Any:
    canvas.outcome_axis(ax, frame["y"], look)
    ax.set_ylabel("Cumulative probability")
    bottom, top = ax.get_ylim()
    if frame["band_low"].min() < -0.1 or frame["band_high"].max() > 1.1:  # The paper's band can.
        shown = frame["estimate"]
        ax.set_ylim(max(bottom, min(shown.min(), 0) - 0.05), min(top, max(shown.max(), 1) + 0.05))
    canvas.legend(ax)
    return ax


def distributional_effect(frame: pd.DataFrame, ax: Any, look: Look) -> Any:
    """The difference of the CDFs."""
    ax = canvas.single(ax)
    bands.curve(ax, positions(frame["y"]), frame, look.label, look, step="post", pointwise=True)
    canvas.zero_line(ax)
    informative = frame[~frame["extended"]]
    bands.limit_height(ax, only=informative[["conf_low", "conf_high"]].to_numpy())
    canvas.outcome_axis(ax, frame["y"], look)
    ax.set_ylabel(literal(f"{look.sides[0]} − {look.sides[1].lower()} CDF"))
    canvas.legend(ax)
    return ax


def quantile_effect(frame: pd.DataFrame, ax: Any, look: Look, *, steps: bool, smooth: float) -> Any:
    """Quantile effects, with a gap where one cannot be estimated."""
    ax = canvas.single(ax)
    step = "mid" if steps else None
    bands.curve(
        ax,
        positions(frame["quantile"]),
        estimable(frame),
        look.label,
        look,
        step=step,
        pointwise=True,
    )
    mark_extrapolated(ax, positions(frame["quantile"]), estimable(frame))
    canvas.zero_line(ax)
    bands.limit_height(ax)
    name = f"Quantile (effects averaged over ±{smooth:g})" if smooth else "Quantile"
    ax.set(xlabel=name, ylabel=literal(f"Effect on {look.outcome}"), xlim=(0, 1))
    canvas.legend(ax)
    return ax


def mark_extrapolated(ax: Any, x: Floats, frame: pd.DataFrame) -> None:
    """Cross out the estimates that rest on the tail rule."""
    if (marked := frame["extrapolated"].to_numpy()).any():
        style = {"color": "0.15", "markersize": 6, "markeredgewidth": 0.9, "zorder": 4}
        estimates = positions(frame["estimate"])[marked]
        ax.plot(x[marked], estimates, "x", label=canvas.once(ax, _EXTRAPOLATED), **style)


def estimable(frame: pd.DataFrame) -> pd.DataFrame:
    """With NaN for the quantile effects that a mass point hides."""
    known = frame["std_error"].notna()
    if not known.any():
        return frame
    # A fixed base is zero with no interval at any quantile, and is shown.
    base = "event" in frame and ~known.groupby(frame["event"]).transform("any") & (
        frame["event"] < 0
    )
    return frame.assign(estimate=frame["estimate"].where(known | (frame["estimate"] != 0) | base))


def quantiles(frame: pd.DataFrame, ax: Any, look: Look, *, steps: bool) -> Any:
    """Both quantile functions, with their joint band."""
    ax = canvas.single(ax)
    for name, (_, series_rows) in zip(
        look.sides, frame.groupby("distribution", sort=False), strict=True
    ):
        label, step = look.named(name), "mid" if steps else None
        bands.curve(
            ax,
            positions(series_rows["quantile"]),
            series_rows,
            label,
            look,
            step=step,
            pointwise=False,
        )
    bands.limit_height(ax, only=[positions(frame[name]) for name in ("conf_low", "conf_high")])
    ax.set(xlabel="Quantile", ylabel=literal(look.outcome), xlim=(0, 1))
    canvas.label_levels(ax.yaxis, frame["estimate"])
    canvas.legend(ax)
    return ax


def coefficients(frame: pd.DataFrame, ax: Any, look: Look) -> Any:
    """A row of panels for each term, and a column for each block."""
    terms, blocks = list(frame["term"].unique()), list(frame["block"].unique())
    new = ax is None
    size = (3.2, 1.7 if len(terms) > 2 else 2.8)
    axes = canvas.panels(ax, len(terms), len(blocks), size=size, sharex=True)
    grid = axes.reshape(len(terms), len(blocks))
    for (row, column), panel in np.ndenumerate(grid):
        part = frame[(frame["term"] == terms[row]) & (frame["block"] == blocks[column])]
        if len(part):
            bands.curve(
                panel, positions(part["y"]), part, look.label, look, step="post", pointwise=True
            )
            canvas.zero_line(panel)
            bands.limit_height(panel)
        canvas.label_levels(panel.xaxis, frame["y"])
        panel.set_title(literal(_BLOCKS[blocks[column]]) if row == 0 else "")
        panel.set_ylabel(literal(terms[row]) if column == 0 else "", fontsize="small")
        panel.set_xlabel(literal(look.outcome) if row == len(terms) - 1 else "")
    canvas.legend(grid[-1, len(blocks) // 2], grid[0, 0])
    if new and (keys := [key for key in ("subgroup", "cohort", "period") if key in frame]):
        title = ", ".join(f"{key} {show(frame[key].iloc[0])}" for key in keys)
        grid[0, 0].figure.suptitle(literal(title[0].upper() + title[1:]))
    return grid
