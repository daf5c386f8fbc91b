"""Estimate every comparison, draw, and keep what results need."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.inference import diagnostics
from drdid.inference.draws import Bootstrap, linearised, refitted, ridge_draws
from drdid.inference.estimates import ComparisonEstimate
from drdid.inference.keeping import Keeper
from drdid.inference.multipliers import Multipliers
from drdid.inference.packing import Packer
from drdid.inference.placebo.draws import placebo_draws
from drdid.inference.plan import Plan
from drdid.inference.workers import Workers
from drdid.notes import Notes
from drdid.options import Options
from drdid.solver.comparison import Estimator, Fits, estimate
from drdid.solver.slabs import map_tasks
from drdid.solver.starts import Starts
from drdid.study import Comparison, Study

# From this many comparisons on, threads share them, and not the rows of each. With fewer distinct
# covariate rows in one, its work is in small steps, and threads would only wait for each other.
_SHARED_COMPARISONS, _SHARED_PATTERNS = 6, 100

_Kept = tuple[ComparisonEstimate, diagnostics.Support, Notes]


def run(
    study: Study, options: Options, plan: Plan, entropy: int, workers: Workers, notes: Notes
) -> tuple[ComparisonEstimate, ...]:
    """Point estimates and draws of all comparisons, under one set of weights or multipliers."""
    job, kept = _Job(study, options, plan, entropy), []
    refits = plan.inference in ("bayesian", "empirical")
    with workers.running(len(study.comparisons) * (1 + refits * options.draws)):
        patterns = np.mean([sum(c.n_patterns for c in own.cells) for own in study.comparisons])
        shared = len(study.comparisons) >= _SHARED_COMPARISONS and patterns >= _SHARED_PATTERNS
        each = map_tasks if shared else map
        results: Iterable[_Kept] = (
            job.refit(workers) if refits else each(job.whole, study.comparisons)
        )
        for own, support, remarks in results:
            kept.append((own, support))
            notes.absorb(remarks)
            workers.advance(1)
    diagnostics.check_average(kept, study.grids, options, notes)
    return tuple(own for own, _ in kept)


@dataclass(frozen=True)
class _Job:
    study: Study
    options: Options
    plan: Plan
    entropy: int

    def whole(self, comparison: Comparison) -> _Kept:
        """One comparison from start to end, after which its working arrays are freed."""
        estimator, notes = self._estimate(comparison)
        draws = None
        if self.plan.inference == "placebo":
            draws = placebo_draws(estimator, self._multipliers, self.entropy)
        elif self.options.draws:
            flat = self._followed(comparison).size > 0 and comparison.dependence is None
            flat = flat and all(margin.is_ample for margin in comparison.margins)
            draws = linearised(estimator, self._multipliers, self._normal, flat=flat)
        return self._keep(estimator, draws, notes)

    def refit(self, workers: Workers) -> Iterable[_Kept]:
        """All comparisons under each set of weights."""
        estimators, notes = zip(*map(self._estimate, self.study.comparisons), strict=True)
        multinomial = self.plan.inference == "empirical"
        bootstrap = Bootstrap(
            estimators, self.study.n_clusters, multinomial, self.entropy, self.study.copies
        )
        draws = refitted(bootstrap, self.options.draws, self.plan, workers)
        return map(self._keep, estimators, draws, notes)

    def _estimate(self, comparison: Comparison) -> tuple[Estimator, Notes]:
        notes = Notes().within(comparison.place)
        return estimate(
            comparison.working_copy(), self.study.grids, self.options, notes, self._starts
        ), notes

    @cached_property
    def _starts(self) -> Sequence[Starts]:
        """In a long study, from the largest comparison. A penalty makes the start immaterial."""
        comparisons, options = self.study.comparisons, self.options
        if (
            len(comparisons) < 2 * _SHARED_COMPARISONS
            or options.ridge < 1
            or not options.needs_core
        ):
            return ()
        largest = max(comparisons, key=lambda own: min(cell.size for cell in own.cells))
        typical = estimate(largest.working_copy(), self.study.grids, options, Notes())
        both = zip(typical.models, typical.estimate.outcomes, strict=True)
        return [Starts(model, fit.coefficients[:, :, 0]) for model, fit in both]

    def _keep(self, estimator: Estimator, draws: Fits | None, notes: Notes) -> _Kept:
        diagnostics.check_fits(estimator, draws, self.study.grids, self.options, notes)
        packer = Packer.plain(self.options.draws) if self.plan.packed else None
        if (used := self._followed(estimator.comparison)).size:
            packer = Packer(self._directions, used)
        kept = Keeper(estimator, draws, packer).keep()
        if kept.name in self.plan.thin:
            draws = placebo_draws(estimator, self._multipliers, self.entropy)
            alone = Keeper(estimator, draws, packer and Packer.plain(self.options.draws)).keep()
            kept = replace(kept, alone=alone)
        return kept, diagnostics.support(estimator), notes

    def _followed(self, comparison: Comparison) -> Ints:
        """The directions that a comparison's packed draws follow, if those are few."""
        plan, n_draws = self.plan, self.options.draws
        if (
            plan.packed
            and plan.inference == "multiplier"
            and 3 * self.study.n_clusters < 2 * n_draws
        ):
            indexes = (margin.index for margin in comparison.margins)
            n_slopes = max(len(index.main.block) * index.column.any() for index in indexes)
            prior = len(self._multipliers.normal) + np.arange(n_slopes)
            used = np.append(self._multipliers.used_by(comparison.cells), prior)
            if 3 * len(used) <= n_draws:
                return used
        return np.arange(0)

    @cached_property
    def _multipliers(self) -> Multipliers:
        study = self.study
        return Multipliers.draw(study.n_clusters, self.options.draws, self.entropy, study.copies)

    @cached_property
    def _normal(self) -> Floats:
        return ridge_draws(self.study.comparisons, self.options.draws, self.entropy)

    @cached_property
    def _directions(self) -> Floats:
        return np.vstack([self._multipliers.normal, self._normal], dtype=np.float32)
