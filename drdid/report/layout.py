"""Lay a frame of effects out in panels of text, the same for every format."""

import math
import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from drdid.report.page import (
    EXTRAPOLATED,
    FEW_DF,
    MARK,
    MOST_FLAGGED_DF,
    UNKNOWN,
    Page,
    Panel,
    Row,
    Text,
)
from drdid.report.rounding import places_for, shared_digits, written

# Pickled tables look for their page and its parts here.
__all__ = ["Page", "Panel", "Row", "Style"]

# The columns of a frame that has a backtest, and of one that has bounds.
BACKTEST, BOUNDS = ("backtest_low", "backtest_high"), ("lower", "upper")
# The last rows of a table of methods that have no history.
RANGE_ROWS = ("Lowest", "Highest")
# Two values of the column `scale`. Any other statistic has a scale, and decimals, of its own.
IN_UNITS, DEPENDENCE = "", " dependence"
_LIMITS, _LEVELS = ("conf_low", "conf_high"), "Counterfactual"
# One row of the frame.
_Cell: TypeAlias = dict[Hashable, Any]


@dataclass(frozen=True)
class Style:
    """The arguments of `drdid.table` that only change how it looks.

    If `compact`, a panel by event time has one line for each. `subject` says what the numbers are,
    if they are not effects on the treated.
    """

    digits: int | None
    std_errors: bool
    stars: bool
    caption: str | None
    compact: bool = False
    relative: bool = False
    counterfactual: bool = False
    layout: str = "rows"
    notes: tuple[str, ...] = ()
    subject: str | None = None


def lay_out(
    frame: pd.DataFrame,
    header: dict[str, str],
    notes: Sequence[str],
    for_readers: Sequence[str],
    style: Style,
    facts: pd.DataFrame | None,
) -> Page:
    """Lay out a frame keyed by panel, row, column and level, and the `facts` of its rows."""
    if "scale" not in frame:  # As in a table that was pickled by 0.2.0.
        is_pair = frame["column"].eq("Difference").groupby(frame["panel"]).transform("any")
        frame = frame.assign(scale=np.where(is_pair, DEPENDENCE, IN_UNITS))
    digits = shared_digits(frame, style.digits)
    places = [digits[key] for key in zip(frame["scale"], frame["panel"], frame["row"], strict=True)]
    parts = sorted(frame.assign(places=places).groupby("panel", sort=False), key=_is_dependence)
    panels = [panel for title, rows in parts for panel in _panels(str(title), rows, style)]
    has_others = frame["column"].nunique() > 1 or frame["level"].nunique() > 1
    if has_others and any(panel.compact for panel in panels) and frame["std_error"].notna().any():
        notes = ["The events' other intervals are left out; summary(by='event') has all.", *notes]
    foot = None
    if facts is not None:
        panels[0], foot = _placed(_facts(facts, digits, style), facts, panels[0], style)
    return Page(
        style.caption,
        header,
        panels,
        " ".join(_key(frame, panels, style)),
        [*notes, *style.notes],
        [*for_readers, *style.notes],
        foot,
        in_header=style.layout == "rows" and facts is not None and facts["fit"].nunique() == 1,
    )


def _is_dependence(part: tuple[Any, pd.DataFrame]) -> bool:
    return bool(part[1]["scale"].eq(DEPENDENCE).all())


def _is_quantile(column: str) -> bool:
    return bool(re.fullmatch(r"0\.\d+|[\d.]+e-\d+", column))


def _key(frame: pd.DataFrame, panels: Sequence[Panel], style: Style) -> Iterator[str]:
    """What the numbers are, and what each mark that appears means."""
    columns = frame["column"].unique().tolist()
    where = ["the mean"] * ("Mean" in columns) + ["quantiles"] * any(map(_is_quantile, columns))
    at = f", at {' and at '.join(where)}" * bool(
        where and frame["scale"].isin([IN_UNITS, DEPENDENCE]).all()
    )
    shares = ", as shares of the counterfactual" * style.relative
    yield f"{style.subject or 'Effects on the treated' + at}{shares}."
    if frame["std_error"].notna().any() or frame["conf_low"].notna().any():
        yield "Standard errors in parentheses." if style.std_errors else "Intervals are pointwise."
    percent = _percent(frame["level"].iloc[0])
    if BACKTEST[0] in frame:
        yield f"The backtest's {percent}interval allows for errors like those before the policy."
    if style.stars:
        yield "* p < 0.1, ** p < 0.05, *** p < 0.01."
    cells = (cell for panel in panels for row in panel.rows for cell in row.cells)
    shown = "".join(cell for cell in cells if not isinstance(cell, Text))
    meanings = {
        UNKNOWN: "cannot be estimated, as on a mass point or beyond a cap.",
        MARK: f"The {percent}interval leaves out zero.",
        EXTRAPOLATED: "Extrapolated beyond the comparison groups' rows.",
    }
    yield from (f"{mark} {meaning}" for mark, meaning in meanings.items() if mark in shown)
    if FEW_DF in shown:
        few = frame["df"][(frame["df"] < MOST_FLAGGED_DF) & frame["std_error"].notna()]
        span = " to ".join(dict.fromkeys(f"{end:.2g}" for end in (few.min(), few.max())))
        yield f"{FEW_DF} Few degrees of freedom ({span}): two standard errors understate the doubt."


