"""Find the part of a counterfactual that the untreated cells do not support.

There it rests on the tail rule, and no draw shows how wrong that rule may be.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from drdid.arrays import Bools, Floats, Ints
from drdid.cell_table import UNTREATED_SIDES
from drdid.core import CORE_ROWS
from drdid.estimates.comparison import OutcomeEstimate
from drdid.study import is_small_sample

# Alike cells all run out of rows together, and the error then is mostly noise, which the draws
# show. A cell seldom falls short of another by this t-ratio, even over all of a tail's thresholds.
_SHORTFALL = 3.0
# Where support ends, the odds of the tail rest on 5 to 10 rows, and may be twice what they seem.
_ODDS_MARGIN = 2.0


@dataclass(frozen=True)
class Extrapolation:
    """What of one average is extrapolated.

    Attributes
    ----------
    thresholds : (K,)
        Those that are.
    levels
        The quantiles below the first are, and those above the second.
    share
        The share of the counterfactual in the tails of its parts that are.
    moments
        Whether that share is enough to bias the mean, or another statistic of the whole.
    """

    thresholds: Bools
    levels: tuple[float, float] = (-np.inf, np.inf)
    share: float = 0.0
    moments: bool = False

    @classmethod
    def none(cls, n_thresholds: int) -> "Extrapolation":
        """For a method that has no tail rule."""
        return cls(np.zeros(n_thresholds, dtype=bool))

    @classmethod
    def of(cls, parts: Sequence[OutcomeEstimate], shares: Floats, rows: float) -> "Extrapolation":
        """For the average of some `parts`, whose smallest side has so many effective `rows`.

        A threshold is extrapolated if the parts that lack support there hold half of the tail
        beyond it, or more than that tail's standard error.
        """
        cdfs = np.array([part.counterfactual_estimate for part in parts])
        cdf = shares @ cdfs
        std_error = np.sqrt(np.maximum(cdf * (1 - cdf), 0) / rows)
        lower, upper = np.stack(list(map(_unsupported, parts)), axis=1)
        doubtful = shares @ (lower * cdfs), shares @ (upper * (1 - cdfs))
        low, high = (
            mass > np.maximum(np.minimum(tail / 2, std_error), 1e-9)
            for mass, tail in zip(doubtful, (cdf, 1 - cdf), strict=True)
        )
        low, high = _outward(low, high)
        share = float(min(doubtful[0].max() + doubtful[1].max(), 1.0))
        log_odds, margin = special.logit(cdf.clip(0, 1)), np.log(_ODDS_MARGIN)
        levels = (
            special.expit(log_odds[low].max(initial=-np.inf) + margin),
            special.expit(log_odds[high].min(initial=np.inf) - margin),
        )
        # The mean's standard error is about 2 / √rows standard deviations, and the tail rule can
        # misplace its share by one or two.
        return cls(low | high, levels, share, share > rows**-0.5)

    def at_levels(self, levels: Floats) -> Bools:
        """Which quantiles are extrapolated."""
        return np.asarray((levels < self.levels[0]) | (levels > self.levels[1]))

    @property
    def supported(self) -> Ints:
        """The other thresholds, and the last, where every CDF is one."""
        return np.flatnonzero(np.append(~self.thresholds[:-1], True))


def _unsupported(part: OutcomeEstimate) -> Bools:
    """(2, K): where in each tail an untreated side has few rows, and far fewer than another.

    Few is under twice the core's, since draws near its edge reach beyond it. A small sample is
    carried by assumption, which a note says once.
    """
    below = part.counts[list(UNTREATED_SIDES)]
    if is_small_sample(part.counts):
        return np.zeros((2, below.shape[1]), dtype=bool)
    sizes, positions = below[:, -1:], np.arange(below.shape[1])
    few = np.clip(sizes / 20, CORE_ROWS, 2 * CORE_ROWS)

    def lacking(rows: Ints, beyond_core: Bools) -> Bools:
        # 2 arcsin √share has variance 1 / size, however small the share.
        angles = 2 * np.arcsin(np.sqrt(rows / sizes))
        t_ratios = (angles[:, None] - angles) / np.sqrt(1 / sizes[:, None] + 1 / sizes)
        return np.asarray(
            (((rows < few) | beyond_core) & (t_ratios.max(axis=0) > _SHORTFALL)).any(axis=0)
        )

    lower, upper = (
        lacking(below, positions < part.core[0]),
        lacking(sizes - below, positions > part.core[1]),
    )
    return np.array(_outward(lower, upper))


def _outward(lower: Bools, upper: Bools) -> tuple[Bools, Bools]:
    """With every threshold that lies beyond a chosen one."""
    return np.logical_or.accumulate(lower[::-1])[::-1], np.logical_or.accumulate(upper)
