"""The model of one outcome in one comparison: its penalty, its support and its tail rules."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drdid.core.cell_table import Block, CellTable
from drdid.core.index import Index
from drdid.core.notes import Notes
from drdid.core.study import Grid, OutcomeData
from drdid.core.weights import Weights
from drdid.core.within_bins import BinSample
from drdid.methods.observed import Observed
from drdid.methods.regression import shrinkage
from drdid.methods.regression.factor import Factor
from drdid.methods.regression.shrinkage import Shrinkage
from drdid.methods.tail_shift import TailShift, find_tail_shifts
from drdid.numerics.algebra import Diagonal
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property, shared
from drdid.numerics.coefficient_map import CoefficientMap
from drdid.numerics.links import Link

# The rows beyond r₀, and between it and the edge, that Algorithm 1 of the paper asks for.
LINEAR_TAIL_ROWS = 30


@dataclass(frozen=True)
class LinearTail:
    """The paper's rule for the thresholds beyond one edge of the support: only intercepts move.

    Their shifts from the values at `edge` are fitted at the `anchor`, the paper's r₀, and applied
    at the `positions` times `ratio`. If the shift is `common` to all cells, only the level moves.
    """

    edge: int
    positions: Ints
    anchor: int
    ratio: Floats
    common: bool = False

    def moving(self, index: Index) -> Ints:
        """The intercepts that move. Control groups keep the distances that they had at the edge."""
        blocks = index.of_kind(Block.LEVEL)
        if not self.common:
            trends = index.table.base_map.trends
            firsts = [cells[0] for trend in trends for cells in (trend.before, trend.after)]
            blocks = index.in_counterfactual | index.enters[firsts].any(axis=0)
        return np.flatnonzero(blocks & index.is_intercept)


@dataclass(frozen=True)
class Specification:
    """The choices that make one distribution regression.

    Attributes
    ----------
    penalty
        The ridge on the slopes, or None to choose it from the data.
    has_linear_tails
        Whether the paper's rule applies beyond the common support. Otherwise rows move by rank.
    is_rearranged
        Whether the counterfactual will be sorted and clipped.
    keeps_mean
        Whether the identity link's mean stays that of least squares even so.
    """

    link: Link
    penalty: float | None = None
    has_linear_tails: bool = False
    is_rearranged: bool = True
    keeps_mean: bool = False

    @property
    def has_plain_mean(self) -> bool:
        """Whether the mean is the usual regression's, on the outcome itself."""
        return not self.link.is_bounded and (self.keeps_mean or not self.is_rearranged)

    @property
    def ridge(self) -> float:
        """The penalty or, if the data choose it, the least that they can."""
        return 1.0 if self.penalty is None else self.penalty


