"""Fit each comparison, draw, and keep the result; and share that loop among workers.

No result depends on how it is shared.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, pairwise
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
from drdid.numerics.caching import Memo
from drdid.numerics.slabs import map_tasks
from drdid.parallel.workers import Workers

# From this many comparisons on, threads share them, and not the rows of each. With fewer distinct
# covariate rows in one, its work is in small steps, and threads would only wait for each other.
_SHARED_COMPARISONS, _SHARED_PATTERNS = 6, 100
# Each worker holds a comparison's working arrays. Past this share of memory, one is at work.
_MEMORY_SHARE = 0.25
# Processes never wait for each other, but take a second to start and must be sent their cells.
# So many comparisons repay that, however small they are.
_MANY_COMPARISONS = 500
# So many do if they have this work, in units of 10 to 30 ns.
_MANY_LARGE_COMPARISONS, _LONG_WORK = 100, 100_000_000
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
    number, work = len(comparisons), sum(map(partial(solving_work, pipeline.grids), comparisons))
    numbers = sum(
        working_numbers(
            len(grid.thresholds), data.index.n_coefficients, pipeline.scheme.traits.n_draws
        )
        for grid, data in zip(pipeline.grids, comparisons[0].outcomes, strict=True)
    )
    has_room = 8 * numbers * workers.count <= _MEMORY_SHARE * available_memory()
    is_long = number >= _MANY_LARGE_COMPARISONS and work > _LONG_WORK
    is_asked_for = workers.is_configured and number >= _SHARED_COMPARISONS and work > _LONG_WORK
    if number >= _MANY_COMPARISONS or (is_long and has_room) or is_asked_for:
        capacity = workers.capacity
        rounds = ceil(max(number / _MANY_COMPARISONS, work / _BATCH_WORK) / capacity)
        runs = [
            slice(a, z)
            for a, z in pairwise(
                np.linspace(0, number, min(rounds * capacity, number) + 1, dtype=int)
            )
        ]
        return workers.map(
            _Pipeline.one_by_one, pipeline, [comparisons[at] for at in runs], long=True
        )
    patterns = np.mean([sum(cell.n_patterns for cell in c.cells) for c in comparisons])
    has_large_steps = patterns >= _SHARED_PATTERNS or pipeline.method.takes_large_steps
    in_threads = has_room and number >= _SHARED_COMPARISONS and has_large_steps
    return (map_tasks if in_threads else map)(pipeline.one_by_one, [[c] for c in comparisons])
