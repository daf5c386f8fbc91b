"""Estimate every comparison and draw, handing each on as soon as it is done."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.cell_table import TREATED_SIDES
from drdid.draws.bootstrap import Bootstrap, refitted
from drdid.draws.convergence import check_convergence
from drdid.draws.fits import DrawnFits, FittedComparison
from drdid.draws.linear import few_directions, linearised
from drdid.draws.multipliers import Multipliers
from drdid.draws.placebo.draws import placebo_draws
from drdid.draws.plan import Plan
from drdid.notes import Notes
from drdid.options import Options
from drdid.parallel.slabs import map_tasks
from drdid.parallel.workers import Workers
from drdid.solver.comparison import Estimator, estimate
from drdid.solver.starts import Starts
from drdid.study import Comparison, Study

T = TypeVar("T")
# From this many comparisons on, threads share them, and not the rows of each. With fewer distinct
# covariate rows in one, its work is in small steps, and threads would only wait for each other.
_SHARED_COMPARISONS, _SHARED_PATTERNS = 6, 100


def run(
    study: Study,
    options: Options,
    plan: Plan,
    entropy: int,
    workers: Workers,
    notes: Notes,
    store: Callable[[FittedComparison], T],
) -> tuple[T, ...]:
    """What `store` keeps of each comparison, all under one set of weights or multipliers."""
    job, stored = _Job(study, options, plan, entropy), []

    def whole(comparison: Comparison) -> tuple[T, Notes]:
        """From start to end, after which its working arrays are freed."""
        fitted, remarks = job.fit_and_draw(comparison)
        return store(fitted), remarks

    with workers.running(len(study.comparisons) * (1 + plan.refits * options.draws)):
        results: Iterable[tuple[T, Notes]]
        if plan.refits:
            results = ((store(fitted), remarks) for fitted, remarks in job.refit(workers))
        else:
            results = (map_tasks if _threads_share(study) else map)(whole, study.comparisons)
        for kept, remarks in results:
            stored.append(kept)
            notes.absorb(remarks)
            workers.advance(1)
    return tuple(stored)


def _threads_share(study: Study) -> bool:
    patterns = np.mean([sum(cell.n_patterns for cell in c.cells) for c in study.comparisons])
    return bool(len(study.comparisons) >= _SHARED_COMPARISONS and patterns >= _SHARED_PATTERNS)


@dataclass(frozen=True)
class _Job:
    study: Study
    options: Options
    plan: Plan
    entropy: int

    def fit_and_draw(self, comparison: Comparison) -> tuple[FittedComparison, Notes]:
        """One comparison, with any draws that need no refit."""
        estimator, notes = self._estimate(comparison)
        draws = None
        if self.plan.inference == "placebo":
            draws = placebo_draws(estimator, self._multipliers, self._copies)
        elif self.options.draws:
            draws = self._linear_draws(estimator)
        return self._finish(estimator, draws, notes)

    def refit(self, workers: Workers) -> Iterator[tuple[FittedComparison, Notes]]:
        """All comparisons under each set of weights."""
        estimators, notes = zip(*map(self._estimate, self.study.comparisons), strict=True)
        multinomial = self.plan.inference == "empirical"
        bootstrap = Bootstrap(
            estimators, self.study.n_clusters, multinomial, self.entropy, self.study.copies
        )
        draws = refitted(bootstrap, self.options.draws, self.plan, workers)
        return map(self._finish, estimators, draws, notes)

    def _estimate(self, comparison: Comparison) -> tuple[Estimator, Notes]:
        notes, grids = Notes().within(comparison.place), self.study.grids
        return estimate(comparison.working_copy(), grids, self.options, notes, self._starts), notes

    def _linear_draws(self, estimator: Estimator) -> DrawnFits:
        directions = few_directions(estimator, self._multipliers, self._normal)
        if estimator.pair_models:  # Their algebra is by draw; the directions serve for packing.
            draws = linearised(estimator, self._multipliers, self._multipliers.prior)
            return replace(draws, directions=directions)
        (data,) = estimator.comparison.outcomes
        fully_linear = data.is_nearly_linear and self.plan.packed and directions is not None
        return linearised(
            estimator,
            self._multipliers,
            self._multipliers.prior,
            directions,
            fully_linear=fully_linear,
        )

    def _finish(
        self, estimator: Estimator, draws: DrawnFits | None, notes: Notes
    ) -> tuple[FittedComparison, Notes]:
        check_convergence(estimator, draws, self.options, notes)
        fallback = None
        if estimator.comparison.name in self.plan.placebo_fallback:
            fallback = placebo_draws(estimator, self._multipliers, self._copies)
        return FittedComparison(estimator, draws, fallback), notes

    @cached_property
    def _starts(self) -> Sequence[Starts]:
        """From the largest comparison, if twelve or more can repay its extra fit.

        A penalty makes the start immaterial.
        """
        comparisons, options = self.study.comparisons, self.options
        if len(comparisons) < 12 or options.ridge < 1 or not options.needs_core:
            return ()
        largest = max(comparisons, key=lambda c: min(side.size for side in c.sides))
        typical = estimate(largest.working_copy(), self.study.grids, options, Notes())
        both = zip(typical.models, typical.estimate.outcomes, strict=True)
        return [Starts(model, fit.coefficients[:, :, 0]) for model, fit in both]

    @cached_property
    def _multipliers(self) -> Multipliers:
        n_copies = len(self._copies)
        return Multipliers.draw(self.study, self.options.draws, self.entropy, n_copies)

    @cached_property
    def _copies(self) -> Ints:
        """The treated clusters of the comparisons with placebo draws. Each has its own errors."""
        everywhere = self.plan.inference == "placebo"
        clusters = [
            comparison.sides[side].clusters
            for comparison in self.study.comparisons
            if everywhere or comparison.name in self.plan.placebo_fallback
            for side in TREATED_SIDES
        ]
        return np.unique(np.concatenate([np.arange(0), *clusters]))

    @cached_property
    def _normal(self) -> Floats:
        return np.vstack([self._multipliers.normal, self._multipliers.prior], dtype=np.float32)
