"""What the reader of an outcome's effects has to know, beyond the notes of the fit."""

from collections.abc import Iterator, Sequence

import numpy as np

from drdid.core.cell_table import SIGNS
from drdid.core.notes import first_sentence, listing, show
from drdid.core.options import PLUG_INS
from drdid.core.within_bins import ROUNDING
from drdid.inference import alternatives, quantiles
from drdid.inference.aggregate import Aggregate
from drdid.inference.contrast import Contrast
from drdid.inference.effect_vector import EffectVector
from drdid.inference.intervals import percentile
from drdid.inference.paper import PaperBand
from drdid.numerics.arrays import Floats
from drdid.numerics.links import LINKS
from drdid.results import frames, statistics
from drdid.results.bounds import bounds
from drdid.results.record import GroupedRecord

# With fewer clusters, Student's 99% limits can pass the outcome's whole range.
_VERY_FEW = 6
# A split at random seldom moves this share of an average to other event times.
_UNEQUAL_TIMING = 0.1
# The largest of even 10,000 normal t-ratios passes this in under 1% of samples.
_LARGEST_USUAL_CRITICAL = 5.0
DEPENDS = "depends on the assumption"
_TOO_WIDE = "An interval wider than the range of"


def remarks(record: GroupedRecord, contrast: Contrast) -> Iterator[str]:
    """What the reader of this outcome's effects has to know."""
    name, labels = record.grids[0].name, record.labels[0]
    if record.weights:
        yield "The weights are fitted to the earlier periods, so the effects there are no evidence."
    if record.rules.method.means_only:
        return
    if labels is not None:
        order = listing(labels, 12, separator=" < ")
        yield f"{name!r} is ordered ({order}): it has no mean, and quantile effects count steps."
    if labels is None:
        yield from _against_another_assumption(record)
    if record.rules.method.is_additive:
        yield from _of_an_additive_method(record)
    if any(comparison.outcomes[0].other_bound for comparison in record.comparisons):
        first = bounds(record, np.array([0.5]), None).iloc[0]
        falls = " for rises, and the upper for falls" * record.has_falls
        yield (
            f"With ties in {name!r}, changes-in-changes identifies only bounds, and the estimates "
            f"are the lower bound{falls}. The {'median' if labels else 'mean'} effect lies between "
            f"{first['lower']:.7g} and the upper bound {first['upper']:.7g}; see bounds()."
        )
    if contrast.paper and contrast.correction:
        critical = PaperBand(
            [side.cdf for side in contrast.sides], [contrast.in_support] * 2
        ).max_t.critical(0.95)
        if critical > _LARGEST_USUAL_CRITICAL:
            yield (
                f"The paper's band for {name!r} has a critical value of {critical:.3g}, set by "
                "outer thresholds whose draws are skewed. Use more draws, or thresholds= without "
                "those."
            )
    # Only mass points, or very few clusters, can leave a part of the average without limits.
    ties = any(comparison.outcomes[0].ties for comparison in record.comparisons)
    others = record.contrasts(record.summary_grouping) if ties else []
    parts = (aggregate for by in record.groupings[1:] for _, aggregate in record.groups(by))
    points = np.unique(np.concatenate([_mass_points(part) for part in (contrast, *others)]))
    if points.size:
        yield (
            f"At some quantiles both distributions of {name!r} sit on one mass point "
            f"({listing(frames.labelled(points, labels))}), so no effect can be estimated there. "
            "Tables show '·', and frames have NaN for its uncertainty; dte() compares the masses."
        )
    if _lacks_limits(contrast) or any(
        not part.is_placebo and min(part.clusters) < _VERY_FEW and part.correction for part in parts
    ):
        yield f"{_TOO_WIDE} {name!r} allows, as with few clusters, is NaN, or '·' in tables."


def plain_mean_effect(record: GroupedRecord) -> float:
    """The double or triple difference of the cells' means, averaged over the treated periods."""
    aggregate = record.groups(None)[0][1]
    signed = [c.direction * c.outcomes[0].means for c in aggregate.comparisons]
    means = aggregate.average(signed, draws=False)
    return float(SIGNS[: len(means)] @ means)


