"""Beyond the core, carry the treated group's earlier outcomes along the controls' change in ranks.

A shift in log-odds cannot move a CDF that is 0 or 1, so it cannot move a sample's outermost rows,
nor a cohort of one unit at all. Where the group shift is constant over thresholds, the model is
the same as changes-in-changes, which can. Everything here takes (K, B) CDFs.
"""

from dataclasses import dataclass

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.solver.shape import Shape
from drdid.study import CONTROLS, TREATED_BEFORE, Grid, Margin

_TINY = 1e-12


def odds_shifted(cdf: Floats, origin: Floats, target: Floats) -> Floats:
    """`cdf` under the shift in log-odds that takes `origin` to `target`."""
    origin, target = (np.clip(share, _TINY, 1 - _TINY) for share in (origin, target))
    cdf = np.clip(cdf, 0.0, 1.0)
    below, above = cdf * target * (1 - origin), (1 - cdf) * (1 - target) * origin
    return np.asarray(below / (below + above))


def extended(modelled: Floats, observed: Floats, span: tuple[int, int]) -> Floats:
    """A cell's `modelled` CDF within the span, and beyond it its `observed` one, made to meet."""
    low, high = span
    return np.vstack(
        [
            odds_shifted(observed[:low], observed[low], modelled[low]),
            modelled[low : high + 1],
            odds_shifted(observed[high + 1 :], observed[high], modelled[high]),
        ]
    )


@dataclass(frozen=True)
class Outskirts:
    """The rule for treated rows beyond all the controls, which have no rank among them.

    With a core they are a few rows of a tail. They move as `carry` says, but never past the
    untreated rows, out where thresholds are treated outcomes. In a small cohort one such row may
    be all there is, so it moves by the outermost control's change, in the outcome's own units.

    Attributes
    ----------
    positions, sources : (m,)
        The thresholds that the rule decides, and where the treated group's earlier CDF is read
        for each, on the scale of `Shape.locate`.
    moved : (n,)
        The values that such rows of a small cohort move to.
    """

    positions: Ints
    sources: Floats
    moved: Floats

    @classmethod
    def of(cls, margin: Margin, weights: Floats, grid: Grid) -> "Outskirts":
        """For one comparison, given the `weights` of the treated group's earlier rows."""
        thresholds, earlier = grid.thresholds, margin.values[TREATED_BEFORE]
        if not margin.carried:
            below = margin.counts[: TREATED_BEFORE + 1].sum(axis=0)
            positions = np.flatnonzero((below == 0) | (below == below[-1]))
            return cls(positions, (below[positions] > 0) * float(len(thresholds)), np.empty(0))
        before, after = (np.quantile(margin.values[cell], [0, 1]) for cell in CONTROLS)
        positions = np.flatnonzero((thresholds < after[0]) | (thresholds >= after[1]))
        change, points = after - before, thresholds[positions]
        origins = points - np.where(points < after[0], *change)
        outside = earlier[(earlier < before[0]) | (earlier > before[1])]
        moved = np.clip(outside + np.where(outside < before[0], *change), *grid.extent)
        return cls(positions, Shape.of(thresholds, earlier, weights).locate(origins), moved)

    def apply(self, carried: Floats, treated: Floats) -> None:
        """Overwrite those thresholds of the `carried` CDF, given the `treated` one."""
        lower = np.minimum(self.sources.astype(int), len(treated) - 1)
        padded, share = np.pad(treated, [(1, 0), (0, 0)]), (self.sources - lower)[:, None]
        carried[self.positions] = padded[lower] * (1 - share) + padded[lower + 1] * share


def carry(treated: Floats, before: Floats, after: Floats, counts: Ints) -> Floats:
    """The `treated` CDF under the map that takes the controls' CDF `before` to that `after`.

    `counts` holds the controls' (2, K) rows at or below each threshold. Distances are counted in
    thresholds, so that a transformation of the outcome changes nothing.
    """
    edges = np.arange(len(treated) + 1)
    (origins, earlier), (targets, later) = _ranks(before, counts[0]), _ranks(after, counts[1])
    carried = np.ones(treated.shape)
    for draw, own in enumerate(np.pad(treated, [(1, 0), (0, 0)]).T):
        ranks = np.interp(edges[1:-1], targets, later[draw])
        carried[:-1, draw] = np.interp(np.interp(ranks, earlier[draw], origins), edges, own)
    return carried


def _ranks(cdf: Floats, counts: Ints) -> tuple[Floats, Floats]:
    """The (m,) places and (B, m) mid-ranks of the first and the last row in each bin.

    Rows are spread evenly over their bin, so tied ones take any rank in their range, and a value
    between two rows has a rank between theirs. Beyond the rows, ranks run on at one rate in every
    cell, so a value there moves by as many thresholds as the outermost control.
    """
    rows, size = np.diff(counts, prepend=0), len(counts)
    bins = np.flatnonzero(rows)
    cdf = np.pad(np.sort(np.clip(cdf, 0.0, 1.0), axis=0), [(1, 0), (0, 0)])
    half = 0.5 / rows[bins]
    inner = np.unique(np.r_[bins + half, bins + 1 - half])
    bins, within = inner.astype(int), inner % 1
    ranks = cdf[bins].T * (1 - within) + cdf[bins + 1].T * within
    places = np.r_[bins[0] - size, bins[0], inner, bins[-1] + 1, bins[-1] + 1 + size]
    ranks = np.hstack([np.tile([-1, 0], (len(ranks), 1)), ranks, np.tile([1, 2], (len(ranks), 1))])
    return places, ranks + _TINY * np.arange(len(places))  # A draw may give a row no weight.
