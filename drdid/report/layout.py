"""Round a frame of effects into rows of text, the same for every format."""

import math
import re
import textwrap
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

TITLE = "Distributional difference-in-differences"
UNKNOWN = "·"
MARK, EXTRAPOLATED = "†", "‡"
# The columns of a frame that has a backtest.
BACKTEST = ("backtest_low", "backtest_high")
# The last rows of a table of methods that have no history.
RANGE_ROWS = ("Lowest", "Highest")
# What is left of a line beside six columns of intervals.
WIDEST_LABEL = 24
# Titles hold the user's names, so a panel of dependence is told by this column.
_MOST_PLACES = 8
_DEPENDENCE_COLUMN = "Difference"
# One row of the frame.
_Cell: TypeAlias = dict[Hashable, Any]


@dataclass(frozen=True)
class Style:
    """The arguments of `drdid.table` that only change how it looks.

    If `compact`, a panel by event time has one line for each.
    """

    digits: int | None
    std_errors: bool
    stars: bool
    caption: str | None
    compact: bool = False
    relative: bool = False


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
    compact: bool = False


@dataclass(frozen=True)
class Page:
    """A whole table as unescaped text. `key` explains its marks; `for_readers` is for a paper."""

    caption: str | None
    header: dict[str, str]
    panels: list[Panel]
    key: str
    notes: list[str]
    for_readers: list[str]


def one_line(text: str) -> str:
    """Without line breaks, other control characters, or runs of spaces."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text).split())


def column_runs(panel: Panel, label_width: int, width: int) -> list[slice]:
    """As few runs of columns, of about equal length, as fit within `width`."""
    widths = [
        max(len(head), *(len(row.cells[at]) for row in panel.rows)) + 2
        for at, head in enumerate(panel.columns)
    ]
    for n_runs in range(1, len(widths) + 1):
        step = -(-len(widths) // n_runs)
        runs = [slice(start, start + step) for start in range(0, len(widths), step)]
        if all(label_width + sum(widths[run]) <= width for run in runs):
            break
    return runs


def fitted(panel: Panel, label_width: int, width: int) -> Panel:
    """The panel or, if it is one row of estimates and too wide, one with a line for each column."""
    if (
        sum(not row.beneath for row in panel.rows) > 1
        or len(column_runs(panel, label_width, width)) == 1
    ):
        return panel
    heads = [textwrap.shorten(row.label, 30) or "s.e." for row in panel.rows]
    rows = [
        Row(name, [row.cells[at] for row in panel.rows]) for at, name in enumerate(panel.columns)
    ]
    return Panel(panel.title, heads, rows)


def lay_out(
    frame: pd.DataFrame,
    header: dict[str, str],
    notes: Sequence[str],
    for_readers: Sequence[str],
    style: Style,
) -> Page:
    """Lay out a frame keyed by panel, row, column and level."""
    panels, digits = [], _shared_digits(frame, style)
    for title, panel_rows in frame.groupby("panel", sort=False):
        columns = sorted(panel_rows["column"].unique(), key=lambda column: column != "Mean")
        by_label: dict[Hashable, list[_Cell]] = {}
        for cell in panel_rows.to_dict("records"):
            by_label.setdefault(cell["row"], []).append(cell)
        blocks = [
            (_rows(str(label), block, columns, style, digits[title, label]), block)
            for label, block in by_label.items()
        ]
        if (
            style.compact
            and str(title).endswith("by event time")
            and _DEPENDENCE_COLUMN not in columns
        ):
            head = blocks[0][0][1:2] or next((rows[1:2] for rows, _ in blocks if rows[1:]), [])
            columns[1:1] = [row.label or "s.e." for row in head]
            lines = [_compact(rows, block, columns, bool(head), style) for rows, block in blocks]
            panels.append(Panel(str(title), columns, lines, compact=True))
        else:
            panels.append(Panel(str(title), columns, [row for rows, _ in blocks for row in rows]))
        if "weight" in frame and panel_rows["earlier_error"].notna().any():
            panels.append(_history(str(title), by_label, max(digits.values())))
    panels.sort(key=lambda panel: _DEPENDENCE_COLUMN in panel.columns)
    shares = ", as shares of the counterfactual" * style.relative
    quantiles = " and at quantiles" * any(
        column[0].isdigit() for column in frame["column"].unique()
    )
    key = [f"Effects on the treated, at the mean{quantiles}{shares}."]
    if frame["std_error"].notna().any():
        key.append(
            "Standard errors in parentheses." if style.std_errors else "Intervals are pointwise."
        )
    if BACKTEST[0] in frame:
        percent = f"{100 * frame['level'].iloc[0]:.10g}%"
        key.append(
            f"The backtest's {percent} interval allows for errors like those before the policy."
        )
    if style.stars:
        key.append("* p < 0.1, ** p < 0.05, *** p < 0.01.")
    if any(UNKNOWN in cell for panel in panels for row in panel.rows for cell in row.cells):
        key.append(f"{UNKNOWN} cannot be estimated, as on a mass point or beyond a cap.")
    if any(MARK in cell for panel in panels for row in panel.rows for cell in row.cells):
        key.append(f"{MARK} The {100 * frame['level'].iloc[0]:.10g}% interval leaves out zero.")
    if any(EXTRAPOLATED in cell for panel in panels for row in panel.rows for cell in row.cells):
        key.append(f"{EXTRAPOLATED} Extrapolated beyond the comparison groups' rows.")
    has_others = bool(quantiles) or frame["level"].nunique() > 1
    if has_others and any(panel.compact for panel in panels) and frame["std_error"].notna().any():
        notes = ["The events' other intervals are left out; summary(by='event') has all.", *notes]
    return Page(style.caption, header, panels, " ".join(key), list(notes), list(for_readers))


def _history(title: str, by_label: dict[Hashable, list[_Cell]], places: int) -> Panel:
    """The methods' earlier errors and weights, below their effects."""
    cells = [block[0] for block in by_label.values()]
    errors = [_written(cell["earlier_error"], places) for cell in cells]
    weights = ["" if math.isnan(cell["weight"]) else f"{cell['weight']:.2f}" for cell in cells]
    rows = [Row("Earlier error", errors), Row("Weight", weights)]
    return Panel(f"{title}, before the policy", list(map(str, by_label)), rows)


