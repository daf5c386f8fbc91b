"""The bands of the paper's Algorithm 3, and its test of monotonicity, for method="paper"."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drdid.core.within_bins import ROUNDING
from drdid.inference.intervals import MaxT, normal_critical
from drdid.numerics.arrays import Bools, Floats
from drdid.numerics.caching import cached_property

# The interquartile range of the standard normal distribution, as the paper prints it.
_NORMAL_IQR = 1.34896


@dataclass(frozen=True)
class PaperBand:
    """One band over several CDFs, each with (1 + B, m) `draws`: the estimate ± t̄ S.

    S is the draws' interquartile range over 1.34896, and t̄ a quantile of the largest
    |draw - estimate| / S over the common support, where each CDF `is_supported`. In a linear tail
    one skewed threshold would make t̄ ten times as large. Where S is zero the ratio is undefined:
    such a point is left out of the maximum, and its band has no width.
    """

    draws: Sequence[Floats]
    is_supported: Sequence[Bools]

    @cached_property
    def scales(self) -> list[Floats]:
        """(m,) for each CDF: S."""
        ranges = (np.ptp(np.quantile(cdf[1:], [0.25, 0.75], axis=0), axis=0) for cdf in self.draws)
        return [np.where(size > ROUNDING, size / _NORMAL_IQR, 0.0) for size in ranges]

    def largest_ratio(self, others: Sequence[Floats]) -> Floats:
        """(D,): the largest distance of (D, m) `others` from the estimates, in units of S."""
        ratios = [
            (np.abs(other - cdf[0]) / np.where(inside & (scale > 0), scale, np.inf)).max(axis=1)
            for other, cdf, scale, inside in zip(
                others, self.draws, self.scales, self.is_supported, strict=True
            )
        ]
        return np.asarray(np.max(ratios, axis=0))

    @cached_property
    def max_t(self) -> MaxT:
        """The draws of t̄."""
        return MaxT(np.sort(self.largest_ratio([cdf[1:] for cdf in self.draws])))

    def columns(self, level: float) -> list[dict[str, Floats]]:
        """Each CDF's inference columns. As printed, the band is neither clipped nor sorted."""
        criticals = {"conf": normal_critical(level), "band": self.max_t.critical(level)}
        return [
            {"std_error": scale}
            | {
                f"{name}_{end}": cdf[0] + sign * critical * scale
                for name, critical in criticals.items()
                for end, sign in (("low", -1), ("high", 1))
            }
            for cdf, scale in zip(self.draws, self.scales, strict=True)
        ]


def holds_sorted(unsorted: Sequence[Floats], is_supported: Sequence[Bools]) -> tuple[float, float]:
    """Section 6: the critical value, and 1 - level, at which the band just holds the sorted CDF."""
    band = PaperBand(unsorted, is_supported)
    statistic = band.largest_ratio([np.sort(cdf[:1].clip(0, 1)) for cdf in unsorted]).item()
    return statistic, band.max_t.p_value(statistic)
