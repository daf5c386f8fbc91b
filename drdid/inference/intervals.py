"""Intervals, critical values and p-values from draws, defined so that they agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real

import numpy as np
from scipy import special

from drdid.errors import DrdidError
from drdid.inference.correction import Correction
from drdid.numerics.arrays import Floats
from drdid.numerics.caching import cached_property

# Draws that equal the estimate this often move in whole steps; a continuous one's never do.
_LUMPY = 0.1
# Enough for a p-value in steps of 0.0005, at a cost well below that of the fit's own draws.
NORMAL_DRAWS = 1999
# A probability that is counted from fewer draws is off by over a third.
_TAIL_DRAWS = 10


def check_level(level: float) -> None:
    """Refuse a confidence level that is not a probability."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise DrdidError(f"level={level!r} must lie between 0 and 1, as in level=0.95.")


def normal_critical(level: float) -> float:
    """The two-sided normal critical value."""
    return float(special.ndtri(0.5 + level / 2))


def _rank(n_draws: int, level: float) -> int:
    """The position among sorted draws that a statistic exceeds exactly when p ≤ 1 - level."""
    return int(np.ceil(level * (n_draws + 1) - 1e-9)) - 1


def spread(deviations: Floats) -> Floats:
    """The root mean square of (B, m) deviations from the estimate."""
    return np.asarray(np.sqrt(np.einsum("bm,bm->m", deviations, deviations) / len(deviations)))


def standardise(deviations: Floats) -> Floats:
    """Deviations in units of their spread; zero where they have none."""
    return deviations / np.maximum(spread(deviations), 1e-300)


def as_normal(deviations: Floats) -> Floats:
    """Normal draws with the covariance of (B, m) deviations. Equal B gives the same mixing.

    A refitted draw at a threshold that few rows cross has a long tail that the t-ratio lacks, and
    the largest of many such draws would make a band far too wide.
    """
    return (deviations.T.astype(np.float32, copy=False) @ _mixing(len(deviations))).T


@lru_cache(maxsize=2)
def _mixing(n_draws: int) -> Floats:
    normal = np.random.default_rng(n_draws).standard_normal((NORMAL_DRAWS, n_draws), np.float32)
    return np.ascontiguousarray(normal.T / np.float32(n_draws**0.5))


def light_tailed(critical: Floats, kurtosis: Floats) -> Floats:
    """The critical value of a t-ratio with a negative excess `kurtosis`.

    A ratio has one when its standard error comes from the same few rows as its estimate, and so
    grows with it. To first order this is Cornish and Fisher's c + kurtosis × (c³ - 3c) / 24. It is
    held at what it is for a band's usual values, so that it always increases.
    """
    return np.asarray(critical / np.sqrt(1 - kurtosis * np.clip(critical**2 - 3, 0, 9) / 12))


def student(
    estimate: Floats, scale: Floats, level: float, correction: Correction
) -> dict[str, Floats]:
    """Student's intervals and p-values, from the `scale` of the draws."""
    half_width = correction.normal_to_t(normal_critical(level)) * scale
    return {
        "std_error": correction.std_error(scale),
        "conf_low": estimate - half_width,
        "conf_high": estimate + half_width,
        "p_value": correction.p_value(estimate / np.maximum(scale, 1e-100)),
        "df": correction.df + 0 * scale,
    }


def pointwise(draws: Floats, level: float, correction: Correction) -> dict[str, Floats]:
    """Inference from (1 + B, m) draws: Student's, unless they move in steps."""
    deviations = draws[1:] - draws[0]
    columns = student(draws[0], spread(deviations), level, correction)
    uneven = (deviations == 0).mean(axis=0) >= _LUMPY
    if uneven.any():
        for name, values in percentile(draws[:, uneven], level, correction).items():
            columns[name][uneven] = values
    return columns


