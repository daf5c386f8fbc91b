"""The study's normal draws, which its multipliers and its placebos share."""

import numpy as np

from drdid.core.multipliers import BUCKETS, Multipliers
from drdid.core.study import Study
from drdid.errors import DrdidError
from drdid.numerics.arrays import Floats
from drdid.numerics.tally import sum_by
from drdid.schemes.matching import features_by_bucket, matched, orthogonal

# The matched part takes its covariance from finer buckets, whose noise is a quarter of theirs.
_FINE_BUCKETS = 16 * BUCKETS


def entropy_of(seed: int | np.random.Generator | None) -> int:
    """One integer from which every draw follows."""
    try:
        return int(np.random.default_rng(seed).integers(2**63))
    except (TypeError, ValueError):
        raise DrdidError(
            f"seed={seed!r} must be a non-negative integer, a numpy Generator or None."
        ) from None


def draw_multipliers(
    study: Study, n_draws: int, entropy: int, n_copies: int = 0
) -> tuple[Multipliers, Floats]:
    """Those of a whole study, and (at most `n_copies`, buckets, B) draws orthogonal to them.

    No row of draws depends on how many copies follow it.
    """
    rng, copies = np.random.default_rng(entropy), study.copies
    fine = rng.permutation(study.n_clusters) % _FINE_BUCKETS
    sign = (2.0 * rng.integers(2, size=len(fine)) - 1) / np.sqrt(1 if copies is None else copies)
    n_buckets, n_prior = min(len(fine), BUCKETS), study.n_coefficients
    n_rows = n_buckets + n_prior
    n_spare = int(np.clip((n_draws - 1 - n_rows) // n_buckets, 0, n_copies))
    normal: Floats = rng.standard_normal((n_rows + n_spare * n_buckets, n_draws), np.float32)
    if len(normal) < n_draws:
        normal = orthogonal(normal).astype(np.float32)
    elif (features := features_by_bucket(study, fine, sign, n_draws // 2)).any():
        coarse = sum_by(np.arange(len(features)) % BUCKETS, n_buckets, features)
        normal = matched(normal, np.pad(coarse, [(0, n_prior), (0, 0)]), features.T @ features)
    multipliers = Multipliers((fine % BUCKETS).astype(np.int16), sign, normal[:n_rows], n_buckets)
    return multipliers, normal[n_rows:].reshape(n_spare, n_buckets, n_draws)
