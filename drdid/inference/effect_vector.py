"""The mean and quantile effects of a contrast as one vector, for sums and differences."""

from dataclasses import dataclass

import numpy as np

from drdid.inference.contrast import Contrast
from drdid.inference.correction import Correction
from drdid.inference.curves import Columns
from drdid.inference.intervals import spread, student
from drdid.inference.quantiles import QuantileEffect
from drdid.numerics.arrays import Bools, Floats


@dataclass(frozen=True)
class EffectVector:
    """The mean effect, and then m - 1 quantile effects.

    Attributes
    ----------
    estimate, near_mass_point, extrapolated, df : (m,)
        `near_mass_point` marks quantiles near a mass point. Without inference `df` is NaN.
    errors : (B, m)
        Draws of the errors, whose spread is the standard error.
    inflation : (m,)
        What is left of the correction's, once the errors have theirs.
    """

    estimate: Floats
    errors: Floats
    near_mass_point: Bools
    extrapolated: Bools
    df: Floats
    inflation: Floats

    @classmethod
    def of(cls, contrast: Contrast, levels: Floats) -> "EffectVector":
        """At any `levels`, in their order."""
        ordered, at = np.unique(levels, return_inverse=True)
        effect = QuantileEffect(contrast, ordered)
        means = contrast.treated.mean() - contrast.counterfactual.mean()
        errors, df = np.zeros((len(means) - 1, 1 + len(at))), np.full(1 + len(at), np.nan)
        inflation: Floats = np.ones(len(df))
        if correction := contrast.correction:
            errors = np.column_stack([means[1:] - means[0], effect.deviations[:, at]])
            errors *= correction.std_error(np.ones(1))
            each = np.append(correction.inflation, np.full(len(at), effect.correction.inflation))
            inflation = np.minimum(each, 1.0)
            df = np.append(correction.df, np.asarray(effect.correction.df + 0 * ordered)[at])
        estimate = np.append(means[0], effect.draws[0, at])
        extrapolated = np.append(contrast.is_mean_marked, effect.extrapolated[at])
        near_mass_point = np.append(False, effect.near_mass_point[at])
        return cls(estimate, errors, near_mass_point, extrapolated, df, inflation)

    def __sub__(self, other: "EffectVector") -> "EffectVector":
        """The difference, with the fewer degrees of freedom, since clusters may be shared."""
        return EffectVector(
            estimate=self.estimate - other.estimate,
            errors=self.errors - other.errors,
            near_mass_point=self.near_mass_point | other.near_mass_point,
            extrapolated=self.extrapolated | other.extrapolated,
            df=np.minimum(self.df, other.df),
            inflation=np.maximum(self.inflation, other.inflation),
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
