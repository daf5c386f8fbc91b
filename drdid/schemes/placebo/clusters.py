"""The clusters of a comparison, and how the controls' errors are rescaled to the treated ones."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from drdid.core.cell_table import Side
from drdid.core.draws import Normals
from drdid.core.multipliers import Multipliers
from drdid.core.plain_means import plain_gaps
from drdid.core.pools import Pool
from drdid.core.study import Comparison
from drdid.numerics.arrays import Floats, Ints, are_equal
from drdid.numerics.caching import cached_property, shared
from drdid.numerics.tally import sum_by
from drdid.schemes.placebo.copies import Copies
from drdid.schemes.placebo.variances import Variances, fit_variances, level_factors


@dataclass(frozen=True, eq=False)
class Controls:
    """The (G,) control `clusters` that are seen on all their sides, and their later `shares`."""

    clusters: Ints
    shares: Floats

    @property
    def nbytes(self) -> int:
        """What it takes with all that it keeps."""
        return 4 * self.shares.nbytes

    @cached_property
    def kept(self) -> Floats:
        """(G,): the variance of a cluster's gap from the controls' average, over its own."""
        return np.asarray(1 - 2 * self.shares + self.shares @ self.shares)


@shared
def _controls(sides: tuple[Pool, ...]) -> Controls:
    after, clusters = sides[Side.CONTROL_AFTER], sides[0].clusters
    for side in sides[1:]:
        if not are_equal(clusters, side.clusters):
            clusters = np.intersect1d(clusters, side.clusters, assume_unique=True)
    totals = after.of_clusters(after.cluster_totals, clusters)
    return _equal_controls(clusters.astype(np.intp).tobytes(), totals.tobytes())


@shared
def _equal_controls(clusters: bytes, totals: bytes) -> Controls:
    """One object for all the periods of a balanced panel, so that they share what it leads to."""
    weights = np.frombuffer(totals)
    return Controls(np.frombuffer(clusters, np.intp), weights / weights.sum())


def controls_of(comparison: Comparison) -> Controls:
    """Those of a comparison."""
    return _controls(tuple(comparison.sides[side] for side in comparison.table.control_sides))


def control_clusters(comparison: Comparison) -> Ints:
    """(G,): their numbers."""
    return controls_of(comparison).clusters


@shared
def is_sized_by_rows(controls: Pool) -> bool:
    """Whether size is effective rows. Where those vary by under a tenth, it is weight."""
    return bool(controls.cluster_rows.std() > 0.1 * controls.cluster_rows.mean())


@dataclass(frozen=True)
class Errors:
    """The controls' errors, rescaled.

    Attributes
    ----------
    loadings, buckets : (used, m), (used,)
        Turn the normal draws of those buckets into errors with the controls' correlation, and a
        squared norm of one on average.
    treated, control
        The variance of each treated cluster's error, and of the controls' average.
    df, kurtosis
        The degrees of freedom of those variances, and the errors' excess kurtosis.
    """

    loadings: Floats
    buckets: Ints
    treated: Floats
    control: float
    df: float
    kurtosis: float


@dataclass(frozen=True)
class Clusters:
    """Those of one `comparison`, with the study's `copies` of its normal draws."""

    comparison: Comparison
    copies: Copies

    @cached_property
    def seen(self) -> Controls:
        """The controls that are seen on every side."""
        return controls_of(self.comparison)

    @cached_property
    def controls(self) -> Ints:
        """(G,)."""
        return self.seen.clusters

    @property
    def treated(self) -> Pool:
        """The target cell."""
        return self.comparison.sides[Side.TREATED_AFTER]

    @cached_property
    def treated_shares(self) -> Floats:
        """Each treated cluster's share of the target."""
        return self.treated.cluster_totals / self.treated.total

    @cached_property
    def _inverse_sizes(self) -> tuple[Floats, Floats]:
        """1 / later size + 1 / earlier size of each control and of each treated cluster.

        The controls' average one.
        """
        comparison, rank_maps = self.comparison, self.comparison.table.rank_maps
        later_controls = comparison.sides[Side.CONTROL_AFTER]
        by_rows = is_sized_by_rows(later_controls)

        def sizes(pool: Pool, clusters: Ints) -> Floats:
            return pool.of_clusters(pool.cluster_rows if by_rows else pool.cluster_totals, clusters)

        def inverse(clusters: Ints, later: Pool, earlier: list[tuple[int, ...]]) -> Floats:
            after = sizes(later, clusters)
            before = reduce(np.add, (sizes(comparison.pool(cells), clusters) for cells in earlier))
            if not (after.all() and before.all()):  # A cluster may lack a further side.
                after = np.where(after > 0, after, np.inf)
                before = np.where(before > 0, before, after)
            return np.asarray(1 / after + 1 / before)

        controls = inverse(
            self.controls, later_controls, [rank_map.before for rank_map in rank_maps]
        )
        treated = inverse(
            self.treated.clusters, self.treated, [(rank_map.treated,) for rank_map in rank_maps]
        )
        if rank_maps[0].further_trends:
            for total, clusters, at in (
                (controls, self.controls, 0),
                (treated, self.treated.clusters, 1),
            ):
                trends = [rank_map.further_trends[at] for rank_map in rank_maps]
                total += inverse(
                    clusters, comparison.pool(trends[0].after), [t.before for t in trends]
                )
        mean = controls.sum() / len(controls)
        return controls / mean, treated / mean

    @cached_property
    def _kept(self) -> Floats:
        """(G,): the variance of each control's error, over that of its own shock."""
        return self.seen.kept

    def _variances(self, squares: Floats, df: float) -> tuple[Variances, float]:
        """Those of the clusters' errors, and that of the controls' average."""
        variances = fit_variances(squares, df, *self._inverse_sizes, self.treated_shares)
        return variances, float(self.seen.shares**2 @ variances.controls)

    def rescale(
        self,
        errors: Floats,
        norms: Floats,
        df: float = 1.0,
        ranks: tuple[Floats, Floats] | None = None,
    ) -> Errors:
        """From the controls' (G, m) `errors` and (G,) squared `norms`, each with these `df`.

        Given the `ranks` of the controls' and the treated clusters' outcomes, the variance of the
        treated average is divided among them as the controls' varies with rank.
        """
        kept, n_controls = self._kept, len(errors)
        squares = np.maximum(norms / kept, 1e-200)
        variances, of_average = self._variances(squares, df)
        standardised, treated = squares / variances.controls, variances.treated
        total = standardised.sum()
        if ranks is not None:
            factors = level_factors(standardised, *ranks)
            weights = treated * self.treated_shares**2
            treated = treated * factors * (weights.sum() / (weights @ factors))
        used, position, signs = self._buckets
        scales = signs / np.sqrt(kept * variances.controls * total)
        signed = sum_by(position, len(used), errors * scales[:, None])
        fourth_moment = (n_controls + 2) * (standardised @ standardised) / total**2
        return Errors(
            loadings=signed,
            buckets=used,
            treated=treated,
            control=of_average,
            df=variances.df,
            kurtosis=float(fourth_moment - 3),
        )

    @cached_property
    def _buckets(self) -> "_Buckets":
        return _buckets(
            self.copies.multipliers, self.controls.astype(np.intp, copy=False).tobytes()
        )

    @property
    def units(self) -> Ints:
        """Those whose copies the treated cell's error is made of."""
        return self.treated.clusters

    def _scales(self, errors: Errors) -> Floats:
        """What multiplies each of their copies."""
        return np.asarray(np.sqrt(errors.treated) * self.treated_shares)

    @cached_property
    def normals(self) -> Normals | None:
        """The draws in which a `total` is linear, if they are few."""
        return self.copies.normals(self.units, self._buckets.used)

    def of_treated(self, errors: Errors, cluster: int) -> Floats:
        """(m, B): one treated cluster's standardised error, the same in all its comparisons."""
        return errors.loadings.T @ self.copies.of(cluster, errors.buckets)

    def of_controls(self, errors: Errors) -> Floats:
        """(m, B): the error of the controls' average."""
        normal = self.copies.multipliers.normal.take(errors.buckets, axis=0)
        return errors.loadings.T @ normal * math.sqrt(errors.control)

    def plain_errors(self, outcome: int) -> Floats:
        """(B or D,): those of the plain difference of means."""
        gaps = plain_gaps(self.comparison, outcome, self.controls)
        return np.asarray(self.total(self.rescale(gaps[:, None], gaps**2))[0])

    @cached_property
    def excess_shares(self) -> Floats:
        """Each treated cluster's share of the target, less its share in the last trend."""
        others = self.comparison.pool(self.comparison.table.base_map.trends[-1].after)
        totals = others.of_clusters(others.cluster_totals, self.treated.clusters)
        return np.asarray(self.treated_shares - totals / others.total)

    def total(self, errors: Errors, shares: Floats | None = None) -> Floats:
        """(m, B), or loadings on any `normals`: the treated cell's error, and the controls'.

        Given other `shares`, it is the sum of the treated clusters' errors times those.
        """
        scales = self._scales(errors) if shares is None else np.sqrt(errors.treated) * shares
        errors = errors if shares is None else replace(errors, control=0.0)
        if self.normals is not None:
            return np.concatenate([s * errors.loadings for s in (errors.control**0.5, *scales)]).T
        normal = np.sqrt(errors.control) * self.copies.multipliers.normal[errors.buckets]
        for scale, unit in zip(scales, self.units, strict=True):
            normal += scale * self.copies.of(unit, errors.buckets)
        return np.asarray(errors.loadings.T @ normal)


class _Buckets(NamedTuple):
    """The buckets that are `used` by some clusters; and each one's `position` there, and sign."""

    used: Ints
    position: Ints
    signs: Floats


@shared
def _buckets(multipliers: Multipliers, clusters: bytes) -> _Buckets:
    numbers = np.frombuffer(clusters, np.intp)
    used, position = np.unique(multipliers.bucket[numbers], return_inverse=True)
    return _Buckets(used.astype(np.intp), position, multipliers.sign[numbers])
