"""Tests about whole curves. Each gives a statistic on the normal scale, and its p-value."""

from collections.abc import Sequence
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
    inverted_effect,
    quantile_draws,
)
from drdid.inference.intervals import MaxT, spread, standardise

Verdict: TypeAlias = tuple[float, float]


def _verdict(statistics: Sequence[float], drawn: Sequence[Floats], direction: int = 0) -> Verdict:
    if not statistics:
        return np.nan, np.nan
    statistic = max(0.0, *statistics)
    return statistic, MaxT.of(drawn, direction).p_value(statistic)


def no_difference(parts: Sequence[tuple[Difference, Correction]], direction: int = 0) -> Verdict:
    """That every difference of CDFs is zero or, given a `direction`, never has that sign.

    The statistic is the critical value at which the band first holds zero everywhere.
    """
    signed = [direction * d.statistic if direction else np.abs(d.statistic) for d, _ in parts]
    statistics = [float(c.narrow(own.max())) for own, (_, c) in zip(signed, parts, strict=True)]
    return _verdict(statistics, [difference.standardised for difference, _ in parts], direction)


def no_effect(contrasts: Sequence[Contrast], direction: int = 0) -> Verdict:
    """`no_difference` for the distributional effects of the contrasts."""
    return no_difference(
        [(difference_of(c), c.correction) for c in contrasts if c.correction], direction
    )


def constant_effect(contrasts: Sequence[Contrast]) -> Verdict:
    """That, within each contrast, the quantile effects from 0.1 to 0.9 are all equal."""
    ties = any(contrast.ties for contrast in contrasts)
    statistics, drawn = [], cdf_max_t(contrasts) if ties else []
    for contrast in contrasts:
        if not contrast.correction:
            continue
        if ties:
            largest = _constant_fits_at(contrast)
        else:
            effects = np.subtract(*quantile_draws(contrast, BAND_QUANTILES))
            precision = 1 / np.maximum(spread(effects[1:] - effects[0]), 1e-150) ** 2
            effects -= np.average(effects, axis=1, weights=precision, keepdims=True)
            scale = spread(effects[1:] - effects[0])
            largest = np.abs(effects[0, scale > 0] / scale[scale > 0]).max(initial=0.0)
            drawn.append(standardise(effects[1:] - effects[0]))
        statistics.append(float(contrast.correction.narrow(largest)))
    return _verdict(statistics, drawn)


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
    return _verdict(statistics, drawn)
