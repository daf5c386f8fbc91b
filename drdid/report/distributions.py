"""Figures of the two distributions that are not CDFs: densities, and Lorenz curves."""

from typing import Any

import numpy as np
import pandas as pd

from drdid.core.notes import show
from drdid.report import bands, canvas
from drdid.report.canvas import Look, literal, positions


def densities(frame: pd.DataFrame, ax: Any, look: Look) -> Any:
    """Both densities, with any mass points in the legend; or bars, if all rows have `is_mass`."""
    ax, is_discrete = canvas.single(ax), frame["is_mass"].all()
    sides = zip(look.sides, frame.groupby("distribution", sort=False), strict=True)
    for at, (name, (_, rows)) in enumerate(sides):
        if is_discrete:
            _bars(ax, rows, look.named(name), look, at)
            continue
        smooth, atoms = rows[~rows["is_mass"]], rows[rows["is_mass"]]
        shares = zip(atoms["estimate"], atoms["y"], strict=True)
        masses = ", ".join(f"{share:.0%} at {show(y)}" for share, y in shares)
        label = look.named(name) + f" (and {masses})" * bool(masses)
        bands.curve(ax, positions(smooth["y"]), smooth, label, look, step=None, pointwise=False)
    canvas.label_levels(ax.xaxis, frame["y"])
    ax.set(xlabel=literal(look.outcome), ylabel="Share" if is_discrete else "Density")
    ax.set_ylim(bottom=min(0, frame["estimate"].min()), auto=None)
    canvas.legend(ax)
    return ax


def _bars(ax: Any, rows: pd.DataFrame, label: str, look: Look, side: int) -> None:
    x = positions(rows["y"])
    width = 0.4 * (np.diff(x).min() if len(x) > 1 else 1.0)
    x, is_first = x + (side - 0.5) * width, canvas.n_series(ax) == 0
    colour = canvas.line(ax, x, rows["estimate"], label, look, marked=True, zorder=3).get_color()
    ax.bar(x, rows["estimate"], width, color=colour, alpha=0.2, linewidth=0)
    bands.bars(ax, x, rows, colour, look, named=is_first)


def lorenz(frame: pd.DataFrame, ax: Any, look: Look) -> Any:
    """Both curves. The band is the effect's, around the counterfactual."""
    ax, p = canvas.single(ax), positions(frame["p"])
    ax.plot([0, 1], [0, 1], color="0.45", linewidth=0.7, label=canvas.once(ax, "Equality"))
    canvas.line(ax, p, frame["treated"], look.named(look.sides[0]), look)
    limits = {
        f"{kind}_{end}": (frame["treated"] - frame[f"{kind}_{other}"]).clip(0, frame["p"])
        for kind in ("conf", "band")
        for end, other in (("low", "high"), ("high", "low"))
    }
    counterfactual = frame.assign(estimate=frame["counterfactual"], **limits)
    bands.curve(ax, p, counterfactual, look.named(look.sides[1]), look, step=None, pointwise=False)
    ax.set(xlim=(0, 1), ylim=(0, 1), ylabel=literal(f"Share of total {look.outcome}"))
    ax.set_xlabel("Share of the population, from the lowest up")
    canvas.legend(ax)
    return ax
