"""Divide a study's comparisons among threads or processes. No result depends on the choice."""

from contextlib import AbstractContextManager, nullcontext
from math import ceil

import numpy as np

from drdid.core.memory import working_numbers
from drdid.core.options import Options
from drdid.core.study import Study, solving_work
from drdid.numerics.slabs import even_slices
from drdid.parallel.workers import Workers

# From this many comparisons on, threads share them, and not the rows of each. With fewer distinct
# covariate rows in one, its work is in small steps, and threads would only wait for each other.
SHARED_COMPARISONS, _SHARED_PATTERNS = 6, 100
# Small steps are quicker by a tenth if so many comparisons take each, while its code is cached.
_IN_STEP = 12
# Each worker holds a comparison's working arrays. Past 400 MB of them, one comparison is at work.
_MOST_SHARED_NUMBERS = 50_000_000
# Processes never wait for each other, but take a second to start and must be sent their cells.
# So many comparisons repay that, however small they are.
_MANY_COMPARISONS = 500
# So many do if they have this work, in units of 10 to 30 ns, as a survey of about so many rows has.
_MANY_LARGE_COMPARISONS, _LONG_WORK, _LONG_ROWS = 100, 100_000_000, 200_000
# In a batch of so many, most of what a cell's comparisons share is worked out only once.
_BATCH = 500
# The progress bar moves only when a batch ends, so none has more work than takes half a minute.
_BATCH_WORK = 1_500_000_000


def suits_processes(study: Study, options: Options) -> bool:
    """Whether batches of comparisons should go to a process for each core."""
    if len(study.comparisons) >= _MANY_COMPARISONS:
        return True
    if len(study.comparisons) < _MANY_LARGE_COMPARISONS or not _most_at_once(study, options):
        return False
    return _work(study) > _LONG_WORK


def _work(study: Study) -> int:
    return sum(solving_work(study, comparison) for comparison in study.comparisons)


def starting_early(
    workers: Workers, n_comparisons: int, n_rows: int, *, has_covariates: bool
) -> AbstractContextManager[None]:
    """A context in which to build a study, while the processes that it is likely to need start."""
    fewest = (
        _MANY_LARGE_COMPARISONS if has_covariates and n_rows > _LONG_ROWS else _MANY_COMPARISONS
    )
    return workers.starting("drdid.pipeline") if n_comparisons >= fewest else nullcontext()


def batches_of(study: Study, n_workers: int) -> list[slice]:
    """Runs of its comparisons, as many for each worker."""
    n_comparisons = len(study.comparisons)
    rounds = ceil(max(n_comparisons / _BATCH, _work(study) / _BATCH_WORK) / n_workers)
    return even_slices(n_comparisons, ceil(n_comparisons / (rounds * n_workers)))


def suits_threads(study: Study, options: Options) -> bool:
    """Whether threads should share the comparisons."""
    is_enough = len(study.comparisons) >= SHARED_COMPARISONS and not _has_small_steps(study)
    return is_enough and _most_at_once(study, options) > 0


def n_in_step(study: Study, options: Options) -> int:
    """How many comparisons should go through each stage before any goes on to the next."""
    return max(min(_IN_STEP, _most_at_once(study, options)), 1) if _has_small_steps(study) else 1


def _has_small_steps(study: Study) -> bool:
    patterns = np.mean([sum(cell.n_patterns for cell in c.cells) for c in study.comparisons])
    return bool(patterns < _SHARED_PATTERNS)


def _most_at_once(study: Study, options: Options) -> int:
    """How many comparisons each worker may have at work."""
    outcomes = zip(study.grids, study.comparisons[0].outcomes, strict=True)
    numbers = (
        working_numbers(len(grid.thresholds), data.index.n_coefficients, options.draws)
        for grid, data in outcomes
    )
    return _MOST_SHARED_NUMBERS // sum(numbers)
