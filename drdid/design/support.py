"""Say where the untreated cells cannot support the counterfactual of treated rows.

A penalty gives an answer even then, so these checks look at the design and not at the fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drdid.arrays import Bools, Floats, Ints
from drdid.design.bases import Whitened
from drdid.design.frame import Column
from drdid.design.structure import GROUP, TREATED_AFTER, UNTREATED, Index
from drdid.design.terms import Basis
from drdid.notes import Notes, listing

# A value is far outside a cell's range when it lies beyond it by this share of the range.
_FAR = 0.5
_FAR_SHARE = 0.01
_MOST_LEVELS = 100


@dataclass(frozen=True)
class Layout:
    """For each cell: its name, its rows, a row for each of its R patterns, and those weights."""

    names: tuple[str, ...]
    members: tuple[Ints, ...]
    rows: tuple[Ints, ...]
    weights: tuple[Floats, ...]

    def treated_share(self, chosen: Bools) -> float:
        """The weighted share of the treated cell in the `chosen` patterns."""
        return float(np.average(chosen, weights=self.weights[TREATED_AFTER]))


def note_constants(basis: Basis, values: Sequence[Floats], layout: Layout, notes: Notes) -> None:
    """Name the terms that vary on the untreated rows, but not within one of their cells."""
    low = np.array([values[cell].min(axis=1) for cell in UNTREATED])
    high = np.array([values[cell].max(axis=1) for cell in UNTREATED])
    varies = high.max(axis=0) > low.min(axis=0)
    for cell in UNTREATED:
        if terms := [basis.terms[t] for t in np.flatnonzero(varies & (low[cell] == high[cell]))]:
            topic = f"constant {terms}"
            notes.add(f"{listing(terms)} does not vary in the cell {layout.names[cell]}.", topic)
    for name, column in basis.variables.items():
        if isinstance(column.dtype, pd.CategoricalDtype) and len(column.cat.categories) == 1:
            notes.add(f"Left out {name!r}: it has one level, {listing(column.cat.categories)}.")


def check_support(
    bases: Sequence[Basis], blocks: Sequence[Whitened], index: Index, layout: Layout, notes: Notes
) -> None:
    """Warn of treated rows whose counterfactual is not identified, or is far extrapolated."""
    lost = np.any([block.stray for block in blocks[: GROUP + 1]], axis=0)
    if index.unidentified.any():
        blind = index.untreated_loading(TREATED_AFTER) @ index.unidentified
        lost |= np.abs(blind.T @ index.columns[TREATED_AFTER]).max(axis=0) > 1e-4
    level, *shifts = bases[: GROUP + 1]
    variables = {name: c for basis in (level, *shifts) for name, c in basis.variables.items()}
    # A covariate in the level alone needs support on the untreated rows taken together.
    together = {"the untreated cells": list(UNTREATED)}
    apart = {f"the cell {layout.names[cell]}": [cell] for cell in UNTREATED}
    for basis in {id(basis): basis for basis in (level, *shifts)}.values():
        _warn_if_far(
            basis, apart if any(basis is own for own in shifts) else together, layout, notes
        )
    causes = []
    for name, column in variables.items() if lost.any() else ():
        places = apart if any(name in basis.variables for basis in shifts) else together
        causes += _absent_levels(name, column, lost, places, layout)
    if lost.any():
        reason = "; ".join(causes[:3]) or (
            f"their combination of {listing(variables)} cannot be matched in every untreated cell"
        )
        notes.warn(
            f"The counterfactual is not identified for {layout.treated_share(lost):.1%} of the "
            f"treated rows: {reason}. For those rows it rests on an arbitrary choice, not on the "
            "data. Merge levels, drop the rows, or simplify the time and group bases "
            "('y ~ x | 1 | 1').",
            f"unidentified {list(variables)}",
        )


def _absent_levels(
    name: str, column: Column, lost: Bools, places: dict[str, list[int]], layout: Layout
) -> list[str]:
    levels = column.iloc[layout.rows[TREATED_AFTER][lost]].unique()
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


def _warn_if_far(basis: Basis, places: dict[str, list[int]], layout: Layout, notes: Notes) -> None:
    """Terms are checked, not columns, since a transform can bring far values near."""
    for term, values in zip(basis.terms, basis.values, strict=True):
        treated = values[layout.rows[TREATED_AFTER]]
        for place, cells in places.items():
            own = np.concatenate([values[layout.rows[cell]] for cell in cells])
            low, high = own.min(), own.max()
            margin = _FAR * (high - low)
            share = layout.treated_share((treated < low - margin) | (treated > high + margin))
            if margin > 0 and share >= _FAR_SHARE:
                notes.warn(
                    f"{share:.1%} of the treated rows have {term!r} far outside its range in "
                    f"{place} ({low:.4g} to {high:.4g}), so their counterfactual is not identified "
                    "by the data but extrapolated. Trim those rows or transform the covariate.",
                    f"far {term}",
                )
                break
