"""Say when another assumption would take an effect out of its 90% interval."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from drdid.core.cell_table import SIGNS
from drdid.core.notes import show
from drdid.core.options import PLUG_INS
from drdid.inference import alternatives
from drdid.inference.aggregate import Aggregate
from drdid.inference.effect_vector import EffectVector
from drdid.inference.statistic_effects import StatisticEffect, of_values
from drdid.inference.statistics import MEAN, Statistic, mean_and_quantiles
from drdid.numerics.arrays import Floats
from drdid.numerics.links import LINKS
from drdid.results import frames
from drdid.results.record import GroupedRecord

DEPENDS = "depends on the assumption"


def against_another_assumption(
    record: GroupedRecord, levels: Sequence[float] = frames.QUANTILES, *, subgroups: bool = True
) -> Iterator[str]:
    """Say so if another assumption takes the mean's or a quantile's effect out of its 90% interval.

    The effects are the average's, and perhaps those of the `subgroups`.
    """
    is_split = subgroups and record.design.subgroups
    groups = record.groups(None) + (record.groups("subgroup") if is_split else [])
    found = [
        (*gap, keys, sign)
        for keys, average in groups
        for sign in set(average.signs)
        if (gap := _largest_gap(record, average.of_sign(sign), np.array(levels, float)))
    ]
    if found:
        _, term, estimate, other, keys, sign = max(found, key=lambda gap: gap[0])
        estimate, other = sign * estimate, sign * other
        where = f" in subgroup {show(keys['subgroup'])}" if keys else ""
        where += f" among {'rises' if sign > 0 else 'falls'}" * record.has_falls
        name = "the logit" if record.rules.method.is_additive else "quantile DiD"
        name = "the plain DiD" if term == "mean" and not record.rules.method.is_additive else name
        yield (
            f"The effect on {record.grids[0].name!r} depends on the assumption by more than its "
            f"noise: at the {term}{where} it is {estimate:.3g}, and under {name} about "
            f"{other:.2g}. Compare the methods with robustness()."
        )


def _largest_gap(
    record: GroupedRecord, average: Aggregate, levels: Floats
) -> tuple[float, str, float, float] | None:
    """That gap in half-widths, if it is over one; its term; and the two effects.

    The other assumption is quantile DiD or, for an additive method, the logit. Both agree with any
    method if the groups are alike. They know no covariates and no earlier periods, so a gap counts
    only as far as the fit's own assumption shows it without those too.
    """
    contrast = record.contrast(average)
    parts = [comparison.outcomes[0] for comparison in average.comparisons]
    if not contrast.correction or not any(map(alternatives.groups_differ, parts)):
        return None
    effect = EffectVector.of(contrast, mean_and_quantiles(levels))
    study = parts, average.shares[:, 0], record.grids[0].thresholds
    is_plug_in = record.options.method in PLUG_INS
    linked = alternatives.under_link(*study, LINKS["logit" if is_plug_in else record.options.link])
    added = alternatives.under_quantile_did(*study)
    other, simple = (linked, added) if record.rules.method.is_additive else (added, linked)

    def terms(quantiles: Floats) -> Floats:
        return np.append(quantiles.mean(), np.interp(levels, alternatives.LEVELS, quantiles))

    gaps = terms(other) - np.append(0.0, contrast.counterfactual.quantiles(levels, slice(1)))
    means = average.average([part.means for part in parts], draws=False)
    gaps[0] = effect.estimate[0] - SIGNS[: len(means)] @ means
    columns = effect.columns(0.9)
    half_widths = columns["conf_high"] - effect.estimate
    sizes = np.minimum(np.abs(gaps), alternatives.largest_change(*study))
    if record.design.terms or record.options.base == "all" or record.weights:
        sizes = np.minimum(sizes, (terms(other) - terms(simple)) * np.sign(gaps))
    is_known = ~effect.near_mass_point & (half_widths > 0)
    ratios = np.divide(sizes, half_widths, out=np.zeros(len(sizes)), where=is_known)
    if ratios[at := int(ratios.argmax())] <= 1:
        return None
    term = f"{levels[at - 1]:g}-quantile" if at else "mean"
    return ratios[at], term, effect.estimate[at], effect.estimate[at] - gaps[at]


def depends_on_assumption(record: GroupedRecord, statistics: Sequence[Statistic]) -> Iterator[str]:
    """The same for other statistics, which may differ even if the mean and quantiles agree."""
    others, average = [each for each in statistics if each is not MEAN], record.groups(None)[0][1]
    if not others or record.labels[0] is not None:
        return
    for sign in sorted(set(average.signs), reverse=True):
        where = f" among {'rises' if sign > 0 else 'falls'}" * record.has_falls
        for statistic, estimate, name, other in _far_off(record, average.of_sign(sign), others):
            yield (
                f"The effect on the statistic {statistic.name!r} of {record.grids[0].name!r} "
                f"depends on the assumption by more than its noise: it is {sign * estimate:.3g}"
                f"{where}, and under {name} about {sign * other:.2g}. Compare the methods with "
                "robustness()."
            )


def _far_off(
    record: GroupedRecord, average: Aggregate, statistics: Sequence[Statistic]
) -> Iterator[tuple[Statistic, float, str, float]]:
    """Each such statistic, its effect, the assumption that lies furthest off, and its effect."""
    contrast = record.contrast(average)
    parts = [comparison.outcomes[0] for comparison in average.comparisons]
    if not contrast.correction or not any(map(alternatives.groups_differ, parts)):
        return
    study, side = (parts, average.shares[:, 0], record.grids[0].thresholds), contrast.counterfactual

    def effects(quantiles: Floats) -> Floats:
        rough = of_values(quantiles, side, np.full(len(quantiles), 1 / len(quantiles)))
        treated = of_values(contrast.treated.within_bins.values, contrast.treated)
        both = replace(contrast, treated=treated, counterfactual=rough)
        return np.asarray(StatisticEffect.of(both, statistics).draws[0])

    link = "logit" if record.options.method in PLUG_INS else record.options.link
    under = {
        f"the {name} link": effects(alternatives.under_link(*study, LINKS[name]))
        for name in dict.fromkeys(["logit", "identity", link])
    } | {"quantile DiD": effects(alternatives.under_quantile_did(*study))}
    simple = under["quantile DiD" if contrast.is_additive else f"the {link} link"]
    others = np.array(list(under.values()))
    gaps = others - effects(alternatives.quantiles(np.sort(side.cdf[0].clip(0, 1)), study[2]))
    # A gap counts only as far as the fit's own assumption shows it without covariates too.
    sizes = np.nan_to_num(np.minimum(np.abs(gaps), (others - simple) * np.sign(gaps)))
    effect = EffectVector.of(contrast, statistics)
    half_widths = effect.columns(0.9)["conf_high"] - effect.estimate
    for at in np.flatnonzero((sizes.max(axis=0) > half_widths) & (half_widths > 0)).tolist():
        furthest, estimate = sizes[:, at].argmax(), effect.estimate[at]
        yield statistics[at], estimate, list(under)[furthest], estimate + gaps[furthest, at]
