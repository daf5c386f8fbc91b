"""Refuse a request that cannot fit in memory, before any of it is allocated."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from drdid.errors import DrdidError

# A basis is held as evaluated, as centred, and as whitened.
_COPIES = 3


def check_levels(name: str, n_levels: int, n_rows: int) -> None:
    """Refuse a factor whose dummies alone are too large."""
    _check(
        _COPIES * n_levels * n_rows,
        f"{name} has {n_levels:,} levels in {n_rows:,} rows: merge its levels or leave it out. "
        "Units and clusters belong in id= and cluster=, not in the formula.",
    )


def check_fit(
    thresholds: Sequence[int],
    reported: Sequence[int],
    fitted: Sequence[int],
    n_comparisons: int,
    n_draws: int,
) -> None:
    """Count the arrays that grow with each outcome's thresholds times draws or coefficients.

    Every comparison holds draws of the `reported` coefficients, and the one at work of all that
    are `fitted`.
    """
    numbers = sum(
        count * (n_draws * (n_comparisons * (kept + 4) + 2 * size + 12) + 4 * size**2 + 100)
        for count, kept, size in zip(thresholds, reported, fitted, strict=True)
    )
    _check(
        numbers,
        f"It has {max(thresholds):,} thresholds, {n_draws:,} draws and {max(fitted):,} "
        "coefficients: ask for fewer thresholds (thresholds=100) or draws, or shorten the time and "
        "group bases ('y ~ x | 1 | 1').",
    )


def _check(numbers: int, remedy: str) -> None:
    if 8 * numbers > (available := available_memory()):
        raise DrdidError(
            f"This fit needs about {8e-9 * numbers:,.1f} GB of memory and the machine has "
            f"{1e-9 * available:,.1f} GB. {remedy}"
        )


def available_memory() -> float:
    """Bytes of physical memory, or a container's limit; 16 GB where the system does not say."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return float(min(limits, default=16e9))
