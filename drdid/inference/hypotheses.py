"""Tests about whole curves. Each gives a statistic on the normal scale, and its p-value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TypeAlias

import numpy as np
from numpy.polynomial import legendre

from drdid.arrays import Bools, Floats, Ints
from drdid.inference.bands import Curve, Difference, last_rejected
from drdid.inference.contrast import Contrast, Distribution
from drdid.inference.correction import Correction
from drdid.inference.curves import cdf_max_t, difference_of
from drdid.inference.effect_vector import EffectVector
from drdid.inference.intervals import MaxT, as_normal, spread
from drdid.inference.quantiles import BAND_QUANTILES, QuantileEffect

Verdict: TypeAlias = tuple[float, float]
KINDS = ("max", "integral")

# Anderson and Darling's weights 1 / (j (j + 1)) put eight ninths of their sum on these degrees.
_DEGREE = 8
# Draws of a CDF that move by less than this are the solver's rounding.
_ROUNDING = 1e-7
# An interval whose mass is this many standard errors above zero is no candidate for a decrease.
_SLACK = 2.0


@dataclass(frozen=True)
class Evidence:
    """(m,) t-ratios on the normal scale, with their (B, m) draws and (m,) weights.

    Under the null the ratios are centred on `centre`.
    """

    ratios: Floats
    draws: Floats
    weights: Floats
    centre: Floats | float = 0.0

    @classmethod
    def of(
        cls, values: Floats, correction: Correction, weights: Floats, least: float
    ) -> "Evidence":
        """From (1 + B, m) quantities that are zero under the null, and their `least` spread."""
        deviations = values[1:] - values[0]
        scale = np.maximum(spread(deviations), least)
        return cls(_on_normal_scale(values[0] / scale, correction), deviations / scale, weights)


def _on_normal_scale(ratios: Floats, correction: Correction) -> Floats:
    return np.asarray(np.sign(ratios) * correction.t_to_normal(np.abs(ratios)))


def verdict(parts: Sequence[Evidence], kind: str, direction: int = 0) -> Verdict:
    """The largest t-ratio, or their root mean square; given a `direction`, of that sign alone."""
    parts = [part for part in parts if part.ratios.size]
    if not parts:
        return np.nan, np.nan
    totals = []
    for part in parts:
        ratios = np.vstack([part.ratios, part.centre + as_normal(part.draws)])
        ratios = np.maximum(direction * ratios, 0.0) if direction else np.abs(ratios)
        shares = part.weights / max(part.weights.sum(), 1e-300)
        totals.append(ratios.max(axis=1) if kind == "max" else ratios**2 @ shares)
    if kind == "max":
        statistic, *draws = np.max(totals, axis=0)
        return statistic, MaxT(np.sort(draws), 1 if direction else 2).p_value(statistic)
    sizes = np.sqrt(np.mean(totals, axis=0))
    return float(sizes[0]), float(np.mean(sizes >= sizes[0]))


def at_points(difference: Difference, correction: Correction) -> Evidence:
    """A difference of CDFs at each threshold: the critical value at which its limits reach zero."""
    middle = np.clip(difference.treated.estimate + difference.counterfactual.estimate, 0, 2) / 2
    masses = np.abs(np.diff(middle, prepend=0.0))
    return Evidence(
        _on_normal_scale(difference.statistic, correction), difference.standardised, masses
    )


def components(
    cdfs: Sequence[Floats], supported: Sequence[Ints], correction: Correction
) -> Evidence:
    """The effects on the means of Legendre polynomials in rank, from both (1 + B, ...) CDFs.

    The first is a shift, the second a change in spread, and so on. Weighted by 1 / (j (j + 1)),
    their squares sum to Anderson and Darling's integral. Each has its own standard error here,
    since in a panel the higher ones are much the noisier and would drown a shift. Only the
    `supported` thresholds of each outcome count, so an extrapolated tail is a single bin.
    """
    treated, counterfactual = (cdf[np.ix_(np.arange(len(cdf)), *supported)] for cdf in cdfs)
    effects, middle = treated - counterfactual, (treated[0] + counterfactual[0]) / 2
    degrees = np.zeros((), dtype=int)
    for axis in range(middle.ndim):
        margin = np.moveaxis(middle, axis, 0).reshape(middle.shape[axis], -1)[:, -1]
        margin = np.sort(np.clip(margin, 0.0, 1.0))
        most = min(_DEGREE // middle.ndim, len(margin) - 1)
        scores = legendre.legvander(2 * margin - np.diff(margin, prepend=0.0) - 1, most)
        effects = np.tensordot(np.diff(effects, axis=1, prepend=0.0), scores, (1, 0))
        degrees = np.add.outer(degrees, np.arange(most + 1))
    effects, degrees = effects.reshape(len(effects), -1)[:, 1:], degrees.ravel()[1:]
    effects = np.where(np.abs(effects) < _ROUNDING, 0.0, effects)
    return Evidence.of(effects, correction, 1 / (degrees * (degrees + 1)), _ROUNDING)


def no_effect(contrasts: Sequence[Contrast], kind: str, direction: int = 0) -> Verdict:
    """That every distributional effect is zero or, given a `direction`, never has that sign."""
    parts = []
    for censored in (contrast.censored for contrast in contrasts):
        if (correction := censored.correction) is None:
            continue
        if censored.is_shifted:  # A CDF is above another where its quantiles are below.
            levels = BAND_QUANTILES[~censored.extrapolated.at_levels(BAND_QUANTILES)]
            effects = QuantileEffect(censored, levels).draws
            parts.append(Evidence.of(-effects, correction, np.ones(effects.shape[1]), 1e-100))
        elif kind == "integral" and not direction:
            parts.append(
                components(
                    [side.raw for side in censored.sides],
                    [censored.extrapolated.supported],
                    correction,
                )
            )
        else:
            parts.append(at_points(difference_of(censored), correction))
    return verdict(parts, kind, direction)


def constant_effect(contrasts: Sequence[Contrast], kind: str) -> Verdict:
    """That, within each contrast, the quantile effects from 0.1 to 0.9 are all equal.

    With mass points the test of either kind is whether a constant fits within the band.
    """
    effects = [QuantileEffect(c, _identified(c)) for c in contrasts if c.correction]
    effects = [effect for effect in effects if effect.levels.size]
    if any(effect.near_mass_point.any() for effect in effects):
        statistic = max(map(_constant_fits_at, effects))
        drawn = cdf_max_t(contrasts) + [effect.standardised for effect in effects]
        return statistic, MaxT.of(drawn).p_value(statistic)
    parts = []
    for effect in effects:
        least = max(1e-9 * np.ptp(effect.sides[0][0]), 1e-100)
        precision = (least / np.maximum(spread(effect.deviations), least)) ** 2
        values = effect.draws[0] + np.pad(effect.deviations, [(1, 0), (0, 0)])
        values -= np.average(values, axis=1, weights=precision, keepdims=True)
        parts.append(Evidence.of(values, effect.correction, np.ones(len(precision)), least))
    return verdict(parts, kind)


def _identified(contrast: Contrast) -> Floats:
    """The levels of a band at which the counterfactual is supported, within any floor and cap."""
    side, (floor, cap) = contrast.counterfactual, contrast.identified_range
    quantiles = side.shape.quantiles(side.cdf[:1], BAND_QUANTILES)[0]
    supported = ~contrast.extrapolated.at_levels(BAND_QUANTILES)
    return np.asarray(BAND_QUANTILES[supported & (quantiles > floor) & (quantiles < cap)])


def _constant_fits_at(effect: QuantileEffect) -> float:
    """The critical value at which some constant first lies within the band."""
    rounding = 1e-9 * np.ptp(effect.sides[0][0])

    def excludes_constants(critical: Floats) -> Bools:
        low, high = effect.limits(critical, critical)
        return np.array([low.max() > high.min() + rounding])

    return float(last_rejected(excludes_constants, 1)[0])


def equal_effects(groups: Sequence[Sequence[Contrast]], levels: Floats, kind: str) -> Verdict:
    """That the contrasts within each group have equal mean and quantile effects.

    Quantiles near a mass point, or beyond a cap, and all that is extrapolated are left out.
    """
    parts = []
    for contrasts in groups:
        known = [contrast.censored for contrast in contrasts if contrast.correction]
        for first, second in combinations(
            [EffectVector.of(contrast, levels) for contrast in known], 2
        ):
            difference = first - second
            left_out = difference.near_mass_point | difference.extrapolated
            scale = np.where(left_out, np.inf, np.maximum(spread(difference.errors), 1e-100))
            ratios = _on_normal_scale(difference.estimate / scale, difference.correction)
            parts.append(Evidence(ratios, difference.errors / scale, 1.0 * ~left_out))
    return verdict(parts, kind)


def unrearranged(side: Distribution) -> Curve:
    """A CDF's curve, centred on the estimate before rearrangement."""
    return Curve.of(side.raw, side.raw, side.regular, side.scale)


def monotonicity(contrasts: Sequence[Contrast], kind: str) -> Verdict:
    """That the counterfactual is a CDF: no run of 1, 2, 4, ... bins has a negative mass.

    A mass is compared with its own error, which is far smaller than that of the CDF's level, but
    never below one row. Draws are lowered for runs whose mass is clearly positive (Hansen 2005).
    """
    parts = []
    for contrast in contrasts:
        if contrast.correction:
            cdf = contrast.censored.counterfactual.raw[:, contrast.extrapolated.supported]
            cdf = np.pad(cdf, [(0, 0), (1, 0)])
            lengths = [2**power for power in range((cdf.shape[1] - 1).bit_length())]
            starts = [np.arange(0, cdf.shape[1] - n, max(n // 4, 1)) for n in lengths]
            falls = np.hstack(
                [cdf[:, at] - cdf[:, at + n] for at, n in zip(starts, lengths, strict=True)]
            )
            evidence = Evidence.of(
                falls, contrast.correction, np.ones(falls.shape[1]), contrast.row
            )
            parts.append(
                replace(evidence, centre=np.where(evidence.ratios < -_SLACK, evidence.ratios, 0.0))
            )
    return verdict(parts, kind, 1)
