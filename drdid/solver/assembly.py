"""Turn each cell's row-level derivatives into a gradient and Hessian of the coefficients.

Sums are taken on a cell's own q columns, and only then placed among the p coefficients. When
the three bases are equal, that is a ninth of the products.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import sparse

from drdid.arrays import Bools, Floats, Ints


@cache
def _pairs(width: int) -> tuple[Ints, Ints]:
    first, second = np.triu_indices(width)
    return first, second


@cache
def _places(width: int) -> Ints:
    """(q, q): where each entry of a symmetric matrix is among its distinct ones."""
    first, second = _pairs(width)
    places = np.empty((width, width), dtype=np.intp)
    places[first, second] = places[second, first] = np.arange(len(first))
    return places


def unpacked(entries: Floats) -> Floats:
    """(m, q, q) symmetric matrices from their (q(q + 1)/2, m) distinct entries."""
    return entries.T.take(_places(int((2 * len(entries)) ** 0.5)), axis=1)


def as_square(entries: Floats) -> Floats:
    """The same as (..., q, q, m), from (..., q(q + 1)/2, m)."""
    return entries.take(_places(int((2 * entries.shape[-2]) ** 0.5)), axis=-2)


def packed(matrices: Floats) -> Floats:
    """The inverse of `unpacked`."""
    first, second = _pairs(matrices.shape[1])
    return matrices[:, first, second].T


def diagonal(entries: Floats) -> Floats:
    """(q, m): the diagonals of packed matrices."""
    return entries.take(_places(int((2 * len(entries)) ** 0.5)).diagonal(), axis=0)


def turning(turn: Floats) -> Floats:
    """The matrix that takes the distinct entries of any symmetric H to those of turn' H turn.

    Any leading axes are those of a stack.
    """
    (row, column), (first, second) = _pairs(turn.shape[-2]), _pairs(turn.shape[-1])
    of_row, of_column = turn.take(row, axis=-2), turn.take(column, axis=-2)
    matrix = of_row.take(first, axis=-1) * of_column.take(second, axis=-1)
    mirrored = of_column.take(first, axis=-1) * of_row.take(second, axis=-1)
    matrix += (row != column)[:, None] * mirrored
    return matrix.swapaxes(-1, -2)


def products(columns: Floats, weighted: Floats) -> Floats:
    """(q(q + 1)/2, rows): each distinct product of one of `columns` with one of `weighted`."""
    width, start = len(columns), 0
    result = np.empty((width * (width + 1) // 2, columns.shape[1]), columns.dtype)
    for first, column in enumerate(columns):
        np.multiply(column, weighted[first:], out=result[start : start + width - first])
        start += width - first
    return result


def from_term_products(sums: Floats, pairs: Ints, mapping: Floats) -> Floats:
    """Sums of the columns' `products`, from the (pairs, m) sums of some (2, pairs) of terms."""
    size = mapping.shape[1]
    square = np.zeros((sums.shape[1], size, size))
    square[:, pairs[0], pairs[1]] = square[:, pairs[1], pairs[0]] = sums.T
    return packed(mapping @ square @ mapping.T)


def row_sums(columns: Floats, score: Floats, curvature: Floats | None) -> list[Floats]:
    """Sum (rows, m) weighted derivatives against the columns and their products."""
    sums = [(columns @ score).astype(float, copy=False)]
    return sums if curvature is None else [*sums, products(columns, columns) @ curvature]


class Assembly:
    """Places the sums of some cells among p coefficients.

    `enters` says which coefficients are in each cell's index, and `column` which of the cell's
    columns each multiplies.
    """

    def __init__(self, enters: Bools, column: Ints) -> None:
        self.width, self.size = int(column.max()) + 1, len(column)
        n_cells, n_pairs = len(enters), len(_pairs(self.width)[0])
        cell, coefficient = np.nonzero(enters)
        self._to_gradient = np.zeros((self.size, n_cells * self.width))
        self._to_gradient[coefficient, cell * self.width + column[coefficient]] = 1.0
        entry, second = np.nonzero(enters[cell])
        first = coefficient[entry]
        source = cell[entry] * n_pairs + _places(self.width)[column[first], column[second]]
        self._to_curvature = sparse.csr_array(
            (np.ones(len(source), np.float32), (first * self.size + second, source)),
            shape=(self.size**2, n_cells * n_pairs),
        )

    @property
    def nbytes(self) -> int:
        """About what its matrices take."""
        return int(self._to_gradient.nbytes + 8 * self._to_curvature.nnz + 4 * self.size**2)

    def __call__(self, sums: Sequence[Sequence[Floats]]) -> tuple[Floats, Floats | None]:
        """The (p, m) gradient and, if they include it, (p, p, m) curvature from cells' sums."""
        return self.place(*map(np.vstack, zip(*sums, strict=True)))

    def place(
        self, scores: Floats, curvatures: Floats | None = None
    ) -> tuple[Floats, Floats | None]:
        """The same from the cells' sums stacked."""
        if curvatures is not None:
            curvatures = (self._to_curvature @ curvatures).reshape(self.size, self.size, -1)
        return self._to_gradient @ scores, curvatures


def penalise(
    gradient: Floats, curvature: Floats | None, penalty: Floats, distance: Floats
) -> tuple[Floats, Floats | None]:
    """Subtract d'Pd/2 from the objective, in place, for a (p, p) `penalty` P."""
    gradient -= penalty @ distance
    if curvature is not None:
        with np.errstate(over="ignore"):  # A fit that single precision loses is made in double.
            curvature += penalty.astype(curvature.dtype)[:, :, None]
    return gradient, curvature


def anchored(gradient: Floats, curvature: Floats | None, ridge: Floats, distance: Floats) -> None:
    """Subtract Σ r d²/2 from the objective, in place, for a (p, m) `ridge` r."""
    gradient -= ridge * distance
    if curvature is not None:
        curvature[np.diag_indices(len(ridge))] += ridge
