"""Move the treated rows that lie beyond nearly all the controls.

Out there ranks say little: the next row may be many times as large, so a fraction of a row moved
to it would swamp the mean. Each such row keeps its weight instead, and its value moves by the
change in the mean of the outermost controls. This is the one rule that depends on the outcome's
scale.

The lower tail is the upper tail of -y, so the values of a `TailShift` are all times its `sign`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from drdid.core.cell_table import RankMap, Trend
from drdid.core.cells import CellOutcome, Distinct
from drdid.core.common_support import SUPPORT_ROWS
from drdid.core.pools import merged
from drdid.core.study import Grid, OutcomeData
from drdid.methods.observed import Observed, RowMean, group_shares
from drdid.methods.ranks import between
from drdid.numerics.arrays import Floats, Ints, average
from drdid.numerics.caching import cached_property, shared

# Further in, neighbouring rows are close, and one shift for all would blur the usual quantiles.
_MOST_OUTERMOST = 0.05
# The outermost rows are mostly among so many values, so those are looked at first.
_FIRST_VALUES = 128


class _TrendCells(NamedTuple):
    """The outcome in a trend's cells, and each group's share of the mixture."""

    before: tuple[CellOutcome, ...]
    after: tuple[CellOutcome, ...]
    shares: tuple[float, ...]

    @classmethod
    def of(cls, data: OutcomeData, rank_map: RankMap, trend: Trend) -> "_TrendCells":
        shares: tuple[float, ...] = (1.0,)
        if len(trend.before) > 1:
            totals = np.array([[cell.total] for cell in data.index.cells])
            shares = tuple(group_shares(rank_map, trend, totals)[:, 0].tolist())
        return cls(data.in_cells(trend.before), data.in_cells(trend.after), shares)


@dataclass(frozen=True, eq=False)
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

    @staticmethod
    @shared
    def of(trend: Trend, cells: _TrendCells, share: float, sign: int) -> "_OuterMean":
        earlier, later, shares = cells
        (start, before), (end, after) = (
            _beyond_cut(outcomes, shares, sign, share) for outcomes in (earlier, later)
        )
        change = sum(
            part * (a.estimate - b.estimate)
            for part, b, a in zip(shares, before, after, strict=True)
        )
        return _OuterMean(trend, share, start, end, before, after, change)

    @property
    def nbytes(self) -> int:
        return sum(mean.nbytes for mean in (*self.excess_before, *self.excess_after))

    @property
    def change(self) -> float:
        return self.trend.sign * (self.end - self.start + self.excess_change / self.share)

    def errors(self, rank_map: RankMap, observed: Observed) -> Floats:
        """(B,): how far each draw's change is from the estimate's."""
        both = zip(self.excess_before, self.excess_after, strict=True)
        changes = [observed.mean(after) - observed.mean(before) for before, after in both]
        change = average(group_shares(rank_map, self.trend, observed.totals), changes)
        return np.asarray((change - self.excess_change) * (self.trend.sign / self.share))


@dataclass(frozen=True)
class TailShift:
    """One tail of the treated rows of one rank map.

    Attributes
    ----------
    shift
        The sum of the changes in the outer `means` of the rank map's trends.
    start, end
        The value that the outermost controls lie beyond, before and, with any further trends,
        after.
    limit
        The outcome's extreme value, which no row passes.
    rows, values : (n,)
        The treated rows beyond `start`, from the innermost out.
    places : (n + 1,)
        Where the treated cell's CDF stands inside each of them and outside the last, on a scale
        that has threshold k at k + 1. Without rows it is empty.
    """

    rank_map: RankMap
    sign: int
    means: tuple[_OuterMean, ...]
    shift: float
    start: float
    end: float
    limit: float
    rows: Ints
    values: Floats
    places: Floats

    def shifted(self, values: Floats) -> Floats:
        """Where rows go under the shift, each staying on its own side of the controls' c."""
        moved, is_outer = values + self.shift, values > self.start
        outer = np.minimum(np.maximum(moved, self.end), self.limit)
        return np.asarray(np.where(is_outer, outer, np.minimum(moved, self.end)))

    @cached_property
    def shifted_values(self) -> Floats:
        """(n,): where its own `rows` go."""
        return np.asarray(np.minimum(np.maximum(self.values + self.shift, self.end), self.limit))

    def shift_errors(self, observed: Observed) -> Floats:
        """(B,): how far each draw's shift is from the estimate's."""
        if id(self) not in observed.known:
            errors = [mean.errors(self.rank_map, observed) for mean in self.means]
            observed.known[id(self)] = reduce(np.add, errors)
        return observed.known[id(self)]

    def further_shift(self, observed: Observed, step: float) -> Floats:
        """(B,): the further trends' part of each draw's shift, in the outcome's own direction."""
        changes = (mean.change + mean.errors(self.rank_map, observed) for mean in self.means[1:])
        return _on_lattice(self.sign * np.sum(list(changes), axis=0), step)

    def cdf(self, grid: Grid, positions: Ints, observed: Observed) -> Floats:
        """(m, B): the counterfactual at some thresholds; (1, 1) if no row lies out here."""
        treated = observed.cdfs[self.rank_map.treated]
        if not self.rows.size:
            return np.array([[float(self.sign > 0)]])
        # A row that lands on a threshold, but for rounding, is at or below it.
        points = grid.thresholds[positions, None] + grid.rounding
        origins = (
            self.sign * points - self.shift - _on_lattice(self.shift_errors(observed), grid.step)
        )
        passed, draws = self.values.searchsorted(origins), np.arange(treated.shape[1])
        if not treated.strides[1]:  # Every draw has the same CDF, so each row is looked up once.
            return between(treated, self.places, draws).take(passed)
        return between(treated, self.places[passed], draws)


