"""Algorithm 3's draws: refit every comparison under random weights."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from drdid.core.cells import CellOutcome
from drdid.core.method import Errors, Fit, Method
from drdid.core.plain_means import plain_errors
from drdid.core.scheme import DrawnFit, Scheme
from drdid.core.study import Study, solving_work
from drdid.core.traits import SchemeTraits
from drdid.core.weights import weigh
from drdid.errors import DrdidError
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.slabs import slices
from drdid.parallel.workers import Workers

# If one resample in twenty leaves no cell empty, so many all fail once in 30,000 draws.
_ATTEMPTS = 200
# A unit of work is 10 to 30 ns. A block of draws of so much hides Python's overhead.
_BLOCK_WORK = 1_500_000
# Work that takes a few seconds repays starting a process for each core.
_LONG_WORK = 300_000_000


class Bootstrap(Scheme):
    """Refits under exponential weights on the clusters or, if `multinomial`, under resamples.

    A block of draws serves all the comparisons at once, which share its weights and cells' CDFs.
    """

    draws_together = True

    def __init__(self, study: Study, n_draws: int, entropy: int, *, multinomial: bool) -> None:
        self.traits = SchemeTraits(n_draws=n_draws, has_exponential_weights=not multinomial)
        self._n_clusters, self._copies, self._entropy = study.n_clusters, study.copies, entropy
        self._n_prior = study.n_coefficients
        self._cells: list[Ints] | None = None  # The clusters of each that a resample must fill.
        if multinomial:
            cells = dict.fromkeys(cell for c in study.all_comparisons() for cell in c.cells)
            self._cells = [cell.clusters[0] for cell in cells]

    def weights(self, draw: int) -> Floats:
        """(clusters,): one draw. It has its own stream, so no division of labour changes it."""
        rng = np.random.default_rng([self._entropy, draw])
        size, copies = self._n_clusters, self._copies
        if self._cells is None:
            return (
                rng.standard_exponential(size)
                if copies is None
                else rng.standard_gamma(copies) / copies
            )
        for _ in range(_ATTEMPTS):
            if copies is None:
                counts = np.bincount(rng.integers(size, size=size), None, size).astype(float)
            else:
                counts = rng.multinomial(int(copies.sum()), copies / copies.sum()) / copies
            if all(counts[clusters].any() for clusters in self._cells):
                return counts
        raise DrdidError(
            "Some cell has so few clusters that resampling nearly always leaves it empty. "
            "Use inference='bayesian', whose weights are never zero."
        )

    def prior_draws(self, block: slice) -> Floats:
        """(p, B): standard normals for the means of a prior, which all comparisons share."""
        rng = np.random.default_rng([self._entropy, 0, 1])
        return rng.standard_normal((block.stop, self._n_prior))[block].T

    def draw(self, method: Method[Any], fit: Fit) -> DrawnFit:
        """See `Scheme`."""
        return next(self.draw_each(method, [fit], Workers(1, progress=False)))

    def draw_each(
        self, method: Method[Any], fits: Sequence[Fit], workers: Workers
    ) -> Iterator[DrawnFit]:
        """See `Scheme`."""
        cells, n_draws = [fit.comparison.cells for fit in fits], self.traits.n_draws
        work = [
            solving_work(fit.grids, fit.comparison) + sum(len(cell.weights) for cell in its)
            for fit, its in zip(fits, cells, strict=True)
        ]
        block = min(_BLOCK_WORK // max(*work, self._n_clusters), 128)
        if any(cell.pattern is None and cell.n_patterns > 500 for its in cells for cell in its):
            block = (
                1  # A single draw's weights fold into the columns, which is faster on many rows.
            )
        by_block, is_long = [], sum(work) * n_draws > _LONG_WORK
        for refits in workers.map(
            Refitter.refit, Refitter(self, method, fits), slices(n_draws, block), long=is_long
        ):
            by_block.append(refits[::-1])
            workers.advance(len(refits) * len(refits[0].sizes))
        for fit in fits:
            blocks = [refits.pop() for refits in by_block]
            errors = list(map(_joined, zip(*(block.errors for block in blocks), strict=True)))
            method.check_refits(fit, errors)
            drawn = DrawnFit.of(fit, errors, np.concatenate([block.sizes for block in blocks]))
            yield drawn.with_plain(np.hstack([block.plain for block in blocks]))


class _Refits(NamedTuple):
    """One comparison under a block of draws, with its target's `sizes` and its `plain` errors."""

    errors: list[Errors]
    sizes: Floats
    plain: Floats


@dataclass(frozen=True, eq=False)
class Refitter:
    """What a worker needs to refit any block of draws."""

    bootstrap: Bootstrap
    method: Method[Any]
    fits: Sequence[Fit]

    def __sizeof__(self) -> int:
        # Dask's joblib backend sends an argument just once only if it reports a large size.
        rows = sum(len(cell.weights) for fit in self.fits for cell in fit.comparison.cells)
        return 10_000 + 32 * rows

    def refit(self, block: slice) -> list[_Refits]:
        """Every comparison under a block of draws."""
        draws = np.column_stack(list(map(self.bootstrap.weights, range(block.start, block.stop))))
        prior_draws, refits = self.bootstrap.prior_draws(block), []
        cdfs: dict[CellOutcome, Floats] = {}
        for fit in self.fits:
            comparison, target = fit.comparison, fit.comparison.target
            weights = weigh(comparison.cells, comparison.table.untreated, draws, cdfs)
            errors = self.method.refit(fit, weights, prior_draws)
            plain = plain_errors(comparison, lambda clusters, terms: terms @ draws[clusters])
            refits.append(_Refits(errors, target.weights @ draws[target.cluster], plain))
        return refits


def _joined(blocks: Sequence[Errors]) -> Errors:
    names = [name for name, value in vars(blocks[0]).items() if value is not None]
    joined: dict[str, Any] = {
        n: np.concatenate([getattr(b, n) for b in blocks], axis=-1) for n in names
    }
    return Errors(**joined)
