"""What all figures share: axes, colours, legends and text that stays text."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drdid.errors import DrdidError
from drdid.numerics.arrays import Floats
from drdid.report import latex

# Okabe and Ito's colours, each with its own dashes and marker so that none depends on hue.
_SERIES = (
    ("#0072B2", "-", "o"),
    ("#D55E00", "--", "s"),
    ("#009E73", "-.", "^"),
    ("#000000", ":", "D"),
    ("#CC79A7", (0, (5, 1, 1, 1, 1, 1)), "v"),
    ("#E69F00", (0, (8, 2)), "P"),
)
_ESTIMATE = "drdid-estimate"


@dataclass(frozen=True)
class Look:
    """The options of one figure. `middle` spans the central 90% of the outcome.

    `sides` has the names of the treated and of the counterfactual distribution.
    """

    outcome: str
    level: float
    label: str | None
    bands: bool | str
    style: dict[str, Any]
    middle: tuple[float, float]
    sides: tuple[str, str] = ("Treated", "Counterfactual")

    @property
    def percent(self) -> str:
        """The level as text."""
        return f"{100 * self.level:.10g}%"

    def limits(self, *, pointwise: bool = True) -> list[str]:
        """The prefixes of those to draw, in a figure that usually has `pointwise` ones or not."""
        if self.bands == "pointwise":
            return ["conf"]
        return ["band", "conf"][: bool(self.bands) * (1 + (pointwise and self.bands != "uniform"))]

    def named(self, name: str) -> str:
        """A legend entry, with the user's label if there is one."""
        return name if self.label is None else f"{name}, {self.label}"


def literal(text: object) -> str:
    """Text that matplotlib neither reads as mathematics or LaTeX, nor hides from a legend."""
    from matplotlib import rcParams

    if rcParams["text.usetex"]:
        return latex.escaped(str(text))
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


@contextmanager
def users_keywords() -> Iterator[None]:
    """Explain an error from the keywords that are passed on to matplotlib."""
    try:
        yield
    except (AttributeError, TypeError, ValueError) as error:
        raise DrdidError(
            f"plot() passed its other keywords to matplotlib, which refused them: {error}. "
            "See help(fit.plot) for the options of each kind of figure."
        ) from error


def single(ax: Any) -> Any:
    """The given Axes, or those of a new figure."""
    return panels(ax, 1, 1, size=(6.4, 4.4))[0]


def panels(
    ax: Any, rows: int, columns: int, *, size: tuple[float, float] = (4.0, 4.2), **shared: Any
) -> Any:
    """A flat array of the given Axes, or of those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        figsize = (size[0] * columns, size[1] * rows)
        _, ax = pyplot.subplots(rows, columns, figsize=figsize, layout="constrained", **shared)
        for panel in np.ravel(ax):
            panel.spines[["top", "right"]].set_visible(False)
    axes = np.ravel(ax)
    if len(axes) != rows * columns:
        raise DrdidError(f"This figure needs {rows * columns} Axes in ax=, and got {len(axes)}.")
    return axes


def as_panel(ax: Any, number: int, title: str) -> None:
    """Letter one of several panels, and leave the legend to the first."""
    ax.set_title(literal(f"{chr(ord('A') + number % 26)}. {title}"), loc="left")
    if number and ax.get_legend():
        ax.get_legend().remove()


def once(ax: Any, label: str) -> str:
    """A legend entry, or none if the Axes have it already."""
    return "_" if literal(label) in ax.get_legend_handles_labels()[1] else literal(label)


def n_series(ax: Any) -> int:
    """How many estimates the Axes hold already."""
    return sum(line.get_gid() == _ESTIMATE for line in ax.lines)


def estimates(ax: Any) -> list[Floats]:
    """The values of every estimate that the Axes hold."""
    return [
        np.asarray(drawn.get_ydata(), float) for drawn in ax.lines if drawn.get_gid() == _ESTIMATE
    ]


def colour(ax: Any) -> str:
    """That of the next estimate."""
    return _SERIES[n_series(ax) % len(_SERIES)][0]


def line(
    ax: Any, x: Any, y: Any, label: str | None, look: Look, *, marked: bool = False, **extra: Any
) -> Any:
    """Draw an estimate in the next style, unless the user's keywords say otherwise."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    colour, dashes, marker = _SERIES[n_series(ax) % len(_SERIES)]
    style = {"color": colour, "linestyle": dashes, "linewidth": 1.6, "gid": _ESTIMATE} | extra
    if marked:
        style |= {"marker": marker, "markersize": 5, "linestyle": "none"}
    with users_keywords():
        style |= normalize_kwargs(look.style, Line2D)
        return ax.plot(x, y, label="_" if label is None else literal(label), **style)[0]


def positions(column: "pd.Series[Any]") -> Floats:
    """A column as numbers; an ordered categorical by position."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.where(column.isna(), np.nan, column.cat.codes)
    return column.to_numpy(dtype=float)


def label_levels(axis: Any, column: "pd.Series[Any]") -> None:
    """Put the labels of an ordered categorical on an axis."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        axis.set_ticks(range(len(levels)), [literal(level) for level in levels])


def within_view(values: Floats, middle: tuple[float, float]) -> Any:
    """Which values to show: all but those further from the central 90% than half its width."""
    width = (middle[1] - middle[0]) / 2

    near = (values >= middle[0] - width) & (values <= middle[1] + width)
    return near if len(np.unique(values[near])) > 1 else np.ones(len(values), dtype=bool)


def outcome_axis(ax: Any, column: "pd.Series[Any]", look: Look) -> None:
    """Name the x axis for the outcome, and keep an outlier from setting its limits."""
    values = np.concatenate(
        [drawn.get_xdata() for drawn in ax.lines if drawn.get_gid() == _ESTIMATE]
        or [positions(column)]
    )
    shown = values[within_view(values, look.middle)]
    margin = 0.03 * np.ptp(shown) or 0.5
    ax.set_xlabel(literal(look.outcome))
    label_levels(ax.xaxis, column)
    ax.set_xlim(shown.min() - margin, shown.max() + margin)


def zero_line(ax: Any) -> None:
    """A line at no effect, behind the estimates."""
    ax.axhline(0, color="0.45", linewidth=0.7, zorder=0.5)


def legend(ax: Any, source: Any = None) -> None:
    """A legend of whatever is named here or in the `source`, estimates first.

    It goes below the Axes if the figure makes room for it, and else stays inside them.
    """
    from matplotlib.transforms import offset_copy

    handles, labels = (source or ax).get_legend_handles_labels()
    order = sorted(range(len(labels)), key=lambda at: handles[at].get_gid() != _ESTIMATE)
    if not order:
        return
    place: dict[str, Any] = {
        "loc": "best",
        "fontsize": "x-small",
        "framealpha": 0.7,
        "edgecolor": "none",
    }
    if ax.figure.get_layout_engine() is not None:
        inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
        place = {
            "frameon": False,
            "fontsize": "small",
            "ncols": int(np.clip(inches / (0.5 + 0.055 * max(map(len, labels))), 1, 4)),
            "columnspacing": 1.2,
            "borderaxespad": 0,
            "loc": "upper center",
            "bbox_to_anchor": (0.5, 0.0),
            "bbox_transform": offset_copy(ax.transAxes, ax.figure, y=-36, units="points"),
        }
    ax.legend([handles[at] for at in order], [labels[at] for at in order], **place)
