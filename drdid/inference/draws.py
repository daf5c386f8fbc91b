"""Algorithm 3's draws, by refitting under random weights or by Gaussian multipliers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, TypeVar

import numpy as np

from drdid.arrays import Floats
from drdid.errors import DrdidError
from drdid.inference.influence import linearise
from drdid.inference.multipliers import Multipliers, Perturbation
from drdid.inference.pair_influence import linearise_pair
from drdid.inference.plan import Plan
from drdid.inference.workers import Workers
from drdid.solver.comparison import Estimator, Fits, mixed
from drdid.solver.dependence import PairFit
from drdid.solver.marginal import Fit
from drdid.solver.slabs import slices
from drdid.solver.weights import weigh
from drdid.study import TREATED_AFTER, Comparison

AnyFit = TypeVar("AnyFit", Fit, PairFit)
_ATTEMPTS = 200


def entropy_of(seed: int | np.random.Generator | None) -> int:
    """One integer from which every draw follows."""
    try:
        return int(np.random.default_rng(seed).integers(2**63))
    except (TypeError, ValueError):
        raise DrdidError(
            f"seed={seed!r} must be a non-negative integer, a numpy Generator or None."
        ) from None


def ridge_draws(comparisons: Sequence[Comparison], n_draws: int, entropy: int) -> Floats:
    """(p, B): standard normals for the ridge's targets, which all comparisons share."""
    size = max(
        len(own.index.main.block) for comparison in comparisons for own in comparison.margins
    )
    return np.random.default_rng([entropy, 0, 1]).standard_normal((n_draws, size)).T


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
        normal = ridge_draws([own.comparison for own in self.estimators], block.stop, self.entropy)[
            :, block
        ]
        return [_slim(estimator.refit(weights, normal)) for estimator in self.estimators]


def refitted(bootstrap: Bootstrap, n_draws: int, plan: Plan, workers: Workers) -> Iterator[Fits]:
    """Each comparison's refitted draws."""
    results = []
    for fits in workers.map(
        Bootstrap.refit, bootstrap, slices(n_draws, plan.block), long=plan.long
    ):
        results.append(fits)
        workers.advance(len(fits) * len(fits[0].size))
    for parts in zip(*results, strict=True):
        yield Fits(
            tuple(map(_join, zip(*(part.outcomes for part in parts), strict=True))),
            tuple(map(_join, zip(*(part.pairs for part in parts), strict=True))),
            np.concatenate([part.size for part in parts]),
        )


def linearised(
    estimator: Estimator,
    multipliers: Multipliers,
    normal: Floats | None = None,
    *,
    flat: bool = False,
) -> Fits:
    """A comparison's estimate plus its first-order change under each draw of the multipliers.

    If `flat`, the carrying of the tails is taken as linear too, and single precision serves.
    """
    cells, estimate = estimator.comparison.cells, estimator.estimate
    to_draws = None
    if normal is not None and not estimator.pair_models:
        # Few clusters give draws of low rank, so the algebra is done once for each of them.
        used = multipliers.used_by(cells)
        n_slopes = estimator.models[0].shrinkage.prior_spread.shape[1]
        if (rank := len(used) + n_slopes) < normal.shape[1] / 2:
            to_draws = np.vstack([multipliers.normal[used], normal[:n_slopes]])
            multipliers = multipliers.one_by_one(used, rank)
            normal = np.eye(n_slopes, rank, len(used)) if n_slopes else None
    perturbations = [Perturbation(multipliers, weights, flat) for weights in weigh(cells)]
    changes = [
        linearise(model, outcome, perturbations, normal, None if flat else to_draws)
        for model, outcome in zip(estimator.models, estimate.outcomes, strict=True)
    ]
    pair_changes = [
        linearise_pair(*arguments, perturbations)
        for arguments in zip(
            estimator.pair_models,
            estimate.pairs,
            combinations(estimate.outcomes, 2),
            combinations(changes, 2),
            strict=True,
        )
    ]
    growth = np.maximum(1 + mixed(perturbations[TREATED_AFTER].growth(), to_draws), 0.01)
    return Fits(
        tuple(map(_add, changes, estimate.outcomes)),
        tuple(map(_add, pair_changes, estimate.pairs)),
        estimate.size * growth,
        linear=True,
        to_draws=to_draws,
        flat=flat,
    )


def _add(change: AnyFit, estimate: AnyFit) -> AnyFit:
    return replace(
        change,
        coefficients=np.add(change.coefficients, estimate.coefficients, out=change.coefficients),
        treated=change.treated + estimate.treated,
        counterfactual=change.counterfactual + estimate.counterfactual,
    )


def _slim(fits: Fits) -> Fits:
    """Without the dependence's coefficients, which no result reports."""
    pairs = tuple(replace(pair, coefficients=pair.coefficients[:0].copy()) for pair in fits.pairs)
    return replace(fits, pairs=pairs)


def _join(parts: Sequence[AnyFit]) -> AnyFit:
    names = [name for name, value in vars(parts[0]).items() if isinstance(value, np.ndarray)]
    joined: Any = {n: np.concatenate([getattr(part, n) for part in parts], axis=-1) for n in names}
    return replace(parts[0], **joined)
