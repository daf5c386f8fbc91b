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

import numpy as np

from drdid.arrays import Bools, Ints
from drdid.caching import cached_property


class Side(IntEnum):
    """The four sides of a difference in differences, by which results summarise the cells."""

    CONTROL_BEFORE = 0
    CONTROL_AFTER = 1
    TREATED_BEFORE = 2
    TREATED_AFTER = 3


CONTROL_SIDES = (Side.CONTROL_BEFORE, Side.CONTROL_AFTER)
TREATED_SIDES = (Side.TREATED_BEFORE, Side.TREATED_AFTER)
UNTREATED_SIDES = (*CONTROL_SIDES, Side.TREATED_BEFORE)


class Block(StrEnum):
    """The kinds of coefficients, in the order of a formula's parts and with the paper's names."""

    LEVEL = "alpha"
    TIME = "beta"
    GROUP = "gamma"
    EFFECT = "theta"


@dataclass(frozen=True)
class Move:
    """Beyond the core, the rows of an earlier `treated` cell follow the controls' change in ranks.

    `before` and `after` hold the same groups of controls, in that cell's period and the target's.
    """

    treated: int
    before: tuple[int, ...]
    after: tuple[int, ...]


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
    moves
        One for each earlier treated cell, that of the base period first.
    """

    enters: Bools
    blocks: tuple[Block, ...]
    sides: tuple[Side | None, ...]
    target: int
    moves: tuple[Move, ...]

    def cells_on(self, *sides: Side) -> tuple[int, ...]:
        """The cells on any of these sides."""
        return tuple(cell for cell, side in enumerate(self.sides) if side in sides)

    def blocks_in(self, cells: tuple[int, ...]) -> Ints:
        """The blocks that enter any of these cells."""
        return np.flatnonzero(self.enters[list(cells)].any(axis=0))

    @cached_property
    def untreated(self) -> tuple[int, ...]:
        """Every cell but the target."""
        return tuple(cell for cell in range(len(self.sides)) if cell != self.target)

    @cached_property
    def controls(self) -> tuple[int, ...]:
        """Every cell that is not of the treated group."""
        earlier_treated = {move.treated for move in self.moves}
        return tuple(cell for cell in self.untreated if cell not in earlier_treated)

    @property
    def base_move(self) -> Move:
        """The move from the base period."""
        return self.moves[0]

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
        a group shift, which can go if other controls remain.
        """
        absorbs = (self.enters & ~self.in_counterfactual).T.copy()
        if len(self.base_move.before) > 1:
            unshifted = ~self.enters[:, self.of_kind(Block.GROUP)].any(axis=1)
            absorbs[self.of_kind(Block.LEVEL)] = unshifted
        return absorbs
