"""Solve many small symmetric systems at once."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from drdid.numerics.arrays import Floats

# From so many coefficients on, a call of LAPACK for each system beats numpy's loop over them all.
_CHOLESKY_SIZE = 16


class Diagonal(NamedTuple):
    """The last `n_blocks` blocks of `size` coefficients, of which no two enter one cell.

    Their part of a Hessian is block diagonal, so they can be partialled out as fixed effects are.
    """

    n_blocks: int = 0
    size: int = 0


def solve(matrices: Floats, vectors: Floats, diagonal: Diagonal) -> Floats:
    """(p, m) solutions of (p, p, m) systems. A singular one spoils only its own."""
    size, n_problems = vectors.shape
    if size > 32 or (size >= _CHOLESKY_SIZE and n_problems < 8 * size):
        by_problem = matrices.transpose(2, 0, 1), vectors.T[:, :, None]
        if size > 32 and diagonal.n_blocks > 1:
            return solve_partialled(*by_problem, diagonal)[:, :, 0].T
        return _by_cholesky(*by_problem)[0][:, :, 0].T
    if n_problems < 8 * size:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.solve(matrices.transpose(2, 0, 1), vectors.T[:, :, None])[:, :, 0].T
    # L D L', a column at a time for all problems: several times faster than LAPACK on each.
    # The vector rides along as a last row, which makes it the forward substitution.
    lower = np.empty((size, size + 1, n_problems), matrices.dtype)
    pivots = np.empty((size, n_problems), matrices.dtype)
    for j in range(size):
        column = lower[j, j:]
        column[:-1], column[-1] = matrices[j, j:], vectors[j]
        if j:
            column -= np.einsum("kim,km->im", lower[:j, j:], lower[:j, j] * pivots[:j])
        pivots[j] = column[0]
        column[1:] *= 1.0 / pivots[j]
    solution = lower[:, size].copy()
    for j in range(size - 2, -1, -1):
        solution[j] -= np.einsum("im,im->m", lower[j, j + 1 : size], solution[j + 1 :])
    return solution


def solve_for_draws(matrices: Floats, right: Floats, diagonal: Diagonal) -> Floats:
    """(m, p, r) solutions of (m, p, p) systems; for r > p, by multiplying by their inverses."""
    size = matrices.shape[1]
    if _CHOLESKY_SIZE <= size < right.shape[2]:
        identities = np.broadcast_to(np.eye(size), matrices.shape)
        return solve_for_draws(matrices, identities, diagonal) @ right
    if size >= _CHOLESKY_SIZE and diagonal.n_blocks > 1:
        return solve_partialled(matrices, right, diagonal)
    return solve_semidefinite(matrices, right)


def solve_semidefinite(matrices: Floats, right: Floats) -> Floats:
    """(m, p, r) solutions of (m, p, p) systems. A nearly singular one takes its pseudo-inverse."""
    if matrices.shape[1] < _CHOLESKY_SIZE:
        return scaled_inverse(matrices) @ right
    solutions, pivots = _by_cholesky(matrices, right)
    least = np.finfo(float).eps ** 0.5 * np.einsum("mii->mi", matrices)
    for at in np.flatnonzero(~(pivots > least).all(axis=1)):
        solutions[at] = scaled_inverse(matrices[at]) @ right[at]
    return solutions


def _by_cholesky(matrices: Floats, right: Floats) -> tuple[Floats, Floats]:
    """The (m, p, r) solutions and the (m, p) pivots; NaN where a matrix is not definite."""
    factor_and_solve = get_lapack_funcs("posv", dtype=right.dtype)
    # Copies in Fortran's order, which LAPACK overwrites with its factors and solutions.
    factors = np.array(matrices, right.dtype, order="C")
    solutions = np.array(right.transpose(0, 2, 1), order="C")
    both = zip(factors.transpose(0, 2, 1), solutions.transpose(0, 2, 1), strict=True)
    results = [factor_and_solve(matrix, sides, True, True, True) for matrix, sides in both]
    assert all(part.base is not None for result in results[:1] for part in result[:2]), "copied"
    failed = [result[2] != 0 for result in results]
    pivots = np.einsum("mii->mi", factors).astype(float) ** 2
    if any(failed):
        solutions[failed] = pivots[failed] = np.nan
    return solutions.transpose(0, 2, 1), pivots


def solve_partialled(matrices: Floats, right: Floats, diagonal: Diagonal) -> Floats:
    """(m, p, r) solutions of (m, p, p) systems [A B'; B D] [x; y] = [a; b], for a `diagonal` D.

    By Frisch and Waugh, x = (A - B'D⁻¹B)⁻¹ (a - B'D⁻¹b), and then y = D⁻¹b - D⁻¹B x.
    """
    (n_blocks, size), n_problems = diagonal, len(matrices)
    rest = matrices.shape[1] - n_blocks * size
    blocks = [slice(start, start + size) for start in range(rest, matrices.shape[1], size)]
    stacked = np.stack([matrices[:, at, at].transpose(1, 2, 0) for at in blocks], axis=3)
    inverses = np.ascontiguousarray(sweep(stacked).transpose(2, 3, 0, 1))

    def divided(values: Floats) -> Floats:
        by_block = values.reshape(n_problems, n_blocks, size, -1)
        return np.asarray(inverses @ by_block).reshape(values.shape)

    cross = np.ascontiguousarray(matrices[:, rest:, :rest])
    partial, transposed = divided(cross), cross.transpose(0, 2, 1)
    last = divided(right[:, rest:])
    schur, reduced = (
        matrices[:, :rest, :rest] - transposed @ partial,
        right[:, :rest] - transposed @ last,
    )
    if right.shape[2] == 1:
        first = solve(schur.transpose(1, 2, 0), reduced[..., 0].T, Diagonal()).T[..., None]
    else:
        first = solve_semidefinite(schur, reduced)
    last -= partial @ first
    return np.concatenate([first, last], axis=1)


def sweep(matrices: Floats) -> Floats:
    """Invert (k, k, ...) positive definite matrices in place, by Gauss-Jordan elimination."""
    for j in range(len(matrices)):
        pivot, column = 1.0 / matrices[j, j], matrices[:, j].copy()
        row = matrices[j] * pivot
        matrices -= column[:, None] * row
        matrices[j], matrices[:, j] = row, -column * pivot
        matrices[j, j] = pivot
    return matrices


def pseudo_inverse(matrices: Floats, cutoff: float = 1e-15) -> Floats:
    """Pseudo-inverses of symmetric matrices, without the directions below a relative `cutoff`."""
    inverse = regular_inverse(matrices)
    return np.linalg.pinv(matrices, cutoff, hermitian=True) if inverse is None else inverse


def regular_inverse(matrices: Floats) -> Floats | None:
    """Their inverses, if all are far from singular."""
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        inverse = np.linalg.inv(matrices)
        if np.abs(inverse).max(initial=0) * np.abs(matrices).max(initial=0) < 1e7:
            return inverse
    return None


def scaled_inverse(matrices: Floats) -> Floats:
    """Pseudo-inverses, scaled first so that a heavy ridge does not drown the other directions."""
    scale = 1 / np.sqrt(np.maximum(np.einsum("...ii->...i", matrices), 1e-150))
    scale = scale[..., None] * scale[..., None, :]
    return np.asarray(pseudo_inverse(matrices * scale) * scale)
