"""Say where the untreated cells cannot support the counterfactual of treated rows.

A penalty gives an answer even then, so these checks look at the design and not at the fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drdid.core.cell_table import Block, Side
from drdid.core.cells import Cell
from drdid.core.index import Index
from drdid.core.notes import Notes, count, listing
from drdid.core.pools import Pool, pool_of
from drdid.design.bases import Whitened
from drdid.design.cells import Terms
from drdid.design.spec import ComparisonSpec
from drdid.numerics.arrays import Bools, Ints
from drdid.numerics.caching import cached_property
from drdid.reading.frame import Column
from drdid.reading.sample import Sample
from drdid.reading.terms import Basis

# A value is far outside a cell's range when it lies beyond it by half that range, which chance
# seldom gives. Under 1% of such treated rows cannot move a CDF by more than 0.01.
_FAR, _FAR_SHARE = 0.5, 0.01
# A variable with more values than this is taken as continuous, and its values are not listed.
_MOST_LEVELS = 100
# The usual rule of thumb for a logit.
ROWS_PER_COEFFICIENT = 10


@dataclass(frozen=True)
class Layout:
    """A comparison's cells, with the study's terms."""

    spec: ComparisonSpec
    cells: tuple[Cell, ...]
    terms: Terms

    @property
    def target(self) -> Cell:
        """The treated cell whose counterfactual is wanted."""
        return self.cells[self.spec.table.target]

    @cached_property
    def sides(self) -> tuple[Pool, ...]:
        """The cells of each side, pooled."""
        on = self.spec.table.cells_on
        return tuple(
            pool_of(tuple(self.cells[cell] for cell in on(side)))
            for side in self.spec.table.all_sides
        )

    def treated_share(self, chosen: Bools) -> float:
        """The weighted share of the target in the `chosen` patterns."""
        return float(np.average(chosen, weights=self.target.totals))

    def treated_rows(self, chosen: Bools) -> Ints:
        """The sample's rows in the `chosen` patterns of the target."""
        pattern, rows = self.target.pattern, self.spec.rows[self.spec.table.target]
        return np.asarray(rows[chosen if pattern is None else chosen[pattern]])


def note_constants(
    basis: Basis, places: Ints, sides: Sequence[Side], layout: Layout, notes: Notes
) -> None:
    """Name the terms that vary on the untreated rows, but not within one of their sides."""
    if basis.terms:
        low, high = np.stack([layout.sides[side].extremes[:, places] for side in sides], axis=1)
        varies = high.max(axis=0) > low.min(axis=0)
        for side, is_constant in zip(sides, low == high, strict=True):
            if terms := [basis.terms[term] for term in np.flatnonzero(varies & is_constant)]:
                name = layout.spec.side_names[side]
                notes.add(f"{listing(terms)} does not vary in the cell {name}.", "constant")
    for name, column in basis.variables.items():
        if isinstance(column.dtype, pd.CategoricalDtype) and len(column.cat.categories) == 1:
            notes.add(f"Left out {name!r}: it has one level, {listing(column.cat.categories)}.")


def check_rows(index: Index, layout: Layout, remedy: str | None, notes: Notes) -> None:
    """Warn if a cell has too few rows for the coefficients that it has to pin.

    Unshrunk slopes flatten the counterfactual by about coefficients / rows, and its standard
    error is about 1 / √rows, so with a fixed penalty, which has a `remedy`, the need grows with
    their square.
    """
    if not index.has_covariates:
        return
    sides = _fitted_sides(index)
    level, time, group = map(index.basis_size, (Block.LEVEL, Block.TIME, Block.GROUP))
    pinned = {
        Side.CONTROL_AFTER: time,
        Side.TREATED_BEFORE: group,
        Side.CONTROL_BEFORE: min(time, group or time),
    }
    demands = [
        (f"The cell {layout.spec.side_names[side]} has", layout.sides[side].size, size)
        for side, size in pinned.items()
    ]
    # A level slope that no shift shares is pinned by all the cells together.
    demands += [("The untreated cells have", sum(layout.sides[s].size for s in sides), level)]
    for place, number, size in demands:
        if size > 1 and number < size * max(ROWS_PER_COEFFICIENT, 2 * size * bool(remedy)):
            notes.warn(
                f"{place} {count(number, 'row')}, too few for {size} coefficients, so outer "
                "quantiles may be biased and intervals too narrow. Drop covariates or merge "
                f"levels{f', or use {remedy}' if remedy else ''}.",
                "too few rows",
            )
            return


def _fitted_sides(index: Index) -> list[Side]:
    return [side for side in Side if set(index.table.cells_on(side)) & set(index.compared)]


