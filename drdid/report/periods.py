"""Figures over time: event studies, the paths of both distributions, and synthetic weights."""

from collections.abc import Sequence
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
    series = _series(frame)
    middle = (len(series) - 1) / 2
    for term, effects in series:
        number = canvas.n_series(ax)
        # Series stand side by side around their event time; a single one stands on it.
        x = positions(effects["event"]) + 0.15 * (number - middle)
        label = look.label if term is None else look.named(term)
        drawn = canvas.line(ax, x, effects["estimate"], label, look, marked=True, zorder=3)
        bands.bars(ax, x, effects, drawn.get_color(), look, named=not number)
        mark_extrapolated(ax, x, effects)
        if look.bands and frame["conf_low"].notna().any():
            _hollow(
                ax, drawn, (effects["conf_low"].isna() & effects["estimate"].notna()).to_numpy()
            )
    canvas.zero_line(ax)
    _event_axis(ax, frame, fitted_until)
    ax.set_ylabel(literal(f"Effect on {_measured(frame, look).replace('Mean ', 'mean ', 1)}"))
    _counts(ax, frame)
    canvas.legend(ax)
    return ax


def _series(frame: pd.DataFrame) -> list[tuple[str | None, pd.DataFrame]]:
    """The rows of each `term`, with its name unless the axis has that."""
    series = [(str(term), rows) for term, rows in frame.groupby("term", sort=False)]
    is_alone = len(series) == 1 and not series[0][0].startswith("Quantile")
    return [(None if is_alone else term, rows) for term, rows in series]


def _measured(frame: pd.DataFrame, look: Look) -> str:
    term = frame["term"].iloc[0]
    if _series(frame)[0][0] is not None:
        return look.outcome
    return f"Mean {look.outcome}" if term == "Mean" else f"{look.outcome}: {term}"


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
    from matplotlib import rc_context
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
        with rc_context({"text.usetex": False}):  # A marker is drawn at once, and needs no LaTeX.
            ax.plot([], [], color="0.35", marker="$n$", linestyle="none", label=f"Number of {name}")


def paths(frame: pd.DataFrame, ax: Any, look: Look, *, fitted_until: int | None) -> Any:
    """The treated and the counterfactual statistics, with the latter's intervals.

    They run over event times or, if the frame has a `position` for each `period`, over those.
    """
    ax = canvas.single(ax)
    for term, rows in _series(frame):
        x = positions(rows["position" if "position" in frame else "event"])
        which = "" if term is None else f", {term.replace('Quantile', 'quantile')}"
        treated, counterfactual = (positions(rows[name]) for name in ("treated", "counterfactual"))
        drawn = canvas.line(ax, x, treated, look.named(look.sides[0] + which), look, linestyle="-")
        name, colour = literal(look.named(look.sides[1] + which)), drawn.get_color()
        ax.plot(x, counterfactual, color=colour, linestyle="--", linewidth=1.3, label=name)
        for kind in look.limits()[-1:] if rows["conf_low"].notna().any() else ():
            low, high = (treated - positions(rows[f"{kind}_{end}"]) for end in ("high", "low"))
            name = canvas.once(ax, f"{look.percent} {bands.NAMES[kind]}")
            ax.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0, label=name)
        mark_extrapolated(ax, x, rows.assign(estimate=counterfactual))
    if "position" in frame:
        _calendar_axis(ax, frame)
    else:
        _event_axis(ax, frame, fitted_until)
    ax.set_ylabel(literal(_measured(frame, look)))
    canvas.label_levels(ax.yaxis, frame["treated"])
    canvas.legend(ax)
    return ax


def _calendar_axis(ax: Any, frame: pd.DataFrame) -> None:
    """With a line before each period that `is_start` of a cohort's treatment."""
    periods = frame.drop_duplicates("position").sort_values("position")
    x = positions(periods["position"])
    before = x - np.diff(x, prepend=x[0] - (np.diff(x).min() if len(x) > 1 else 1)) / 2
    for start in before[periods["is_start"].to_numpy()]:
        name = canvas.once(ax, "Treatment begins")
        ax.axvline(start, color="0.45", linewidth=0.7, linestyle=":", zorder=0.5, label=name)
    _name_periods(ax, x, periods["period"].tolist())
    ax.set_xlabel(literal(frame["time"].iloc[0]))


def _name_periods(ax: Any, x: Any, periods: Sequence[object]) -> None:
    """As many as can be read."""
    names = list(map(_text, periods))
    every = slice(None, None, -(-len(names) * (max(map(len, names)) + 2) // 66))
    ax.set_xticks(x[every], names[every])


def timing(frame: pd.DataFrame, ax: Any, look: Look, *, names: tuple[str, str]) -> Any:
    """A tile for each `cohort` and `period` that is used, dark if it `is_treated`.

    `names` has those of the time column and of the treated state.
    """
    cohorts, ax = frame["cohort"].unique().tolist(), canvas.single(ax)
    colours = {False: "#C6DBEF", True: canvas.colour(ax)}
    with canvas.users_keywords():
        style = {
            "color": frame["is_treated"].map(colours).tolist(),
            "edgecolor": "white",
        } | look.style
        ax.barh(frame["cohort"].map(cohorts.index), 1, 0.9, frame["position"] - 0.5, **style)
    every = slice(None, None, -(-len(cohorts) // 25))
    ax.set_yticks(np.arange(len(cohorts))[every], list(map(literal, cohorts))[every])
    periods = frame.drop_duplicates("position").sort_values("position")
    _name_periods(ax, positions(periods["position"]), periods["period"].tolist())
    ax.set(xlabel=literal(names[0]), ylabel="Cohort", ylim=(len(cohorts) - 0.5, -0.5))
    ax.set_xlim(frame["position"].min() - 0.5, frame["position"].max() + 0.5)
    for state, name in ((False, f"Not {names[1].lower()}"), (True, names[1])):
        ax.fill([], [], color=colours[state], label=name)
    canvas.legend(ax)
    return ax


def placebos(frame: pd.DataFrame, ax: Any, look: Look, *, fitted_until: int | None) -> Any:
    """The treated's `gap` over those of the donors, each treated in turn."""
    ax, treated = canvas.single(ax), frame[frame["treated"]]
    for _, donor in frame[~frame["treated"]].groupby("cluster", sort=False):
        name = canvas.once(ax, "A donor, treated in turn")
        ax.plot(donor["event"], donor["gap"], color="0.7", linewidth=0.6, label=name)
    rank = f" (p = {treated['p_value'].iloc[0]:.3f} by rank)" * bool(
        treated["p_value"].notna().any()
    )
    canvas.line(
        ax, treated["event"], treated["gap"], look.named("Treated") + rank, look, linewidth=2.2
    )
    canvas.zero_line(ax)
    _event_axis(ax, frame, fitted_until)
    ax.set_ylabel(literal(f"Mean {look.outcome}, less the synthetic control's"))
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
