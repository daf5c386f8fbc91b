"""Hold the draws of a large study in a small part of their size.

With few clusters, draws are nearly linear in a few normal directions that all comparisons share.
The loadings on those, and what they leave, are rounded to a step that is tiny beside the draws'
own spread. Estimates are never rounded.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drdid.arrays import Floats, Ints

# Steps in one standard deviation. The error adds a millionth to a variance.
STEPS = 256
# Loadings add up, so they are rounded more finely; 16 × 256 steps still fit in 16 bits.
_FINER = 16
_LARGEST = np.iinfo(np.int16).max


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
        The numbers that the loadings do not give to within half a step, and the steps left.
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
        draws = np.zeros((1 + self.rest.shape[1], len(self.step)))
        np.matmul(self.directions[self.used].T, self.loadings / _FINER, out=draws[1:])
        draws[1:, self.uneven] += self.rest.T
        draws *= self.step
        draws += self.estimate.ravel()
        return draws.reshape(len(draws), *self.estimate.shape)


def unpacked(draws: Floats | Packed) -> Floats:
    """Draws as an array, however they are held."""
    return draws.unpack() if isinstance(draws, Packed) else draws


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
        changes = moved.T - estimate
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
        if spread is None:
            spread = np.sqrt(np.einsum("mb,mb->m", steps, steps) / steps.shape[1])
        step = np.maximum(spread / STEPS, np.abs(steps).max(axis=1) * (2 * _FINER / _LARGEST))
        steps /= np.maximum(step, 1e-30)[:, None]
        followed = self._directions[self._used]
        loadings = self._solver @ steps.T
        loadings = np.rint(loadings * _FINER).clip(-_LARGEST, _LARGEST)
        steps -= (loadings.T / _FINER) @ followed
        rest = np.rint(steps, out=steps).astype(np.int16)
        uneven = np.flatnonzero(rest.any(axis=1))
        parts = self._directions, self._used, loadings.astype(np.int16), uneven, rest[uneven]
        return Packed(estimate, step.astype(np.float32), *parts)


def rounded(values: Floats, bits: int) -> Floats:
    """Single floats with so many `bits` of precision, which leaves the rest zero to compress."""
    fraction, exponent = np.frexp(values.astype(np.float32))
    return np.asarray(np.ldexp(np.rint(fraction * 2**bits), exponent - bits), dtype=np.float32)
