"""What other assumptions make of an average, from its sides' CDFs alone and without covariates.

These are rough, since they interpolate between thresholds. They decide notes and marks, and are
never reported.
"""

from collections.abc import Sequence

import numpy as np

from drdid.core.cell_table import SIGNS, Side, untreated_sides
from drdid.core.estimates import OutcomeEstimate
from drdid.numerics.arrays import Floats
from drdid.numerics.links import Link

# The quantile levels at which they are given.
LEVELS = (np.arange(200) + 0.5) / 200
# On the scale 2 arcsin √F, a CDF has variance 1 / rows. Two alike seldom differ anywhere by so many
# standard errors; and a smaller gap is that of a shift by under an eighth of a standard deviation.
_CLEAR, _SMALL = 3.0, 0.1


def side_cdfs(part: OutcomeEstimate) -> Floats:
    """(sides, K)."""
    if part.weighted_cdfs is None:
        return np.asarray(part.counts / part.counts[:, -1:])
    return np.array(part.weighted_cdfs)[:, :, 0]


def groups_differ(part: OutcomeEstimate) -> bool:
    """Whether the earlier distributions do, clearly and by enough to matter.

    If they do not, every method and every tail rule gives the treated the controls' later one.
    """
    sizes = part.counts[::2, -1]
    shares = (side_cdfs(part)[::2].T * sizes + 3 / 8) / (sizes + 3 / 4)  # Anscombe's correction.
    angles = 2 * np.arcsin(np.sqrt(shares.T))
    gaps = np.abs(angles[1:] - angles[0]).max(axis=1)
    return bool((gaps > np.maximum(_CLEAR * np.sqrt(1 / sizes[1:] + 1 / sizes[0]), _SMALL)).any())


def quantiles(cdf: Floats, thresholds: Floats) -> Floats:
    """At the `LEVELS`, with each bin's mass spread evenly over it."""
    bins = np.minimum(cdf.searchsorted(LEVELS), len(cdf) - 1)
    before = np.maximum(bins - 1, 0)
    short = (cdf[bins] - LEVELS) / np.maximum(cdf[bins] - cdf[before], 1e-12)
    return np.asarray(thresholds[bins] - short * (thresholds[bins] - thresholds[before]))


def largest_change(parts: Sequence[OutcomeEstimate], shares: Floats, thresholds: Floats) -> float:
    """The most that one of the middle eight tenths of an untreated group changed.

    If nothing changed, every method gives the treated their earlier distribution.
    """
    sides = np.tensordot(shares, list(map(side_cdfs, parts)), 1)
    values = np.array([quantiles(cdf, thresholds) for cdf in sides])[:, np.abs(LEVELS - 0.5) < 0.4]
    changes = np.delete(values[1::2] - values[::2], Side.TREATED_AFTER // 2, axis=0)
    return float(np.abs(changes.reshape(len(changes), 8, -1).mean(axis=2)).max())


def under_quantile_did(
    parts: Sequence[OutcomeEstimate], shares: Floats, thresholds: Floats
) -> Floats:
    """The counterfactual quantiles if each quantile changed as the controls' did."""
    values = []
    for cdfs in map(side_cdfs, parts):
        sides = untreated_sides(len(cdfs))
        values.append(-SIGNS[sides] @ [quantiles(cdfs[side], thresholds) for side in sides])
    order = np.argsort(values, axis=None)
    below = shares.repeat(len(LEVELS))[order].cumsum() / len(LEVELS)
    return np.asarray(np.ravel(values)[order].take(below.searchsorted(LEVELS), mode="clip"))


def under_link(
    parts: Sequence[OutcomeEstimate], shares: Floats, thresholds: Floats, link: Link
) -> Floats:
    """The same if trends were parallel on a link's scale. An empty side counts as half a row."""
    cdfs = []
    for part in parts:
        sides, half_row = untreated_sides(len(part.counts)), 0.5 / part.counts[:, -1:].max()
        index = link.inverse(side_cdfs(part)[sides].clip(half_row, 1 - half_row))
        cdfs.append(np.sort(link.cdf(-SIGNS[sides] @ index).clip(0, 1)))
    return quantiles(np.append((shares @ cdfs)[:-1], 1.0), thresholds)
