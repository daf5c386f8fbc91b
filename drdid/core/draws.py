"""The one form in which draws are kept, in memory and on disk.

A draw is the exact estimate plus its error, which is the sum of up to three parts:

- loadings times normal draws that the whole study shares;
- a remainder, for the numbers that those do not give;
- for the CDF of a few rows, the exact bins in which they land.

The treated and the counterfactual errors mostly cancel, so loadings are in single precision and
only a remainder is in half. The exceptions are stated where they are made.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drdid.numerics.algebra import pseudo_inverse
from drdid.numerics.arrays import Floats, Ints, Precision, increments
from drdid.numerics.caching import cached_property

# Sums in double precision are no more exact than this share of their size.
_ROUNDING = 1e-13
_SINGLE = float(np.finfo(np.float32).eps)


@dataclass(frozen=True, eq=False)
class Normals:
    """The study's (all, B) `shared` normal draws, and the D rows `used` by one comparison."""

    shared: Floats
    used: Ints

    @staticmethod
    def are_few(n_used: int, n_draws: int) -> bool:
        """Whether loadings on so many take less room and work than the draws themselves."""
        return 2 * n_used < n_draws

    @property
    def nbytes(self) -> int:
        """What it takes once its matrices are made."""
        return 16 * len(self.used) * len(self.shared.T)

    @cached_property
    def rows(self) -> Floats:
        """(D, B)."""
        return self.shared[self.used].astype(float)

    @cached_property
    def products(self) -> Floats:
        """(D, D): those of the rows."""
        return np.asarray(self.rows @ self.rows.T)

    @cached_property
    def least_squares(self) -> Floats:
        """(B, D): regresses draws on the rows."""
        # Those of a stratum sum to zero.
        return np.asarray(self.rows.T @ pseudo_inverse(self.products, 1e-10))


def mixed(changes: Floats, normals: Normals | None) -> Floats:
    """(..., B) errors, from those or from (..., D) changes per unit of each of the `normals`."""
    if normals is None or changes.shape[-1] != len(normals.used):
        return changes
    flat = changes.reshape(-1, len(normals.used)) @ normals.rows
    return np.asarray(flat.reshape(*changes.shape[:-1], normals.shared.shape[1]))


@dataclass(frozen=True)
class Linear:
    """Errors that are (D, m) `loadings` times the `used` rows of the study's (all, B) `normals`.

    They are in units of their (m,) `scales`.
    """

    normals: Floats
    used: Ints
    scales: Floats
    loadings: Floats

    def errors(self, at: slice | Ints, out: Floats | None = None) -> Floats:
        """(B, some): those of some of the numbers."""
        normals = self.normals.take(self.used, axis=0).astype(float)
        loadings = self.loadings[:, at].astype(float) * self.scales[at]
        return np.asarray(np.matmul(normals.T, loadings, out=out))


@dataclass(frozen=True)
class Remainder:
    """The (u, B) `errors` at some (u,) `positions`, in order, in units of their (u,) `scales`."""

    positions: Ints
    scales: Floats
    errors: Floats

    @property
    def in_full(self) -> Floats:
        """(u, B): in their own units, and in double precision."""
        errors = self.errors.astype(float)
        errors *= self.scales[:, None]
        return errors


@dataclass(frozen=True)
class ShiftedBins:
    """Errors of a CDF whose n rows land in these (n, B) `bins`.

    They are the rows' (n, 1) or (n, B) `masses` at or below each threshold, less the (K,) `centre`.
    """

    bins: Ints
    masses: Floats
    centre: Floats

    @staticmethod
    def total_errors(parts: Sequence["ShiftedBins"], shares: Sequence[Floats]) -> Floats:
        """(B, K): the sum of some CDFs' errors, each times its (B,) shares."""
        size, n_draws = len(parts[0].centre), len(shares[0])
        flat = np.concatenate([part.bins for part in parts]) + size * np.arange(n_draws)
        masses = np.concatenate([p.masses * share for p, share in zip(parts, shares, strict=True)])
        table = np.bincount(flat.ravel(), masses.ravel(), size * n_draws).reshape(n_draws, size)
        centres = np.transpose(shares) @ np.array([part.centre for part in parts])
        errors = table.cumsum(axis=1, dtype=float) - centres
        return np.where(np.abs(errors) > _ROUNDING, errors, 0.0)

    def mean_errors(self, bin_means: Floats) -> Floats:
        """(B,): those of the mean, given that of each bin."""
        values = bin_means - bin_means[-1]
        drawn = (self.masses * values.take(self.bins)).sum(axis=0)
        return np.asarray(drawn - increments(self.centre) @ values)


class LinearPart(NamedTuple):
    """The `positions` of errors that are linear in D normals, with their (some, D) `loadings`."""

    positions: Ints
    loadings: Floats


class Span(NamedTuple):
    """Some consecutive numbers: from the `first`, up to but not including the `last`."""

    first: int
    last: int


