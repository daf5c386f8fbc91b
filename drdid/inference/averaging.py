"""The average of several distributions, in the estimate and in every draw.

Each is its estimate plus the errors of its draws, and those are summed apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drdid.core.draws import Draws, ShiftedBins, Span
from drdid.core.estimates import DrawnDistribution
from drdid.core.within_bins import WithinBins, summed_by_parts
from drdid.numerics.arrays import Floats, clip_and_sort, increments
from drdid.numerics.caching import cached_property
from drdid.numerics.slabs import SLAB, slices

# Parts are added in batches of so many numbers, whose steps are long enough for threads to share.
_BATCH = 8 * SLAB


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

    draws: DrawnDistribution
    refined: Floats | None
    second_order_term: Draws | None
    is_rearranged: bool
    row_means: Draws | None
    limits: tuple[float, float] | None

    @property
    def has_drawn_row_means(self) -> bool:
        """Whether the rows give their part of the mean in every draw."""
        return self.row_means is not None and self.row_means.n_draws > 0

    @property
    def moving(self) -> list[Span]:
        """Where its draws, and any second-order term, differ from the estimate."""
        both = self.draws.cdf, self.second_order_term
        return [span for draws in both if draws and (span := draws.span).last]


class Average(NamedTuple):
    """The fields of a `Distribution` that come from averaging."""

    raw: Floats
    cdf: Floats
    within_bins: WithinBins
    row_mean: Floats | None


@dataclass
class _Errors:
    """The parts' errors times their shares: (B, K) `raw` and `reported`, and (B,) `mean`."""

    raw: Floats
    reported: Floats
    mean: Floats


@dataclass(frozen=True)
class Averaging:
    """Some `parts` with their (parts, 1 + B) `shares`, and whether the average `is_rearranged`."""

    parts: Sequence[Part]
    shares: Floats
    is_rearranged: bool

    def average(self) -> Average:
        """The result."""
        errors = self._errors()
        raw = self._with_estimates(self._raw_estimates, errors.raw)
        cdf = self._with_estimates(self._estimates, errors.reported)
        if self.is_rearranged:
            clip_and_sort(cdf)
        within_bins = WithinBins.mixture(
            [part.draws.within_bins for part in self.parts], self._estimates * self.shares[:, :1]
        )
        means = None
        if any(part.row_means is not None for part in self.parts):
            means = self._means() @ self.shares
            means[1:] += errors.mean
        size = self.shares.shape[1], cdf.shape[1]
        raw = cdf if np.array_equal(raw, cdf) else raw
        return Average(np.broadcast_to(raw, size), np.broadcast_to(cdf, size), within_bins, means)

    @cached_property
    def _raw_estimates(self) -> Floats:
        return np.array([part.draws.cdf.estimate for part in self.parts])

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
                means[at] = part.row_means.estimate.item()
        return np.asarray(means)

    def _errors(self) -> _Errors:
        shape, shares = (self.shares.shape[1] - 1, self._estimates.shape[1]), self.shares[:, 1:]
        sums, shifted = _Errors(np.zeros(shape), np.zeros(shape), np.zeros(shape[0])), []
        alike: dict[bool, list[int]] = {}
        for at, part in enumerate(self.parts):
            if part.row_means is not None and part.row_means.span.last:
                sums.mean += shares[at] * part.row_means.errors()[:, 0]
            rows = part.draws.cdf.shifted_bins
            if rows is not None and np.array_equal(rows.centre, self._estimates[at]):
                sums.mean += shares[at] * rows.mean_errors(_drawn_centres(part))
                shifted.append((rows, shares[at]))  # Each draw is a CDF already.
            elif part.moving:
                alike.setdefault(part.is_rearranged, []).append(at)
        for members in alike.values():
            for batch in (members[at] for at in slices(len(members), _BATCH // sums.raw.size)):
                _add(sums, [self.parts[at] for at in batch], shares[batch], self._estimates[batch])
        if shifted:
            total = ShiftedBins.total_errors(*zip(*shifted, strict=True))
            sums.raw += total
            sums.reported += total
        return sums

    def _with_estimates(self, estimates: Floats, errors: Floats) -> Floats:
        """(1 + B, K), or one row if nothing moves: from (parts, K) estimates and summed errors."""
        is_fixed = not errors.any() and (self.shares == self.shares[:, :1]).all()
        total = (self.shares[:, :1] if is_fixed else self.shares).T @ estimates
        total[:, np.abs(estimates - 1).max(axis=0) < 1e-14] = 1.0
        if not is_fixed:
            total[1:] += errors
        return total


def _add(sums: _Errors, parts: Sequence[Part], shares: Floats, estimates: Floats) -> None:
    """Add the errors of P parts times their (P, B) `shares`, as drawn and as reported.

    Either all of them are rearranged, or none is.
    """
    centres, (n_parts, n_draws) = np.array([_centre(part) for part in parts]), shares.shape
    # Outside this span every draw is 0 or 1, and sorting leaves it so.
    zeros, ones = (centres != 0).any(axis=0).argmax(), (centres != 1).any(axis=0)[::-1].argmax()
    spans = [Span(zeros, centres.shape[1] - ones), *(s for part in parts for s in part.moving)]
    span = Span(min(each.first for each in spans), max(each.last for each in spans))
    at, by_draw = slice(*span), np.ascontiguousarray(shares.T)[:, None]

    errors = np.empty((n_draws, n_parts, span.last - span.first))
    for part, own in zip(parts, errors.swapaxes(0, 1), strict=True):
        part.draws.cdf.errors(span, own)
    sums.raw[:, at] += (by_draw @ errors)[:, 0]

    for part, own in zip(parts, errors.swapaxes(0, 1), strict=True):
        if part.second_order_term is not None and part.second_order_term.span.last:
            own += part.second_order_term.errors(span)
    if parts[0].is_rearranged:  # Contiguous copies are added to a whole draw in one step.
        errors += centres[:, at].copy()
        clip_and_sort(errors)
        errors -= estimates[:, at].copy()
    sums.reported[:, at] += (by_draw @ errors)[:, 0]
    widths = np.array([summed_by_parts(_drawn_centres(part))[at] for part in parts])
    sums.mean += ((errors.swapaxes(0, 1) @ widths[:, :, None])[:, :, 0] * shares).sum(axis=0)


def _centre(part: Part) -> Floats:
    return part.draws.cdf.estimate if part.refined is None else part.refined


def _drawn_centres(part: Part) -> Floats:
    """(K,): each bin's mean, less what the rows' own draws cover."""
    within_bins = part.draws.within_bins
    if not part.has_drawn_row_means:
        return within_bins.centres
    if part.limits is None:
        return 0 * within_bins.centres
    return within_bins.bin_means(within_bins.values.clip(*part.limits))
