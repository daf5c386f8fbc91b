"""What a result shows of its synthetic weights, and of the donors that are treated in turn."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from drdid.core.notes import Label, listing, show
from drdid.core.record import CohortWeights
from drdid.errors import DrdidError
from drdid.results.grouping import Keys
from drdid.results.record import GroupedRecord

# So many of the largest weights fit on a line of a summary.
_NAMED = 4


def _by_cohort(record: GroupedRecord) -> Iterator[tuple[Keys, CohortWeights]]:
    if not record.weights:
        raise DrdidError("This fit has no synthetic weights. Refit with control='synthetic'.")
    design = record.design
    for each in record.weights:
        keys = {"subgroup": design.subgroups[each.subgroup]} if design.subgroups else {}
        yield keys | {"cohort": design.periods[each.cohort]}, each


def placebo_paths(record: GroupedRecord) -> pd.DataFrame:
    """The `gap` in the mean at each `event` time, of the treated and of each donor in its place.

    A gap `is_fitted` by the weights, or `is_effect` within the record's window, or neither.
    """
    blocks = []
    for keys, each in _by_cohort(record):
        if each.gaps is None or not each.placebos:
            raise DrdidError(
                "This fit has no placebos: it has draws=0, or an earlier release saved it. Refit "
                "with draws=500."
            )
        (periods,) = (~np.isnan(each.gaps[0, 0])).nonzero()
        own = (
            c for c in record.comparisons if (c.subgroup, c.cohort) == (each.subgroup, each.cohort)
        )
        later = [comparison.period for comparison in own if comparison.event >= 0]
        path = {
            "event": periods - each.cohort,
            "is_fitted": np.isin(periods, each.periods),
            "is_effect": np.isin(periods, later),
        }
        for at, name in enumerate(["treated", *each.placebos]):
            names = {"cluster": pd.Series([name] * len(periods), dtype=object), "treated": not at}
            blocks.append(pd.DataFrame(keys | names | path | {"gap": each.gaps[0, at, periods]}))
    return pd.concat(blocks, ignore_index=True)


def placebos(record: GroupedRecord) -> pd.DataFrame:
    """The frame of `Result.placebos`."""
    paths = placebo_paths(record)
    if not paths["is_effect"].any():
        raise DrdidError("This window has no treated period, so there is no effect to rank.")
    cohort, gap = [key for key in ("subgroup", "cohort") if key in paths], paths["gap"]
    columns = {
        "estimate": gap.where(paths["is_effect"]),
        "misfit_before": gap.where(paths["is_fitted"]) ** 2,
        "misfit_after": gap.where(paths["is_effect"]) ** 2,
    }
    units = paths.assign(**columns).groupby([*cohort, "cluster", "treated"], sort=False)
    frame = units[list(columns)].mean().reset_index()
    frame[["misfit_before", "misfit_after"]] **= 0.5
    frame["ratio"] = (frame["misfit_after"] / frame["misfit_before"]).fillna(0.0)
    ratios = frame.groupby(cohort, sort=False)["ratio"]
    frame["rank"] = ratios.rank(method="max", ascending=False).astype(int)
    return frame.assign(p_value=frame["rank"] / ratios.transform("size"))


def weights(record: GroupedRecord) -> pd.DataFrame:
    """The frame of `Result.weights`."""
    blocks = []
    for keys, each in _by_cohort(record):
        for kind in ("cluster", "period"):
            shares = _shares(record, each, kind)
            levels = pd.Series(list(shares), dtype=object)
            blocks.append(
                pd.DataFrame(
                    keys | {"kind": kind, "level": levels, "weight": list(shares.values())}
                )
            )
    return pd.concat(blocks, ignore_index=True)


def describe_weights(record: GroupedRecord) -> dict[str, str]:
    """A summary's lines. Cohorts' weights are averaged as their effects are."""
    aggregate = record.groups(None)[0][1]
    sizes = dict.fromkeys(((each.subgroup, each.cohort) for each in record.weights), 0.0)
    for comparison, share in zip(aggregate.comparisons, aggregate.shares[:, 0], strict=True):
        sizes[comparison.subgroup, comparison.cohort] += share
    lines, several = {}, len(record.weights) > 1
    for heading, kind in (("Donors", "cluster"), ("Earlier periods", "period")):
        each = [_shares(record, cohort, kind) for cohort in record.weights]
        average = pd.DataFrame(each).fillna(0.0).T @ np.array(list(sizes.values()))
        largest = average[average >= 0.005].nlargest(_NAMED)
        named = [f"{_name(level)} {weight:.2f}" for level, weight in largest.items()]
        effective = _span([1 / np.sum(np.square(list(shares.values()))) for shares in each], ".1f")
        lines[heading] = f"effective number {effective} of {_span(list(map(len, each)), ',')}"
        if named:
            lines[heading] += (
                f"; largest{' average' * several} weights {listing(named, quote=False)}"
            )
    if record.options.draws:
        ranks = _span([each.misfit_rank for each in record.weights], ".0%")
        lines["Earlier misfit"] = f"larger than for {ranks} of the donors, each treated in turn"
    return lines


def _shares(record: GroupedRecord, each: CohortWeights, kind: str) -> dict[Label, float]:
    if kind == "cluster":
        return dict(zip(each.donors, each.donor_weights.tolist(), strict=True))
    periods = [record.design.periods[at] for at in each.periods]
    return dict(zip(periods, each.period_weights.tolist(), strict=True))


def _name(level: object) -> str:
    return f"{level if isinstance(level, str) else show(level)}:"


def _span(values: list[float], form: str) -> str:
    return " to ".join(dict.fromkeys(format(end, form) for end in (min(values), max(values))))
