"""Find the part of a counterfactual that the untreated cells do not support.

There it rests on the tail rule, and no draw shows how wrong that rule may be.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from drdid.core.cell_table import Side, untreated_sides
from drdid.core.common_support import SUPPORT_ROWS
from drdid.core.estimates import OutcomeEstimate
from drdid.core.study import SMALL_SAMPLE_ROWS
from drdid.inference import alternatives
from drdid.inference.alternatives import LEVELS, groups_differ, side_cdfs
from drdid.numerics.arrays import Bools, Floats, Ints

# Alike cells all run out of rows together, and the error then is mostly noise, which the draws
# show. A cell seldom falls short of another by this t-ratio, even over all of a tail's thresholds.
_SHORTFALL = 3.0
# Where support ends, the odds of the tail rest on 5 to 10 rows, and may be twice what they seem.
# A band or a test looks at many points, and finds the most doubtful, so it keeps twice as far off.
_MARGIN, _BAND_MARGIN = np.log(2), 2 * np.log(2)


@dataclass(frozen=True)
class Extrapolation:
    """What of one average lies beyond the support. A number is marked if it has a stake there too.

    Attributes
    ----------
    thresholds : (K,)
        Those that are, or are too near for a band or a test.
    edges
        The counterfactual's log-odds where support ends, below and above.
    share
        The share of the counterfactual in the tails of its parts that are.
    moments
        Whether that share is enough to bias the mean, or another statistic of the whole.
    moves
        How far the counterfactual lies from the treated's earlier quantiles, at the `LEVELS`; but
        at least the controls' largest change.
    is_from_trend
        Whether the controls' two periods lie further apart than the two groups did.
    """

    thresholds: Bools
    edges: tuple[float, float] = (-np.inf, np.inf)
    share: float = 0.0
    moments: bool = False
    moves: Floats = field(default_factory=lambda: 0 * LEVELS)
    is_from_trend: bool = False

    @classmethod
    def none(cls, n_thresholds: int) -> "Extrapolation":
        """For an average that is supported throughout, or a method that has no tail rule."""
        return cls(np.zeros(n_thresholds, dtype=bool))

    @classmethod
    def of(cls, parts: Sequence[OutcomeEstimate], shares: Floats, rows: float) -> "Extrapolation":
        """For the average of some `parts`, whose smallest side has so many effective `rows`.

        A threshold is extrapolated if the parts that lack support there hold half of the tail
        beyond it, or more than that tail's standard error.
        """
        lower, upper = _unsupported(parts)
        if not (lower.any() or upper.any()):
            return cls.none(lower.shape[1])
        cdfs = np.array([part.counterfactual_estimate for part in parts])
        cdf = shares @ cdfs
        std_error = np.sqrt(np.maximum(cdf * (1 - cdf), 0) / rows)
        doubtful = shares @ (lower * cdfs), shares @ (upper * (1 - cdfs))
        low, high = (
            mass > np.maximum(np.minimum(tail / 2, std_error), 1e-9)
            for mass, tail in zip(doubtful, (cdf, 1 - cdf), strict=True)
        )
        low, high = _outward(low, high)
        share = float(min(doubtful[0].max() + doubtful[1].max(), 1.0))
        log_odds = special.logit(cdf.clip(1e-15, 1 - 1e-15))
        edges = log_odds[low].max(initial=-np.inf), log_odds[high].min(initial=np.inf)
        inside = (log_odds > edges[0] + _BAND_MARGIN) & (log_odds < edges[1] - _BAND_MARGIN)
        if not inside.any():  # The threshold farthest from both edges, if there is one.
            room = np.minimum(log_odds - edges[0], edges[1] - log_odds)
            inside = room == max(room[:-1].max(), 1e-9)
        # The mean's standard error is about 2 / √rows standard deviations, and the tail rule can
        # misplace its share by one or two.
        moments = share > rows**-0.5
        sides, thresholds = (
            np.tensordot(shares, list(map(side_cdfs, parts)), 1),
            parts[0].treated.sample.thresholds,
        )
        later, earlier = (
            alternatives.quantiles(f, thresholds) for f in (cdf, sides[Side.TREATED_BEFORE])
        )
        trend, gap = np.abs(
            sides[[Side.CONTROL_AFTER, Side.TREATED_BEFORE]] - sides[Side.CONTROL_BEFORE]
        ).max(axis=1)
        # A rule that happens to move a tail less than the controls moved is all the more in doubt.
        moves = np.maximum(
            np.abs(later - earlier), alternatives.largest_change(parts, shares, thresholds)
        )
        return cls(~inside, edges, share, moments, moves, bool(trend > gap))

    @property
    def mean_stake(self) -> float:
        """How far the tail rule moves the mean, with each tail's move counted in full."""
        low, high = special.expit(self.edges)
        return float(self.moves @ ((low > LEVELS) | (high < LEVELS)) / len(LEVELS))

    def stakes(self, levels: Floats) -> Floats:
        """How far it moves each quantile."""
        return np.asarray(np.interp(levels, LEVELS, self.moves) * self.at_levels(levels))

    def at_levels(self, levels: Floats, *, uniform: bool = False) -> Bools:
        """Which quantiles lie beyond the support or, for a `uniform` band or test, too near."""
        margin = _BAND_MARGIN if uniform else _MARGIN
        low, high = special.expit([self.edges[0] + margin, self.edges[1] - margin])
        return np.asarray((levels < low) | (levels > high))

    @property
    def supported(self) -> Ints:
        """The other thresholds, and the last, where every CDF is one."""
        return np.flatnonzero(np.append(~self.thresholds[:-1], True))


