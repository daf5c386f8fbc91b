"""Figures over time: event studies, the paths of both distributions, and synthetic weights."""

from typing import Any

import numpy as np
import pandas as pd

from drdid.core.notes import show
from drdid.report import bands, canvas
from drdid.report.canvas import Look, literal, positions
from drdid.report.plots import estimable, mark_extrapolated

_COUNT = "drdid-count"
_FITTED = "Weights fitted here, so no evidence"
_NO_INTERVAL = "No interval: a base period, or too few data"
# More names than this cannot be read along one axis.
_MOST_DONORS = 20


def events(frame: pd.DataFrame, ax: Any, look: Look, *, fitted_until: int | None) -> Any:
    """Effects by event time: a thick bar is pointwise, and a thin one is uniform."""
    ax, frame = canvas.single(ax), estimable(frame)
    series = frame.groupby("quantile") if "quantile" in frame else [(None, frame)]
    middle = (len(series) - 1) / 2
    for quantile, effects in series:
        number = canvas.n_series(ax)
        # Series stand side by side around their event time; a single one stands on it.
        x = positions(effects["event"]) + 0.15 * (number - middle)
        label = look.label if quantile is None else look.named(f"Quantile {show(quantile)}")
        drawn = canvas.line(ax, x, effects["estimate"], label, look, marked=True, zorder=3)
        bands.bars(ax, x, effects, drawn.get_color(), look, named=not number)
        mark_extrapolated(ax, x, effects)
        if look.bands and frame["conf_low"].notna().any():
            _hollow(
                ax, drawn, (effects["conf_low"].isna() & effects["estimate"].notna()).to_numpy()
            )
    canvas.zero_line(ax)
    _event_axis(ax, frame, fitted_until)
    what = "" if "quantile" in frame else "mean "
    ax.set_ylabel(literal(f"Effect on {what}{look.outcome}"))
    _counts(ax, frame)
    canvas.legend(ax)
    return ax


def _hollow(ax: Any, drawn: Any, lacks_interval: Any) -> None:
    """Empty the markers that have no interval, since a bare dot would read as exact."""
    if lacks_interval.any():
        x, y = (np.asarray(values)[lacks_interval] for values in drawn.get_data())
        style = {"markersize": 7, "markerfacecolor": "white", "linestyle": "none", "zorder": 3.5}
        name = canvas.once(ax, _NO_INTERVAL)
        ax.plot(x, y, marker=drawn.get_marker(), color=drawn.get_color(), label=name, **style)


