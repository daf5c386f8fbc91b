"""The average of several distributions, in the estimate and in every draw.

Each is its estimate plus the errors of its draws, and those are summed apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from drdid.core.draws import Stored, drawn_errors
from drdid.core.estimates import Draws
from drdid.core.jumps import Jumps, StackedJumps
from drdid.core.options import Options
from drdid.core.within_bins import WithinBins, by_parts
from drdid.numerics.arrays import Bools, Floats, Precision, clip_and_sort, increments
from drdid.numerics.caching import cached_property


class Part(NamedTuple):
    """One distribution, and how it enters an average.

    Attributes
    ----------
    refined : (K,) or None
        An estimate to centre the draws on, in place of their own.
    second_order_term
        Added to the draws, if there is one.
    is_rearranged
        Whether each draw is then sorted and clipped.
    row_means, limits
        Those of `RowMeans` for this distribution, if there are any.
    """

    draws: Draws
    refined: Floats | None
    second_order_term: Stored | None
    is_rearranged: bool
    row_means: Floats | None
    limits: tuple[float, float] | None

    @property
    def has_drawn_row_means(self) -> bool:
        """Whether the rows give their part of the mean in every draw."""
        return self.row_means is not None and len(self.row_means) > 1


class Average(NamedTuple):
    """The fields of a `Distribution` that come from averaging."""

    raw: Floats
    cdf: Floats
    within_bins: WithinBins
    row_mean: Floats | None


@dataclass
class _Errors:
    """Sums of the parts' errors times their shares. None stands for zero.

    The (B, K) errors in the CDF are split into those of summed `jumps`, and for the other
    parts those that are `raw` and `reported`. `mean` is (B,).
    """

    mean: Floats
    jumps: Floats | None = None
    raw: Floats | None = None
    reported: Floats | None = None


@dataclass(frozen=True)
class Averaging:
    """Some `parts` with their (parts, 1 + B) `shares`.

    The `options` say how packed draws are read, and whether the average is sorted once more.
    """

    parts: Sequence[Part]
    shares: Floats
    options: Options

    def average(self) -> Average:
        """The result."""
        errors, shapes = self._errors(), [part.draws.within_bins for part in self.parts]
        raw = cdf = self._with_estimates(self._raw_estimates, errors.jumps, errors.raw)
        is_raw = errors.reported is None and (self._estimates == self._raw_estimates).all()
        if not is_raw:
            cdf = self._with_estimates(self._estimates, errors.jumps, errors.reported)
        if self.options.rearrange:
            # Sorted in place, and so the raw draws too if they are an average of CDFs already.
            are_cdfs = all(part.is_rearranged for part in self.parts)
            cdf = cdf.copy() if is_raw and not are_cdfs else cdf
            clip_and_sort(cdf)
        shape = WithinBins.mixture(shapes, self._estimates * self.shares[:, :1])
        means = None
        if any(part.row_means is not None for part in self.parts):
            means = self._means() @ self.shares
            means[1:] += errors.mean
        size = self.shares.shape[1], cdf.shape[1]
        return Average(np.broadcast_to(raw, size), np.broadcast_to(cdf, size), shape, means)

    @property
    def _precision(self) -> Precision:
        return np.float32 if self.options.unpack_float32 else np.float64

    @cached_property
    def _raw_estimates(self) -> Floats:
        return np.array([part.draws.estimate for part in self.parts])

    @cached_property
    def _estimates(self) -> Floats:
        """(parts, K), as they are reported."""
        centres = np.array([_centre(part) for part in self.parts])
        is_rearranged = np.array([part.is_rearranged for part in self.parts])
        return np.where(is_rearranged[:, None], np.sort(centres.clip(0, 1)), centres)

    def _means(self) -> Floats:
        """(parts,): each one's estimate."""
        centres = np.array([part.draws.within_bins.centres for part in self.parts])
        means = np.einsum("pk,pk->p", increments(self._estimates), centres)
        for at, part in enumerate(self.parts):
            if part.row_means is not None and part.limits is None:
                means[at] = part.row_means[0]
        return np.asarray(means)

    def _errors(self) -> _Errors:
        errors, shares = _Errors(np.zeros(self.shares.shape[1] - 1)), self.shares[:, 1:]
        if any(is_drawn := [part.has_drawn_row_means for part in self.parts]):
            means = np.array([part.row_means for part in compress(self.parts, is_drawn)])
            errors.mean += np.einsum("pb,pb->b", shares[is_drawn], means[:, 1:] - means[:, :1])
        rest = ~self._add_jumps(errors)
        for part, share, estimate in compress(
            zip(self.parts, shares, self._estimates, strict=True), rest
        ):
            raw = drawn_errors(part.draws.stored, self._precision)
            if (reported := self._reported(part, raw, estimate)) is None:
                continue
            errors.mean += share * by_parts(reported, _drawn_centres(part))
            if raw is not None:
                errors.raw = _add(errors.raw, raw.copy() if raw is reported else raw, share)
            errors.reported = _add(errors.reported, reported, share)
        return errors

    def _add_jumps(self, errors: _Errors) -> Bools:
        """Add at once all the parts held as jumps that are reported as drawn, and say which."""
        is_added = np.zeros(len(self.parts), dtype=bool)
        jumps = {
            at: part.draws.stored
            for at, part in enumerate(self.parts)
            if isinstance(part.draws.stored, Jumps)
            and part.refined is None
            and part.second_order_term is None
        }
        if jumps and self.options.sum_jumps:
            stacked, at = StackedJumps.of(list(jumps.values())), np.array(list(jumps))
            is_added[at] = stacked.are_cdfs(self.options.jump_slack)
            shares = self.shares[at, 1:] * is_added[at, None]
            centres = np.array([_drawn_centres(self.parts[each]) for each in jumps])
            errors.jumps, mean = stacked.errors(shares, centres)
            errors.mean += mean
        return is_added

    def _reported(self, part: Part, errors: Floats | None, estimate: Floats) -> Floats | None:
        """A part's (B, K) errors as they enter the average."""
        if part.second_order_term is not None:
            term = drawn_errors(part.second_order_term, self._precision)
            errors = errors if term is None else term if errors is None else errors + term
        if errors is None or not part.is_rearranged:
            return errors
        draws = clip_and_sort(errors + _centre(part).astype(errors.dtype))
        draws -= estimate.astype(errors.dtype)
        return draws

    def _with_estimates(self, estimates: Floats, *errors: Floats | None) -> Floats:
        """(1 + B, K), or one row if nothing moves: from (parts, K) estimates and summed errors."""
        moving = [each for each in errors if each is not None]
        is_fixed = not moving and (self.shares == self.shares[:, :1]).all()
        total = (self.shares[:, :1] if is_fixed else self.shares).T @ estimates
        total[:, np.abs(estimates - 1).max(axis=0) < 1e-14] = 1.0
        for each in moving:
            total[1:] += each
        return total


def _centre(part: Part) -> Floats:
    return part.draws.estimate if part.refined is None else part.refined


def _drawn_centres(part: Part) -> Floats:
    """(K,): each bin's mean, less what the rows' own draws cover."""
    shape = part.draws.within_bins
    if not part.has_drawn_row_means:
        return shape.centres
    if part.limits is None:
        return 0 * shape.centres
    return shape.bin_means(shape.values.clip(*part.limits))


def _add(total: Floats | None, errors: Floats, shares: Floats) -> Floats:
    """`total` plus (B, K) `errors` times (B,) `shares`. Both arrays are overwritten."""
    errors *= shares.astype(errors.dtype)[:, None]
    return errors if total is None else np.add(total, errors, out=total)
