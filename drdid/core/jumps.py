"""Hold the draws of a step function as its few jumps, and sum many of them in that form."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drdid.numerics.arrays import Bools, Floats, Ints, Precision, increments
from drdid.schemes.fits import ShiftedBins

_LARGEST = np.iinfo(np.int16).max
# A CDF's jumps are whole multiples of this, which leaves room in 16 bits for a jump of two.
_JUMP = 2.0**-14
# Whole multiples of this, times jumps, add up without rounding, so that flat parts stay flat.
_SHARE = 2.0**-38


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
        draw, positions, values = _changing(draws, estimate)
        levels = np.rint((values - estimate.take(positions)) / _JUMP)
        return cls._from_levels(estimate, draws.shape[1], draw, positions, levels)

    @classmethod
    def of_rows(cls, estimate: Floats, rows: ShiftedBins) -> "Jumps | None":
        """The same from the bins in which a few `rows` land, without making the draws."""
        (n_rows, n_draws), masses = rows.bins.shape, increments(rows.centre)
        (steps,) = masses.nonzero()
        signed = np.concatenate([rows.weights / rows.weights.sum(), -masses[steps]])
        # Each draw's changes in order of position. The low bits say which change each is.
        keys, bits = np.empty((n_draws, len(signed)), np.intp), len(signed).bit_length()
        keys[:, :n_rows], keys[:, n_rows:] = rows.bins.T, steps
        keys <<= bits
        keys += np.arange(len(signed))
        keys.sort(axis=1)
        levels = np.rint(signed.take(keys & (2**bits - 1)).cumsum(axis=1) / _JUMP)
        keys >>= bits
        is_last = np.ones(keys.shape, dtype=bool)
        np.not_equal(keys[:, :-1], keys[:, 1:], out=is_last[:, :-1])
        (at,) = is_last.ravel().nonzero()
        draw = at // len(signed)
        return cls._from_levels(estimate, n_draws, draw, keys.take(at), levels.take(at))

    @classmethod
    def _from_levels(
        cls, estimate: Floats, n_draws: int, draw: Ints, positions: Ints, levels: Floats
    ) -> "Jumps | None":
        """From each `draw`'s distance from the estimate, in order, wherever that may change."""
        sizes = levels.copy()
        sizes[1:] -= levels[:-1] * (draw[1:] == draw[:-1])
        (kept,) = (sizes != 0).nonzero()
        if not 0 < 10 * len(kept) <= len(estimate) * n_draws:
            return None
        if max(np.abs(sizes).max(), len(estimate)) > _LARGEST:
            return None
        parts = np.bincount(draw.take(kept), None, n_draws), positions.take(kept), sizes.take(kept)
        return cls(estimate, *(part.astype(np.int16) for part in parts))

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


def _changing(draws: Floats, estimate: Floats) -> tuple[Ints, Ints, Floats]:
    """The draw, position and value wherever (K, B) `draws` or their estimate change, in order."""
    changes = np.empty(draws.shape, dtype=bool)
    np.not_equal(draws[1:], draws[:-1], out=changes[1:])
    np.not_equal(draws[0], estimate[0], out=changes[0])
    changes[1:][estimate[1:] != estimate[:-1]] = True
    (flat,) = changes.T.ravel().nonzero()
    draw = flat // len(estimate)
    positions = flat - draw * len(estimate)
    return draw, positions, draws.take(positions * draws.shape[1] + draw)


@dataclass(frozen=True)
class StackedJumps:
    """The jumps of several CDFs, end to end.

    Attributes
    ----------
    estimates : (parts, K)
    counts : (parts, B)
    positions, entries : (jumps,)
        Each jump's threshold, and its place among the `estimates`, flattened.
    sizes : (jumps,)
        As probabilities.
    """

    estimates: Floats
    counts: Ints
    positions: Ints
    entries: Ints
    sizes: Floats

    @classmethod
    def of(cls, parts: Sequence[Jumps]) -> "StackedJumps":
        """From CDFs on one grid, under the same draws."""
        estimates = np.array([part.estimate for part in parts])
        counts = np.array([part.counts for part in parts], dtype=np.intp)
        positions = np.concatenate([part.positions for part in parts], dtype=np.intp)
        starts = np.arange(0, estimates.size, estimates.shape[1]).repeat(counts.sum(axis=1))
        sizes = np.concatenate([part.sizes for part in parts]) * _JUMP
        return cls(estimates, counts, positions, starts + positions, sizes)

    def are_cdfs(self, slack: int = 0) -> Bools:
        """(parts,): whether the estimate and all its draws go from 0 to 1 and never fall.

        A fall of no more than `slack` units of a jump's size is taken for rounding.
        """
        masses = increments(self.estimates)
        is_cdf = (masses.min(axis=1) >= 0) & (self.estimates[:, -1] == 1)
        falling = self.entries[masses.take(self.entries) + self.sizes < -slack * _JUMP]
        is_cdf[falling // masses.shape[1]] = False
        levels = np.concatenate([[0.0], self.sizes.cumsum()]).take(self.counts.cumsum())
        return np.asarray(is_cdf & ~increments(levels).reshape(self.counts.shape).any(axis=1))

    def errors(self, shares: Floats, values: Floats) -> tuple[Floats, Floats]:
        """The (B, K) errors in their sum under (parts, B) `shares`, and the (B,) ones in its mean.

        `values` holds the (parts, K) mean of each bin. Every draw with a share must end at one.
        """
        size, n_draws = self.estimates.shape[1], shares.shape[1]
        moved = (np.rint(shares / _SHARE) * _SHARE).ravel().repeat(self.counts.ravel())
        moved *= self.sizes
        draw = np.tile(np.arange(n_draws), len(shares)).repeat(self.counts.ravel())
        masses = np.bincount(draw * size + self.positions, moved, n_draws * size)
        moved *= (values - values[:, -1:]).take(self.entries)
        means = np.bincount(draw, moved, n_draws).astype(float, copy=False)
        return masses.cumsum(dtype=float).reshape(n_draws, size), means
