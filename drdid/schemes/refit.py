"""Algorithm 3's draws: refit every comparison under random weights."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drdid.core.cells import CellOutcome
from drdid.errors import DrdidError
from drdid.methods.comparison import Estimator, Fits
from drdid.numerics.arrays import Floats
from drdid.numerics.slabs import slices
from drdid.parallel.workers import Workers
from drdid.schemes.choice import Plan
from drdid.schemes.fits import AnyFit, DrawnFits, without_nuisance
from drdid.schemes.seeds import prior_draws

# If one resample in twenty leaves no cell empty, so many all fail once in 30,000 draws.
_ATTEMPTS = 200


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """What a worker needs to refit any block of draws."""

    estimators: tuple[Estimator, ...]
    n_clusters: int
    multinomial: bool
    entropy: int
    copies: Floats | None = None

    def __sizeof__(self) -> int:
        # Dask's joblib backend sends an argument just once only if it reports a large size.
        rows = sum(len(cell.weights) for e in self.estimators for cell in e.comparison.cells)
        return 10_000 + 32 * rows

    def weights(self, draw: int) -> Floats:
        """(clusters,): one draw. It has its own stream, so no division of labour changes it."""
        rng = np.random.default_rng([self.entropy, draw])
        size, copies = self.n_clusters, self.copies
        if not self.multinomial:
            return (
                rng.standard_exponential(size)
                if copies is None
                else rng.standard_gamma(copies) / copies
            )
        cells = [cell for estimator in self.estimators for cell in estimator.comparison.cells]
        for _ in range(_ATTEMPTS):
            if copies is None:
                counts = np.bincount(rng.integers(size, size=size), None, size).astype(float)
            else:
                counts = rng.multinomial(int(copies.sum()), copies / copies.sum()) / copies
            if all(counts[cell.cluster].any() for cell in cells):
                return counts
        raise DrdidError(
            "Some cell has so few clusters that resampling nearly always leaves it empty. "
            "Use inference='bayesian', whose weights are never zero."
        )

    def refit(self, block: slice) -> list[Fits]:
        """Every comparison under a block of draws."""
        weights = np.column_stack([self.weights(draw) for draw in range(block.start, block.stop)])
        comparisons = [estimator.comparison for estimator in self.estimators]
        prior = prior_draws(comparisons, block.stop, self.entropy)[:, block]
        cdfs: dict[CellOutcome, Floats] = {}
        return [_slim(e.refit(weights, prior, cdfs), e) for e in self.estimators]


def refitted(
    bootstrap: Bootstrap, n_draws: int, plan: Plan, workers: Workers
) -> Iterator[DrawnFits]:
    """Each comparison's refitted draws."""
    results = []
    for fits in workers.map(
        Bootstrap.refit, bootstrap, slices(n_draws, plan.block), long=plan.long
    ):
        results.append(fits)
        workers.advance(len(fits) * len(fits[0].size))
    for parts in zip(*results, strict=True):
        yield DrawnFits(
            tuple(map(_join, zip(*(part.outcomes for part in parts), strict=True))),
            tuple(map(_join, zip(*(part.pairs for part in parts), strict=True))),
            np.concatenate([part.size for part in parts]),
        )


def _slim(fits: Fits, estimator: Estimator) -> Fits:
    """Without the coefficients that no result reports, which those of the dependence are too."""
    pairs = tuple(replace(pair, coefficients=pair.coefficients[:0].copy()) for pair in fits.pairs)
    return Fits(tuple(map(without_nuisance, fits.outcomes, estimator.models)), pairs, fits.size)


def _join(parts: Sequence[AnyFit]) -> AnyFit:
    names = [name for name, value in vars(parts[0]).items() if isinstance(value, np.ndarray)]
    joined: Any = {n: np.concatenate([getattr(part, n) for part in parts], axis=-1) for n in names}
    return replace(parts[0], **joined)