def check_support(
    sample: Sample,
    parts: Mapping[Block, str],
    bases: Mapping[Block, Whitened],
    index: Index,
    layout: Layout,
    notes: Notes,
) -> None:
    """Warn of treated rows whose counterfactual is not identified, or is far extrapolated."""
    if not sample.terms:
        return
    parts = {kind: part for kind, part in parts.items() if kind is not Block.EFFECT}
    lost = np.any([bases[kind].stray for kind in parts], axis=0)
    if index.null.size:
        blind = index.untreated_loading(index.table.target) @ index.unidentified
        lost |= np.abs(layout.target.term_rows() @ (index.mapping.T @ blind)).max(axis=1) > 1e-4
    shift_parts = [part for kind, part in parts.items() if kind is not Block.LEVEL]
    level, shifts = sample.bases[parts[Block.LEVEL]], [sample.bases[p] for p in shift_parts]
    variables = {name: c for basis in (level, *shifts) for name, c in basis.variables.items()}
    if (unit := sample.roles.id) in variables:
        notes.warn(
            f"The id {unit!r} is a covariate. The model has no unit fixed effects: a unit's few "
            "rows fit its own coefficient exactly, which gives false effects. Take it out of the "
            "formula; the group shift already allows for lasting differences between the groups.",
            "id",
        )
        return
    # A covariate in the level alone needs support on the untreated rows taken together.
    sides = _fitted_sides(index)
    together = {"the untreated cells": sides}
    apart = {f"the cell {layout.spec.side_names[side]}": [side] for side in sides}
    for part in dict.fromkeys(parts.values()):
        places = apart if part in shift_parts else together
        _warn_if_far(sample.bases[part].terms, layout.terms.places[part], places, layout, notes)
    causes = []
    for name, column in variables.items() if lost.any() else ():
        places = apart if any(name in basis.variables for basis in shifts) else together
        causes += _absent_levels(name, column, lost, places, layout)
    if lost.any():
        reason = "; ".join(causes[:3]) or (
            f"their combination of {listing(variables)} cannot be matched in every untreated cell"
        )
        rows = sum(layout.sides[side].size for side in sides)
        remedy = "simplify the time and group bases ('y ~ x | 1 | 1')"
        if rows < ROWS_PER_COEFFICIENT * len(bases[Block.LEVEL].terms):
            remedy = "leave the covariate out"  # Even the level could not hold it.
        remedy = _if_nested(variables, layout) or f"Merge levels, drop the rows, or {remedy}."
        notes.warn(
            f"The counterfactual is not identified for {layout.treated_share(lost):.1%} of the "
            f"treated rows: {reason}. For those rows it rests on an arbitrary choice, not on the "
            f"data. {remedy}",
            "unidentified",
            for_readers=True,
        )


def _if_nested(variables: dict[str, Column], layout: Layout) -> str:
    """The remedy for a covariate each of whose values occurs in one period, or in one group."""
    for name, column in variables.items():
        if len(set(column.iloc[layout.spec.rows_on(*Side)].unique())) > _MOST_LEVELS:
            continue

        def separates(*sides: Side, column: Column = column) -> bool:
            others = [side for side in Side if side not in sides]
            first, second = (column.iloc[layout.spec.rows_on(*s)].unique() for s in (sides, others))
            return set(first).isdisjoint(second)

        if separates(Side.CONTROL_BEFORE, Side.TREATED_BEFORE):
            return (
                f"{name!r} only tells the periods apart, which the model does itself: leave it out "
                f"of the formula. For an effect in each of its values, pass time={name!r}."
            )
        if separates(Side.CONTROL_BEFORE, Side.CONTROL_AFTER):
            return (
                f"Each value of {name!r} is in one group, and the model has a group shift itself: "
                "leave it out of the formula."
            )
    return ""


def _absent_levels(
    name: str, column: Column, lost: Bools, places: dict[str, list[Side]], layout: Layout
) -> list[str]:
    levels = column.iloc[layout.treated_rows(lost)].unique()
    places_by_levels: dict[str, list[str]] = {}
    for place, sides in places.items():
        rows = layout.spec.rows_on(*sides)
        seen = column.iloc[rows].unique()
        if column.dtype.kind == "f" and len(seen) > min(len(rows) // 2, _MOST_LEVELS):
            return []
        if len(absent := pd.Index(levels).difference(pd.Index(seen))):
            places_by_levels.setdefault(listing(absent), []).append(place)
    return [
        f"{name} = {absent} does not occur in {' or '.join(where)}"
        for absent, where in places_by_levels.items()
    ]


def _warn_if_far(
    terms: Sequence[str],
    positions: Ints,
    places: dict[str, list[Side]],
    layout: Layout,
    notes: Notes,
) -> None:
    """Terms are checked, not columns, since a transform can bring far values near."""
    extremes = [side.extremes.T.tolist() for side in layout.sides] if terms else []
    treated = layout.target
    for term, at in zip(terms, positions, strict=True):
        for place, sides in places.items():
            low = min(extremes[side][at][0] for side in sides)
            high = max(extremes[side][at][1] for side in sides)
            margin, (least, most) = _FAR * (high - low), extremes[Side.TREATED_AFTER][at]
            if not margin or (least >= low - margin and most <= high + margin):
                continue
            values = treated.source[treated.examples, at]
            share = layout.treated_share((values < low - margin) | (values > high + margin))
            if share >= _FAR_SHARE:
                low, high = layout.terms.origin[at] + [low, high]
                notes.warn(
                    f"{share:.1%} of the treated rows have {term!r} far outside its range in "
                    f"{place} ({low:.4g} to {high:.4g}), so their counterfactual is not identified "
                    "by the data but extrapolated. Trim those rows or transform the covariate.",
                    "far",
                )
                break
