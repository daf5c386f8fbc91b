"""The table of cells: which blocks of coefficients enter the index of each cell of a comparison.

It is all that the later stages know of a design. For the two-by-two it is

                      level  time  group  effect
    controls, before    1
    controls, after     1     1
    treated, before     1            1
    treated, after      1     1      1      1       (the target)
"""

from dataclasses import dataclass
from enum import IntEnum, StrEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from drdid.numerics.arrays import Bools, Ints
from drdid.numerics.caching import cached_property, shared


class Side(IntEnum):
    """The four sides of a difference in differences, by which results summarise the cells.

    A triple difference has four more, of the rows that are not eligible.
    """

    CONTROL_BEFORE = 0
    CONTROL_AFTER = 1
    TREATED_BEFORE = 2
    TREATED_AFTER = 3
    INELIGIBLE_CONTROL_BEFORE = 4
    INELIGIBLE_CONTROL_AFTER = 5
    INELIGIBLE_TREATED_BEFORE = 6
    INELIGIBLE_TREATED_AFTER = 7


_SIDES = tuple(Side)
CONTROL_SIDES = (Side.CONTROL_BEFORE, Side.CONTROL_AFTER)
TREATED_SIDES = (Side.TREATED_BEFORE, Side.TREATED_AFTER)
# Each side's sign in the plain double or triple difference.
SIGNS = np.array([1.0, -1.0, -1.0, 1.0, -1.0, 1.0, 1.0, -1.0])


def untreated_sides(n_sides: int) -> list[Side]:
    """All but the target's, among four or eight."""
    return [*_SIDES[: Side.TREATED_AFTER], *_SIDES[Side.TREATED_AFTER + 1 : n_sides]]


def in_treated_places(side: int) -> bool:
    """Whether a side's rows, eligible or not, are of the treated group."""
    return side % 4 in TREATED_SIDES


class Block(StrEnum):
    """The kinds of coefficients, with the paper's names, and a triple difference's place trend."""

    LEVEL = "alpha"
    TIME = "beta"
    GROUP = "gamma"
    EFFECT = "theta"
    PLACE_TREND = "delta"

    @property
    def part(self) -> int:
        """The part of a formula that is its basis."""
        return _BLOCKS.index(Block.TIME if self is Block.PLACE_TREND else self)


_BLOCKS = tuple(Block)


class Trend(NamedTuple):
    """The change from the cells `before` to those `after`, which is added or taken off."""

    sign: int
    before: tuple[int, ...]
    after: tuple[int, ...]


@dataclass(frozen=True)
class RankMap:
    """How the rows of an earlier `treated` cell follow the controls' change in ranks.

    `before` and `after` hold the same groups of controls, in that cell's period and the target's.
    In a triple difference the `ineligible_changes` then take off the change among the controls'
    ineligible rows, and add that among the treated's.
    """

    treated: int
    before: tuple[int, ...]
    after: tuple[int, ...]
    ineligible_changes: tuple[Trend, ...] = ()

    @cached_property
    def trends(self) -> tuple[Trend, ...]:
        """All the signed changes, that of the controls first."""
        return Trend(1, self.before, self.after), *self.ineligible_changes

    @property
    def further_trends(self) -> tuple[Trend, ...]:
        """Those after the first, for code that need not know whose they are."""
        return self.trends[1:]

    @property
    def control_trends(self) -> tuple[Trend, ...]:
        """Those of the control groups, without that of the treated's ineligible rows."""
        return self.trends[:2]


@dataclass(frozen=True, eq=False)
class CellTable:
    """The design of one comparison. A cell is named by its row, and a block by its column.

    Attributes
    ----------
    enters : (cells, blocks)
        Whether each block is in the index of each cell.
    blocks
        The kind of each block, which decides its basis.
    sides
        The side of each cell. A cell without one, as in a period before the base, adds to the
        fit and to nothing else.
    target
        The treated cell whose counterfactual is wanted.
    rank_maps
        One for each earlier treated cell, that of the base period first.
    """

    enters: Bools
    blocks: tuple[Block, ...]
    sides: tuple[Side | None, ...]
    target: int
    rank_maps: tuple[RankMap, ...]

    @cached_property
    def all_sides(self) -> tuple[Side, ...]:
        """The four or the eight, in order."""
        return tuple(sorted({side for side in self.sides if side is not None}))

    @cached_property
    def untreated_sides(self) -> list[Side]:
        """All but the target's."""
        return untreated_sides(len(self.all_sides))

    @cached_property
    def control_sides(self) -> list[Side]:
        """Those outside the treated group."""
        return [side for side in self.all_sides if not in_treated_places(side)]

    def cells_on(self, *sides: Side) -> tuple[int, ...]:
        """The cells on any of these sides."""
        return _cells_on(self.sides, sides)

    def blocks_in(self, cells: tuple[int, ...]) -> Ints:
        """The blocks that enter any of these cells."""
        return _blocks_in(self, cells)

    @cached_property
    def untreated(self) -> tuple[int, ...]:
        """Every cell but the target."""
        return tuple(cell for cell in range(len(self.sides)) if cell != self.target)

    @cached_property
    def controls(self) -> tuple[int, ...]:
        """Every cell that is not of the treated group."""
        trends = (trend for rank_map in self.rank_maps for trend in rank_map.control_trends)
        return tuple(sorted({cell for trend in trends for cell in (*trend.before, *trend.after)}))

    @cached_property
    def control_groups(self) -> list[tuple[int, ...]]:
        """The cells of each group of controls, in the base period and in the target's."""
        trends = self.base_map.control_trends
        return list(zip(*(cells for t in trends for cells in (t.before, t.after)), strict=True))

    @cached_property
    def base_map(self) -> RankMap:
        """The move from the base period."""
        return self.rank_maps[0]

    def of_kind(self, kind: Block) -> Bools:
        """(blocks,): which are of that kind."""
        return np.array([block is kind for block in self.blocks])

    @cached_property
    def in_counterfactual(self) -> Bools:
        """(blocks,): which are in the untreated index of the target."""
        return np.asarray(self.enters[self.target] & ~self.of_kind(Block.EFFECT))

    @cached_property
    def absorbs(self) -> Bools:
        """(blocks, cells): the cells whose index each block can make infinite by itself.

        The counterfactual stays finite as it does so. The level stands for the one group without
        a group shift, which can go if other controls remain. A triple difference has many such
        sets of cells that are no block's, so there none is absorbed; see `Separation.unbounded`.
        """
        if self.base_map.ineligible_changes:
            return np.zeros(self.enters.T.shape, dtype=bool)
        absorbs = (self.enters & ~self.in_counterfactual).T.copy()
        if len(self.base_map.before) > 1:
            unshifted = ~self.enters[:, self.of_kind(Block.GROUP)].any(axis=1)
            absorbs[self.of_kind(Block.LEVEL)] = unshifted
        return absorbs


@lru_cache
def _cells_on(side_of_cell: tuple[Side | None, ...], sides: tuple[Side, ...]) -> tuple[int, ...]:
    return tuple(cell for cell, side in enumerate(side_of_cell) if side in sides)


@shared
def _blocks_in(table: CellTable, cells: tuple[int, ...]) -> Ints:
    return np.flatnonzero(table.enters[list(cells)].any(axis=0))
