"""The model of one outcome in one comparison: its penalty, its core and its tail rules."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.cells import Cell
from drdid.notes import Notes
from drdid.options import Options
from drdid.solver import shrinkage
from drdid.solver.assembly import Assembly
from drdid.solver.carrying import Outskirts
from drdid.solver.links import LINKS, Link
from drdid.solver.shrinkage import Shrinkage
from drdid.study import (
    CONTROL_AFTER,
    FURTHER,
    TREATED_AFTER,
    UNTREATED,
    Grid,
    Margin,
    earlier_cells,
)

LINEAR_TAIL_ROWS = 30
_SHIFT_ENTERS = np.array([[1.0, 0, 0], [1, 1, 0], [1, 0, 1]])


@dataclass(frozen=True)
class LinearTail:
    """The paper's rule for the thresholds beyond one edge of the core: only intercepts move.

    Their shifts from the values at `edge` are fitted at the `anchor`, the paper's r₀, and applied
    at the `positions` times `ratio`. There are three `shifts`, or one that all cells share.
    """

    edge: int
    positions: Ints
    anchor: int
    ratio: Floats
    shifts: int = 3

    @cached_property
    def assembly(self) -> Assembly:
        """Places cell sums among the shifts."""
        return Assembly([row[None] for row in _SHIFT_ENTERS[:, : self.shifts]])


@dataclass(frozen=True)
class Model:
    """What to fit.

    Attributes
    ----------
    fitted
        The thresholds at which every coefficient is estimated.
    calibrated
        Whether the counterfactual is corrected by the misfit in the treated group's earlier CDF.
        The logit has none, since its intercepts match each cell's share.
    aligned
        The thresholds at which joint outcomes need each treated row's own probability.
    """

    cells: tuple[Cell, ...]
    margin: Margin
    grid: Grid
    link: Link
    shrinkage: Shrinkage
    core: tuple[int, int]
    fitted: Ints
    tails: tuple[LinearTail, ...]
    calibrated: bool
    aligned: Ints

    @property
    def penalty(self) -> Floats:
        """(p, p)."""
        return self.shrinkage.penalty

    @property
    def is_saturated(self) -> bool:
        """Whether each cell has an intercept and no more, so that the fit has a closed form."""
        return len(self.margin.index.mapping) == 1 and not self.tails and len(self.cells) == FURTHER

    @cached_property
    def intercepts(self) -> Ints:
        """The positions of the four cells' blocks' intercepts among the coefficients."""
        return np.flatnonzero(self.margin.index.main.column == 0)

    @cached_property
    def assembly(self) -> Assembly:
        """Places cell sums among all the coefficients."""
        return Assembly([self.margin.index.loading(cell) for cell in self.margin.index.fitted])

    @cached_property
    def span(self) -> tuple[int, int]:
        """The first and last threshold that has coefficients: the core and any linear tails."""
        positions = np.concatenate([self.fitted, *(tail.positions for tail in self.tails)])
        return int(positions.min()), int(positions.max())

    @property
    def carries(self) -> bool:
        """Whether some of the counterfactual comes from carrying the treated rows."""
        return self.margin.carried or self.span != (0, self.margin.counts.shape[1] - 2)

    @cached_property
    def outskirts(self) -> list[Outskirts]:
        """If rows are carried throughout, each earlier period's rule beyond the controls."""
        periods = earlier_cells(len(self.cells)) if self.margin.carried else []
        return [Outskirts.of(self.margin, self.grid, *own) for own in periods]

    @cached_property
    def predictions(self) -> dict[int, int]:
        """The cells whose fitted CDF is needed, each with the treated cell to average it over."""
        earlier = earlier_cells(len(self.cells))
        wanted = {} if self.margin.carried else {TREATED_AFTER: TREATED_AFTER}
        if self.carries and self.margin.index.column.any():
            wanted |= dict(earlier) | {CONTROL_AFTER: TREATED_AFTER}
        return wanted | {treated: treated for _, treated in earlier if self.calibrated}


def make_model(
    cells: tuple[Cell, ...],
    margin: Margin,
    grid: Grid,
    options: Options,
    notes: Notes,
    *,
    joint: bool,
) -> Model:
    """Plan the fit of one outcome."""
    index, link, none = margin.index, LINKS[options.link], np.arange(0)
    if not options.needs_core:
        everywhere, free = np.arange(len(grid.thresholds) - 1), shrinkage.fixed(index, 0.0)
        return Model(cells, margin, grid, link, free, margin.core, everywhere, (), False, none)
    if isinstance(options.penalty, str):
        ridge = shrinkage.automatic(margin, link)
        calibrated = link.name != "logit" and bool(index.column.any()) and not margin.carried
    else:
        ridge, calibrated = shrinkage.fixed(index, options.penalty), False
    core = margin.core
    tails: tuple[LinearTail, ...] = ()
    if options.tails == "linear" and not margin.carried:
        core, tails = _linear_tails(margin, grid.thresholds, notes)
    fitted, aligned = np.arange(core[0], core[1] + 1), grid.joint[:-1] if joint else none
    return Model(cells, margin, grid, link, ridge, core, fitted, tails, calibrated, aligned)


def _linear_tails(
    margin: Margin, thresholds: Floats, notes: Notes
) -> tuple[tuple[int, int], tuple[LinearTail, ...]]:
    """The core, narrowed to make room for them, and the tails that have enough rows."""
    (low, high), last = margin.core, len(thresholds) - 1
    below = margin.counts[list(UNTREATED)].sum(axis=0)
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
            notes.add(f"Too few rows for a linear {side} tail; the local rule was used there.")
    return (low, high), tuple(tails)


def _anchor(beyond: Ints, edge: int, limit: int) -> tuple[int, int | None]:
    """The edge, moved in as far as `limit`, and r₀: enough rows beyond r₀ and between the two."""
    anchor = int(np.searchsorted(beyond, LINEAR_TAIL_ROWS))
    if anchor >= limit:
        return edge, None
    inner = max(edge, int(np.searchsorted(beyond, beyond[anchor] + LINEAR_TAIL_ROWS)))
    return (inner, anchor) if inner <= limit else (edge, None)
