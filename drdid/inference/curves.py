"""Pointwise intervals and uniform bands for CDFs, distributional effects and statistics.

Each function takes several contrasts, and its band is uniform over all of them. It gives one
dictionary of columns per contrast, without inference columns if the contrast has no draws.
"""

from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias

import numpy as np

from drdid.inference.bands import Curve, Difference, monotone
from drdid.inference.contrast import Contrast
from drdid.inference.correction import Correction
from drdid.inference.intervals import MaxT, normal_critical, pointwise, spread, standardise
from drdid.inference.paper import PaperBand
from drdid.numerics.arrays import Bools, Floats

Columns: TypeAlias = dict[str, Floats]
Band: TypeAlias = Literal["each", "curve"] | None


def critical_value(standardised: Sequence[Floats], level: float) -> float:
    """The uniform critical value, on the normal scale; NaN if nothing has draws."""
    return MaxT.of(standardised).critical(level) if standardised else np.nan


def cdf_max_t(contrasts: Sequence[Contrast]) -> list[Floats]:
    """The standardised draws of both CDFs, for the joint band."""
    return [side.curve.standardised for c in contrasts if c.correction for side in c.sides]


def std_error(draws: Floats, correction: Correction) -> Columns:
    """That column, from (1 + B, ...) draws."""
    deviations = (draws[1:] - draws[0]).reshape(len(draws) - 1, -1)
    return {"std_error": correction.std_error(spread(deviations))}


def _implied_spread(
    limits: Callable[[Floats], tuple[Floats, Floats]], correction: Correction
) -> Floats:
    """The spread that would give the width of the 95% limits, for where the draws do not."""
    critical = correction.normal_to_t(normal_critical(0.95))
    low, high = limits(critical)
    return np.asarray((high - low) / (2 * critical))


def curve_columns(
    curve: Curve, draws: Floats, correction: Correction, level: float, uniform: float
) -> Columns:
    """The inference columns of one CDF, whose reported (1 + B, ...) `draws` are given."""
    columns, shape = std_error(draws, correction), draws.shape[1:]
    implied = correction.std_error(_implied_spread(curve.limits, correction))
    columns["std_error"] = np.where(curve.well_estimated, columns["std_error"], implied)
    estimate = np.clip(curve.estimate, 0, 1)
    for name, critical in (("conf", normal_critical(level)), ("band", uniform)):
        low, high = curve.limits(correction.with_clusters(curve.rows).normal_to_t(critical))
        limits = monotone((np.minimum(low, estimate), np.maximum(high, estimate)), shape)
        columns[f"{name}_low"], columns[f"{name}_high"] = limits
    return columns


def difference_columns(
    difference: Difference, correction: Correction, level: float, uniform: float
) -> Columns:
    """The inference columns of a difference of CDFs."""
    implied = _implied_spread(difference.limits, correction)
    scale = np.where(difference.both_well_estimated, difference.scale, implied)
    columns: Columns = {"std_error": correction.std_error(scale)}
    for name, critical in (("conf", normal_critical(level)), ("band", uniform)):
        columns[f"{name}_low"], columns[f"{name}_high"] = difference.limits(
            correction.normal_to_t(critical)
        )
    columns["p_value"] = correction.p_value(difference.statistic)
    return columns | {"df": correction.df + np.zeros(len(scale))}


def cdfs(contrasts: Sequence[Contrast], level: float) -> list[list[Columns]]:
    """Both CDFs at the thresholds, under one joint band."""
    if contrasts[0].paper:
        draws = [[side.cdf for side in contrast.sides] for contrast in contrasts]
        return papers_band(
            draws, [c.in_support if c.correction else None for c in contrasts], level
        )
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


def papers_band(
    cdfs: Sequence[Sequence[Floats]], in_support: Sequence[Bools | None], level: float
) -> list[list[Columns]]:
    """Sets of (1 + B, ...) CDFs, under Algorithm 3's band. One without inference has no support."""
    flat = [[cdf.reshape(len(cdf), -1) for cdf in both] for both in cdfs]
    has_inference = [inside is not None for inside in in_support]
    each = zip(flat, in_support, strict=True)
    drawn = [(cdf, inside.ravel()) for both, inside in each if inside is not None for cdf in both]
    inference = iter(PaperBand(*zip(*drawn, strict=True)).columns(level) if drawn else ())
    return [
        [{"estimate": cdf[0]} | (next(inference) if is_drawn else {}) for cdf in both]
        for both, is_drawn in zip(flat, has_inference, strict=True)
    ]


