"""Estimate every comparison and draw, handing each on as soon as it is done."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Generic, TypeVar

import numpy as np

from drdid.core.multipliers import Multipliers
from drdid.core.notes import Notes
from drdid.core.options import Options
from drdid.core.study import Comparison, Grid, Study
from drdid.methods.comparison import Estimator, estimate
from drdid.methods.regression.convergence import check_convergence
from drdid.numerics.arrays import Ints
from drdid.numerics.caching import Memo
from drdid.numerics.slabs import map_tasks, slices
from drdid.parallel.collector import no_collection
from drdid.parallel.division import batches_of, n_in_step, suits_processes, suits_threads
from drdid.parallel.workers import Workers
from drdid.schemes.choice import Plan
from drdid.schemes.fits import DrawnFits, FittedComparison
from drdid.schemes.multiplier import few_directions, linearised
from drdid.schemes.placebo.draws import placebo_draws, separate_errors
from drdid.schemes.refit import Bootstrap, refitted

T = TypeVar("T")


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
    # The comparisons of a period share their controls, so in this order few cells are at work.
    comparisons, stored = sorted(study.comparisons, key=lambda c: (c.subgroup, c.period)), {}
    steps = len(comparisons) * (1 + plan.refits * options.draws)
    in_processes = not plan.refits and suits_processes(study, options)
    with workers.running(steps), no_collection() if in_processes else nullcontext():
        job = _Job.of(study, options, plan, entropy, store)
        results: Iterable[tuple[T, Notes]]
        if plan.refits:
            results = job.refit(study, comparisons, entropy, workers)
        elif in_processes:
            batches = [comparisons[at] for at in batches_of(study, workers.count)]
            results = chain.from_iterable(workers.map(_Job.batch, job, batches, long=True))
        else:
            groups = job.in_steps(comparisons)
            mapper = map_tasks if suits_threads(study, options) else map
            results = chain.from_iterable(mapper(job.whole, groups))
        for comparison, result in zip(comparisons, results, strict=True):
            stored[id(comparison)] = result
            workers.advance(1)
    kept, remarks = zip(*(stored[id(comparison)] for comparison in study.comparisons), strict=True)
    for each in remarks:
        notes.absorb(each)
    return kept


@dataclass(frozen=True)
class _Job(Generic[T]):
    """What all the comparisons of a study share.

    `copies` holds the `separate_errors` of those with placebo draws. `n_in_step` comparisons go
    through each stage together.
    """

    grids: tuple[Grid, ...]
    options: Options
    plan: Plan
    multipliers: Multipliers | None
    copies: Ints
    store: Callable[[FittedComparison], T]
    n_in_step: int
    memo: Memo = field(default_factory=Memo)

    @classmethod
    def of(
        cls,
        study: Study,
        options: Options,
        plan: Plan,
        entropy: int,
        store: Callable[[FittedComparison], T],
    ) -> "_Job[T]":
        clusters = [
            separate_errors(comparison)
            for comparison in study.comparisons
            if plan.inference == "placebo" or comparison.name in plan.placebo_fallback
        ]
        copies, multipliers = np.unique(np.concatenate([np.arange(0), *clusters])), None
        if plan.inference == "multiplier" or copies.size:
            multipliers = Multipliers.draw(study, options.draws, entropy, len(copies))
        in_step = n_in_step(study, options)
        return cls(study.grids, options, plan, multipliers, copies, store, in_step)

    def in_steps(self, comparisons: Sequence[Comparison]) -> list[Sequence[Comparison]]:
        return [comparisons[at] for at in slices(len(comparisons), self.n_in_step)]

    def batch(self, batch: Sequence[Comparison]) -> list[tuple[T, Notes]]:
        with no_collection():
            return list(chain.from_iterable(map(self.whole, self.in_steps(batch))))

    def whole(self, comparisons: Sequence[Comparison]) -> list[tuple[T, Notes]]:
        """Some comparisons whose draws need no refit. Their working arrays are then freed."""
        with self.memo.in_use():
            estimators, notes = zip(*map(self._estimate, comparisons), strict=True)
            draws = list(map(self._draws, estimators))
            fallbacks = list(map(self._fallback, estimators))
            return list(map(self._finish, estimators, draws, fallbacks, notes))

    def refit(
        self, study: Study, comparisons: Sequence[Comparison], entropy: int, workers: Workers
    ) -> Iterator[tuple[T, Notes]]:
        """All comparisons under each set of weights."""
        estimators, notes = zip(*map(self._estimate, comparisons), strict=True)
        multinomial = self.plan.inference == "empirical"
        bootstrap = Bootstrap(estimators, study.n_clusters, multinomial, entropy, study.copies)
        draws = refitted(bootstrap, self.options.draws, self.plan, workers)
        return map(self._finish, estimators, draws, map(self._fallback, estimators), notes)

    def _estimate(self, comparison: Comparison) -> tuple[Estimator, Notes]:
        notes, comparison = Notes().within(comparison.label), comparison.working_copy()
        estimator = estimate(comparison, self.grids, self.options, notes)
        return estimator, notes

    def _draws(self, estimator: Estimator) -> DrawnFits | None:
        if self.plan.inference == "placebo":
            return self._placebo_draws(estimator)
        return self._linear_draws(estimator) if self.options.draws else None

    def _fallback(self, estimator: Estimator) -> DrawnFits | None:
        has_fallback = estimator.comparison.name in self.plan.placebo_fallback
        return self._placebo_draws(estimator) if has_fallback else None

    def _linear_draws(self, estimator: Estimator) -> DrawnFits:
        multipliers = self.multipliers
        assert multipliers is not None
        directions = few_directions(estimator, multipliers)
        if estimator.pair_models:  # Their algebra is by draw; the directions serve for packing.
            draws = linearised(estimator, multipliers, multipliers.prior)
            return replace(draws, directions=directions)
        packed = self.plan.packed
        return linearised(estimator, multipliers, multipliers.prior, directions, packed=packed)

    def _placebo_draws(self, estimator: Estimator) -> DrawnFits:
        assert self.multipliers is not None
        return placebo_draws(
            estimator,
            self.multipliers,
            self.copies,
            packed=self.plan.packed,
            means_only=self.options.means_only,
        )

    def _finish(
        self,
        estimator: Estimator,
        draws: DrawnFits | None,
        fallback: DrawnFits | None,
        notes: Notes,
    ) -> tuple[T, Notes]:
        check_convergence(estimator, draws, self.options, notes)
        return self.store(FittedComparison(estimator, draws, fallback)), notes
