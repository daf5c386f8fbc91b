"""Move the treated rows that lie beyond nearly all the controls.

Out there ranks say little: the next row may be many times as large, so a fraction of a row carried
to it would swamp the mean. Each such row keeps its weight instead, and its value moves by the
change in the mean of the outermost controls. This is the one rule that depends on the outcome's
scale.

The lower tail is the upper tail of -y, so the values of a `Tail` are all times its `sign`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.cell_table import Move, Trend
from drdid.cells import CellOutcome, Distinct
from drdid.core import CORE_ROWS
from drdid.pools import merged
from drdid.solver.carrying import between
from drdid.solver.observed import Observed, RowMean, group_shares
from drdid.study import Grid, OutcomeData

# Further in, neighbouring rows are close, and one shift for all would blur the usual quantiles.
_MOST_OUTERMOST = 0.05


@dataclass(frozen=True)
class _OuterMean:
    """The change in the mean of the outermost rows, over one `trend`.

    Let p be their `share`, and c the value that they lie beyond. Their mean is c + E(y - c)⁺ / p.
    To first order that does not depend on c, so draws hold c fixed.

    Attributes
    ----------
    start, end
        The earlier and the later c.
    excess_before, excess_after
        E(y - c)⁺ in each of the trend's cells.
    excess_change
        The estimate of its change, in all of them together.
    """

    trend: Trend
    share: float
    start: float
    end: float
    excess_before: tuple[RowMean, ...]
    excess_after: tuple[RowMean, ...]
    excess_change: float

    @classmethod
    def of(
        cls, data: OutcomeData, move: Move, trend: Trend, share: float, sign: int
    ) -> "_OuterMean":
        shares = _shares(data, move, trend)
        start, end = (
            _cut(_mixture(data, cells, shares, sign, (share, 4 * CORE_ROWS)), share)
            for cells in (trend.before, trend.after)
        )
        before = tuple(excess(data, cell, start, sign) for cell in trend.before)
        after = tuple(excess(data, cell, end, sign) for cell in trend.after)
        change = shares @ [a.estimate - b.estimate for b, a in zip(before, after, strict=True)]
        return cls(trend, share, start, end, before, after, float(change))

    @property
    def change(self) -> float:
        return self.trend.sign * (self.end - self.start + self.excess_change / self.share)

    def errors(self, move: Move, observed: Observed) -> Floats:
        """(B,): how far each draw's change is from the estimate's."""
        before, after = (
            list(map(observed.mean, e)) for e in (self.excess_before, self.excess_after)
        )
        shares = group_shares(move, self.trend, observed.totals)
        change = (shares * np.subtract(after, before)).sum(axis=0)
        return np.asarray(self.trend.sign * (change - self.excess_change) / self.share)


@dataclass(frozen=True)
class Tail:
    """One tail of the treated rows of one move.

    Attributes
    ----------
    shift
        The sum of the changes in the outer `means` of the move's trends.
    start, end
        The value that the outermost controls lie beyond, before and, with any corrections, after.
    limit
        The outcome's extreme value, which no row passes.
    rows, values : (n,)
        The treated rows beyond `start`, from the innermost out.
    places : (n + 1,)
        Where the treated cell's CDF stands inside each of them and outside the last, on a scale
        that has threshold k at k + 1.
    """

    move: Move
    sign: int
    means: tuple[_OuterMean, ...]
    shift: float
    start: float
    end: float
    limit: float
    rows: Ints
    values: Floats
    places: Floats

    def landed(self, values: Floats) -> Floats:
        """Where rows go under the shift, each staying on its own side of the controls' c."""
        moved, is_outer = values + self.shift, values > self.start
        return np.where(is_outer, moved.clip(self.end, self.limit), np.minimum(moved, self.end))

    def shift_errors(self, observed: Observed) -> Floats:
        """(B,): how far each draw's shift is from the estimate's."""
        if id(self) not in observed.known:
            errors = [mean.errors(self.move, observed) for mean in self.means]
            observed.known[id(self)] = np.sum(errors, axis=0)
        return observed.known[id(self)]

    def corrections(self, observed: Observed, step: float) -> Floats:
        """(B,): the corrections' part of the shift in each draw, in the outcome's own direction."""
        changes = (mean.change + mean.errors(self.move, observed) for mean in self.means[1:])
        return _on_lattice(self.sign * np.sum(list(changes), axis=0), step)

    def cdf(self, grid: Grid, positions: Ints, treated: Floats, errors: Floats) -> Floats:
        """(m, B): the counterfactual at some thresholds, given the earlier `treated` CDF."""
        if not self.rows.size:  # The treated CDF is flat out here.
            return np.full((len(positions), len(errors)), float(self.sign > 0))
        # A row that lands on a threshold, but for rounding, is at or below it.
        points = grid.thresholds[positions, None] + 1e-12 * np.abs(grid.extent).max()
        origins = self.sign * points - self.shift - _on_lattice(errors, grid.step)
        places = self.places[self.values.searchsorted(origins)]
        return between(treated, places, np.arange(treated.shape[1]))


