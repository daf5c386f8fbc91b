"""Reweight rows so that a column's levels have the same shares in all of a group's cells.

Unlike states that are sampled more in one period than in the next would pass for an effect. The
treated take the shares of the target, whose effect is wanted. A group of controls takes its shares
over all periods, so that its cells still serve every comparison.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from drdid.core.cell_table import CellTable
from drdid.core.notes import Notes, count, listing
from drdid.design.spec import AS_SAMPLED, ComparisonSpec, Reweighting
from drdid.numerics.arrays import Bools, Floats, Ints
from drdid.reading.sample import Sample

# Shares that agree so closely are the same but for rounding.
_ROUNDING = 1e-12


def hold_shares(
    sample: Sample, specs: Sequence[ComparisonSpec], notes: Notes
) -> list[ComparisonSpec]:
    """Each comparison with the shares of the sample's composition held, if it has one."""
    if sample.composition is None:
        return list(specs)
    shares = Shares(sample, sample.composition)
    held = list(map(shares.held_in, specs))
    if shares.left_out.any():
        name = sample.roles.composition or str(sample.roles.cluster or sample.roles.id)
        levels = sample.columns[name][shares.left_out[sample.composition]].unique()
        notes.add(
            f"{count(len(levels), 'level')} of {name!r} ({listing(levels)}) lacked rows in some "
            "cell, and the comparisons of that cell leave them out.",
            for_readers=True,
        )
    return held


class Shares:
    """Makes the factors that hold the shares of the rows' `levels`. Equal cells share arrays.

    `left_out` marks the levels that some comparison has lost.
    """

    def __init__(self, sample: Sample, levels: Ints) -> None:
        self._sample, self._levels = sample, levels
        self.left_out: Bools = np.zeros(levels.max() + 1, dtype=bool)
        self._totals: dict[tuple[int, int], Floats] = {}
        self._of_controls: dict[object, Floats] = {}
        self._held: dict[tuple[int, int, bytes], tuple[Ints, Floats | None]] = {}

    def held_in(self, spec: ComparisonSpec) -> ComparisonSpec:
        """The same comparison, on the levels that all of a group's cells have."""
        rows, kinds = list(spec.rows), list(spec.reweighting or [AS_SAMPLED] * len(spec.rows))
        for later, *others in _groups(spec.table):
            cells = [later, *others]
            totals = np.array([self.totals(rows[cell], kinds[cell]) for cell in cells])
            if not totals.any(axis=1).all():  # An empty cell is reported as it is built.
                return spec
            in_all, is_own = (totals > 0).all(axis=0), later == spec.table.target or spec.synthetic
            self.left_out |= totals.any(axis=0) & ~in_all
            wanted = in_all * (totals[0] if is_own else self._over_all_periods(rows[later]))
            for cell in cells:
                rows[cell], kinds[cell] = self.held(rows[cell], kinds[cell], wanted)
        why_empty = "has no level of composition= that its group's other cells have"
        return replace(spec, rows=tuple(rows), reweighting=tuple(kinds), why_empty=why_empty)

    def totals(self, rows: Ints, kind: Reweighting = AS_SAMPLED) -> Floats:
        """(levels,): their weights in a cell, whose arrays must outlive this object's use."""
        if (key := (id(rows), id(kind.factors))) not in self._totals:
            weights = self._sample.weights[rows] * kind.of_rows(self._sample, rows)
            sums = np.bincount(self._levels[rows], weights, len(self.left_out))
            self._totals[key] = sums.astype(float)
        return self._totals[key]

    def held(self, rows: Ints, kind: Reweighting, wanted: Floats) -> tuple[Ints, Reweighting]:
        """A cell in which the levels have the `wanted` relative weights. Its total stays."""
        if (key := (id(rows), id(kind.factors), wanted.tobytes())) not in self._held:
            own = self.totals(rows, kind) * (wanted > 0)
            factors = np.divide(wanted, own, out=np.zeros(len(own)), where=own > 0)
            factors *= own.sum() / max(wanted.sum(), np.finfo(float).tiny)
            is_kept = (wanted > 0)[self._levels[rows]] | (kind.of_rows(self._sample, rows) == 0)
            is_steady = np.abs(factors[own > 0] - 1).max(initial=0) < _ROUNDING
            self._held[key] = (
                rows if is_kept.all() else rows[is_kept],
                None if is_steady else factors,
            )
        kept, by_level = self._held[key]
        return kept, kind._replace(by_level=by_level)

    def _over_all_periods(self, rows: Ints) -> Floats:
        """(levels,): the weights of all the rows like these but for their period."""
        if id(rows) not in self._of_controls:
            sample = self._sample
            per_period = 1 if sample.eligible is None else 2
            n_periods = len(sample.timing.periods)

            def kind(cell: Ints) -> Ints:
                return np.asarray(cell // (per_period * n_periods) * per_period + cell % per_period)

            kinds = np.unique(kind(sample.cell[rows]))
            if (key := kinds.tobytes()) not in self._of_controls:
                weights = sample.weights * np.isin(kind(sample.cell), kinds)
                self._of_controls[key] = np.bincount(self._levels, weights).astype(float)
            self._of_controls[id(rows)] = self._of_controls[key]
        return self._of_controls[id(rows)]


def _groups(table: CellTable) -> list[list[int]]:
    """The cells of the treated and of each group of controls, with the later one first."""
    groups: dict[int, dict[int, None]] = {table.target: {table.target: None}}
    for rank_map in table.rank_maps:
        of_treated = rank_map.trends[len(rank_map.control_trends) :]
        cells = [rank_map.treated, *(c for t in of_treated for c in (*t.before, *t.after))]
        groups[table.target] |= dict.fromkeys(cells)
        for trend in rank_map.control_trends:
            for first, later, earlier in zip(
                rank_map.after, trend.after, trend.before, strict=True
            ):
                groups.setdefault(first, {}).update(dict.fromkeys([first, later, earlier]))
    return [list(cells) for cells in groups.values()]
