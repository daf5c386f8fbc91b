"""Hold the draws of a large study in a small part of their size.

With few clusters, draws are nearly linear in a few normal directions that all comparisons share.
The loadings on those, and what they leave, are rounded to a step that is tiny beside the draws'
own spread, and beside the effect's. Estimates are never rounded.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from drdid.core.jumps import Jumps
from drdid.core.multipliers import Directions
from drdid.numerics.arrays import Floats, Ints, Precision
from drdid.numerics.caching import shared

# Steps in one standard deviation. The error adds 0.008% to a variance.
STEPS = 32
# Loadings add up, so they are rounded more finely.
_FINER = 16
# A step need not be exact, so it has few enough digits to compress.
_STEP_BITS = 8
_LARGEST = np.iinfo(np.int16).max
# Draws of a CDF that move by less than this do not move.
_ROUNDING = 1e-13
# An effect's spread counts as at least this share of its CDFs', and is read at these ranks.
_LEAST_SHARE, _RANKS = 2.0**-10, np.linspace(0.1, 0.9, 5)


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
        errors = self.directions[self.used].T @ (self.loadings.astype(precision) * (step / _FINER))
        errors[:, self.uneven] += self.rest.T * step[self.uneven]
        return np.asarray(errors)


Stored: TypeAlias = Floats | Packed | Jumps
# From m thresholds to a CDF's (m, B) errors there.
DrawnErrors: TypeAlias = Callable[[Ints], Floats]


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
    """Packs the draws of one comparison, which follow some `directions`, or none.

    Its steps are a `share` of the usual ones; see `uncancelled_share`.
    """

    def __init__(self, directions: Directions | None, n_draws: int, share: float = 1.0) -> None:
        self._directions, self._share = directions or _no_directions(n_draws), share

    def along(self, estimate: Floats, moved: Floats) -> Packed:
        """Pack an (m,) estimate and its (m, D) values after a unit move in the first directions."""
        normal, changes = self._directions.normal, moved.T - estimate.ravel()
        if np.abs(changes).max() < _ROUNDING:
            return self.fixed(estimate)
        # With no rest to keep small, steps can be longer: a standard error is then off by 0.2%.
        spread = np.sqrt(np.einsum("dm,dm->m", changes, changes))
        step = rounded(spread * (4 * self._share / STEPS), _STEP_BITS)
        loadings = _whole(changes * (_FINER / np.maximum(step, 1e-30)), np.int16)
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
        return Packer(None, terms.shape[1])(np.zeros(len(terms)), terms, 2 * STEPS * step)

    def __call__(self, estimate: Floats, draws: Floats, spread: Floats | None = None) -> Packed:
        """Pack a (...) estimate and its (m, B) draws, in steps of their own or a given `spread`."""
        steps = np.subtract(draws, estimate.reshape(-1, 1), out=np.empty(draws.shape, np.float32))
        largest, directions = np.abs(steps).max(axis=1), self._directions
        if largest.max() < _ROUNDING:  # As for a treated group of one cluster.
            return self.fixed(estimate)
        if spread is None:
            spread = np.sqrt(np.einsum("mb,mb->m", steps, steps) / steps.shape[1])
        step = np.maximum(spread / STEPS, largest * (2 * _FINER / _LARGEST))
        step = rounded(step * self._share, _STEP_BITS)
        steps *= (1 / np.maximum(step, 1e-30))[:, None]
        loadings = np.rint(directions.least_squares @ steps.T * _FINER)
        steps -= (loadings.T / _FINER) @ directions.normal[directions.used]
        # The loadings' own rounding leaves a step here and there, which is not worth a row.
        (uneven,) = (np.abs(steps).max(axis=1) > 1).nonzero()
        parts = _whole(loadings, np.int16), uneven, _whole(steps[uneven], np.int8)
        return Packed(estimate, step, directions.normal, directions.used, *parts)


def _whole(values: Floats, shortest: type[np.integer[Any]]) -> Ints:
    """Rounded, in the `shortest` type or any longer one that they need."""
    largest = float(np.abs(values := np.rint(values)).max(initial=0))
    needed = np.min_scalar_type(-1 - int(largest)) if math.isfinite(largest) else shortest
    return values.astype(np.promote_types(needed, shortest))


def uncancelled_share(estimates: Sequence[Floats], errors: Sequence[DrawnErrors]) -> float:
    """The spread of an effect over that of its two CDFs, at most 1, from their (K,) `estimates`.

    In a panel whose clusters differ in level, both move together by many times the effect's error.
    They do so at one threshold or, under a large effect, at one rank.
    """
    own, other = (np.minimum(np.sort(cdf).searchsorted(_RANKS), len(cdf) - 1) for cdf in estimates)
    treated = np.tile(errors[0](own), (2, 1))
    counterfactual = errors[1](np.concatenate([own, other]))
    squares = np.square([treated - counterfactual, treated]).reshape(2, 2, -1).sum(axis=2)
    return float(np.sqrt((squares[0] + 1e-300) / (squares[1] + 1e-300)).min().clip(_LEAST_SHARE, 1))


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


def coarse(draws: Floats, share: float = 1.0, *, of_weight: bool = False) -> Floats:
    """(1 + B,) numbers, with the draws rounded to a `share` of a step. The zero bits compress.

    Draws `of_weight` enter ratios, so they keep that many digits however small they are.
    """
    if len(draws) < 3:
        return draws
    errors = draws[1:] - draws[0]
    if not (spread := math.sqrt(errors.dot(errors) / len(errors))) > 1e-9 * abs(draws[0]):
        return draws
    step: Floats | float = 2.0 ** math.floor(math.log2(share * spread / STEPS))
    if of_weight:
        step = np.ldexp(step, np.frexp(draws)[1] - math.frexp(draws[0])[1])
    result = np.rint(draws / step) * step
    result[0] = draws[0]
    return np.asarray(result)
