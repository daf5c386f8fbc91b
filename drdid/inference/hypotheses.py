"""Tests about whole curves. Each gives a statistic on the normal scale, and its p-value."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from drdid.arrays import Bools, Floats
from drdid.inference.bands import Curve, Difference, last_rejected
from drdid.inference.contrast import Contrast, Distribution, rearranged
from drdid.inference.correction import Correction
from drdid.inference.curves import (
    BAND_QUANTILES,
    cdf_max_t,
    difference_of,
    direct_max_t,
    effect_deviations,
    inverted_effect,
    quantile_draws,
)
from drdid.inference.intervals import MaxT, spread

Verdict: TypeAlias = tuple[float, float]


def _verdict(statistics: Sequence[float], max_t: Callable[[], MaxT]) -> Verdict:
    if not statistics:
        return np.nan, np.nan
    statistic = max(0.0, *statistics)
    return statistic, max_t().p_value(statistic)


def no_difference(parts: Sequence[tuple[Difference, Correction]], direction: int = 0) -> Verdict:
    """That every difference of CDFs is zero or, given a `direction`, never has that sign.

    The statistic is the critical value at which the band first holds zero everywhere.
    """
    signed = [direction * d.statistic if direction else np.abs(d.statistic) for d, _ in parts]
    statistics = [float(c.narrow(own.max())) for own, (_, c) in zip(signed, parts, strict=True)]
    return _verdict(statistics, lambda: MaxT.of([d.standardised for d, _ in parts], direction))


def no_effect(contrasts: Sequence[Contrast], direction: int = 0) -> Verdict:
    """`no_difference` for the distributional effects of the contrasts."""
    return no_difference(
        [(difference_of(c), c.correction) for c in contrasts if c.correction], direction
    )


def constant_effect(contrasts: Sequence[Contrast]) -> Verdict:
    """That, within each contrast, the quantile effects from 0.1 to 0.9 are all equal."""
    if any(contrast.ties for contrast in contrasts):
        fits = [float(c.correction.narrow(_constant_fits_at(c))) for c in contrasts if c.correction]
        return _verdict(fits, lambda: MaxT.of(cdf_max_t(contrasts)))
    statistics, drawn = [], []
    for contrast in contrasts:
        if contrast.correction:
            quantiles = quantile_draws(contrast, BAND_QUANTILES)
            deviations = effect_deviations(contrast, quantiles)
            scale = spread(deviations[0])
            precision = (
                (scale.max() / np.maximum(scale, 1e-6 * scale.max())) ** 2 if scale.any() else None
            )
            effects, *deviations = (
                own - np.average(own, axis=1, weights=precision, keepdims=True)
                for own in (quantiles[0][:1] - quantiles[1][:1], *deviations)
            )
            scale = spread(deviations[0])
            largest = np.abs(effects[0, scale > 0] / scale[scale > 0]).max(initial=0.0)
            statistics.append(float(contrast.correction.narrow(largest)))
            drawn.append(deviations)
    return _verdict(statistics, lambda: direct_max_t(drawn))


def _constant_fits_at(contrast: Contrast) -> float:
    """The critical value at which some constant first lies within the inverted band."""
    rounding = 1e-9 * np.ptp(
        contrast.treated.shape.quantiles(contrast.treated.cdf[:1], BAND_QUANTILES)
    )

    def excludes_constants(critical: Floats) -> Bools:
        low, high = inverted_effect(contrast, BAND_QUANTILES, critical)
        return np.array([low.max() > high.min() + rounding])

    return float(last_rejected(excludes_constants, 1)[0])


def unrearranged(side: Distribution) -> Curve:
    """A CDF's curve, centred on the estimate before rearrangement."""
    return Curve.of(side.raw, side.raw[0], side.regular, side.scale)


def monotonicity(contrasts: Sequence[Contrast]) -> Verdict:
    """That the counterfactual is a CDF: sorting must not take it out of its own band."""
    statistics, drawn = [], []
    for contrast in contrasts:
        if contrast.correction:
            curve = unrearranged(contrast.counterfactual)
            sorted_cdf = rearranged(contrast.counterfactual.raw[:1])[0]
            gaps = np.abs(curve.working(sorted_cdf) - curve.centre)[curve.regular]
            largest = (gaps / curve.scale[curve.regular]).max(initial=0.0)
            statistics.append(float(contrast.correction.narrow(largest)))
            drawn.append(curve.standardised)
    return _verdict(statistics, lambda: MaxT.of(drawn))