def _unsupported(parts: Sequence[OutcomeEstimate]) -> tuple[Bools, Bools]:
    """(parts, K) for each tail: where an untreated side has few rows, and far fewer than another.

    Few is under twice the common support's, since draws near its edge reach beyond it. A small
    sample is moved by rank, by assumption, which a note says once. Groups that are alike leave the
    rule nothing to get wrong, however far a trend takes them from their earlier rows.
    """
    below = np.array([part.counts for part in parts])[:, untreated_sides(len(parts[0].counts))]
    sizes, positions = below[:, :, -1:], np.arange(below.shape[2])
    few = np.clip(sizes / 20, SUPPORT_ROWS, 2 * SUPPORT_ROWS)
    is_large = sizes.min(axis=1) >= SMALL_SAMPLE_ROWS
    if not is_large.any():
        nowhere = np.zeros(below[:, 0].shape, dtype=bool)
        return nowhere, nowhere
    first, last = np.array([part.common_support for part in parts]).T[:, :, None, None]

    def lacking(rows: Ints, beyond_support: Bools) -> Bools:
        # 2 arcsin √share has variance 1 / size, however small the share.
        angles = 2 * np.arcsin(np.sqrt(rows / sizes))
        std_errors = np.sqrt(1 / sizes[:, :, None] + 1 / sizes[:, None])
        shortfall = ((angles[:, :, None] - angles[:, None]) / std_errors).max(axis=1)
        return np.asarray(
            (((rows < few) | beyond_support) & (shortfall > _SHORTFALL)).any(axis=1) & is_large
        )

    lower, upper = _outward(
        lacking(below, positions < first), lacking(sizes - below, positions > last)
    )
    for at in np.flatnonzero((lower | upper).any(axis=1)).tolist():
        if not groups_differ(parts[at]):
            lower[at] = upper[at] = False
    return lower, upper


def _outward(lower: Bools, upper: Bools) -> tuple[Bools, Bools]:
    """With every threshold that lies beyond a chosen one."""
    beyond = np.logical_or.accumulate
    return beyond(lower[..., ::-1], axis=-1)[..., ::-1], beyond(upper, axis=-1)