def difference_of(contrast: Contrast) -> Difference:
    """The distributional effect at the thresholds."""
    return Difference(contrast.treated.curve, contrast.counterfactual.curve, contrast.row)


def distributional_effects(
    contrasts: Sequence[Contrast], points: Floats, level: float
) -> list[Columns]:
    """The treated less the counterfactual CDF at any points."""
    drawn = [difference_of(c.censored).standardised for c in contrasts if c.correction]
    uniform = critical_value(drawn, level)
    everywhere = np.union1d(contrasts[0].treated.within_bins.thresholds, points)
    wanted = np.searchsorted(everywhere, points)
    results = []
    for contrast in contrasts:
        cdfs = [side.within_bins.cdf(side.cdf[:1], everywhere)[0] for side in contrast.sides]
        columns: Columns = {"estimate": cdfs[0] - cdfs[1]}
        if contrast.correction:
            treated, counterfactual = (side.at(everywhere) for side in contrast.sides)
            difference = Difference(treated, counterfactual, contrast.row)
            columns |= difference_columns(difference, contrast.correction, level, uniform)
            columns = without_inference(columns, contrast.is_unknown(everywhere))
        results.append({name: values[wanted] for name, values in columns.items()})
    return results


def without_inference(columns: Columns, where: Bools) -> Columns:
    """With NaN for the uncertainty of the effects that cannot be estimated."""
    kept = ("estimate", "treated", "counterfactual")
    return {n: v if n in kept else np.where(where, np.nan, v) for n, v in columns.items()}


def within_range(
    columns: Columns, largest_effect: Floats | float, keep: Bools | bool = False
) -> Columns:
    """Hold an effect's limits within ±`largest_effect`, the most that the outcome's range allows.

    Limits that pass it on both sides say nothing, and become NaN unless they are to `keep`.
    """
    columns, largest_effect = dict(columns), np.maximum(largest_effect, np.abs(columns["estimate"]))
    for low, high in (("conf_low", "conf_high"), ("band_low", "band_high")):
        if low in columns:
            empty = (
                (columns[low] < -largest_effect)
                & (columns[high] > largest_effect)
                & np.logical_not(keep)
            )
            for name in (low, high):
                columns[name] = np.where(
                    empty, np.nan, np.clip(columns[name], -largest_effect, largest_effect)
                )
    return columns


def _banded(columns: Columns, limits: tuple[Floats, Floats]) -> Columns:
    """Add a band, which is never inside the pointwise interval."""
    return columns | {
        "band_low": np.minimum(limits[0], columns["conf_low"]),
        "band_high": np.maximum(limits[1], columns["conf_high"]),
    }


def _symmetric(draws: Floats, critical: Floats) -> tuple[Floats, Floats]:
    half_width = critical * spread(draws[1:] - draws[0])
    return draws[0] - half_width, draws[0] + half_width


def scalars(
    draws: Sequence[Floats],
    corrections: Sequence[Correction | None],
    level: float,
    *,
    band: Band = "each",
) -> list[Columns]:
    """Any (1 + B, m) statistics.

    A `band` is uniform over the contrasts: for "each" statistic, or for all of them as one "curve".
    """
    both = list(zip(draws, corrections, strict=True))
    drawn = [standardise(d[1:] - d[0]) for d, c in both if c and band]
    parts = [slice(None)] if band == "curve" else [[at] for at in range(draws[0].shape[1])]
    uniform = np.array([critical_value([d[:, part] for d in drawn], level) for part in parts])
    results = []
    for statistics, correction in both:
        columns = pointwise(statistics, level, correction) if correction else {}
        if correction and band:
            columns = _banded(columns, _symmetric(statistics, correction.normal_to_t(uniform)))
        results.append({"estimate": statistics[0]} | columns)
    return results
