"""Say where the untreated cells cannot support the counterfactual of treated rows.

A penalty gives an answer even then, so these checks look at the design and not at the fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drdid.arrays import Bools, Ints
from drdid.cells import Cell
from drdid.design.bases import Whitened
from drdid.design.cells import Terms
from drdid.notes import Notes, count, listing
from drdid.options import Options
from drdid.reading.frame import Column
from drdid.reading.sample import Sample
from drdid.reading.terms import Basis
from drdid.study import GROUP, LEVEL, TIME, TREATED_AFTER, Index

# A value is far outside a cell's range when it lies beyond it by this share of the range.
_FAR = 0.5
_FAR_SHARE = 0.01
_MOST_LEVELS = 100
ROWS_PER_COEFFICIENT = 10


@dataclass(frozen=True)
class Layout:
    """A comparison's cells, with their names and their rows of the sample."""

    names: tuple[str, ...]
    members: tuple[Ints, ...]
    cells: tuple[Cell, ...]
    terms: Terms

    def treated_share(self, chosen: Bools) -> float:
        """The weighted share of the treated cell in the `chosen` patterns."""
        return float(np.average(chosen, weights=self.cells[TREATED_AFTER].totals))

    def treated_rows(self, chosen: Bools) -> Ints:
        """The sample's rows in the `chosen` patterns of the treated cell."""
        pattern = self.cells[TREATED_AFTER].pattern
        return np.asarray(
            self.members[TREATED_AFTER][chosen if pattern is None else chosen[pattern]]
        )


def note_constants(
    basis: Basis, places: Ints, cells: Sequence[int], layout: Layout, notes: Notes
) -> None:
    """Name the terms that vary on the untreated rows, but not within one of their cells."""
    low, high = np.stack([layout.cells[cell].extremes[:, places] for cell in cells], axis=1)
    varies = high.max(axis=0) > low.min(axis=0)
    for cell in cells:
        if terms := [basis.terms[t] for t in np.flatnonzero(varies & (low[cell] == high[cell]))]:
            topic = "constant"
            notes.add(f"{listing(terms)} does not vary in the cell {layout.names[cell]}.", topic)
    for name, column in basis.variables.items():
        if isinstance(column.dtype, pd.CategoricalDtype) and len(column.cat.categories) == 1:
            notes.add(f"Left out {name!r}: it has one level, {listing(column.cat.categories)}.")


def check_rows(index: Index, layout: Layout, options: Options, notes: Notes) -> None:
    """Warn if a cell has too few rows for the coefficients that it has to pin.

    Unshrunk slopes flatten the counterfactual by about coefficients / rows, and its standard
    error is about 1 / √rows, so with a fixed penalty the need grows with their square.
    """
    rows = [layout.cells[cell].size for cell in index.untreated]
    sizes = np.bincount(index.main.block)[: len(rows)]
    places = [f"The cell {name} has" for name in layout.names]
    # A level slope that no shift shares is pinned by all the cells together.
    demands = [(places[cell], rows[cell], sizes[cell]) for cell in index.untreated[TIME:]]
    demands += [(places[0], rows[0], sizes[TIME:].min())]
    demands += [("The untreated cells have", sum(rows), sizes[LEVEL])]
    fixed = options.needs_core and options.penalty != "auto"
    for place, number, size in demands:
        if size > 1 and number < size * max(ROWS_PER_COEFFICIENT, 2 * size * fixed):
            notes.warn(
                f"{place} {count(number, 'row')}, too few for {size} coefficients, so outer "
                "quantiles may be biased and intervals too narrow. Drop covariates or merge "
                f"levels{', or use penalty=' + repr('auto') if fixed else ''}.",
                "too few rows",
            )
            return


def check_support(
    sample: Sample,
    parts: Sequence[str],
    blocks: Sequence[Whitened],
    index: Index,
    layout: Layout,
    notes: Notes,
) -> None:
    """Warn of treated rows whose counterfactual is not identified, or is far extrapolated."""
    lost = np.any([block.stray for block in blocks[: GROUP + 1]], axis=0)
    if index.unidentified.any():
        blind = index.untreated_loading(TREATED_AFTER) @ index.unidentified
        lost |= (
            np.abs(blind.T @ index.mapping @ layout.cells[TREATED_AFTER].terms.T).max(axis=0) > 1e-4
        )
    level, *shifts = (sample.bases[part] for part in parts[: GROUP + 1])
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
    together = {"the untreated cells": list(index.untreated)}
    apart = {f"the cell {layout.names[cell]}": [cell] for cell in index.untreated}
    for part in dict.fromkeys(parts[: GROUP + 1]):
        places = apart if part in parts[TIME : GROUP + 1] else together
        _warn_if_far(sample.bases[part].terms, layout.terms.places[part], places, layout, notes)
    causes = []
    for name, column in variables.items() if lost.any() else ():
        places = apart if any(name in basis.variables for basis in shifts) else together
        causes += _absent_levels(name, column, lost, places, layout)
    if lost.any():
        reason = "; ".join(causes[:3]) or (
            f"their combination of {listing(variables)} cannot be matched in every untreated cell"
        )
        rows = sum(layout.cells[cell].size for cell in index.untreated)
        remedy = "simplify the time and group bases ('y ~ x | 1 | 1')"
        if rows < ROWS_PER_COEFFICIENT * len(blocks[LEVEL].terms):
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
        seen = [set(column.iloc[rows].unique()) for rows in layout.members]
        if len(set.union(*seen)) > _MOST_LEVELS:
            continue
        if (seen[0] | seen[2]).isdisjoint(seen[1] | seen[3]):
            return (
                f"{name!r} only tells the periods apart, which the model does itself: leave it out "
                f"of the formula. For an effect in each of its values, pass time={name!r}."
            )
        if (seen[0] | seen[1]).isdisjoint(seen[2] | seen[3]):
            return (
                f"Each value of {name!r} is in one group, and the model has a group shift itself: "
                "leave it out of the formula."
            )
    return ""


def _absent_levels(
    name: str, column: Column, lost: Bools, places: dict[str, list[int]], layout: Layout
) -> list[str]:
    levels = column.iloc[layout.treated_rows(lost)].unique()
    places_by_levels: dict[str, list[str]] = {}
    for place, cells in places.items():
        rows = np.concatenate([layout.members[cell] for cell in cells])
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
    places: dict[str, list[int]],
    layout: Layout,
    notes: Notes,
) -> None:
    """Terms are checked, not columns, since a transform can bring far values near."""
    extremes = [cell.extremes.T.tolist() for cell in layout.cells] if terms else []
    treated = layout.cells[TREATED_AFTER]
    for term, at in zip(terms, positions, strict=True):
        for place, cells in places.items():
            low, high = (
                min(extremes[c][at][0] for c in cells),
                max(extremes[c][at][1] for c in cells),
            )
            margin, (least, most) = _FAR * (high - low), extremes[TREATED_AFTER][at]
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
