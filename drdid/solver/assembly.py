"""Turn each cell's row-level derivatives into a gradient and Hessian of the coefficients.

Sums are taken on a cell's own q columns, and only then placed among the p coefficients. When
the three bases are equal, that is a ninth of the products.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import numpy as np
from scipy import sparse

from drdid.arrays import Floats, Ints

_MANY_PROBLEMS = 256
_SMALL = 12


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


def packed(matrices: Floats) -> Floats:
    """(q(q + 1)/2, m): the distinct entries of (m, q, q) symmetric matrices."""
    first, second = _pairs(matrices.shape[1])
    return matrices[:, first, second].T


def unpacked(entries: Floats) -> Floats:
    """The inverse of `packed`."""
    return entries.T.take(_places(int((2 * len(entries)) ** 0.5)), axis=1)


def products(columns: Floats, weighted: Floats) -> Floats:
    """(q(q + 1)/2, rows): each distinct product of one of `columns` with one of `weighted`."""
    first, second = _pairs(len(columns))
    result = columns.take(first, axis=0)
    result *= weighted.take(second, axis=0)
    return result


def row_sums(columns: Floats, score: Floats, curvature: Floats | None) -> list[Floats]:
    """Sum (rows, m) weighted derivatives against the columns and their products."""
    sums = [(columns @ score).astype(float, copy=False)]
    return sums if curvature is None else [*sums, products(columns, columns) @ curvature]


class Assembly:
    """Places cell sums among the coefficients, given each cell's (q, p) loading of 0s and 1s."""

    def __init__(self, loadings: Sequence[Floats]) -> None:
        self.width, self.size = loadings[0].shape
        self._stacked = np.vstack(loadings).T
        places, n_pairs = _places(self.width), len(_pairs(self.width)[0])
        targets, sources = [], []
        for cell, loading in enumerate(loadings):
            column, coefficient = np.nonzero(loading)
            targets.append((coefficient[:, None] * self.size + coefficient).ravel())
            sources.append(cell * n_pairs + places[column[:, None], column].ravel())
        target, source = np.concatenate(targets), np.concatenate(sources)
        shape = (self.size**2, len(loadings) * n_pairs)
        self._lift = sparse.csr_array(
            (np.ones(len(target), np.float32), (target, source)), shape=shape
        )

    def __call__(self, sums: Sequence[Sequence[Floats]]) -> tuple[Floats, Floats | None]:
        """The (p, m) gradient and, if they include it, (p, p, m) curvature from cells' sums."""
        gradient = self._stacked @ np.vstack([cell[0] for cell in sums])
        if len(sums[0]) == 1:
            return gradient, None
        curvature = self._lift @ np.vstack([cell[1] for cell in sums])
        return gradient, curvature.reshape(self.size, self.size, -1)


def penalise(
    gradient: Floats, curvature: Floats | None, penalty: Floats, coefficients: Floats
) -> tuple[Floats, Floats | None]:
    """Subtract c'Pc/2 from the objective, in place, for a (p, p) `penalty` P."""
    gradient -= penalty @ coefficients
    if curvature is not None and curvature.shape[2] < _MANY_PROBLEMS:
        curvature += penalty.astype(curvature.dtype)[:, :, None]
    elif curvature is not None:
        for row, entries in zip(curvature, penalty.astype(curvature.dtype), strict=True):
            if (columns := np.flatnonzero(entries)).size:
                block = slice(columns[0], columns[-1] + 1)
                row[block] += entries[block, None]
    return gradient, curvature


def pseudo_inverse(curvature: Floats, cutoff: float = 1e-15) -> Floats:
    """Pseudo-inverses of symmetric matrices, without the directions below a relative `cutoff`."""
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        quick = _by_blocks(curvature) if curvature.ndim > 2 else np.linalg.inv(curvature)
        if np.abs(quick).max(initial=0) * np.abs(curvature).max(initial=0) < 1e7:
            return quick  # Far from singular.
    return np.linalg.pinv(curvature, cutoff, hermitian=True)


def _by_blocks(matrices: Floats) -> Floats:
    """Inverses of positive definite matrices by Schur's complement, twice as fast as LAPACK's."""
    if matrices.shape[1] <= _SMALL:
        return np.linalg.inv(matrices)
    one, other = slice(matrices.shape[1] // 2), slice(matrices.shape[1] // 2, None)
    first = _by_blocks(matrices[:, one, one])
    solved = first @ matrices[:, one, other]
    result = np.empty(matrices.shape)
    result[:, other, other] = _by_blocks(
        matrices[:, other, other] - matrices[:, other, one] @ solved
    )
    result[:, one, other] = cross = -solved @ result[:, other, other]
    result[:, other, one] = cross.transpose(0, 2, 1)
    result[:, one, one] = first - solved @ result[:, other, one]
    return result
