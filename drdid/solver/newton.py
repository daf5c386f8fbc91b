"""Safeguarded Newton's method for many small problems at once.

Arrays hold one problem per position of their last axis, so that every operation, the
factorisation included, runs along a long contiguous vector.
"""

from collections.abc import Callable, Iterator
from enum import Enum
from typing import Any, TypeAlias

import numpy as np

from drdid.arrays import Bools, Floats, Ints


class Need(Enum):
    """How much of the derivatives a step needs. Giving more is always allowed."""

    ROUGH = "both, in single precision"
    GRADIENT = "the gradient alone, exactly"
    EXACT = "both, exactly"

    @property
    def precision(self) -> type[np.floating[Any]]:
        """The type to compute in."""
        return np.float32 if self is Need.ROUGH else np.float64


# (coefficients (p, m), which m problems, need) -> gradient (p, m) and minus the Hessian (p, p, m).
Derivatives: TypeAlias = Callable[[Floats, Ints, Need], tuple[Floats, Floats | None]]

CONVERGED, SEPARATED, FAILED = range(3)
MAX_ITERATIONS = 100
# The error that may be left in the index of any row.
ESTIMATE_TOLERANCE = 1e-10
DRAW_TOLERANCE = 3e-7
_ROUGH_TOLERANCE = 4e-4
_ROUGH_ITERATIONS = 8
_FIRST_RADIUS = 4.0
_NO_GAIN = 1e-9


def problems(positions: Ints, n_draws: int) -> tuple[Ints, Ints]:
    """The position and the draw of each problem, with draws varying fastest."""
    return np.repeat(positions, n_draws), np.tile(np.arange(n_draws), len(positions))


def maximise(
    derivatives: Derivatives,
    start: Floats,
    reach: Floats,
    tolerance: float,
    *,
    rough: bool = True,
    exact_end: bool = False,
) -> tuple[Floats, Ints]:
    """Maximise each problem's objective, given only its derivatives.

    If `rough`, long steps are taken in single precision, and one exact gradient then ends most
    problems. The rest, or with `exact_end` all, take exact Newton steps. Steps are measured by how
    far they can move the index: `reach` per unit of each coefficient.

    Returns
    -------
    coefficients : (p, m)
    status : (m,)
        CONVERGED; SEPARATED if steps stay long while gaining nothing, so that the maximum lies
        at infinity; or FAILED.
    """
    point, status = start.copy(), np.full(start.shape[1], FAILED)
    if rough and exact_end:
        moved, every = start.copy(), np.arange(len(status))
        for ended, near, _, _ in _iterate(
            derivatives, Need.ROUGH, moved, every, reach, tolerance**0.5
        ):
            point[:, ended[near]] = moved[:, ended[near]]
    elif rough:
        status[_approach(derivatives, point, reach, tolerance)] = CONVERGED
    rest = np.flatnonzero(status == FAILED)
    for ended, converged, _, _ in _iterate(derivatives, Need.EXACT, point, rest, reach, tolerance):
        status[ended] = np.where(converged, CONVERGED, SEPARATED)
    return point, status


def _approach(derivatives: Derivatives, point: Floats, reach: Floats, tolerance: float) -> Ints:
    """Move `point` close to the solutions cheaply, and give the problems that are solved."""
    moved, everything = point.copy(), np.arange(point.shape[1])
    ends = list(_iterate(derivatives, Need.ROUGH, moved, everything, reach, _ROUGH_TOLERANCE))
    if not ends:
        return everything[:0]
    which, near, hessians, drift = (
        np.concatenate(part, axis=-1) for part in zip(*ends, strict=True)
    )
    gradient, _ = derivatives(moved[:, which], which, Need.GRADIENT)
    step = ascent(hessians, gradient)
    length = _length(step, reach)
    near &= length < 1  # Single precision may have led the others astray, so they start again.
    point[:, which[near]] = (moved[:, which] + step)[:, near]
    # The Hessian is one step old, and is off by about that step times the rate it changes at.
    rate = np.minimum(2 * length / np.maximum(drift, 1e-300), drift) + length + 1e-5
    return np.asarray(which[near & (length * rate < tolerance)])


def _iterate(
    derivatives: Derivatives,
    need: Need,
    solution: Floats,
    active: Ints,
    reach: Floats,
    tolerance: float,
) -> Iterator[tuple[Ints, Bools, Floats, Floats]]:
    """Improve the `active` problems in place.

    Yields the problems that end at each step, whether they converged, their Hessians and the
    lengths of their last steps.

    A step is held within a radius. If the slope along it has turned well past zero at its end,
    half of it is taken back. This needs no value of the objective, whose logarithms would cost as
    much as the derivatives.
    """
    point = solution[:, active]
    last, promised = np.zeros_like(point), np.zeros(len(active))
    radius = np.full(len(active), _FIRST_RADIUS)
    for _ in range(
        min(_ROUGH_ITERATIONS, MAX_ITERATIONS) if need is Need.ROUGH else MAX_ITERATIONS
    ):
        if not active.size:
            break
        gradient, curvature = derivatives(point, active, need)
        assert curvature is not None
        step = ascent(curvature, gradient)
        length, gain = _length(step, reach), _dot(gradient, step)
        converged = length < tolerance**0.5  # Convergence is quadratic.
        overshot = ~converged & ~(_dot(gradient, last) >= -0.5 * promised - _NO_GAIN)
        flat = ~overshot & ~converged & (gain < _NO_GAIN) & (length > 0.02)

        shrink = radius / np.maximum(length, radius)
        step *= shrink
        if overshot.any():
            step[:, overshot] = -0.5 * last[:, overshot]
        point += step
        step[:, overshot] *= -1
        last, promised = step, np.where(overshot, 0.5 * promised, shrink * gain)
        radius *= np.where(overshot, 0.5, np.where(shrink < 1, 2.0, 1.0))

        if (ended := np.flatnonzero(converged | flat)).size:
            solution[:, active[ended]] = point.take(ended, axis=1)
            yield active[ended], converged[ended], curvature.take(ended, axis=2), length[ended]
            rest = np.flatnonzero(~(converged | flat))
            active, promised, radius = active[rest], promised[rest], radius[rest]
            point, last = point.take(rest, axis=1), last.take(rest, axis=1)
    solution[:, active] = point


def _length(step: Floats, reach: Floats) -> Floats:
    return np.asarray((reach[:, None] * np.abs(step)).max(axis=0))


def ascent(curvature: Floats, gradient: Floats) -> Floats:
    """Newton's step, or an uphill one where the curvature is singular or has the wrong sign."""
    with np.errstate(all="ignore"):
        step = _solve(curvature, gradient.astype(curvature.dtype, copy=False)).astype(
            float, copy=False
        )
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
    lower = np.empty((size, size + 1, n_problems), matrix.dtype)
    pivots = np.empty((size, n_problems), matrix.dtype)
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
