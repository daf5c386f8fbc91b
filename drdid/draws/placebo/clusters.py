"""The clusters of a comparison, and how the controls' errors are rescaled to the treated ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.cell_table import CONTROL_SIDES, Side
from drdid.draws.multipliers import Multipliers
from drdid.draws.placebo.variances import fit_variances
from drdid.pools import Pool
from drdid.solver.weights import sum_by
from drdid.study import Comparison


def control_clusters(comparison: Comparison) -> Ints:
    """The control clusters that are seen in both periods."""
    before, after = (comparison.sides[side].clusters for side in CONTROL_SIDES)
    return np.intersect1d(before, after, assume_unique=True)


@dataclass(frozen=True)
class Errors:
    """The controls' errors, rescaled.

    Attributes
    ----------
    draws : (m, B)
        Normal draws with the errors' correlation, and a squared norm of one on average.
    treated, control
        The variance of each treated cluster's error, and of the controls' average.
    df, kurtosis
        The degrees of freedom of those variances, and the errors' excess kurtosis.
    """

    draws: Floats
    treated: Floats
    control: float
    df: float
    kurtosis: float

    def with_controls(self, treated_errors: Floats) -> Floats:
        """(m, B) errors of the treated, plus that of the controls' average."""
        return np.asarray(treated_errors + np.sqrt(self.control) * self.draws)


@dataclass(frozen=True)
class Clusters:
    """Those of one comparison, with the study's `multipliers`."""

    comparison: Comparison
    multipliers: Multipliers
    entropy: int

    @cached_property
    def controls(self) -> Ints:
        """(G,)."""
        return control_clusters(self.comparison)

    @property
    def treated(self) -> Pool:
        """The target cell."""
        return self.comparison.sides[Side.TREATED_AFTER]

    @cached_property
    def control_shares(self) -> Floats:
        """(G,): each control cluster's share of their later weight."""
        after = self.comparison.sides[Side.CONTROL_AFTER]
        totals = after.cluster_totals[after.locate(self.controls)[0]]
        return np.asarray(totals / totals.sum())

    @cached_property
    def treated_shares(self) -> Floats:
        """Each treated cluster's share of the target."""
        return self.treated.cluster_totals / self.treated.total

    @cached_property
    def _inverse_sizes(self) -> tuple[Floats, Floats]:
        """1 / later size + 1 / earlier size of each control and of each treated cluster.

        The controls' average one. Size is effective rows or, where those vary by under a tenth,
        weight.
        """
        comparison, moves = self.comparison, self.comparison.table.moves
        later_controls = comparison.sides[Side.CONTROL_AFTER]
        by_rows = later_controls.cluster_rows.std() > 0.1 * later_controls.cluster_rows.mean()

        def sizes(pool: Pool, clusters: Ints) -> Floats:
            position, is_there = pool.locate(clusters)
            return (pool.cluster_rows if by_rows else pool.cluster_totals)[position] * is_there

        def inverse(clusters: Ints, later: Pool, earlier: list[tuple[int, ...]]) -> Floats:
            after = sizes(later, clusters)
            before = np.sum([sizes(comparison.pool(cells), clusters) for cells in earlier], axis=0)
            return np.asarray(1 / after + 1 / np.where(before > 0, before, after))

        controls = inverse(self.controls, later_controls, [move.before for move in moves])
        treated = inverse(self.treated.clusters, self.treated, [(move.treated,) for move in moves])
        return controls / controls.mean(), treated / controls.mean()

    def rescale(self, errors: Floats, norms: Floats, df: float = 1.0) -> Errors:
        """From the controls' (G, m) `errors` and (G,) squared `norms`, each with these `df`."""
        shares, n_controls = self.control_shares, len(errors)
        # A cluster pulls the controls' average toward itself, and keeps this much of its variance.
        kept = 1 - 2 * shares + shares @ shares
        squares = np.maximum(norms / kept, 1e-200)
        variances = fit_variances(squares, df, *self._inverse_sizes, self.treated_shares)
        standardised = squares / variances.controls
        errors = errors * (1 / np.sqrt(kept * variances.controls * standardised.sum()))[:, None]
        used, position = np.unique(self.multipliers.bucket[self.controls], return_inverse=True)
        signed = sum_by(position, len(used), errors * self.multipliers.sign[self.controls, None])
        fourth_moment = (n_controls + 2) * (standardised @ standardised) / standardised.sum() ** 2
        return Errors(
            draws=signed.T @ self.multipliers.normal[used],
            treated=variances.treated,
            control=float(shares**2 @ variances.controls),
            df=variances.df,
            kurtosis=float(fourth_moment - 3),
        )

    def shuffled(self, draws: Floats, *key: int) -> Floats:
        """The (m, B) draws in an order of the `key`'s own, and so as good as independent."""
        order = np.random.default_rng([self.entropy, 2, len(key), *key]).permutation(draws.shape[1])
        return draws.take(order, axis=1)

    def total(self, errors: Errors) -> Floats:
        """(m, B): the error of the whole treated cell, and that of the controls' average."""
        independent = self.shuffled(errors.draws, self.comparison.stratum, self.comparison.cohort)
        return errors.with_controls(np.sqrt(errors.treated @ self.treated_shares**2) * independent)