def _percent(level: float) -> str:
    """With a space after it; nothing for a frame that has lost its level, which is then 0."""
    return f"{100 * level:.10g}% " * bool(level)


def _panels(title: str, frame: pd.DataFrame, style: Style) -> Iterator[Panel]:
    """One panel of the frame, and any history of its rows."""
    columns = sorted(frame["column"].unique(), key=lambda column: column != "Mean")
    blocks: dict[str, list[_Cell]] = {}
    for cell in frame.to_dict("records"):
        blocks.setdefault(str(cell["row"]), []).append(cell)
    rows = [_rows(label, block, columns, style) for label, block in blocks.items()]
    history = _history(blocks) if "weight" in frame and frame["earlier_error"].notna().any() else []
    is_dependence = _is_dependence((title, frame))
    if style.layout == "columns" and not is_dependence:
        yield Panel(title, list(blocks), [*_turned(rows, columns), *history])
        return
    if style.compact and title.endswith("by event time") and not is_dependence:
        head = next((own[1:2] for own in rows if own[1:] and own[1].label != _LEVELS), [])
        both = zip(rows, blocks.values(), strict=True)
        lines = [_compact(own, block, columns, bool(head), style) for own, block in both]
        heads = [columns[0], *(row.label or "s.e." for row in head), *columns[1:]]
        yield Panel(title, heads, lines, compact=True)
    else:
        yield Panel(title, columns, [row for own in rows for row in own])
    if history:
        yield Panel(f"{title}, before the policy", list(blocks), history)


def _turned(blocks: Sequence[Sequence[Row]], columns: Sequence[str]) -> list[Row]:
    """With a column for each block of rows, and a block for each of the `columns`."""
    beneath = [{row.label: row for row in block[1:]} for block in blocks]
    labels = dict.fromkeys(label for own in sorted(beneath, key=len)[::-1] for label in own)
    turned = []
    for at, column in enumerate(columns):
        name = f"Quantile {column}" if _is_quantile(column) else column
        turned.append(Row(name, [block[0].cells[at] for block in blocks]))
        for label in labels:
            cells = [own[label].cells[at] if label in own else "" for own in beneath]
            turned += [Row(label, cells, beneath=True)] * any(cells)
    return turned


def _history(blocks: dict[str, list[_Cell]]) -> list[Row]:
    """The methods' earlier errors and weights."""
    cells = [block[0] for block in blocks.values()]
    places = max(cell["places"] for cell in cells)
    errors = [written(cell["earlier_error"], places) for cell in cells]
    weights = ["" if math.isnan(cell["weight"]) else f"{cell['weight']:.2f}" for cell in cells]
    return [Row("Earlier error", errors), Row("Weight", weights)]


def _facts(facts: pd.DataFrame, digits: dict[Hashable, int], style: Style) -> list[Row]:
    """Those that any row of effects has, with a cell for each such row."""
    names, plain = facts["row"].tolist(), facts["plain_name"]
    places = [
        digits.get((IN_UNITS, "Effects", name), max(digits.values(), default=2)) for name in names
    ]
    if style.relative and style.digits is None:
        places = [
            places_for(np.array([size]))
            for size in np.fmax(facts["plain"].abs(), 3 * facts["plain_error"])
        ]

    def row(label: str, column: str, form: Any, *, beneath: bool = False) -> list[Row]:
        both = zip(facts[column], places, strict=True)
        cells = ["" if math.isnan(value) else form(value, n) for value, n in both]
        return [Row(label, cells, beneath)] * any(cells)

    return [
        *row("N", "nobs", lambda value, _: f"{value:,.0f}"),
        *row("Clusters", "clusters", lambda value, _: f"{value:,.0f}"),
        *row(plain.iloc[0] if plain.nunique() == 1 else "Plain difference", "plain", written),
        *row("", "plain_error", lambda value, n: f"({written(value, n)})", beneath=True),
        *row("Pre-trend p", "pretrend", lambda value, _: f"{value:.3f}"),
    ]


