"""Safeguarded Newton's method for many small problems at once.

Arrays hold one problem per position of their last axis, so that every operation, the
factorisation included, runs along a long contiguous vector.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from drdid.numerics.algebra import Diagonal, solve
from drdid.numerics.arrays import Bools, Floats, Ints, Precision
from drdid.numerics.slabs import MOST_NUMBERS, even_slices

# Turns (p, m) gradients into Newton's steps, for Hessians that are not held whole.
Inverse: TypeAlias = Callable[[Floats], Floats]
# (coefficients (p, m), which m problems, the type to sum in) -> the gradient (p, m) and minus the
# Hessian (p, p, m), or its inverse. Summing in double precision is always allowed.
Derivatives: TypeAlias = Callable[[Floats, Ints, Precision], tuple[Floats, Floats | Inverse]]

CONVERGED, SEPARATED, FAILED = range(3)
# A fit has converged when a step moves no row's index by this much. The error left is its square.
TOLERANCE = 1e-4
# A fit that exists takes under ten steps, and a separated one some tens to stop gaining.
MAX_ITERATIONS, _EARLY_ITERATIONS = 100, 8
# A gain in log-likelihood below this is rounding.
_NO_GAIN = 1e-9


def problems(positions: Ints, n_draws: int) -> tuple[Ints, Ints]:
    """The position and the draw of each problem, with draws varying fastest."""
    return np.repeat(positions, n_draws), np.tile(np.arange(n_draws), len(positions))


@dataclass(frozen=True)
class Newton:
    """Maximises each problem's objective, given only its `derivatives`.

    A step's length is the most that it can move any row's index, given each coefficient's (p,)
    `max_index_change`. `diagonal` describes any block-diagonal part of the Hessian, which is held
    in p² numbers or in `n_entries`.
    """

    derivatives: Derivatives
    max_index_change: Floats
    diagonal: Diagonal = Diagonal()
    n_entries: int | None = None

    def maximise(self, start: Floats, iterations: int = MAX_ITERATIONS) -> tuple[Floats, Ints]:
        """Step in double precision until a step is shorter than `TOLERANCE`.

        Returns
        -------
        coefficients : (p, m)
        status : (m,)
            CONVERGED; SEPARATED if steps stay long while gaining nothing, so that the maximum lies
            at infinity; or FAILED.
        """
        return self._iterate(start, np.float64, TOLERANCE, iterations)

    def approach(self, start: Floats) -> Floats:
        """(p, m) points about one step from the maxima; the `start` where none is soon found.

        These early steps are in single precision. They only save `maximise` some of its own.
        """
        with np.errstate(all="ignore"):
            point, status = self._iterate(start, np.float32, TOLERANCE**0.5, _EARLY_ITERATIONS)
        return np.where(status == CONVERGED, point, start)

    def _iterate(
        self, start: Floats, precision: Precision, tolerance: float, iterations: int
    ) -> tuple[Floats, Ints]:
        solution, status = start.copy(), np.full(start.shape[1], FAILED)
        for part in even_slices(len(status), MOST_NUMBERS // (self.n_entries or len(start) ** 2)):
            active, point = np.arange(part.start, part.stop), start[:, part].copy()
            search = _LineSearch.start(point)
            for _ in range(iterations):
                # 1. The gradient g and minus the Hessian H.
                gradient, curvature = self.derivatives(point, active, precision)

                # 2. Newton's step H⁻¹g, and the objective's slope along it, g'H⁻¹g.
                step = ascent(curvature, gradient, self.diagonal)
                length = (self.max_index_change[:, None] * np.abs(step)).max(axis=0)
                slope, converged = _dot(gradient, step), length < tolerance

                # 3. The line search.
                overshot = ~converged & search.overshot(gradient)
                point += search.take(step, length, slope, overshot)

                # 4. A problem ends if it has converged, or if long steps gain nothing.
                separated = ~overshot & (slope < _NO_GAIN) & (length > 0.02)
                if (ended := converged | separated).any():
                    status[active[separated]], status[active[converged]] = SEPARATED, CONVERGED
                    solution[:, active], rest = point, np.flatnonzero(~ended)
                    active, point, search = active[rest], point.take(rest, 1), search.only(rest)
                if not active.size:
                    break
            solution[:, active] = point
        return solution, status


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


def ascent(curvature: Floats | Inverse, gradient: Floats, diagonal: Diagonal) -> Floats:
    """Newton's step, or an uphill one where the curvature is singular or has the wrong sign."""
    with np.errstate(all="ignore"):
        if callable(curvature):
            step = curvature(gradient)
            return np.where(_dot(gradient, step) >= 0, step, gradient)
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
