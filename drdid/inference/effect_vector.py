"""The effects on any statistics of a contrast as one vector, for sums and differences."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from drdid.inference.contrast import Contrast
from drdid.inference.correction import Correction
from drdid.inference.curves import Columns
from drdid.inference.intervals import spread, student
from drdid.inference.quantiles import QuantileEffect
from drdid.inference.statistic_effects import StatisticEffect
from drdid.inference.statistics import Statistic
from drdid.numerics.arrays import Bools, Floats


@dataclass(frozen=True)
class EffectVector:
    """The effects on m statistics.

    Attributes
    ----------
    estimate, near_mass_point, extrapolated, df : (m,)
        `near_mass_point` marks quantiles near a mass point. Without inference `df` is NaN.
    errors : (B, m)
        Draws of the errors, whose spread is the standard error.
    inflation : (m,)
        What is left of the correction's, once the errors have theirs.
    reasons
        Those of a `StatisticEffect`.
    """

    estimate: Floats
    errors: Floats
    near_mass_point: Bools
    extrapolated: Bools
    df: Floats
    inflation: Floats
    reasons: dict[str, str]

    @classmethod
    def of(cls, contrast: Contrast, statistics: Sequence[Statistic]) -> "EffectVector":
        """In their order."""
        size, correction = len(statistics), contrast.correction
        is_quantile = np.array([statistic.level is not None for statistic in statistics])
        others = StatisticEffect.of(contrast, list(compress(statistics, ~is_quantile)))
        draws, marks = np.zeros((len(others.draws), size)), np.zeros((2, size), dtype=bool)
        draws[:, ~is_quantile], marks[1, ~is_quantile] = others.draws, others.extrapolated
        estimate, errors, (df, inflation) = draws[0], draws[1:] - draws[0], np.ones((2, size))
        df[:], inflation[:] = (correction.df, correction.inflation) if correction else (np.nan, 1)
        if is_quantile.any():
            levels = np.array([statistic.level for statistic in compress(statistics, is_quantile)])
            ordered, at = np.unique(levels, return_inverse=True)
            effect = QuantileEffect(contrast, ordered)
            estimate[is_quantile] = effect.draws[0, at]
            marks[:, is_quantile] = effect.near_mass_point[at], effect.extrapolated[at]
            if correction:
                errors[:, is_quantile] = effect.deviations[:, at]
                df[is_quantile] = np.asarray(effect.correction.df + 0 * ordered)[at]
                inflation[is_quantile] = effect.correction.inflation
        errors *= correction.std_error(np.ones(1)) if correction else 0.0
        return cls(estimate, errors, marks[0], marks[1], df, inflation.clip(0, 1), others.reasons)

    def __sub__(self, other: "EffectVector") -> "EffectVector":
        """The difference, with the fewer degrees of freedom, since clusters may be shared."""
        return EffectVector(
            estimate=self.estimate - other.estimate,
            errors=self.errors - other.errors,
            near_mass_point=self.near_mass_point | other.near_mass_point,
            extrapolated=self.extrapolated | other.extrapolated,
            df=np.minimum(self.df, other.df),
            inflation=np.maximum(self.inflation, other.inflation),
            reasons=other.reasons | self.reasons,
        )

    @property
    def correction(self) -> Correction:
        """What is left to correct: Student's t in place of the normal."""
        return Correction(self.inflation, self.df)

    def columns(self, level: float) -> Columns:
        """The estimates with Student's intervals."""
        if not len(self.errors):
            return {"estimate": self.estimate}
        scale = spread(self.errors) + 0 * self.df
        return {"estimate": self.estimate} | student(self.estimate, scale, level, self.correction)
