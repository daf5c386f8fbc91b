"""Beyond the core, carry the treated group's earlier outcomes along the controls' change in ranks.

A shift in log-odds cannot move a CDF that is 0 or 1, so it cannot move a sample's outermost rows,
nor a cohort of one unit at all. Where the group shift is constant over thresholds, the model is
the same as changes-in-changes, which can. Everything here takes (K, B) CDFs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drdid.arrays import Bools, Floats, Ints
from drdid.cell_table import Move
from drdid.solver.ranks import Ranks
from drdid.solver.shape import Shape
from drdid.study import Grid, OutcomeData


def odds_shifted(cdf: Floats, origin: Floats, target: Floats) -> Floats:
    """`cdf` under the shift in log-odds that takes `origin` to `target`."""
    origin, target = (np.clip(share, 1e-12, 1 - 1e-12) for share in (origin, target))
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


def beyond_controls(
    treated: Floats, controls: Sequence[tuple[Floats, Ints]], span: tuple[int, int]
) -> tuple[Ints, Floats]:
    """The thresholds beyond the controls' later rows, and the (m, B) counterfactual there.

    `controls` holds their CDF and counts, earlier and later. Only treated rows that lay beyond all
    the controls can lie out there. They have no rank among them, and the next threshold may be very
    far off, so they are not carried: their tail takes the shift in log-odds at the `span`'s edge.
    """
    (before, earlier), (after, later) = controls
    positions = np.flatnonzero((later == 0) | (later == later[-1]))
    low, high = np.split(positions, [np.count_nonzero(later == 0)])
    first, last = np.flatnonzero(np.diff(earlier, prepend=0))[[0, -1]]
    lower, upper = (
        odds_shifted(treated[tail], before[edge], after[edge])
        for tail, edge in zip((low, high), span, strict=True)
    )
    lower = np.minimum(lower, treated[first - 1] if first else 0.0)
    return positions, np.vstack([lower, np.maximum(upper, treated[last])])


@dataclass(frozen=True)
class OutOfRangeRule:
    """The rule for a small cohort's rows beyond all the controls.

    One such row may be all there is, so it moves by the outermost control's change, in the
    outcome's own units.

    Attributes
    ----------
    positions, sources : (m,)
        The thresholds that the rule decides, and where the treated group's earlier CDF is read
        for each, on the scale of `Shape.locate`.
    outside : (V,)
        Which of the treated group's distinct earlier values it moves.
    moved : two of (n,)
        The values that they move to, and the weight of each.
    """

    positions: Ints
    sources: Floats
    outside: Bools
    moved: tuple[Floats, Floats]

    @classmethod
    def of(cls, data: OutcomeData, grid: Grid, move: Move) -> "OutOfRangeRule":
        """For the treated rows of one earlier period."""
        thresholds, (earlier, _, weights) = grid.thresholds, data.by_cell[move.treated].distinct
        before, after = _extent(data, move.before), _extent(data, move.after)
        positions = np.flatnonzero((thresholds < after[0]) | (thresholds >= after[1]))
        change, points = after - before, thresholds[positions]
        origins = points - np.where(points < after[0], *change)
        outside = (earlier < before[0]) | (earlier > before[1])
        moved = np.clip(earlier + np.where(earlier < before[0], *change), *grid.extent)
        sources = Shape.of(thresholds, earlier, weights).locate(origins)
        return cls(positions, sources, outside, (moved[outside], weights[outside]))

    def cdf(self, treated: Floats) -> Floats:
        """(m, B): the counterfactual at the `positions`, given the earlier `treated` CDF."""
        return _between(treated, self.sources[:, None])


def _extent(data: OutcomeData, cells: Sequence[int]) -> Floats:
    """The least and the greatest outcome in some cells."""
    ends = np.array([data.by_cell[cell].distinct.values[[0, -1]] for cell in cells])
    return np.array([ends.min(), ends.max()])


def _between(cdf: Floats, places: Floats) -> Floats:
    """(m, B): a CDF at (m, 1) or (m, B) `places`, on a scale where threshold k stands at k + 1."""
    size, n_draws = cdf.shape
    places = np.clip(places, 0, size)
    lower = np.minimum(places.astype(np.intp), size - 1)
    at, share = lower * n_draws + np.arange(n_draws), places - lower
    return np.asarray(cdf.take(at - n_draws) * ((1 - share) * (lower > 0)) + cdf.take(at) * share)


def carry(treated: Floats, before: Ranks, ranks: Floats) -> Floats:
    """(m, B): the `treated` CDF where the controls of its period have these `ranks`.

    Distances are counted in thresholds, so that a transformation of the outcome changes nothing.
    """
    return _between(treated, before.places(ranks))