def _placed(
    rows: list[Row], facts: pd.DataFrame, effects: Panel, style: Style
) -> tuple[Panel, Panel]:
    """The panel of `effects`, and its foot. Where fits are rows, each has its own facts beneath."""
    if style.layout == "columns":
        return effects, Panel("", effects.columns, rows)
    blank, foot, is_shared = [""] * (len(effects.columns) - 1), [], True
    own: dict[str, list[Row]] = {name: [] for name in facts["row"]}
    for row, below in zip(rows, [*rows[1:], rows[0]], strict=True):
        if not row.beneath:  # A standard error goes with its estimate.
            is_shared = (
                len({*zip(row.cells, (below if below.beneath else row).cells, strict=True)}) == 1
            )
        if is_shared:
            foot.append(Row(row.label, [row.cells[0], *blank], row.beneath))
        for name, cell in zip(own, row.cells, strict=True):
            own[name] += [Row(row.label, [cell, *blank], beneath=True)] * bool(
                cell and not is_shared
            )
    if facts["fit"].nunique() == 1:
        for name, beneath in own.items():
            foot += [Row(r.label and f"{r.label}, {name}", r.cells, not r.label) for r in beneath]
        return effects, Panel("", effects.columns, foot)
    lines, name = [], ""
    for row, below in zip(effects.rows, [*effects.rows[1:], effects.rows[0]], strict=True):
        name = name if row.beneath else row.label
        lines += [row, *own[name] * (not below.beneath)]
    return Panel(effects.title, effects.columns, lines), Panel("", effects.columns, foot)


def _compact(
    rows: list[Row], block: list[_Cell], columns: list[str], inferred: bool, style: Style
) -> Row:
    """The estimates, with the first one's uncertainty beside it."""
    first = (cell for cell in block if cell["level"] == block[0]["level"])
    away = {cell["column"]: cell["conf_low"] > 0 or cell["conf_high"] < 0 for cell in first}
    cells = [
        cell + MARK * bool(away[name] and not style.stars)
        for name, cell in zip(columns, rows[0].cells, strict=True)
    ]
    cells[1:1] = [rows[1].cells[0] if rows[1:] and rows[1].label != _LEVELS else ""] * inferred
    return Row(rows[0].label, cells)


def _rows(label: str, block: list[_Cell], columns: list[str], style: Style) -> list[Row]:
    """The estimates of one row of the frame, and all that goes beneath them."""
    by_level: dict[float, dict[str, _Cell]] = {}
    for cell in block:
        by_level.setdefault(cell["level"], {})[cell["column"]] = cell
    has_errors = any(not math.isnan(cell["std_error"]) for cell in block)
    has_limits = any(not math.isnan(cell["conf_low"]) for cell in block)

    def numbers(cell: _Cell, names: Sequence[str]) -> str:
        return ", ".join(written(cell[name], cell["places"]) for name in names)

    def estimate(cell: _Cell) -> str:
        if BOUNDS[0] in cell:
            return f"[{numbers(cell, BOUNDS)}]"
        if has_errors and math.isnan(cell["std_error"]):
            return UNKNOWN
        stars = sum(cell["p_value"] < cut for cut in (0.1, 0.05, 0.01)) if style.stars else 0
        is_marked = bool(cell.get("extrapolated"))  # A table pickled by 0.1.0 has no such column.
        return numbers(cell, ["estimate"]) + "*" * stars + EXTRAPOLATED * is_marked

    def std_error(cell: _Cell) -> str:
        is_few = cell.get("df", math.nan) < MOST_FLAGGED_DF and not math.isnan(cell["std_error"])
        return f"({numbers(cell, ['std_error'])})" + FEW_DF * is_few

    def counterfactual(cell: _Cell) -> str:
        if isinstance(value := cell["counterfactual"], str):
            return Text(value)
        is_own = style.relative and style.digits is None
        return written(value, places_for(np.array([value])) if is_own else cell["places"])

    def row(name: str, cells: dict[str, _Cell], text: Any, *, beneath: bool = True) -> Row:
        return Row(name, [text(cells[c]) if c in cells else "" for c in columns], beneath)

    widest = by_level[max(by_level)]
    rows = [row(label, widest, estimate, beneath=False)]
    for level, cells in by_level.items() if has_errors or has_limits else ():
        limits = row(f"{_percent(level)}CI", cells, lambda c: f"({numbers(c, _LIMITS)})")
        rows.append(row("", cells, std_error) if style.std_errors else limits)
    for cells in by_level.values():
        if not all(math.isnan(cell.get(BACKTEST[0], math.nan)) for cell in cells.values()):
            rows.append(row("Backtest", cells, lambda cell: f"({numbers(cell, BACKTEST)})"))
    if style.counterfactual and any(pd.notna(cell.get("counterfactual")) for cell in block):
        rows.append(row(_LEVELS, widest, counterfactual))
    return rows
