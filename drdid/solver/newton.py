"""Safeguarded Newton's method for many small problems at once.

Arrays hold one problem per position of their last axis, so that every operation, the
factorisation included, runs along a long contiguous vector.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, TypeAlias

import numpy as np

from drdid.arrays import Bools, Floats, Ints, Precision
from drdid.solver.algebra import Diagonal, solve


class Need(Enum):
    """How much of the derivatives a step needs. Giving more is always allowed."""

    FLOAT32 = "both, in single precision"
    GRADIENT = "the gradient alone, exactly"
    EXACT = "both, exactly"

    @property
    def precision(self) -> Precision:
        """The type to compute in."""
        return np.float32 if self is Need.FLOAT32 else np.float64


# (coefficients (p, m), which m problems, need) -> gradient (p, m) and minus the Hessian (p, p, m).
Derivatives: TypeAlias = Callable[[Floats, Ints, Need], tuple[Floats, Floats | None]]

CONVERGED, SEPARATED, FAILED = range(3)
# A fit that exists takes under ten steps, and a separated one some tens to stop gaining.
MAX_ITERATIONS = 100
# The error that may be left in the index of any row: near rounding for an estimate, and for a draw
# within the 1e-6 to which it is checked against statsmodels.
ESTIMATE_TOLERANCE = 1e-10
DRAW_TOLERANCE = 3e-7
# In single precision: the error that may be left, in standard errors of the coefficients, and the
# longest last step from which that error is reckoned. A Hessian that is to serve for the standard
# errors must be from a far shorter one.
_NEAR_ERROR, _NEAR_LENGTH, _HESSIAN_LENGTH = 0.003, 0.1, 0.005
# The error in the index that a starting point may have, and the rounds of steps allowed for it.
_ROUGH_ERROR, _ROUGH_ROUNDS = 0.01, 3
# A gain in log-likelihood below this is rounding.
_NO_GAIN = 1e-9


def problems(positions: Ints, n_draws: int) -> tuple[Ints, Ints]:
    """The position and the draw of each problem, with draws varying fastest."""
    return np.repeat(positions, n_draws), np.tile(np.arange(n_draws), len(positions))


def maximise(
    derivatives: Derivatives,
    start: Floats,
    max_index_change: Floats,
    tolerance: float,
    *,
    float32_first: bool = True,
    exact_end: bool = False,
    diagonal: Diagonal = Diagonal(),
) -> tuple[Floats, Ints]:
    """Maximise each problem's objective, given only its derivatives.

    If `float32_first`, the long steps are taken in single precision, and one exact gradient then
    ends most problems. The rest, or with `exact_end` all, take exact Newton steps. A step's length
    is the most that it can move any row's index, given each coefficient's `max_index_change`.

    Returns
    -------
    coefficients : (p, m)
    status : (m,)
        CONVERGED; SEPARATED if steps stay long while gaining nothing, so that the maximum lies
        at infinity; or FAILED.
    """
    newton = _Newton(derivatives, max_index_change, diagonal)
    point, status = start.copy(), np.full(start.shape[1], FAILED)
    if float32_first and exact_end:
        moved = start.copy()
        for ended in newton.iterate(moved, np.arange(len(status)), Need.FLOAT32, tolerance**0.5):
            near = ended.which[ended.converged]
            point[:, near] = moved[:, near]
    elif float32_first:
        status[newton.approach(point, tolerance)] = CONVERGED
    for ended in newton.iterate(point, np.flatnonzero(status == FAILED), Need.EXACT, tolerance):
        status[ended.which] = np.where(ended.converged, CONVERGED, SEPARATED)
    return point, status


def nearly_maximise(
    derivatives: Derivatives,
    start: Floats,
    max_index_change: Floats,
    diagonal: Diagonal = Diagonal(),
    hessian_tolerance: Floats | None = None,
) -> tuple[Floats, Ints]:
    """As `maximise`, but in single precision, to within a small fraction of a standard error.

    The objective must be a log-likelihood whose weights have mean one. Problems that single
    precision does not solve start again in double. A caller that keeps the last step's Hessian
    gives an (m,) `hessian_tolerance`; see `precision`.
    """
    longest_last = None if hessian_tolerance is None else hessian_tolerance * _HESSIAN_LENGTH
    newton = _Newton(derivatives, max_index_change, diagonal, longest_last)
    point, status = start.copy(), np.full(start.shape[1], FAILED)
    for ended in newton.iterate(point, np.arange(len(status)), Need.FLOAT32, None):
        status[ended.which[ended.converged]] = CONVERGED
    rest = np.flatnonzero(status == FAILED)
    point[:, rest] = start[:, rest]
    for ended in newton.iterate(point, rest, Need.EXACT, DRAW_TOLERANCE):
        status[ended.which] = np.where(ended.converged, CONVERGED, SEPARATED)
    return point, status


def roughly_maximise(
    derivatives: Derivatives, start: Floats, max_index_change: Floats, diagonal: Diagonal
) -> Floats:
    """(p, m) points near the solutions, to start from; the `start` where none is soon found."""
    newton = _Newton(derivatives, max_index_change, diagonal)
    point, is_near = start.copy(), np.zeros(start.shape[1], dtype=bool)
    for _ in range(_ROUGH_ROUNDS):
        for ended in newton.iterate(point, np.flatnonzero(~is_near), Need.FLOAT32, _ROUGH_ERROR):
            is_near[ended.which[ended.converged]] = True
    return np.where(is_near, point, start)


class _Ended(NamedTuple):
    """The problems that end at one step, with their last curvatures and lengths of step."""

    which: Ints
    converged: Bools
    curvature: Floats
    length: Floats


@dataclass
class _LineSearch:
    """Keeps steps within a trust radius, and takes back half of one that went too far.

    It needs no value of the objective, whose logarithms would cost as much as the derivatives.

    Attributes
    ----------
    last_step : (p, m)
    first_slope, radius : (m,)
        The objective's slope along the last step where that began, and the longest step allowed.
    """

    last_step: Floats
    first_slope: Floats
    radius: Floats

    @classmethod
    def start(cls, point: Floats) -> "_LineSearch":
        """The first radius, 4, takes a logit from one half to 98%."""
        return cls(np.zeros_like(point), np.zeros(point.shape[1]), np.full(point.shape[1], 4.0))

    def overshot(self, gradient: Floats) -> Bools:
        """Where the slope along the last step is NaN, or below minus half of what it was."""
        final_slope = _dot(gradient, self.last_step)
        return ~(final_slope >= -0.5 * self.first_slope - _NO_GAIN)

    def take(self, step: Floats, length: Floats, slope: Floats, overshot: Bools) -> Floats:
        """The move to make, given Newton's `step` with its `length` and `slope`."""
        shrink = self.radius / np.maximum(length, self.radius)
        move = step * shrink
        if overshot.any():
            halved = 0.5 * self.last_step
            self.last_step, move = (
                np.where(overshot, halved, move),
                np.where(overshot, -halved, move),
            )
        else:
            self.last_step = move
        self.first_slope = np.where(overshot, 0.5 * self.first_slope, shrink * slope)
        self.radius *= np.where(overshot, 0.5, np.where(shrink < 1, 2.0, 1.0))
        return move

    def only(self, kept: Ints) -> "_LineSearch":
        """The same for the problems that go on."""
        return _LineSearch(
            self.last_step.take(kept, axis=1), self.first_slope[kept], self.radius[kept]
        )