def find_tail_shifts(data: OutcomeData, grid: Grid, sign: int) -> list[TailShift]:
    """The lower or upper tail of each rank map.

    The outermost controls are those beyond the common support, up to a twentieth of them, and at
    least five. Further trends, which mostly cancel, all take the larger of their own twentieths.
    Where the treated rows move by rank throughout, they take all rows.
    """
    base, (low, high) = data.table.base_map, data.common_support
    shares: list[float] = []
    for trend in base.trends:
        _, later, of_groups = _TrendCells.of(data, base, trend)
        size = sum(outcome.cell.size for outcome in later)
        n_rows = int(_MOST_OUTERMOST * size)
        if not shares:
            below = sum(int(outcome.counts[high if sign > 0 else low]) for outcome in later)
            n_rows = min(n_rows, size - below if sign > 0 else below)
        n_rows = max(n_rows, min(SUPPORT_ROWS, max(size // 4, 1)))
        shares.append(_share_of_rows(later, of_groups, sign, n_rows))
    shares[1:] = [1.0 if data.moved_by_rank else max(shares[1:], default=0.0)] * (len(shares) - 1)
    return [_tail(data, grid, rank_map, shares, sign) for rank_map in data.table.rank_maps]


def _tail(
    data: OutcomeData, grid: Grid, rank_map: RankMap, shares: Sequence[float], sign: int
) -> TailShift:
    controls, *further = means = tuple(
        _OuterMean.of(trend, _TrendCells.of(data, rank_map, trend), share, sign)
        for trend, share in zip(rank_map.trends, shares, strict=True)
    )

    def rounded(shift: float) -> float:
        is_real = abs(shift) > grid.rounding
        return float(_on_lattice(np.array(shift), grid.step)) if is_real else 0.0

    start, limit = controls.start, sign * grid.extent[sign > 0]
    end = min(controls.end + rounded(sum(mean.change for mean in further)), limit)
    rows, values, places = _rows_beyond(data.by_cell[rank_map.treated], start, sign)
    return TailShift(
        rank_map=rank_map,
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


@shared
def _rows_beyond(treated: CellOutcome, start: float, sign: int) -> tuple[Ints, Floats, Floats]:
    """The `rows`, `values` and `places` of a `TailShift`."""
    (rows,) = (sign * treated.values > start).nonzero()
    if not rows.size:
        return rows, treated.values[:0], treated.values[:0]
    rows = rows[(sign * treated.values[rows]).argsort()]
    beyond = np.concatenate([treated.cell.weights[rows[::-1]].cumsum()[::-1], [0.0]])
    places = _places(treated, treated.below[-1] - beyond if sign > 0 else beyond)
    return rows, sign * treated.values[rows], places


@shared
def mean_excess(outcome: CellOutcome, cut: float, sign: int) -> RowMean:
    """E(sign × y - cut)⁺ in one cell."""
    (rows,) = (outcome.values > cut if sign > 0 else outcome.values < -cut).nonzero()
    return RowMean.of(outcome.cell, rows, sign * outcome.values[rows] - cut)


@shared
def _outer_sample(
    outcomes: tuple[CellOutcome, ...], shares: tuple[float, ...], sign: int, n_values: int
) -> Distinct:
    """A mixture's outermost `n_values`, from the outside in, with cumulative rows and shares."""
    parts = []
    for outcome, share in zip(outcomes, shares, strict=True):
        values, rows, weights = (array[::-sign][:n_values] for array in outcome.distinct)
        parts.append(Distinct(-sign * values, rows, weights * (share / outcome.distinct_total)))
    values, rows, weights = (array[:n_values] for array in merged(parts))
    return Distinct(-values, rows.cumsum(), weights.cumsum())


@shared
def _share_of_rows(
    outcomes: tuple[CellOutcome, ...], shares: tuple[float, ...], sign: int, n_rows: int
) -> float:
    """The share of a mixture's outermost so many rows."""
    sample = _outer_sample(outcomes, shares, sign, max(n_rows, _FIRST_VALUES))
    rows, weights = (np.concatenate([[0.0], array]) for array in (sample.rows, sample.weights))
    return float(np.interp(n_rows, rows, weights))


def _beyond_cut(
    outcomes: tuple[CellOutcome, ...], shares: tuple[float, ...], sign: int, share: float
) -> tuple[float, tuple[RowMean, ...]]:
    """The first value that a mixture's outermost `share` leaves, and each `mean_excess`."""
    n_values = _FIRST_VALUES
    while True:
        sample = _outer_sample(outcomes, shares, sign, n_values)
        at = int(sample.weights.searchsorted(share * (1 + 1e-9), "right"))
        if at < n_values:
            cut = float(sample.values[min(at, len(sample.values) - 1)])
            return cut, tuple(mean_excess(outcome, cut, sign) for outcome in outcomes)
        n_values *= 8


def _places(outcome: CellOutcome, below: Floats) -> Floats:
    """Where a cell has these weights `below`, on a scale that has threshold k at k + 1."""
    knots, filled = np.concatenate([[0.0], outcome.below]), outcome.filled
    slack = 1e-12 * knots[-1]
    bins = filled[np.minimum(knots[filled + 1].searchsorted(below - slack), len(filled) - 1)]
    inside = (below - knots[bins]) / np.maximum(knots[bins + 1] - knots[bins], 1e-300)
    return np.asarray(bins + np.where(knots[bins + 1] - below <= slack, 1.0, inside.clip(0, 1)))


def _on_lattice(shifts: Floats, step: float) -> Floats:
    """Rounded so that a count stays a count, and an ordered outcome on its levels."""
    return np.round(shifts / step) * step if step else shifts
