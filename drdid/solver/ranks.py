"""Move a row by rank: y ↦ Q_after(F_before(y)), for the controls' CDF F and quantiles Q.

The map is needed at three resolutions. `Ranks` interpolates it between thresholds, for many draws
at once. `moved_values` interpolates it between single rows. `step_ranks` does not interpolate,
which gives Athey and Imbens's plug-in formula and their bounds.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.caching import cached_property, shared
from drdid.cells import CellOutcome
from drdid.solver.searching import bisect
from drdid.solver.shape import REACHED

# Among more units than this, one's own part in the change at its rank is too small to repay
# leaving each out in turn, whose cost grows with their square.
_MOST_LEFT_OUT = 400


def mid_ranks(values: Floats, weights: Floats) -> Floats:
    """Each row's share of the weight before it in order, plus half its own."""
    order, ranks = np.argsort(values, kind="stable"), np.empty(len(values))
    ranks[order] = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return ranks


def moved_values(values: Floats, before: Floats, after: Floats, weights: Floats) -> Floats:
    """`values`, each plus the change at its rank among units that go from `before` to `after`.

    Tied units give their mean change, and a value beyond them all takes the outermost's.
    """
    levels, ties = np.unique(before, return_inverse=True)
    later_ranks = np.sort(mid_ranks(after, weights))
    landed = np.interp(mid_ranks(before, weights), later_ranks, np.sort(after))
    changes = np.bincount(ties, landed) / np.bincount(ties) - levels
    return np.asarray(values + np.interp(values, levels, changes))


@dataclass(frozen=True, eq=False)
class Units:
    """The (G,) `values` of three or more units in one period, to leave each out in turn."""

    values: Floats
    weights: Floats

    @property
    def are_few(self) -> bool:
        """Whether leaving each out repays."""
        return len(self.values) <= _MOST_LEFT_OUT

    @property
    def nbytes(self) -> int:
        """What it takes with all that it keeps."""
        return 4 * self.values.nbytes * (len(self.values) if self.are_few else 1)

    @cached_property
    def others(self) -> Ints:
        """(G, G - 1): for each unit, the others in order of their values."""
        order = np.tile(self.values.argsort(kind="stable"), (len(self.values), 1))
        return np.reshape(order[order != np.arange(len(order))[:, None]], (len(order), -1))

    @cached_property
    def other_values(self) -> Floats:
        """(G, G - 1)."""
        return self.values[self.others]

    @cached_property
    def ranks(self) -> Floats:
        """(G, G - 1): their mid-ranks, plus two for each row, so that one search serves all."""
        weights = self.weights[self.others]
        below = weights.cumsum(axis=1)
        return np.asarray((below - weights / 2) / below[:, -1:] + 2 * np.indices(below.shape)[0])

    @cached_property
    def interpolation_weights(self) -> Floats:
        """(G, G - 1): each one's weight in the change that is read off at the unit's own value.

        It is the mean over those that tie with the unit. If none does, the unit lies between the
        two values next to its own, or beyond one.
        """
        gaps = self.other_values - self.values[:, None]
        below = np.where(gaps <= 0, -gaps, np.inf).min(axis=1, keepdims=True)
        above = np.where(gaps > 0, gaps, np.inf).min(axis=1, keepdims=True)
        share_below = 1 / (1 + below / above)
        parts = (gaps == -below, share_below), (gaps == above, 1 - share_below)
        return np.asarray(
            sum(at * share / np.maximum(at.sum(axis=1, keepdims=True), 1) for at, share in parts)
        )


def moved_by_the_others(before: Units, after: Units) -> Floats:
    """`moved_values` of each unit, among all the units but itself if they are few."""
    if not before.are_few:
        return moved_values(before.values, before.values, after.values, after.weights)
    ranks = np.minimum(np.maximum(before.ranks, after.ranks[:, :1]), after.ranks[:, -1:])
    changes = np.interp(ranks, after.ranks.ravel(), after.other_values.ravel())
    changes -= before.other_values
    return np.asarray(before.values + (changes * before.interpolation_weights).sum(axis=1))


