"""Find the donors of one subgroup, and fit each cohort's weights from their profiles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from drdid.core.cells import Cell, CellOutcome
from drdid.core.notes import Notes, count, listing, show
from drdid.core.options import Options
from drdid.core.study import FEWEST_CONTROLS
from drdid.core.synthetic_control import SyntheticWeights, cluster_cdfs, cluster_means
from drdid.design.cells import CellMaker
from drdid.design.composition import Shares
from drdid.design.spec import AS_SAMPLED
from drdid.design.synthetic.weights import Profiles, donor_weights, period_weights, placebo_donors
from drdid.errors import DrdidError
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property
from drdid.reading.sample import Sample

# The ranks at which CDFs are matched. More of them in the tails gave a noisier mean.
_RANKS = np.linspace(0.003, 0.997, 31)


@dataclass(frozen=True)
class DonorPool:
    """The never-treated clusters that are seen in every period, and their `rows` in each."""

    sample: Sample
    options: Options
    clusters: Ints
    rows: tuple[Ints, ...]

    @classmethod
    def of(
        cls, sample: Sample, options: Options, rows: Sequence[Ints], where: str, notes: Notes
    ) -> "DonorPool":
        """From the never-treated `rows` of each period, in the subgroup that `where` names."""
        seen = np.sum(
            [np.bincount(sample.cluster[at], None, sample.n_clusters) > 0 for at in rows], 0
        )
        is_donor, column = seen == len(rows), sample.roles.cluster or sample.roles.id
        if (missing := np.flatnonzero((seen > 0) & ~is_donor)).size:
            notes.add(
                f"Left out {count(missing.size, 'donor')} of {column!r}{where} not seen in every "
                f"period: {listing(sample.cluster_labels[at] for at in missing)}.",
                for_readers=True,
            )
        if is_donor.sum() < (FEWEST_CONTROLS if options.draws else 2):
            numbers = [len(np.unique(sample.cluster[at])) for at in rows]
            period = show(sample.timing.periods[int(np.argmin(numbers))])
            thinnest = f" {sample.roles.time} = {period} has {min(numbers)}." * bool(missing.size)
            raise DrdidError(
                f"control='synthetic' has too few donors{where}: {is_donor.sum()} never-treated "
                f"clusters of {column!r} are seen in every period. Intervals need "
                f"{FEWEST_CONTROLS}, and estimates alone (draws=0) need 2. Add donors, drop the "
                f"periods that they miss, or leave control= out.{thinnest}{sample.emptied}"
            )
        kept = [at[is_donor[sample.cluster[at]]] for at in rows] if missing.size else rows
        # Every cohort makes cells of these rows, which then need no sorting.
        ordered = tuple(at[np.argsort(sample.outcomes[0].values[at])] for at in kept)
        return cls(sample, options, np.flatnonzero(is_donor), ordered)

    def cell(self, rows: Ints) -> Cell:
        """That of some rows, under their sampling weights."""
        return self._make_cell(rows)[0].cell

    @cached_property
    def totals(self) -> Floats:
        """(periods, J): the sampling weight of each donor."""
        return np.array([self.cell(rows).cluster_totals for rows in self.rows])

    def weights(
        self,
        treated: Mapping[int, Ints],
        earlier: Sequence[int],
        later: Sequence[int],
        *,
        is_backdated: bool,
    ) -> SyntheticWeights:
        """Those for a cohort with these `treated` rows in each period."""
        profiles = self._profiles(treated, earlier, later)
        placebos = placebo_donors(profiles.inverse_sizes)[: None if self.options.draws else 0]
        of_donors, misfits = donor_weights(profiles, placebos)
        return SyntheticWeights(
            donors=self.clusters,
            earlier=tuple(earlier),
            placebos=placebos,
            of_donors=of_donors,
            of_periods=period_weights(profiles, placebos),
            misfits=misfits,
            is_backdated=is_backdated,
        )

    @cached_property
    def _make_cell(self) -> CellMaker:
        """On thresholds of its own, so that the user's do not move the weights."""
        thresholds, n_periods = [], len(self.rows)
        for outcome in self.sample.outcomes:
            by_period = [
                _quantiles(outcome.values[at], self.sample.weights[at]) for at in self.rows
            ]
            matched = np.sort(by_period, axis=None)[n_periods // 2 :: n_periods]
            thresholds.append(np.unique(np.append(matched, outcome.values.max())))
        return CellMaker(self.sample, thresholds)

    def _with_steady_shares(self, rows: Sequence[Ints]) -> list[tuple[CellOutcome, ...]]:
        """The treated cells, with the levels that all have at their shares over all of them."""
        assert self.sample.composition is not None
        shares = Shares(self.sample, self.sample.composition)
        totals = np.array(list(map(shares.totals, rows)))
        if not (wanted := totals.sum(axis=0) * (totals > 0).all(axis=0)).any():
            return list(map(self._make_cell, rows))
        return [self._make_cell(*shares.held(at, AS_SAMPLED, wanted)) for at in rows]

    def _profiles(
        self, treated_rows: Mapping[int, Ints], earlier: Sequence[int], later: Sequence[int]
    ) -> Profiles:
        periods, before = [*earlier, *later], slice(len(earlier))
        donors = [self._make_cell(self.rows[t]) for t in periods]
        treated = self._with_steady_shares([treated_rows[t] for t in periods])
        by_outcome = zip(zip(*donors, strict=True), zip(*treated, strict=True), strict=True)
        matched = _means if self.options.means_only else _cdfs
        values, units = zip(*(matched(*cells, before) for cells in by_outcome), strict=True)
        everyone, is_linear = np.concatenate(values, axis=2), self.options.link == "identity"
        treated_cells = [outcomes[0].cell for outcomes in treated]
        shares = [cell.cluster_totals / cell.total for cell in treated_cells[before]]
        sizes = [
            (share @ share, share**2 @ _inverse_sizes(cell))
            for share, cell in zip(shares, treated_cells[before], strict=True)
        ]
        shock, sampling = np.mean(sizes, axis=0)
        n_cells = sum(len(cell.clusters[0]) for cell in treated_cells[before.stop :])
        return Profiles(
            donors=everyone[:-1, before],
            treated=everyone[-1, before],
            later=everyone[:-1, before.stop :].mean(axis=1),
            inverse_sizes=np.mean([_inverse_sizes(y[0].cell) for y in donors[before]], axis=0),
            treated_sizes=(shock, sampling),
            treated_cells=n_cells if self.options.means_only else None,
            units=None if is_linear else np.concatenate(units),
        )


def _quantiles(values: Floats, weights: Floats) -> Floats:
    order = np.argsort(values, kind="stable")
    shares = weights[order].cumsum()
    return np.asarray(values[order[shares.searchsorted(_RANKS * shares[-1] * (1 - 1e-12))]])


def _inverse_sizes(cell: Cell) -> Floats:
    return cell.cluster_squares / cell.cluster_totals**2


def _means(
    donors: Sequence[CellOutcome], treated: Sequence[CellOutcome], before: slice
) -> tuple[Floats, Floats]:
    """(J + 1, periods, 1) means of one outcome; and their unit, the donors' earlier changes."""
    both = zip(donors, treated, strict=True)
    means = np.column_stack([np.append(cluster_means(y), ours.mean) for y, ours in both])
    unit = np.array([np.diff(means[:-1, before]).std() or 1.0])
    return means[:, :, None] / unit, unit


def _cdfs(
    donors: Sequence[CellOutcome], treated: Sequence[CellOutcome], before: slice
) -> tuple[Floats, Floats]:
    """(J + 1, periods, k) CDFs of one outcome; and their units, √(F (1 - F)) for the earlier F."""
    cdfs = [
        np.vstack([cluster_cdfs(y, ours.cell), ours.below / ours.below[-1]])
        for y, ours in zip(donors, treated, strict=True)
    ]
    pooled = np.mean([y.below / y.below[-1] for y in donors[before]], axis=0)
    units = np.sqrt(np.maximum(pooled * (1 - pooled), _RANKS[0] / 2))[:-1]
    return np.stack(cdfs, axis=1)[:, :, :-1] / units, units
