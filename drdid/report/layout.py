"""Round a frame of effects into rows of text, the same for every format."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

TITLE = "Distributional difference-in-differences"
UNKNOWN = "·"


@dataclass(frozen=True)
class Style:
    """The arguments of `drdid.table` that only change how it looks."""

    digits: int | None
    std_errors: bool
    stars: bool
    caption: str | None


@dataclass(frozen=True)
class Row:
    """A row of estimates, or one of the rows of uncertainty that are `beneath` it."""

    label: str
    cells: list[str]
    beneath: bool = False


@dataclass(frozen=True)
class Panel:
    """A block of rows under one set of column heads."""

    title: str
    columns: list[str]
    rows: list[Row]


@dataclass(frozen=True)
class Page:
    """A whole table as unescaped text. `key` explains its marks."""

    caption: str | None
    header: dict[str, str]
    panels: list[Panel]
    key: str
    notes: list[str]


def lay_out(
    frame: pd.DataFrame, header: dict[str, str], notes: tuple[str, ...], style: Style
) -> Page:
    """Lay out a frame keyed by panel, row, column and level."""
    panels = []
    for title, own in frame.groupby("panel", sort=False):
        columns = sorted(own["column"].unique(), key=lambda column: column != "Mean")
        shared = None if title == "Effects" else _digits(own, style)
        rows = [
            row
            for label, block in own.groupby("row", sort=False)
            for row in _rows(str(label), block, columns, style, shared)
        ]
        panels.append(Panel(str(title), columns, rows))
    panels.sort(key=lambda panel: panel.title.startswith("Dependence"))
    key = ["Effects on the treated, at the mean and at quantiles."]
    if frame["std_error"].notna().any():
        key.append(
            "Standard errors in parentheses." if style.std_errors else "Intervals are pointwise."
        )
    if style.stars:
        key.append("* p < 0.1, ** p < 0.05, *** p < 0.01.")
    if any(UNKNOWN in cell for panel in panels for row in panel.rows for cell in row.cells):
        key.append(f"{UNKNOWN} cannot be estimated, as on a mass point or beyond a cap.")
    return Page(style.caption, header, panels, " ".join(key), list(notes))


def _digits(block: pd.DataFrame, style: Style) -> int:
    if style.digits is not None:
        return style.digits
    sizes = np.fmax(block["estimate"].abs().to_numpy(), 3 * block["std_error"].to_numpy())
    sizes = sizes[np.isfinite(sizes) & (sizes > 1e-12)]
    return max(2 - math.floor(math.log10(np.median(sizes))), 0) if sizes.size else 2


def _rows(
    label: str, block: pd.DataFrame, columns: list[str], style: Style, digits: int | None
) -> list[Row]:
    places = _digits(block, style) if digits is None else digits
    widths = block["conf_high"] - block["conf_low"]
    if style.digits is None and (widths > 0).any():  # No interval may look like a point.
        places = min(max(places, -math.floor(math.log10(widths[widths > 0].min()))), places + 3)
    by_level: dict[float, dict[str, Any]] = {}
    for cell in block.to_dict("records"):
        by_level.setdefault(cell["level"], {})[cell["column"]] = cell
    inferred = block["std_error"].notna().any()

    def number(value: float) -> str:
        return UNKNOWN if math.isnan(value) else f"{round(value, places) + 0.0:.{places}f}"

    def estimate(cell: dict[str, Any]) -> str:
        if inferred and math.isnan(cell["std_error"]):
            return UNKNOWN
        stars = sum(cell["p_value"] < cut for cut in (0.1, 0.05, 0.01)) if style.stars else 0
        return number(cell["estimate"]) + "*" * stars

    def uncertainty(cell: dict[str, Any]) -> str:
        shown = ["std_error"] if style.std_errors else ["conf_low", "conf_high"]
        return f"({', '.join(number(cell[name]) for name in shown)})"

    widest = by_level[max(by_level)]
    rows = [Row(label, [estimate(widest[c]) if c in widest else "" for c in columns])]
    for level, cells in by_level.items() if inferred else ():
        name = "" if style.std_errors else f"{100 * level:.10g}% CI"
        rows.append(Row(name, [uncertainty(cells[c]) if c in cells else "" for c in columns], True))
    return rows
