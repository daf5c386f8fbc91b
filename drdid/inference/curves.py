"""Pointwise intervals and uniform bands for CDFs, distributional effects and quantiles.

Each function takes several contrasts, and its band is uniform over all of them. It gives one
dictionary of columns per contrast, without inference columns if the contrast has no draws.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import special

from drdid.arrays import Bools, Floats
from drdid.inference.bands import Curve, Difference, monotone
from drdid.inference.contrast import Contrast, Distribution
from drdid.inference.correction import Correction
from drdid.inference.intervals import MaxT, normal_critical, pointwise, spread, standardise

Columns: TypeAlias = dict[str, Floats]

# Quantile bands hold over these levels, and over any others that are asked for.
BAND_QUANTILES = np.arange(10, 91) / 100


def critical_value(standardised: Sequence[Floats], level: float) -> float:
    """The uniform critical value, on the normal scale; NaN if nothing has draws."""
    return MaxT.of(standardised).critical(level) if standardised else np.nan


def cdf_max_t(contrasts: Sequence[Contrast]) -> list[Floats]:
    """The standardised draws of both CDFs, for the joint band."""
    return [side.curve.standardised for c in contrasts if c.correction for side in c.sides]


def _std_error(draws: Floats, correction: Correction) -> Columns:
    deviations = (draws[1:] - draws[0]).reshape(len(draws) - 1, -1)
    return {"std_error": correction.inflation * spread(deviations)}


def curve_columns(
    curve: Curve, draws: Floats, correction: Correction, level: float, uniform: float
) -> Columns:
    """The inference columns of one CDF, whose reported (1 + B, ...) `draws` are given."""
    columns, shape = _std_error(draws, correction), draws.shape[1:]
    estimate = np.clip(curve.estimate, 0, 1)
    for name, critical in (("conf", normal_critical(level)), ("band", uniform)):
        low, high = curve.limits(correction.within(curve.rows).widen(critical))
        limits = monotone((np.minimum(low, estimate), np.maximum(high, estimate)), shape)
        columns[f"{name}_low"], columns[f"{name}_high"] = limits
    return columns


def difference_columns(
    difference: Difference, draws: Floats, correction: Correction, level: float, uniform: float
) -> Columns:
    """The inference columns of a difference of CDFs, whose reported `draws` are given."""
    columns = _std_error(draws, correction)
    for name, critical in (("conf", normal_critical(level)), ("band", uniform)):
        columns[f"{name}_low"], columns[f"{name}_high"] = difference.limits(
            correction.widen(critical)
        )
    columns["p_value"] = 2 * special.ndtr(-correction.narrow(np.abs(difference.statistic)))
    return columns


def cdfs(contrasts: Sequence[Contrast], level: float) -> list[list[Columns]]:
    """Both CDFs at the thresholds, under one joint band."""
    uniform = critical_value(cdf_max_t(contrasts), level)
    return [
        [
            {"estimate": side.cdf[0]}
            | (
                curve_columns(side.curve, side.cdf, c.correction, level, uniform)
                if c.correction
                else {}
            )
            for side in c.sides
        ]
        for c in contrasts
    ]


def difference_of(contrast: Contrast) -> Difference:
    """The distributional effect at the thresholds."""
    return Difference(contrast.treated.curve, contrast.counterfactual.curve)


def distributional_effects(
    contrasts: Sequence[Contrast], points: Floats, level: float
) -> list[Columns]:
    """The treated less the counterfactual CDF at any points."""
    drawn = [difference_of(c).standardised for c in contrasts if c.correction]
    uniform = critical_value(drawn, level)
    everywhere = np.union1d(contrasts[0].treated.shape.thresholds, points)
    wanted = np.searchsorted(everywhere, points)
    results = []
    for contrast in contrasts:
        treated, counterfactual = (side.at(everywhere) for side in contrast.sides)
        columns: Columns = {"estimate": treated[1] - counterfactual[1]}
        if contrast.correction:
            difference = Difference(
                Curve.of(*treated, contrast.treated.scale, contrast.treated.rows),
                Curve.of(*counterfactual, contrast.counterfactual.scale),
            )
            draws = np.subtract(*(side.shape.cdf(side.cdf, everywhere) for side in contrast.sides))
            columns |= difference_columns(difference, draws, contrast.correction, level, uniform)
        results.append({name: values[wanted] for name, values in columns.items()})
    return results


def inverted(side: Distribution, levels: Floats, critical: Floats) -> tuple[Floats, Floats]:
    """Limits for quantiles from those for the CDF (Chernozhukov et al. 2020)."""
    low, high = monotone(side.curve.limits(critical), side.regular.shape)
    limits = side.shape.quantiles(np.array([high, low]), levels)
    estimate = side.shape.quantiles(side.cdf[:1], levels)[0]
    return np.minimum(limits[0], estimate), np.maximum(limits[1], estimate)


def inverted_effect(contrast: Contrast, levels: Floats, critical: Floats) -> tuple[Floats, Floats]:
    """Limits for quantile effects: every difference that the two inverted bands allow."""
    treated, counterfactual = (inverted(side, levels, critical) for side in contrast.sides)
    return treated[0] - counterfactual[1], treated[1] - counterfactual[0]


def quantile_draws(contrast: Contrast, levels: Floats) -> list[Floats]:
    """The (1 + B, m) quantiles of the treated and of the counterfactual distribution."""
    return [side.shape.quantiles(side.cdf, levels) for side in contrast.sides]


def _banded(columns: Columns, limits: tuple[Floats, Floats]) -> Columns:
    """Add a band, which is never inside the pointwise interval."""
    return columns | {
        "band_low": np.minimum(limits[0], columns["conf_low"]),
        "band_high": np.maximum(limits[1], columns["conf_high"]),
    }


def _symmetric(draws: Floats, critical: Floats) -> tuple[Floats, Floats]:
    half_width = critical * spread(draws[1:] - draws[0])
    return draws[0] - half_width, draws[0] + half_width


def effect_deviations(contrast: Contrast, quantiles: Sequence[Floats]) -> list[Floats]:
    """(B, m) deviations of quantile effects: as drawn, and to first order in the CDFs' draws."""
    linear = []
    for side, draws in zip(contrast.sides, quantiles, strict=True):
        cdf = side.shape.cdf(side.raw, draws[0])
        linear.append(standardise(cdf[0] - cdf[1:]) * spread(draws[1:] - draws[0]))
    effects = quantiles[0] - quantiles[1]
    return [effects[1:] - effects[0], linear[0] - linear[1]]


