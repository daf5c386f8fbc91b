"""List a cohort's comparisons with its synthetic control: those of base="all", on weighted rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from drdid.core.notes import Notes, count, listing, show
from drdid.core.study import MOST_TREATED
from drdid.core.synthetic_control import SyntheticWeights
from drdid.design.spec import (
    NO_BASE,
    ComparisonSpec,
    Path,
    Reweighting,
    SyntheticRows,
    comparison_label,
    side_names,
)
from drdid.design.synthetic.donors import DonorPool
from drdid.design.tables import two_way_cells, two_way_table
from drdid.errors import DrdidError
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property
from drdid.reading.sample import Sample

# With no more earlier periods, the weights gained nothing in simulations.
_TOO_FEW_PERIODS = 5
# Treated clusters far outside the donors' range nearly always fit worse than this share of them.
_POOR_FIT = 0.9


def synthetic_comparisons(
    pool: DonorPool, subgroup: int, cohort: int, treated: Mapping[int, Ints], notes: Notes
) -> Iterator[ComparisonSpec]:
    """One for each period in which the cohort has `treated` rows, and any that test the weights.

    That test backdates the policy by as many periods as it lasts, but by at most a third of those
    before it.
    """
    sample, last = pool.sample, cohort - 1 - pool.options.anticipation
    earlier, later = [t for t in treated if t <= last], [t for t in treated if t >= cohort]
    notes = notes.within(
        comparison_label(sample, Path(subgroup), cohort) if sample.is_split else None
    )
    if len(earlier) < 2 or not later:
        notes.warn(
            f"Cohort {show(sample.timing.periods[cohort])} is seen in "
            f"{count(len(earlier), 'period')} before treatment and {len(later)} after. Synthetic "
            "weights need two and one, so it is left out.",
            "too short for weights",
            for_readers=True,
        )
        return
    weights = pool.weights(treated, earlier, later, is_backdated=False)
    _check(weights, len(pool.cell(treated[later[0]]).clusters[0]), notes)
    yield from map(_Weighted(pool, subgroup, cohort, treated, weights).spec, treated)
    if pool.options.draws and (n_held_out := min(len(later), len(earlier) // 3)):
        fitted, held_out = earlier[:-n_held_out], earlier[-n_held_out:]
        weights = pool.weights(treated, fitted, held_out, is_backdated=True)
        yield from map(_Weighted(pool, subgroup, cohort, treated, weights).spec, held_out)


def check_clusters_are_apart(sample: Sample) -> None:
    """Refuse clusters that cannot be donors or treated as a whole."""
    column, is_donor = sample.roles.cluster or sample.roles.id, sample.is_never_treated
    if sample.copies is not None:
        raise DrdidError(
            f"With frequency= and no cluster=, an id of {column!r} stands for several units, and "
            "cannot be one donor. Name the policy's level with cluster=."
        )
    donor_rows = np.bincount(sample.cluster, is_donor)
    if (both := np.flatnonzero((donor_rows > 0) & (donor_rows < np.bincount(sample.cluster)))).size:
        raise DrdidError(
            f"control='synthetic' takes the clusters of {column!r} as donors, but "
            f"{listing(sample.cluster_labels[at] for at in both)} has both treated and control "
            "rows. Cluster at the policy's own level."
        )


def _check(weights: SyntheticWeights, n_treated: int, notes: Notes) -> None:
    if len(weights.earlier) <= _TOO_FEW_PERIODS:
        notes.warn(
            f"The synthetic weights rest on {len(weights.earlier)} earlier periods. With "
            f"{_TOO_FEW_PERIODS} or fewer they gain nothing over the default: add earlier periods, "
            "or leave control= out.",
            "few earlier periods",
        )
    if weights.misfit_rank >= _POOR_FIT and weights.misfits[0] > 1:  # Noise alone gives one.
        notes.warn(
            "The treated seem to lie outside the donors' range: before treatment their synthetic "
            f"control fits worse than that of {weights.misfit_rank:.0%} of the donors. Estimates "
            "may be biased and intervals too narrow. See plot('paths'), and add closer donors.",
            "poor synthetic fit",
            for_readers=True,
        )
    if n_treated > MOST_TREATED:
        notes.add(
            f"With over {MOST_TREATED} treated clusters, intervals narrow as if each had an "
            "independent error. A misfit that they share does not shrink, and is not allowed for.",
            "many treated",
            for_readers=True,
        )


@dataclass(frozen=True)
class _Weighted:
    """The cells of one cohort under one set of weights."""

    pool: DonorPool
    subgroup: int
    cohort: int
    treated: Mapping[int, Ints]
    weights: SyntheticWeights

    def spec(self, period: int) -> ComparisonSpec:
        """The comparison of one period with the weighted earlier ones, the heaviest first."""
        sample, weights = self.pool.sample, self.weights
        shares = weights.of_periods[0]
        heaviest, *others = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
        earlier = [(weights.earlier[at], shares[at]) for at in (heaviest, *others)]
        periods, layout = [earlier[0], (period, None), *earlier[1:]], ((0,),) * len(others)
        rows, reweighting = zip(
            *(self._cell(*periods[t], is_treated=bool(g)) for g, t in two_way_cells(1, layout)),
            strict=True,
        )
        return ComparisonSpec(
            cohort=self.cohort,
            base=NO_BASE,
            period=period,
            subgroup=self.subgroup,
            label=comparison_label(sample, Path(self.subgroup), self.cohort, period),
            table=two_way_table(1, layout),
            rows=rows,
            side_names=side_names(sample, earlier[0][0], period),
            cohorts_used=(self.cohort, len(sample.timing.periods)),
            periods_used=tuple(sorted({*weights.earlier, period})),
            reweighting=reweighting,
            synthetic=self._rows,
        )

    def _cell(
        self, period: int, share: float | None, *, is_treated: bool
    ) -> tuple[Ints, Reweighting]:
        """An earlier period weighs its `share` of what all of them would, were they even."""
        rows = (self.treated if is_treated else self.pool.rows)[period]
        factors = None if is_treated else self._factors[period]
        if share is None:
            return rows, Reweighting(factors, 1.0)
        totals = self._treated_totals
        evened = np.mean(list(totals.values())) / totals[period] if is_treated else 1.0
        return rows, Reweighting(factors, float(share * self._effective_periods * evened))

    @cached_property
    def _effective_periods(self) -> float:
        return float(1 / np.sum(self.weights.of_periods[0] ** 2))

    @cached_property
    def _treated_totals(self) -> dict[int, float]:
        return {t: self.pool.cell(self.treated[t]).total for t in self.weights.earlier}

    @cached_property
    def _factors(self) -> list[Floats]:
        """In each period, the factors by cluster that give each donor its weight.

        The donors' total is Kish's effective size, so that a penalty bears on them as on any rows.
        """
        totals, shares = self.pool.totals, self.weights.of_donors[0].copy()
        # A cell of controls needs two rows, however little the second weighs.
        second = np.argsort(shares)[-2]
        shares[second] = max(shares[second], 1e-12)
        size = 1 / np.mean(shares**2 @ (1 / totals[list(self.weights.earlier)]).T)
        factors = np.zeros((len(totals), self.pool.sample.n_clusters))
        factors[:, self.pool.clusters] = size * shares / totals
        return list(factors)

    @cached_property
    def _rows(self) -> SyntheticRows:
        return SyntheticRows(
            self.weights, {t: self.pool.rows[t] for t in self.treated}, self.treated
        )
