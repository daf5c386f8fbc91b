"""Hold the draws of a large study in a small part of their size.

With few clusters, draws are nearly linear in a few normal directions that all comparisons share.
The loadings on those, and what they leave, are rounded to a step that is tiny beside the draws'
own spread. Estimates are never rounded.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from drdid.arrays import Floats, Ints

# Steps in one standard deviation. The error adds a millionth to a variance.
STEPS = 256
# Loadings add up, so they are rounded more finely; 16 × 256 steps still fit in 16 bits.
_FINER = 16
_LARGEST = np.iinfo(np.int16).max
# A CDF's jumps are whole multiples of this, which leaves room in 16 bits for a jump of two.
_JUMP = 2.0**-14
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

    def unpack(self) -> Floats:
        """The draws."""
        draws = np.empty((1 + self.rest.shape[1], len(self.step)))
        draws[0], step = 0.0, self.step.astype(float)
        np.matmul(self.directions[self.used].T, self.loadings * (step / _FINER), out=draws[1:])
        draws[1:, self.uneven] += self.rest.T * step[self.uneven]
        draws += self.estimate.ravel()
        return draws.reshape(len(draws), *self.estimate.shape)


@dataclass(frozen=True)
class Jumps:
    """(1 + B, K) draws of the CDF of a few rows, which is flat at most thresholds.

    Attributes
    ----------
    estimate : (K,)
    counts : (B,)
        How often each draw's distance from the estimate changes.
    positions, sizes : (sum of the counts,)
        The threshold of each change, and its size in units of 2⁻¹⁴.
    """

    estimate: Floats
    counts: Ints
    positions: Ints
    sizes: Ints

    @classmethod
    def of(cls, estimate: Floats, draws: Floats) -> "Jumps | None":
        """From (K, B) draws, unless they are out of range or jump at over a tenth of the grid."""
        distances = np.rint((draws.T - estimate) / _JUMP)
        changes = np.diff(distances, prepend=0.0)
        draw, positions = np.nonzero(changes)
        sizes = changes[draw, positions]
        if 10 * len(sizes) > changes.size or np.abs(sizes).max(initial=len(estimate)) > _LARGEST:
            return None
        counts = np.bincount(draw, minlength=len(changes))
        return cls(estimate, *(part.astype(np.int16) for part in (counts, positions, sizes)))

    def unpack(self) -> Floats:
        """The draws."""
        draws = np.zeros((1 + len(self.counts), len(self.estimate)))
        draws[np.repeat(np.arange(1, len(draws)), self.counts), self.positions] = self.sizes * _JUMP
        np.cumsum(draws, axis=1, out=draws)
        draws += self.estimate
        return draws


Stored: TypeAlias = Floats | Packed | Jumps


def unpacked(draws: Stored) -> Floats:
    """Draws as an array, however they are held."""
    return draws if isinstance(draws, np.ndarray) else draws.unpack()


class Packer:
    """Packs the draws of one comparison, which follow the `used` rows of the `directions`."""

    def __init__(self, directions: Floats, used: Ints) -> None:
        self._directions, self._used = directions, used

    @classmethod
    def plain(cls, n_draws: int) -> "Packer":
        """One for draws that follow no directions."""
        return cls(np.empty((0, n_draws), np.float32), np.arange(0))

    @cached_property
    def _solver(self) -> Floats:
        followed = self._directions[self._used].astype(float)
        return np.asarray(np.linalg.inv(followed @ followed.T) @ followed, dtype=np.float32)

    def along(self, estimate: Floats, moved: Floats) -> Packed:
        """Pack an (m,) estimate and its (m, D) values after a unit move in the first directions."""
        changes = moved.T - estimate.ravel()
        step = (np.sqrt((changes**2).sum(axis=0)) / STEPS).astype(np.float32)
        loadings = np.rint(changes * (_FINER / np.maximum(step, 1e-30))).astype(np.int16)
        rest = np.arange(0), np.empty((0, self._directions.shape[1]), np.int16)
        return Packed(estimate, step, self._directions, self._used[: len(changes)], loadings, *rest)

    def unrelated(self, terms: Floats, step: Floats) -> Packed:
        """Pack (m, B) terms that are zero in the estimate and follow no direction.

        They are small corrections, so four times the `step` of what they correct serves.
        """
        return Packer.plain(terms.shape[1])(np.zeros(len(terms)), terms, 4 * STEPS * step)

    def __call__(self, estimate: Floats, draws: Floats, spread: Floats | None = None) -> Packed:
        """Pack a (...) estimate and its (m, B) draws, in steps of their own or a given `spread`."""
        steps = np.subtract(draws, estimate.reshape(-1, 1), out=np.empty(draws.shape, np.float32))
        if np.abs(steps).max() < _ROUNDING:  # As for a treated group of one cluster.
            return self.along(estimate, draws[:, :0])
        if spread is None:
            spread = np.sqrt(np.einsum("mb,mb->m", steps, steps) / steps.shape[1])
        step = np.maximum(spread / STEPS, np.abs(steps).max(axis=1) * (2 * _FINER / _LARGEST))
        steps /= np.maximum(step, 1e-30)[:, None]
        loadings = np.rint(self._solver @ steps.T * _FINER).clip(-_LARGEST, _LARGEST)
        steps -= (loadings.T / _FINER) @ self._directions[self._used]
        # The loadings' own rounding leaves a step here and there, which is not worth a row.
        uneven = np.flatnonzero(np.abs(steps).max(axis=1) > 1)
        rest = np.rint(steps[uneven]).astype(np.int16)
        parts = self._directions, self._used, loadings.astype(np.int16), uneven, rest
        return Packed(estimate, step.astype(np.float32), *parts)


def rounded(values: Floats, bits: int) -> Floats:
    """Single floats with so many `bits` of precision, which leaves the rest zero to compress."""
    fraction, exponent = np.frexp(values.astype(np.float32))
    return np.asarray(np.ldexp(np.rint(fraction * 2**bits), exponent - bits), dtype=np.float32)


def coarse(draws: Floats) -> Floats:
    """(1 + B,) numbers, with the draws rounded to about a step. The zero bits compress."""
    if len(draws) < 3 or not (spread := draws[1:].std()) > 1e-9 * abs(draws[0]):
        return draws
    step = 2.0 ** np.floor(np.log2(spread / STEPS))
    return np.append(draws[0], np.rint(draws[1:] / step) * step)