@dataclass(frozen=True)
class Draws:
    """An `estimate` of m numbers in any shape, and the parts of its errors in `n_draws` draws."""

    estimate: Floats
    n_draws: int = 0
    linear: Linear | None = None
    remainder: Remainder | None = None
    shifted_bins: ShiftedBins | None = None

    @classmethod
    def of(
        cls,
        estimate: Floats,
        errors: Floats,
        normals: Normals | None = None,
        *,
        known: LinearPart | None = None,
        of_loadings: Precision = np.float32,
        of_remainder: Precision = np.float16,
    ) -> "Draws":
        """From (m, B) `errors` or, if they are linear in the `normals`, (m, D) loadings.

        Loadings that are not `known` are found by regression. The last two arguments are the types
        in which the parts are kept.
        """
        n_draws = errors.shape[1] if normals is None else normals.shared.shape[1]
        # Several numbers are a CDF, whose size is one.
        rounding = _ROUNDING * (abs(estimate.item()) if estimate.size == 1 else 1.0)
        sizes = _largest(errors[:, :1] if errors.strides[1] == 0 else errors)
        is_left = ~(sizes <= rounding)  # A NaN must not pass for no error.
        if not is_left.any():
            return cls(estimate, n_draws)
        if normals is not None and errors.shape[1] < n_draws:
            return cls(estimate, n_draws, _linear(errors * is_left[:, None], normals, of_loadings))
        linear = None
        if normals is not None:
            loadings = np.zeros((len(errors), len(normals.used)))
            if known is not None:
                loadings[known.positions] = known.loadings * is_left[known.positions, None]
                is_left[known.positions] = False
            own, size = errors[is_left], sizes[is_left]
            fitted = own @ normals.least_squares
            left = _largest(own - fitted @ normals.rows) / size
            # Where they leave most of the errors, as in a step function, they would only blur them.
            loadings[is_left] = np.where(left[:, None] < 0.5, fitted, 0.0)
            is_left[is_left] = ~(left <= np.maximum(_SINGLE, rounding / size))
            linear = _linear(loadings, normals, of_loadings)
        if not (positions := is_left.nonzero()[0]).size:
            return cls(estimate, n_draws, linear)
        rest = errors[positions] - (0.0 if linear is None else linear.errors(positions).T)
        return cls(estimate, n_draws, linear, _remainder(rest, positions, rounding, of_remainder))

    @classmethod
    def of_number(cls, estimate: Floats, errors: Floats, normals: Normals | None = None) -> "Draws":
        """The same for one number, such as a mean, which is cheap to keep in single precision."""
        return cls.of(estimate, errors, normals, of_remainder=np.float32)

    @classmethod
    def of_rows(cls, estimate: Floats, rows: ShiftedBins) -> "Draws":
        """From the bins in which some `rows` land, which are kept unless they outnumber those."""
        n_rows, n_draws = rows.bins.shape
        if n_rows <= len(estimate):
            return cls(estimate, n_draws, shifted_bins=rows)
        return cls.of(estimate, ShiftedBins.total_errors([rows], [np.ones(n_draws)]).T)

    @cached_property
    def span(self) -> Span:
        """The numbers outside which no draw differs from the estimate."""
        if self.shifted_bins is not None:
            return Span(0, self.estimate.size)
        ends = [] if self.remainder is None else self.remainder.positions[[0, -1]].tolist()
        if self.linear is not None:
            ends += self.linear.scales.nonzero()[0][[0, -1]].tolist()
        return Span(min(ends), max(ends) + 1) if ends else Span(0, 0)

    def errors(self, span: Span | None = None, out: Floats | None = None) -> Floats:
        """(B, m): the draws less the estimate, in a `span` that holds their own."""
        first, last = span or (0, self.estimate.size)
        out = np.empty((self.n_draws, last - first)) if out is None else out
        if self.shifted_bins is not None:
            out[:] = ShiftedBins.total_errors([self.shifted_bins], [np.ones(self.n_draws)])
        elif self.linear is not None:
            self.linear.errors(slice(first, last), out)
            if (rest := self.remainder) is not None:
                out.T[rest.positions - first] += rest.in_full
        else:
            by_number = np.zeros(out.shape[::-1])
            if (rest := self.remainder) is not None:
                by_number[rest.positions - first] = rest.in_full
            out[:] = by_number.T
        return out

    @property
    def values(self) -> Floats:
        """(1 + B, ...): the estimate, and then each draw."""
        values = np.zeros((1 + self.n_draws, self.estimate.size))
        self.errors(out=values[1:])
        values += self.estimate.ravel()
        return values.reshape(-1, *self.estimate.shape)


def _largest(errors: Floats) -> Floats:
    return np.asarray(np.abs(errors).max(axis=1))


def _scales(sizes: Floats) -> Floats:
    """The power of two above each size, since short types have short ranges."""
    return np.asarray(np.ldexp(1.0, np.frexp(sizes)[1]))


def _linear(loadings: Floats, normals: Normals, precision: Precision) -> Linear | None:
    """From (m, D) `loadings`, without the normals that have none."""
    if not (sizes := _largest(loadings)).any():
        return None
    scaled = loadings.T / (scales := _scales(sizes))
    matters = ~(_largest(scaled) <= _SINGLE)
    used = normals.used if matters.all() else normals.used[matters]
    stored = np.ascontiguousarray(scaled[matters], precision)
    return Linear(normals.shared, used, scales * (sizes != 0), stored)


def _remainder(errors: Floats, positions: Ints, rounding: float, precision: Precision) -> Remainder:
    """Rounded up, so that a drawn CDF which just reaches a quantile's level still does."""
    scales = _scales(_largest(errors))
    scaled = errors / scales[:, None]
    stored = scaled.astype(precision)
    scaled -= rounding / scales[:, None]
    # The next number up has the next pattern of bits, or if it is negative the one before.
    bits = stored.view(f"i{stored.itemsize}")
    bits += (stored < scaled) * (bits >> (8 * stored.itemsize - 1) | 1)
    return Remainder(positions, scales, stored)
