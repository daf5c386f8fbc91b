"""Hold the draws of a large study in a small part of their size.

With few clusters, draws are nearly linear in a few normal directions that all comparisons share.
The loadings on those, and what they leave, are rounded to a step that is tiny beside the draws'
own spread. Estimates are never rounded.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from drdid.arrays import Floats, Ints, Precision
from drdid.draws.multipliers import Directions

# Steps in one standard deviation. The error adds 0.002% to a variance.
STEPS = 64
# Loadings add up, so they are rounded more finely.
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
        """From (K, B) draws, if they are in range and jump, but at under a tenth of the grid."""
        changes = np.subtract(draws.T, estimate, out=np.empty(draws.T.shape, np.float32))
        np.rint(np.multiply(changes, 1 / _JUMP, out=changes), out=changes)
        changes[:, 1:] -= changes[:, :-1].copy()
        draw, positions = np.divmod(np.flatnonzero(changes != 0), len(estimate))
        sizes = changes[draw, positions]
        if (
            not 0 < 10 * len(sizes) <= changes.size
            or np.abs(sizes).max(initial=len(estimate)) > _LARGEST
        ):
            return None
        counts = np.bincount(draw, minlength=len(changes))
        return cls(estimate, *(part.astype(np.int16) for part in (counts, positions, sizes)))

    @property
    def n_draws(self) -> int:
        """B."""
        return len(self.counts)

    def errors(self, precision: Precision) -> Floats:
        """See `drawn_errors`. Each run between two jumps is repeated, which beats summing them."""
        size, ends = len(self.estimate), self.counts.cumsum()
        starts = np.append(
            0, np.repeat(size * np.arange(self.n_draws), self.counts) + self.positions
        )
        levels = np.append(0, self.sizes.cumsum())
        runs = np.repeat(
            (levels * _JUMP).astype(precision), np.diff(starts, append=size * len(ends))
        )
        by_draw = runs.reshape(-1, size)
        if levels[ends].any():  # A draw that does not end at the estimate would shift the next.
            by_draw -= (levels[ends - self.counts] * _JUMP)[:, None]
        return by_draw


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
        return cls(Directions(np.empty((0, n_draws), np.float32), np.arange(0)))

    def along(self, estimate: Floats, moved: Floats) -> Packed:
        """Pack an (m,) estimate and its (m, D) values after a unit move in the first directions."""
        normal, changes = self._directions.normal, moved.T - estimate.ravel()
        changes = changes if np.abs(changes).max(initial=0.0) >= _ROUNDING else changes[:0]
        step = (np.sqrt((changes**2).sum(axis=0)) / STEPS).astype(np.float32)
        loadings = np.rint(changes * (_FINER / np.maximum(step, 1e-30))).astype(np.int16)
        rest = np.arange(0), np.empty((0, normal.shape[1]), np.int16)
        return Packed(
            estimate, step, normal, self._directions.used[: len(changes)], loadings, *rest
        )

    def unrelated(self, terms: Floats, step: Floats) -> Packed:
        """Pack (m, B) terms that are zero in the estimate and follow no direction.

        They are small corrections, so four times the `step` of what they correct serves.
        """
        return Packer.plain(terms.shape[1])(np.zeros(len(terms)), terms, 4 * STEPS * step)

    def __call__(self, estimate: Floats, draws: Floats, spread: Floats | None = None) -> Packed:
        """Pack a (...) estimate and its (m, B) draws, in steps of their own or a given `spread`."""
        steps = np.subtract(draws, estimate.reshape(-1, 1), out=np.empty(draws.shape, np.float32))
        largest, directions = np.abs(steps).max(axis=1), self._directions
        if largest.max() < _ROUNDING:  # As for a treated group of one cluster.
            return self.along(estimate, draws[:, :0])
        if spread is None:
            spread = np.sqrt(np.einsum("mb,mb->m", steps, steps) / steps.shape[1])
        step = np.maximum(spread / STEPS, largest * (2 * _FINER / _LARGEST))
        steps *= (1 / np.maximum(step, 1e-30))[:, None]
        loadings = np.rint(directions.least_squares @ steps.T * _FINER).clip(-_LARGEST, _LARGEST)
        steps -= (loadings.T / _FINER) @ directions.normal[directions.used]
        # The loadings' own rounding leaves a step here and there, which is not worth a row.
        uneven = np.flatnonzero(np.abs(steps).max(axis=1) > 1)
        rest = np.rint(steps[uneven]).astype(np.int16)
        parts = directions.normal, directions.used, loadings.astype(np.int16), uneven, rest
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
