"""Errors for a synthetic control: each donor is treated in turn, under weights of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drdid.core.pools import pool_of
from drdid.core.synthetic_control import SyntheticControl, cluster_means
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property
from drdid.schemes.placebo.clusters import Clusters, Errors, is_sized_by_rows
from drdid.schemes.placebo.curves import Gaps
from drdid.schemes.placebo.outcome import Outcome
from drdid.schemes.placebo.pairs import dependence_gaps, joint_cdfs_of
from drdid.schemes.placebo.variances import Variances, fit_variances


@dataclass(frozen=True)
class Donors(Clusters):
    """The placebos of a comparison with a synthetic control.

    A placebo's error has the variance of its own cluster plus that of its synthetic control,
    A (1 + ‖ω‖²) + B (1 / n + Σ ω² / n). The treated clusters' errors are drawn as one.
    """

    @property
    def control(self) -> SyntheticControl:
        """The comparison's."""
        assert self.comparison.synthetic is not None
        return self.comparison.synthetic

    @cached_property
    def controls(self) -> Ints:
        """(P,)."""
        weights = self.control.weights
        return weights.donors[weights.placebos]

    def gaps(self, outcome: Outcome) -> Gaps:
        """Each placebo's CDF, and its earlier ones moved with its synthetic control."""
        weights = self.control.weights
        seen, target = self.control.placebo_cdfs(outcome.at, self.comparison.period)
        # A placebo may have rows beyond all of its control's, where the log-odds would be infinite.
        cell = self.control.donors[self.comparison.period][outcome.at].cell
        half_row = 0.5 * (cell.cluster_squares / cell.cluster_totals**2)[weights.placebos, None]
        expected = np.zeros(seen.shape)
        for period, shares in zip(weights.earlier, weights.of_periods[1:].T, strict=True):
            if shares.any():
                cdf, origin = self.control.placebo_cdfs(outcome.at, period)
                ends = ((each + half_row) / (1 + 2 * half_row) for each in (origin, target))
                expected += shares[:, None] * outcome.shifted(cdf, *ends)
        return Gaps(seen, expected)

    def mean_errors(self, outcome: int) -> Floats:
        """(P,): each placebo's estimated effect on the mean."""
        weights, gaps = self.control.weights, []
        for period in self._periods:
            means = cluster_means(self.control.donors[period][outcome])
            gaps.append(means[weights.placebos] - weights.of_donors[1:] @ means)
        return self._change(gaps)

    def plain_errors(self, outcome: int) -> Floats:
        """(B or D,): those under weights by size, and even ones on the earlier periods."""
        weights, later = self.control.weights, self.control.donors[self.comparison.period]
        sizes = np.tile(later[outcome].cell.cluster_totals, (len(weights.of_donors), 1))
        sizes[1 + np.arange(len(weights.placebos)), weights.placebos] = 0.0
        even = replace(
            weights,
            of_donors=sizes / sizes.sum(axis=1, keepdims=True),
            of_periods=np.full(weights.of_periods.shape, 1 / len(weights.earlier)),
        )
        control = replace(self.control, weights=even)
        plain = replace(self, comparison=replace(self.comparison, synthetic=control))
        gaps = plain.mean_errors(outcome)
        return np.asarray(plain.total(plain.rescale(gaps[:, None], gaps**2))[0])

    def dependence_errors(self, two: Sequence[Outcome]) -> Floats:
        """(P, interior pairs): each placebo's change in dependence, against its control's."""
        weights, gaps = self.control.weights, []
        for period in self._periods:
            outcomes = [self.control.donors[period][outcome.at] for outcome in two]
            tables = joint_cdfs_of(two, outcomes)
            tables /= tables[:, -1:, -1:]
            synthetic = np.tensordot(weights.of_donors[1:], tables, 1)
            gaps.append(
                dependence_gaps(tables[weights.placebos] - synthetic, synthetic.mean(axis=0))
            )
        return self._change(gaps)

    @property
    def _periods(self) -> list[int]:
        return [*self.control.weights.earlier, self.comparison.period]

    def _change(self, gaps: Sequence[Floats]) -> Floats:
        """The last of the (P, ...) `gaps`, less the earlier ones under each placebo's weights."""
        earlier = np.einsum("pt,tp...->p...", self.control.weights.of_periods[1:], gaps[:-1])
        return np.asarray(gaps[-1] - earlier)

    @cached_property
    def _kept(self) -> Floats:
        return np.asarray(1 + (self.control.weights.of_donors[1:] ** 2).sum(axis=1))

    def _variances(self, squares: Floats, df: float) -> tuple[Variances, float]:
        weights, period = self.control.weights, self.comparison.period
        later, treated = pool_of((self.control.donors[period][0].cell,)), self.treated
        by_rows = is_sized_by_rows(later)
        donors, ours = (
            1 / (p.cluster_rows if by_rows else p.cluster_totals) for p in (later, treated)
        )
        mixed, concentration = weights.of_donors**2 @ donors, np.sum(weights.of_donors[0] ** 2)
        placebos = (donors[weights.placebos] + mixed[1:]) / self._kept
        # The synthetic control counts as one more treated cluster, with a share of ‖ω‖.
        sizes = np.append(ours, mixed[0] / concentration) / placebos.mean()
        shares = np.append(self.treated_shares, np.sqrt(concentration))
        found = fit_variances(squares, df, placebos / placebos.mean(), sizes, shares)
        return found._replace(treated=found.treated[:-1]), concentration * found.treated[-1]

    @property
    def units(self) -> Ints:
        """The cohort."""
        return np.array([self.comparison.cohort_number])

    def _scales(self, errors: Errors) -> Floats:
        return np.sqrt([errors.treated @ self.treated_shares**2])
