"""What the reader of an outcome's effects has to know, beyond the notes of the fit."""

from collections.abc import Iterator, Sequence

import numpy as np

from drdid.core.notes import listing
from drdid.core.within_bins import ROUNDING
from drdid.inference import quantiles
from drdid.inference.aggregate import Aggregate
from drdid.inference.contrast import Contrast
from drdid.inference.effect_vector import EffectVector
from drdid.inference.paper import PaperBand
from drdid.inference.statistics import MEAN
from drdid.numerics.arrays import Floats
from drdid.results import frames
from drdid.results.assumption import against_another_assumption
from drdid.results.bounds import bounds
from drdid.results.record import GroupedRecord

# With fewer clusters, Student's 99% limits can pass the outcome's whole range.
_VERY_FEW = 6
# A split at random seldom moves this share of an average to other event times.
_UNEQUAL_TIMING = 0.1
# The largest of even 10,000 normal t-ratios passes this in under 1% of samples.
_LARGEST_USUAL_CRITICAL = 5.0
TOO_WIDE = "An interval wider than the range of"
MASS_POINT = "At some quantiles both distributions"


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
        yield from against_another_assumption(record)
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
            f"{MASS_POINT} of {name!r} sit on one mass point "
            f"({listing(frames.labelled(points, labels))}), so no effect can be estimated there. "
            "Tables show '·', and frames have NaN for its uncertainty; dte() compares the masses."
        )
    if _lacks_limits(contrast) or any(
        not part.is_placebo and min(part.clusters) < _VERY_FEW and part.correction for part in parts
    ):
        yield f"{TOO_WIDE} {name!r} allows, as with few clusters, is NaN, or '·' in tables."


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
        mean = EffectVector.of(contrast, [MEAN]).columns(0.95)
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


def _lacks_limits(contrast: Contrast) -> bool:
    if not contrast.correction:
        return False
    columns = quantiles.quantile_effects([contrast], quantiles.BAND_QUANTILES, 0.99)[0]
    unbounded = np.isnan(columns["band_low"]) & ~np.isnan(columns["std_error"])
    return bool(unbounded.any() or contrast.correction.df < _VERY_FEW)


def _mass_points(contrast: Contrast) -> Floats:
    """The values at which a quantile effect from 0.05 to 0.95 has an interval of just zero."""
    effect = quantiles.QuantileEffect(contrast, np.arange(5, 96) / 100)
    return effect.sides[0][0, effect.is_stuck] if effect.is_stuck.any() else np.empty(0)