def find_tails(data: OutcomeData, grid: Grid, sign: int) -> list[Tail]:
    """The lower or upper tail of each move.

    The outermost controls are those beyond the core, up to a twentieth of them, and at least five.
    Corrections, which mostly cancel, all take the larger of their own twentieths. Where the
    treated rows are carried throughout, they take all rows.
    """
    base, (low, high) = data.table.base_move, data.core
    shares: list[float] = []
    for trend in base.trends:
        counts = np.sum([data.by_cell[cell].counts for cell in trend.after], axis=0)
        n_rows = int(_MOST_OUTERMOST * counts[-1])
        if not shares:
            n_rows = min(n_rows, counts[-1] - counts[high] if sign > 0 else counts[low])
        n_rows = int(max(n_rows, min(CORE_ROWS, max(counts[-1] // 4, 1))))
        later = _mixture(data, trend.after, _shares(data, base, trend), sign, (0.0, n_rows))
        shares.append(_share_of_rows(later, n_rows))
    shares[1:] = [1.0 if data.carried else max(shares[1:], default=0.0)] * (len(shares) - 1)
    return [_tail(data, grid, move, shares, sign) for move in data.table.moves]


def _shares(data: OutcomeData, move: Move, trend: Trend) -> Floats:
    totals = np.array([[cell.total] for cell in data.index.cells])
    return group_shares(move, trend, totals)[:, 0]


def _tail(data: OutcomeData, grid: Grid, move: Move, shares: Sequence[float], sign: int) -> Tail:
    controls, *corrections = means = tuple(
        _OuterMean.of(data, move, trend, share, sign)
        for trend, share in zip(move.trends, shares, strict=True)
    )

    def rounded(shift: float) -> float:
        is_real = abs(shift) > 1e-12 * np.abs(grid.extent).max()
        return float(_on_lattice(np.array(shift), grid.step) * is_real)

    start, limit = controls.start, max(sign * extreme for extreme in grid.extent)
    end = min(controls.end + rounded(sum(mean.change for mean in corrections)), limit)
    treated = data.by_cell[move.treated]
    rows = np.flatnonzero(sign * treated.values > start)
    rows = rows[np.argsort(sign * treated.values[rows])]
    values = sign * treated.values[rows]
    beyond = np.append(treated.cell.weights[rows][::-1].cumsum()[::-1], 0.0)
    places = _places(treated, treated.below[-1] - beyond if sign > 0 else beyond)
    return Tail(
        move=move,
        sign=sign,
        means=means,
        shift=rounded(sum(mean.change for mean in means)),
        start=start,
        end=end,
        limit=limit,
        rows=rows,
        values=values,
        places=places,
    )


def excess(data: OutcomeData, cell: int, cut: float, sign: int) -> RowMean:
    """E(sign × y - cut)⁺ in one cell."""
    outcome = data.by_cell[cell]
    rows = np.flatnonzero(outcome.values > cut if sign > 0 else outcome.values < -cut)
    return RowMean.of(data, cell, rows, sign * outcome.values[rows] - cut)


def _mixture(
    data: OutcomeData, cells: Sequence[int], shares: Floats, sign: int, least: tuple[float, int]
) -> Distinct:
    """Values of a mixture of cells from the outermost in, with cumulative rows and shares.

    They go on until they have the `least` share and rows, or a little further.
    """
    parts, (share_wanted, rows_wanted) = [], least
    for cell, share in zip(cells, shares, strict=True):
        values, rows, weights = (array[::-sign] for array in data.by_cell[cell].distinct)
        total, end = data.by_cell[cell].distinct_total, rows_wanted + 2
        while end < len(values) and weights[: end - 1].sum() <= 1.01 * share_wanted * total / share:
            end *= 2
        parts.append(Distinct(-sign * values[:end], rows[:end], weights[:end] * (share / total)))
    values, rows, weights = merged(parts)
    return Distinct(-values, rows.cumsum(), weights.cumsum())


def _share_of_rows(sample: Distinct, n_rows: float) -> float:
    """The share of the outermost so many rows."""
    rows, weights = (np.append(0.0, a[: int(n_rows)]) for a in (sample.rows, sample.weights))
    return float(np.interp(n_rows, rows, weights))


def _cut(sample: Distinct, share: float) -> float:
    """The first value that the outermost `share` of the weight does not use up."""
    at = int(sample.weights.searchsorted(share * (1 + 1e-9), "right"))
    return float(sample.values[min(at, len(sample.values) - 1)])


def _places(outcome: CellOutcome, below: Floats) -> Floats:
    """Where a cell has these weights `below`, on a scale that has threshold k at k + 1."""
    knots, slack = np.append(0.0, outcome.below), 1e-12 * outcome.below[-1]
    filled = np.flatnonzero(np.diff(outcome.counts, prepend=0))
    bins = filled[np.minimum(knots[filled + 1].searchsorted(below - slack), len(filled) - 1)]
    inside = (below - knots[bins]) / np.maximum(knots[bins + 1] - knots[bins], 1e-300)
    return np.asarray(bins + np.where(knots[bins + 1] - below <= slack, 1.0, inside.clip(0, 1)))


def _on_lattice(shifts: Floats, step: float) -> Floats:
    """Rounded so that a count stays a count, and an ordered outcome on its levels."""
    return np.round(shifts / step) * step if step else shifts