@dataclass(frozen=True)
class Model:
    """What to fit.

    Attributes
    ----------
    weights
        Each cell's, in the estimate.
    fitted
        The thresholds at which every coefficient is estimated.
    calibrated
        Whether the counterfactual is corrected by the misfit in the treated group's earlier CDF.
        The logit has none, since its intercepts match each cell's share.
    aligned
        The thresholds at which joint outcomes need each treated row's own probability.
    plain_mean
        Whether the mean is that of least squares, as it is for a linear link left unsorted.
    refined
        The counterfactual from the fit at every value, if there was one: its CDF and its sample.
    """

    data: OutcomeData
    grid: Grid
    weights: Sequence[Weights]
    link: Link
    shrinkage: Shrinkage
    common_support: tuple[int, int]
    fitted: Ints
    tails: tuple[LinearTail, ...]
    calibrated: bool
    aligned: Ints
    plain_mean: bool = False
    refined: tuple[Floats, BinSample] | None = None

    @property
    def penalty(self) -> Floats:
        """(p, p)."""
        return self.shrinkage.penalty

    @property
    def index(self) -> Index:
        """The linear index."""
        return self.data.index

    @property
    def table(self) -> CellTable:
        """The comparison's table of cells."""
        return self.data.table

    @property
    def is_saturated(self) -> bool:
        """Whether there is an intercept for each cell and no more, which gives a closed form."""
        return not self.index.has_covariates and self.index.n_coefficients == len(self.index.fitted)

    @property
    def observed(self) -> Observed:
        """The cells' own rows, in the estimate."""
        return Observed.of(self.data, self.weights)

    @cached_property
    def coefficient_map(self) -> CoefficientMap:
        """Places the fitted cells' sums among the coefficients."""
        index = self.index
        return _coefficient_map(
            self.table, index.fitted, *(tuple(a.tolist()) for a in (index.block, index.column))
        )

    @cached_property
    def factor(self) -> Factor | None:
        """Any to partial out. A ridge, or full rank, must keep each level invertible."""
        is_regular = self.shrinkage.has_ridge or not (self.link.is_bounded or self.index.null.size)
        return Factor.of(self.index, self.shrinkage) if is_regular and not self.tails else None

    def drawn_loading(self, cell: int) -> Floats:
        """(q, p): the `untreated_loading` of linear draws, which under a factor are in terms."""
        loading = self.index.untreated_loading(cell)
        return self.factor.in_terms(loading.T).T if self.factor else loading

    @cached_property
    def diagonal(self) -> Diagonal:
        """The last nuisance blocks that share no cell, if a ridge makes each of them invertible."""
        index, table = self.index, self.table
        last = table.blocks[index.block[-1]]
        blocks = np.unique(index.block[index.of_kind(last) & ~index.enters[table.target]])
        inside = np.isin(index.block, blocks)
        is_diagonal = (
            inside[inside.argmax() :].all() and table.enters[:, blocks].sum(axis=1).max() <= 1
        )
        if not (self.shrinkage.has_ridge and is_diagonal):
            return Diagonal()
        return Diagonal(len(blocks), int(inside.sum()) // len(blocks))

    @cached_property
    def span(self) -> tuple[int, int]:
        """The first and last threshold that has coefficients: the support and any linear tails."""
        parts = self.fitted, *(tail.positions for tail in self.tails)
        return int(min(part[0] for part in parts)), int(max(part[-1] for part in parts))

    @property
    def span_thresholds(self) -> slice:
        """The S thresholds of the `span`, among all K."""
        return slice(self.span[0], self.span[1] + 1)

    def place_in_span(self, positions: Ints | Sequence[int]) -> Ints:
        """Which of those S gives each threshold its coefficients: itself, or the nearer end."""
        return np.asarray(np.clip(positions, *self.span) - self.span[0])

    @property
    def fitted_in_span(self) -> slice:
        """The `fitted` thresholds among those S, which also hold any linear tails."""
        return slice(self.fitted[0] - self.span[0], self.fitted[-1] - self.span[0] + 1)

    @property
    def uses_tail_rule(self) -> bool:
        """Whether some of the counterfactual comes from moving the treated rows."""
        return self.data.moved_by_rank or self.span != (0, self.data.counts.shape[1] - 2)

    @cached_property
    def map_shares(self) -> Floats:
        """Each earlier treated cell's share of their weight."""
        return self.data.map_shares

    @cached_property
    def tail_shifts(self) -> list[list[TailShift]]:
        """If rows move by rank, the lower tail of each rank map, and then the upper."""
        return [
            find_tail_shifts(self.data, self.grid, sign) for sign in (-1, 1) if self.uses_tail_rule
        ]

    @cached_property
    def outer_positions(self) -> tuple[Ints, Ints]:
        """The thresholds below and above both the span and all but the outermost controls."""
        (lower, *_), (upper, *_) = self.tail_shifts
        first, last = self.grid.thresholds.searchsorted([-lower.end, upper.end])
        low, high = min(first, self.span[0]), max(last, self.span[1] + 1)
        return np.arange(low), np.arange(high, len(self.grid.thresholds) - 1)

    @cached_property
    def by_rank(self) -> Ints:
        """The thresholds at which rows move by rank, and not by a fit or a fixed amount."""
        if not self.uses_tail_rule:
            return np.arange(0)
        lower, upper = self.outer_positions
        inner = np.arange(len(lower), len(self.grid.thresholds) - 1 - len(upper))
        return (
            inner
            if self.data.moved_by_rank
            else inner[(inner < self.span[0]) | (inner > self.span[1])]
        )

    @cached_property
    def mean_limits(self) -> tuple[float, float] | None:
        """The values beyond which the counterfactual consists of the outermost rows, if any."""
        if not self.uses_tail_rule or self.tails:
            return None
        (lower, *_), (upper, *_) = self.tail_shifts
        low, high = self.grid.thresholds[list(self.span)]
        return float(min(-lower.end, low)), float(max(upper.end, high))

    @cached_property
    def predictions(self) -> dict[int, list[int]]:
        """Each treated cell, with the cells whose fitted CDF is needed over its rows.

        The controls' are needed only for their ranks.
        """
        target, wanted = self.table.target, {}
        if not self.data.moved_by_rank:
            wanted[target] = target
        for rank_map in self.table.rank_maps:
            if self.index.has_covariates and self.by_rank.size:
                for trend in rank_map.trends[: 1 if self.data.moved_by_rank else None]:
                    wanted |= dict.fromkeys(trend.before, rank_map.treated)
                    wanted |= dict.fromkeys(trend.after, target)
            if self.calibrated:
                wanted[rank_map.treated] = rank_map.treated
        return {over: [c for c in wanted if wanted[c] == over] for over in wanted.values()}

    def untreated_slopes(self, cells: Sequence[int], coefficients: Floats) -> Floats:
        """(q, cells × m): each cell's slopes without the effect, from (p, m) `coefficients`."""
        return np.hstack([self.index.untreated_loading(cell) @ coefficients for cell in cells])


@shared
def _coefficient_map(
    table: CellTable, fitted: tuple[int, ...], block: tuple[int, ...], column: tuple[int, ...]
) -> CoefficientMap:
    return CoefficientMap(table.enters[list(fitted)][:, list(block)], np.array(column))


def make_model(
    data: OutcomeData,
    grid: Grid,
    weights: Sequence[Weights],
    specification: Specification,
    notes: Notes,
    *,
    joint: bool = False,
    ridge: Shrinkage | None = None,
) -> Model:
    """Plan the fit of one outcome, with any `ridge` that has been chosen already."""
    index, link, support = data.index, specification.link, data.common_support
    tails: tuple[LinearTail, ...] = ()
    if not link.is_bounded:
        ridge = shrinkage.fixed(index, 0.0)
    elif specification.penalty is not None:
        ridge = shrinkage.fixed(index, specification.penalty)
    if link.is_bounded and specification.has_linear_tails and not data.moved_by_rank:
        support, tails = _linear_tails(data, grid.thresholds, notes)
    low, high = support if link.is_bounded else (0, len(grid.thresholds) - 2)
    has_misfit = not link.canonical and index.has_covariates and not data.moved_by_rank
    return Model(
        data=data,
        grid=grid,
        weights=weights,
        link=link,
        shrinkage=ridge or shrinkage.automatic(data, link),
        common_support=support,
        fitted=np.arange(low, high + 1),
        tails=tails,
        calibrated=has_misfit and specification.penalty is None,
        aligned=grid.joint[: -1 if joint else 0],
        plain_mean=specification.has_plain_mean,
    )


def _linear_tails(
    data: OutcomeData, thresholds: Floats, notes: Notes
) -> tuple[tuple[int, int], tuple[LinearTail, ...]]:
    """The common support, narrowed to make room for them, and the tails that have enough rows."""
    (low, high), last = data.common_support, len(thresholds) - 1
    below = data.counts[data.table.untreated_sides].sum(axis=0)
    anchors: list[int | None] = [None, None]
    if low > 0:
        low, anchors[0] = _anchor(below, low, high)
    if high < last - 1:
        # The upper tail is the lower tail of the mirrored outcome.
        edge, anchor = _anchor(below[-1] - below[::-1], last - high, last - low)
        high, anchors[1] = last - edge, None if anchor is None else last - anchor
    tails = []
    sides = ((low, np.arange(low), "lower"), (high, np.arange(high + 1, last), "upper"))
    for (edge, positions, side), anchor in zip(sides, anchors, strict=True):
        if anchor is not None:
            distances = thresholds - thresholds[edge]
            ratio = distances[positions] / distances[anchor]
            tails.append(LinearTail(edge, positions, anchor, ratio))
        elif positions.size:
            notes.add(f"Too few rows for a linear {side} tail; the default rule was used there.")
    return (low, high), tuple(tails)


def _anchor(beyond: Ints, edge: int, limit: int) -> tuple[int, int | None]:
    """The edge, moved in as far as `limit`, and r₀: enough rows beyond r₀ and between the two."""
    anchor = int(np.searchsorted(beyond, LINEAR_TAIL_ROWS))
    if anchor >= limit:
        return edge, None
    inner = max(edge, int(np.searchsorted(beyond, beyond[anchor] + LINEAR_TAIL_ROWS)))
    return (inner, anchor) if inner <= limit else (edge, None)
