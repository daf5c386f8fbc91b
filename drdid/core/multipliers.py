"""Gaussian multipliers on sums of influence functions within clusters.

Up to BUCKETS clusters, each has its own multiplier. More are dealt at random into that many
buckets, each with a random sign, which leaves every covariance unbiased. The rows are then read
once whatever the number of draws, and all outcomes, pairs and comparisons still share the draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drdid.core.cells import Cell
from drdid.core.study import Study
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property, shared
from drdid.numerics.slabs import MOST_NUMBERS
from drdid.numerics.tally import sum_by
from drdid.schemes.matching import features_by_bucket, matched, orthogonal
from drdid.schemes.seeds import n_prior_draws

# They add at most 1/√(2 × 2048), or 1.6%, of noise to the part of a standard error not matched.
BUCKETS = 2048
# The matched part takes its covariance from finer buckets, whose noise is a quarter of that.
_FINE_BUCKETS = 16 * BUCKETS


@dataclass(frozen=True, eq=False)
class Directions:
    """The study's (all, B) `normal` draws, and the D rows that are `used` by a comparison."""

    normal: Floats
    used: Ints

    @property
    def nbytes(self) -> int:
        """What it takes once its matrices and its `one_by_one` are made."""
        return len(self.used) * (12 * len(self.normal.T) + 8 * len(self.normal))

    @cached_property
    def to_draws(self) -> Floats:
        """(D, B): mixes changes along the directions into draws."""
        return self.normal[self.used].astype(float)

    @cached_property
    def products(self) -> Floats:
        """(D, D): the sums over the draws of each two directions' products."""
        return self.to_draws @ self.to_draws.T

    @cached_property
    def least_squares(self) -> Floats:
        """(D, B): regresses draws on the directions."""
        return np.asarray(np.linalg.inv(self.products) @ self.to_draws, dtype=np.float32)


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Each cluster's `bucket` and `sign`, and the (buckets, B) standard `normal` draws.

    The sign of a cluster that stands for n equal ones is divided by √n. `prior` holds the (p, B)
    draws of the ridge's prior, and `spare` (copies, buckets, B) further ones, orthogonal to both.
    There are `n_copies` in all; see `copy`.
    """

    bucket: Ints
    sign: Floats
    normal: Floats
    prior: Floats
    spare: Floats
    n_copies: int
    entropy: int

    @classmethod
    def draw(cls, study: Study, n_draws: int, entropy: int, n_copies: int = 0) -> "Multipliers":
        """Draw for a whole study, with as many spare copies as are asked for and fit."""
        rng, copies = np.random.default_rng(entropy), study.copies
        fine = rng.permutation(study.n_clusters) % _FINE_BUCKETS
        sign = (2.0 * rng.integers(2, size=len(fine)) - 1) / np.sqrt(
            1 if copies is None else copies
        )
        n_buckets, n_prior = min(len(fine), BUCKETS), n_prior_draws(study.comparisons)
        n_rows = n_buckets + n_prior
        n_spare = int(np.clip((n_draws - 1 - n_rows) // n_buckets, 0, n_copies))
        normal: Floats = rng.standard_normal((n_rows + n_spare * n_buckets, n_draws), np.float32)
        if len(normal) < n_draws:
            normal = orthogonal(normal).astype(np.float32)
        elif (features := features_by_bucket(study, fine, sign, n_draws // 2)).any():
            coarse = sum_by(np.arange(len(features)) % BUCKETS, n_buckets, features)
            normal = matched(normal, np.pad(coarse, [(0, n_prior), (0, 0)]), features.T @ features)
        normal, prior, spare = np.split(normal, [n_buckets, n_rows])
        spare = spare.reshape(n_spare, n_buckets, n_draws)
        return cls((fine % BUCKETS).astype(np.int16), sign, normal, prior, spare, n_copies, entropy)

    def copy(self, number: int) -> Floats:
        """(buckets, B): draws that are independent of `normal` and of every other copy."""
        if number < len(self.spare):
            return np.asarray(self.spare[number])
        order = np.random.default_rng([self.entropy, 2, number]).permutation(self.normal.shape[1])
        return self.normal.take(order, axis=1)

    @cached_property
    def in_double(self) -> Floats:
        """`normal`, for products with doubles, each of which would convert it again."""
        return np.ascontiguousarray(self.normal, float)

    @cached_property
    def with_prior(self) -> Floats:
        """The rows of `normal` and then of `prior`, which linear draws follow."""
        return np.vstack([self.normal, self.prior], dtype=np.float32)

    @cached_property
    def with_copies(self) -> Floats | None:
        """The rows of `normal` and then of each copy, which placebo draws follow; if not many."""
        if (1 + self.n_copies) * self.normal.size > MOST_NUMBERS:
            return None
        return np.vstack([self.normal, *map(self.copy, range(self.n_copies))], dtype=np.float32)

    def directions(self, used: Sequence[int], *, of_copies: bool = False) -> Directions | None:
        """Some rows of `with_prior` or `with_copies`, if under half as many as the draws."""
        normal = self.with_copies if of_copies else self.with_prior
        if normal is None or 2 * len(used) >= normal.shape[1]:
            return None
        return _directions(self, tuple(used), of_copies)

    def of_copy(self, number: int, buckets: Ints) -> Floats:
        """Some rows of one copy."""
        if self.with_copies is None:
            return self.copy(number)[buckets]
        return self.with_copies[(1 + number) * len(self.normal) :].take(buckets, axis=0)

    def used_by(self, cells: Sequence[Cell]) -> Ints:
        """The buckets that hold rows of these cells."""
        clusters = np.concatenate([cell.clusters[0] for cell in cells])
        return np.bincount(self.bucket[clusters]).nonzero()[0]


@shared
def _directions(multipliers: Multipliers, used: tuple[int, ...], of_copies: bool) -> Directions:
    normal = multipliers.with_copies if of_copies else multipliers.with_prior
    assert normal is not None
    return Directions(normal, np.array(used))


@shared
def one_by_one(multipliers: Multipliers, directions: Directions) -> Multipliers:
    """Multipliers whose D draws are a unit move in each of the `directions` of `with_prior`."""
    n_buckets, rank = len(multipliers.normal), len(directions.used)
    moves = np.zeros((n_buckets + len(multipliers.prior), rank))
    moves[directions.used, np.arange(rank)] = 1.0
    return replace(multipliers, normal=moves[:n_buckets], prior=moves[n_buckets:])
