"""Beyond the core, carry the treated group's earlier outcomes along the controls' change in ranks.

A shift in log-odds cannot move a CDF that is 0 or 1, so it cannot move a sample's outermost rows,
nor a cohort of one unit at all. Where the group shift is constant over thresholds, the model is
the same as changes-in-changes, which can. Everything here takes (K, B) CDFs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drdid.arrays import Bools, Floats, Ints
from drdid.solver.shape import Shape
from drdid.solver.slabs import slices
from drdid.study import CONTROL_AFTER, Grid, Margin

_TINY = 1e-12
# Offsets that keep draws apart in one sorted array, and leave a tiny difference its digits.
_APART = 4.0 * np.arange(-128, 128)[:, None]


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
        odds_shifted(treated[own], before[edge], after[edge])
        for own, edge in zip((low, high), span, strict=True)
    )
    lower = np.minimum(lower, treated[first - 1] if first else 0.0)
    return positions, np.vstack([lower, np.maximum(upper, treated[last])])


@dataclass(frozen=True)
class Outskirts:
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
    def of(cls, margin: Margin, grid: Grid, control: int, treated: int) -> "Outskirts":
        """For the `control` and the `treated` cell of one earlier period."""
        thresholds, (earlier, _, weights) = grid.thresholds, margin.observed[treated].distinct
        controls = [margin.observed[cell] for cell in (control, CONTROL_AFTER)]
        before, after = (own.distinct.values[[0, -1]] for own in controls)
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


def _between(cdf: Floats, places: Floats) -> Floats:
    """(m, B): a CDF at (m, 1) or (m, B) `places`, on a scale where threshold k stands at k + 1."""
    size, n_draws = cdf.shape
    places = np.clip(places, 0, size)
    lower = np.minimum(places.astype(np.intp), size - 1)
    at, share = lower * n_draws + np.arange(n_draws), places - lower
    return np.asarray(cdf.take(at - n_draws) * ((1 - share) * (lower > 0)) + cdf.take(at) * share)


def carry(treated: Floats, before: "Ranks", ranks: Floats) -> Floats:
    """(m, B): the `treated` CDF where the controls of its period have these `ranks`.

    Distances are counted in thresholds, so that a transformation of the outcome changes nothing.
    """
    return _between(treated, before.places(ranks))


class Ranks:
    """A cell's ranks in each draw, as a line through the first and the last row in each bin.

    Rows are spread evenly over their bin, so tied ones take any rank in their range, and a value
    between two rows has a rank between theirs. Beyond the rows, ranks run on at one rate in every
    cell. `counts` holds the cell's rows at or below each threshold.
    """

    def __init__(self, cdf: Floats, counts: Ints) -> None:
        rows, (size, n_draws) = np.diff(counts, prepend=0), cdf.shape
        bins = np.flatnonzero(rows)
        half = 0.5 / rows[bins]
        inner = np.unique(np.concatenate([bins + half, bins + 1 - half]))
        first, last = bins[0], bins[-1] + 1
        self._knots = np.concatenate([[first - size, first], inner, [last, last + size]])
        # Each knot's rank lies between two columns of -1, 0, the CDF, 1 and 2.
        self._column = np.concatenate([[0, 1], inner.astype(np.intp) + 1, [size + 2] * 2])
        self._share = np.concatenate([[0, 0], inner % 1, [0, 1]])
        table = np.empty((n_draws, size + 4))
        table[:, :2], table[:, -2:] = (-1, 0), (1, 2)
        np.clip(cdf.T, 0.0, 1.0, out=table[:, 2:-2])
        table.sort(axis=1)
        table += _TINY * np.arange(size + 4)  # A draw may give a row no weight.
        self._table, self._starts = table, np.arange(n_draws) * (size + 4)

    def _rank(self, knot: Ints) -> Floats:
        at, share = self._starts + self._column.take(knot), self._share.take(knot)
        return np.asarray(self._table.take(at) * (1 - share) + self._table.take(at + 1) * share)

    def at(self, places: Floats) -> Floats:
        """(m, B): the ranks at (m,) places."""
        position = np.interp(places, self._knots, np.arange(len(self._knots)))[:, None]
        knot = np.minimum(position.astype(np.intp), len(self._knots) - 2)
        lower = self._rank(knot)
        return np.asarray(lower + (position - knot) * (self._rank(knot + 1) - lower))

    def places(self, ranks: Floats) -> Floats:
        """The inverse. One search finds each rank's column, which holds at most two knots."""
        columns = np.empty(ranks.shape, dtype=np.intp)
        for part in slices(len(self._table), len(_APART)):
            table, apart = self._table[part], _APART[: part.stop - part.start]
            found = (table + apart).ravel().searchsorted(ranks[:, part].T + apart, "right")
            columns[:, part] = found.T - 1 - self._starts[: len(table)]
        last = len(self._knots) - 2
        passed = self._column.searchsorted(np.arange(self._table.shape[1])) - 1
        passed[:2] = 0, 1
        knot = passed.take(columns)
        for _ in range(2):
            knot += self._rank(np.minimum(knot + 1, last)) <= ranks
        knot = knot.clip(0, last)
        lower = self._rank(knot)
        share = np.clip((ranks - lower) / (self._rank(knot + 1) - lower), 0.0, 1.0)
        return np.asarray(self._knots.take(knot) + share * np.diff(self._knots).take(knot))