def direct_max_t(deviations: Sequence[Sequence[Floats]]) -> MaxT:
    """The max-t draws of quantile effects, from each contrast's `effect_deviations`.

    The two kinds agree in the limit and err on opposite sides before it. Drawn quantiles carry
    the sample's roughness twice, and linear ones leave out the noise in the standard errors. So
    the critical value is halfway between theirs.
    """
    kinds = [MaxT.of([standardise(own) for own in kind]) for kind in zip(*deviations, strict=True)]
    return MaxT((kinds[0].draws + kinds[1].draws) / 2)


def scalars(
    draws: Sequence[Floats], corrections: Sequence[Correction | None], level: float
) -> list[Columns]:
    """Any (1 + B, m) statistics, each with a band that is uniform over the contrasts."""
    drawn = [standardise(d[1:] - d[0]) for d, c in zip(draws, corrections, strict=True) if c]
    uniform = np.array(
        [
            critical_value([d[:, [column]] for d in drawn], level)
            for column in range(draws[0].shape[1])
        ]
    )
    return [
        {"estimate": own[0]}
        | (_banded(pointwise(own, level, c), _symmetric(own, c.widen(uniform))) if c else {})
        for own, c in zip(draws, corrections, strict=True)
    ]


def is_stuck(columns: Columns) -> Bools:
    """Where both quantiles sit on one mass point, so that the draws cannot see an effect."""
    return np.asarray((columns["conf_low"] == 0) & (columns["conf_high"] == 0))


def quantile_effects(contrasts: Sequence[Contrast], levels: Floats, level: float) -> list[Columns]:
    """Quantile effects. With ties the band inverts the CDFs' band; without, it is direct."""
    everywhere = np.union1d(BAND_QUANTILES, levels)
    wanted, ties = np.searchsorted(everywhere, levels), any(c.ties for c in contrasts)
    quantiles = [quantile_draws(contrast, everywhere) for contrast in contrasts]
    effects = [treated - counterfactual for treated, counterfactual in quantiles]
    if ties or not any(contrast.correction for contrast in contrasts):
        uniform = critical_value(cdf_max_t(contrasts), level)
    else:
        both = zip(contrasts, quantiles, strict=True)
        uniform = direct_max_t([effect_deviations(c, q) for c, q in both if c.correction]).critical(
            level
        )
    results = []
    for contrast, (treated, counterfactual), effect in zip(
        contrasts, quantiles, effects, strict=True
    ):
        draws = effect[:, wanted]
        columns = {"treated": treated[0, wanted], "counterfactual": counterfactual[0, wanted]}
        columns["estimate"] = draws[0]
        if contrast.correction:
            critical = contrast.correction.widen(uniform)
            limits = (
                inverted_effect(contrast, levels, critical) if ties else _symmetric(draws, critical)
            )
            inference = _banded(pointwise(draws, level, contrast.correction), limits)
            stuck = is_stuck(inference)
            columns |= {name: np.where(stuck, np.nan, values) for name, values in inference.items()}
        results.append(columns)
    return results


def quantile_functions(
    contrasts: Sequence[Contrast], levels: Floats, level: float
) -> list[list[Columns]]:
    """Both quantile functions, with the inverses of the CDFs' intervals and joint band."""
    criticals = {
        "conf": normal_critical(level),
        "band": critical_value(cdf_max_t(contrasts), level),
    }
    results = []
    for contrast in contrasts:
        both = []
        for side, draws in zip(contrast.sides, quantile_draws(contrast, levels), strict=True):
            columns = {"estimate": draws[0]}
            if correction := contrast.correction:
                columns |= _std_error(draws, correction)
                for name, critical in criticals.items():
                    limits = inverted(side, levels, correction.widen(critical))
                    columns[f"{name}_low"], columns[f"{name}_high"] = limits
            both.append(columns)
        results.append(both)
    return results
