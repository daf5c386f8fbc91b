"""A cell's covariates as a matrix to multiply by: its columns, or its terms if those are sparse."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from drdid.core.cells import Cell
from drdid.numerics.arrays import Floats, Ints, Precision
from drdid.numerics.caching import cached_property


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """The q columns that a (q, Q) `mapping` makes from a cell's terms.

    Whitened dummies are no longer sparse. So a cell with many keeps its terms, and the mapping goes
    on the slopes and on the sums instead.
    """

    cell: Cell
    mapping: Floats

    @cached_property
    def columns(self) -> Floats:
        """(q, R)."""
        return np.asarray(self.mapping @ self.cell.terms.T)

    @property
    def is_sparse(self) -> bool:
        """Whether its `rows` are those of the terms."""
        return self.cell.nonzeros is not None and len(self.mapping) > 1

    def rows(self, patterns: slice | Ints, precision: Precision = np.float64) -> Any:
        """(some, q or Q)."""
        if self.is_sparse:
            return self.cell.term_rows(patterns, precision)
        return self.columns[:, patterns].astype(precision, copy=False).T

    def slopes(self, of_columns: Floats) -> Floats:
        """What multiplies the `rows`, from the (q, m) slopes of the columns."""
        return self.mapping.T @ of_columns if self.is_sparse else of_columns

    def sums(self, of_rows: Floats) -> Floats:
        """The (q, m) sums of the columns, from those of the `rows`."""
        return self.mapping @ of_rows if self.is_sparse else of_rows