def _event_axis(ax: Any, frame: pd.DataFrame, fitted_until: int | None) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.axvline(-0.5, color="0.45", linewidth=0.7, linestyle=":", zorder=0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("Periods since treatment began")
    if fitted_until is not None and (first := frame["event"].min()) <= fitted_until:
        name = canvas.once(ax, _FITTED)
        ax.axvspan(first - 0.5, fitted_until + 0.5, color="0.93", zorder=0, label=name)


def _counts(ax: Any, frame: pd.DataFrame) -> None:
    """The clusters or cohorts behind each event time, on a strip that no bar enters."""
    from matplotlib.patches import Rectangle

    name = "treated clusters" if "treated clusters" in frame else "cohorts"
    row = len({text.get_position()[1] for text in ax.texts if text.get_gid() == _COUNT})
    style = {"ha": "center", "va": "bottom", "fontsize": "x-small", "color": "0.35", "gid": _COUNT}
    counts, height = frame.groupby("event")[name].first(), 0.055 + 0.04 * row
    for event, number in counts[:: -(-len(counts) * len(str(counts.max())) // 60)].items():
        place = event, 0.012 + 0.04 * row
        ax.text(*place, f"{number:,}", transform=ax.get_xaxis_transform(), zorder=2.4, **style)
    strip: dict[str, Any] = {"facecolor": "white", "linewidth": 0, "zorder": 2.3}
    ax.add_artist(Rectangle((0, 0), 1, height, transform=ax.transAxes, **strip))
    bands.limit_height(ax, foot=height)
    if not row:
        ax.plot([], [], color="0.35", marker="$n$", linestyle="none", label=f"Number of {name}")


def paths(frame: pd.DataFrame, ax: Any, look: Look, *, fitted_until: int | None) -> Any:
    """The treated and the counterfactual mean, or quantiles, with the latter's intervals."""
    ax = canvas.single(ax)
    for quantile, rows in frame.groupby("quantile") if "quantile" in frame else [(None, frame)]:
        x, which = (
            positions(rows["event"]),
            "" if quantile is None else f", quantile {show(quantile)}",
        )
        treated, counterfactual = (positions(rows[name]) for name in ("treated", "counterfactual"))
        drawn = canvas.line(ax, x, treated, look.named(look.sides[0] + which), look, linestyle="-")
        name, colour = literal(look.named(look.sides[1] + which)), drawn.get_color()
        ax.plot(x, counterfactual, color=colour, linestyle="--", linewidth=1.3, label=name)
        if look.bands and rows["conf_low"].notna().any():
            low, high = (treated - positions(rows[end]) for end in ("conf_high", "conf_low"))
            name = canvas.once(ax, f"{look.percent} pointwise interval")
            ax.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0, label=name)
        mark_extrapolated(ax, x, rows.assign(estimate=counterfactual))
    _event_axis(ax, frame, fitted_until)
    ax.set_ylabel(literal(look.outcome if "quantile" in frame else f"Mean {look.outcome}"))
    canvas.label_levels(ax.yaxis, frame["treated"])
    canvas.legend(ax)
    return ax


def weights(frame: pd.DataFrame, ax: Any, look: Look, *, names: tuple[str, str]) -> Any:
    """A panel for the largest donors and one for the periods, which have these column `names`."""
    from matplotlib.ticker import FixedLocator

    axes = canvas.panels(ax, 1, 2, size=(4.2, 4.6))
    keys = [key for key in ("subgroup", "cohort") if key in frame and frame[key].nunique() > 1]
    donors, periods = (frame[frame["kind"] == kind] for kind in ("cluster", "period"))
    totals = donors.groupby("level", sort=False)["weight"].sum()
    largest = totals[totals > 0].nlargest(_MOST_DONORS).index[::-1]
    in_order = pd.Index(
        max((list(p["level"]) for _, p in periods.groupby(["kind", *keys])), key=len)
    )
    in_order = in_order.append(pd.Index(periods["level"].unique()).difference(in_order, sort=False))
    for key, rows in frame.groupby(keys or np.zeros(len(frame)), sort=False):
        name = ", ".join(f"{k} {show(v)}" for k, v in zip(keys, key, strict=True)) if keys else None
        of_donors, of_periods = (
            rows[rows["kind"] == kind].set_index("level")["weight"].reindex(levels).to_numpy(float)
            for kind, levels in (("cluster", largest), ("period", in_order))
        )
        label = look.label if name is None else look.named(name)
        canvas.line(axes[0], of_donors, np.arange(len(largest)), label, look, marked=True)
        canvas.line(axes[1], np.arange(len(in_order)), of_periods, None, look, marked=True)
    axes[0].set_yticks(range(len(largest)), list(map(_text, largest)), fontsize="small")
    axes[0].set(xlabel="Weight", ylabel=literal(names[0]), xlim=(0, None))
    axes[0].grid(axis="y", color="0.92")
    ticks = list(range(len(in_order)))[:: -(-len(in_order) * len(_text(in_order[0])) // 30)]
    axes[1].xaxis.set_major_locator(FixedLocator(ticks))
    axes[1].set_xticklabels([_text(in_order[at]) for at in ticks])
    axes[1].set(xlabel=literal(names[1]), ylabel="Weight")
    canvas.zero_line(axes[1])
    canvas.legend(axes[0])
    canvas.as_panel(axes[0], 0, "Largest donors" if len(largest) < len(totals) else "Donors")
    canvas.as_panel(axes[1], 1, "Earlier periods")
    return axes


def _text(level: object) -> str:
    return literal(level if isinstance(level, str) else show(level))
