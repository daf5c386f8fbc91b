"""Refuse a request that is too large, before any of it is allocated."""

from collections.abc import Sequence, Sized
from contextlib import suppress
from math import comb
from pathlib import Path
from typing import NamedTuple

import psutil

from drdid.core.multipliers import BUCKETS
from drdid.core.notes import count
from drdid.core.study import MOST_VALUES
from drdid.errors import DrdidError
from drdid.numerics.caching import MEMO_BYTES
from drdid.numerics.slabs import MOST_NUMBERS

# A basis is held as evaluated, as centred, and as whitened.
_COPIES = 3
# A row's checked columns, its bin, its cell's order and their working copies, as measured.
_NUMBERS_A_ROW = 16
# One draw of a pair of outcomes on their joint grid, with its working copies, as measured.
_NUMBERS_A_PAIR = 25_000
# One multiplier in one draw, with the copies that making them orthogonal takes.
_NUMBERS_A_MULTIPLIER = 5
# What even the smallest fit and its summary add to a process, as measured.
_FIXED_NUMBERS = 6_000_000

# Each is several times what a study of 600 months and 50 cohorts has. Cells are counted in a table
# of periods², and a comparison takes a millisecond or more.
MOST_PERIODS, MOST_COMPARISONS = 5_000, 100_000


def check_periods(name: str, periods: Sized, n_rows: int) -> None:
    """Refuse so many periods, or ones with too few rows for a treated group and two controls."""
    if len(periods) > MOST_PERIODS or len(periods) > max(n_rows / 2.5, 200):
        raise DrdidError(
            f"Column {name!r} has {len(periods):,} distinct periods in {n_rows:,} rows, and each "
            f"is fitted by itself. The limit is {MOST_PERIODS:,}, with three rows or more in each. "
            f"Round it to months or years, as with data[{name!r}].dt.to_period('M')."
        )


def check_comparisons(n_comparisons: int, n_cohorts: int, n_periods: int) -> None:
    """Refuse so many that even listing them would take long."""
    if n_comparisons > MOST_COMPARISONS:
        raise DrdidError(
            f"With {n_cohorts:,} cohorts in {n_periods:,} periods this fit has {n_comparisons:,} "
            f"comparisons, and the limit is {MOST_COMPARISONS:,}. Round the periods and the "
            "cohorts to months or years."
        )


def check_basis(
    text: str, n_columns: int, n_rows: int, n_coefficients: int, n_thresholds: int
) -> None:
    """Refuse a basis whose columns, or whose Hessians, are too large."""
    _check(
        _COPIES * n_columns * n_rows + 4 * n_coefficients**2 * n_thresholds,
        f"{text!r} has about {n_columns:,} columns in {n_rows:,} rows: merge levels, or leave out "
        "an interaction or a factor. Units and clusters belong in id= and cluster=, not here.",
    )


def check_terms(n_rows: int, n_columns: int) -> None:
    """Refuse bases that are small apart, but have too many distinct rows together."""
    _check(
        _COPIES * n_columns * n_rows,
        f"The covariates have {n_columns:,} columns in {n_rows:,} distinct rows: merge levels, or "
        "round the continuous ones.",
    )


class OutcomeSize(NamedTuple):
    """Its thresholds; the values of any fit at every value; and its coefficients."""

    n_thresholds: int
    n_values: int
    n_reported: int
    n_fitted: int


def working_numbers(n_thresholds: int, n_coefficients: int, n_draws: int) -> int:
    """Those of one comparison at work: draws of all its coefficients, and their Hessians."""
    return n_thresholds * (n_draws * (3 * n_coefficients + 12) + 2 * n_coefficients**2 + 100)


def _solving_numbers(n_problems: int, size: int) -> int:
    """Those of Newton's method: a part of the Hessians with their copies, and all the points."""
    hessians = min(n_problems * size**2, max(MOST_NUMBERS, size**2))
    return 5 * hessians + n_problems * (size**2 // 2 + 10 * size + 100)


def check_fit(
    outcomes: Sequence[OutcomeSize],
    n_comparisons: int,
    n_draws: int,
    n_rows: int,
    n_clusters: int,
    n_basis_values: int,
    *,
    refits: bool,
    n_kept_values: int = 0,
) -> None:
    """Count the rows, the bases, the multipliers, and what grows with thresholds or draws.

    Every comparison holds its stored draws or, while they are `refits`, whole ones with its
    reported coefficients. The one at work has draws of all that are fitted. A method may keep
    values of its own, which an average then copies and sorts.
    """
    numbers = _FIXED_NUMBERS + _NUMBERS_A_ROW * n_rows + _COPIES * n_basis_values
    for n_thresholds, n_values, kept, size in outcomes:
        numbers += (
            n_thresholds * n_comparisons * (n_draws * (kept + 4 if refits else 1) + 4 * kept + 20)
        )
        numbers += n_comparisons * kept * n_draws // 2 + working_numbers(
            n_thresholds, size, n_draws
        )
        numbers += _solving_numbers(
            max(n_thresholds, min(n_values, MOST_VALUES + MOST_VALUES // 10)), size
        )
    numbers += _COPIES * 2 * n_kept_values
    thresholds = [outcome.n_thresholds for outcome in outcomes]
    # Each comparison brings about one cell, whose drawn CDF and ranks wait in a `Memo`.
    numbers += min(3 * n_comparisons * sum(thresholds) * n_draws, MEMO_BYTES // 8)
    numbers += comb(len(outcomes), 2) * n_draws * _NUMBERS_A_PAIR
    numbers += _NUMBERS_A_MULTIPLIER * min(n_clusters, BUCKETS) * n_draws
    _check(
        numbers,
        f"It has {count(n_comparisons, 'comparison')}, {max(thresholds):,} thresholds, {n_draws:,} "
        f"draws and {max(each.n_fitted for each in outcomes):,} coefficients: use events= or "
        "longer periods, fewer thresholds (thresholds=100) or draws, or shorter time and group "
        "bases ('y ~ x | 1 | 1').",
    )


def _check(numbers: int, remedy: str) -> None:
    if 8 * numbers > (available := available_memory()):
        raise DrdidError(
            f"This fit needs about {8e-9 * numbers:,.1f} GB of memory and can have "
            f"{1e-9 * available:,.1f} GB. {remedy}"
        )


def available_memory() -> float:
    """Bytes of physical memory, or what a container's or the process's own limit leaves."""
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with suppress(ImportError):
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(limit - psutil.Process().memory_info().vms)
    return float(min(limits))