def _against_another_assumption(record: GroupedRecord) -> Iterator[str]:
    """Say so if another assumption takes a usual effect out of its 90% interval.

    The effects are the average's, and each subgroup's.
    """
    groups = record.groups(None) + (record.groups("subgroup") if record.design.subgroups else [])
    found = [
        (*gap, keys, sign)
        for keys, average in groups
        for sign in set(average.signs)
        if (gap := _largest_gap(record, average.of_sign(sign)))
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
    record: GroupedRecord, average: Aggregate
) -> tuple[float, str, float, float] | None:
    """That gap in half-widths, if it is over one; its term; and the two effects.

    The other assumption is quantile DiD or, for an additive method, the logit. Both agree with any
    method if the groups are alike. They know no covariates and no earlier periods, so a gap counts
    only as far as the fit's own assumption shows it without those too.
    """
    contrast, levels = record.contrast(average), np.array(frames.QUANTILES)
    parts = [comparison.outcomes[0] for comparison in average.comparisons]
    if not contrast.correction or not any(map(alternatives.groups_differ, parts)):
        return None
    effect = EffectVector.of(contrast, levels)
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


def _of_an_additive_method(record: GroupedRecord) -> Iterator[str]:
    """Say so if it passes a floor or a cap, or takes a change in the covariates for an effect."""
    aggregate, contrast = record.groups(None)[0][1], record.contrasts(None)[0]
    (grid,), side = record.grids, record.contrast(aggregate.as_observed).counterfactual
    (low, high), values = grid.extent, side.within_bins.values
    floor = low if grid.closed[0] else 0.0 if low >= 0 else -np.inf
    masses, cap = side.within_bins.masses(side.cdf[0]), high if grid.closed[1] else np.inf
    for limit, word, passes in ((floor, "below", values < floor), (cap, "above", values > cap)):
        if (share := masses[passes].sum()) > ROUNDING:
            yield (
                f"{100 * share:.2g}% of the counterfactual of {grid.name!r} lies {word} {limit:g}, "
                "where no outcome does. This method knows no floor or cap; the default and "
                "method='cic' stay within them."
            )
    drifts = [c.direction * c.outcomes[0].covariate_drift for c in aggregate.comparisons]
    drift = aggregate.shares[:, 0] @ drifts
    if drift and contrast.correction:
        mean = statistics.effects([("mean", np.nan)], [contrast], 0.95, relative=False)[0]
        if abs(drift) > mean["conf_high"][0] - mean["estimate"][0]:
            yield (
                f"The treated group's covariates changed, which adds {drift:.3g} to its mean of "
                f"{grid.name!r}, and the mean shift counts that as an effect. Use covariates that "
                "are fixed over time, or another method."
            )


def unequal_timing(subgroups: Sequence[Aggregate]) -> str | None:
    """A warning if some subgroups' averages weight the event times differently."""
    events = [np.array([c.event for c in aggregate.comparisons]) for aggregate in subgroups]
    first, last = min(map(min, events)), max(map(max, events))
    weights = np.array(
        [
            np.bincount(times - first, aggregate.shares[:, 0], last - first + 1)
            for times, aggregate in zip(events, subgroups, strict=True)
        ]
    )
    if np.abs(weights[:, None] - weights).sum(axis=2).max() / 2 <= _UNEQUAL_TIMING:
        return None
    means = weights @ np.arange(first, last + 1)
    return (
        "The subgroups were treated at different times: their averages weight the event times "
        f"differently (mean event time {means.min():.2g} to {means.max():.2g}). If effects change "
        "with time, that passes for a difference between them. Compare at one event time, with "
        "window(0, 0) or by='event'."
    )


def for_table(notes: Sequence[str], *, lacks_an_interval: bool) -> list[str]:
    """A result's `notes`, without the one on missing intervals unless the table lacks one."""
    return [note for note in notes if lacks_an_interval or not note.startswith(_TOO_WIDE)]


def for_readers(record: GroupedRecord, notes: Sequence[str]) -> list[str]:
    """Of a result's `notes`, what a paper needs: the sample, and how to read the numbers."""
    if record.for_readers is None:
        return list(notes)
    reading = (
        note for note in notes if note not in record.notes and not note.startswith(_TOO_WIDE)
    )
    return [*record.for_readers, *map(first_sentence, reading)]


def _lacks_limits(contrast: Contrast) -> bool:
    if not contrast.correction:
        return False
    columns = quantiles.quantile_effects([contrast], quantiles.BAND_QUANTILES, 0.99)[0]
    unbounded = np.isnan(columns["band_low"]) & ~np.isnan(columns["std_error"])
    return bool(unbounded.any() or contrast.correction.df < _VERY_FEW)


def _mass_points(contrast: Contrast) -> Floats:
    """The values at which a quantile effect from 0.05 to 0.95 has a 90% interval of just zero."""
    effect = quantiles.QuantileEffect(contrast, np.arange(5, 96) / 100)
    if not contrast.correction or not effect.near_mass_point.any():
        return np.empty(0)
    stuck = quantiles.is_stuck(percentile(effect.draws, 0.9, contrast.correction), contrast)
    return effect.sides[0][0, stuck & effect.near_mass_point]