def _compact(
    rows: list[Row], block: list[_Cell], columns: list[str], inferred: bool, style: Style
) -> Row:
    """The estimates, with the first one's uncertainty beside it."""
    first = (cell for cell in block if cell["level"] == block[0]["level"])
    away = {cell["column"]: cell["conf_low"] > 0 or cell["conf_high"] < 0 for cell in first}
    names = [name for at, name in enumerate(columns) if not (inferred and at == 1)]
    cells = [
        cell + MARK * bool(away[name] and not style.stars)
        for name, cell in zip(names, rows[0].cells, strict=True)
    ]
    cells[1:1] = [rows[1].cells[0] if rows[1:] else ""] * inferred
    return Row(rows[0].label, cells)


def _shared_digits(frame: pd.DataFrame, style: Style) -> dict[Hashable, int]:
    """The decimals of each row: the same throughout, unless outcomes differ greatly in scale."""
    digits: dict[Hashable, int] = {}
    is_dependence = frame["column"].eq(_DEPENDENCE_COLUMN).groupby(frame["panel"]).transform("any")
    for _, part in frame.groupby(is_dependence):
        needed: dict[Hashable, int] = {}
        for title, panel in part.groupby("panel"):
            if title == "Effects":
                needed |= {(title, row): _digits(b, style) for row, b in panel.groupby("row")}
            else:
                needed |= dict.fromkeys(
                    ((title, row) for row in panel["row"]), _digits(panel, style)
                )
        most = max(needed.values())
        digits |= {key: most if most - places <= 2 else places for key, places in needed.items()}
    return digits


def _digits(block: pd.DataFrame, style: Style) -> int:
    if style.digits is not None:
        return style.digits
    sizes = np.fmax(block["estimate"].abs().to_numpy(), 3 * block["std_error"].to_numpy())
    sizes = sizes[np.isfinite(sizes) & (sizes > 1e-12)]
    places = max(2 - math.floor(math.log10(np.median(sizes))), 0) if sizes.size else 2
    widths = block["conf_high"] - block["conf_low"]
    if (widths > 1e-12).any():  # No interval may look like a point.
        places = min(max(places, -math.floor(math.log10(widths[widths > 1e-12].min()))), places + 3)
    return places


def _written(value: float, places: int) -> str:
    """To so many decimal places. A tiny number's leading zeros go into an exponent."""
    if places > _MOST_PLACES and abs(value) < 1e-4:
        return f"{_written(value * 10 ** (places - 2), 2)}e-{places - 2}"
    return f"{round(value, places) + 0.0:.{places}f}"


def _rows(
    label: str, block: list[_Cell], columns: list[str], style: Style, places: int
) -> list[Row]:
    by_level: dict[float, dict[str, _Cell]] = {}
    for cell in block:
        by_level.setdefault(cell["level"], {})[cell["column"]] = cell
    inferred = any(not math.isnan(cell["std_error"]) for cell in block)

    def number(value: float) -> str:
        return UNKNOWN if math.isnan(value) else _written(value, places)

    def estimate(cell: _Cell) -> str:
        if inferred and math.isnan(cell["std_error"]):
            return UNKNOWN
        stars = sum(cell["p_value"] < cut for cut in (0.1, 0.05, 0.01)) if style.stars else 0
        is_marked = bool(cell.get("extrapolated"))  # A table pickled by 0.1.0 has no such column.
        return number(cell["estimate"]) + "*" * stars + EXTRAPOLATED * is_marked

    def beneath(name: str, cells: dict[str, _Cell], shown: Sequence[str]) -> Row:
        texts = {c: f"({', '.join(number(cell[n]) for n in shown)})" for c, cell in cells.items()}
        return Row(name, [texts.get(column, "") for column in columns], beneath=True)

    widest = by_level[max(by_level)]
    rows = [Row(label, [estimate(widest[c]) if c in widest else "" for c in columns])]
    for level, cells in by_level.items() if inferred else ():
        name = "" if style.std_errors else f"{100 * level:.10g}% CI"
        shown = ["std_error"] if style.std_errors else ["conf_low", "conf_high"]
        rows.append(beneath(name, cells, shown))
    for cells in by_level.values():
        if not all(math.isnan(cell.get(BACKTEST[0], math.nan)) for cell in cells.values()):
            rows.append(beneath("Backtest", cells, BACKTEST))
    return rows
