"""Hold the draws of a large study in a small part of their size.

With few clusters, draws are nearly linear in a few normal directions that all comparisons share.
The loadings on those, and what they leave, are rounded to a step that is tiny beside the draws'
own spread. Estimates are never rounded.
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from drdid.arrays import Floats, Ints, Precision
from drdid.caching import shared
from drdid.draws.multipliers import Directions
from drdid.estimates.jumps import Jumps

# Steps in one standard deviation. The error adds 0.008% to a variance.
STEPS = 32
# Loadings add up, so they are rounded more finely.
_FINER = 16
# A step need not be exact, so it has few enough digits to compress.
_STEP_BITS = 8
_LARGEST, _BYTE = np.iinfo(np.int16).max, np.iinfo(np.int8).max
# Draws of a CDF that move by less than this do not move.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Packed:
    """(1 + B, ...) draws of m numbers.

    Attributes
    ----------
    estimate : (...)
    step : (m,)
    directions, used : (all, B), (D,)
        The study's normal draws, and the rows of them that these draws follow.
    loadings : (D, m)
        In sixteenths of a step.
    uneven, rest : (u,), (u, B)
        The numbers that the loadings do not give to within a step, and the steps left.
    """

    estimate: Floats
    step: Floats
    directions: Floats
    used: Ints
    loadings: Ints
    uneven: Ints
    rest: Ints

    @property
    def n_draws(self) -> int:
        """B."""
        return int(self.rest.shape[1])

    def errors(self, precision: Precision) -> Floats | None:
        """See `drawn_errors`."""
        if not (self.used.size or self.uneven.size):
            return None
        step = self.step.astype(precision)
        errors = self.directions[self.used].T @ (self.loadings * (step / _FINER))
        errors[:, self.uneven] += self.rest.T * step[self.uneven]
        return np.asarray(errors)


Stored: TypeAlias = Floats | Packed | Jumps


def drawn_errors(draws: Stored, precision: Precision) -> Floats | None:
    """(B, m): a new array of the draws less the estimate, or None if they all equal it.

    Those of packed draws have the given `precision`; even single is far finer than their steps.
    """
    if isinstance(draws, np.ndarray):
        return (draws[1:] - draws[0]).reshape(len(draws) - 1, -1) if len(draws) > 1 else None
    return draws.errors(precision)


def unpacked(draws: Stored) -> Floats:
    """Draws as an array, however they are held."""
    if isinstance(draws, np.ndarray):
        return draws
    whole = np.tile(draws.estimate.ravel(), (1 + draws.n_draws, 1))
    if (errors := draws.errors(np.float64)) is not None:
        whole[1:] += errors
    return whole.reshape(-1, *draws.estimate.shape)


class Packer:
    """Packs the draws of one comparison, which follow some `directions`."""

    def __init__(self, directions: Directions) -> None:
        self._directions = directions

    @classmethod
    def plain(cls, n_draws: int) -> "Packer":
        """One for draws that follow no directions."""
        return cls(_no_directions(n_draws))

    def along(self, estimate: Floats, moved: Floats) -> Packed:
        """Pack an (m,) estimate and its (m, D) values after a unit move in the first directions."""
        normal, changes = self._directions.normal, moved.T - estimate.ravel()
        if np.abs(changes).max() < _ROUNDING:
            return self.fixed(estimate)
        # With no rest to keep small, steps can be longer: a standard error is then off by 0.2%.
        step = rounded(np.sqrt(np.einsum("dm,dm->m", changes, changes)) * (4 / STEPS), _STEP_BITS)
        loadings = np.rint(changes * (_FINER / np.maximum(step, 1e-30))).astype(np.int16)
        used = self._directions.used[: len(changes)]
        return Packed(estimate, step, normal, used, loadings, *_no_rest(normal.shape[1]))

    def fixed(self, estimate: Floats) -> Packed:
        """Pack an estimate that all the draws equal."""
        normal, (step, loadings) = self._directions.normal, _no_loadings(estimate.size)
        uneven, rest = _no_rest(normal.shape[1])
        return Packed(estimate, step, normal, uneven, loadings, uneven, rest)

    def unrelated(self, terms: Floats, step: Floats) -> Packed:
        """Pack (m, B) terms that are zero in the estimate and follow no direction.

        They are small corrections, so twice the `step` of what they correct serves.
        """
        return Packer.plain(terms.shape[1])(np.zeros(len(terms)), terms, 2 * STEPS * step)

    def __call__(self, estimate: Floats, draws: Floats, spread: Floats | None = None) -> Packed:
        """Pack a (...) estimate and its (m, B) draws, in steps of their own or a given `spread`."""
        steps = np.subtract(draws, estimate.reshape(-1, 1), out=np.empty(draws.shape, np.float32))
        largest, directions = np.abs(steps).max(axis=1), self._directions
        if largest.max() < _ROUNDING:  # As for a treated group of one cluster.
            return self.fixed(estimate)
        if spread is None:
            spread = np.sqrt(np.einsum("mb,mb->m", steps, steps) / steps.shape[1])
        step = rounded(np.maximum(spread / STEPS, largest * (2 * _FINER / _LARGEST)), _STEP_BITS)
        steps *= (1 / np.maximum(step, 1e-30))[:, None]
        loadings = np.rint(directions.least_squares @ steps.T * _FINER).clip(-_LARGEST, _LARGEST)
        steps -= (loadings.T / _FINER) @ directions.normal[directions.used]
        # The loadings' own rounding leaves a step here and there, which is not worth a row.
        left = np.abs(steps).max(axis=1)
        (uneven,) = (left > 1).nonzero()
        rest = np.rint(steps[uneven]).astype(np.int8 if left.max() < _BYTE else np.int16)
        parts = directions.normal, directions.used, loadings.astype(np.int16), uneven, rest
        return Packed(estimate, step, *parts)


@shared
def _no_directions(n_draws: int) -> Directions:
    return Directions(np.empty((0, n_draws), np.float32), np.arange(0))


@shared
def _no_loadings(size: int) -> tuple[Floats, Ints]:
    return np.zeros(size, np.float32), np.empty((0, size), np.int16)


@shared
def _no_rest(n_draws: int) -> tuple[Ints, Ints]:
    return np.arange(0), np.empty((0, n_draws), np.int16)


def rounded(values: Floats, bits: int) -> Floats:
    """Single floats with so many `bits` of precision, which leaves the rest zero to compress."""
    dropped = 24 - bits
    patterns = values.astype(np.float32).view(np.int32)
    patterns += 1 << (dropped - 1)
    patterns &= -1 << dropped
    return patterns.view(np.float32)


def coarse(draws: Floats, *, of_weight: bool = False) -> Floats:
    """(1 + B,) numbers, with the draws rounded to about a step. The zero bits compress.

    Draws `of_weight` enter ratios, so they keep that many digits however small they are.
    """
    if len(draws) < 3:
        return draws
    errors = draws[1:] - draws[0]
    if not (spread := math.sqrt(errors.dot(errors) / len(errors))) > 1e-9 * abs(draws[0]):
        return draws
    step: Floats | float = 2.0 ** math.floor(math.log2(spread / STEPS))
    if of_weight:
        step = np.ldexp(step, np.frexp(draws)[1] - math.frexp(draws[0])[1])
    result = np.rint(draws / step) * step
    result[0] = draws[0]
    return np.asarray(result)