@dataclass(frozen=True)
class _Newton:
    derivatives: Derivatives
    max_index_change: Floats
    diagonal: Diagonal
    longest_last: Floats | None = None

    def length(self, step: Floats) -> Floats:
        return np.asarray((self.max_index_change[:, None] * np.abs(step)).max(axis=0))

    def iterate(
        self, solution: Floats, active: Ints, need: Need, tolerance: float | None
    ) -> Iterator[_Ended]:
        """Improve the `active` problems in place, and yield those that end at each step.

        The `tolerance` is for the index. Without one they end within `_NEAR_ERROR`.
        """
        point = solution[:, active]
        search = _LineSearch.start(point)
        # What single precision has not solved in 8 steps is beyond it.
        for _ in range(min(8, MAX_ITERATIONS) if need is Need.FLOAT32 else MAX_ITERATIONS):
            if not active.size:
                break
            # 1. The gradient g and minus the Hessian H.
            gradient, curvature = self.derivatives(point, active, need)
            assert curvature is not None

            # 2. Newton's step H⁻¹g, and the objective's slope along it, g'H⁻¹g.
            step = ascent(curvature, gradient, self.diagonal)
            length, slope = self.length(step), _dot(gradient, step)

            # 3. The line search. Convergence is quadratic, so a step leaves an error of length².
            # In standard errors a step is √slope, and leaves that times half its length.
            if tolerance is None:
                longest = _NEAR_LENGTH if self.longest_last is None else self.longest_last[active]
                converged = (length < longest) & (slope * length**2 < 4 * _NEAR_ERROR**2)
            else:
                converged = length < tolerance**0.5
            overshot = ~converged & search.overshot(gradient)
            point += search.take(step, length, slope, overshot)

            # 4. A problem ends if it has converged, or if long steps gain nothing.
            separated = ~overshot & (slope < _NO_GAIN) & (length > 0.02)
            if (ended := np.flatnonzero(converged | separated)).size:
                solution[:, active[ended]] = point.take(ended, axis=1)
                yield _Ended(
                    active[ended], converged[ended], curvature.take(ended, axis=2), length[ended]
                )
                rest = np.flatnonzero(~(converged | separated))
                active, point, search = active[rest], point.take(rest, axis=1), search.only(rest)
        solution[:, active] = point

    def approach(self, point: Floats, tolerance: float) -> Ints:
        """Move `point` close to the solutions cheaply, and give the problems that are solved.

        Single precision goes on until steps are under 0.02. One more step, with an exact gradient
        and the last Hessian, then ends most problems.
        """
        moved, everything = point.copy(), np.arange(point.shape[1])
        ends = list(self.iterate(moved, everything, Need.FLOAT32, 0.02**2))
        if not ends:
            return everything[:0]
        which, near, curvature, last_length = (
            np.concatenate(part, axis=-1) for part in zip(*ends, strict=True)
        )
        gradient, _ = self.derivatives(moved[:, which], which, Need.GRADIENT)
        step = ascent(curvature, gradient, self.diagonal)
        length = self.length(step)
        near &= length < 1  # Single precision may have led the others astray, so they start again.
        point[:, which[near]] = (moved[:, which] + step)[:, near]
        # The Hessian is one step old, and is off by about that step times the rate it changes at.
        staleness = np.minimum(2 * length / np.maximum(last_length, 1e-300), last_length)
        error = length * (staleness + length + 1e-5)
        return np.asarray(which[near & (error < tolerance)])


def ascent(curvature: Floats, gradient: Floats, diagonal: Diagonal) -> Floats:
    """Newton's step, or an uphill one where the curvature is singular or has the wrong sign."""
    with np.errstate(all="ignore"):
        step = solve(curvature, gradient.astype(curvature.dtype, copy=False), diagonal)
        step = step.astype(float, copy=False)
        gain = _dot(gradient, step)
    if (bad := ~(np.isfinite(gain) & (gain >= 0))).any():
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature[:, :, bad].transpose(2, 0, 1)))
        along = np.einsum("mij,im->mj", vectors, np.nan_to_num(gradient[:, bad]))
        step[:, bad] = np.einsum("mij,mj->im", vectors, along / np.maximum(np.abs(values), 1e-12))
    return step


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("im,im->m", left, right))
