"""A survey's own variance: multipliers that follow its strata, or its replicate weights."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from drdid.core.method import Errors, Fit, Method, SmoothMethod
from drdid.core.multipliers import BUCKETS, Directions, Multipliers
from drdid.core.plain_means import plain_errors
from drdid.core.scheme import DrawnFit, Scheme
from drdid.core.study import Study
from drdid.core.survey import Replicates, Strata
from drdid.core.traits import SchemeTraits
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.tally import sum_by
from drdid.schemes.matching import orthogonal
from drdid.schemes.multiplier import MultiplierBootstrap


class Stratified(MultiplierBootstrap):
    """Each stratum's n multipliers sum to zero, and have variance n / (n - 1) before that."""

    def __init__(self, study: Study, strata: Strata, n_draws: int, entropy: int) -> None:
        rng, stratum = np.random.default_rng(entropy), strata.stratum
        n_buckets = min(len(stratum), BUCKETS)
        normals = _normals(rng, n_buckets + study.n_coefficients, n_draws)
        bucket: Ints = np.arange(n_buckets)
        sign: Floats = np.ones(n_buckets)
        if n_buckets == len(stratum):
            sizes, own = np.bincount(stratum)[stratum, None], normals[:n_buckets]
            own -= sum_by(stratum, stratum.max() + 1, own)[stratum] / sizes
            own *= np.sqrt(sizes / (sizes - 1))
        else:
            bucket, sign = _in_pairs(rng, stratum)
        used = bucket[strata.unit].astype(np.int16), sign[strata.unit]
        super().__init__(Multipliers(*used, normals.astype(np.float32), n_buckets))
        self.traits = replace(self.traits, design_df=strata.df)


def _in_pairs(rng: np.random.Generator, stratum: Ints) -> tuple[Ints, Floats]:
    """The buckets and signs of more units than buckets, which leave every covariance unbiased.

    Two random units of a stratum, or its last three, share a bucket with signs that sum to zero.
    """
    order = np.lexsort((rng.random(len(stratum)), stratum))
    sizes, ordered = np.bincount(stratum), stratum[order]
    place = np.arange(len(order)) - (sizes.cumsum() - sizes)[ordered]
    pairs, pair = sizes // 2, np.empty(len(order), np.intp)
    pair[order] = (pairs.cumsum() - pairs)[ordered] + np.minimum(place // 2, pairs[ordered] - 1)
    sign, members = rng.standard_normal(len(pair)), np.bincount(pair)
    sign -= (np.bincount(pair, sign) / members)[pair]
    sign *= np.sqrt(members / np.bincount(pair, sign**2))[pair]
    return rng.permutation(len(members))[pair] % BUCKETS, sign


def _normals(rng: np.random.Generator, n_rows: int, n_draws: int) -> Floats:
    """If the draws are enough, they have exactly their covariance."""
    normals = rng.standard_normal((n_rows, n_draws))
    return orthogonal(normals) if n_rows < n_draws else normals


@dataclass(frozen=True, eq=False)
class _OfRows(Multipliers):
    """Each row is a bucket. The `normals` are theirs alone, and too large to copy."""

    of_prior: Floats
    is_by_row = True

    @property
    def normal(self) -> Floats:
        return self.normals

    @property
    def prior(self) -> Floats:
        return self.of_prior

    def change_in_sum(self, clusters: Ints, terms: Floats) -> Floats:
        row = sparse.csr_array(
            (terms.astype(np.float32), clusters, [0, len(terms)]), (1, self.n_buckets)
        )
        return np.asarray((row @ self.normals)[0], float)


class Replicated(Scheme):
    """The first-order change under each replicate, and then normal draws with their covariance."""

    def __init__(self, study: Study, replicates: Replicates, n_draws: int, entropy: int) -> None:
        self.traits = SchemeTraits(n_draws=n_draws, band_scale="delta", design_df=replicates.df)
        rng, (n_rows, size) = np.random.default_rng(entropy), replicates.changes.shape
        self._mixing = _normals(rng, size, n_draws) / np.sqrt(size)
        prior = _normals(rng, study.n_coefficients, size)
        self._rows = _OfRows(np.arange(n_rows), np.ones(n_rows), replicates.changes, n_rows, prior)

    def draw(self, method: Method[Any], fit: Fit) -> DrawnFit:
        """See `Scheme`."""
        assert isinstance(method, SmoothMethod)
        by_replicate = method.linearise(fit, Directions(self._rows, self._rows, None))
        target = fit.comparison.target
        sizes = target.total * np.maximum(1 + self._rows.growth(target) @ self._mixing, 0.01)
        plain = (
            each @ self._mixing for each in plain_errors(fit.comparison, self._rows.change_in_sum)
        )
        return DrawnFit.of(fit, list(map(self._mixed, by_replicate)), sizes).with_plain(plain)

    def _mixed(self, errors: Errors) -> Errors:
        drawn = {name: each for name, each in vars(errors).items() if name != "status"}
        return Errors(**{n: x @ self._mixing for n, x in drawn.items() if x is not None})
