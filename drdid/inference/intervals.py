"""Intervals, critical values and p-values from draws, defined so that they agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real

import numpy as np
from scipy import special

from drdid.arrays import Floats
from drdid.errors import DrdidError
from drdid.inference.correction import Correction

# Draws that equal the estimate this often move in whole steps; a continuous one's never do.
_LUMPY = 0.1
# Enough for a p-value in steps of 0.0005, at a cost well below that of the fit's own draws.
_NORMAL_DRAWS = 1999


def check_level(level: float) -> None:
    """Refuse a confidence level that is not a probability."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise DrdidError(f"level={level!r} must lie between 0 and 1, as in level=0.95.")


def normal_critical(level: float) -> float:
    """The two-sided normal critical value."""
    return float(special.ndtri(0.5 + level / 2))


def _rank(n_draws: int, level: float) -> int:
    """The position among sorted draws that a statistic exceeds exactly when p ≤ 1 - level."""
    return min(int(np.ceil(level * (n_draws + 1) - 1e-9)), n_draws) - 1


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
    return _mixing(len(deviations)) @ deviations.astype(np.float32)


@lru_cache(maxsize=2)
def _mixing(n_draws: int) -> Floats:
    normal = np.random.default_rng(n_draws).standard_normal((_NORMAL_DRAWS, n_draws), np.float32)
    return np.asarray(normal / np.float32(n_draws**0.5))


def pointwise(draws: Floats, level: float, correction: Correction) -> dict[str, Floats]:
    """Intervals from the quantiles of |draw - estimate|, for (1 + B, m) draws.

    That interval stops short on one side when draws are skewed, as refitted ones are in small
    samples, or move in whole steps, as a discrete outcome's quantiles do. In those cases it is
    extended to hold the equal-tailed interval too.
    """
    estimate, n_draws = draws[0], len(draws) - 1
    deviations = draws[1:] - estimate
    ranks = np.arange(1, n_draws + 1) / (n_draws + 1)

    def stretched(values: Floats, critical: Floats) -> Floats:
        critical = np.maximum(critical, 0.01)
        return np.asarray(
            np.sort(values, axis=0) * (correction.normal_to_t(critical) / critical)[:, None]
        )

    def p_value(distances: Floats) -> Floats:
        return np.asarray((1 + (distances >= np.abs(estimate)).sum(axis=0)) / (n_draws + 1))

    distances = stretched(np.abs(deviations), special.ndtri(0.5 + ranks / 2))
    below = above = distances[_rank(n_draws, level)]
    p_values = p_value(distances)
    if (uneven := ((deviations == 0).mean(axis=0) >= _LUMPY) | correction.refitted).any():
        down, up = (
            stretched(np.maximum(s * deviations, 0) * uneven, special.ndtri(ranks)) for s in (-1, 1)
        )
        tail = _rank(n_draws, 0.5 + level / 2)
        below, above = np.maximum(below, down[tail]), np.maximum(above, up[tail])
        toward_zero = np.minimum(2 * p_value(np.where(estimate > 0, down, up)), 1.0)
        p_values = np.maximum(p_values, toward_zero * uneven)
    return {
        "std_error": correction.inflation * spread(deviations),
        "conf_low": estimate - below,
        "conf_high": estimate + above,
        "p_value": p_values,
    }


@dataclass(frozen=True)
class MaxT:
    """The sorted draws of the largest standardised deviation, over everything a band covers."""

    draws: Floats
    sides: int = 2

    @classmethod
    def of(cls, standardised: Sequence[Floats]) -> "MaxT":
        """From (B, m) arrays."""
        largest = [np.abs(as_normal(part)).max(axis=1, initial=0.0) for part in standardised]
        return cls(np.sort(np.max(largest, axis=0)))

    def critical(self, level: float) -> float:
        """The critical value, never below the pointwise one."""
        return max(float(self.draws[_rank(len(self.draws), level)]), normal_critical(level))

    def p_value(self, statistic: float) -> float:
        """The smallest 1 - level at which the statistic exceeds the critical value."""
        drawn = (1 + np.count_nonzero(self.draws >= statistic)) / (len(self.draws) + 1)
        return float(max(drawn, self.sides * special.ndtr(-statistic)))