def step_ranks(cdf: Floats, ranks: Floats, *, reaching: bool) -> Ints:
    """(m, B): the first step of a (V, B) CDF that exceeds each rank, or that is `reaching` it."""
    shifted = ranks - REACHED if reaching else ranks + REACHED
    return np.column_stack([np.searchsorted(*draw) for draw in zip(cdf.T, shifted.T, strict=True)])


class _Knots(NamedTuple):
    """The `places` of the first and the last row in each bin, and of two more points on each side.

    A knot's rank lies at a `share` of the way from a `column` of -1, 0, the CDF, 1 and 2 to the
    next.
    """

    places: Floats
    column: Ints
    share: Floats


@shared
def _knots(outcomes: tuple[CellOutcome, ...]) -> _Knots:
    rows = np.sum([outcome.bin_counts for outcome in outcomes], axis=0)
    (bins,), size = rows.nonzero(), len(rows)
    half = 0.5 / rows[bins]
    inner = np.unique(np.concatenate([bins + half, bins + 1 - half]))
    first, last = bins[0], bins[-1] + 1
    places = np.concatenate([[first - size, first], inner, [last, last + size]])
    column = np.concatenate([[0, 1], inner.astype(np.intp) + 1, [size + 2] * 2])
    return _Knots(places, column, np.concatenate([[0, 0], inner % 1, [0, 1]]))


class Ranks:
    """A cell's ranks in each draw, as a line through the first and the last row in each bin.

    Rows are spread evenly over their bin, so tied ones take any rank in their range, and a value
    between two rows has a rank between theirs. Beyond the rows, ranks run on at one rate in every
    cell. The (K, B) `cdf` is that of the rows of some `outcomes`. Threshold k has place k + 1.
    """

    def __init__(self, cdf: Floats, outcomes: tuple[CellOutcome, ...]) -> None:
        (self._places, column, share), (size, n_draws) = _knots(outcomes), cdf.shape
        table = np.empty((n_draws, size + 4))
        table[:, :2], table[:, -2:] = (-1, 0), (1, 2)
        cdf.T.clip(0.0, 1.0, out=table[:, 2:-2])
        table.sort(axis=1)
        table += 1e-12 * np.arange(size + 4)  # A draw may give a row no weight.
        self._size, self._at_knots = size, _mixed_columns(table, column, share)

    @property
    def nbytes(self) -> int:
        """What it takes with its ranks `at_edges`."""
        return int(self._at_knots.nbytes + 8 * len(self._at_knots) * self._size)

    def _locate(self, places: Floats) -> tuple[Ints, Floats]:
        """The knot before each place, and the share of the way from there to the next."""
        position = np.interp(places, self._places, np.arange(len(self._places)))
        knot = np.minimum(position.astype(np.intp), len(self._places) - 2)
        return knot, position - knot

    @cached_property
    def at_edges(self) -> Floats:
        """(K + 1, B): the ranks at the places 0 to K."""
        knot, along = self._locate(np.arange(self._size + 1.0))
        return np.ascontiguousarray(_mixed_columns(self._at_knots, knot, along).T)

    def at_each(self, places: Floats, draw: Ints) -> Floats:
        """The ranks at some `places` in each `draw`."""
        knot, along = self._locate(places)
        at = draw * len(self._places) + knot
        lower = self._at_knots.take(at)
        return np.asarray(lower + along * (self._at_knots.take(at + 1) - lower))

    def places(self, ranks: Floats, draw: Ints) -> Floats:
        """The inverse, for some `ranks` in each `draw`."""
        table, starts = self._at_knots.ravel(), draw * len(self._places)
        knot = bisect(table[1:], starts, len(self._places) - 2, ranks)
        lower, upper = table.take(starts + knot), table[1:].take(starts + knot)
        share = ((ranks - lower) / (upper - lower)).clip(0.0, 1.0)
        place = self._places.take(knot)
        return np.asarray(place + share * (self._places[1:].take(knot) - place))


def _mixed_columns(table: Floats, column: Ints, share: Floats) -> Floats:
    """(B, m): each of m columns of a `table`, moved a `share` of the way to the next."""
    mixed = table.take(column, axis=1)
    mixed *= 1 - share
    mixed += table.take(column + 1, axis=1) * share
    return mixed
