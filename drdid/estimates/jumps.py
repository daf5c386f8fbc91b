"""Hold the draws of a step function as its few jumps, and sum many of them in that form."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drdid.arrays import Bools, Floats, Ints, Precision, increments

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
        size, n_draws = draws.shape
        flat = _changing(draws, estimate)
        draw = flat // size
        positions = flat - draw * size
        levels = np.rint((draws[positions, draw] - estimate[positions]) / _JUMP)
        sizes = levels.copy()
        sizes[1:] -= levels[:-1] * (draw[1:] == draw[:-1])
        (kept,) = sizes.nonzero()
        draw, positions, sizes = draw[kept], positions[kept], sizes[kept]
        if not 0 < 10 * len(sizes) <= draws.size or np.abs(sizes).max(initial=size) > _LARGEST:
            return None
        counts = np.bincount(draw, minlength=n_draws)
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


def _changing(draws: Floats, estimate: Floats) -> Ints:
    """Where a draw or the estimate changes, as positions in the (B, K) draws flattened."""
    (size, n_draws), is_by_draw = draws.shape, draws.flags.f_contiguous
    values, lag = draws.ravel("F" if is_by_draw else "C"), 1 if is_by_draw else n_draws
    changes = np.empty(values.size, dtype=bool)
    np.not_equal(values[lag:], values[:-lag], out=changes[lag:])
    by_threshold = changes.reshape(draws.shape, order="F" if is_by_draw else "C")
    by_threshold[0] = draws[0] != estimate[0]
    by_threshold[(estimate[1:] != estimate[:-1]).nonzero()[0] + 1] = True
    (flat,) = changes.nonzero()
    if is_by_draw:
        return flat
    positions = flat // n_draws
    return np.sort((flat - positions * n_draws) * size + positions)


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