def percentile(draws: Floats, level: float, correction: Correction) -> dict[str, Floats]:
    """Intervals from the draws' own quantiles: those of |draw - estimate|, and equal-tailed ones.

    Where draws move in whole steps, as a discrete outcome's quantiles do, either can stop short on
    one side, so the interval holds both. Past the largest draw the tail is taken as normal.
    """
    estimate, deviations = draws[0], draws[1:] - draws[0]
    both, down, up = (
        _Distances(np.sort(distances, axis=0), sides, correction)
        for distances, sides in (
            (np.abs(deviations), 2),
            (np.maximum(-deviations, 0), 1),
            (np.maximum(deviations, 0), 1),
        )
    )
    toward_zero = np.where(estimate > 0, down.p_value(estimate), up.p_value(estimate))
    return {
        "std_error": correction.std_error(spread(deviations)),
        "conf_low": estimate - np.maximum(both.at(level), down.at(level)),
        "conf_high": estimate + np.maximum(both.at(level), up.at(level)),
        "p_value": np.maximum(both.p_value(estimate), toward_zero),
        "df": correction.df + np.zeros(len(estimate)),
    }


@dataclass(frozen=True)
class _Distances:
    """(B, m) sorted distances of draws from their estimate, on one of its `sides` or on two."""

    distances: Floats
    sides: int
    correction: Correction

    @cached_property
    def _criticals(self) -> Floats:
        """(B,): the normal critical value of each rank."""
        beyond = np.arange(len(self.distances), 0, -1) / (len(self.distances) + 1)
        return np.asarray(np.maximum(-special.ndtri(beyond / self.sides), 0.01))

    @cached_property
    def _corrected(self) -> Floats:
        stretch = self.correction.normal_to_t(self._criticals) / self._criticals
        return np.asarray(self.distances * stretch[:, None])

    @property
    def _tail_scale(self) -> Floats:
        return np.asarray(self.distances[-1] / self._criticals[-1])

    def at(self, level: float) -> Floats:
        rank = _rank(len(self.distances), 1 - (1 - level) * self.sides / 2)
        if rank < len(self.distances):
            return np.asarray(self._corrected[rank])
        return np.asarray(self.correction.normal_to_t(normal_critical(level)) * self._tail_scale)

    def p_value(self, estimate: Floats) -> Floats:
        beyond = (self._corrected >= np.abs(estimate)).sum(axis=0)
        counted = np.minimum((1 + beyond) / (len(self.distances) + 1) * 2 / self.sides, 1.0)
        in_tail = self.correction.p_value(estimate / np.maximum(self._tail_scale, 1e-100))
        return np.asarray(np.where(beyond > 0, counted, np.minimum(counted, in_tail)))


@dataclass(frozen=True)
class MaxT:
    """The sorted draws of the largest standardised deviation, over everything a band covers.

    Beyond the outermost few draws, its tail is taken to fall as a single normal's does.
    """

    draws: Floats
    sides: int = 2

    @classmethod
    def of(cls, standardised: Sequence[Floats]) -> "MaxT":
        """From (B, m) arrays."""
        largest = [np.abs(as_normal(part)).max(axis=1, initial=0.0) for part in standardised]
        return cls(np.sort(np.max(largest, axis=0)))

    @property
    def _tail(self) -> tuple[float, float]:
        """The probability beyond the draw at which the tail starts, and that draw."""
        beyond = int(np.clip(len(self.draws) // 10, 1, _TAIL_DRAWS))
        return beyond / (len(self.draws) + 1), float(self.draws[-beyond])

    def critical(self, level: float) -> float:
        """The critical value, never below the pointwise one."""
        probability, start = self._tail
        if 1 - level < probability:
            drawn = -special.ndtri_exp(np.log((1 - level) / probability) + special.log_ndtr(-start))
        else:
            drawn = self.draws[_rank(len(self.draws), level)]
        return max(float(drawn), normal_critical(level))

    def p_value(self, statistic: float) -> float:
        """The smallest 1 - level at which the statistic exceeds the critical value."""
        probability, start = self._tail
        drawn = (1 + np.count_nonzero(self.draws >= statistic)) / (len(self.draws) + 1)
        if statistic > start:
            drawn = probability * np.exp(special.log_ndtr(-statistic) - special.log_ndtr(-start))
        return float(min(max(drawn, self.sides * special.ndtr(-statistic)), 1.0))
