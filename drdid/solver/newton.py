"""Safeguarded Newton's method for many small problems at once.

Arrays hold one problem per position of their last axis, so that every operation, the
factorisation included, runs along a long contiguous vector.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from drdid.arrays import Floats, Ints

# (coefficients (p, m), which m problems, whether a rough answer will do) -> gradient (p, m) and
# minus the Hessian (p, p, m).
Derivatives: TypeAlias = Callable[[Floats, Ints, bool], tuple[Floats, Floats]]

CONVERGED, SEPARATED, FAILED = range(3)
MAX_ITERATIONS = 100
# Convergence is quadratic: a last step that moves the index by t leaves an error near t².
ESTIMATE_TOLERANCE = 1e-6
DRAW_TOLERANCE = 5e-4
_FIRST_RADIUS = 4.0
_NO_GAIN = 1e-9
_ROUGH_ABOVE = 0.1
_MOST_ROUGH_STEPS = 4


def maximise(
    derivatives: Derivatives, start: Floats, reach: Floats, tolerance: float
) -> tuple[Floats, Ints]:
    """Maximise each problem's objective, given only its derivatives.

    A step is measured by how far it can move the index (`reach` per unit of each coefficient)
    and is held within a radius. If the slope along a step has turned well past zero at its end,
    half of it is taken back; this needs no value of the objective, whose logarithms would cost
    as much as the derivatives. Long early steps may use rough derivatives, but only exact ones
    can end a problem.

    Returns
    -------
    coefficients : (p, m)
    status : (m,)
        CONVERGED; SEPARATED if steps stay long while gaining nothing, so that the maximum lies
        at infinity; or FAILED.
    """
    solution = start.copy()
    status = np.full(start.shape[1], FAILED)
    active = np.arange(start.shape[1])
    point, last = start.copy(), np.zeros_like(start)
    promised, radius = np.zeros(len(active)), np.full(len(active), _FIRST_RADIUS)
    rough = True
    for iteration in range(MAX_ITERATIONS):
        if not active.size:
            break
        gradient, curvature = derivatives(point, active, rough)
        step = ascent(curvature, gradient)
        size = (reach[:, None] * np.abs(step)).max(axis=0)
        gain = _dot(gradient, step)
        converged = size < tolerance
        overshot = ~converged & ~(_dot(gradient, last) >= -0.5 * promised - _NO_GAIN)
        flat = ~overshot & ~converged & (gain < _NO_GAIN) & (size > 0.02)

        shrink = radius / np.maximum(size, radius)
        last = np.where(overshot, 0.5 * last, shrink * step)
        promised = np.where(overshot, 0.5 * promised, shrink * gain)
        point += np.where(overshot, -last, last)
        radius *= np.where(overshot, 0.5, np.where(shrink < 1, 2.0, 1.0))

        if rough:
            rough = iteration + 1 < _MOST_ROUGH_STEPS and bool(np.median(size) > _ROUGH_ABOVE)
            promised[:] = np.where(size > _ROUGH_ABOVE, promised, np.inf)
        elif (done := converged | flat).any():
            solution[:, active[done]] = point[:, done]
            status[active[done]] = np.where(flat[done], SEPARATED, CONVERGED)
            active, promised, radius = active[~done], promised[~done], radius[~done]
            point, last = point[:, ~done], last[:, ~done]
    solution[:, active] = point
    return solution, status


def ascent(curvature: Floats, gradient: Floats) -> Floats:
    """Newton's step, or an uphill one where the curvature is singular or has the wrong sign."""
    with np.errstate(all="ignore"):
        step = _solve(curvature, gradient)
        gain = _dot(gradient, step)
    if (bad := ~(np.isfinite(gain) & (gain >= 0))).any():
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature[:, :, bad].transpose(2, 0, 1)))
        along = np.einsum("mij,im->mj", vectors, np.nan_to_num(gradient[:, bad]))
        step[:, bad] = np.einsum("mij,mj->im", vectors, along / np.maximum(np.abs(values), 1e-12))
    return step


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("im,im->m", left, right))


def _solve(matrix: Floats, vector: Floats) -> Floats:
    size, n_problems = vector.shape
    if size > 32 or n_problems < 8 * size:
        try:
            return np.linalg.solve(matrix.transpose(2, 0, 1), vector.T[:, :, None])[:, :, 0].T
        except np.linalg.LinAlgError:
            pass  # One problem is singular; the factorisation below spoils only that one.
    # L D L', a column at a time for all problems: several times faster than LAPACK on each.
    # The vector rides along as a last row, which makes it the forward substitution.
    lower = np.empty((size, size + 1, n_problems))
    pivots = np.empty((size, n_problems))
    for j in range(size):
        column = lower[j, j:]
        column[:-1], column[-1] = matrix[j, j:], vector[j]
        if j:
            column -= np.einsum("kim,km->im", lower[:j, j:], lower[:j, j] * pivots[:j])
        pivots[j] = column[0]
        column[1:] *= 1.0 / pivots[j]
    solution = lower[:, size].copy()
    for j in range(size - 2, -1, -1):
        solution[j] -= _dot(lower[j, j + 1 : size], solution[j + 1 :])
    return solution
