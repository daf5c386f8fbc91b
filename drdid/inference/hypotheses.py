"""Tests about whole curves. Each gives a statistic on the normal scale, and its p-value."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.polynomial import legendre

from drdid.inference import paper
from drdid.inference.aggregate import Aggregate
from drdid.inference.bands import Curve, Difference, last_rejected
from drdid.inference.contrast import Contrast, Distribution
from drdid.inference.correction import Correction
from drdid.inference.curves import cdf_max_t, difference_of
from drdid.inference.effect_vector import EffectVector
from drdid.inference.evidence import (
    TestResult,
    TestStatistic,
    TRatios,
    joint_result,
    on_normal_scale,
    result_of_test,
    summed_up,
)
from drdid.inference.intervals import MaxT, spread
from drdid.inference.quantiles import BAND_QUANTILES, QuantileEffect
from drdid.inference.statistics import mean_and_quantiles
from drdid.numerics.arrays import Bools, Floats, Ints
from drdid.numerics.slabs import Mapper

# The half-widths of windows in rank, from a tenth of the distribution to all of it.
_HALF_WIDTHS = (0.05, 0.125, 0.25, 0.5)
# Anderson and Darling's weights 1 / (j (j + 1)) put eight ninths of their sum on these degrees.
_DEGREE = 8
# Draws of a CDF that move by less than this are the solver's rounding.
_ROUNDING = 1e-7
# An interval whose mass is this many standard errors above zero is no candidate for a decrease.
_SLACK = 2.0


def at_points(difference: Difference, correction: Correction) -> TRatios:
    """A difference of CDFs at each threshold: the critical value at which its limits reach zero."""
    middle = np.clip(difference.treated.estimate + difference.counterfactual.estimate, 0, 2) / 2
    masses = np.abs(np.diff(middle, prepend=0.0))
    return TRatios(
        on_normal_scale(difference.statistic, correction), difference.standardised, masses
    )


class LargestPoint:
    """`at_points` for a series of differences, of which only the largest ratio of all matters.

    Finding the ratios takes a search, which is skipped if none can pass the largest so far.
    """

    def __init__(self) -> None:
        self._largest = 0.0

    def __call__(self, difference: Difference, correction: Correction) -> TRatios:
        """The evidence of one more difference."""
        if not difference.excludes_zero(correction.normal_to_t(self._largest)).any():
            zeros = np.zeros(len(difference.estimate))
            return TRatios(zeros, difference.standardised, zeros)
        evidence = at_points(difference, correction)
        self._largest = max(self._largest, float(np.abs(evidence.ratios).max()))
        return evidence


def components(
    cdfs: Sequence[Floats], supported: Sequence[Ints], correction: Correction
) -> TRatios:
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
    return TRatios.of(effects, correction, 1 / (degrees * (degrees + 1)), _ROUNDING)


def windows(ranks: Floats, masses: Floats) -> Floats:
    """(m, windows): Epanechnikov weights on points with these `ranks` and `masses`."""
    centres = [np.arange(half / 2, 1 - half / 4, half / 2) for half in _HALF_WIDTHS]
    halves = np.repeat(_HALF_WIDTHS, list(map(len, centres)))
    distances = (ranks[:, None] - np.concatenate(centres)) / halves
    weights = np.maximum(1 - distances**2, 0.0) * masses[:, None]
    weights = weights[:, weights.sum(axis=0) > 0]
    return np.asarray(weights / weights.sum(axis=0))


def shifts(contrast: Contrast, correction: Correction) -> dict[TestStatistic, TRatios]:
    """The distributional effect averaged over windows of rank, and minus the mean effect.

    In a persistent panel a single threshold shows mostly the noise of the few units that cross it,
    and a shift stands out only over many.
    """
    treated, counterfactual = contrast.sides
    views = {}
    if not contrast.is_mean_marked and not contrast.is_censored:
        means = (counterfactual.mean() - treated.mean())[:, None]
        rounding = _ROUNDING * contrast.largest_effect
        means = np.where(np.abs(means) < 1e-3 * rounding, 0.0, means)
        views[TestStatistic.MEAN] = TRatios.of(means, correction, None, 1e-3 * rounding)
    if not contrast.is_shifted:
        ranks = np.sort(np.clip(treated.raw[0] + counterfactual.raw[0], 0, 2)) / 2
        steps = np.diff(ranks, prepend=0.0, append=1.0)
        weights = windows(
            ranks, (steps[:-1] + steps[1:]) * treated.well_estimated * counterfactual.well_estimated
        )
        least = contrast.row * np.linalg.norm(weights, axis=0)  # One row at each threshold.
        effects = (treated.raw - counterfactual.raw) @ weights
        views[TestStatistic.WINDOWS] = TRatios.of(effects, correction, None, least)
    return views


def of_the_mean(
    contrast: Contrast, correction: Correction, kind: str
) -> dict[TestStatistic, TRatios]:
    """For a contrast that has means only, that evidence in the views of any `kind` of test."""
    return shifts(contrast, correction)[TestStatistic.MEAN].in_views(kind)


def no_effect(contrasts: Iterable[Contrast], kind: str, direction: int = 0) -> TestResult:
    """That every distributional effect is zero or, given a `direction`, never has that sign."""
    largest = LargestPoint()
    parts = (
        _effects(contrast.censored, contrast.correction, kind, direction, largest)
        for contrast in contrasts
        if contrast.correction
    )
    return result_of_test(parts, kind, direction)


def no_pretrend(
    averages: Sequence[Aggregate],
    contrast_of: Callable[[Aggregate], Contrast],
    kind: str,
    mapper: Mapper,
) -> TestResult:
    """`no_effect` for many averages, each of whose contrasts is dropped once it has been read."""
    largest = LargestPoint()

    def read(aggregate: Aggregate) -> dict[TestStatistic, Floats]:
        if not (correction := aggregate.correction):
            return {}
        return summed_up(_effects(contrast_of(aggregate).censored, correction, kind, 0, largest))

    return joint_result(list(mapper(read, averages)), kind)


def _effects(
    contrast: Contrast, correction: Correction, kind: str, direction: int, largest: LargestPoint
) -> dict[TestStatistic, TRatios]:
    if contrast.means_only:
        return of_the_mean(contrast, correction, kind)
    views = shifts(contrast, correction) if kind == "combined" else {}
    if contrast.is_shifted:  # A CDF is above another where its quantiles are below.
        levels = BAND_QUANTILES[~contrast.extrapolated.at_levels(BAND_QUANTILES, uniform=True)]
        effects = QuantileEffect(contrast, levels).draws
        return views | TRatios.of(-effects, correction, None, 1e-100).in_views(kind)
    if direction:
        return views | at_points(difference_of(contrast), correction).in_views(kind)
    if TestStatistic.POINTS.counts_in(kind):
        views[TestStatistic.POINTS] = largest(difference_of(contrast), correction)
    if TestStatistic.INTEGRAL.counts_in(kind):
        cdfs, supported = [side.raw for side in contrast.sides], contrast.extrapolated.supported
        views[TestStatistic.INTEGRAL] = components(cdfs, [supported], correction)
    return views


def constant_effect(contrasts: Sequence[Contrast], kind: str) -> TestResult:
    """That, within each contrast, the quantile effects from 0.1 to 0.9 are all equal.

    With mass points the test of any kind is whether a constant fits within the band.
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
        parts.append(TRatios.of(values, effect.correction, None, least).in_views(kind))
        if TestStatistic.WINDOWS.counts_in(kind) and effect.contrast.correction:
            # Averaged over a window, the draws' own roughness is no longer counted thrice.
            centred = effect.draws - np.average(effect.draws, 1, precision, keepdims=True)
            averages = centred @ windows(effect.levels, np.ones(len(precision)))
            parts.append(
                {
                    TestStatistic.WINDOWS: TRatios.of(
                        averages, effect.contrast.correction, None, least
                    )
                }
            )
    return result_of_test(parts, kind)


