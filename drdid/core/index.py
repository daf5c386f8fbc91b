"""The linear index of a comparison: its table of cells, with a basis for each block.

Shapes are those of `cells`, with q for the columns of the bases and p for the coefficients.
"""

from dataclasses import dataclass
from itertools import pairwise, starmap

import numpy as np

from drdid.core.cell_table import Block, CellTable
from drdid.core.cells import Cell
from drdid.core.design_matrix import DesignMatrix
from drdid.numerics.arrays import Bools, Floats, Ints
from drdid.numerics.caching import cached_property, shared


@dataclass(frozen=True)
class Index:
    """The index of a cell is the sum, over the blocks that enter it, of basis × coefficients.

    Attributes
    ----------
    fitted
        The cells that it is fitted on. A block that enters none of them has no coefficients.
    mapping : (q, Q)
        Makes the whitened columns from the study's terms. Row 0 is the constant; blocks with one
        basis share its rows.
    column, block : (p,)
        The row of `columns` that each coefficient multiplies, and its block in the table.
    null : (p, any)
        The directions that no fitted row tells apart.
    terms, places, origin : (p,)
        For each coefficient, once it is in the covariates' own units: its term's name, position
        among the study's, and the value that it is measured from there.
    """

    table: CellTable
    cells: tuple[Cell, ...]
    fitted: tuple[int, ...]
    mapping: Floats
    column: Ints
    block: Ints
    null: Floats
    terms: tuple[str, ...]
    places: Ints
    origin: Floats

    @property
    def unidentified(self) -> Floats:
        """(p, p): the projection on the `null` directions."""
        return np.asarray(self.null @ self.null.T)

    @cached_property
    def spans(self) -> list[slice]:
        """The coefficients of each block, which begin with its intercept."""
        edges = [*np.flatnonzero(self.is_intercept).tolist(), self.n_coefficients]
        return list(starmap(slice, pairwise(edges)))

    def to_terms(self, span: slice) -> Floats:
        """Turns one block's coefficients into those of its terms."""
        return np.asarray(self.mapping[np.ix_(self.column[span], self.places[span])].T)

    @property
    def n_columns(self) -> int:
        """The number q."""
        return len(self.mapping)

    @property
    def n_coefficients(self) -> int:
        """The number p."""
        return len(self.block)

    @property
    def has_covariates(self) -> bool:
        """Whether any block has more than an intercept."""
        return self.n_columns > 1

    @cached_property
    def is_intercept(self) -> Bools:
        """(p,)."""
        return np.asarray(self.column == 0)

    @cached_property
    def enters(self) -> Bools:
        """(cells, p): whether each coefficient is in the index of each cell."""
        return self.table.enters[:, self.block]

    @cached_property
    def in_counterfactual(self) -> Bools:
        """(p,): which coefficients are in the untreated index of the target."""
        return self.table.in_counterfactual[self.block]

    @cached_property
    def reported(self) -> Ints:
        """The coefficients of the target, which results show. The others are nuisance."""
        return np.flatnonzero(self.enters[self.table.target])

    @property
    def to_intercepts(self) -> Floats:
        """With as many fitted cells as blocks: turns the cells' indexes into the intercepts."""
        return _inverse_design(self.table, self.fitted)

    def of_kind(self, kind: Block) -> Bools:
        """(p,): which coefficients are in a block of that kind."""
        return self.table.of_kind(kind)[self.block]

    def basis_size(self, kind: Block) -> int:
        """The number of the target's coefficients of that kind."""
        return int(self.of_kind(kind)[self.reported].sum())

    @cached_property
    def compared(self) -> tuple[int, ...]:
        """The fitted cells that are on an untreated side."""
        sides, target = self.table.sides, self.table.target
        return tuple(cell for cell in self.fitted if sides[cell] is not None and cell != target)

    @cached_property
    def matrices(self) -> list[DesignMatrix]:
        """The bases in each cell."""
        return [DesignMatrix(cell, self.mapping) for cell in self.cells]

    @cached_property
    def max_index_change(self) -> Floats:
        """(p,): about the most that a unit change in a coefficient moves a fitted row's index."""
        if not self.has_covariates:
            return np.ones(self.n_coefficients)
        terms = np.concatenate([self.cells[cell].outlying_terms for cell in self.fitted])
        return np.asarray(np.abs(self.mapping @ terms.T).max(axis=1)[self.column])

    def loading(self, cell: int) -> Floats:
        """(q, p): turns coefficients into those of `columns` in one cell."""
        return np.asarray(self._multiplies * self.enters[cell])

    def untreated_loading(self, cell: int) -> Floats:
        """(q, p): the same without the effect, so the counterfactual in the target."""
        is_target = cell == self.table.target
        return self._multiplies * self.in_counterfactual if is_target else self.loading(cell)

    @cached_property
    def _multiplies(self) -> Floats:
        return np.equal.outer(np.arange(self.n_columns), self.column).astype(float)


@shared
def _inverse_design(table: CellTable, fitted: tuple[int, ...]) -> Floats:
    return np.linalg.inv(table.enters[list(fitted)][:, table.blocks_in(fitted)].astype(float))
