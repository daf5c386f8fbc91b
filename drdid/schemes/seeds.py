"""The random numbers that all kinds of draws share."""

from collections.abc import Sequence

import numpy as np

from drdid.core.study import Comparison
from drdid.errors import DrdidError
from drdid.numerics.arrays import Floats


def entropy_of(seed: int | np.random.Generator | None) -> int:
    """One integer from which every draw follows."""
    try:
        return int(np.random.default_rng(seed).integers(2**63))
    except (TypeError, ValueError):
        raise DrdidError(
            f"seed={seed!r} must be a non-negative integer, a numpy Generator or None."
        ) from None


def prior_draws(comparisons: Sequence[Comparison], n_draws: int, entropy: int) -> Floats:
    """(p, B): standard normals for the means of the ridge's prior, which all comparisons share."""
    size = n_prior_draws(comparisons)
    return np.random.default_rng([entropy, 0, 1]).standard_normal((n_draws, size)).T


def n_prior_draws(comparisons: Sequence[Comparison]) -> int:
    """The number p; none without covariates."""
    indexes = (data.index for comparison in comparisons for data in comparison.outcomes)
    return max(len(index.reported) * index.has_covariates for index in indexes)