def _identified(contrast: Contrast) -> Floats:
    """The levels of a band at which the counterfactual is supported, within any floor and cap."""
    supported = ~contrast.extrapolated.at_levels(BAND_QUANTILES, uniform=True)
    return np.asarray(BAND_QUANTILES[supported & ~contrast.are_censored(BAND_QUANTILES)])


def _constant_fits_at(effect: QuantileEffect) -> float:
    """The critical value at which some constant first lies within the band."""
    rounding = 1e-9 * np.ptp(effect.sides[0][0])

    def excludes_constants(critical: Floats) -> Bools:
        low, high = effect.limits(critical, critical)
        return np.array([low.max() > high.min() + rounding])

    return float(last_rejected(excludes_constants, 1)[0])


def equal_effects(groups: Sequence[Sequence[Contrast]], levels: Floats, kind: str) -> TestResult:
    """That the contrasts within each group have equal mean and quantile effects.

    Quantiles near a mass point, or beyond a cap, and all that is extrapolated are left out.
    """
    parts = []
    for contrasts in groups:
        known = [contrast.censored for contrast in contrasts if contrast.correction]
        for first, second in combinations(
            [EffectVector.of(contrast, mean_and_quantiles(levels)) for contrast in known], 2
        ):
            difference = first - second
            left_out = difference.near_mass_point | difference.extrapolated
            left_out[1:] |= known[0].means_only
            scale = np.where(left_out, np.inf, np.maximum(spread(difference.errors), 1e-100))
            ratios = on_normal_scale(difference.estimate / scale, difference.correction)
            parts.append(TRatios(ratios, difference.errors / scale, 1.0 * ~left_out).in_views(kind))
    return result_of_test(parts, kind)


def unrearranged(side: Distribution) -> Curve:
    """A CDF's curve, centred on the estimate before rearrangement."""
    return Curve.of(side.raw, side.raw, side.well_estimated, side.scale)


def monotonicity(contrasts: Sequence[Contrast], kind: str) -> TestResult:
    """That the counterfactual is a CDF: no run of 1, 2, 4, ... bins has a negative mass.

    A mass is compared with its own error, which is far smaller than that of the CDF's level, but
    never below one row. Draws are lowered for runs whose mass is clearly positive (Hansen 2005).
    The paper's method has its own test, of one kind.
    """
    if papers := [c for c in contrasts if c.paper and c.correction]:
        unsorted = [contrast.counterfactual.raw for contrast in papers]
        return paper.holds_sorted(unsorted, [contrast.in_support for contrast in papers])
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
            evidence = TRatios.of(falls, contrast.correction, None, contrast.row)
            centre = np.where(evidence.ratios < -_SLACK, evidence.ratios, 0.0)
            parts.append(replace(evidence, centre=centre).in_views(kind))
    return result_of_test(parts, kind, 1)
