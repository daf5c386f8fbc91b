"""Fit each comparison, draw, and keep the result; and share that loop among workers.

No result depends on how it is shared.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, combinations, pairwise, starmap
from math import ceil
from typing import Any

import numpy as np

from drdid.core.estimates import ComparisonEstimate
from drdid.core.keeping import keep
from drdid.core.memory import available_memory, working_numbers
from drdid.core.method import Method
from drdid.core.notes import Notes
from drdid.core.scheme import Scheme
from drdid.core.study import Comparison, Grid, Study, solving_work
from drdid.core.weights import sampling_weights
from drdid.numerics.arrays import Ints
from drdid.numerics.caching import Memo
from drdid.numerics.slabs import map_tasks
from drdid.parallel.workers import Workers

# From this many comparisons on, workers share them, and not the rows of each. With fewer distinct
# covariate rows in one, its work is in small steps, and threads would only wait for each other.
_SHARED_COMPARISONS, _SHARED_PATTERNS = 6, 1000
# Each worker holds a comparison's working arrays. Past this share of memory, one is at work.
_MEMORY_SHARE = 0.25
# Processes never wait for each other, but take a second to start and must be sent their cells.
# So many comparisons repay that, however small they are, and so does this much `_work`.
_MANY_COMPARISONS, _LONG_WORK = 500, 120_000_000
# Among fewer comparisons in large steps, threads gain as much, and share their cells.
_MANY_LARGE_COMPARISONS = 100
# The progress bar moves only when a batch ends, so none has more work than takes half a minute.
_BATCH_WORK = 1_500_000_000

Kept = tuple[ComparisonEstimate, Notes]


@dataclass(frozen=True)
class _Pipeline:
    """What all the comparisons of a study share."""

    grids: tuple[Grid, ...]
    method: Method[Any]
    scheme: Scheme
    memo: Memo = field(default_factory=Memo)

    def one_by_one(self, comparisons: Sequence[Comparison]) -> list[Kept]:
        """The whole of estimation. Each comparison's working arrays are freed before the next."""
        method, scheme, estimates = self.method, self.scheme, []
        with self.memo.in_use():
            for comparison in map(Comparison.working_copy, comparisons):
                fit = method.fit(comparison, self.grids, sampling_weights(comparison))
                estimates.append((keep(fit, scheme.draw(method, fit)), fit.notes))
        return estimates

    def together(self, comparisons: Sequence[Comparison], workers: Workers) -> list[Kept]:
        """The same for a scheme that shares its draws among the workers, not its comparisons."""
        fits = [self.method.fit(c, self.grids, sampling_weights(c)) for c in comparisons]
        both = zip(fits, self.scheme.draw_each(self.method, fits, workers), strict=True)
        return [(keep(fit, drawn), fit.notes) for fit, drawn in both]


def run(
    study: Study, method: Method[Any], scheme: Scheme, workers: Workers, notes: Notes
) -> tuple[ComparisonEstimate, ...]:
    """What a result keeps of each comparison."""
    # The comparisons of a period share their controls, so in this order few cells are at work.
    ordered, kept = sorted(study.comparisons, key=lambda c: (c.subgroup, c.period)), {}
    with workers.running(len(ordered) * (1 + scheme.draws_together * scheme.traits.n_draws)):
        batches = _shared(_Pipeline(study.grids, method, scheme), ordered, workers)
        for comparison, result in zip(ordered, chain.from_iterable(batches), strict=True):
            kept[id(comparison)] = result
            workers.advance(1)
    estimates, remarks = zip(*(kept[id(c)] for c in study.comparisons), strict=True)
    for each in remarks:
        notes.absorb(each)
    return estimates


def _shared(
    pipeline: _Pipeline, comparisons: Sequence[Comparison], workers: Workers
) -> Iterable[list[Kept]]:
    """Batches of the comparisons, from processes, from threads, or from this one."""
    if pipeline.scheme.draws_together:
        return [pipeline.together(comparisons, workers)]
    number, n_draws = len(comparisons), pipeline.scheme.traits.n_draws
    work = np.cumsum([_work(pipeline.grids, comparison, n_draws) for comparison in comparisons])
    numbers = sum(
        working_numbers(len(grid.thresholds), data.index.n_coefficients, n_draws)
        for grid, data in zip(pipeline.grids, comparisons[0].outcomes, strict=True)
    )
    has_room = 8 * numbers * workers.count <= _MEMORY_SHARE * available_memory()
    patterns = np.mean([sum(cell.n_patterns for cell in c.cells) for c in comparisons])
    has_large_steps = patterns >= _SHARED_PATTERNS or pipeline.method.takes_large_steps
    in_threads = has_room and number >= _SHARED_COMPARISONS and has_large_steps
    is_many = number >= _MANY_COMPARISONS
    is_long = number >= _SHARED_COMPARISONS and work[-1] > _LONG_WORK
    repays = is_long and has_room and (number >= _MANY_LARGE_COMPARISONS or not in_threads)
    is_asked_for = workers.is_configured and (is_many or is_long)
    if is_asked_for or (workers.count > 1 and (is_many or repays)):
        capacity = workers.capacity
        rounds = ceil(max(number / _MANY_COMPARISONS, work[-1] / _BATCH_WORK) / capacity)
        batches = [comparisons[at] for at in _of_equal_work(work, rounds * capacity)]
        return workers.map(_Pipeline.one_by_one, pipeline, batches, long=True)
    return (map_tasks if in_threads else map)(pipeline.one_by_one, [[c] for c in comparisons])


def _work(grids: Sequence[Grid], comparison: Comparison, n_draws: int) -> int:
    """That of solving, and of each coefficient's draws, in units of 10 to 30 ns."""
    both = zip(grids, comparison.outcomes, strict=True)
    drawn = sum(len(grid.thresholds) * data.index.n_coefficients for grid, data in both)
    if comparison.dependence is not None:
        pairs = sum(len(one.joint) * len(other.joint) for one, other in combinations(grids, 2))
        drawn += pairs * comparison.dependence.n_coefficients
    return solving_work(grids, comparison) + drawn * n_draws


def _of_equal_work(cumulative: Ints, number: int) -> list[slice]:
    """So many runs of comparisons, or one for each, from their `cumulative` work."""
    number = min(number, len(cumulative))
    shares = cumulative[-1] * np.arange(number + 1) / number
    # Each run keeps at least one comparison, however much work its neighbours have.
    spare = cumulative.searchsorted(shares * (1 + 1e-12), "right") - np.arange(number + 1)
    edges = np.maximum.accumulate(spare).clip(0, len(cumulative) - number) + np.arange(number + 1)
    return list(starmap(slice, pairwise(edges)))
