"""Turn each cell's row-level derivatives into a gradient and Hessian of the coefficients.

Sums are taken on a cell's own q columns, and only then placed among the p coefficients. When
the three bases are equal, that is a ninth of the products.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import sparse

from drdid.numerics.arrays import Bools, Floats, Ints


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


def as_matrices(entries: Floats) -> Floats:
    """(m, q, q) symmetric matrices from their (q(q + 1)/2, m) distinct entries."""
    return entries.T.take(_places(int((2 * len(entries)) ** 0.5)), axis=1)


def from_term_products(sums: Floats, pairs: Ints, mapping: Floats) -> Floats:
    """Sums of the columns' `products`, from the (pairs, m) sums of some (2, pairs) of terms."""
    size, mapping = mapping.shape[1], mapping.astype(sums.dtype)
    square = np.zeros((sums.shape[1], size, size), sums.dtype)
    square[:, pairs[0], pairs[1]] = square[:, pairs[1], pairs[0]] = sums.T
    first, second = _pairs(len(mapping))
    return np.asarray((mapping @ square @ mapping.T)[:, first, second].T)


def row_sums(columns: Floats, score: Floats, curvature: Floats) -> list[Floats]:
    """Sum (rows, m) weighted derivatives against the columns and their products."""
    return [(columns @ score).astype(float, copy=False), products(columns, columns) @ curvature]


def products(columns: Floats, weighted: Floats) -> Floats:
    """(q(q + 1)/2, rows): each distinct product of one of `columns` with one of `weighted`."""
    width, start = len(columns), 0
    result = np.empty((width * (width + 1) // 2, columns.shape[1]), columns.dtype)
    for first, column in enumerate(columns):
        np.multiply(column, weighted[first:], out=result[start : start + width - first])
        start += width - first
    return result


class CoefficientMap:
    """Places the sums of some cells among p coefficients.

    `enters` says which coefficients are in each cell's index, and `column` which of the cell's
    columns each multiplies.
    """

    by_pairs = False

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

    def __call__(self, sums: Sequence[Sequence[Floats]]) -> tuple[Floats, Floats]:
        """The (p, m) gradient and (p, p, m) curvature from the cells' `row_sums`."""
        return self.place(*map(np.vstack, zip(*sums, strict=True)))

    def place(self, scores: Floats, curvatures: Floats) -> tuple[Floats, Floats]:
        """The same from the cells' sums stacked."""
        curvature = (self._to_curvature @ curvatures).reshape(self.size, self.size, -1)
        return self._to_gradient @ scores, curvature


def penalise(
    gradient: Floats, curvature: Floats, penalty: Floats, distance: Floats
) -> tuple[Floats, Floats]:
    """Subtract d'Pd/2 from the objective, in place, for a (p, p) `penalty` P."""
    gradient -= penalty @ distance
    curvature += penalty.astype(curvature.dtype, copy=False)[:, :, None]
    return gradient, curvature


def anchored(gradient: Floats, curvature: Floats, ridge: Floats, distance: Floats) -> None:
    """Subtract Σ r d²/2 from the objective, in place, for a (p, m) `ridge` r."""
    gradient -= ridge * distance
    curvature[np.diag_indices(len(ridge))] += ridge
