"""Move a row by rank: y ↦ Q_after(F_before(y)), for the controls' CDF F and quantiles Q.

The map is needed at three resolutions. `Ranks` interpolates it between thresholds, for many draws
at once. `moved_values` interpolates it between single rows. `step_ranks` does not interpolate,
which gives Athey and Imbens's plug-in formula and their bounds.
"""

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.parallel.slabs import slices
from drdid.solver.shape import REACHED

# Offsets that keep 256 draws apart in one sorted array, and leave a tiny difference its digits.
_APART = 4.0 * np.arange(-128, 128)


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


def moved_by_the_others(before: Floats, after: Floats, weights: Floats) -> Floats:
    """`moved_values` of each of three or more units, among all the units but itself."""
    size = len(before)
    unit, apart = np.arange(size), 2.0 * np.arange(size)[:, None]

    def without_each(values: Floats) -> tuple[Ints, Floats]:
        """(units, units - 1): the others in order of their values, and their mid-ranks."""
        order = np.tile(np.argsort(values, kind="stable"), (size, 1))
        others = order[order != unit[:, None]].reshape(size, -1)
        below = weights[others].cumsum(axis=1)
        return others, (below - weights[others] / 2) / below[:, -1:]

    (earlier, ranks), (later, later_ranks) = without_each(before), without_each(after)
    ranks = ranks.clip(later_ranks[:, :1], later_ranks[:, -1:])
    landed = np.interp((ranks + apart).ravel(), (later_ranks + apart).ravel(), after[later].ravel())
    levels, level = np.unique(before, return_inverse=True)
    at = (unit[:, None] * len(levels) + level[earlier]).ravel()
    sums, counts = (
        np.bincount(at, w, size * len(levels)).reshape(size, -1) for w in (landed, None)
    )
    changes = sums / np.maximum(counts, 1) - levels
    # A unit that is alone at its level lies between the two next to it, or beyond one.
    step = counts[unit, level] == 0
    lower, upper = level - step, level + step
    lower, upper = np.where(lower < 0, upper, lower), np.where(upper == len(levels), lower, upper)
    share = (before - levels[lower]) / np.where(
        upper > lower, levels[upper] - levels[lower], np.inf
    )
    return np.asarray(before + (1 - share) * changes[unit, lower] + share * changes[unit, upper])


def step_ranks(cdf: Floats, ranks: Floats, *, reaching: bool) -> Ints:
    """(m, B): the first step of a (V, B) CDF that exceeds each rank, or that is `reaching` it."""
    shifted = ranks - REACHED if reaching else ranks + REACHED
    return np.column_stack([np.searchsorted(*draw) for draw in zip(cdf.T, shifted.T, strict=True)])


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
        table += 1e-12 * np.arange(size + 4)  # A draw may give a row no weight.
        self._table = table

    def _rank(self, knot: Ints, draw: Ints) -> Floats:
        table, share = self._table, self._share.take(knot)
        at = draw * table.shape[1] + self._column.take(knot)
        return np.asarray(table.take(at) * (1 - share) + table.take(at + 1) * share)

    def at(self, places: Floats) -> Floats:
        """(m, B): the ranks at (m,) places."""
        position = np.interp(places, self._knots, np.arange(len(self._knots)))
        knot = np.minimum(position.astype(np.intp), len(self._knots) - 2)
        # The line between two knots mixes four columns of the table.
        knots, along = np.column_stack([knot, knot + 1]), (position - knot)[:, None]
        on_line, share = np.hstack([1 - along, along]), self._share[knots]
        weights = np.hstack([on_line * (1 - share), on_line * share])
        columns = np.hstack([self._column[knots], self._column[knots] + 1])
        return np.asarray((weights[:, None] @ self._table.T[columns])[:, 0])

    def at_each(self, places: Floats, draw: Ints) -> Floats:
        """The ranks at some `places` in each `draw`."""
        position = np.interp(places, self._knots, np.arange(len(self._knots)))
        knot = np.minimum(position.astype(np.intp), len(self._knots) - 2)
        lower = self._rank(knot, draw)
        return np.asarray(lower + (position - knot) * (self._rank(knot + 1, draw) - lower))

    def places(self, ranks: Floats, draw: Ints) -> Floats:
        """The inverse, for some `ranks` in each `draw`.

        One search finds each rank's column, which holds at most two knots.
        """
        (n_draws, size), columns = self._table.shape, np.empty(len(ranks), dtype=np.intp)
        for part in slices(n_draws, len(_APART)):
            wanted = np.flatnonzero((draw >= part.start) & (draw < part.stop))
            among, table = draw[wanted] - part.start, self._table[part]
            ordered = (table + _APART[: len(table), None]).ravel()
            found = ordered.searchsorted(ranks[wanted] + _APART[among], "right")
            columns[wanted] = found - 1 - size * among
        last = len(self._knots) - 2
        passed = self._column.searchsorted(np.arange(size)) - 1
        passed[:2] = 0, 1
        knot = passed.take(columns)
        for _ in range(2):
            knot += self._rank(np.minimum(knot + 1, last), draw) <= ranks
        knot = knot.clip(0, last)
        lower = self._rank(knot, draw)
        share = np.clip((ranks - lower) / (self._rank(knot + 1, draw) - lower), 0.0, 1.0)
        return np.asarray(self._knots.take(knot) + share * np.diff(self._knots).take(knot))
