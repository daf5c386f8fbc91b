"""The model of one outcome in one comparison: its penalty, its core and its tail rules."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.design.options import Options
from drdid.design.structure import EFFECT, LEVEL, UNTREATED, Cell, Margin
from drdid.notes import Notes
from drdid.solver.assembly import Assembly
from drdid.solver.links import LINKS, Link

LEVEL_PENALTY_SHARE = 0.1
LINEAR_TAIL_ROWS = 30


@dataclass(frozen=True)
class Tail:
    """The thresholds beyond one edge of the core, where only intercepts move.

    Shifts of the intercepts from their values at `edge` are fitted at the `anchors`, and applied
    at the `positions` times `ratio`. In a local tail every position is its own anchor; a linear
    tail has one anchor, the paper's r₀.

    Attributes
    ----------
    ridge : (d,)
        The ridge on the level, time and group shifts, or on the level shift alone if d is 1.
    """

    edge: int
    positions: Ints
    anchors: Ints
    ratio: Floats
    ridge: Floats

    @property
    def is_linear(self) -> bool:
        """Whether this is the paper's rule."""
        return not self.ridge.any()

    @cached_property
    def assembly(self) -> Assembly:
        """Places cell sums among the shifts."""
        return Assembly([row[None] for row in _SHIFT_ENTERS[:, : len(self.ridge)]])


_SHIFT_ENTERS = np.array([[1.0, 0, 0], [1, 1, 0], [1, 0, 1]])


@dataclass(frozen=True)
class Model:
    """What to fit. `fitted` holds the thresholds at which every coefficient is estimated."""

    cells: tuple[Cell, ...]
    margin: Margin
    link: Link
    penalty: Floats
    core: tuple[int, int]
    fitted: Ints
    tails: tuple[Tail, ...]

    @property
    def n_cells(self) -> int:
        """How many cells enter the likelihood on the core: 3, or 4 in the pooled fit."""
        return 4 if EFFECT in self.margin.index.block else 3

    @cached_property
    def intercepts(self) -> Ints:
        """The positions of the blocks' intercepts among the coefficients."""
        return np.flatnonzero(self.margin.index.column == 0)

    @cached_property
    def assembly(self) -> Assembly:
        """Places cell sums among all the coefficients."""
        return Assembly([self.margin.index.loading(cell) for cell in range(self.n_cells)])


def make_model(
    cells: tuple[Cell, ...], margin: Margin, thresholds: Floats, options: Options, notes: Notes
) -> Model:
    """Plan the fit of one outcome."""
    index, link, last = margin.index, LINKS[options.link], len(thresholds) - 1
    if not options.needs_core:
        return Model(cells, margin, link, index.unidentified, margin.core, np.arange(last), ())
    ridge = np.where(index.block == LEVEL, LEVEL_PENALTY_SHARE, 1.0) * (index.column > 0)
    # Without a penalty, directions that the data cannot see are pinned at zero.
    penalty = np.diag(options.penalty * ridge) if options.penalty else index.unidentified
    low, high = margin.core
    anchors: list[int | None] = [None, None]
    if options.tails == "linear":
        below = margin.counts[list(UNTREATED)].sum(axis=0)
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
            ratio = (thresholds[positions] - thresholds[edge]) / (
                thresholds[anchor] - thresholds[edge]
            )
            tails.append(Tail(edge, positions, np.array([anchor]), ratio, np.zeros(3)))
        elif positions.size:
            tails.append(Tail(edge, positions, positions, np.ones(1), np.array([0.0, 1.0, 1.0])))
            if options.tails == "linear":
                notes.add(f"Too few rows for a linear {side} tail; the local rule was used there.")
    return Model(cells, margin, link, penalty, (low, high), np.arange(low, high + 1), tuple(tails))


def _anchor(beyond: Ints, edge: int, limit: int) -> tuple[int, int | None]:
    """The edge, moved in as far as `limit`, and r₀: enough rows beyond r₀ and between the two."""
    anchor = int(np.searchsorted(beyond, LINEAR_TAIL_ROWS))
    if anchor >= limit:
        return edge, None
    inner = max(edge, int(np.searchsorted(beyond, beyond[anchor] + LINEAR_TAIL_ROWS)))
    return (inner, anchor) if inner <= limit else (edge, None)
